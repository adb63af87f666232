//! What each session has seen, kept by each thread for itself.

mod entry;

use hopguard_gtsm::{BURST, Class, Reason, SessionId, Verdict};
use hopguard_packet::Ttl;

use self::entry::{Entry, Recent};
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

/// One thread's entries: a run of them for each kind, by session.
pub(crate) struct Tallies {
    entries: Box<[Entry]>,
    sessions: usize,
}

impl Tallies {
    pub(crate) fn new(sessions: usize) -> Self {
        Self { entries: (0..sessions * KINDS).map(|_| Entry::default()).collect(), sessions }
    }

    #[inline]
    pub(crate) fn record(&self, session: SessionId, kind: Kind, reason: Reason, ttl: Ttl, second: u32, count: usize) {
        self.entry(session, kind).record(reason, ttl, second, count);
    }

    /// Records the verdicts that `group` has a bit for, which all have `reason`. The loop is kept short so
    /// that the processor runs ahead through the cache misses of many sessions.
    #[inline]
    pub(crate) fn record_group(&self, verdicts: &[Verdict], group: u64, reason: Reason, second: u32) {
        let entries = &self.entries[Kind::of(reason) as usize * self.sessions..][..self.sessions];
        let record = |verdict: &Verdict| {
            if let Some(entry) = entries.get(verdict.session.map_or(usize::MAX, SessionId::index)) {
                entry.record(reason, verdict.ttl_or_zero(), second, 1);
            }
        };
        match verdicts.first_chunk::<BURST>() {
            Some(full) if group == u64::MAX => {
                full.as_chunks::<8>().0.iter().for_each(|eight| eight.iter().for_each(record))
            }
            Some(full) => dpdk::positions(group).for_each(|at| record(&full[at])),
            None => dpdk::positions(group).filter_map(|at| verdicts.get(at)).for_each(record),
        }
    }

    /// Adds all that `other` has seen of `theirs` to `ours`.
    pub(crate) fn absorb(&self, ours: SessionId, other: &Self, theirs: SessionId) {
        for kind in 0..KINDS {
            let to = &self.entries[kind * self.sessions + ours.index()];
            let from = &other.entries[kind * other.sessions + theirs.index()];
            if from.count.get() != 0 {
                to.add(from.count.get(), from.recent());
            }
        }
    }

    pub(crate) fn count(&self, session: SessionId, kind: Kind) -> u64 {
        self.entry(session, kind).count.get()
    }

    /// The sum of what several threads have seen. `None` if nothing.
    pub(crate) fn seen<'a>(
        all: impl Iterator<Item = &'a Self> + Clone,
        session: SessionId,
        kind: Kind,
        now: u32,
    ) -> Option<Seen> {
        let entries = all.map(|tallies| tallies.entry(session, kind)).filter(|entry| entry.count.get() != 0);
        let recent = entries.clone().map(Entry::recent).reduce(Recent::merge)?;
        Some(Seen {
            packets: entries.map(|entry| entry.count.get()).sum(),
            seconds_ago: now.saturating_sub(recent.second),
            last_ttl: recent.ttl,
            lowest_ttl: recent.lowest,
            highest_ttl: recent.highest,
            last_reason: Reason::ALL
                .get(usize::from(recent.reason))
                .filter(|_| kind != Kind::Sent)
                .map(Reason::to_string),
        })
    }

    #[inline]
    fn entry(&self, session: SessionId, kind: Kind) -> &Entry {
        &self.entries[kind as usize * self.sessions + session.index()]
    }
}
