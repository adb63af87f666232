//! Real BGP and BFD under a flood, with and without the lanes.

use hopguard_tests::{Forwarder, Siege};

use crate::samples;

pub fn compare() -> String {
    let row = |(name, forwarder): (&str, Forwarder)| {
        let Siege { frames, seconds, bgp_drops, bfd_drops, .. } = Siege::lay(forwarder, 60);
        vec![
            name.to_owned(),
            format!("{:.2}", frames as f64 / seconds / 1e6),
            bgp_drops.to_string(),
            bfd_drops.to_string(),
        ]
    };
    let rows = [
        ("hopguard, worker saturated", Forwarder::HopguardSaturated),
        ("hopguard", Forwarder::Hopguard),
        ("a plain FIFO", Forwarder::Fifo),
    ]
    .map(row);
    samples::table(&["forwarder", "flood, Mpps", "BGP sessions lost", "BFD sessions lost"], rows)
}
