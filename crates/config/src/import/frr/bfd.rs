//! `bfd`: its peers and profiles.

use hashbrown::HashMap;
use hopguard_gtsm::Protocol;
use hopguard_packet::{Address, Ttl};

use super::interfaces::{Interfaces, vrf_comment};
use super::line::{Line, Reading, number};
use super::vocabulary::HARMLESS_IN_BFD;
use crate::import::{Found, Place, doubted};
use crate::{Error, Proposal, Standing, parse_address};

const DEFAULT_MULTIHOP_TTL: Ttl = Ttl(254);

/// What tells one peer from another.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Key<'a> {
    address: Address,
    protocol: Protocol,
    local: Option<Address>,
    interface: Option<&'a str>,
    vrf: Option<&'a str>,
}

impl<'a> Key<'a> {
    /// `ADDRESS`, then in any order `multihop`, `local-address ADDRESS`, `interface NAME` and `vrf NAME`.
    fn read(mut words: &[&'a str]) -> Option<Self> {
        let address = parse_address(words.split_off_first()?).ok()?;
        let mut key = Self { address, protocol: Protocol::BFD, local: None, interface: None, vrf: None };
        while let Some(option) = words.split_off_first() {
            match *option {
                "multihop" => key.protocol = Protocol::BFD_MULTIHOP,
                "local-address" => key.local = Some(parse_address(words.split_off_first()?).ok()?),
                "interface" => key.interface = Some(words.split_off_first()?),
                "vrf" => key.vrf = Some(*words.split_off_first()?).filter(|name| *name != "default"),
                _ => return None,
            }
        }
        Some(key)
    }
}

/// What a peer or a profile says of the floor.
#[derive(Default)]
struct Floor {
    minimum_ttl: Option<Ttl>,
    doubt: Option<Place>,
}

struct Peer<'a> {
    floor: Floor,
    profile: Option<&'a str>,
    place: Place,
    order: usize,
}

#[derive(Clone, Copy, Default)]
enum Inside<'a> {
    #[default]
    Nothing,
    Peer(Key<'a>),
    Profile(&'a str),
    /// A peer of Seamless BFD.
    Seamless,
}

#[derive(Default)]
pub(super) struct Bfd<'a> {
    peers: HashMap<Key<'a>, Peer<'a>>,
    opened: usize,
    profiles: HashMap<&'a str, Floor>,
    inside: Inside<'a>,
    /// A line that may bear on any of them.
    doubt: Option<Place>,
}

impl<'a> Bfd<'a> {
    /// Closes the peer or profile that is open.
    pub(super) fn leave(&mut self) {
        self.inside = Inside::Nothing;
    }

    pub(super) fn read(&mut self, line: &Line<'a>) -> Option<Reading> {
        Some(match (&line.words[..], self.inside) {
            (["peer", _, "bfd-mode", ..], _) => {
                self.inside = Inside::Seamless;
                Reading::Warning("Seamless BFD is not imported: it is not always sent at TTL 255")
            }
            (["peer", rest @ ..], _) => Reading::of(self.peer(rest, line)),
            // Until an `exit`, FRR too reads this as the peer's use of a profile.
            (["profile", name], Inside::Peer(key)) => {
                Reading::of(self.peers.get_mut(&key).map(|peer| peer.profile = (!line.negated).then_some(*name)))
            }
            (["profile" | "minimum-ttl", ..], Inside::Seamless) => Reading::Harmless,
            (["profile", name], _) if line.negated => {
                self.profiles.insert(name, Floor::default());
                self.leave();
                Reading::Set
            }
            (["profile", name], _) => {
                self.profiles.entry(name).or_default();
                self.inside = Inside::Profile(name);
                Reading::Set
            }
            (["minimum-ttl", rest @ ..], _) => {
                let ttl = line.setting(number(rest, 1..=254).map(Ttl));
                Reading::of(self.open_floor().zip(ttl).map(|(floor, ttl)| floor.minimum_ttl = ttl))
            }
            (["exit" | "quit"], Inside::Nothing) => Reading::Exit,
            (["exit" | "quit"], _) => {
                self.leave();
                Reading::Harmless
            }
            ([first, ..], _) if HARMLESS_IN_BFD.contains(first) => Reading::Harmless,
            _ => return None,
        })
    }

    fn peer(&mut self, words: &[&'a str], line: &Line<'a>) -> Option<()> {
        self.leave();
        let key = Key::read(words)?;
        if line.negated {
            self.peers.remove(&key);
        } else {
            let new = Peer { floor: Floor::default(), profile: None, place: line.place.clone(), order: self.opened };
            self.peers.entry(key).or_insert(new);
            (self.inside, self.opened) = (Inside::Peer(key), self.opened + 1);
        }
        Some(())
    }

    fn open_floor(&mut self) -> Option<&mut Floor> {
        match self.inside {
            Inside::Peer(key) => self.peers.get_mut(&key).map(|peer| &mut peer.floor),
            Inside::Profile(name) => self.profiles.get_mut(name),
            Inside::Nothing | Inside::Seamless => None,
        }
    }

    pub(super) fn doubt(&mut self, place: &Place) {
        match self.open_floor() {
            Some(floor) => floor.doubt.get_or_insert(place.clone()),
            None => self.doubt.get_or_insert(place.clone()),
        };
    }

    /// Gives a multihop session its floor. bfdd takes 254 to mean "not set here", even where bgpd worked
    /// it out from two hops, and then uses the profile's.
    pub(super) fn set_floor(&self, session: &mut Proposal, own: Option<Ttl>, profile: Option<&str>) {
        session.min_ttl = own.unwrap_or(DEFAULT_MULTIHOP_TTL);
        let Some(name) = profile.filter(|_| session.min_ttl == DEFAULT_MULTIHOP_TTL) else { return };
        let Some(profile) = self.profiles.get(name) else {
            session.standing = Standing::Unresolved("its BFD profile is not defined in this file".into());
            return;
        };
        session.min_ttl = profile.minimum_ttl.unwrap_or(DEFAULT_MULTIHOP_TTL);
        if let Some(place) = profile.doubt.as_ref().or(self.doubt.as_ref()) {
            session.standing = doubted(place);
        }
    }

    pub(super) fn propose(&self, interfaces: &Interfaces<'a>, found: &mut Found) -> Result<(), Error> {
        let mut peers: Vec<_> = self.peers.iter().collect();
        peers.sort_unstable_by_key(|(_, peer)| peer.order);
        for (&Key { address, protocol, local, interface, vrf }, peer) in peers {
            let mut session =
                Proposal::new(format!("{protocol}-{address}"), protocol, address.into(), peer.place.to_string());
            session.comments.extend(vrf_comment(vrf));
            session.locals = local.map_or_else(|| interfaces.default_locals(session.peer, vrf), |own| vec![own.into()]);
            if let Some(interface) = interface.filter(|_| session.locals.is_empty() && found.router().is_empty()) {
                session.locals = interfaces.of(interface, session.peer);
            }
            // Single-hop BFD is at 255 whatever the settings.
            if protocol == Protocol::BFD_MULTIHOP {
                self.set_floor(&mut session, peer.floor.minimum_ttl, peer.profile);
                if let Some(place) = peer.floor.doubt.as_ref().or(self.doubt.as_ref()) {
                    session.standing = doubted(place);
                }
            }
            found.add(session)?;
        }
        Ok(())
    }
}
