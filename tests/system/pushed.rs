//! A wire that does not wait. How much it loses depends on the machine, so these only account for the frames.

use hopguard_tests::pushed::{Cables, Pusher, Trial};
use hopguard_tests::{Guard, SESSIONS, ip, number};
use hopguard_traffic::Mix;

use crate::{link, traffic};

/// Its floor makes every frame of the flood worth reading.
const MULTI_HOP: &str = "[[session]]\nprotocol = 'bgp'\npeer = '198.51.100.1'\nmin_ttl = 32\n";

#[test]
fn under_a_pushed_flood_every_adjacent_frame_that_the_ring_takes_is_delivered_in_order() {
    let cables = Cables::default();
    let [wire, router] = cables.devices();
    let mut guard = Guard::start(&format!("{SESSIONS}{MULTI_HOP}{}", link(&wire, &router)));
    let mut pusher = Pusher::connect(cables, 1024, ip("192.0.2.2"), &[traffic(Mix::NestedTunnels, 1000)]);
    // A trial has a probe for each burst at most, so even a stalled scheduler leaves room for all in their lane.
    let outcomes: Vec<_> = (0..20).map(|_| pusher.run(Trial::steady(0, Trial::FLAT_OUT, 200_000))).collect();
    let taken = outcomes.iter().map(|outcome| outcome.offered - outcome.refused + outcome.sweepers).sum();
    guard.await_counter("/received", taken);
    assert_eq!(number(&guard.stop(), "/received"), taken);
    for outcome in outcomes {
        assert_eq!(outcome.probes_lost(), outcome.probes_refused);
    }
}
