//! Everything that a reload replaces, and what a thread has at hand for one round.

use std::sync::Arc;
use std::time::Duration;

use hopguard_config::{Config, Overload};
use hopguard_gtsm::{Established, Table};
use hopguard_shares::{Limits, Rate};

use crate::Sampler;
use crate::observe::tally::Tallies;

pub(crate) struct Generation {
    pub(crate) table: Table,
    pub(crate) limits: Limits,
    pub(crate) dangerous_rate: Rate,
    pub(crate) fragment_timeout: Duration,
    /// No frame may be left unread.
    pub(crate) reads_all: bool,
    pub(crate) threads: Vec<PerThread>,
    /// What earlier generations counted of these sessions.
    pub(crate) inherited: Tallies,
}

pub(crate) struct PerThread {
    pub(crate) tallies: Tallies,
}

impl Generation {
    /// Sessions and services that `previous` has too keep their accounts, and so their waiting frames.
    pub(crate) fn new(config: &Config, threads: usize, previous: Option<&Self>) -> Self {
        let rules = Arc::clone(&config.rules);
        let table = match previous {
            Some(previous) => previous.table.successor(rules),
            None => Table::new(rules),
        };
        let sessions = table.ids().len();
        Self {
            limits: limits(config, &table),
            dangerous_rate: Rate::policing(config.rates.dangerous),
            fragment_timeout: config.fragments.timeout,
            reads_all: config.dpdk.overload != Overload::Shed,
            threads: (0..threads).map(|_| PerThread { tallies: Tallies::new(sessions) }).collect(),
            inherited: Tallies::new(sessions),
            table,
        }
    }

    pub(crate) fn tallies(&self) -> impl Iterator<Item = &Tallies> + Clone {
        // The oldest first, since of two in one second the later is taken to be the latest.
        [&self.inherited].into_iter().chain(self.threads.iter().map(|thread| &thread.tallies))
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

fn limits(config: &Config, table: &Table) -> Limits {
    let (mut limits, rates) = (Limits::default(), config.rates);
    limits.set_total(rates.total);
    limits.set_transit(rates.transit);
    limits.set_lanes(rates.on_link, rates.unknown, rates.fragments);
    for (service, name) in table.services() {
        config.service_rates.get(name).inspect(|rate| limits.set_service(service, **rate));
    }
    for id in table.ids() {
        table
            .session(id)
            .and_then(|session| session.policy.rate)
            .inspect(|rate| limits.set_session(table.number(id), *rate));
    }
    limits
}

/// One pass of a thread over its queues.
#[derive(Clone, Copy)]
pub(crate) struct Round<'a> {
    pub(crate) generation: &'a Generation,
    pub(crate) own: &'a PerThread,
    pub(crate) known: &'a Established,
    pub(crate) sampler: Option<&'a Sampler>,
    /// One of the thread's queues had more to give in the last round.
    pub(crate) is_pressed: bool,
    /// Nanoseconds since the start.
    pub(crate) now: u64,
}

impl Round<'_> {
    #[inline]
    pub(crate) fn second(&self) -> u32 {
        (self.now / 1_000_000_000) as u32
    }
}
