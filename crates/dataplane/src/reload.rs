//! A reload in two steps. All that is slow or can fail comes first, and needs no hold on the appliance.

use std::collections::VecDeque;
use std::sync::Arc;

use hopguard_config::Config;

use crate::path::generation::Generation;

/// Builds what a reload swaps in, on any thread.
#[doc(hidden)]
pub struct Preparer {
    pub(crate) threads: usize,
    pub(crate) running: Option<Arc<Generation>>,
}

/// A configuration with its tables built. No other reload may come between its [`Preparer`] and its commit.
#[doc(hidden)]
pub struct Prepared {
    pub(crate) config: Config,
    pub(crate) generation: Generation,
}

impl Preparer {
    /// For a trial in a process that has no appliance.
    pub fn for_threads(threads: usize) -> Self {
        Self { threads, running: None }
    }

    pub fn threads(&self) -> usize {
        self.threads
    }

    pub fn prepare(self, config: Config) -> Prepared {
        Prepared { generation: Generation::new(&config, self.threads, self.running.as_deref()), config }
    }
}

/// The generations that have been replaced, the oldest first. A thread may still be counting into one.
#[derive(Default)]
pub(crate) struct Retired(VecDeque<Arc<Generation>>);

impl Retired {
    pub(crate) fn push(&mut self, generation: Arc<Generation>) {
        self.0.push_back(generation);
    }

    pub(crate) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// Hands on the counts of each generation that every thread has let go of, and frees it. Returns whether there was one.
    pub(crate) fn settle(&mut self, running: &Generation) -> bool {
        let before = self.0.len();
        // Unlike a look at the count, `get_mut` also acquires all that the threads wrote before they let go.
        while self.0.front_mut().is_some_and(|oldest| Arc::get_mut(oldest).is_some()) {
            self.0.get(1).map_or(running, Arc::as_ref).inherit(&self.0[0]);
            self.0.pop_front();
        }
        self.0.len() != before
    }
}
