//! The loop that workers and the scheduler both run.

use std::sync::Arc;
use std::sync::atomic::{AtomicU8, Ordering};
use std::thread::{self, JoinHandle};
use std::time::Duration;

use arc_swap::{ArcSwap, ArcSwapOption, Cache};
use core_affinity::CoreId;
use crossbeam_utils::CachePadded;
use dpdk::{Clock, Eal};
use hopguard_gtsm::Established;

use crate::observe::counters::ThreadCounters;
use crate::path::generation::{Generation, Round};
use crate::{Error, Sampler};

/// Some drivers never return more than this at once, so only a smaller burst shows that a queue is empty.
pub(crate) const FULL_BURST: usize = 32;
/// A busy queue is polled this often in a row, which spreads the cost of the clock and of idle tasks.
pub(crate) const BURSTS_A_ROUND: usize = 4;

/// The steps of stopping. Each begins when every thread has finished the one before.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Phase {
    Running,
    /// Nothing more is received, and the frames that wait unread are judged.
    Closed,
    /// The fragment buffers are emptied.
    Flushing,
    /// The lanes are emptied, by priority and at their rate.
    Draining,
    /// Trusted frames go at once; the rest are dropped.
    Over,
}

impl Phase {
    pub(crate) const ALL: [Self; 5] = [Self::Running, Self::Closed, Self::Flushing, Self::Draining, Self::Over];
}

/// What the threads share with the one that controls them.
pub(crate) struct Shared {
    pub(crate) generation: ArcSwap<Generation>,
    pub(crate) sampler: ArcSwapOption<Sampler>,
    /// It outlives every generation, and serves all links.
    pub(crate) known: Established,
    pub(crate) phase: AtomicU8,
    pub(crate) clock: Clock,
}

/// Part of a thread's work.
pub(crate) trait Task: Send {
    /// Does a bounded amount, and returns how many frames it moved.
    fn poll(&mut self, round: &Round<'_>, phase: Phase) -> usize;

    /// Whether it has nothing left to do in `phase`, having been polled in it.
    fn is_done(&self, phase: Phase) -> bool;
}

/// What a thread does when a round moved nothing.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Rest {
    Spin,
    /// Spin, but on a core that another thread needs.
    Yield,
    Sleep,
}

pub(crate) struct Thread {
    pub(crate) name: String,
    pub(crate) core: usize,
    pub(crate) status: Arc<CachePadded<Status>>,
    handle: Option<JoinHandle<Result<(), Error>>>,
    /// Kept, so that every later check fails too, whoever noticed first.
    death: Option<String>,
}

impl Thread {
    /// Fails if it has ended in any way but by being stopped.
    pub(crate) fn check_alive(&mut self) -> Result<(), Error> {
        if self.handle.as_ref().is_none_or(JoinHandle::is_finished) { self.join() } else { Ok(()) }
    }

    pub(crate) fn join(&mut self) -> Result<(), Error> {
        match self.handle.take().map(JoinHandle::join) {
            None | Some(Ok(Ok(()))) => {}
            Some(Ok(Err(error))) => self.death = Some(error.to_string()),
            Some(Err(_)) => self.death = Some("it panicked".into()),
        }
        self.death.as_ref().map_or(Ok(()), |cause| Err(Error::Failed(format!("{} died: {cause}", self.name))))
    }
}

#[derive(Default)]
pub(crate) struct Status {
    pub(crate) counters: ThreadCounters,
    /// The latest phase that the thread is done with.
    pub(crate) done: AtomicU8,
}

pub(crate) struct Spawn {
    pub(crate) name: String,
    /// Its place in [`Generation::threads`].
    pub(crate) index: usize,
    pub(crate) core: usize,
    pub(crate) rest: Rest,
    pub(crate) tasks: Vec<Box<dyn Task>>,
}

impl Spawn {
    pub(crate) fn start(self, eal: Eal, shared: Arc<Shared>) -> Result<Thread, Error> {
        let (name, core) = (self.name.clone(), self.core);
        let status = Arc::<CachePadded<Status>>::default();
        let own_status = Arc::clone(&status);
        let body = move || {
            if !core_affinity::set_for_current(CoreId { id: core }) {
                return Err(Error::Failed(format!("it cannot be pinned to core {core}")));
            }
            let _registered = eal.enter()?;
            self.run(&shared, &own_status);
            Ok(())
        };
        let handle = thread::Builder::new().name(name.clone()).spawn(body);
        let handle = handle.map_err(|error| Error::Failed(format!("cannot start {name}: {error}")))?;
        Ok(Thread { name, core, status, handle: Some(handle), death: None })
    }

    fn run(mut self, shared: &Shared, status: &Status) {
        // Each cache costs one load a round. The controller keeps every old value until the threads
        // have let go of it, so none is ever freed here.
        let (mut generation, mut sampler) = (Cache::new(&shared.generation), Cache::new(&shared.sampler));
        let (mut idle_rounds, mut began, mut is_pressed) = (0u32, 0, false);
        loop {
            let now = shared.clock.nanoseconds();
            if idle_rounds == 0 {
                status.counters.busy_nanoseconds.add(now.saturating_sub(began) as usize);
            }
            began = now;
            let generation = &**generation.load();
            let round = Round {
                generation,
                own: &generation.threads[self.index],
                known: &shared.known,
                sampler: sampler.load().as_deref(),
                is_pressed,
                now,
            };
            let phase = Phase::ALL[usize::from(shared.phase.load(Ordering::Acquire))];
            let moved = self.tasks.iter_mut().map(|task| task.poll(&round, phase)).max().unwrap_or(0);
            is_pressed = moved >= FULL_BURST;
            status.counters.rounds.add(1);

            if phase != Phase::Running && self.tasks.iter().all(|task| task.is_done(phase)) {
                status.done.store(phase as u8, Ordering::Release);
                if phase == Phase::Over {
                    return;
                }
            }
            idle_rounds = if moved == 0 { idle_rounds.saturating_add(1) } else { 0 };
            self.rest.take(idle_rounds);
        }
    }
}

impl Rest {
    #[inline]
    fn take(self, idle_rounds: u32) {
        match (self, idle_rounds) {
            (_, 0) => {}
            (Self::Spin, _) | (Self::Sleep, ..=16) => std::hint::spin_loop(),
            (Self::Yield, _) => thread::yield_now(),
            // Naps are short while traffic is recent, and cost little once the link is quiet.
            (Self::Sleep, ..=500) => thread::sleep(Duration::from_micros(25)),
            (Self::Sleep, _) => thread::sleep(Duration::from_micros(500)),
        }
    }
}
