//! From a configuration to running threads.

mod advice;
mod cores;
mod driver;
mod eal;
mod hugepages;
mod kernel;
mod leftovers;
mod link;
mod nic;
mod pci;
mod ports;
mod preflight;
mod rights;
mod sizes;
mod tap;
mod tasks;

use std::sync::Arc;
use std::sync::atomic::AtomicU8;

use arc_swap::{ArcSwap, ArcSwapOption};
use hopguard_config::{Config, Device, Idle};
use hopguard_gtsm::{Established, LinkId};
use hopguard_netdev::{Interface, InterfaceLock};

pub use self::cores::{Cores, allowed_cores, usable_cores};
pub(crate) use self::leftovers::detach_dropped_links;
pub use self::leftovers::leftovers;
use self::link::Opener;
pub use self::preflight::preflight;
use self::sizes::Sizes;
use crate::Error;
use crate::link::{Cuts, Link, names_of};
use crate::observe::history::History;
use crate::path::generation::Generation;
use crate::path::thread::{Phase, Rest, Shared, Spawn, Task, Thread};

pub(crate) struct Started {
    pub(crate) shared: Arc<Shared>,
    pub(crate) links: Vec<Link>,
    pub(crate) threads: Vec<Thread>,
    pub(crate) rx_threads: Vec<Vec<usize>>,
    pub(crate) history: History,
    pub(crate) locks: Vec<InterfaceLock>,
}

/// The tasks of each thread: the workers', then the scheduler's.
struct Roster {
    tasks: Vec<Vec<Box<dyn Task>>>,
    next_worker: usize,
}

impl Roster {
    fn workers(&self) -> usize {
        self.tasks.len() - 1
    }

    /// Deals tasks to the workers in turn, and returns the one that got this.
    fn give_worker(&mut self, task: impl Task + 'static) -> usize {
        let worker = self.next_worker;
        self.next_worker = (worker + 1) % self.workers();
        self.tasks[worker].push(Box::new(task));
        worker
    }

    fn give_scheduler(&mut self, task: impl Task + 'static) {
        let scheduler = self.workers();
        self.tasks[scheduler].push(Box::new(task));
    }
}

pub(crate) fn start(config: &Config, cores: &Cores) -> Result<Started, Error> {
    if let Some(problem) = preflight(config).into_iter().next() {
        return Err(Error::Unfit(problem));
    }
    let mut locks = claim_devices(config)?;
    let packet_frames = kernel::packet_frames(config).map_err(Error::Unfit)?;
    let workers = cores.workers.len();
    let sizes = config.links.iter().map(|link| Sizes::of(link, workers, config.fragments.limits));
    let sizes: Vec<Sizes> = sizes.collect::<Result<_, _>>()?;
    let (started, generation) =
        side_by_side(|| eal::start(config, cores, &sizes), || Generation::new(config, workers + 1, None));
    let (eal, memory) = started?;
    cores.confine_housekeeping();

    let owner = leftovers::owner(config);
    let (opener, mut opened) = (Opener { eal, cores, packet_frames, owner: &owner }, Vec::new());
    for (index, memory) in memory.into_iter().enumerate() {
        opened.push(opener.open(index, &config.links[index], &sizes[index], memory)?);
    }
    let taps = config.links.iter().flat_map(|link| [&link.wire, &link.router]).filter_map(Device::tap_name);
    locks.extend(taps.filter_map(|name| InterfaceLock::take_index(&Interface::named(name)?)));
    let clock = eal.clock();
    let (mut links, mut rx_threads, mut history) = (Vec::new(), Vec::new(), History::default());
    // If the start fails, the tasks must go before the links, since their queues keep the ports open.
    let mut roster = Roster { tasks: (0..=workers).map(|_| Vec::new()).collect(), next_worker: 0 };
    for (index, link) in opened.into_iter().enumerate() {
        let (link, threads) =
            link.wire_up(eal, LinkId(index as u8), config.fragments.limits, clock, &mut roster, &mut history)?;
        links.push(link);
        rx_threads.push(threads);
    }
    make_lasting(&mut links, config, &owner)?;

    let shared = Arc::new(Shared {
        generation: ArcSwap::from_pointee(generation),
        sampler: ArcSwapOption::empty(),
        known: empty_table(),
        phase: AtomicU8::new(Phase::Running as u8),
        clock,
    });
    let has_pci =
        config.links.iter().flat_map(|link| [&link.wire, &link.router]).any(|port| matches!(port, Device::Pci { .. }));
    let spins = config.dpdk.idle == Idle::Spin || (config.dpdk.idle == Idle::Auto && has_pci);
    let spawn = |(index, tasks)| {
        let core = cores.workers.get(index).copied().unwrap_or(cores.scheduler);
        let name = if index < workers { format!("worker-{index}") } else { "scheduler".into() };
        let rest = match spins {
            true if core == cores.scheduler && cores.scheduler_shares() => Rest::Yield,
            true => Rest::Spin,
            false => Rest::Sleep,
        };
        Spawn { name, index, core, rest, tasks }.start(eal, Arc::clone(&shared))
    };
    // The scheduler starts first, so that it is there when the lanes begin to fill.
    let mut threads: Vec<Thread> = roster.tasks.into_iter().enumerate().rev().map(spawn).collect::<Result<_, _>>()?;
    threads.reverse();
    Ok(Started { shared, links, threads, rx_threads, history, locks })
}

/// The table of what is established. It is keyed at random, unless a test has set a seed.
fn empty_table() -> Established {
    let Ok(seed) = std::env::var("HOPGUARD_HASH_SEED") else { return Established::default() };
    tracing::warn!("HOPGUARD_HASH_SEED is set, so a flood can be aimed at one sender's share; unset it outside tests");
    Established::seeded(&seed)
}

/// Runs `first` on this thread, and `second` on another meanwhile.
fn side_by_side<A, B: Send>(first: impl FnOnce() -> A, second: impl FnOnce() -> B + Send) -> (A, B) {
    std::thread::scope(|scope| {
        let second = scope.spawn(second);
        (first(), second.join().unwrap_or_else(|panic| std::panic::resume_unwind(panic)))
    })
}

/// Refuses a device that another process serves, before it can be disturbed.
fn claim_devices(config: &Config) -> Result<Vec<InterfaceLock>, Error> {
    let mut locks = Vec::new();
    for (link, device) in config.links.iter().flat_map(|link| [(link, &link.wire), (link, &link.router)]) {
        if let Device::Tap(name) | Device::AfXdp(name) | Device::AfPacket(name) = device {
            let served = || link::unfit(link, device, "another hopguard is serving this interface; stop it first");
            locks.push(InterfaceLock::take(name).ok_or_else(served)?);
        } else {
            // These may be shared. The lock only tells `detach` that they are in use.
            locks.extend(names_of(device).iter().filter_map(|name| InterfaceLock::take(name)));
        }
        if let Some(problem) = ports::card(device).and_then(|card| card.holder_problem()) {
            return Err(link::unfit(link, device, problem));
        }
    }
    Ok(locks)
}

/// Leaves in the kernel what must outlast the process. It comes last, so that a start that fails leaves nothing new.
fn make_lasting(links: &mut [Link], config: &Config, owner: &str) -> Result<(), Error> {
    let cut = links
        .iter_mut()
        .zip(&config.links)
        .try_for_each(|(link, settings)| Cuts::install(settings, owner).map(|cuts| link.ends.cuts = Some(cuts)));
    let lasting = cut.and_then(|()| links.iter_mut().try_for_each(|link| link.ends.begin()));
    lasting.inspect_err(|_| links.iter().filter_map(|link| link.ends.cuts.as_ref()).for_each(Cuts::undo))
}
