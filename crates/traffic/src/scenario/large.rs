//! What a large router has besides: peers with BFD that send whole tables, thousands of multi-hop peers, connected
//! subnets and VXLAN.

use hopguard_packet::Family;

use super::hosts::{BGP, FEEDERS, Host, QUIET, SPOOFED};
use super::messages;

/// Connected subnets in which no host has been heard from. These settings go before any table.
pub const SUBNETS: &str = "router.subnets = ['203.0.113.128/26', '2001:db8:600::/64']\nrouter.unresolved = 'share'\n";

/// All the settings that go before [`configuration`](super::configuration).
pub fn settings() -> String {
    format!("{SUBNETS}router.opens = ['vxlan']\n")
}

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
