//! hopguard between the two ends of a pusher, which shares core 0 with the scheduler.

use hopguard_tests::Guard;
use hopguard_tests::pushed::{Cables, Outcome, Pusher, Trial, prioritise};

use crate::program::Program;
use crate::setting::{self, v4_peer};

pub struct Rig {
    pub guard: Guard,
    pub pusher: Pusher,
}

impl Rig {
    /// The probes are in the first of the `sessions`.
    pub fn start(program: &Program, sessions: &str, ring: usize, floods: &[Vec<Vec<u8>>]) -> Self {
        let cables = Cables::default();
        let [wire, router] = cables.devices();
        let guard = program.start(&setting::appliance("", sessions, &wire, &router));
        let pusher = Pusher::connect(cables, ring, v4_peer(0).into(), floods);
        prioritise(&guard);
        Self { guard, pusher }
    }

    pub fn run(&mut self, trial: Trial) -> Outcome {
        self.pusher.run_in_real_time(trial)
    }

    pub fn stop(mut self) {
        self.guard.stop();
    }
}
