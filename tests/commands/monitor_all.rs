//! `import --all`, and the drafts behind it.

use fastrand::Rng;
use hopguard_config::{Draft, Machine, Proposal, Standing, parse_prefix};
use hopguard_gtsm::{Class, DangerousPolicy, Lane, Outcome, Protocol, Rules, SendPolicy, Table};
use hopguard_packet::Ttl;
use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, ip};

use crate::import::sessions;
use crate::{Ran, bgp, in_repository, replay, run};

fn import_all(daemon: &str, text: &str) -> Ran {
    run(&[&"import", &daemon, &Folder::default().write("router.conf", text), &"--all", &"--router", &"192.0.2.1"]).ok()
}

/// The class and lane that the imported configuration gives each packet.
fn verdicts(ran: &Ran, packets: &[Packet]) -> Vec<String> {
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", packets.iter().map(|packet| packet.frame().bytes()));
    let lines = replay(&capture, &ran.out, &["--format", "jsonl"]).ok().lines();
    lines.iter().map(|line| format!("{} {}", line["class"], line["lane"]).replace('"', "")).collect()
}

#[test]
fn all_adds_a_monitored_session_for_each_peer_without_gtsm_and_changes_no_other() {
    let bird =
        ["bfd-multihop 203.0.113.3 [192.0.2.1]", "bgp 192.0.2.7 [192.0.2.1]", "bfd-multihop 203.0.113.9 [192.0.2.1]"];
    let frr = [
        "bfd-multihop 192.0.2.3 [192.0.2.1]",
        "bgp 192.0.2.4 [192.0.2.1]",
        "ldp 198.51.100.8 [198.51.100.1]",
        "ldp 198.51.100.9 [198.51.100.1]",
    ];
    for (daemon, added, count) in [
        ("bird", &bird[..], "10 sessions enforced, 3 monitored, 0 left out.\n"),
        ("frr", &frr, "12 sessions enforced, 5 monitored, 1 left out.\n"),
    ] {
        let file = in_repository(&format!("tests/commands/data/{daemon}.conf"));
        let (plain, all) = (run(&[&"import", &daemon, &file]).ok(), run(&[&"import", &daemon, &file, &"--all"]).ok());
        let added = added.iter().map(|session| format!("{session} 255 monitored"));
        assert_eq!(sessions(&all), sessions(&plain).into_iter().chain(added).collect::<Vec<_>>());
        assert!(all.err.ends_with(count) && plain.err.contains("--all"), "{}{}", all.err, plain.err);
    }
}

#[test]
fn a_spoofed_flood_is_not_trusted_whatever_floor_the_daemon_implies() {
    let ran = import_all(
        "bird",
        "protocol bgp internal { local as 1; neighbor 203.0.113.2 as 1; }
         protocol bgp any_ttl { local as 1; neighbor 203.0.113.3 as 2; multihop 255; ttl security; }
         protocol bgp members { local as 1; neighbor range 198.51.100.0/24 as 2; ttl security; }
         protocol bgp spared { local as 1; neighbor 198.51.100.4 as 2; multihop; }",
    );
    let spoofed = ["203.0.113.2", "203.0.113.3", "198.51.100.4"].map(|peer| bgp(peer, "192.0.2.1", 254));
    assert_eq!(verdicts(&ran, &spoofed), ["dangerous unknown"; 3]);
}

#[test]
fn a_protected_peer_inside_a_monitored_range_stays_enforced() {
    let ran = import_all(
        "bird",
        "protocol bgp members { local as 1; neighbor range 198.51.100.0/24 as 2; }
         protocol bgp careful { local as 1; neighbor 198.51.100.4 as 2; ttl security; }",
    );
    let low = ["198.51.100.3", "198.51.100.4"].map(|peer| bgp(peer, "192.0.2.1", 60));
    assert_eq!(verdicts(&ran, &low), ["dangerous unknown", "dangerous dangerous"]);
}

#[test]
fn hiding_the_ports_does_not_lead_from_an_enforced_session_to_the_same_peers_monitored_one() {
    let ran = import_all(
        "frr",
        "router bgp 1\n neighbor 192.0.2.2 remote-as 2\nmpls ldp\n neighbor 192.0.2.2 ttl-security hops 1\n",
    );
    assert_eq!(verdicts(&ran, &[bgp("192.0.2.2", "192.0.2.1", 60).cut(2)]), ["dangerous dangerous"]);
}

#[test]
fn peers_with_the_same_addresses_share_one_monitored_session() {
    let peer = |vrf: &str| format!("router bgp 1 vrf {vrf}\n neighbor 192.0.2.2 remote-as 2\n");
    let ran = import_all("frr", &(peer("red") + &peer("blue")));
    assert_eq!(sessions(&ran), ["bgp 192.0.2.2 [192.0.2.1] 255 monitored"]);
    assert!(ran.out.contains("Also stands for bgp-blue-192.0.2.2"), "{}", ran.out);
}

#[test]
fn bfd_of_unknown_distance_is_monitored_on_both_ports() {
    let ran = import_all("frr", "router bgp 1\n neighbor 203.0.113.2 remote-as 1\n neighbor 203.0.113.2 bfd\n");
    assert_eq!(sessions(&ran)[1], "bfd+bfd-multihop 203.0.113.2 [192.0.2.1] 255 monitored");
    assert!(ran.err.contains("router.conf:2: bfd-203.0.113.2 is only monitored"), "{}", ran.err);
}

#[test]
fn a_peer_whose_addresses_make_no_session_is_left_out_with_a_warning() {
    for (peer, why) in [("2001:db8::2", "give it with --router"), ("192.0.2.1", "cannot be a peer")] {
        let ran = import_all("bird", &format!("protocol bgp a {{ local as 1; neighbor {peer} as 2; }}"));
        assert!(sessions(&ran).is_empty() && ran.err.contains(why) && ran.err.contains("1 left out"), "{}", ran.err);
    }
}

const HOSTS: [&str; 3] = ["198.51.100.2", "198.51.100.130", "203.0.113.2"];
const LOCALS: [&str; 3] = ["192.0.2.1", "192.0.2.2", "192.0.2.3"];
const PORTS: [u16; 2] = [179, 1790];

/// A few peers from so few addresses that most of them overlap.
fn crowded_draft(random: &mut Rng) -> Draft {
    let prefix = |text: &str| parse_prefix(text).unwrap();
    let mut draft = Draft::default();
    draft.router = LOCALS[..random.usize(..=3)].iter().map(|own| prefix(own)).collect();
    for _ in 0..random.usize(1..=5) {
        let peer = random
            .choice([&HOSTS[..], &["198.51.100.0/24", "198.51.100.0/25", "192.0.2.0/24", LOCALS[0]]].concat())
            .unwrap();
        let mut proposal = Proposal::new("peer".into(), Protocol::Tcp(PORTS[0]), prefix(peer), "test".into());
        proposal.services.extend(random.bool().then_some(Protocol::Tcp(PORTS[1])));
        proposal.locals = LOCALS.iter().filter(|_| random.u8(..3) == 0).map(|own| prefix(own)).collect();
        proposal.min_ttl = Ttl(random.choice([1, 192, 255]).unwrap());
        if random.bool() {
            proposal.standing = Standing::Unprotected("test".into());
        }
        draft.proposals.push(proposal);
    }
    draft
}

#[test]
fn whatever_the_overlaps_monitoring_loads_weakens_nothing_and_trusts_no_more() {
    let mut added = 0;
    for seed in 0..3000 {
        let draft = crowded_draft(&mut Rng::with_seed(seed));
        let [(_, plain), (text, all)] = [false, true].map(|monitor_all| {
            let mut draft = draft.clone();
            draft.monitor_all = monitor_all;
            let text = draft.finish();
            let config = hopguard_config::parse(&text, "the output", &Machine::default());
            let rules = config.unwrap_or_else(|error| panic!("seed {seed}: {error}\n{text}")).rules;
            (text, rules)
        });
        let enforced = |rules: &Rules| {
            let mut sessions = rules.sessions.clone();
            sessions.retain(|session| {
                (session.policy.dangerous, session.policy.send) != (DangerousPolicy::Monitor, SendPolicy::Keep)
            });
            sessions
        };
        assert_eq!(enforced(&plain), enforced(&all), "seed {seed}");
        added += all.sessions.len() - plain.sessions.len();

        let tables = [plain, all].map(Table::new);
        for (peer, local) in HOSTS.iter().flat_map(|peer| LOCALS.map(|local| (peer, local))) {
            for port in PORTS {
                let frame = Packet::tcp(ip(peer), ip(local), 40_000, port).ttl(60).frame().bytes();
                let [before, after] = tables.each_ref().map(|table| match table.classify(frame[..].into(), None) {
                    Outcome::Judged(verdict) => verdict,
                    _ => panic!("a whole packet is judged at once"),
                });
                let case = || format!("seed {seed}, {peer} to {local}:{port}:\n{text}");
                assert_eq!(before.lane == Lane::Dangerous, after.lane == Lane::Dangerous, "{}", case());
                assert_ne!(after.class(), Class::Trusted, "{}", case());
            }
        }
    }
    assert!(added > 1000, "only {added} sessions were added");
}
