//! What each session has seen, kept by each thread for itself.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU32};

use hopguard_gtsm::{Class, Reason, SessionId, Verdict};
use hopguard_packet::Ttl;

use crate::counters::Counter;
use crate::report::Seen;

/// The kinds of packet that a session counts apart.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Kind {
    Trusted,
    LowTtl,
    LowTtlReset,
    LowTtlIcmpError,
    /// Dangerous for any other reason.
    Irregular,
    /// Low, but Unknown by the session's policy.
    Allowed,
    Sent,
}

const KINDS: usize = Kind::Sent as usize + 1;

impl Kind {
    #[inline]
    pub(crate) fn of(reason: Reason) -> Self {
        const BY_REASON: [Kind; Reason::ALL.len()] = {
            let mut kinds = [Kind::Allowed; Reason::ALL.len()];
            let mut at = 0;
            while at < kinds.len() {
                kinds[at] = match (Reason::ALL[at], Reason::ALL[at].class()) {
                    (Reason::LowTtl, _) => Kind::LowTtl,
                    (Reason::LowTtlReset, _) => Kind::LowTtlReset,
                    (Reason::LowTtlIcmpError, _) => Kind::LowTtlIcmpError,
                    (_, Class::Trusted) => Kind::Trusted,
                    (_, Class::Dangerous) => Kind::Irregular,
                    (_, Class::Unknown | Class::Transit) => Kind::Allowed,
                };
                at += 1;
            }
            kinds
        };
        BY_REASON[reason as usize]
    }
}

/// Sixteen bytes, so that a flood over many sessions keeps few cache lines busy.
#[repr(align(16))]
struct Cell {
    count: Counter,
    second: AtomicU32,
    last_reason: AtomicU8,
    last_ttl: AtomicU8,
    lowest: AtomicU8,
    highest: AtomicU8,
}

impl Cell {
    #[inline]
    fn record(&self, reason: Reason, ttl: Ttl, second: u32, count: usize) {
        self.count.add(count);
        self.second.store(second, Relaxed);
        self.last_reason.store(reason as u8, Relaxed);
        self.last_ttl.store(ttl.0, Relaxed);
        if ttl.0 < self.lowest.load(Relaxed) {
            self.lowest.store(ttl.0, Relaxed);
        }
        if ttl.0 > self.highest.load(Relaxed) {
            self.highest.store(ttl.0, Relaxed);
        }
    }
}

/// One thread's cells: a run of them for each kind, by session.
pub(crate) struct Tallies {
    cells: Box<[Cell]>,
    sessions: usize,
}

impl Tallies {
    pub(crate) fn new(sessions: usize) -> Self {
        let empty = |_| Cell {
            count: Counter::default(),
            second: AtomicU32::new(0),
            last_reason: AtomicU8::new(0),
            last_ttl: AtomicU8::new(0),
            lowest: AtomicU8::new(u8::MAX),
            highest: AtomicU8::new(0),
        };
        Self { cells: (0..sessions * KINDS).map(empty).collect(), sessions }
    }

    #[inline]
    pub(crate) fn record(&self, session: SessionId, kind: Kind, reason: Reason, ttl: Ttl, second: u32, count: usize) {
        self.cell(session, kind).record(reason, ttl, second, count);
    }

    /// Records the verdicts that `group` has a bit for, which all have `reason`. The loop is kept short so
    /// that the processor runs ahead through the cache misses of many sessions.
    #[inline]
    pub(crate) fn record_group(&self, verdicts: &[Verdict], group: u64, reason: Reason, second: u32) {
        let cells = &self.cells[Kind::of(reason) as usize * self.sessions..][..self.sessions];
        let record = |verdict: &Verdict| {
            if let Some(cell) = cells.get(verdict.session.map_or(usize::MAX, SessionId::index)) {
                cell.record(reason, verdict.ttl_or_zero(), second, 1);
            }
        };
        match verdicts.as_chunks::<8>() {
            (eights, []) if group == u64::MAX => eights.iter().for_each(|eight| eight.iter().for_each(record)),
            _ => dpdk::positions(group).filter_map(|at| verdicts.get(at)).for_each(record),
        }
    }

    /// Adds all that `other` has seen of `theirs` to `ours`.
    pub(crate) fn absorb(&self, ours: SessionId, other: &Self, theirs: SessionId) {
        for kind in 0..KINDS {
            let to = &self.cells[kind * self.sessions + ours.index()];
            let from = &other.cells[kind * other.sessions + theirs.index()];
            if from.count.get() != 0 && from.second.load(Relaxed) >= to.second.load(Relaxed) {
                to.second.store(from.second.load(Relaxed), Relaxed);
                to.last_reason.store(from.last_reason.load(Relaxed), Relaxed);
                to.last_ttl.store(from.last_ttl.load(Relaxed), Relaxed);
            }
            to.count.set(to.count.get() + from.count.get());
            to.lowest.fetch_min(from.lowest.load(Relaxed), Relaxed);
            to.highest.fetch_max(from.highest.load(Relaxed), Relaxed);
        }
    }

    pub(crate) fn count(&self, session: SessionId, kind: Kind) -> u64 {
        self.cell(session, kind).count.get()
    }

    /// The sum of what several threads have seen. `None` if nothing.
    pub(crate) fn seen<'a>(
        all: impl Iterator<Item = &'a Self> + Clone,
        session: SessionId,
        kind: Kind,
        now: u32,
    ) -> Option<Seen> {
        let cells = all.map(|tallies| tallies.cell(session, kind)).filter(|cell| cell.count.get() != 0);
        let latest = cells.clone().max_by_key(|cell| cell.second.load(Relaxed))?;
        let (reason, last_ttl) = (latest.last_reason.load(Relaxed), latest.last_ttl.load(Relaxed));
        Some(Seen {
            packets: cells.clone().map(|cell| cell.count.get()).sum(),
            seconds_ago: now.saturating_sub(latest.second.load(Relaxed)),
            last_ttl,
            lowest_ttl: cells.clone().map(|cell| cell.lowest.load(Relaxed)).min()?,
            highest_ttl: cells.map(|cell| cell.highest.load(Relaxed)).max()?,
            last_reason: Reason::ALL.get(usize::from(reason)).filter(|_| kind != Kind::Sent).map(Reason::to_string),
        })
    }

    #[inline]
    fn cell(&self, session: SessionId, kind: Kind) -> &Cell {
        &self.cells[kind as usize * self.sessions + session.index()]
    }
}
