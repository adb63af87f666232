//! One router, the honest traffic that it lives on, and floods that must not starve any of it. The demo,
//! the tests and the benchmark all play this.
//!
//! ```text
//!   multi-hop peers, an operator, strangers ── upstream ──┐
//!   an exchange's members, peers without GTSM ────────────┼── hopguard ── router
//!   an OSPF and VRRP neighbour, a switch ─────────────────┘
//! ```
//!
//! The upstream neighbour is also the adjacent peer, so every remote flood bears that peer's source MAC.

mod floods;
#[doc(hidden)]
pub mod forwarded;
mod honest;
mod hosts;
#[doc(hidden)]
pub mod large;
mod messages;
mod tally;

use hopguard_packet::Family;

pub use self::floods::Flood;
pub use self::honest::Honest;
use self::hosts::{Host, PEERS_OF_A_KIND};
#[doc(hidden)]
pub use self::messages::vxlan;
pub use self::tally::Tally;

/// The router's addresses and sessions, in both families. It names no service and no rate. Settings that
/// are not tables can go before it, and tables after it.
pub fn configuration() -> String {
    let [v4, v6] = [Family::V4, Family::V6].map(|family| Host::Router.address(family));
    format!("router.addresses = ['{v4}', '{v6}']\n{}", sessions())
}

/// The [`configuration`] without the router's addresses.
#[doc(hidden)]
pub fn sessions() -> String {
    let mut text = String::from("defaults.protocol = 'bgp'\n");
    for (family, version, members_length) in [(Family::V4, 4, 25), (Family::V6, 6, 121)] {
        let mut session = |name: &str, peer: String, keys: &str| {
            text += &format!("[[session]]\nname = '{name}-v{version}'\npeer = '{peer}'\n{keys}");
        };
        let address = |host: Host| host.address(family).to_string();
        session("adjacent", address(Host::Upstream), "");
        session("members", format!("{}/{members_length}", address(Host::Member(0))), "");
        for index in 0..PEERS_OF_A_KIND {
            session(&format!("multi-hop{index}"), address(Host::MultiHop(index)), "min_ttl = 192\n");
            let monitored = "dangerous = 'monitor'\nsend = 'keep'\n";
            session(&format!("monitor{index}"), address(Host::Monitored(index)), monitored);
        }
    }
    text
}

/// What the router sends to make its connections established: data in each.
pub fn from_router(family: Family) -> Vec<Vec<u8>> {
    let frame = |(host, port): (Host, u16)| messages::answer(host, family, port).padded();
    hosts::CONNECTIONS.into_iter().map(frame).collect()
}
