//! The appliance's main thread: it supervises the data path, and does what other threads ask of it.

mod reloading;

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use hopguard_dataplane::report::Report;
use hopguard_dataplane::{Appliance, Health, Sessions};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGHUP, SIGINT, SIGTERM};

pub use self::reloading::{Reloaded, Reloader};
use crate::alarms::Alarms;
use crate::log;

type Errand = Box<dyn FnOnce(&mut Daemon) + Send>;

/// A way for other threads to reach the [`Daemon`].
#[derive(Clone)]
pub struct Remote(mpsc::Sender<Errand>);

impl Remote {
    pub fn new() -> (Self, Errands) {
        let (sender, receiver) = mpsc::channel();
        (Self(sender), Errands(receiver))
    }

    /// Runs `errand` on the main thread. `None` if the appliance is stopping.
    pub fn ask<T: Send + 'static>(&self, errand: impl FnOnce(&mut Daemon) -> T + Send + 'static) -> Option<T> {
        let (reply, answer) = mpsc::sync_channel(1);
        self.0.send(Box::new(move |daemon| drop(reply.send(errand(daemon))))).ok()?;
        answer.recv().ok()
    }
}

pub struct Errands(mpsc::Receiver<Errand>);

pub struct Signals {
    stop: Arc<AtomicBool>,
    reload: Arc<AtomicBool>,
}

impl Signals {
    pub fn catch() -> Result<Self> {
        let signals = Self { stop: Arc::default(), reload: Arc::default() };
        for (signal, flag) in [(SIGINT, &signals.stop), (SIGTERM, &signals.stop), (SIGHUP, &signals.reload)] {
            signal_hook::flag::register(signal, Arc::clone(flag)).context("cannot catch signals")?;
        }
        Ok(signals)
    }

    pub fn say_hang_up(&self) -> bool {
        self.reload.swap(false, Ordering::Relaxed)
    }

    pub fn say_stop(&self) -> bool {
        self.stop.load(Ordering::Relaxed)
    }
}

pub struct Daemon {
    pub appliance: Appliance,
    pub reloader: Arc<Reloader>,
    /// Whether the file is known to differ from what is running.
    pub reload_failed: bool,
}

impl Daemon {
    /// Returns when it is time to stop, or with an error when the data path has failed.
    pub fn serve(&mut self, errands: Errands, signals: &Signals, duration: Option<Duration>) -> Result<()> {
        notify(&[NotifyState::Ready]);
        let mut alarms = Alarms::default();
        let mut next_tick = Instant::now();
        loop {
            let left = duration.map_or(Duration::MAX, |duration| duration.saturating_sub(self.appliance.uptime()));
            if signals.say_stop() || left.is_zero() {
                break;
            }
            if let Ok(errand) = errands.0.recv_timeout(next_tick.saturating_duration_since(Instant::now()).min(left)) {
                errand(self);
            }
            if Instant::now() < next_tick {
                continue;
            }
            next_tick = Instant::now() + Appliance::TICK;
            if self.appliance.supervise()? == Health::InputEnded && duration.is_none() {
                break;
            }
            notify(&[NotifyState::Watchdog]);
            alarms.tick(&self.appliance);
            if signals.say_hang_up() {
                self.reloader.reload_for_signal();
            }
        }
        notify(&[NotifyState::Stopping]);
        Ok(())
    }

    pub fn report(&self, sessions: &Sessions) -> Report {
        with_log(self.appliance.report(sessions))
    }

    pub fn stop(self, sessions: &Sessions) -> Result<Report> {
        Ok(with_log(self.appliance.stop(sessions)?))
    }
}

fn with_log(mut report: Report) -> Report {
    report.log_lines_dropped = log::dropped();
    report
}

/// Does nothing unless systemd is listening.
fn notify(states: &[NotifyState<'_>]) {
    if let Err(error) = sd_notify::notify(states) {
        tracing::debug!("cannot notify systemd: {error}");
    }
}
