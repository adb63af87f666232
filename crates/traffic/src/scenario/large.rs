//! What a large router has besides: peers with BFD that send whole tables, and thousands of multi-hop peers.

use hopguard_packet::Family;

use super::hosts::{BGP, FEEDERS, Host, QUIET, SPOOFED};
use super::messages;

/// The sessions that go after [`configuration`](super::configuration)'s, in one family.
pub fn sessions(family: Family) -> String {
    let session = |host: Host, keys: &str| format!("[[session]]\npeer = '{}'\n{keys}", host.address(family));
    let feeders = (0..FEEDERS).flat_map(|index| {
        [
            session(Host::Feeder(index), "protocol = ['bgp', 'bfd']\n"),
            session(Host::FarFeeder(index), "protocol = ['bgp', 'bfd-multihop']\nmin_ttl = 192\n"),
        ]
    });
    feeders.chain((0..QUIET + SPOOFED).map(|index| session(Host::Far(index), "min_ttl = 192\n"))).collect()
}

/// What the router sends to make every connection established, these peers' and their BFD included.
pub fn from_router(family: Family) -> Vec<Vec<u8>> {
    let feeders = (0..FEEDERS).flat_map(|index| [Host::Feeder(index), Host::FarFeeder(index)]);
    let own = feeders.flat_map(|host| [messages::answer(host, family, BGP), messages::bfd_answer(host, family)]);
    super::from_router(family).into_iter().chain(own.map(|frame| frame.padded())).collect()
}
