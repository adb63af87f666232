//! `mpls ldp`.

use hashbrown::HashMap;
use hopguard_gtsm::Protocol;
use hopguard_packet::{Address, Family, Prefix, Ttl};

use super::line::{Line, Reading, number};
use crate::import::{Found, Place, doubted};
use crate::{Error, Proposal, Standing, parse_address};

const LDP: Protocol = Protocol::Tcp(646);

#[derive(Clone, Copy)]
enum Security {
    Default,
    Hops(u8),
    Disabled,
}

struct Neighbour {
    lsr_id: Address,
    security: Security,
    place: Place,
    doubt: Option<Place>,
}

#[derive(Clone, Copy, Default)]
struct AddressFamily {
    transport: Option<Address>,
    gtsm_disabled: bool,
}

#[derive(Clone, Copy, Default)]
enum Inside {
    #[default]
    Nothing,
    Family(Family),
    Interface(Family),
}

#[derive(Default)]
pub(super) struct Ldp {
    place: Option<Place>,
    neighbours: Vec<Neighbour>,
    by_id: HashMap<Address, usize>,
    families: [Option<AddressFamily>; 2],
    inside: Inside,
    /// A line that may bear on any neighbour.
    doubt: Option<Place>,
}

impl Ldp {
    pub(super) fn open(&mut self, line: &Line<'_>) {
        self.place.get_or_insert(line.place.clone());
        self.inside = Inside::Nothing;
    }

    pub(super) fn read(&mut self, line: &Line<'_>) -> Option<Reading> {
        let in_family = match self.inside {
            Inside::Family(family) | Inside::Interface(family) => self.read_in_family(family, line),
            Inside::Nothing => None,
        };
        if in_family.is_some() {
            return in_family;
        }
        let (inside, reading) = match line.words[..] {
            ["address-family" | "address", name @ ("ipv4" | "ipv6")] => {
                let family = if name == "ipv6" { Family::V6 } else { Family::V4 };
                let settings = &mut self.families[family as usize];
                *settings = (!line.negated).then(|| settings.unwrap_or_default());
                (if line.negated { Inside::Nothing } else { Inside::Family(family) }, Reading::Harmless)
            }
            ["neighbor", id, ref command @ ..] => (Inside::Nothing, Reading::of(self.neighbour(id, command, line))),
            ["discovery" | "dual-stack" | "install" | "ordered-control" | "router-id" | "wait-for-sync", ..] => {
                (Inside::Nothing, Reading::Harmless)
            }
            ["exit" | "quit"] => (Inside::Nothing, Reading::Exit),
            _ => return None,
        };
        self.inside = inside;
        Some(reading)
    }

    fn read_in_family(&mut self, family: Family, line: &Line<'_>) -> Option<Reading> {
        let settings = self.families[family as usize].get_or_insert_default();
        let stay = Inside::Family(family);
        let (inside, reading) = match (&line.words[..], self.inside) {
            (["interface", _], _) if !line.negated => (Inside::Interface(family), Reading::Harmless),
            (["discovery", "hello", ..] | ["disable-establish-hello"], inside) => (inside, Reading::Harmless),
            (["exit" | "quit"], Inside::Interface(_)) => (stay, Reading::Harmless),
            (["exit-address-family" | "exit" | "quit"], _) => (Inside::Nothing, Reading::Harmless),
            (["ttl-security", "disable"], _) => {
                settings.gtsm_disabled = !line.negated;
                (stay, Reading::Set)
            }
            (["discovery", "transport-address", address], _) => {
                let address = line.setting(parse_address(address).ok());
                (stay, Reading::of(address.map(|address| settings.transport = address)))
            }
            (["neighbor", _, "targeted"], _) if !line.negated => {
                let what =
                    "a targeted LDP neighbour's distance and transport address are not in this file; add it by hand";
                (stay, Reading::Warning(what))
            }
            (["discovery" | "label" | "session", ..] | ["interface", _] | ["neighbor", _, "targeted"], _) => {
                (stay, Reading::Harmless)
            }
            _ => return None,
        };
        self.inside = inside;
        Some(reading)
    }

    fn neighbour(&mut self, id: &str, command: &[&str], line: &Line<'_>) -> Option<()> {
        let lsr_id = parse_address(id).ok()?;
        let index = *self.by_id.entry(lsr_id).or_insert(self.neighbours.len());
        if index == self.neighbours.len() {
            let place = line.place.clone();
            self.neighbours.push(Neighbour { lsr_id, security: Security::Default, place, doubt: None });
        }
        self.neighbours[index].security = match command {
            ["ttl-security", ..] if line.negated => Security::Default,
            ["ttl-security", "disable"] => Security::Disabled,
            ["ttl-security", "hops", hops @ ..] => Security::Hops(number(hops, 1..=254)?),
            ["password" | "session", ..] => return Some(()),
            _ => return None,
        };
        Some(())
    }

    pub(super) fn doubt(&mut self, line: &Line<'_>) {
        match line.neighbour().and_then(|id| parse_address(id).ok()).map(|id| self.by_id.get(&id)) {
            Some(Some(index)) => self.neighbours[*index].doubt = Some(line.place.clone()),
            Some(None) => {}
            None => self.doubt = self.place.as_ref().map(|_| line.place.clone()),
        }
    }

    pub(super) fn propose(&self, found: &mut Found) -> Result<(), Error> {
        let Some(place) = &self.place else { return Ok(()) };
        found.warn(place, "LDP finds most neighbours at run time, and those are not imported; `hopguard audit` finds them in a capture");
        let [v4, v6] = self.families;
        for Neighbour { lsr_id, security, place, doubt } in &self.neighbours {
            let mut session = Proposal::new(format!("ldp-{lsr_id}"), LDP, (*lsr_id).into(), place.to_string());
            session.locals.extend(v4.and_then(|family| family.transport).map(Prefix::from));
            // One hop more than bgpd allows: Linux counts a hop for popping an explicit-null label.
            session.min_ttl = Ttl(u8::MAX - if let Security::Hops(hops) = security { *hops } else { 1 });
            session.standing = match (security, doubt.as_ref().or(self.doubt.as_ref())) {
                (_, Some(place)) => doubted(place),
                (Security::Disabled, _) => Standing::Unprotected("its ttl-security is disabled".into()),
                (Security::Default, _) if v4.is_some_and(|family| family.gtsm_disabled) => {
                    Standing::Unprotected("ttl-security is disabled for IPv4".into())
                }
                (Security::Default, _) => Standing::Unresolved(
                    "over IPv4 GTSM is negotiated, and this file cannot show whether the peer offers it".into(),
                ),
                (Security::Hops(_), _) if v4.is_none() && v6.is_some() => {
                    Standing::Unresolved("it peers over IPv6, and its LSR-ID does not give that address".into())
                }
                (Security::Hops(_), _) => {
                    let caveat = "is named by its LSR-ID; if its transport address differs, this session matches nothing until `peer` is corrected";
                    found.warn(place, format!("{} {caveat}", session.name));
                    Standing::Enforced
                }
            };
            found.add(session)?;
        }
        Ok(())
    }
}
