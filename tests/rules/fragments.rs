//! `fragments.mode = "verify"`.

use std::time::Duration;

use fastrand::Rng;
use hopguard_gtsm::{FragmentBuffer, FragmentLimits, Lane, MAX_PIECES, Outcome, Table, Verdict};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Ip, tcp_flag};
use hopguard_tests::ip;

use crate::{SESSIONS, describe, router_for, table};

const PEERS: [&str; 2] = ["192.0.2.2", "2001:db8::2"];
const ROOMY: FragmentLimits = FragmentLimits { datagrams: 64, fragments: 256, bytes: 1 << 20 };

struct Verifier {
    table: Table,
    buffer: FragmentBuffer<Vec<u8>>,
    released: Vec<(Verdict, Vec<Vec<u8>>)>,
}

impl Verifier {
    fn new(limits: FragmentLimits) -> Self {
        Self {
            table: table(&format!("fragments.mode = 'verify'\n{SESSIONS}")),
            buffer: FragmentBuffer::new(limits),
            released: Vec::new(),
        }
    }

    fn feed(&mut self, frame: &Frame) {
        let bytes = frame.padded();
        let mut out = |verdict, frames: &mut Vec<Vec<u8>>| self.released.push((verdict, frames.clone()));
        match self.table.classify(bytes[..].into(), None) {
            Outcome::Held(piece) => self.buffer.insert(&self.table, bytes, &piece, Duration::ZERO, &mut out),
            Outcome::Judged(verdict) => out(verdict, &mut vec![bytes]),
        }
    }

    fn expire(&mut self, seconds: u64) {
        let mut out = |verdict, frames: &mut Vec<Vec<u8>>| self.released.push((verdict, frames.clone()));
        self.buffer.expire(&self.table, Duration::from_secs(seconds), Duration::from_secs(2), usize::MAX, &mut out);
    }

    /// Each release so far, as "count: verdict".
    fn account(&self) -> Vec<String> {
        self.released
            .iter()
            .map(|(verdict, frames)| format!("{}: {}", frames.len(), describe(&self.table, *verdict)))
            .collect()
    }
}

fn account(frames: impl IntoIterator<Item = Frame>) -> Vec<String> {
    let mut verifier = Verifier::new(ROOMY);
    frames.into_iter().for_each(|frame| verifier.feed(&frame));
    verifier.account()
}

fn frames(parts: &[Packet]) -> Vec<Frame> {
    parts.iter().map(Packet::frame).collect()
}

/// `length` bytes after the IP header.
fn datagram(peer: &str, port: u16, length: usize) -> Packet {
    Packet::segment(ip(peer), router_for(peer), [40_000, port], tcp_flag::ACK, &vec![7; length - 20])
}

#[test]
fn a_datagram_is_judged_once_by_its_lowest_ttl() {
    for (peer, name) in PEERS.into_iter().zip(["v4", "v6"]) {
        let mut parts = datagram(peer, 179, 96).fragments(1, 32);
        parts.reverse();
        assert_eq!(account(frames(&parts)), [format!("3: trusted trusted deliver ttl_ok {name}")]);
        parts[1] = parts[1].clone().ttl(254);
        assert_eq!(account(frames(&parts)), [format!("3: dangerous dangerous deliver low_ttl {name}")]);
        assert_eq!(
            account(frames(&datagram(peer, 22, 96).ttl(64).fragments(1, 32))),
            ["3: unknown unknown deliver no_session -"]
        );
    }
}

#[test]
fn headers_are_read_across_fragments() {
    let parts = datagram(PEERS[1], 179, 20).with_options().with_options().fragments(1, 8);
    assert_eq!(account(frames(&parts)), ["5: trusted trusted deliver ttl_ok v6"]);
}

#[test]
fn a_label_on_one_fragment_counts_against_the_whole() {
    let parts = frames(&datagram(PEERS[0], 179, 64).fragments(1, 32));
    assert_eq!(
        account([parts[0].clone(), parts[1].clone().label(16, 250)]),
        ["2: dangerous dangerous deliver low_ttl v4"]
    );
}

#[test]
fn a_64_kb_datagram_passes_at_ordinary_mtus() {
    for (peer, size) in [(PEERS[0], 1480), (PEERS[0], 552), (PEERS[1], 1232)] {
        let parts = datagram(peer, 179, 65_515).fragments(1, size);
        assert!(account(frames(&parts))[0].starts_with(&format!("{}: trusted", parts.len())));
    }
}

#[test]
fn a_datagram_that_overlaps_itself_is_discarded_with_its_stragglers() {
    let whole = datagram(PEERS[0], 179, 64);
    let parts = [whole.fragment(1, 0, 40, true), whole.fragment(1, 32, 32, false), whole.fragment(1, 0, 32, true)];
    assert_eq!(
        account(frames(&parts)),
        ["2: dangerous dangerous drop fragment_overlap v4", "1: dangerous dangerous drop fragment_overlap v4"]
    );
}

#[test]
fn an_overlap_cannot_make_up_for_a_gap() {
    let whole = datagram(PEERS[0], 179, 96);
    let parts = [whole.fragment(1, 0, 32, true), whole.fragment(1, 0, 32, true), whole.fragment(1, 64, 32, false)];
    assert_eq!(account(frames(&parts)), ["3: dangerous dangerous drop fragment_overlap v4"]);
}

#[test]
fn a_datagram_that_is_too_long_or_in_too_many_parts_is_discarded() {
    assert_eq!(
        account([datagram(PEERS[0], 179, 64).fragment(1, 65_512, 8, false).frame()]),
        ["1: dangerous dangerous drop fragment_invalid v4"]
    );
    let parts = datagram(PEERS[0], 179, 8 * (MAX_PIECES + 1)).fragments(1, 8);
    assert_eq!(account(frames(&parts)), [format!("{}: dangerous dangerous drop fragment_invalid v4", parts.len())]);
}

#[test]
fn a_low_tail_is_not_delivered_with_a_head_that_the_router_might_refuse() {
    let (v4, v6) = (datagram(PEERS[0], 22, 64).ttl(60), datagram(PEERS[1], 22, 64).ttl(60));
    let tricks = [
        [v4.fragment(1, 0, 32, true).with_options(), v4.fragment(1, 32, 32, false)],
        [v6.fragment(1, 0, 32, true).with_options(), v6.fragment(1, 32, 32, false)],
        [v6.fragment(1, 0, 8, true), v6.fragment(1, 8, 56, false)],
        [v4.fragment(1, 32, 32, false), v4.fragment(1, 0, 32, true).inside(ip("203.0.113.9"), ip("192.0.2.1"))],
    ];
    for parts in tricks {
        assert!(account(frames(&parts))[0].starts_with("2: dangerous dangerous drop fragment_invalid"), "{parts:?}");
    }
}

#[test]
fn an_incomplete_datagram_times_out_and_a_strangers_is_never_held() {
    let mut verifier = Verifier::new(ROOMY);
    verifier.feed(&datagram(PEERS[0], 179, 64).fragment(1, 0, 32, true).frame());
    verifier.feed(&datagram("203.0.113.9", 179, 64).ttl(60).fragment(1, 0, 32, true).frame());
    verifier.expire(1);
    assert_eq!(verifier.account(), ["1: unknown unknown deliver fragment -"]);
    verifier.expire(2);
    assert_eq!(verifier.account()[1..], ["1: dangerous dangerous drop fragment_timeout v4"]);
}

#[test]
fn a_low_ttl_flood_stays_within_each_limit_and_evicts_no_clean_datagram() {
    let limits = [
        FragmentLimits { datagrams: 8, ..ROOMY },
        FragmentLimits { fragments: 8, ..ROOMY },
        FragmentLimits { bytes: 8 * 66, ..ROOMY },
    ];
    for limits in limits {
        let (mut verifier, clean) = (Verifier::new(limits), frames(&datagram(PEERS[0], 179, 96).fragments(1, 32)));
        for (part, first) in clean.iter().zip([2, 2000, 4000]) {
            verifier.feed(part);
            for id in first..first + 1900 {
                verifier.feed(&datagram(PEERS[0], 179, 96).ttl(60).fragment(id, 32, 32, true).frame());
                assert!(verifier.buffer.len() <= 8 + usize::from(limits.datagrams == 8), "{limits:?}");
            }
        }
        assert_eq!(
            verifier.account().iter().filter(|line| *line == "3: trusted trusted deliver ttl_ok v4").count(),
            1,
            "{limits:?}"
        );
    }
}

#[test]
fn no_order_duplication_or_overlap_gets_a_low_fragment_into_the_trusted_lane() {
    let mut trusted = 0;
    for seed in 0..1500 {
        let mut random = Rng::with_seed(seed);
        let mut parts = Vec::new();
        for id in 0..random.u32(1..5) {
            let whole = datagram(PEERS[random.usize(..2)], 179, 8 * random.usize(4..16));
            let own = whole.fragments(id, 8 * random.usize(1..4));
            for _ in 0..random.usize(..3) {
                let extra = if random.bool() {
                    own[random.usize(..own.len())].clone()
                } else {
                    whole.fragment(id, 8 * random.usize(1..16), 8 * random.usize(1..4), random.bool())
                };
                parts.push(extra.ttl([255, 254, 60][random.usize(..3)]));
            }
            parts.extend(own.into_iter().map(|part| if random.u8(..20) == 0 { part.ttl(254) } else { part }));
        }
        random.shuffle(&mut parts);
        let mut verifier =
            Verifier::new(FragmentLimits { datagrams: random.usize(1..6), fragments: random.usize(4..60), ..ROOMY });
        frames(&parts).iter().for_each(|frame| verifier.feed(frame));
        verifier.expire(2);

        assert_eq!(
            verifier.released.iter().map(|(_, frames)| frames.len()).sum::<usize>(),
            parts.len(),
            "seed {seed}: every fragment leaves once"
        );
        for (verdict, frames) in verifier.released.iter().filter(|(verdict, _)| verdict.action.delivers()) {
            let mut packets: Vec<Ip<'_>> =
                frames.iter().map(|frame| Ip::outermost(frame[..].into()).unwrap().1).collect();
            packets.sort_by_key(|packet| packet.fragment.unwrap().offset);
            let mut end = 0;
            for (at, fragment) in packets.iter().map(|packet| packet.fragment.unwrap()).enumerate() {
                assert_eq!(
                    (usize::from(fragment.offset), fragment.more),
                    (end, at + 1 < packets.len()),
                    "seed {seed}: only whole datagrams are delivered"
                );
                end += fragment.data.wire_len();
            }
            assert_eq!(verdict.lane == Lane::Trusted, packets.iter().all(|packet| packet.ttl.0 == 255), "seed {seed}");
            trusted += usize::from(verdict.lane == Lane::Trusted);
        }
    }
    assert!(trusted > 300, "only {trusted} datagrams were Trusted, which proves little");
}
