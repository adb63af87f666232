//! A draft as TOML.

use std::collections::BTreeSet;
use std::fmt::Write;

use hopguard_packet::Ttl;

use super::{Draft, Proposal, Standing};
use crate::printable;

impl Draft {
    pub(super) fn render(&self) -> String {
        let mut text = String::new();
        self.preamble.iter().for_each(|line| comment(&mut text, line));
        if self.monitor_all {
            comment(
                &mut text,
                "Each other peer has a session that only monitors, for a share of its own under a flood.",
            );
        }
        text += "#\n# To run it, add the link to guard:\n#\n# [[link]]\n# name = \"wan\"\n# wire = \"0000:03:00.0\"\n# router = \"tap:hg0\"\n";
        text += "#\n# For a first roll-out that only counts:\n#\n# [defaults]\n# dangerous = \"monitor\"\n";
        if !self.router.is_empty() {
            let _ = writeln!(
                text,
                "\n[router]\n# Packets to any other address are transit, so list all of the router's.\naddresses = {}",
                list(&self.router)
            );
            if !self.subnets.is_empty() {
                let _ = writeln!(text, "subnets = {}", list(&self.subnets));
            }
            let live = self.proposals.iter().filter(|proposal| proposal.is_live());
            let opens: Vec<_> =
                live.filter_map(|proposal| proposal.opens).collect::<BTreeSet<_>>().into_iter().collect();
            if !opens.is_empty() {
                let _ = writeln!(text, "opens = {}", list(&opens));
            }
        }
        let (live, idle): (Vec<_>, Vec<_>) = self.proposals.iter().partition(|proposal| proposal.is_live());
        for proposal in live.into_iter().chain(idle) {
            text.push('\n');
            proposal.render(&mut text);
        }
        if !self.warnings.is_empty() {
            text.push('\n');
            self.warnings.iter().for_each(|warning| comment(&mut text, &format!("Warning: {warning}")));
        }
        text
    }
}

impl Proposal {
    fn render(&self, text: &mut String) {
        comment(text, &self.source);
        self.comments.iter().for_each(|line| comment(text, line));
        if self.is_live() && self.locals.is_empty() && !self.peer.is_link_local() {
            comment(text, "The router's side is not named there, so it is any of [router] addresses.");
        }
        match &self.standing {
            Standing::Enforced => {}
            Standing::Monitored(why) => comment(text, &format!("Only monitored: {why}.")),
            Standing::Unprotected(why) | Standing::Unresolved(why) => comment(text, &format!("Not enforced: {why}.")),
        }
        let mut lines = vec![
            "[[session]]".to_owned(),
            format!("name = {}", quoted(&self.name)),
            format!("protocol = {}", one_or_list(&self.services)),
        ];
        lines.push(format!("peer = {}", quoted(&self.peer)));
        lines.extend((!self.locals.is_empty()).then(|| format!("local = {}", one_or_list(&self.locals))));
        lines.extend(self.vlans.map(|vlans| format!("vlan = {:?}", vlans.ids().collect::<Vec<_>>())));
        lines.extend((self.min_ttl != Ttl::MAX).then(|| format!("min_ttl = {}", self.min_ttl)));
        lines.extend(self.tunnel.map(|source| format!("tunnel = {}", quoted(&source))));
        lines.extend(unless_default("mpls", self.mpls));
        lines.extend(unless_default("tcp_resets", self.tcp_resets));
        lines.extend(unless_default("icmp_errors", self.icmp_errors));
        if matches!(self.standing, Standing::Monitored(_)) {
            lines.extend(["dangerous = \"monitor\"".into(), "send = \"keep\"".into()]);
        }
        for line in lines {
            let _ = writeln!(text, "{}{line}", if self.is_live() { "" } else { "# " });
        }
    }
}

/// Wraps at 100 columns. Whatever `words` holds, it stays a comment.
fn comment(text: &mut String, words: &str) {
    let mut line = String::from("#");
    for word in printable(words).split(' ') {
        if line.len() + word.len() >= 100 && line.len() > 3 {
            let _ = writeln!(text, "{}", std::mem::replace(&mut line, "#  ".into()));
        }
        line.extend([" ", word]);
    }
    let _ = writeln!(text, "{}", line.trim_end());
}

fn unless_default<T: Default + PartialEq + ToString>(key: &str, value: T) -> Option<String> {
    (value != T::default()).then(|| format!("{key} = {}", quoted(&value)))
}

fn quoted(value: &impl ToString) -> String {
    format!("\"{}\"", value.to_string().replace('\\', "\\\\").replace('"', "\\\""))
}

fn list(items: &[impl ToString]) -> String {
    format!("[{}]", items.iter().map(quoted).collect::<Vec<_>>().join(", "))
}

fn one_or_list(items: &[impl ToString]) -> String {
    if let [one] = items { quoted(one) } else { list(items) }
}
