//! A BGP peer or peer-group, and its settings.

use hopguard_packet::{Address, Prefix};

use crate::import::Place;
use crate::import::frr::line::{Line, Reading, number};
use crate::parse_address;

#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) enum Name<'a> {
    Address(Address),
    Range(Prefix),
    /// An interface or a peer-group.
    Word(&'a str),
}

impl<'a> Name<'a> {
    pub(super) fn of(word: &'a str) -> Self {
        parse_address(word).map_or(Self::Word(word), Self::Address)
    }
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
    /// Named by a setting, which FRR refuses until the neighbour exists.
    Undeclared,
    Peer,
    Group,
    Unnumbered,
    /// With `v6only`.
    UnnumberedV6,
    Removed,
}

impl Kind {
    pub(super) fn is_unnumbered(self) -> bool {
        matches!(self, Self::Unnumbered | Self::UnnumberedV6)
    }
}

#[derive(Clone, Copy)]
pub(super) enum Group<'a> {
    None,
    /// Its index and its name.
    Defined(usize, &'a str),
    Undefined,
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum RemoteAs {
    Number(u32),
    Internal,
    /// `external`, or `auto`.
    Other,
}

impl RemoteAs {
    pub(super) fn read(words: &[&str]) -> Option<Self> {
        let [word] = words else { return None };
        let names = [("internal", Self::Internal), ("external", Self::Other), ("auto", Self::Other)];
        names.iter().find(|(name, _)| name.starts_with(word)).map(|(_, kind)| *kind).or(asn(word).map(Self::Number))
    }
}

/// An AS number, plain or with a dot (RFC 5396).
pub(in crate::import::frr) fn asn(word: &str) -> Option<u32> {
    let Some((high, low)) = word.split_once('.') else { return word.parse().ok() };
    Some(u32::from(high.parse::<u16>().ok()?) << 16 | u32::from(low.parse::<u16>().ok()?))
}

/// A count of hops, and the line that set or cleared it: a group's later line overwrites its members'.
#[derive(Clone, Copy, Default)]
pub(super) struct Hops {
    pub(super) count: Option<u8>,
    pub(super) line: usize,
}

impl Hops {
    pub(super) fn is_multihop(self) -> bool {
        self.count > Some(1)
    }
}

/// What a neighbour sets, or inherits from its peer-group.
#[derive(Clone, Copy, Default)]
pub(super) struct Settings<'a> {
    pub(super) remote_as: Option<RemoteAs>,
    pub(super) local_as: Option<u32>,
    pub(super) gtsm: Hops,
    pub(super) ebgp: Hops,
    pub(super) source: Option<&'a str>,
    pub(super) port: Option<u16>,
    pub(super) has_bfd: bool,
    pub(super) bfd_profile: Option<&'a str>,
}

pub(super) struct Neighbour<'a> {
    pub(super) name: Name<'a>,
    pub(super) kind: Kind,
    pub(super) group: Group<'a>,
    /// The line on which it joined its group.
    pub(super) joined: usize,
    /// For a group: whether a member sends above TTL 1, as its own ebgp-multihop or ttl-security makes it.
    pub(super) has_multihop_member: bool,
    pub(super) settings: Settings<'a>,
    pub(super) place: Place,
    /// A line about it that is not understood.
    pub(super) doubt: Option<Place>,
}

impl<'a> Neighbour<'a> {
    pub(super) fn new(name: Name<'a>, place: Place) -> Self {
        let (kind, group, settings) = (Kind::Undeclared, Group::None, Settings::default());
        Self { name, kind, group, joined: 0, has_multihop_member: false, settings, place, doubt: None }
    }

    pub(super) fn declare(&mut self, kind: Kind) {
        // FRR refuses what came before, but frr-reload.py applies it on its second pass.
        if self.kind == Kind::Undeclared && self.settings.gtsm.count.is_some() {
            self.doubt.get_or_insert(self.place.at(self.settings.gtsm.line));
        }
        self.kind = kind;
    }

    /// An address, unlike a word, needs only an AS or a group to be a peer.
    pub(super) fn declare_by_address(&mut self) {
        if matches!(self.name, Name::Address(_)) {
            self.declare(Kind::Peer);
        }
    }

    /// Applies a command that depends on no other neighbour.
    pub(super) fn set(&mut self, command: &[&'a str], line: &Line<'a>) -> Reading {
        if let ["remote-as", ..] = command {
            self.declare_by_address();
        }
        Reading::of(self.settings.set(command, line))
    }

    pub(super) fn inheriting(&self, group: &Settings<'a>) -> Settings<'a> {
        let own = self.settings;
        let ebgp = match own.ebgp.count {
            Some(_) if own.ebgp.line > group.ebgp.line.max(self.joined) => own.ebgp,
            // Here FRR 8 takes the group's, and FRR 10 the member's. The greater cuts nobody off.
            _ => Hops { count: own.ebgp.count.max(group.ebgp.count), ..own.ebgp },
        };
        Settings {
            remote_as: own.remote_as.or(group.remote_as),
            local_as: own.local_as.or(group.local_as),
            gtsm: if own.gtsm.count.is_some() && own.gtsm.line >= group.gtsm.line { own.gtsm } else { group.gtsm },
            ebgp,
            source: own.source.or(group.source),
            port: own.port.or(group.port),
            has_bfd: own.has_bfd || group.has_bfd,
            bfd_profile: own.bfd_profile.or(group.bfd_profile),
        }
    }
}

impl<'a> Settings<'a> {
    fn set(&mut self, command: &[&'a str], line: &Line<'a>) -> Option<()> {
        let only = |words: &[&'a str]| words.first().copied().filter(|_| words.len() == 1);
        match command {
            ["remote-as", rest @ ..] => self.remote_as = line.setting(RemoteAs::read(rest))?,
            ["local-as", rest @ ..] => self.local_as = line.setting(rest.first().and_then(|word| asn(word)))?,
            ["update-source", rest @ ..] => self.source = line.setting(only(rest))?,
            ["port", rest @ ..] => self.port = line.setting(number(rest, 1..=u16::MAX))?,
            ["bfd", "profile", rest @ ..] => (self.has_bfd, self.bfd_profile) = (true, line.setting(only(rest))?),
            ["bfd", "check-control-plane-failure"] | ["bfd", "strict", ..] => self.has_bfd |= !line.negated,
            ["bfd", ..] if line.negated => (self.has_bfd, self.bfd_profile) = (false, None),
            ["bfd", timers @ ..] if timers.iter().all(|timer| timer.parse::<u32>().is_ok()) => self.has_bfd = true,
            _ => return None,
        }
        Some(())
    }
}
