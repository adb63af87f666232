//! Fragments under `verify`. A NIC may spread a datagram over its queues, so each link has one
//! buffer, kept by its first RX queue's worker, and the others hand their fragments to it.

use std::time::Duration;

use dpdk::{Consumer, Mbuf, Producer};
use hopguard_gtsm::{BURST, FragmentBuffer, FragmentLimits, Piece, Release, Verdict};

use super::{Admission, READ_AT_ONCE};
use crate::path::generation::Round;

/// The sizes of a helper's rings, so that a flood crowds out only its own kind: for adjacent fragments, for the others that a
/// session would accept, and for tainted ones.
pub(crate) const HANDOFF_RINGS: [usize; 3] = [1024, 512, 512];

pub(crate) struct Fragments {
    role: Role,
    /// Holds a fragment while it is offered to a ring, or refused.
    one: Vec<Mbuf>,
}

enum Role {
    Keeper {
        buffer: Box<FragmentBuffer<Mbuf>>,
        /// Each helper's [`HANDOFF_RINGS`] in turn.
        handed: Vec<Consumer>,
    },
    Helper {
        rings: Vec<Producer>,
    },
}

impl Fragments {
    pub(crate) fn keeper(limits: FragmentLimits, handed: Vec<Consumer>) -> Self {
        Self {
            role: Role::Keeper { buffer: Box::new(FragmentBuffer::new(limits)), handed },
            one: Vec::with_capacity(1),
        }
    }

    pub(crate) fn helper(rings: Vec<Producer>) -> Self {
        Self { role: Role::Helper { rings }, one: Vec::with_capacity(1) }
    }

    /// Takes a fragment that is to wait for the rest of its datagram.
    #[inline]
    pub(super) fn hold(&mut self, mbuf: Mbuf, piece: &Piece, admission: &mut Admission, round: &Round<'_>) {
        match &mut self.role {
            _ if piece.is_tainted() && !admission.lanes.can_afford(&mbuf) => self.one.push(mbuf),
            Role::Keeper { buffer, .. } => {
                let now = Duration::from_nanos(round.now);
                buffer.insert(&round.generation.table, mbuf, piece, now, &mut into(admission, round));
            }
            Role::Helper { rings } => {
                let kind = if piece.is_adjacent() { 0 } else { 1 + usize::from(piece.is_tainted()) };
                self.one.push(mbuf);
                rings[kind].enqueue(&mut self.one, 1);
            }
        }
        if !self.one.is_empty() {
            admission.admit_datagram(&mut self.one, piece.evicted(), round);
        }
    }

    /// How many rings it takes fragments from.
    #[inline]
    pub(super) fn handoff_rings(&self) -> usize {
        if let Role::Keeper { handed, .. } = &self.role { handed.len() } else { 0 }
    }

    /// Moves fragments from one of those rings to `frames`, and returns whether it did. Those that a remote sender
    /// could have made are taken only if the worker `has_time` for costly frames.
    #[inline]
    pub(super) fn take_handed(&mut self, ring: usize, frames: &mut Vec<Mbuf>, has_time: impl FnOnce() -> bool) -> bool {
        let Role::Keeper { handed, .. } = &mut self.role else { return false };
        let (is_adjacent, ring) = (ring.is_multiple_of(HANDOFF_RINGS.len()), &mut handed[ring]);
        ring.waiting() != 0
            && (is_adjacent || has_time())
            && ring.dequeue(frames, if is_adjacent { BURST } else { READ_AT_ONCE }) != 0
    }

    /// Discards the datagrams that are overdue, or all of them if the worker `is_closing`.
    #[inline]
    pub(super) fn expire(&mut self, is_closing: bool, admission: &mut Admission, round: &Round<'_>) {
        let Role::Keeper { buffer, .. } = &mut self.role else { return };
        if is_closing {
            buffer.clear(&round.generation.table, &mut into(admission, round));
        } else if !buffer.is_vacant() {
            let (now, timeout) = (Duration::from_nanos(round.now), round.generation.fragment_timeout);
            buffer.expire(&round.generation.table, now, timeout, BURST, &mut into(admission, round));
        }
    }

    /// Whether it could take a whole burst of fragments.
    pub(crate) fn have_space(&self) -> bool {
        match &self.role {
            Role::Keeper { .. } => true,
            Role::Helper { rings } => rings.iter().all(|ring| ring.room() >= BURST),
        }
    }

    #[inline]
    pub(crate) fn held(&self) -> usize {
        match &self.role {
            Role::Keeper { buffer, handed } => buffer.len() + handed.iter().map(Consumer::waiting).sum::<usize>(),
            Role::Helper { .. } => 0,
        }
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.held() == 0
    }
}

fn into(admission: &mut Admission, round: &Round<'_>) -> impl Release<Mbuf> {
    move |verdict: Verdict, fragments: &mut Vec<Mbuf>| admission.admit_datagram(fragments, verdict, round)
}
