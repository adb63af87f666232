//! The options of `protocol bfd`.

use hopguard_gtsm::Protocol;
use hopguard_packet::{Address, Prefix};

use super::constants::Constants;
use super::statements::Statement;
use crate::Proposal;
use crate::import::{Found, Place, accept_any_ttl};

pub(super) const ANY_TTL: &str = "BIRD neither sets nor checks the TTL of multihop BFD";

#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "accept", "debug", "description", "disabled", "export", "express", "hostname", "import", "interface", "mrtdump",
    "multihop", "preference", "restart", "router", "strict", "table", "thread", "vrf", "zero",
];

pub(super) struct Neighbour {
    peer: Address,
    local: Option<Address>,
    protocol: Protocol,
    place: Place,
}

/// The neighbour that an option names, if any.
pub(super) fn read(option: &Statement<'_>, constants: &Constants, found: &mut Found) -> Option<Neighbour> {
    let neighbour = match option.words[..] {
        ["neighbor", ref rest @ ..] => Neighbour::read(rest, option.place, constants),
        [first, ref rest @ ..] if HARMLESS.contains(&first) && !rest.contains(&"neighbor") => return None,
        _ => None,
    };
    if neighbour.is_none() {
        found.warn(
            option.place,
            "this option is not understood, so a BFD peer may be left out; is a constant undefined?",
        );
    }
    neighbour
}

/// Whether another protocol's option turns BFD on.
pub(super) fn is_requested(option: &Statement<'_>) -> bool {
    let switch = option.words.iter().position(|word| *word == "bfd").map(|at| option.words.get(at + 1));
    switch.is_some_and(|value| !matches!(value, Some(&("off" | "no" | "false"))))
}

impl Neighbour {
    /// `ADDRESS [% INTERFACE | dev "INTERFACE"] [local ADDRESS] [multihop [SWITCH]]`
    fn read(mut words: &[&str], place: &Place, constants: &Constants) -> Option<Self> {
        let peer = constants.address(&mut words)?;
        if let ["%" | "dev", _, rest @ ..] = words {
            words = rest;
        }
        let mut local = None;
        if let ["local", rest @ ..] = words {
            words = rest;
            local = Some(constants.address(&mut words)?);
        }
        let protocol = match words {
            ["multihop", rest @ ..] if constants.switch(rest)? => Protocol::BFD_MULTIHOP,
            [] | ["multihop", ..] => Protocol::BFD,
            _ => return None,
        };
        Some(Self { peer, local, protocol, place: place.clone() })
    }

    pub(super) fn session(&self) -> Proposal {
        let Self { peer, local, protocol, place } = self;
        let mut session = Proposal::new(format!("{protocol}-{peer}"), *protocol, (*peer).into(), place.to_string());
        session.locals.extend(local.map(Prefix::from));
        if *protocol == Protocol::BFD_MULTIHOP {
            accept_any_ttl(&mut session, ANY_TTL);
        }
        session
    }
}
