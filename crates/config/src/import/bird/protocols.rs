//! The options of `bgp` and `bfd` that bear on a session.

use hopguard_packet::{Address, Prefix};

use super::Statement;
use super::constants::{Constants, Value};
use super::lexer::Token;
use crate::import::{BFD, BFD_MULTIHOP, BGP, bgp_services, floor};
use crate::{Draft, Proposal, Standing};

/// What a bare `multihop` means, and iBGP without `direct`.
const DEFAULT_MULTIHOP: u8 = 64;
const ANY_TTL: &str = "BIRD neither sets nor checks the TTL of multihop BFD";

/// One end of a BGP session.
#[derive(Clone, Copy, Default)]
struct End {
    address: Option<Prefix>,
    port: Option<u16>,
    asn: Option<u32>,
}

#[derive(Clone)]
struct BfdNeighbour {
    peer: Address,
    local: Option<Address>,
    multihop: bool,
    source: String,
}

/// A protocol or a template. Later options overwrite earlier ones.
#[derive(Clone, Default)]
pub(super) struct Protocol {
    local: End,
    neighbour: End,
    internal: Option<bool>,
    /// Zero is `direct`.
    multihop: Option<u8>,
    ttl_security: bool,
    bfd: bool,
    in_vrf: bool,
    bfd_neighbours: Vec<BfdNeighbour>,
    /// Options that could not be read, each with its place.
    doubts: Vec<String>,
}

impl Protocol {
    pub(super) fn doubtful(why: &str) -> Self {
        Self { doubts: vec![why.into()], ..Self::default() }
    }

    pub(super) fn read(&mut self, kind: &str, option: &Statement<'_>, constants: &Constants) {
        let words = Token::words(option.head);
        let understood = match (kind, &words[..]) {
            ("bgp", _) => self.bgp_option(&words, constants),
            (_, ["neighbor", rest @ ..]) => {
                bfd_neighbour(rest, &option.head[0], constants).map(|found| self.bfd_neighbours.push(found))
            }
            _ => Some(()),
        };
        if understood.is_none() {
            self.doubts.push(format!(
                "the `{}` option at {} cannot be read; is a constant undefined?",
                words[0],
                option.head[0].source()
            ));
        }
    }

    fn bgp_option(&mut self, words: &[&str], constants: &Constants) -> Option<()> {
        match *words {
            ["local", "role", ..] => {}
            ["local", ref rest @ ..] => self.local.read(rest, &mut None, constants)?,
            ["neighbor", "range", ref rest @ ..] | ["neighbor", ref rest @ ..] => {
                self.neighbour.read(rest, &mut self.internal, constants)?
            }
            ["source", "address", ref rest @ ..] => {
                self.local.address = Some(address(&mut { rest }, constants)?.into())
            }
            ["direct"] => self.multihop = Some(0),
            ["multihop"] => self.multihop = Some(DEFAULT_MULTIHOP),
            ["multihop", ref rest @ ..] => self.multihop = Some(number(&mut { rest }, constants)?),
            ["ttl", "security", ref rest @ ..] => self.ttl_security = switch(rest, constants)?,
            ["bfd", "graceful"] => self.bfd = true,
            ["bfd", ref rest @ ..] => self.bfd = switch(rest, constants)?,
            // BIRD would refuse the file, but the option must not pass for absent.
            [word, ..]
                if ["ttl", "neighbor", "multihop"]
                    .iter()
                    .any(|known| word != *known && word.eq_ignore_ascii_case(known)) =>
            {
                return None;
            }
            ["vrf", name] => self.in_vrf = name != "default",
            _ => {}
        }
        Some(())
    }

    pub(super) fn propose(&self, kind: &str, name: &str, source: &str, draft: &mut Draft) {
        match self.neighbour.address {
            Some(peer) => self.propose_bgp(peer, name, source, draft),
            None if kind == "bgp" || !self.doubts.is_empty() => {
                let why =
                    if self.doubts.is_empty() { "it has no neighbor address".into() } else { self.doubts.join("; ") };
                draft.warnings.push(format!("{source}: a peer of {name} is left out: {why}"));
            }
            None => {}
        }
        for BfdNeighbour { peer, local, multihop, source } in &self.bfd_neighbours {
            let service = if *multihop { BFD_MULTIHOP } else { BFD };
            let mut proposal = Proposal::new(format!("{service}-{peer}"), service, (*peer).into(), source.clone());
            proposal.locals.extend(local.map(Prefix::from));
            if *multihop {
                proposal.standing = Standing::Unprotected(ANY_TTL.into());
            }
            draft.proposals.push(proposal);
        }
    }

    fn propose_bgp(&self, peer: Prefix, name: &str, source: &str, draft: &mut Draft) {
        let same_as = self.local.asn.zip(self.neighbour.asn).map(|(ours, theirs)| ours == theirs);
        let hops =
            self.multihop.or(same_as.or(self.internal).map(|internal| if internal { DEFAULT_MULTIHOP } else { 0 }));
        let mut bgp = Proposal::new(name.into(), BGP, peer, source.into());
        bgp.services = bgp_services([self.local.port, self.neighbour.port].map(|port| port.unwrap_or(179)));
        bgp.locals.extend(self.local.address.filter(|local| local.network().bits() != 0));
        bgp.min_ttl = floor(hops.unwrap_or(0));
        bgp.comments.extend(
            self.in_vrf.then(|| "In a VRF. If others use these addresses, bind it with `link` or `vlan`.".into()),
        );
        let doubt = match hops {
            _ if !self.doubts.is_empty() => Some(self.doubts.join("; ")),
            None => Some("without both AS numbers it is not known whether this is iBGP, whose floor is lower".into()),
            Some(_) => None,
        };

        let mut bfd = Proposal { name: format!("{name}-bfd"), services: vec![BFD], min_ttl: floor(1), ..bgp.clone() };
        if hops.is_some_and(|hops| hops != 0) {
            (bfd.services, bfd.standing) = (vec![BFD_MULTIHOP], Standing::Unprotected(ANY_TTL.into()));
        } else if let Some(doubt) = &doubt {
            bfd.standing = Standing::Unresolved(doubt.clone());
        }
        match doubt {
            Some(doubt) if self.ttl_security || !self.doubts.is_empty() => bgp.standing = Standing::Unresolved(doubt),
            _ if !self.ttl_security => bgp.standing = Standing::Unprotected("it has no `ttl security`".into()),
            _ => {}
        }
        draft.proposals.extend([bgp].into_iter().chain(self.bfd.then_some(bfd)));
    }
}

impl End {
    /// `[ADDRESS [% INTERFACE]] [port N] [as N] [internal | external]`
    fn read(&mut self, mut words: &[&str], internal: &mut Option<bool>, constants: &Constants) -> Option<()> {
        while let [word, rest @ ..] = words {
            let whole = std::mem::replace(&mut words, rest);
            match *word {
                "port" => self.port = Some(number(&mut words, constants).filter(|port| *port != 0)?),
                "as" => self.asn = Some(number(&mut words, constants)?),
                "internal" | "external" => *internal = Some(*word == "internal"),
                "%" => words = rest.get(1..)?,
                _ => {
                    words = whole;
                    self.address = Some(match constants.value(&mut words)? {
                        Value::Address(address) => address.into(),
                        Value::Prefix(prefix) => prefix,
                        Value::Number(_) | Value::Boolean(_) => return None,
                    });
                }
            }
        }
        Some(())
    }
}

/// `ADDRESS [% INTERFACE | dev "INTERFACE"] [local ADDRESS] [multihop [SWITCH]]`
fn bfd_neighbour(mut words: &[&str], at: &Token, constants: &Constants) -> Option<BfdNeighbour> {
    let peer = address(&mut words, constants)?;
    if let ["%" | "dev", _, rest @ ..] = words {
        words = rest;
    }
    let mut local = None;
    if let ["local", rest @ ..] = words {
        words = rest;
        local = Some(address(&mut words, constants)?);
    }
    let multihop = match words {
        [] => false,
        ["multihop", rest @ ..] => switch(rest, constants)?,
        _ => return None,
    };
    Some(BfdNeighbour { peer, local, multihop, source: at.source() })
}

fn address(words: &mut &[&str], constants: &Constants) -> Option<Address> {
    if let Value::Address(address) = constants.value(words)? { Some(address) } else { None }
}

fn number<T: TryFrom<u32>>(words: &mut &[&str], constants: &Constants) -> Option<T> {
    if let Value::Number(number) = constants.value(words)? { number.try_into().ok() } else { None }
}

/// An option with no value is on.
fn switch(mut words: &[&str], constants: &Constants) -> Option<bool> {
    if words.is_empty() {
        return Some(true);
    }
    match constants.value(&mut words).filter(|_| words.is_empty())? {
        Value::Boolean(on) => Some(on),
        Value::Number(number) => Some(number != 0),
        Value::Address(_) | Value::Prefix(_) => None,
    }
}
