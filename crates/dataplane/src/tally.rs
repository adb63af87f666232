//! What each session has seen, kept by each thread for itself.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU8, AtomicU16, AtomicU32};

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
    /// The latest packet's reason above its TTL.
    latest: AtomicU16,
    lowest: AtomicU8,
    highest: AtomicU8,
}

impl Cell {
    #[inline]
    fn record(&self, reason: Reason, ttl: Ttl, second: u32, count: usize) {
        self.count.add(count);
        self.second.store(second, Relaxed);
        self.latest.store(u16::from_be_bytes([reason as u8, ttl.0]), Relaxed);
        if ttl.0 < self.lowest.load(Relaxed) {
            self.lowest.store(ttl.0, Relaxed);
        }
        if ttl.0 > self.highest.load(Relaxed) {
            self.highest.store(ttl.0, Relaxed);
        }
    }
}

/// One thread's cells: a run of them for each kind, by session, and then a spare.
pub(crate) struct Tallies {
    cells: Box<[Cell]>,
    sessions: usize,
}

impl Tallies {
    pub(crate) fn new(sessions: usize) -> Self {
        let empty = |_| Cell {
            count: Counter::default(),
            second: AtomicU32::new(0),
            latest: AtomicU16::new(0),
            lowest: AtomicU8::new(u8::MAX),
            highest: AtomicU8::new(0),
        };
        Self { cells: (0..=sessions * KINDS).map(empty).collect(), sessions }
    }

    #[inline]
    pub(crate) fn record(
        &self,
        session: SessionId,
        kind: Kind,
        reason: Reason,
        ttl: Ttl,
        second: u32,
        count: usize,
    ) {
        self.cell(session, kind).record(reason, ttl, second, count);
    }

    /// Starts loading the cells that [`Self::record_burst`] will write.
    #[inline]
    pub(crate) fn prefetch(&self, verdicts: &[Verdict], alike: bool) {
        self.each_cell(verdicts, alike, |cell, _| dpdk::prefetch(cell));
    }

    /// `alike` says that the verdicts all have one reason.
    #[inline]
    pub(crate) fn record_burst(&self, verdicts: &[Verdict], alike: bool, second: u32) {
        self.each_cell(verdicts, alike, |cell, verdict| {
            cell.record(verdict.reason, verdict.ttl().unwrap_or_default(), second, 1)
        });
    }

    #[inline]
    fn each_cell(&self, verdicts: &[Verdict], alike: bool, visit: impl Fn(&Cell, Verdict)) {
        let Some(first) = verdicts.first() else { return };
        let index = |verdict: &Verdict| verdict.session.map_or(usize::MAX, SessionId::index);
        if alike {
            let cells =
                &self.cells[Kind::of(first.reason) as usize * self.sessions..][..self.sessions];
            verdicts
                .iter()
                .filter_map(|verdict| Some((cells.get(index(verdict))?, *verdict)))
                .for_each(|(cell, verdict)| visit(cell, verdict));
            return;
        }
        // In a mixed flood a branch on "has a session" is a coin toss, so those without get a spare cell.
        let spare = self.cells.len() - 1;
        for verdict in verdicts {
            let at =
                (Kind::of(verdict.reason) as usize * self.sessions).saturating_add(index(verdict));
            visit(&self.cells[at.min(spare)], *verdict);
        }
    }

    /// Adds all that `other` has seen of `theirs` to `ours`.
    pub(crate) fn absorb(&self, ours: SessionId, other: &Self, theirs: SessionId) {
        for kind in 0..KINDS {
            let to = &self.cells[kind * self.sessions + ours.index()];
            let from = &other.cells[kind * other.sessions + theirs.index()];
            if from.count.get() != 0 && from.second.load(Relaxed) >= to.second.load(Relaxed) {
                to.second.store(from.second.load(Relaxed), Relaxed);
                to.latest.store(from.latest.load(Relaxed), Relaxed);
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
        let cells =
            all.map(|tallies| tallies.cell(session, kind)).filter(|cell| cell.count.get() != 0);
        let latest = cells.clone().max_by_key(|cell| cell.second.load(Relaxed))?;
        let [reason, last_ttl] = latest.latest.load(Relaxed).to_be_bytes();
        Some(Seen {
            packets: cells.clone().map(|cell| cell.count.get()).sum(),
            seconds_ago: now.saturating_sub(latest.second.load(Relaxed)),
            last_ttl,
            lowest_ttl: cells.clone().map(|cell| cell.lowest.load(Relaxed)).min()?,
            highest_ttl: cells.map(|cell| cell.highest.load(Relaxed)).max()?,
            last_reason: Reason::ALL
                .get(usize::from(reason))
                .filter(|_| kind != Kind::Sent)
                .map(Reason::to_string),
        })
    }

    #[inline]
    fn cell(&self, session: SessionId, kind: Kind) -> &Cell {
        &self.cells[kind as usize * self.sessions + session.index()]
    }
}
