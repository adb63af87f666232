//! Everything that a reload replaces, and what a thread has at hand for one round.

use std::sync::Arc;
use std::time::Duration;

use hopguard_config::{Config, Overload};
use hopguard_gtsm::{Lane, Table};

use crate::Sampler;
use crate::counters::LANES;
use crate::meter::{Meter, Rate};
use crate::tally::Tallies;

pub(crate) struct Generation {
    pub(crate) table: Table,
    pub(crate) total_rate: Option<Rate>,
    pub(crate) lane_rates: [Option<Rate>; LANES],
    pub(crate) fragment_rate: Option<Rate>,
    /// By session. Empty if none has a rate.
    pub(crate) session_rates: Vec<Option<Rate>>,
    pub(crate) fragment_timeout: Duration,
    pub(crate) sheds: bool,
    pub(crate) threads: Vec<PerThread>,
    /// What earlier generations counted of these sessions.
    pub(crate) inherited: Tallies,
}

pub(crate) struct PerThread {
    pub(crate) tallies: Tallies,
    /// Beside `session_rates`.
    pub(crate) session_meters: Vec<Meter>,
}

impl Generation {
    pub(crate) fn new(config: &Config, threads: usize) -> Self {
        let table = Table::new(Arc::clone(&config.rules));
        let sessions = table.ids().len();
        let mut session_rates: Vec<_> =
            table.ids().map(|id| table.session(id)?.policy.rate.map(Rate::policing)).collect();
        if session_rates.iter().all(Option::is_none) {
            session_rates = Vec::new();
        }
        let per_thread = |_| PerThread {
            tallies: Tallies::new(sessions),
            session_meters: session_rates.iter().map(|_| Meter::default()).collect(),
        };
        let rates = config.rates;
        let lane_rate = |lane: usize| match Lane::ALL[lane] {
            Lane::OnLink => rates.on_link,
            Lane::Unknown => rates.unknown,
            Lane::Dangerous => Some(rates.dangerous),
            Lane::Trusted | Lane::Transit => None,
        };
        Self {
            total_rate: rates.total.map(Rate::shaping),
            lane_rates: std::array::from_fn(|lane| lane_rate(lane).map(Rate::policing)),
            fragment_rate: rates.fragments.map(Rate::policing),
            fragment_timeout: config.fragments.timeout,
            sheds: config.dpdk.overload == Overload::Shed,
            threads: (0..threads).map(per_thread).collect(),
            inherited: Tallies::new(sessions),
            session_rates,
            table,
        }
    }

    pub(crate) fn tallies(&self) -> impl Iterator<Item = &Tallies> + Clone {
        self.threads.iter().map(|thread| &thread.tallies).chain([&self.inherited])
    }

    /// Takes over the counts of the sessions that kept their name and peer.
    pub(crate) fn inherit(&self, old: &Self) {
        let peer = |table: &Table, id| table.session(id).map(|session| session.peer);
        for id in self.table.ids() {
            let was = old.table.id(self.table.name(id)).filter(|was| peer(&old.table, *was) == peer(&self.table, id));
            if let Some(was) = was {
                old.tallies().for_each(|tallies| self.inherited.absorb(id, tallies, was));
            }
        }
    }
}

/// One pass of a thread over its queues.
#[derive(Clone, Copy)]
pub(crate) struct Round<'a> {
    pub(crate) generation: &'a Generation,
    pub(crate) own: &'a PerThread,
    pub(crate) sampler: Option<&'a Sampler>,
    /// Nanoseconds since the start.
    pub(crate) now: u64,
}

impl Round<'_> {
    #[inline]
    pub(crate) fn second(&self) -> u32 {
        (self.now / 1_000_000_000) as u32
    }
}
