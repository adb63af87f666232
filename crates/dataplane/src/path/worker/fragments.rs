//! Fragments under `verify`. A NIC may spread a datagram over its queues, so each link has one
//! buffer, kept by its first RX queue's worker, and the others hand their fragments to it.

use std::time::Duration;

use dpdk::{Burst, Consumer, Mbuf, Producer};
use hopguard_gtsm::{BURST, BurstVerdicts, FragmentBuffer, FragmentLimits, LinkId, Outcome, Piece, Release, Verdict};
use hopguard_packet::{Frame, scratch};

use super::{Admission, READ_AT_ONCE};
use crate::path::generation::Round;

/// A helper's rings, so that a flood crowds out only its own kind: for adjacent fragments, for the others that a
/// session would accept, and for tainted ones.
pub(crate) const HANDOFF_RINGS: [usize; 3] = [1024, 512, 512];

pub(crate) enum Fragments {
    Keeper {
        buffer: Box<FragmentBuffer<Mbuf>>,
        /// Each helper's [`HANDOFF_RINGS`] in turn.
        handed: Vec<Consumer>,
        batch: Vec<Mbuf>,
        scratch: Vec<u8>,
    },
    Helper {
        rings: Vec<Producer>,
        one: Vec<Mbuf>,
    },
}

impl Fragments {
    pub(crate) fn keeper(limits: FragmentLimits, handed: Vec<Consumer>) -> Self {
        Self::Keeper {
            buffer: Box::new(FragmentBuffer::new(limits)),
            handed,
            batch: Vec::with_capacity(BURST),
            scratch: scratch(),
        }
    }

    pub(crate) fn helper(rings: Vec<Producer>) -> Self {
        Self::Helper { rings, one: Vec::with_capacity(1) }
    }

    /// Gives back a burst that has no fragment to hold. Of any other it takes those, and admits the rest one by one.
    #[inline(always)]
    pub(super) fn divert<'a>(
        &mut self,
        burst: Burst<'a>,
        judged: BurstVerdicts<'_>,
        admission: &mut Admission,
        round: &Round<'_>,
    ) -> Option<Burst<'a>> {
        if judged.held.is_empty() {
            return Some(burst);
        }
        let mut held = judged.held.iter().peekable();
        for (index, (mbuf, verdict)) in burst.drain().zip(judged.verdicts).enumerate() {
            match held.next_if(|(at, _)| *at == index) {
                Some((_, piece)) => self.take(mbuf, piece, admission, round),
                None => admission.admit_one(mbuf, *verdict, round),
            }
        }
        None
    }

    #[inline]
    fn take(&mut self, mbuf: Mbuf, piece: &Piece, admission: &mut Admission, round: &Round<'_>) {
        if piece.is_tainted() && !admission.lanes.can_afford(&mbuf) {
            return admission.admit_one(mbuf, piece.evicted(), round);
        }
        match self {
            Self::Keeper { buffer, .. } => insert(buffer, mbuf, piece, admission, round),
            Self::Helper { rings, one } => {
                one.push(mbuf);
                let kind = if piece.is_adjacent() { 0 } else { 1 + usize::from(piece.is_tainted()) };
                rings[kind].enqueue(one, 1);
                if let Some(refused) = one.pop() {
                    admission.admit_one(refused, piece.evicted(), round);
                }
            }
        }
    }

    /// Takes in what was handed over and expires what is overdue. Fragments that a remote sender could
    /// have made are taken in only if the worker `may_read` costly frames.
    #[inline]
    pub(crate) fn tend(
        &mut self,
        link: LinkId,
        admission: &mut Admission,
        round: &Round<'_>,
        closing: bool,
        mut may_read: impl FnMut() -> bool,
    ) -> usize {
        let Self::Keeper { buffer, handed, batch, scratch } = self else { return 0 };
        let table = &round.generation.table;
        let mut moved = 0;
        for (ring, is_remote) in handed.iter_mut().zip([false, true, true].into_iter().cycle()) {
            if ring.waiting() == 0 || (is_remote && !may_read()) {
                continue;
            }
            moved += ring.dequeue(batch, if is_remote { READ_AT_ONCE } else { BURST });
            for mbuf in batch.drain(..) {
                match table.classify(mbuf.gather(scratch), Some(link)) {
                    Outcome::Held(piece) => insert(buffer, mbuf, &piece, admission, round),
                    Outcome::Judged(verdict) => admission.admit_one(mbuf, verdict, round),
                }
            }
        }
        if closing && moved == 0 {
            buffer.clear(table, &mut into(admission, round));
        } else if !buffer.is_vacant() {
            let (now, timeout) = (Duration::from_nanos(round.now), round.generation.fragment_timeout);
            buffer.expire(table, now, timeout, BURST, &mut into(admission, round));
        }
        moved
    }

    pub(crate) fn have_room(&self) -> bool {
        match self {
            Self::Keeper { .. } => true,
            Self::Helper { rings, .. } => rings.iter().all(|ring| ring.room() >= BURST),
        }
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        match self {
            Self::Keeper { buffer, handed, .. } => buffer.len() + handed.iter().map(Consumer::waiting).sum::<usize>(),
            Self::Helper { .. } => 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.held() == 0
    }
}

#[inline]
fn insert(buffer: &mut FragmentBuffer<Mbuf>, mbuf: Mbuf, piece: &Piece, admission: &mut Admission, round: &Round<'_>) {
    buffer.insert(&round.generation.table, mbuf, piece, Duration::from_nanos(round.now), &mut into(admission, round));
}

fn into(admission: &mut Admission, round: &Round<'_>) -> impl Release<Mbuf> {
    move |verdict: Verdict, fragments: &mut Vec<Mbuf>| admission.admit_datagram(fragments, verdict, round)
}
