//! The options of `protocol bgp` that bear on a session.

use hopguard_gtsm::Protocol;
use hopguard_packet::Prefix;

use super::bfd::ANY_TTL;
use super::constants::{Constants, whole};
use super::statements::Statement;
use crate::import::{Found, Place, accept_any_ttl, bgp_protocols, doubted, floor};
use crate::{Error, Proposal, Standing};

/// What a bare `multihop` means, and iBGP without `direct`.
const DEFAULT_MULTIHOP: u8 = 64;
const NOT_UNDERSTOOD: &str =
    "this option is not understood, and may bear on a session; is a constant undefined? `bird -p` checks the file";

/// The first words of the other options and of the channels, in BIRD 1.6 to 3.
#[rustfmt::skip]
const HARMLESS: &[&str] = &[
    "add", "advertise", "allow", "authentication", "capabilities", "check", "confederation", "connect", "debug",
    "default", "description", "deterministic", "disable", "disabled", "dynamic", "enable", "enforce", "error", "evpn",
    "export", "flow4", "flow6", "free", "gateway", "graceful", "hold", "hostname", "igp", "import", "interface",
    "interpret", "ipv4", "ipv6", "keepalive", "keys", "long", "max", "med", "min", "missing", "mpls", "mrtdump",
    "neighbors", "next", "onlink", "passive", "password", "path", "prefer", "preference", "receive", "require",
    "restart", "route", "router", "rr", "rs", "secondary", "send", "setkey", "start", "startup", "strict", "table",
    "thread", "tx", "vpn4", "vpn6",
];

/// BIRD 1's `listen bgp`, which is for every protocol.
#[derive(Default)]
pub(super) struct Listener {
    port: Option<u16>,
    doubt: Option<Place>,
}

impl Listener {
    pub(super) fn read(&mut self, options: &[&str], place: &Place, constants: &Constants, found: &mut Found) {
        if self.set(options, constants).is_none() {
            found.warn(place, NOT_UNDERSTOOD);
            self.doubt = Some(place.clone());
        }
    }

    /// `[address ADDRESS] [port N] [v6only | dual]`. Connections that BIRD opens may come from any address.
    fn set(&mut self, mut words: &[&str], constants: &Constants) -> Option<()> {
        while let Some(option) = words.split_off_first() {
            match *option {
                "port" => self.port = Some(constants.positive(&mut words)?),
                "address" => _ = constants.address(&mut words)?,
                "v6only" | "dual" => {}
                _ => return None,
            }
        }
        Some(())
    }
}

/// One end of a BGP session.
#[derive(Clone, Copy, Default)]
struct End {
    address: Option<Prefix>,
    port: Option<u16>,
    asn: Option<u32>,
    /// The hops that `internal` or `external` implies.
    implied_hops: Option<u8>,
}

impl End {
    /// `[ADDRESS [% INTERFACE]] [port N] [as N] [internal | external] [onlink]`
    fn read(&mut self, mut words: &[&str], constants: &Constants) -> Option<()> {
        while let [word, rest @ ..] = words {
            let whole = std::mem::replace(&mut words, rest);
            match *word {
                "port" => self.port = Some(constants.positive(&mut words)?),
                "as" => self.asn = Some(constants.positive(&mut words)?),
                "internal" => self.implied_hops = Some(DEFAULT_MULTIHOP),
                "external" => self.implied_hops = Some(0),
                // BIRD allows it only on a session that is direct anyway.
                "onlink" => {}
                "%" => words = rest.get(1..)?,
                _ => {
                    words = whole;
                    self.address = Some(constants.prefix(&mut words)?);
                }
            }
        }
        Some(())
    }
}

/// A protocol or a template. Later options overwrite earlier ones.
#[derive(Clone, Default)]
pub(super) struct Bgp {
    local: End,
    neighbour: End,
    /// Zero is `direct`.
    multihop: Option<u8>,
    ttl_security: bool,
    bfd: bool,
    in_vrf: bool,
    lacks_template: bool,
    /// An option that is not understood.
    doubt: Option<Place>,
}

impl Bgp {
    pub(super) fn without_its_template() -> Self {
        Self { lacks_template: true, ..Self::default() }
    }

    pub(super) fn read(&mut self, option: &Statement<'_>, constants: &Constants, found: &mut Found) {
        if self.set(&option.words, constants).is_none() {
            found.warn(option.place, NOT_UNDERSTOOD);
            self.doubt(option.place);
        }
    }

    pub(super) fn doubt(&mut self, place: &Place) {
        self.doubt.get_or_insert(place.clone());
    }

    fn set(&mut self, words: &[&str], constants: &Constants) -> Option<()> {
        match *words {
            ["local", "role", _] => {}
            ["local", ref rest @ ..] => self.local.read(rest, constants)?,
            ["neighbor", "range", ref rest @ ..] | ["neighbor", ref rest @ ..] => {
                let first = self.neighbour.address;
                self.neighbour.read(rest, constants)?;
                // BIRD allows one. A second means that the heading of the next protocol is lost.
                return first.is_none_or(|first| Some(first) == self.neighbour.address).then_some(());
            }
            ["source", "address", ref rest @ ..] => {
                self.local.address = Some(whole(rest, |words| constants.address(words))?.into());
            }
            ["direct"] => self.multihop = Some(0),
            ["multihop"] => self.multihop = Some(DEFAULT_MULTIHOP),
            ["multihop", ref rest @ ..] => self.multihop = Some(whole(rest, |words| constants.positive(words))?),
            ["ttl", "security", ref rest @ ..] => self.ttl_security = constants.switch(rest)?,
            ["bfd", "graceful"] => self.bfd = true,
            ["bfd", ref rest @ ..] => self.bfd = constants.switch(rest)?,
            ["vrf", name] => self.in_vrf = name != "default",
            // As when a semicolon is lost.
            [_, ref rest @ ..] if rest.iter().any(|word| ["multihop", "ttl", "neighbor"].contains(word)) => {
                return None;
            }
            [first, ..] if HARMLESS.contains(&first) => {}
            _ => return None,
        }
        Some(())
    }

    pub(super) fn has_lost_its_peer(&self) -> bool {
        self.neighbour.address.is_none() && (self.lacks_template || self.doubt.is_some())
    }

    /// Zero is direct.
    fn hops(&self) -> Option<u8> {
        let by_number = |(ours, theirs)| if ours == theirs { DEFAULT_MULTIHOP } else { 0 };
        self.multihop.or(self.local.asn.zip(self.neighbour.asn).map(by_number)).or(self.neighbour.implied_hops)
    }

    /// `lost` is a protocol whose peer is not known, and so may be inside a range.
    pub(super) fn propose(
        &self,
        name: &str,
        place: &Place,
        listener: &Listener,
        lost: Option<&Place>,
        found: &mut Found,
    ) -> Result<(), Error> {
        let Some(peer) = self.neighbour.address else {
            found.warn(place, format!("{name} is left out: it has no neighbor address that can be read"));
            return Ok(());
        };
        let mut bgp = Proposal::new(name.into(), Protocol::BGP, peer, place.to_string());
        bgp.locals.extend(self.local.address.filter(|local| local.network().bits() != 0));
        let in_vrf = "In a VRF. If others use these addresses, bind it with `link` or `vlan`.";
        bgp.comments.extend(self.in_vrf.then(|| in_vrf.into()));
        let unknown_kind = "without both AS numbers it is not known whether this is iBGP, whose floor is lower";
        let unresolved = match self.doubt.as_ref().or(listener.doubt.as_ref()).or(lost.filter(|_| !peer.is_host())) {
            Some(place) => Some(doubted(place)),
            None => self.lacks_template.then(|| Standing::Unresolved("its template is not defined".into())),
        };
        let of_unknown_kind = self.hops().is_none().then(|| Standing::Unresolved(unknown_kind.into()));

        let mut bfd = Proposal { name: format!("{name}-bfd"), services: vec![Protocol::BFD], ..bgp.clone() };
        if self.hops() > Some(0) {
            accept_any_ttl(&mut bfd, ANY_TTL);
        } else {
            bfd.standing = unresolved.clone().or(of_unknown_kind.clone()).unwrap_or(Standing::Enforced);
        }
        bgp.services = bgp_protocols([self.local.port.or(listener.port), self.neighbour.port]);
        bgp.min_ttl = floor(self.hops().unwrap_or(0));
        let unprotected = (!self.ttl_security).then(|| Standing::Unprotected("it has no `ttl security`".into()));
        bgp.standing = unresolved.or(unprotected).or(of_unknown_kind).unwrap_or(Standing::Enforced);
        [bgp].into_iter().chain(self.bfd.then_some(bfd)).try_for_each(|session| found.add(session))
    }
}
