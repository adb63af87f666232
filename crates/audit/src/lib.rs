//! Finds BGP, BFD, LDP, MSDP and VRRP sessions in captured traffic, and whether they are ready for GTSM.
//!
//! A capture may hold a spoofed flood. A spoofer can add low TTLs but never high ones, so no
//! conclusion here rests on a low TTL unless it is the only one and the other side is answering.

mod conclusion;
mod findings;
mod notes;
mod observe;
mod propose;
mod sides;
mod tally;
mod terms;

use std::collections::BTreeMap;

use hopguard_packet::{Address, Bytes, Vlans};

pub use crate::conclusion::Conclusion;
pub use crate::findings::{Findings, Session};
use crate::observe::{Observation, Subject};
pub use crate::propose::propose;
use crate::tally::Pair;
pub use crate::tally::{Direction, Ttls};
pub use crate::terms::Terms;

/// The most pairs of addresses that are remembered. When it is reached, the half with the least
/// evidence of being real is forgotten.
pub const MAX_PAIRS: usize = 50_000;
/// Up to this many pairs are listed though nothing confirms them. More than that is a flood.
const MAX_UNCONFIRMED: usize = 20;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The lower address first.
    ends: [Address; 2],
    subject: Subject,
    /// Untagged unless an address is link-local.
    vlans: Vlans,
}

#[derive(Default)]
pub struct Audit {
    pairs: BTreeMap<Key, Box<Pair>>,
    frames: u64,
    stray_packets: u64,
}

impl Audit {
    pub fn observe(&mut self, frame: Bytes<'_>) {
        self.frames += 1;
        let Some(seen @ Observation { subject, from, to, .. }) = Observation::of(frame) else { return };
        let vlans = if from.is_link_local() || to.is_link_local() { seen.vlans } else { Vlans::UNTAGGED };
        let key = Key { ends: [from.min(to), from.max(to)], subject, vlans };
        if self.pairs.len() >= MAX_PAIRS && !self.pairs.contains_key(&key) {
            self.forget_the_weakest();
        }
        self.pairs.entry(key).or_default().add(&seen, self.frames);
    }

    fn forget_the_weakest(&mut self) {
        let mut evidence: Vec<_> = self.pairs.values().map(|pair| pair.evidence()).collect();
        let median = *evidence.select_nth_unstable(MAX_PAIRS / 2).1;
        self.pairs.retain(|_, pair| {
            let is_kept = pair.evidence() >= median;
            self.stray_packets += if is_kept { 0 } else { packets(&pair.settled()) };
            is_kept
        });
    }

    pub fn finish(self) -> Findings {
        let (mut sessions, mut unconfirmed, mut unconfirmed_packets) = (Vec::new(), 0, 0);
        for session in self.pairs.iter().filter_map(|(key, pair)| self.session(key, pair)) {
            if !session.is_confirmed() {
                unconfirmed += 1;
                unconfirmed_packets += packets(&session.from);
            }
            sessions.extend((session.is_confirmed() || unconfirmed <= MAX_UNCONFIRMED).then_some(session));
        }
        let mut stray_packets = self.stray_packets;
        if unconfirmed > MAX_UNCONFIRMED {
            sessions.retain(Session::is_confirmed);
            stray_packets += unconfirmed_packets;
        }
        Findings { frames: self.frames, sessions, stray_packets }
    }

    fn session(&self, key: &Key, pair: &Pair) -> Option<Session> {
        let Subject::Session(service) = key.subject else { return None };
        let about = |subject| self.pairs.get(&Key { subject, ..*key }).map(|pair| &pair.from);
        let mut from = pair.settled();
        let unsure = [Subject::AnyOf(service.protocol()), Subject::Any];
        for sides in unsure.into_iter().filter_map(about) {
            from.iter_mut().zip(sides).for_each(|(side, unsure)| side.include(unsure));
        }
        let mut session = Session {
            service,
            ends: key.ends,
            vlans: key.vlans,
            from,
            conclusions: [0, 1].map(|side| Conclusion::of(service, &from[side], &from[1 - side])),
            notes: Vec::new(),
            has_namesake: unsure
                .into_iter()
                .chain([key.subject])
                .any(|subject| self.is_on_other_vlans(Key { subject, ..*key })),
        };
        session.notes = notes::of(&session, notes::other_bfd(service).map(Subject::Session).and_then(about));
        Some(session)
    }

    fn is_on_other_vlans(&self, key: Key) -> bool {
        let from_first = self.pairs.range(Key { vlans: Vlans::UNTAGGED, ..key }..).map(|(other, _)| other);
        from_first.take_while(|other| (other.ends, other.subject) == (key.ends, key.subject)).any(|other| *other != key)
    }
}

fn packets(sides: &[Direction; 2]) -> u64 {
    sides.iter().map(Direction::packets).sum()
}
