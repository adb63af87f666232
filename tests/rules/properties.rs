use std::collections::BTreeSet;
use std::sync::Arc;
use std::time::Duration;

use etherparse::Ipv4Header;
use fastrand::Rng;
use hopguard_gtsm::{
    BURST, BurstVerdicts, FragmentBuffer, FragmentLimits, FragmentMode, LinkId, Outcome, Sender, Table, VerdictSet,
};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Bytes, Heads, Spare, positions};
use hopguard_tests::ip;
use hopguard_traffic::{Generator, Mix};

use crate::forwarding::{ROUTER, for_the_cpu, forwarded};
use crate::generate::{Dice, Direction};
use crate::{classifiers, read_all};

pub fn outcomes(BurstVerdicts { verdicts, held, .. }: BurstVerdicts<'_>) -> Vec<Outcome> {
    let mut outcomes: Vec<_> = verdicts.iter().copied().map(Outcome::Judged).collect();
    assert!(held.is_sorted_by_key(|(at, _)| at));
    held.iter().for_each(|(at, piece)| outcomes[*at] = Outcome::Held(*piece));
    outcomes
}

#[test]
fn every_path_agrees_on_damaged_and_truncated_frames() {
    let (mut classifiers, roomy) = (classifiers(), crate::table(crate::SESSIONS));
    let transit = vec![Packet::tcp(ip("198.18.0.1"), ip("198.18.0.2"), 1, 2).frame().padded(); BURST];
    for seed in 0..4000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (mut rules, link) = (dice.rules(), dice.link());
        rules.fragments = FragmentMode::ALL[seed as usize % 3];
        let table = crate::table_of(rules);
        let mut owned: Vec<Vec<u8>> = (0..BURST).map(|_| dice.frame(false)).collect();
        owned[8..].iter_mut().for_each(|frame| dice.damage(frame));
        let frames: Vec<Bytes<'_>> =
            owned.iter().map(|frame| Bytes::partial(frame, [0, 0, 90, 1500][dice.0.usize(..4)])).collect();
        for classifier in &mut classifiers {
            if seed % 2 == 1 {
                // After a burst of transit the stages take another way.
                read_all(classifier, &roomy, &transit, link);
            }
            let judged @ BurstVerdicts { verdicts, .. } = read_all(classifier, &table, &frames, link);
            let mut counted = 0;
            for &VerdictSet { model, frames: set, count, .. } in judged.sets() {
                let is_like = |at: usize| {
                    (verdicts[at].reason, verdicts[at].lane, verdicts[at].action)
                        == (model.reason, model.lane, model.action)
                };
                assert!((0..BURST).all(|at| is_like(at) == (set >> at & 1 == 1)), "seed {seed}");
                assert_eq!(count, set.count_ones() as usize);
                counted += count;
            }
            assert_eq!(counted, BURST);
            for (frame, outcome) in frames.iter().zip(outcomes(judged)) {
                assert_eq!(outcome, table.classify(*frame, link), "seed {seed}, {frame:02x?}");
            }
        }
    }
}

/// Whole groups of one kind take their own way through the stages, which a random burst seldom does.
#[test]
fn every_path_agrees_on_each_one_bit_change_and_each_cut_of_a_common_frame() {
    let (mut classifiers, link) = (classifiers(), Some(LinkId(0)));
    let mut packets = Vec::new();
    for (peer, stranger, echo) in [("192.0.2.2", "203.0.113.9", 8), ("2001:db8::2", "2001:db8:bad::9", 128)] {
        let router = crate::router_for(peer);
        for (from, to) in [(ip(peer), router), (ip(stranger), router), (ip(peer), ip(stranger)), (router, ip(peer))] {
            let udp = Packet::udp(from, to, 179, 3784, &[]);
            packets.extend([179, 22].map(|port| Packet::tcp(from, to, port, 40_000)));
            packets.extend([Packet::icmp(from, to, echo, 0, &[0; 48])]);
            packets.extend([udp.fragment(1, 0, 8, true), udp.fragment(1, 8, 8, false), udp]);
        }
    }
    let frames = packets.into_iter().map(|packet| packet.ttl(254).frame());
    let frames = frames.flat_map(|frame| [("", frame.clone()), (ROUTER, frame.pppoe())]);
    let frames = frames.chain(forwarded().into_iter().map(|(_, frame)| (ROUTER, frame)));
    let frames = frames.chain(for_the_cpu().into_iter().map(|(_, frame)| (ROUTER, frame)));
    let tagged = |(keys, frame): (_, Frame)| {
        [frame.clone().vlan(5).vlan(6), frame.clone().vlan(5), frame].map(|frame| (keys, frame))
    };
    for (index, (keys, frame)) in frames.flat_map(tagged).enumerate() {
        let (mode, sessions) = (FragmentMode::ALL[index / 3 % 3], crate::SESSIONS.replace("'bgp'", "['bgp', 'bfd']"));
        let table = crate::table(&format!("fragments.mode = '{mode}'\n{keys}{sessions}"));
        let whole = frame.padded();
        let mut variants: Vec<Vec<u8>> = (0..whole.len()).map(|length| whole[..length].to_vec()).collect();
        for bit in 0..8 * whole.len() {
            variants.push(whole.clone());
            variants.last_mut().unwrap()[bit / 8] ^= 1 << (bit % 8);
        }
        for burst in variants.chunks(BURST) {
            let expected: Vec<Outcome> = burst.iter().map(|frame| table.classify(frame[..].into(), link)).collect();
            // A buffer that last held the whole frame still has the bytes that were cut off.
            let buffers: Vec<_> =
                burst.iter().map(|frame| [frame, &whole[frame.len()..], &[0xff; 16]].concat()).collect();
            let mut heads = Heads::EMPTY;
            for (at, (frame, buffer)) in burst.iter().zip(&buffers).enumerate() {
                (heads.windows[at], heads.lengths[at]) = (buffer.first_chunk().unwrap(), frame.len() as u32);
            }
            for classifier in &mut classifiers {
                assert_eq!(outcomes(read_all(classifier, &table, burst, link)), expected, "{whole:02x?}");
                let judged = classifier.judge(&table, burst, &heads, link, || true);
                assert_eq!(outcomes(judged), expected, "over what is left of {whole:02x?}");
            }
        }
    }
}

#[test]
fn every_path_finds_every_session_of_a_large_table() {
    let mut config = String::from("router.addresses = ['192.0.2.1']\ndefaults.protocol = ['bgp', 'bfd']\n");
    for index in 0..3000 {
        let (v4, v6) = (format!("198.18.{}", index / 32), format!("2001:2:0:{index:x}:"));
        let [peer, local] = [0, 1].map(|host| index % 32 * 8 + host);
        config += &format!("[[session]]\npeer = '{v4}.{peer}'\nlocal = '{v4}.{local}'\nvlan = {}\n", 1 + index % 50);
        config += &format!("[[session]]\npeer = '{v6}:{}'\nlocal = '{v6}:1'\n", ["2", "100/120", "1:0/112"][index % 3]);
    }
    let table = crate::table(&config);
    let (mut generator, mut classifiers) = (Generator::new(table.rules(), 1), classifiers());
    for mix in [Mix::Trusted, Mix::Shuffled] {
        let mut frames: Vec<Vec<u8>> = (0..6000).map(|_| generator.frame(mix).unwrap().padded()).collect();
        // Each tagged frame again, on what may be another session's VLAN.
        let tagged = frames.iter().filter(|frame| frame[12] == 0x81).zip((1..=50).cycle());
        frames.extend(tagged.map(|(frame, id)| [&frame[..15], &[id], &frame[16..]].concat()).collect::<Vec<_>>());
        for classifier in &mut classifiers {
            let mut sessions = BTreeSet::new();
            for burst in frames.chunks(BURST) {
                for (frame, verdict) in burst.iter().zip(read_all(classifier, &table, burst, None).verdicts) {
                    assert_eq!(Outcome::Judged(*verdict), table.classify(frame[..].into(), None));
                    sessions.extend(verdict.session);
                }
            }
            assert!(mix != Mix::Trusted || sessions.len() == 6000);
        }
    }
    assert!(table.lookup_bytes() / 6000 <= 256, "{} bytes a session", table.lookup_bytes() / 6000);
}

#[test]
fn no_frame_makes_the_classifier_or_the_fragment_buffer_allocate() {
    let table = crate::table(&format!("fragments.mode = 'verify'\n{}", crate::SESSIONS));
    let (mut generator, mut dice) = (Generator::new(table.rules(), 1), Dice(Rng::with_seed(1)));
    let mut owned: Vec<Vec<u8>> = (0..20_000).map(|_| dice.frame(false)).collect();
    // Enough datagrams, tainted and clean, to turn the buffer over many times.
    owned.extend((0..5000).map(|_| generator.frame(Mix::Fragments).unwrap().padded()));
    owned.extend((0..20_000).map(|id| crate::bgp("192.0.2.2").fragment(id, 8, 8, true).frame().padded()));
    let frames: Vec<Bytes<'_>> = owned.iter().map(|frame| frame[..].into()).collect();
    let mut buffer = FragmentBuffer::new(FragmentLimits { datagrams: 64, fragments: 128, bytes: 1 << 20 });
    let (mut classifiers, mut sender, mut spare) = (classifiers(), Sender::default(), Spare::default());
    let counted = allocation_counter::measure(|| {
        for (burst, classifier) in frames.chunks(BURST).zip((0..classifiers.len()).cycle()) {
            let heads = Heads::of(burst, &mut spare);
            classifiers[classifier].judge(&table, burst, &heads, None, || false);
            for (at, piece) in classifiers[classifier].judge(&table, burst, &heads, None, || true).held {
                buffer.insert(&table, burst[*at], piece, Duration::ZERO, &mut |_, _: &mut Vec<_>| {});
            }
            burst.iter().for_each(|frame| _ = sender.inspect(&table, *frame, None));
        }
    });
    assert_eq!((counted.count_total, buffer.len()), (0, 64));
}

#[test]
fn the_sending_rule_changes_only_the_ttl_and_its_checksum() {
    let mut raised = 0;
    for seed in 0..4000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (table, mut sender) = (Table::new(Arc::new(dice.rules())), Sender::default());
        for _ in 0..32 {
            let mut before = dice.frame_for(&table.rules().sessions, Direction::Out);
            if dice.0.u8(..4) == 0 {
                dice.damage(&mut before);
            }
            let mut after = before.clone();
            if !sender.inspect(&table, before[..].into(), None).is_some_and(|sent| sent.apply(&mut after)) {
                assert_eq!(after, before, "seed {seed}");
                continue;
            }
            raised += 1;
            let start = before.len() - hopguard_packet::Ethernet::parse(before[..].into()).unwrap().payload.wire_len();
            let mut expected = before.clone();
            if let Ok((mut header, _)) = Ipv4Header::from_slice(&before[start..]) {
                header.time_to_live = 255;
                expected[start + 8] = 255;
                // etherparse leaves the reserved flag out of the sum.
                let sum = if before[start + 6] & 0x80 == 0 {
                    header.calc_header_checksum().to_be_bytes()
                } else {
                    [after[start + 10], after[start + 11]]
                };
                expected[start + 10..start + 12].copy_from_slice(&sum);
            } else {
                expected[start + 7] = 255;
            }
            assert_eq!(after, expected, "seed {seed}");
        }
    }
    assert!(raised > 1000, "only {raised} frames were raised, which proves little");
}

#[test]
fn no_frame_that_the_stages_call_forwarded_is_the_routers_own() {
    let (mut classifiers, mut spare, mut forwarded) = (classifiers(), Spare::default(), 0);
    for seed in 0..1000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (rules, link) = (dice.rules(), dice.link());
        let (table, mut sender) = (Table::new(Arc::new(rules)), Sender::default());
        let frames: Vec<Vec<u8>> = (0..dice.0.usize(..=BURST)).map(|_| dice.frame(true)).collect();
        for classifier in &mut classifiers {
            for at in positions(classifier.forwarded(&table, &Heads::of(&frames, &mut spare), frames.len())) {
                assert!(sender.inspect(&table, frames[at][..].into(), link).is_none(), "seed {seed}");
                forwarded += 1;
            }
        }
    }
    assert!(forwarded > 5000, "only {forwarded} frames were forwarded");
}
