//! A flood hurts only what cannot be told from it. `bench/run matrix` tries every flood under every setting;
//! here each flood meets one setting alone, and all of them in company.

use hopguard_packet::Family;
use hopguard_tests::{Folder, Guard, Rates, Scene, Trial, hopguard, number, succeed};
use hopguard_traffic::scenario::{self, Flood, Honest, large};
use serde_json::Value;

const FAMILIES: [Family; 2] = [Family::V4, Family::V6];
const RATES: [Rates; 3] = [Rates::All, Rates::TotalOnly, Rates::None];

#[track_caller]
fn assert_all_survive<'a>(trials: impl IntoIterator<Item = Trial<'a>>) {
    let failure = |trial: Trial<'_>| {
        let outcome = trial.run();
        let faults = outcome.faults();
        (!faults.is_empty()).then(|| format!("{trial:?}: {}", faults.join(", ")))
    };
    let failures: Vec<String> = trials.into_iter().filter_map(failure).collect();
    assert!(failures.is_empty(), "\n{}", failures.join("\n"));
}

fn under_every_setting<'a>(queues: &'a [&'a [Flood]]) -> impl Iterator<Item = Trial<'a>> {
    FAMILIES.into_iter().flat_map(move |family| RATES.map(|rates| Trial { family, rates, queues }))
}

/// `replay`'s verdicts on `frames`, once the router and its adjacent peer have spoken.
fn verdicts(family: Family, frames: impl Iterator<Item = Vec<u8>>) -> Vec<Value> {
    let (folder, mut opening) = (Folder::default(), large::from_router(family));
    opening.push(Honest::AdjacentBgp.frame(family, 0));
    let capture = folder.capture("in.pcap", opening.iter().cloned().chain(frames));
    let config =
        folder.write("hopguard.toml", large::settings() + &scenario::configuration() + &large::sessions(family));
    let lines = succeed(hopguard().args(["replay", "--format", "jsonl", "--config"]).arg(config).arg(capture));
    lines.lines().skip(opening.len()).map(|line| serde_json::from_str(line).unwrap()).collect()
}

#[test]
fn the_floods_meet_the_honest_kinds_in_their_own_lanes_and_no_blind_one_is_established() {
    let rivals = [
        (Flood::SpoofedMultiHop, Honest::MultiHopBgp, &["lane", "session"][..]),
        (Flood::SpoofedMonitored, Honest::MonitoredBgp, &["lane", "service", "session"]),
        (Flood::SpoofedOperator, Honest::Ssh, &["lane", "service"]),
        (Flood::Member, Honest::MemberBgp, &["lane", "session", "established"]),
        (Flood::Udp, Honest::UnicastOspf, &["lane", "established"]),
        (Flood::Ping, Honest::Ping, &["lane", "service", "established"]),
        (Flood::Dhcp, Honest::Lacp, &["lane", "established"]),
        (Flood::ArpFromAll, Honest::Arp, &["lane", "service"]),
        (Flood::Nd, Honest::Nd, &["lane", "service", "established"]),
        (Flood::OspfHellos, Honest::OspfHello, &["lane", "service", "established"]),
        (Flood::OwnTable, Honest::AdjacentBfd, &["lane", "session", "established"]),
        (Flood::MultiHopTables, Honest::MultiHopBfd, &["lane", "established"]),
        (Flood::SpoofedCrowd, Honest::QuietBgp, &["lane", "established"]),
        (Flood::NtpCrowd, Honest::QuietNtp, &["lane", "service", "established"]),
        (Flood::RouterAlerts, Honest::Rsvp, &["lane", "reason", "established"]),
        (Flood::Scan, Honest::Ping, &["lane", "established"]),
        (Flood::Vxlan, Honest::UnicastOspf, &["lane", "established"]),
        (Flood::Dhcp, Honest::LcpEcho, &["lane", "established"]),
        (Flood::ArpFromAll, Honest::Bpdu, &["lane", "established"]),
    ];
    let connected = [Flood::Member, Flood::OwnTable, Flood::Tables, Flood::MultiHopTables];
    let blind: Vec<Flood> = Flood::ALL.iter().copied().filter(|flood| !connected.contains(flood)).collect();
    for family in FAMILIES {
        for (flood, kind, shared) in rivals {
            let pair = verdicts(family, Flood::frames(&[flood], family).take(1).chain([kind.frame(family, 1)]));
            let is_shared = |field: &&str| !pair[0][field].is_null() && pair[0][field] == pair[1][field];
            assert!(shared.iter().all(is_shared), "{flood} and {kind}: {pair:?}");
        }
        let verdicts = verdicts(family, Flood::frames(&blind, family).take(Trial::LOOP_FRAMES));
        assert_eq!(verdicts.iter().filter(|verdict| verdict["established"] == false).count(), Trial::LOOP_FRAMES);
    }
}

#[test]
fn every_honest_kind_survives_each_flood() {
    let alone: Vec<[&[Flood]; 1]> = Flood::ALL.chunks(1).map(|flood| [flood]).collect();
    let trial = |(turn, queues)| Trial { family: FAMILIES[turn % 2], rates: RATES[turn % 3], queues };
    assert_all_survive(alone.iter().map(|queues| &queues[..]).enumerate().map(trial));
}

#[test]
fn bfd_overtakes_whole_tables_and_the_quiet_survive_crowds_at_a_slow_router() {
    let queues: [&[&[Flood]]; 4] = [
        &[&[Flood::OwnTable]],
        &[&[Flood::Tables]],
        &[&[Flood::MultiHopTables]],
        &[&[Flood::SpoofedCrowd, Flood::NtpCrowd]],
    ];
    let trial = |(family, queues)| Trial { family, rates: Rates::TotalOnly, queues };
    assert_all_survive(FAMILIES.into_iter().cycle().zip(queues).map(trial));
}

#[test]
fn a_reload_gives_transit_a_budget_outside_the_total() {
    let scene = Scene::default();
    let queues: &[&[Flood]] = &[&[Flood::Udp, Flood::Transit]];
    let mut guard = Trial { family: Family::V4, rates: Rates::TotalOnly, queues }.start(&scene);
    let unknown_for_each_of_transit = |guard: &Guard| {
        let after = |frames| {
            guard.await_counter("/delivered", guard.counter("/delivered") + frames);
            let report = guard.show();
            ["unknown", "transit"].map(|lane| number(&report, &format!("/lanes/{lane}/delivered")) as f64)
        };
        let (first, last) = (after(10_000), after(50_000));
        (last[0] - first[0]) / (last[1] - first[1])
    };
    let within_total = unknown_for_each_of_transit(&guard);
    let config = std::fs::read_to_string(guard.folder.path("hopguard.toml")).unwrap();
    // Inside the total, a cap of half of it would change nothing.
    guard.rewrite(&format!("rates.transit = {}\n{config}", Rates::TOTAL / 2));
    succeed(&mut guard.command(&["reload"]));
    let apart = unknown_for_each_of_transit(&guard);
    assert!((0.8..1.25).contains(&within_total) && (1.3..2.5).contains(&apart), "{within_total}, and then {apart}");
    guard.stop();
}

#[test]
fn every_honest_kind_survives_the_common_floods_at_once_under_every_setting() {
    assert_all_survive(under_every_setting(&[Flood::COMMON]));
}

#[test]
fn every_honest_kind_survives_on_two_workers_however_the_floods_are_spread() {
    let (remote, on_link) = Flood::COMMON.split_at(Flood::Dhcp as usize);
    let (even, uneven) = ([Flood::COMMON; 2], [remote, on_link]);
    assert_all_survive(under_every_setting(&even).step_by(2).chain(under_every_setting(&uneven).skip(1).step_by(2)));
}

#[test]
fn a_flood_on_both_queues_gets_no_more_than_a_flood_on_one() {
    let delivered = |guard: &Guard| {
        let report = guard.show();
        ["udp", "expiring"].map(|service| number(&report, &format!("/services/{service}/delivered")))
    };
    // If each worker had shares of its own, the UDP would get three quarters. With no rate, a worker that shares the
    // scheduler's core is outrun by the tap while it waits for its turn.
    let queues: &[&[Flood]] = &[&[Flood::Udp], &[Flood::Udp, Flood::Expiring]];
    for rates in [Rates::All, Rates::TotalOnly] {
        let scene = Scene::default();
        let mut guard = Trial { family: Family::V4, rates, queues }.start(&scene);
        guard.await_counter("/delivered", 10_000);
        let before = delivered(&guard);
        guard.await_counter("/delivered", guard.counter("/delivered") + 30_000);
        let after = delivered(&guard);
        let [on_both, on_one] = [0, 1].map(|flood| after[flood] - before[flood]);
        assert!(2 * on_both < 3 * on_one && 2 * on_one < 3 * on_both, "{rates:?}: {on_both} and {on_one}");
        guard.stop();
    }
}
