//! Reads a routing daemon's configuration, and proposes a session for each of its peers.
//!
//! Only addresses, names and TTL settings are kept. No line of the input is ever quoted, so no
//! password can reach the output or a warning.

mod bird;
mod frr;

use std::path::Path;

use hopguard_gtsm::Protocol;
use hopguard_packet::{Prefix, Ttl};

use crate::{Draft, Error, limits};

const BGP: Protocol = Protocol::Tcp(179);
const LDP: Protocol = Protocol::Tcp(646);
pub(crate) const BFD: Protocol = Protocol::UdpTo(3784);
pub(crate) const BFD_MULTIHOP: Protocol = Protocol::UdpTo(4784);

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
    read: fn(&Path, &mut Draft) -> Result<(), Error>,
) -> Result<Draft, Error> {
    let preamble =
        vec![format!("Imported from {daemon}'s {}: a session for each peer that it protects by TTL.", path.display())];
    let mut draft = Draft { preamble, router: router.to_vec(), ..Draft::default() };
    read(path, &mut draft)?;
    if draft.proposals.len() > limits::SESSIONS {
        return Err(Error::new(format!("{} has more than the limit of {} sessions", path.display(), limits::SESSIONS)));
    }
    if draft.proposals.is_empty() {
        draft
            .warnings
            .push(format!("{}: no BGP, BFD or LDP peer was found; is this {daemon}'s configuration?", path.display()));
    }
    Ok(draft)
}

/// The floor for a peer `hops` away, as FRR's bgpd and BIRD count: adjacent is one.
fn floor(hops: u8) -> Ttl {
    Ttl(u8::MAX - hops.saturating_sub(1))
}

/// BGP on the ports that either side listens on.
fn bgp_services(ports: [u16; 2]) -> Vec<Protocol> {
    let mut services = ports.map(Protocol::Tcp).to_vec();
    services.sort_by_key(|service| *service != BGP);
    services.dedup();
    services
}
