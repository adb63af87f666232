//! hopguard between the two ends of a pusher, which shares core 0 with the scheduler.

use std::ffi::OsStr;
use std::process::Command;
use std::{fs, thread};

use hopguard_tests::pushed::{Cables, Outcome, Pusher, Trial};
use hopguard_tests::{Guard, succeed};
use nix::sched::{CpuSet, sched_setaffinity};
use nix::unistd::{Pid, gettid};

use crate::program::Program;
use crate::setting::{self, v4_peer};

const PUSHERS_PRIORITY: &str = "1";
/// Higher, so that the scheduler does not wait for the pusher when it wakes.
const GUARDS_PRIORITY: &str = "2";

pub struct Rig {
    pub guard: Guard,
    pub pusher: Pusher,
}

/// One time slice of any other process would fill the ring.
fn make_real_time(thread: impl AsRef<OsStr>, priority: &str) {
    succeed(Command::new("chrt").args(["--fifo", "--pid", priority]).arg(thread));
}

impl Rig {
    /// The probes are in the first of the `sessions`.
    pub fn start(program: &Program, sessions: &str, ring: usize, floods: &[Vec<Vec<u8>>]) -> Self {
        let cables = Cables::default();
        let [wire, router] = cables.devices();
        let guard = program.start(&setting::appliance("", sessions, &wire, &router));
        let pusher = Pusher::connect(cables, ring, v4_peer(0).into(), floods);
        for thread in fs::read_dir(format!("/proc/{}/task", guard.process.id())).expect("its threads").flatten() {
            let name = fs::read_to_string(thread.path().join("comm")).unwrap_or_default();
            if name.starts_with("worker") || name.starts_with("scheduler") {
                make_real_time(thread.file_name(), GUARDS_PRIORITY);
            }
        }
        Self { guard, pusher }
    }

    pub fn run(&mut self, trial: Trial) -> Outcome {
        // A thread of its own, so that no later process inherits the core or the priority.
        let push = || {
            let mut cores = CpuSet::new();
            make_real_time(gettid().to_string(), PUSHERS_PRIORITY);
            cores.set(0).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores)).expect("core 0");
            self.pusher.run(trial)
        };
        thread::scope(|scope| scope.spawn(push).join()).expect("the trial")
    }

    pub fn stop(mut self) {
        self.guard.stop();
    }
}
