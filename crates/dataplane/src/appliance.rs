//! The running data path, as the thread that controls it sees it.

use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::{Duration, Instant};

use hopguard_config::Config;
use hopguard_netdev::InterfaceLock;

use crate::gather::{self, Sessions};
use crate::link::Link;
use crate::observe::driver_log::DriverLog;
use crate::observe::history::History;
use crate::path::thread::{Phase, Shared, Thread};
use crate::reload::{Prepared, Preparer, Retired};
use crate::report::{self, Report};
use crate::{Cores, Error, Filter, Sampler, setup};

/// A thread is hung when it has not finished a round in this many calls of [`Appliance::supervise`].
/// Counting calls rather than time forgives a pause of the whole machine.
const HUNG_CHECKS: u32 = 50;
/// How long a start or a stop waits for a thread before it counts as hung.
const HUNG: Duration = Duration::from_secs(5);
/// How long a reload waits to carry the sessions' counts over at once. If a thread is later, a tick does that.
const HANDOVER: Duration = Duration::from_millis(200);
/// How long the lanes get to drain at their rate, when every wire is a file.
const DRAIN: Duration = Duration::from_secs(2);
/// How long they get when a wire is live, since the link is cut meanwhile.
const BRIEF_DRAIN: Duration = Duration::from_millis(10);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Health {
    Running,
    /// Every wire is a capture file that has been read to its end.
    InputEnded,
}

/// What the controller remembers of a thread between checks.
#[derive(Clone, Copy, Default)]
struct Pulse {
    rounds: u64,
    missed: u32,
    /// When the load was last worked out, and the busy time then.
    at: u64,
    busy: u64,
    load: Option<f64>,
}

pub struct Appliance {
    config: Config,
    shared: Arc<Shared>,
    links: Vec<Link>,
    /// The workers, then the scheduler.
    threads: Vec<Thread>,
    /// For each link and RX queue, the thread that runs it.
    rx_threads: Vec<Vec<usize>>,
    pulses: Vec<Pulse>,
    history: History,
    reloads: u64,
    retired: Retired,
    driver_log: DriverLog,
    _locks: Vec<InterfaceLock>,
}

impl Appliance {
    /// How often [`Self::supervise`] should be called.
    pub const TICK: Duration = crate::TICK;

    /// Starts the EAL, the ports and the threads. Works once in a process.
    pub fn start(config: Config, cores: &Cores) -> Result<Self, Error> {
        let setup::Started { shared, links, threads, rx_threads, history, locks } = setup::start(&config, cores)?;
        let pulses = vec![Pulse::default(); threads.len()];
        let mut appliance = Self {
            config,
            shared,
            links,
            threads,
            rx_threads,
            pulses,
            history,
            reloads: 0,
            retired: Retired::default(),
            driver_log: DriverLog::default(),
            _locks: locks,
        };
        appliance.wait_for(HUNG, |thread| thread.status.counters.rounds.get() != 0)?;
        appliance.tend_ports()?;
        setup::detach_dropped_links(&appliance.config);
        Ok(appliance)
    }

    pub fn config(&self) -> &Config {
        &self.config
    }

    pub fn uptime(&self) -> Duration {
        self.shared.clock.elapsed()
    }

    /// Passes link state and DPDK's errors on, and fails if a device is lost or a thread has died or hangs. The
    /// process should then exit: a guard that has stopped forwarding must not look alive.
    pub fn supervise(&mut self) -> Result<Health, Error> {
        // The ports come first, since a lost device may be why a thread is in trouble.
        if let Err(error) = self.tend_ports().and_then(|()| self.check_threads()) {
            self.driver_log.finish();
            self.links.iter().for_each(|link| link.ends.let_go());
            return Err(error);
        }
        self.settle_reloads();
        self.gather_samples();
        Ok(if self.links.iter().all(Link::has_ended) { Health::InputEnded } else { Health::Running })
    }

    fn tend_ports(&mut self) -> Result<(), Error> {
        self.links.iter_mut().try_for_each(|link| link.ends.tick())?;
        self.driver_log.pass_on(self.uptime());
        Ok(())
    }

    fn check_threads(&mut self) -> Result<(), Error> {
        self.check_alive()?;
        let now = self.shared.clock.nanoseconds();
        for (thread, pulse) in self.threads.iter().zip(&mut self.pulses) {
            let counters = &thread.status.counters;
            let rounds = counters.rounds.get();
            pulse.missed = if rounds == std::mem::replace(&mut pulse.rounds, rounds) { pulse.missed + 1 } else { 0 };
            if pulse.missed >= HUNG_CHECKS {
                return Err(hung(thread));
            }
            if now.saturating_sub(pulse.at) >= 1_000_000_000 {
                let busy = counters.busy_nanoseconds.get();
                *pulse =
                    Pulse { at: now, busy, load: Some((busy - pulse.busy) as f64 / (now - pulse.at) as f64), ..*pulse };
            }
        }
        Ok(())
    }

    /// The first step of a reload.
    #[doc(hidden)]
    pub fn preparer(&self) -> Preparer {
        Preparer { threads: self.threads.len(), running: Some(self.shared.generation.load_full()) }
    }

    /// The second step of a reload. Each burst is judged wholly by the old tables or the new, and nothing can fail
    /// once they are swapped.
    #[doc(hidden)]
    pub fn commit(&mut self, Prepared { config, generation }: Prepared) -> Result<(), Error> {
        if let Some(setting) = self.config.needs_restart_for(&config) {
            return Err(Error::Unfit(format!("changing {setting} needs a restart; put it back to reload the rest")));
        }
        let old = self.shared.generation.load_full();
        for (id, _) in generation.table.services().filter(|(id, _)| old.table.service_name(*id).is_none()) {
            self.links.iter_mut().for_each(|link| link.counters.reset_service(id));
        }
        self.shared.generation.store(Arc::new(generation));
        self.retired.push(old);
        self.config = config;
        self.reloads += 1;
        let began = Instant::now();
        while !self.settle_reloads() && began.elapsed() < HANDOVER {
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    /// Returns whether every thread has let go of every replaced generation.
    fn settle_reloads(&mut self) -> bool {
        if self.retired.settle(&self.shared.generation.load()) || !self.retired.is_empty() {
            // The sessions have new ids, and perhaps new rules.
            self.history.restart(self.uptime().as_secs() as u32);
        }
        self.retired.is_empty()
    }

    /// Starts sampling frames. `None` if a sample is being taken already.
    pub fn start_sampling(&mut self, filter: Filter) -> Option<Arc<Sampler>> {
        self.shared.sampler.load().is_none().then(|| {
            let sampler = Arc::new(Sampler::new(filter));
            self.shared.sampler.store(Some(Arc::clone(&sampler)));
            sampler
        })
    }

    pub fn stop_sampling(&mut self, sampler: Arc<Sampler>) {
        self.shared.sampler.store(None);
        // A thread that fails meanwhile is for `supervise` to report.
        let _ = self.wait_for(HUNG, |_| Arc::strong_count(&sampler) == 1);
    }

    pub fn report(&self, sessions: &Sessions) -> Report {
        let (uptime, generation) = (self.uptime(), self.shared.generation.load());
        let link_report = |link: &Link| {
            let [wire, router] = link.ends.report();
            let traffic = gather::traffic(&[&link.counters], &generation.table, wire.rx_missed);
            let macsec = link.counters.rx_queues.iter().any(|rx| rx.macsec_until.get() > uptime.as_secs());
            report::Link { name: link.name.clone(), wire, router, macsec, traffic }
        };
        let links: Vec<_> = self.links.iter().map(link_report).collect();
        let thread_report = |(index, (thread, pulse)): (usize, (&Thread, &Pulse))| {
            let rx_queues = self
                .links
                .iter()
                .zip(&self.rx_threads)
                .flat_map(|(link, threads)| link.counters.rx_queues.iter().zip(threads));
            let busy_seconds = thread.status.counters.busy_nanoseconds.get() as f64 / 1e9;
            report::Thread {
                name: thread.name.clone(),
                core: thread.core,
                busy_seconds,
                load: pulse.load.unwrap_or(busy_seconds / uptime.as_secs_f64()).min(1.0),
                received: rx_queues.filter(|(_, thread)| **thread == index).map(|(rx, _)| rx.received.get()).sum(),
            }
        };
        let floods = self.links.iter().flat_map(|link| link.floods.report(&link.name, &generation.table, uptime));
        let mut floods: Vec<_> = floods.collect();
        floods.sort_by(|a, b| b.dropped_per_second.total_cmp(&a.dropped_per_second));
        let undeclared =
            self.links.iter().flat_map(|link| link.floods.undeclared(&link.name, &generation.table, uptime));
        let counters: Vec<_> = self.links.iter().map(|link| &link.counters).collect();
        Report {
            seconds: uptime.as_secs_f64(),
            traffic: gather::traffic(&counters, &generation.table, links.iter().map(|link| link.wire.rx_missed).sum()),
            links,
            threads: self.threads.iter().zip(&self.pulses).enumerate().map(thread_report).collect(),
            session_count: generation.table.ids().len(),
            sessions: gather::sessions(&generation, &self.history, sessions, uptime.as_secs() as u32),
            established: self.shared.known.count() as u64,
            floods,
            undeclared: undeclared.collect(),
            reloads: self.reloads,
            log_lines_dropped: 0,
            mbufs_in_use: self.links.iter().flat_map(|link| link.pools).map(|pool| pool.in_use() as u64).sum(),
        }
    }

    /// Stops receiving, drains the lanes, closes the ports, and gives the final counts.
    pub fn stop(mut self, sessions: &Sessions) -> Result<Report, Error> {
        let reads_files = self.config.links.iter().all(|link| link.wire.values("rx_pcap").next().is_some());
        let drain = if reads_files { DRAIN } else { BRIEF_DRAIN };
        for phase in [Phase::Closed, Phase::Flushing, Phase::Draining, Phase::Over] {
            self.shared.phase.store(phase as u8, Ordering::Release);
            let is_done = |thread: &Thread| thread.status.done.load(Ordering::Acquire) == phase as u8;
            match phase {
                Phase::Draining => drop(self.wait_for(drain, is_done)),
                _ => self.wait_for(HUNG, is_done)?,
            }
        }
        self.threads.iter_mut().try_for_each(Thread::join)?;
        self.settle_reloads();
        self.gather_samples();
        let mut report = self.report(sessions);
        self.driver_log.finish();
        for link in &mut self.links {
            link.ends.finish();
        }
        let pools: Vec<_> = self.links.drain(..).flat_map(|link| link.pools).collect();
        report.mbufs_in_use = pools.iter().map(|pool| pool.in_use() as u64).sum();
        Ok(report)
    }

    fn gather_samples(&mut self) {
        let now = self.uptime();
        self.links.iter_mut().for_each(|link| link.floods.gather(now));
        self.history.gather(&self.shared.generation.load().table, now.as_secs() as u32);
    }

    fn wait_for(&mut self, limit: Duration, is_ready: impl Fn(&Thread) -> bool) -> Result<(), Error> {
        let began = Instant::now();
        while let Some(late) = self.threads.iter().position(|thread| !is_ready(thread)) {
            self.check_alive()?;
            if began.elapsed() > limit {
                return Err(hung(&self.threads[late]));
            }
            std::thread::sleep(Duration::from_micros(200));
        }
        Ok(())
    }

    fn check_alive(&mut self) -> Result<(), Error> {
        self.threads.iter_mut().try_for_each(Thread::check_alive)
    }
}

fn hung(thread: &Thread) -> Error {
    Error::Failed(format!(
        "{} on core {} has hung; a driver is blocked, or another process is keeping it off its core",
        thread.name, thread.core
    ))
}
