//! A wire that can overflow: a paced source at the far end of both of a guard's ports.
//!
//! ```text
//!   pusher ══ memif ══▶ wire ── hopguard ── router ══ memif ══▶ pusher
//! ```
//!
//! A looped capture waits for its reader. This does not: a frame that finds the ring full is lost, as in a NIC.

mod memif;
mod pacing;
mod priority;
mod probes;

use std::net::IpAddr;
use std::path::PathBuf;
use std::time::{Duration, Instant};

use hopguard_packet::BURST;

pub use self::memif::Memif;
use self::memif::Stored;
use self::pacing::Run;
pub use self::priority::prioritise;
use self::probes::Probes;
use crate::{Folder, PATIENCE};

/// The deepest ring that memif has.
pub const DEEPEST_RING: usize = 16_384;

/// A flood, with numbered Trusted frames from an adjacent peer among it: the probes.
#[derive(Clone, Copy, Debug)]
pub struct Trial {
    /// Which of the pusher's floods.
    pub flood: usize,
    /// Frames a second, while a pulse lasts.
    pub rate: f64,
    /// In each pulse.
    pub frames: u64,
    pub pulses: u32,
    /// The silence before each pulse but the first.
    pub gap: Duration,
    /// Whether to end at the first frame that finds the ring full.
    pub stops_at_loss: bool,
}

impl Trial {
    /// More than any worker takes.
    pub const FLAT_OUT: f64 = 100e6;

    pub fn steady(flood: usize, rate: f64, frames: u64) -> Self {
        Self { flood, rate, frames, pulses: 1, gap: Duration::ZERO, stops_at_loss: false }
    }
}

#[derive(Clone, Debug, Default)]
pub struct Outcome {
    /// Frames put on the wire, probes included.
    pub offered: u64,
    /// Those that found the ring full.
    pub refused: u64,
    /// The length of the pulses.
    pub seconds: f64,
    pub probes_offered: u64,
    pub probes_refused: u64,
    /// For each probe that came out of the router port in order, the time since it was offered.
    pub delays: Vec<Duration>,
    /// The frames that were sent afterwards, until one came through and showed that the ring was empty.
    pub sweepers: u64,
}

impl Outcome {
    /// In the ring or in the guard. One that comes out of order counts as lost.
    pub fn probes_lost(&self) -> u64 {
        self.probes_offered - self.delays.len() as u64
    }

    /// Any frame that found the ring full might have been a Trusted one.
    pub fn is_lossless(&self) -> bool {
        self.refused == 0 && self.probes_lost() == 0
    }

    /// Frames a second that were in fact offered.
    pub fn rate(&self) -> f64 {
        self.offered as f64 / self.seconds
    }
}

/// The socket on which a guard serves both ports of a link.
#[derive(Default)]
pub struct Cables(Folder);

impl Cables {
    /// The guard's `wire` and `router`.
    pub fn devices(&self) -> [String; 2] {
        [0, 1].map(|id| {
            format!("net_memif{id},id={id},role=server,socket={},socket-abstract=no", self.socket().display())
        })
    }

    fn socket(&self) -> PathBuf {
        self.0.path("memif.sock")
    }
}

/// Stop the guard before dropping this: DPDK unmaps the rings of a client that leaves, even during a poll.
pub struct Pusher {
    wire: Memif,
    router: Memif,
    floods: Vec<Vec<Stored>>,
    peer: IpAddr,
    trials: u32,
    _cables: Cables,
}

impl Pusher {
    /// Connects to the guard that is running on `cables`, with a ring of `ring` frames on the wire. The probes
    /// are BGP from `peer` to 192.0.2.1.
    pub fn connect(cables: Cables, ring: usize, peer: IpAddr, floods: &[Vec<Vec<u8>>]) -> Self {
        let (wire, floods) = Memif::connect(&cables.socket(), 0, ring, floods);
        let (router, _) = Memif::connect(&cables.socket(), 1, BURST, &[]);
        Self { wire, router, floods, peer, trials: 0, _cables: cables }
    }

    /// Keeps the calling thread busy until the trial is over and the guard has emptied the ring.
    pub fn run(&mut self, trial: Trial) -> Outcome {
        self.trials += 1;
        let (flood, probes) = (&self.floods[trial.flood], Probes::new(self.peer, self.trials));
        Run { trial, flood, probes, wire: &mut self.wire, router: &mut self.router, outcome: Outcome::default() }
            .finish()
    }

    /// Sends `frames` into the router port, no faster than they come out on the wire.
    pub fn send_as_router(&mut self, frames: &[Vec<u8>]) {
        let began = Instant::now();
        for burst in frames.chunks(BURST) {
            assert!(burst.iter().all(|frame| self.router.send(frame)), "the router port is full");
            for _ in burst {
                while self.wire.receive().is_none() {
                    assert!(began.elapsed() < PATIENCE, "the router's frames did not reach the wire");
                    std::thread::yield_now();
                }
            }
        }
    }
}
