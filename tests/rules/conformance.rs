//! The product against the reference, on random rules and frames. Each test counts the corners that it came to.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use fastrand::Rng;
use hopguard_gtsm::{
    BURST, Classifier, FragmentBuffer, FragmentLimits, FragmentMode, Outcome, Reason, Sender, Table, Verdict,
};
use hopguard_packet::build::Packet;
use hopguard_tests::ip;

use crate::generate::{Dice, Direction};
use crate::properties::outcomes;
use crate::reference::{Corner, Reference, Ruling};
use crate::{SESSIONS, classifiers, read_all, router_for, table_of};

/// How often a corner must be met for a test to have shown anything about it.
const OFTEN: usize = 30;

#[derive(Default)]
struct Tally {
    corners: BTreeMap<Corner, usize>,
    /// The count and the shortest account of each kind of disagreement.
    faults: BTreeMap<String, (usize, String)>,
}

impl Tally {
    fn count(&mut self, reference: Reference<'_>) {
        reference.into_corners().into_iter().for_each(|corner| *self.corners.entry(corner).or_default() += 1);
    }

    fn fault(&mut self, kind: String, account: String) {
        let (count, shortest) = self.faults.entry(kind).or_insert_with(|| (0, account.clone()));
        *count += 1;
        if account.len() < shortest.len() {
            *shortest = account;
        }
    }

    #[track_caller]
    fn assert_agreed_on(self, first: Corner, last: Corner) {
        let corners = Corner::ALL.iter().filter(|corner| (first..=last).contains(corner));
        let counts: Vec<_> = corners.map(|corner| (corner.name(), *self.corners.get(corner).unwrap_or(&0))).collect();
        counts.iter().for_each(|(corner, count)| println!("{count:>6} {corner}"));
        let faults = self.faults.iter().map(|(kind, (count, account))| format!("\n{count} times {kind}: {account}\n"));
        assert!(self.faults.is_empty(), "{}", faults.collect::<String>());
        assert!(counts.iter().all(|(_, count)| *count >= OFTEN), "the generator seldom reached some of {counts:#?}");
    }
}

fn kind(verdict: Verdict) -> String {
    format!("{} {:?}", verdict.reason, verdict.action)
}

#[test]
fn the_burst_path_equals_a_reference_built_on_etherparse() {
    let mut classifiers = classifiers();
    let (mut tally, mut reasons) = (Tally::default(), BTreeSet::new());
    for seed in 0..6000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (mut rules, link) = (dice.rules(), dice.link());
        if seed % 5 == 0 {
            rules.fragments = FragmentMode::Verify;
        }
        let table = table_of(rules.clone());
        let (reference, count) = (Reference::new(&rules), dice.0.usize(1..=BURST));
        let frames: Vec<_> = (0..count).map(|_| dice.frame_for(&rules.sessions, Direction::In)).collect();
        let rulings: Vec<_> = frames.iter().map(|frame| reference.classify(frame, link)).collect();
        for classifier in &mut classifiers {
            for (at, outcome) in outcomes(read_all(classifier, &table, &frames, link)).into_iter().enumerate() {
                let kind = match (outcome, &rulings[at]) {
                    (Outcome::Held(_), Ruling::Held(_)) => continue,
                    (Outcome::Judged(verdict), Ruling::Judged(expected)) if expected.permits(&table, verdict) => {
                        reasons.insert(verdict.reason.name());
                        continue;
                    }
                    (Outcome::Judged(verdict), _) => kind(verdict),
                    (Outcome::Held(_), _) => "held".to_owned(),
                };
                let (frame, ruling) = (&frames[at], &rulings[at]);
                tally.fault(
                    kind,
                    format!("seed {seed}, {outcome:?} and not {ruling:?} on {link:?} for {frame:02x?} under {rules:?}"),
                );
            }
        }
        tally.count(reference);
    }
    tally.assert_agreed_on(Corner::UnassignedError, Corner::ForwardedInStrangersTunnel);
    let unreached = Reason::ALL.iter().map(|reason| reason.name()).filter(|name| !reasons.contains(name));
    let is_out_of_reach =
        |name: &str| ["malformed", "snapped", "overload"].contains(&name) || name.starts_with("fragment_");
    assert_eq!(unreached.filter(|name| !is_out_of_reach(name)).collect::<Vec<_>>(), [""; 0]);
}

#[test]
fn the_reference_agrees_on_every_type_of_icmp() {
    let table = crate::table(SESSIONS);
    let reference = Reference::new(table.rules());
    for (peer, reporter) in [("192.0.2.2", "203.0.113.9"), ("2001:db8::2", "2001:db8:bad::9")] {
        let quote = Packet::tcp(router_for(peer), ip(peer), 179, 40_000).bytes();
        for (kind, ttl) in (0..=255).flat_map(|kind| [(kind, 255), (kind, 60)]) {
            let frame = Packet::icmp(ip(reporter), router_for(peer), kind, 0, &quote).ttl(ttl).frame().padded();
            let verdict = read_all(&mut Classifier::default(), &table, std::slice::from_ref(&frame), None).verdicts[0];
            let ruling = reference.classify(&frame, None);
            let agrees = matches!(&ruling, Ruling::Judged(expected) if expected.permits(&table, verdict));
            assert!(agrees, "type {kind} at {ttl} from {reporter}: {verdict:?} and not {ruling:?}");
        }
    }
}

#[test]
fn the_fragment_buffer_equals_a_reference_that_reassembles_whole_datagrams() {
    let mut tally = Tally::default();
    for seed in 0..3000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (mut rules, link) = (dice.rules(), dice.link());
        rules.fragments = FragmentMode::Verify;
        let mut frames = Vec::new();
        for id in 0..3 {
            let mut own = dice.fragments_for(&rules.sessions, Direction::In, id);
            match dice.0.u8(..12) {
                0 => drop(own.pop()),
                1 => own.extend(dice.0.choice(&own).cloned()),
                _ => {}
            }
            frames.extend(own);
        }
        dice.0.shuffle(&mut frames);

        let table = table_of(rules.clone());
        let mut buffer = FragmentBuffer::new(FragmentLimits { datagrams: 16, fragments: 256, bytes: 1 << 20 });
        let mut verdicts = BTreeMap::new();
        let mut release = |verdict, released: &mut Vec<Vec<u8>>| {
            released.iter().for_each(|frame| verdicts.entry(frame.clone()).or_insert_with(Vec::new).push(verdict));
        };
        for frame in &frames {
            match table.classify(frame[..].into(), link) {
                Outcome::Held(piece) => buffer.insert(&table, frame.clone(), &piece, Duration::ZERO, &mut release),
                Outcome::Judged(verdict) => release(verdict, &mut vec![frame.clone()]),
            }
        }
        buffer.clear(&table, &mut release);

        let reference = Reference::new(&rules);
        for (frame, expected) in frames.iter().zip(reference.verify(&frames, link)) {
            // Copies of one frame leave in the order in which they came.
            let verdict = verdicts.get_mut(frame).unwrap().remove(0);
            if !expected.permits(&table, verdict) {
                tally.fault(kind(verdict), format!("seed {seed}, {verdict:?} and not {expected:?} on {link:?} for {frame:02x?} among {frames:02x?} under {rules:?}"));
            }
        }
        tally.count(reference);
    }
    tally.assert_agreed_on(Corner::WholeTrusted, Corner::NeverWhole);
}

#[test]
fn the_sending_rule_raises_what_the_reference_does() {
    let mut tally = Tally::default();
    for seed in 0..3000 {
        let mut dice = Dice(Rng::with_seed(seed));
        let (rules, link) = (dice.rules(), dice.link());
        let mut frames: Vec<_> = (0..16).map(|_| dice.frame_for(&rules.sessions, Direction::Out)).collect();
        frames.extend(dice.fragments_for(&rules.sessions, Direction::Out, 0));
        let (table, mut sender) = (Table::new(Arc::new(rules.clone())), Sender::default());
        let reference = Reference::new(&rules);
        for (frame, expected) in frames.iter().zip(reference.raises(&frames, link)) {
            let sent = sender.inspect(&table, frame[..].into(), link);
            if expected.is_some_and(|raises| raises != sent.is_some_and(|sent| sent.raise)) {
                let kind = sent.map_or("no_session", |sent| sent.reason()).to_owned();
                tally.fault(kind, format!("seed {seed}, {sent:?} on {link:?} for {frame:02x?} under {rules:?}"));
            }
        }
        tally.count(reference);
    }
    tally.assert_agreed_on(Corner::BfdFromItsRange, Corner::TailLeft);
}
