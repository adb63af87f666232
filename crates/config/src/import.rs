//! Reads a routing daemon's configuration, and proposes a session for each of its peers.
//!
//! A wrong floor cuts off a live peer. So a line that may bear on a session is either understood, or
//! leaves that session unenforced with a warning.
//!
//! Only addresses, names and TTL settings are kept. No line of the input is ever quoted, so no
//! password can reach the output or a warning.

mod bird;
mod found;
mod frr;
mod terminal;

use std::path::Path;

use hopguard_gtsm::Protocol;
use hopguard_packet::{Prefix, Ttl};

use self::found::{Found, Place};
use crate::{Draft, Error, Proposal, Standing};

/// FRR's `frr.conf`, one daemon's file, or the output of `show running-config`.
pub fn frr(path: &Path, router: &[Prefix]) -> Result<Draft, Error> {
    import(path, router, "FRR", frr::read)
}

/// BIRD's `bird.conf`, with its includes.
pub fn bird(path: &Path, router: &[Prefix]) -> Result<Draft, Error> {
    import(path, router, "BIRD", bird::read)
}

fn import(
    path: &Path,
    router: &[Prefix],
    daemon: &str,
    read: fn(&Path, &mut Found) -> Result<(), Error>,
) -> Result<Draft, Error> {
    let mut found = Found::new(path, router);
    read(path, &mut found)?;
    let (mut draft, path) = (found.into_draft(), path.display());
    draft.preamble.push(format!("Imported from {daemon}'s {path}: a session for each peer that it protects by TTL."));
    if draft.proposals.is_empty() {
        draft.warnings.push(format!("{path}: no BGP, BFD or LDP peer was found; is this {daemon}'s configuration?"));
    }
    Ok(draft)
}

/// The floor for a peer `hops` away, as FRR's bgpd and BIRD count: adjacent is one.
fn floor(hops: u8) -> Ttl {
    Ttl(u8::MAX - hops.saturating_sub(1))
}

const BGP_PORT: u16 = 179;

/// BGP on the ports that either side listens on.
fn bgp_protocols(ports: [Option<u16>; 2]) -> Vec<Protocol> {
    let mut protocols = ports.map(|port| Protocol::Tcp(port.unwrap_or(BGP_PORT))).to_vec();
    protocols.sort_by_key(|protocol| *protocol != Protocol::BGP);
    protocols.dedup();
    protocols
}

/// Makes `bfd` a multihop session whose daemon checks no TTL. It gets the daemon's own floor, so that
/// taking it out of its comment does not cut the peer off.
fn accept_any_ttl(bfd: &mut Proposal, why: &str) {
    (bfd.services, bfd.min_ttl) = (vec![Protocol::BFD_MULTIHOP], Ttl(1));
    bfd.standing = Standing::Unprotected(format!("{why}; set min_ttl to what `hopguard audit` shows the peer to send"));
}

/// The standing of a session that the text at `place` may bear on.
fn doubted(place: &Place) -> Standing {
    Standing::Unresolved(format!("what {place} means for it is not known"))
}

/// Whether `text` holds one of `marks`, in any case and whatever residue clings to it.
fn mentions(text: &str, marks: &[&str]) -> bool {
    let text = text.to_ascii_lowercase();
    marks.iter().any(|mark| text.contains(mark))
}
