//! Any stream of fragments: the buffer keeps its bounds, gives each back once, delivers only whole
//! datagrams, and trusts none with a low TTL in it.

#![no_main]

use std::sync::LazyLock;
use std::time::Duration;

use hopguard_config::Machine;
use hopguard_gtsm::{FragmentBuffer, FragmentLimits, Lane, Outcome, Table, Verdict};
use hopguard_packet::Ip;
use hopguard_packet::build::Packet;

const LIMITS: FragmentLimits = FragmentLimits { datagrams: 3, fragments: 12, bytes: 2048 };
const PAIRS: [[&str; 2]; 2] = [["192.0.2.2", "192.0.2.1"], ["2001:db8::2", "2001:db8::1"]];

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    Table::new(hopguard_config::parse(include_str!("sessions.toml"), "", &Machine::default()).unwrap().rules)
});

libfuzzer_sys::fuzz_target!(|script: &[u8]| {
    let (mut buffer, mut now) = (FragmentBuffer::new(LIMITS), Duration::ZERO);
    let (mut held, mut released) = (0, 0);
    let mut out = |verdict: Verdict, frames: &mut Vec<Vec<u8>>| {
        released += frames.len();
        if verdict.action.delivers() {
            let mut parts: Vec<Ip<'_>> =
                frames.iter().map(|frame| Ip::outermost(frame[..].into()).unwrap().1).collect();
            assert!(verdict.lane != Lane::Trusted || parts.iter().all(|part| part.ttl.0 == 255));
            parts.sort_by_key(|part| part.fragment.unwrap().offset);
            let mut end = 0;
            for (at, fragment) in parts.iter().map(|part| part.fragment.unwrap()).enumerate() {
                assert_eq!((usize::from(fragment.offset), fragment.more), (end, at + 1 < parts.len()));
                end += fragment.data.wire_len();
            }
        }
    };
    for &[flags, id, offset, length, at, value] in script.as_chunks().0 {
        let is = |bit: u8| flags >> bit & 1 == 1;
        let [peer, router] = PAIRS[usize::from(is(0))].map(|address| address.parse().unwrap());
        let whole = Packet::tcp(peer, router, 40_000, 179).ttl(if is(1) { 60 } else { 255 });
        let offset = 8 * usize::from(offset) + if is(2) && is(3) { 63_488 } else { 0 };
        let part = whole.fragment((id % 8).into(), offset, length.into(), is(4));
        let mut frame = if is(5) { part.with_options() } else { part }.frame().bytes();
        // Damage reaches the lengths, the header chain and the data, but not the addresses.
        if let Some(byte) = frame
            .get_mut(usize::from(at))
            .filter(|_| is(6) && !(26..54).contains(&at) && at >= 14 && !(is(0) && (22..26).contains(&at)))
        {
            *byte = value;
        }
        now += Duration::from_secs(is(7).into());
        buffer.expire(&TABLE, now, Duration::from_secs(2), 1, &mut out);
        if let Outcome::Held(piece) = TABLE.classify(frame[..].into(), None) {
            held += 1;
            buffer.insert(&TABLE, frame, &piece, now, &mut out);
        }
        assert!(buffer.len() <= LIMITS.fragments);
    }
    buffer.clear(&TABLE, &mut out);
    assert!(buffer.is_vacant());
    assert_eq!(held, released);
});
