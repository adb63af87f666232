//! The buffer behind `fragments.mode = "verify"` (RFC 5082 §5.4).
//!
//! It holds the fragments themselves, uncopied, until their datagram is whole, and then releases
//! them all with one verdict. The router is never left holding a part that a later datagram could
//! complete. All memory is taken at the start, and a fragment costs a constant amount of work: order
//! and overlap are checked once, when the lengths add up.

mod assembly;
mod slab;

use std::hash::{BuildHasher, RandomState};
use std::time::Duration;

use hashbrown::HashTable;
use hopguard_packet::Frame;

use self::assembly::Assembly;
use self::slab::{List, Slab, Slot};
use crate::piece::DatagramKey;
use crate::{MAX_PIECES, Piece, Reason, Table, Verdict};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FragmentLimits {
    pub datagrams: usize,
    pub fragments: usize,
    pub bytes: usize,
}

/// Takes the fragments that leave the buffer.
pub trait Release<F> {
    /// One datagram's fragments, in their order of arrival. They go on all together or not at all.
    /// What is left in `fragments` is dropped.
    fn release(&mut self, verdict: Verdict, fragments: &mut Vec<F>);
}

impl<F, T: FnMut(Verdict, &mut Vec<F>)> Release<F> for T {
    fn release(&mut self, verdict: Verdict, fragments: &mut Vec<F>) {
        self(verdict, fragments);
    }
}

struct Datagram {
    key: DatagramKey,
    hash: u64,
    started: Duration,
    pieces: List,
    count: usize,
    /// The sum of the fragments' lengths.
    received: usize,
    /// The datagram's length, once its last fragment has come.
    length: Option<usize>,
    /// Holds a fragment that no session would accept.
    tainted: bool,
    /// Already discarded; it stays so that its stragglers are too.
    condemned: Option<Reason>,
}

pub struct FragmentBuffer<F> {
    limits: FragmentLimits,
    /// Keys are a stranger's, so the hash is keyed at random.
    hasher: RandomState,
    index: HashTable<Slot>,
    datagrams: Slab<Datagram>,
    /// Clean datagrams and tainted ones, each in order of joining the list.
    queues: [List; 2],
    held: Slab<(F, Piece)>,
    bytes: usize,
    /// One datagram on its way out.
    frames: Vec<F>,
    pieces: Vec<Piece>,
    assembly: Assembly,
}

const CLEAN: usize = 0;
const TAINTED: usize = 1;

impl<F: Frame> FragmentBuffer<F> {
    pub fn new(limits: FragmentLimits) -> Self {
        Self {
            limits,
            hasher: RandomState::new(),
            // Under half full, the table clears its tombstones in place and never grows.
            index: HashTable::with_capacity(limits.datagrams * 4),
            datagrams: Slab::new(limits.datagrams),
            queues: [List::EMPTY; 2],
            held: Slab::new(limits.fragments),
            bytes: 0,
            frames: Vec::with_capacity(MAX_PIECES + 1),
            pieces: Vec::with_capacity(MAX_PIECES + 1),
            assembly: Assembly::default(),
        }
    }

    /// How many fragments are waiting.
    pub fn len(&self) -> usize {
        self.held.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// Whether there is nothing to expire: no fragment, and no memory of a discarded datagram.
    pub fn is_vacant(&self) -> bool {
        self.datagrams.len() == 0
    }

    /// Takes a fragment that [`Table::classify`] said to hold. `now` is on any steady clock.
    pub fn insert(&mut self, table: &Table, frame: F, piece: &Piece, now: Duration, out: &mut impl Release<F>) {
        let hash = self.hasher.hash_one(piece.key);
        let known = self.index.find(hash, |slot| self.datagrams[*slot].key == piece.key).copied();
        if let Some(reason) = known.and_then(|slot| self.datagrams[slot].condemned) {
            return self.reject(frame, piece, reason, out);
        }
        if let Some(slot) = known.filter(|_| piece.is_tainted()) {
            self.taint(slot);
        }
        let tainted = known.map_or(piece.is_tainted(), |slot| self.datagrams[slot].tainted);
        let size = frame.head().wire_len();
        let has_space = self.make_space(known, size, tainted, table, out);
        let slot = match known {
            Some(slot) => slot,
            None if has_space => self.open(piece, hash, now),
            None => return self.reject(frame, piece, Reason::FragmentEvicted, out),
        };

        let datagram = &mut self.datagrams[slot];
        datagram.count += 1;
        datagram.received += piece.length();
        let second_end = !piece.more && datagram.length.replace(piece.end()).is_some();
        let fault = if !has_space {
            Some(Reason::FragmentEvicted)
        } else if !piece.valid || datagram.count > MAX_PIECES {
            Some(Reason::FragmentInvalid)
        } else {
            second_end.then_some(Reason::FragmentOverlap)
        };
        if fault.is_none() && datagram.length.is_none_or(|length| datagram.received < length) {
            self.bytes += size;
            self.held.push(&mut datagram.pieces, (frame, *piece));
            return;
        }

        self.unload(slot);
        self.frames.push(frame);
        self.pieces.push(*piece);
        match fault.map_or_else(|| self.assembly.judge(table, &self.frames, &self.pieces), Err) {
            Ok(verdict) => {
                self.close(slot);
                self.release(verdict, out);
            }
            Err(reason) => {
                self.taint(slot);
                self.datagrams[slot].condemned = Some(reason);
                self.discard(table, reason, out);
            }
        }
    }

    /// Discards the datagrams that started `timeout` or more before `now`. A datagram that was clean
    /// before it was tainted may wait up to twice as long. Stops after `at_most`, and returns whether
    /// it got through them all.
    pub fn expire(
        &mut self,
        table: &Table,
        now: Duration,
        timeout: Duration,
        at_most: usize,
        out: &mut impl Release<F>,
    ) -> bool {
        for _ in 0..at_most {
            let is_due = |slot: &Slot| now.saturating_sub(self.datagrams[*slot].started) >= timeout;
            let Some(slot) = self.queues.iter().filter_map(List::first).find(is_due) else {
                return true;
            };
            self.evict(slot, table, Reason::FragmentTimeout, out);
        }
        false
    }

    /// Discards everything, as timed out.
    pub fn clear(&mut self, table: &Table, out: &mut impl Release<F>) {
        self.expire(table, Duration::ZERO, Duration::ZERO, usize::MAX, out);
    }

    /// Evicts the oldest datagrams other than `own` until a fragment of `size` fits. Tainted ones go
    /// first. A tainted datagram evicts none, which also makes a flood cheap to turn away.
    fn make_space(
        &mut self,
        own: Option<Slot>,
        size: usize,
        tainted: bool,
        table: &Table,
        out: &mut impl Release<F>,
    ) -> bool {
        while self.held.len() >= self.limits.fragments
            || self.bytes + size > self.limits.bytes
            || (own.is_none() && self.datagrams.len() >= self.limits.datagrams)
        {
            let oldest = |queue: usize| self.datagrams.slots(self.queues[queue]).find(|slot| Some(*slot) != own);
            let Some(victim) = (!tainted).then(|| oldest(TAINTED).or_else(|| oldest(CLEAN))).flatten() else {
                return false;
            };
            self.evict(victim, table, Reason::FragmentEvicted, out);
        }
        true
    }

    fn open(&mut self, piece: &Piece, hash: u64, now: Duration) -> Slot {
        let datagram = Datagram {
            key: piece.key,
            hash,
            started: now,
            pieces: List::EMPTY,
            count: 0,
            received: 0,
            length: None,
            tainted: piece.is_tainted(),
            condemned: None,
        };
        let slot = self.datagrams.push(&mut self.queues[usize::from(datagram.tainted)], datagram);
        self.index.insert_unique(hash, slot, |slot| self.datagrams[*slot].hash);
        slot
    }

    fn taint(&mut self, slot: Slot) {
        if !std::mem::replace(&mut self.datagrams[slot].tainted, true) {
            let [clean, tainted] = &mut self.queues;
            self.datagrams.transfer(slot, clean, tainted);
        }
    }

    fn close(&mut self, slot: Slot) {
        let Datagram { hash, tainted, .. } = self.datagrams[slot];
        self.datagrams.remove(&mut self.queues[usize::from(tainted)], slot);
        if let Ok(entry) = self.index.find_entry(hash, |indexed| *indexed == slot) {
            entry.remove();
        }
    }

    fn evict(&mut self, slot: Slot, table: &Table, reason: Reason, out: &mut impl Release<F>) {
        self.unload(slot);
        self.close(slot);
        self.discard(table, reason, out);
    }

    /// Moves a datagram's fragments to `frames` and `pieces`.
    fn unload(&mut self, slot: Slot) {
        let list = &mut self.datagrams[slot].pieces;
        while let Some((frame, piece)) = list.first().and_then(|first| self.held.remove(list, first)) {
            self.bytes -= frame.head().wire_len();
            self.frames.push(frame);
            self.pieces.push(piece);
        }
    }

    #[inline]
    fn reject(&mut self, frame: F, piece: &Piece, reason: Reason, out: &mut impl Release<F>) {
        self.frames.push(frame);
        self.release(piece.discard(reason), out);
    }

    fn discard(&mut self, table: &Table, reason: Reason, out: &mut impl Release<F>) {
        if let Some(lowest) = self.pieces.iter().min_by_key(|piece| piece.ttl) {
            self.release(lowest.discard_under(table, reason), out);
        }
    }

    fn release(&mut self, verdict: Verdict, out: &mut impl Release<F>) {
        out.release(verdict, &mut self.frames);
        self.frames.clear();
        self.pieces.clear();
    }
}
