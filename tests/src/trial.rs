//! One cell of the matrix: every honest kind beside a flood that saturates the workers.
//!
//! ```text
//!   honest frames ── eth0 ═══ wire0 ──┐
//!   a looped capture for each queue ──┴── hopguard ── hg0 ── counted
//! ```

mod outcome;

use std::thread::sleep;
use std::time::{Duration, Instant};

use hopguard_packet::Family;
use hopguard_traffic::scenario::{self, Flood, Honest, large};

pub use self::outcome::Outcome;
use crate::router_port::RouterPort;
use crate::{Folder, Guard, PATIENCE, RawSocket, Scene, within};

/// How long the last honest frames are waited for. Only a trial that has lost one waits this long.
const STRAGGLERS: Duration = Duration::from_secs(2);
/// Some floods differ from an honest kind only by their sender. Under fixed keys, every run has the same collisions.
const HASH_SEED: (&str, &str) = ("HOPGUARD_HASH_SEED", "matrix");

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Rates {
    All,
    TotalOnly,
    /// The tap's own speed is the limit.
    None,
}

impl Rates {
    pub const TOTAL: u32 = 50_000;

    fn settings(self) -> String {
        let total = format!("rates.total = {}\n", Self::TOTAL);
        match self {
            Self::All => total + "rates.on_link = 5000\nrates.unknown = 20000\nrates.fragments = 1000\n",
            Self::TotalOnly => total,
            Self::None => String::new(),
        }
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Trial<'a> {
    pub family: Family,
    pub rates: Rates,
    /// The floods on each RX queue. Each queue has a worker. Honest frames go where their hash sends them.
    pub queues: &'a [&'a [Flood]],
}

impl Trial<'_> {
    /// Frames of each honest kind.
    pub const ROUNDS: u32 = 200;
    /// The least time between two of a kind.
    pub const PACE: Duration = Duration::from_millis(3);
    /// Enough for random senders to fill every bucket.
    pub const LOOP_FRAMES: usize = 8192;

    /// Starts hopguard inside `scene`, on the tap `hg0`, and waits until it is flooded.
    pub fn start(&self, scene: &Scene) -> Guard {
        self.start_with(scene, "")
    }

    /// Starts hopguard as [`Self::start`] does, with more `tables` in the configuration.
    pub fn start_with(&self, scene: &Scene, tables: &str) -> Guard {
        let (folder, workers) = (Folder::default(), self.queues.len());
        let capture = |(queue, floods): (usize, &&[Flood])| {
            let frames = Flood::frames(floods, self.family).skip(queue * Self::LOOP_FRAMES).take(Self::LOOP_FRAMES);
            format!("rx_pcap={},", folder.capture(&format!("{queue}.pcap"), frames).display())
        };
        let captures: String = self.queues.iter().enumerate().map(capture).collect();
        // Each queue of the fail-safe driver takes turns between that queue of its two devices.
        let wire = format!(
            "net_failsafe0,dev(net_af_packet0,iface=wire0,qpairs={workers},framecnt=4096),\
             dev(net_pcap0,{captures}infinite_rx=1)"
        );
        let config = format!(
            "{}{}{}{}{}{tables}[[link]]\nwire = '{wire}'\nrouter = 'tap:hg0'\n",
            worker_cores(workers),
            self.rates.settings(),
            large::settings(),
            scenario::configuration(),
            large::sessions(self.family)
        );
        let guard = Guard::launch(&config, &[], |command| scene.inside.spawn(command.envs([HASH_SEED])));
        guard.await_counter("/received", 50_000);
        guard
    }

    pub fn run(&self) -> Outcome {
        let scene = Scene::default();
        scene.outside.silence("eth0");
        let mut port = RouterPort::new(&scene.inside, "hg0");
        let mut guard = self.start(&scene);
        let (router, answers) = (RawSocket::sender(&scene.inside, "hg0"), large::from_router(self.family));
        answers.iter().for_each(|frame| router.send(frame));
        guard.await_counter("/outbound/delivered", answers.len() as u64);
        // Peers that flood have just become established, and take what is free before they can be told from the honest.
        guard.await_counter("/delivered", guard.counter("/delivered") + 2000);

        let (began, received) = (Instant::now(), guard.counter("/received"));
        let readings = self.send_honest(&RawSocket::sender(&scene.outside, "eth0"), &mut port);
        let (offered, seconds) = (guard.counter("/received") - received, began.elapsed().as_secs_f64());
        // Counted while the flood goes on: a frame that came only once it had ended was starved.
        within(STRAGGLERS, || Honest::ALL.iter().all(|kind| port.tally().arrived(*kind) >= Self::ROUNDS.into()));
        let tally = port.tally();
        let arrived = Honest::ALL.iter().map(|kind| (*kind, tally.arrived(*kind))).collect();
        let adjacent_in_order = tally.is_in_order(Honest::AdjacentBgp);
        let bfd_late = tally.most_late(Honest::AdjacentBfd).max(tally.most_late(Honest::MultiHopBfd));
        guard.stop();
        let delivered = readings[readings.len() - 1].frames - readings[0].frames;
        let excess = if self.rates == Rates::None { 0 } else { excess(&readings) };
        Outcome { arrived, adjacent_in_order, bfd_late, offered, delivered, seconds, excess }
    }

    /// A round waits until the router has had something since the one before. So a machine that keeps hopguard
    /// off its cores slows the honest traffic too, and does not heap it up beyond its share.
    fn send_honest(&self, wire: &RawSocket, port: &mut RouterPort) -> Vec<Reading> {
        let (began, mut readings) = (Instant::now(), vec![Reading::take(port)]);
        for round in 0..Self::ROUNDS {
            Honest::ALL.iter().for_each(|kind| wire.send(&kind.frame(self.family, round)));
            let before = readings[readings.len() - 1].frames;
            loop {
                sleep(Self::PACE);
                let reading = Reading::take(port);
                if reading.frames > before {
                    break readings.push(reading);
                }
                assert!(began.elapsed() < PATIENCE, "nothing reaches the router");
            }
        }
        readings
    }
}

/// The setting for so many workers, wherever this process may run.
pub fn worker_cores(workers: usize) -> String {
    let allowed = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).expect("this thread's cores");
    let cores: Vec<usize> = (0..1024).rev().filter(|core| allowed.is_set(*core) == Ok(true)).take(workers).collect();
    assert_eq!(cores.len(), workers, "each worker needs a core");
    format!("dpdk.worker_cores = {cores:?}\n")
}

/// The router's count of frames, read at some moment between two others.
struct Reading {
    earliest: Instant,
    frames: u64,
    latest: Instant,
}

impl Reading {
    fn take(port: &mut RouterPort) -> Self {
        Self { earliest: Instant::now(), frames: port.frames(), latest: Instant::now() }
    }
}

/// The most frames that the router got beyond the total rate between any two readings. A delay only lowers it.
fn excess(readings: &[Reading]) -> u64 {
    let between = |first: &Reading, last: &Reading| {
        let allowed = (last.latest - first.earliest).as_secs_f64() * f64::from(Rates::TOTAL);
        (last.frames - first.frames).saturating_sub(allowed as u64)
    };
    let pairs = (0..readings.len()).flat_map(|last| (0..last).map(move |first| (first, last)));
    pairs.map(|(first, last)| between(&readings[first], &readings[last])).max().unwrap_or(0)
}
