//! FRR's configuration, read as FRR reads it. A command is tried in the block that is open, and then in
//! those around it. Indentation means nothing, and `exit` is optional.

mod bfd;
mod bgp;
mod interfaces;
mod ldp;
mod line;
mod vocabulary;

use std::path::Path;

use hashbrown::HashMap;

use self::bfd::Bfd;
use self::bgp::Instance;
use self::interfaces::Interfaces;
use self::ldp::Ldp;
use self::line::{Line, Reading};
use super::{Found, Place, mentions, terminal};
use crate::Error;

pub(super) fn read(path: &Path, found: &mut Found) -> Result<(), Error> {
    let (text, start) = (terminal::read(path)?, Place::start_of(path));
    let mut reader = Reader::new(found);
    for (index, pieces) in text.lines().enumerate() {
        for line in pieces.split('\r').filter_map(|piece| Line::new(piece, start.at(index + 1))) {
            reader.read(line, found);
        }
    }
    let Reader { interfaces, instances, bfd, ldp, .. } = reader;
    instances.iter().try_for_each(|instance| instance.propose(&interfaces, &bfd, found))?;
    bfd.propose(&interfaces, found)?;
    ldp.propose(found)?;
    found.set_subnets(interfaces.subnets());
    interfaces.warn_of_unlisted(path, found);
    Ok(())
}

#[derive(Clone, Copy, PartialEq)]
enum Block<'a> {
    /// The top level, or a block that holds no session.
    Other,
    Interface {
        name: &'a str,
        vrf: Option<&'a str>,
    },
    /// The current instance.
    Bgp,
    Bfd,
    Ldp,
}

struct Reader<'a> {
    block: Block<'a>,
    interfaces: Interfaces<'a>,
    instances: Vec<Instance<'a>>,
    by_vrf: HashMap<Option<&'a str>, usize>,
    /// The instance that was opened last.
    current: usize,
    bfd: Bfd<'a>,
    ldp: Ldp,
    /// The line before, if it set something.
    setting: Option<Line<'a>>,
}

impl<'a> Reader<'a> {
    fn new(found: &Found) -> Self {
        Self {
            block: Block::Other,
            interfaces: Interfaces::new(found.router()),
            instances: Vec::new(),
            by_vrf: HashMap::new(),
            current: 0,
            bfd: Bfd::default(),
            ldp: Ldp::default(),
            setting: None,
        }
    }

    fn read(&mut self, line: Line<'a>, found: &mut Found) {
        if let Some(setting) = self.setting.take().filter(|_| line.may_amend_the_last()) {
            found.warn(&line.place, "this may be the wrapped end of the line before, or FRR's refusal of it");
            self.doubt(&setting);
        }
        let reading = match self.block {
            _ if line.is_garbled() => Some(Reading::NotUnderstood),
            Block::Bgp => self.instances[self.current].read(&line),
            Block::Bfd => self.bfd.read(&line),
            Block::Ldp => self.ldp.read(&line),
            Block::Other | Block::Interface { .. } => None,
        };
        let reading = reading.or_else(|| self.top_level(&line)).unwrap_or_else(|| self.unknown(&line));
        if self.block != Block::Bfd {
            self.bfd.leave();
        }
        match reading {
            Reading::Set => self.setting = Some(line),
            Reading::Harmless => {}
            Reading::Exit => self.block = Block::Other,
            Reading::Warning(what) => found.warn(&line.place, what),
            Reading::NotUnderstood => {
                let what = "this line is not understood here, and may bear on a session; compare it with `show running-config`";
                found.warn(&line.place, what);
                self.doubt(&line);
            }
        }
    }

    fn top_level(&mut self, line: &Line<'a>) -> Option<Reading> {
        let block = std::mem::replace(&mut self.block, Block::Other);
        match (&line.words[..], line.negated) {
            (["router", "bgp", rest @ ..], _) => return Some(self.router_bgp(rest, line)),
            (["bfd"], false) => {
                self.bfd.leave();
                self.block = Block::Bfd;
            }
            (["bfd"], true) => self.bfd = Bfd::default(),
            (["mpls", "ldp"], false) => {
                self.ldp.open(line);
                self.block = Block::Ldp;
            }
            (["mpls", "ldp"], true) => self.ldp = Ldp::default(),
            (["interface", name, ..], false) => self.block = Block::Interface { name, vrf: line.vrf() },
            ([first, rest @ ..], _) if vocabulary::is_top_level(first, rest) => {
                if matches!(block, Block::Interface { .. }) && !vocabulary::BLOCKS.contains(first) {
                    self.block = block;
                }
                return Some(self.other_daemon(line));
            }
            _ => {
                self.block = block;
                return None;
            }
        }
        Some(Reading::Harmless)
    }

    /// `router bgp [ASN [vrf NAME | view NAME] [as-notation NOTATION]]`
    fn router_bgp(&mut self, words: &[&'a str], line: &Line<'a>) -> Reading {
        let (asn, options) = words.split_first().map_or((None, words), |(asn, rest)| (Some(bgp::asn(asn)), rest));
        let is_option = |pair: &[&str]| matches!(pair, ["vrf" | "view" | "as-notation", _]);
        if asn == Some(None) || !options.chunks(2).all(is_option) {
            return Reading::NotUnderstood;
        }
        let new = Instance::new(line.vrf());
        self.current = *self.by_vrf.entry(line.vrf()).or_insert(self.instances.len());
        match self.instances.get_mut(self.current) {
            None => self.instances.push(new),
            Some(old) if line.negated => *old = new,
            Some(_) => {}
        }
        if !line.negated {
            self.instances[self.current].open(asn.flatten());
            self.block = Block::Bgp;
        }
        Reading::Harmless
    }

    /// A command of zebra, or of a protocol whose peers are not in the file.
    fn other_daemon(&mut self, line: &Line<'a>) -> Reading {
        match (&line.words[..], self.block) {
            _ if line.negated => Reading::Harmless,
            (["ip" | "ipv6", "address", rest @ ..], Block::Interface { name, vrf }) => {
                let added = self.interfaces.add(name, vrf, rest);
                added.map_or(Reading::Warning("this interface address cannot be read"), |()| Reading::Harmless)
            }
            (["ip" | "ipv6", "ospf" | "ospf6" | "pim" | "rip", "bfd", ..] | ["isis", "bfd", ..], _) => {
                Reading::Warning(
                    "this protocol finds its BFD peers at run time; add them by hand, or with `hopguard audit`",
                )
            }
            (["ip" | "ipv6", "route", rest @ ..], _) if rest.contains(&"bfd") => {
                Reading::Warning("a static route's BFD peer is not imported; add it by hand, or with `hopguard audit`")
            }
            _ => Reading::Harmless,
        }
    }

    /// For a line that neither the open block nor the top level has.
    fn unknown(&self, line: &Line<'a>) -> Reading {
        let holds_sessions = matches!(self.block, Block::Bgp | Block::Bfd | Block::Ldp);
        match line.words[..] {
            [first, ..] if vocabulary::HARMLESS_ANYWHERE.contains(&first) => Reading::Harmless,
            _ if vocabulary::is_about_a_session(&line.words, line.text) => Reading::NotUnderstood,
            _ if !holds_sessions => Reading::Harmless,
            _ if mentions(line.text, vocabulary::HINTS) || line.has_residue() => Reading::NotUnderstood,
            _ => Reading::Warning("this line is not understood, and is ignored: it names no peer and no TTL setting"),
        }
    }

    /// Leaves unenforced whatever `line` may have been meant for.
    fn doubt(&mut self, line: &Line<'a>) {
        if self.block == Block::Bfd || mentions(line.text, &["minimum-ttl"]) || line.words.starts_with(&["profile"]) {
            self.bfd.doubt(&line.place);
            if !mentions(line.text, &["eighbor"]) {
                return;
            }
        }
        if self.block != Block::Bgp {
            self.ldp.doubt(line);
        }
        if let Some(instance) = self.instances.get_mut(self.current).filter(|_| self.block != Block::Ldp) {
            instance.doubt(line);
        }
    }
}
