//! The rule of shares, with no DPDK and no clock.

mod crowds;
mod protocols;
mod world;

use hopguard_gtsm::Tier::{Adjacent, Dangerous, Distant, OnLink, Transit, Unknown};
use hopguard_gtsm::{BuiltinService, Claim};
use hopguard_shares::{FairQueue, Limit, Limits};

use self::world::{Fate, SECOND, Source, WORKERS, run, run_with_reloads, source};

const ROUTER: u64 = 20_000;
const FLOOD: u64 = 200_000;
const FAST_PORT: u64 = 10_000_000;
const UDP: u32 = BuiltinService::Udp as u32;
const ICMP: u32 = BuiltinService::Icmp as u32;

fn one<const ACCOUNT: u32, const SENDER: u32>(_: u32) -> Claim {
    Claim::new(false, ACCOUNT, SENDER)
}

fn established<const ACCOUNT: u32>(_: u32) -> Claim {
    Claim::new(true, ACCOUNT, 0)
}

fn everyone<const ACCOUNT: u32>(number: u32) -> Claim {
    Claim::new(false, ACCOUNT, number.wrapping_mul(0x9e37_79b9) >> 17)
}

fn every_account(number: u32) -> Claim {
    Claim::new(false, number % 1000, 0)
}

fn total() -> Limits {
    let mut limits = Limits::default();
    limits.set_total(Some(ROUTER as u32));
    limits
}

/// Against `rates.total`, and against a port that is as slow.
fn contended(sources: &[Source]) -> [Vec<Fate>; 2] {
    [run(&total(), FAST_PORT, sources), run(&Limits::default(), ROUTER, sources)]
}

#[track_caller]
fn assert_rates(fates: &[Fate], expected: &[u64]) {
    let rates: Vec<u64> = fates.iter().map(|fate| fate.per_second).collect();
    let is_near = |(rate, expected): (&u64, &u64)| rate.abs_diff(*expected) <= expected / 50 + 2;
    assert!(rates.iter().zip(expected).all(is_near), "{rates:?}, and not {expected:?}");
}

#[track_caller]
fn assert_divides(sources: &[Source], expected: &[u64]) {
    contended(sources).iter().for_each(|fates| assert_rates(fates, expected));
}

#[test]
fn flooded_tiers_get_seven_tenths_and_a_tenth_each_and_dangerous_nothing() {
    let sources = [Adjacent, OnLink, Distant, Unknown, Transit, Dangerous].map(|tier| source(tier, FLOOD, one::<0, 0>));
    assert_divides(&sources, &[14_000, 2000, 2000, 1000, 1000, 0]);
    assert!(run(&total(), FAST_PORT, &sources).iter().map(|fate| fate.per_second).sum::<u64>() <= ROUTER + 1);
}

#[test]
fn what_a_tier_leaves_goes_to_the_others_and_last_to_dangerous() {
    let [adjacent, unknown] = [Adjacent, Unknown].map(|tier| source(tier, 4000, one::<0, 0>));
    let [on_link, distant, dangerous] = [OnLink, Distant, Dangerous].map(|tier| source(tier, FLOOD, one::<0, 0>));
    assert_divides(&[adjacent, on_link, distant, dangerous], &[4000, 8000, 8000, 0]);
    assert_divides(&[adjacent, unknown, dangerous], &[4000, 4000, 12_000]);
}

#[test]
fn services_and_then_senders_are_max_min_fair() {
    let sources = [
        source(Unknown, FLOOD, everyone::<UDP>),
        source(Unknown, FLOOD, one::<ICMP, 1>),
        source(Unknown, 10_000, one::<ICMP, 2>),
        source(Unknown, 1000, one::<ICMP, 3>),
        source(Unknown, 2000, one::<1, 1>),
    ];
    assert_divides(&sources, &[9000, 4000, 4000, 1000, 2000]);
}

#[test]
fn spoofing_a_thousand_sessions_takes_only_the_half_that_is_not_established() {
    assert_divides(&[source(Distant, FLOOD, every_account), source(Distant, FLOOD, established::<7>)], &[10_000; 2]);
}

#[test]
fn whoever_wants_less_than_a_share_loses_nothing_and_waits_behind_no_backlog() {
    let floods = [Adjacent, OnLink, Distant, Unknown].map(|tier| source(tier, FLOOD, everyone::<UDP>));
    let honest = [Adjacent, OnLink, Distant, Unknown].map(|tier| source(tier, 300, one::<ICMP, 0>));
    let [by_rate, by_port] = contended(&[floods, honest].concat());
    assert!(by_rate[4].longest_wait <= 100_000, "an adjacent frame waited for a token: {by_rate:?}");
    for fates in [by_rate, by_port] {
        let (floods, honest) = fates.split_at(4);
        assert!(floods.iter().all(|fate| fate.longest_wait > SECOND / 20), "{floods:?}");
        assert!(honest.iter().all(|fate| fate.dropped == 0 && fate.longest_wait < SECOND / 200), "{honest:?}");
    }
}

#[test]
fn no_share_depends_on_how_many_workers_a_flood_reaches() {
    let spread = |claim| Source { workers: WORKERS, ..source(Unknown, FLOOD, claim) };
    let sources = [spread(everyone::<UDP>), spread(one::<ICMP, 1>), source(Unknown, FLOOD, one::<ICMP, 2>)];
    assert_divides(&sources, &[10_000, 5000, 5000]);
}

#[test]
fn nothing_is_dropped_or_delayed_while_nothing_contends() {
    let sources = [Adjacent, OnLink, Distant, Unknown].map(|tier| source(tier, 500_000, everyone::<UDP>));
    let fates = run(&Limits::default(), FAST_PORT, &sources);
    assert!(fates.iter().all(|fate| fate.dropped == 0 && fate.longest_wait == 0 && !fate.is_reordered), "{fates:?}");
}

#[test]
fn each_rate_is_shared_and_named_as_the_limit_that_was_met() {
    let mut limits = total();
    limits.set_lanes(Some(3000), None, Some(400));
    limits.set_service(BuiltinService::Icmp.into(), 600);
    limits.set_service(BuiltinService::Ntp.into(), 0);
    limits.set_session(5, 800);
    let expected = [
        (source(OnLink, FLOOD, everyone::<UDP>), 3000, Limit::Lane),
        (source(Unknown, FLOOD, one::<ICMP, 1>), 300, Limit::Service),
        (source(Unknown, FLOOD, one::<ICMP, 2>), 300, Limit::Service),
        (source(Unknown, FLOOD, one::<{ BuiltinService::Ntp as u32 }, 0>), 0, Limit::Service),
        (source(Unknown, FLOOD, everyone::<{ UDP | Claim::FRAGMENT_ACCOUNT }>), 400, Limit::Fragments),
        (source(Distant, FLOOD, one::<5, 0>), 800, Limit::Session),
        (source(Unknown, FLOOD, everyone::<UDP>), 15_200, Limit::Router),
    ];
    let fates = run(&limits, FAST_PORT, &expected.map(|(source, ..)| source));
    assert_rates(&fates, &expected.map(|(_, rate, _)| rate));
    assert_eq!(fates.iter().map(|fate| fate.last_met).collect::<Vec<_>>(), expected.map(|(.., limit)| Some(limit)));
}

#[test]
fn transit_with_a_budget_of_its_own_takes_nothing_of_the_total() {
    let sources = [Adjacent, Unknown, Transit].map(|tier| source(tier, FLOOD, one::<0, 0>));
    for rate in [0, 100_000] {
        let mut limits = total();
        limits.set_transit(Some(rate));
        let fates = run(&limits, FAST_PORT, &sources);
        assert_rates(&fates, &[17_500, 2500, rate.into()]);
        assert_eq!(fates[2].last_met, Some(Limit::Lane));
        assert_rates(&run(&limits, FAST_PORT, &sources[2..]), &[rate.into()]);
    }
}

#[test]
fn transits_budget_gives_it_only_its_share_of_a_slow_port() {
    let sources = [Adjacent, Unknown, Transit].map(|tier| source(tier, FLOOD, one::<0, 0>));
    let mut limits = total();
    limits.set_transit(Some(100_000));
    assert_rates(&run(&limits, 16_000, &sources), &[14_000, 1000, 1000]);
    assert_rates(&run(&limits, 50_000, &sources), &[17_500, 2500, 30_000]);
}

#[test]
fn a_sessions_rate_is_not_spent_by_its_spoofer_on_what_is_established() {
    let mut limits = Limits::default();
    limits.set_session(5, 1000);
    let fates = run(&limits, FAST_PORT, &[source(Distant, FLOOD, one::<5, 0>), source(Distant, 300, established::<5>)]);
    assert_rates(&fates, &[700, 300]);
    assert_eq!(fates[1].dropped, 0);
}

#[test]
fn a_lane_that_was_closed_by_a_rate_of_zero_opens_again_at_once() {
    let [open, closed] = [5000, 0].map(|rate| {
        let mut limits = Limits::default();
        limits.set_lanes(None, Some(rate), None);
        limits
    });
    let fates = run_with_reloads(&[&open, &closed, &open], FAST_PORT, &[source(Unknown, FLOOD, everyone::<UDP>)]);
    assert_rates(&fates, &[5000 + 250]);
}

#[test]
fn quiet_times_leave_adjacent_sessions_no_debt() {
    let (mut quiet, mut full) = (Limits::default(), total());
    [&mut quiet, &mut full].into_iter().for_each(|limits| limits.set_session(1, 1_000_000));
    let sources = [source(Adjacent, 50_000, one::<1, 0>), source(Unknown, 30_000, everyone::<UDP>)];
    let fates = run_with_reloads(&[&quiet, &quiet, &full], FAST_PORT, &sources);
    assert!(fates[0].per_second > 17_000, "{fates:?}");
}

#[test]
fn a_flow_keeps_its_order_when_it_becomes_established() {
    let opening = source(Adjacent, FLOOD, |number| Claim::new(number > 5000, 1, 0));
    for fates in contended(&[opening, source(Adjacent, FLOOD, one::<1, 0>)]) {
        assert!(!fates[0].is_reordered && fates[0].per_second > 9000, "{fates:?}");
    }
}

#[test]
fn a_fair_queue_takes_turns_and_keeps_each_senders_order() {
    let mut queue = FairQueue::new(16);
    let frames = [('a', 1, 1), ('b', 1, 1), ('c', 1, 1), ('m', 1, 2), ('x', 2, 1), ('y', 2, 1)];
    frames.into_iter().for_each(|(frame, account, sender)| queue.push(frame, Claim::new(false, account, sender)));
    assert_eq!(std::iter::from_fn(|| queue.pop()).map(|(frame, _)| frame).collect::<String>(), "axmybc");
}
