//! What the system tests, the lab and the benchmark share: processes, network namespaces, raw sockets
//! and routing daemons. Everything cleans up when dropped, and reports failure by panicking.

mod edge;
mod folder;
mod guard;
mod namespace;
mod process;
pub mod pushed;
mod router_port;
mod routers;
mod scene;
mod siege;
mod trial;
mod wire;

use std::net::IpAddr;
use std::time::{Duration, Instant};

pub use edge::{Edge, Health};
pub use folder::{Folder, read_capture};
pub use guard::{Guard, assert_balanced, number};
pub use namespace::Namespace;
pub use process::{Process, binary, hopguard, succeed};
pub use routers::{Bird, Frr};
pub use scene::{BIRD_CONFIG, FRR_CONFIG, LAB_LINK, LAB_SESSIONS, Scene, Side};
pub use siege::{Forwarder, Siege, flooded_wire};
pub use trial::{Outcome, Rates, Trial, worker_cores};
pub use wire::{Flood, RawSocket};

/// Long enough for anything to happen on a slow, busy machine. No passing test waits this long.
pub const PATIENCE: Duration = Duration::from_secs(60);

/// A BGP session on each family.
/// Settings that are not tables can go before this, and more keys for "v6" after it.
pub const SESSIONS: &str = "
router.addresses = ['192.0.2.1', '2001:db8::1']
[[session]]
name = 'v4'
protocol = 'bgp'
peer = '192.0.2.2'
[[session]]
name = 'v6'
protocol = 'bgp'
peer = '2001:db8::2'
";

pub fn ip(text: &str) -> IpAddr {
    text.parse().expect("an IP address")
}

/// Whether `is_true` becomes so within `limit`.
pub fn within(limit: Duration, mut is_true: impl FnMut() -> bool) -> bool {
    let began = Instant::now();
    while !is_true() {
        if began.elapsed() > limit {
            return false;
        }
        std::thread::sleep((began.elapsed() / 20).clamp(Duration::from_millis(2), Duration::from_millis(20)));
    }
    true
}

#[track_caller]
pub fn eventually(what: &str, is_true: impl FnMut() -> bool) {
    assert!(within(PATIENCE, is_true), "gave up waiting until {what}");
}
