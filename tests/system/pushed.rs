//! A wire that does not wait, and drops whatever finds its ring full.

use hopguard_tests::pushed::{Cables, DEEPEST_RING, Outcome, Pusher, Trial, prioritise};
use hopguard_tests::{Guard, SESSIONS, ip, number};
use hopguard_traffic::Mix;

use crate::{link, traffic};

/// Its floor makes every frame of the flood worth reading.
const MULTI_HOP: &str = "[[session]]\nprotocol = 'bgp'\npeer = '198.51.100.1'\nmin_ttl = 32\n";
const TRIALS: usize = 20;
/// At one and a half times the rate at which it is emptied, the ring is full after three rings' worth.
const FRAMES: u64 = 8 * DEEPEST_RING as u64;

/// Floods a new guard at `rate`, so many times. Every frame that the ring takes must be received, and every
/// adjacent one among them delivered in order.
fn push(overload: &str, rate: f64, frames: u64) -> Vec<Outcome> {
    let cables = Cables::default();
    let [wire, router] = cables.devices();
    let config = format!("dpdk.overload = '{overload}'\n{SESSIONS}{MULTI_HOP}{}", link(&wire, &router));
    let mut guard = Guard::start(&config);
    let mut pusher = Pusher::connect(cables, DEEPEST_RING, ip("192.0.2.2"), &[traffic(Mix::NestedTunnels, 1000)]);
    prioritise(&guard);
    // A trial has so few probes that even a stalled scheduler leaves room for all in their lane.
    let outcomes: Vec<_> = (0..TRIALS).map(|_| pusher.run_in_real_time(Trial::steady(0, rate, frames))).collect();
    let taken = outcomes.iter().map(|outcome| outcome.offered - outcome.refused + outcome.sweepers).sum();
    guard.await_counter("/received", taken);
    assert_eq!(number(&guard.stop(), "/received"), taken);
    outcomes.iter().for_each(|outcome| assert_eq!(outcome.probes_lost(), outcome.probes_refused));
    outcomes
}

#[test]
fn under_a_pushed_flood_every_adjacent_frame_that_the_ring_takes_is_delivered_in_order() {
    let outcomes = push("shed", Trial::FLAT_OUT, 200_000);
    assert!(outcomes.iter().any(|outcome| outcome.probes_offered > outcome.probes_refused));
}

/// The rate follows from this machine's own speed. A machine that takes the worker's core away can spoil any one
/// trial, and cannot save one, so the test counts the clean ones.
#[test]
fn a_flood_that_costs_trusted_frames_when_all_is_read_costs_none_when_it_is_shed() {
    let emptied = |outcome: &Outcome| {
        (outcome.offered - outcome.refused).saturating_sub(DEEPEST_RING as u64) as f64 / outcome.seconds
    };
    let rate = 1.5 * push("read", Trial::FLAT_OUT, 10 * FRAMES).iter().map(emptied).fold(0.0, f64::max);
    let [read, shed] = ["read", "shed"].map(|overload| {
        let is_clean = |outcome: &&Outcome| outcome.probes_lost() == 0 && outcome.rate() >= 0.9 * rate;
        let outcomes = push(overload, rate, FRAMES);
        (outcomes.iter().filter(is_clean).count(), outcomes.iter().map(Outcome::probes_lost).sum::<u64>())
    });
    let found =
        format!("clean trials of {TRIALS} and Trusted frames lost, at {rate:.0} pps: {read:?} read, {shed:?} shed");
    println!("{found}");
    assert!(read.0 == 0 && read.1 != 0, "the control does not fail; {found}");
    assert!(shed.0 >= TRIALS / 4, "{found}");
}
