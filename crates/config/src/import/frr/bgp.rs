//! `router bgp`: its sub-blocks, and the commands that bear on a session, applied as bgpd applies them.

mod neighbour;
mod sessions;

use hashbrown::HashMap;

pub(super) use self::neighbour::asn;
use self::neighbour::{Group, Hops, Kind, Name, Neighbour, RemoteAs, Settings};
use super::line::{Line, Reading, network, number};
use super::vocabulary::{self, HARMLESS_IN_BGP};
use crate::import::Place;

#[derive(Clone, Copy, PartialEq)]
enum Inside {
    Nothing,
    AddressFamily,
    /// In EVPN's address family.
    Vni,
    /// `bmp targets`, `segment-routing srv6`, `vrf-policy`, or one of VNC's.
    OtherBlock,
}

pub(super) struct Instance<'a> {
    asn: Option<u32>,
    vrf: Option<&'a str>,
    neighbours: Vec<Neighbour<'a>>,
    by_name: HashMap<Name<'a>, usize>,
    inside: Inside,
    /// A line that may bear on any neighbour.
    doubt: Option<Place>,
}

impl<'a> Instance<'a> {
    pub(super) fn new(vrf: Option<&'a str>) -> Self {
        Self { asn: None, vrf, neighbours: Vec::new(), by_name: HashMap::new(), inside: Inside::Nothing, doubt: None }
    }

    pub(super) fn open(&mut self, asn: Option<u32>) {
        (self.asn, self.inside) = (self.asn.or(asn), Inside::Nothing);
    }

    pub(super) fn read(&mut self, line: &Line<'a>) -> Option<Reading> {
        let opens = |block| if line.negated { Inside::Nothing } else { block };
        self.inside = match (&line.words[..], self.inside) {
            (["neighbor", name, command @ ..], _) => return Some(self.read_neighbour(name, command, line)),
            (["bgp", "listen", "range", rest @ ..], _) => return Some(Reading::of(self.listen_range(rest, line))),
            (["address-family" | "address", ..], _) => opens(Inside::AddressFamily),
            (["vni", _], Inside::AddressFamily | Inside::Vni) if line.negated => Inside::AddressFamily,
            (["vni", _], Inside::AddressFamily | Inside::Vni) => Inside::Vni,
            (
                ["segment-routing", "srv6"]
                | ["bmp", "targets", _]
                | ["vrf-policy", _]
                | ["vnc", "defaults" | "nve-group" | "l2-group", ..],
                _,
            ) => opens(Inside::OtherBlock),
            (["exit" | "quit"], Inside::Nothing) => return Some(Reading::Exit),
            (["exit" | "quit" | "exit-vni"], Inside::Vni) => Inside::AddressFamily,
            (["exit" | "quit" | "exit-address-family" | "exit-vnc" | "exit-vrf-policy"], _) => Inside::Nothing,
            // These look like commands of the top level.
            (["route-map", "vpn", "import" | "export", ..], inside)
            | (["ip" | "ipv6", "access-list", _] | ["ip" | "ipv6", "access-list"], inside @ Inside::OtherBlock)
            | (["ipv6", "bgp", ..], inside) => inside,
            (["bgp", second, ..], inside) if is_plain(second) && !vocabulary::is_global_bgp(second) => inside,
            ([first, ..], inside) if HARMLESS_IN_BGP.contains(first) => inside,
            _ => return None,
        };
        Some(Reading::Harmless)
    }

    fn listen_range(&mut self, words: &[&'a str], line: &Line<'a>) -> Option<()> {
        self.inside = Inside::Nothing;
        let [range, "peer-group", group] = words else { return None };
        let (index, group) = (self.find_or_add(Name::Range(network(range)?), line), self.group(group));
        let range = &mut self.neighbours[index];
        (range.kind, range.group) = (if line.negated { Kind::Removed } else { Kind::Peer }, group);
        Some(())
    }

    fn read_neighbour(&mut self, name: &'a str, command: &[&'a str], line: &Line<'a>) -> Reading {
        let name = Name::of(name);
        match (name, command) {
            (_, [first, ..]) if vocabulary::is_harmless_for_a_neighbour(first) => return Reading::Harmless,
            (Name::Address(_), ["interface", _]) => return Reading::Harmless,
            // An address family has this command too.
            (_, ["peer-group", _]) => {}
            _ => self.inside = Inside::Nothing,
        }
        let declares = matches!(command, ["peer-group"] | ["interface", ..]);
        if matches!(name, Name::Word(word) if !is_plain(word) && !declares && self.find(name).is_none()) {
            return Reading::NotUnderstood;
        }
        let index = self.find_or_add(name, line);
        let neighbour = &mut self.neighbours[index];
        match (command, name) {
            ([] | ["peer-group", ..] | ["interface", ..], _) | (["remote-as", _], Name::Address(_)) if line.negated => {
                neighbour.kind = Kind::Removed;
                Reading::Set
            }
            (["peer-group"], Name::Word(_)) => {
                neighbour.declare(Kind::Group);
                Reading::Set
            }
            (["peer-group", group], _) => self.join(index, group, line),
            (["interface", options @ ..], Name::Word(_)) => self.unnumbered(index, options, line),
            (["ttl-security", hops @ ..], _) => self.ttl_security(index, hops, line),
            (["ebgp-multihop", hops @ ..], _) => Reading::of(self.ebgp_multihop(index, hops, line)),
            _ => neighbour.set(command, line),
        }
    }

    /// `[v6only] [peer-group NAME] [remote-as AS]`
    fn unnumbered(&mut self, index: usize, options: &[&'a str], line: &Line<'a>) -> Reading {
        let (kind, options) = match options {
            ["v6only", rest @ ..] => (Kind::UnnumberedV6, rest),
            _ => (Kind::Unnumbered, options),
        };
        self.neighbours[index].declare(kind);
        match options {
            [] => Reading::Set,
            ["peer-group", group] => self.join(index, group, line),
            _ => Reading::of(options.strip_prefix(&["remote-as"]).and_then(RemoteAs::read).map(|asn| {
                self.neighbours[index].settings.remote_as = Some(asn);
            })),
        }
    }

    fn join(&mut self, index: usize, group: &'a str, line: &Line<'a>) -> Reading {
        let group = self.group(group);
        let member = &mut self.neighbours[index];
        match member.group {
            Group::Defined(old, _) if matches!(group, Group::Defined(new, _) if new == old) => return Reading::Set,
            Group::Defined(..) => return Reading::Warning("FRR refuses a second peer-group, so this line is ignored"),
            Group::None | Group::Undefined => (member.group, member.joined) = (group, line.place.line),
        }
        let discarded = member.settings.gtsm.count.take_if(|_| matches!(group, Group::Defined(..)));
        member.declare_by_address();
        let Group::Defined(group, _) = group else { return Reading::Set };
        let is_multihop = discarded.is_some() || member.settings.ebgp.is_multihop();
        self.neighbours[group].has_multihop_member |= is_multihop;
        discarded.map_or(Reading::Set, |_| {
            Reading::Warning(
                "joining a peer-group discards the ttl-security set before it; put that line after this one",
            )
        })
    }

    fn ttl_security(&mut self, index: usize, words: &[&str], line: &Line<'a>) -> Reading {
        let Some(count) = line.setting(words.strip_prefix(&["hops"]).and_then(|hops| number(hops, 1..=254))) else {
            return Reading::NotUnderstood;
        };
        let (neighbour, so_far) = (&self.neighbours[index], self.settings(&self.neighbours[index]));
        if neighbour.kind.is_unnumbered() && count > Some(1) {
            return Reading::Warning("FRR refuses more than one hop for an unnumbered peer, so this line is ignored");
        }
        let is_multihop = so_far.ebgp.is_multihop() || neighbour.has_multihop_member;
        if count.is_some() && is_multihop && so_far.gtsm.count.is_none() {
            let what = "FRR refuses ttl-security after ebgp-multihop, and a peer-group's after a member's own, so this line is ignored";
            return Reading::Warning(what);
        }
        self.neighbours[index].settings.gtsm = Hops { count, line: line.place.line };
        if count.is_some() {
            self.mark_as_multihop(index);
        }
        Reading::Set
    }

    fn ebgp_multihop(&mut self, index: usize, words: &[&str], line: &Line<'a>) -> Option<()> {
        let count = line.setting(if words.is_empty() { Some(u8::MAX) } else { number(words, 1..=u8::MAX) })?;
        let hops = Hops { count, line: line.place.line };
        self.neighbours[index].settings.ebgp = hops;
        if hops.is_multihop() {
            self.mark_as_multihop(index);
        }
        Some(())
    }

    fn mark_as_multihop(&mut self, member: usize) {
        if let Group::Defined(group, _) = self.neighbours[member].group {
            self.neighbours[group].has_multihop_member = true;
        }
    }

    pub(super) fn doubt(&mut self, line: &Line<'a>) {
        let name = line.neighbour().map(Name::of);
        let doubt = match name.filter(|name| matches!(name, Name::Address(_)) || self.find(*name).is_some()) {
            Some(name) => {
                let index = self.find_or_add(name, line);
                &mut self.neighbours[index].doubt
            }
            None => &mut self.doubt,
        };
        doubt.get_or_insert(line.place.clone());
    }

    fn group(&self, name: &'a str) -> Group<'a> {
        let index = self.find(Name::Word(name)).filter(|index| self.neighbours[*index].kind == Kind::Group);
        index.map_or(Group::Undefined, |index| Group::Defined(index, name))
    }

    fn group_of(&self, member: &Neighbour<'a>) -> Option<&Neighbour<'a>> {
        if let Group::Defined(index, _) = member.group { Some(&self.neighbours[index]) } else { None }
    }

    /// Removing a peer-group removes its members.
    fn is_removed(&self, neighbour: &Neighbour<'a>) -> bool {
        neighbour.kind == Kind::Removed || self.group_of(neighbour).is_some_and(|group| group.kind == Kind::Removed)
    }

    fn find(&self, name: Name<'a>) -> Option<usize> {
        self.by_name.get(&name).copied().filter(|index| !self.is_removed(&self.neighbours[*index]))
    }

    fn find_or_add(&mut self, name: Name<'a>, line: &Line<'a>) -> usize {
        self.find(name).unwrap_or_else(|| {
            self.by_name.insert(name, self.neighbours.len());
            self.neighbours.push(Neighbour::new(name, line.place.clone()));
            self.neighbours.len() - 1
        })
    }

    /// Its own settings, with its group's.
    fn settings(&self, neighbour: &Neighbour<'a>) -> Settings<'a> {
        self.group_of(neighbour).map_or(neighbour.settings, |group| neighbour.inheriting(&group.settings))
    }
}

/// Whether a word looks like a keyword or a name, and not like a damaged address or what a terminal left.
fn is_plain(word: &str) -> bool {
    word.starts_with(char::is_alphabetic)
        && word.chars().all(|letter| letter.is_alphanumeric() || "-_./".contains(letter))
}
