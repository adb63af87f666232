mod forwarding;
mod pitfalls;
mod shares;

use std::io::{self, Write};

use anyhow::Result;
use hopguard_config::{Config, Device, Machine, Overload};
use hopguard_dataplane::{Cores, allowed_cores, preflight, usable_cores};
use hopguard_gtsm::{DangerousPolicy, Elsewhere, FragmentMode, IcmpErrors, MplsModel, SendPolicy, Session, TcpResets};

use crate::input::ConfigArg;
use crate::text::{self, Table, count, counted};

const LISTED: usize = 40;

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// List every session, not only the first 40
    #[arg(long)]
    all: bool,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let config = self.config.load_for(&Machine::with_cores(usable_cores()))?;
        let out = &mut io::stdout().lock();
        let (sessions, links) = (&config.rules.sessions, &config.links);
        let path = hopguard_config::printable(&self.config.path.display().to_string());
        writeln!(
            out,
            "{path} is valid: {}, {}.",
            counted(sessions.len() as u64, "session"),
            counted(links.len() as u64, "link")
        )?;

        let mut table = Table::new(&["session", "protocol", "from", "to", "Trusted at", "otherwise", "also"]);
        let listed = if self.all { sessions.len() } else { sessions.len().min(LISTED) };
        for session in &sessions[..listed] {
            let policy = &session.policy;
            let floor =
                if policy.min_ttl.0 == u8::MAX { "TTL 255".into() } else { format!("TTL {}-255", policy.min_ttl) };
            let otherwise = match policy.dangerous {
                DangerousPolicy::Deprioritize => "lowest lane",
                DangerousPolicy::Drop => "dropped",
                DangerousPolicy::Monitor => "only counted",
            };
            table.row(&[
                &session.name,
                &join(&policy.services),
                &session.peer,
                &join(&session.locals),
                &floor,
                &otherwise,
                &particulars(session, &config),
            ]);
        }
        table.write(out)?;
        if listed < sessions.len() {
            writeln!(out, "... and {} more; --all lists them.", count((sessions.len() - listed) as u64))?;
        }
        shares::write(out, &config)?;
        writeln!(out)?;
        for sentence in consequences(&config) {
            writeln!(out, "{sentence}")?;
        }
        pitfalls::warnings(&config.rules).iter().for_each(|warning| text::warn(warning));
        forwarding::warnings(&config).iter().for_each(|warning| text::warn(warning));
        shares::idle_transit_rate(&config).inspect(|warning| text::warn(warning));
        if !links.is_empty() {
            preflight(&config).iter().for_each(|problem| text::warn(&format!("`run` would stop here: {problem}")));
        }
        Ok(())
    }
}

fn join(items: &[impl ToString]) -> String {
    let shown: Vec<String> = items.iter().take(3).map(ToString::to_string).collect();
    shown.join(", ") + if items.len() > shown.len() { ", ..." } else { "" }
}

/// The settings that differ from the defaults.
fn particulars(session: &Session, config: &Config) -> String {
    let (policy, binding) = (&session.policy, session.policy.binding);
    let notes = [
        binding.link.and_then(|link| config.link_names.get(usize::from(link.0))).map(|link| format!("on link {link}")),
        binding.vlans.map(|vlans| format!("on {vlans}")),
        binding.tunnel.map(|source| format!("in a tunnel from {source}")),
        policy.rate.map(|rate| format!("at most {} pps", count(rate.into()))),
        (policy.icmp_errors != IcmpErrors::default()).then(|| format!("icmp_errors {}", policy.icmp_errors)),
        (policy.tcp_resets != TcpResets::default()).then(|| format!("tcp_resets {}", policy.tcp_resets)),
        (policy.mpls != MplsModel::default()).then(|| format!("mpls {}", policy.mpls)),
        (policy.elsewhere != Elsewhere::default()).then(|| format!("elsewhere {}", policy.elsewhere)),
        (policy.send == SendPolicy::Keep).then(|| "sent as it is".into()),
    ];
    notes.into_iter().flatten().collect::<Vec<_>>().join(", ")
}

fn overload(config: &Config) -> String {
    if config.dpdk.overload == Overload::Read {
        return "A worker that falls behind still reads every frame, so its port may drop Trusted ones.".into();
    }
    "A worker that falls behind reads only its share of the costly frames that a remote sender could have made.".into()
}

fn consequences(config: &Config) -> Vec<String> {
    let (rules, rates) = (&config.rules, config.rates);
    let mut said = Vec::new();
    for link in &config.links {
        said.push(format!(
            "Link \"{}\" guards {} from the wire {}, at MTU {}.",
            link.name, link.router, link.wire, link.mtu
        ));
        if let Device::AfXdp(name) | Device::AfPacket(name) = &link.wire {
            said.push(format!("{name} is cut from this host, even while hopguard is down, until `hopguard detach`."));
        }
    }
    if config.links.is_empty() {
        said.push("There is no [[link]], so this file serves `replay` but not `run`.".into());
    } else {
        let cores = Cores::choose(&config.dpdk, &allowed_cores());
        let sharing = if cores.scheduler_shares() { ", which it shares with a worker" } else { "" };
        said.push(format!(
            "Workers run on cores {:?}, and the scheduler on core {}{sharing}.",
            cores.workers, cores.scheduler
        ));
        said.push(overload(config));
    }
    if rules.sessions.is_empty() {
        said.push("There is no [[session]], so only IPv6 neighbour discovery is checked.".into());
    }
    said.extend(forwarding::consequences(rules));
    let limits = [
        ("in all", rates.total),
        ("on-link", rates.on_link),
        ("Unknown", rates.unknown),
        ("fragments", rates.fragments),
        ("Dangerous", Some(rates.dangerous)),
    ];
    let limits: Vec<String> =
        limits.into_iter().filter_map(|(what, rate)| Some(format!("{} {what}", count(rate?.into())))).collect();
    said.push(format!("Each second the router gets at most: {}.", limits.join(", ")));
    if let Some(rate) = shares::transit_budget(config) {
        said.push(format!("Apart from that, a tap gets at most {} of transit.", count(rate.into())));
    }
    if rates.total.is_none() && rates.unknown.is_none() {
        said.push("An Unknown flood reaches the router as fast as its port takes it; rates.total or rates.unknown would spare its CPU.".into());
    }
    said.push(match rules.fragments {
        FragmentMode::Pass => "Fragments pass as Unknown, unless the first is Dangerous.".into(),
        FragmentMode::Verify => format!(
            "Fragments between a session's addresses wait up to {} ms, and are judged together.",
            config.fragments.timeout.as_millis()
        ),
        FragmentMode::Drop => "Fragments to the router are dropped.".into(),
    });
    said.extend(pitfalls::sending(rules));
    said.extend(config.metrics.listen.map(|address| format!("Metrics are served at http://{address}/metrics.")));
    said
}
