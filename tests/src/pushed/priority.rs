//! Real-time priority for a guard and its pusher. One time slice of any other process would fill the ring.

use std::ffi::OsStr;
use std::process::Command;
use std::{fs, thread};

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::{Pid, gettid};

use super::{Outcome, Pusher, Trial};
use crate::Guard;

const PUSHERS_PRIORITY: &str = "1";
/// Higher, so that the scheduler does not wait for the pusher when it wakes.
const GUARDS_PRIORITY: &str = "2";

/// Without the right to it, as in a user namespace, the thread keeps its priority and more trials are spoilt.
fn make_real_time(thread: impl AsRef<OsStr>, priority: &str) {
    let status = Command::new("chrt").args(["--fifo", "--pid", priority]).arg(thread).status();
    if !status.expect("chrt").success() {
        eprintln!("warning: without real-time priority, other processes can make the ring overflow");
    }
}

/// Gives it to a guard's workers and scheduler.
pub fn prioritise(guard: &Guard) {
    for thread in fs::read_dir(format!("/proc/{}/task", guard.process.id())).expect("its threads").flatten() {
        let name = fs::read_to_string(thread.path().join("comm")).unwrap_or_default();
        if name.starts_with("worker") || name.starts_with("scheduler") {
            make_real_time(thread.file_name(), GUARDS_PRIORITY);
        }
    }
}

impl Pusher {
    /// Runs a trial at real-time priority on the first core, since a guard's worker takes the last.
    pub fn run_in_real_time(&mut self, trial: Trial) -> Outcome {
        // A thread of its own, so that no later process inherits the core or the priority.
        let push = || {
            make_real_time(gettid().to_string(), PUSHERS_PRIORITY);
            let (allowed, mut cores) = (sched_getaffinity(Pid::from_raw(0)).expect("its cores"), CpuSet::new());
            let first = (0..CpuSet::count()).find(|core| allowed.is_set(*core) == Ok(true)).expect("a core");
            cores.set(first).and_then(|()| sched_setaffinity(Pid::from_raw(0), &cores)).expect("that core");
            self.run(trial)
        };
        thread::scope(|scope| scope.spawn(push).join()).expect("the trial")
    }
}
