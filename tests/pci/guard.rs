//! `hopguard run`, in the guest.

use std::time::Duration;

use hopguard_tests::{assert_balanced, eventually, number};
use serde_json::Value;

use crate::machine::{Machine, Router};

pub const CONFIG: &str = "/etc/hopguard/hopguard.toml";
/// The default spins on a NIC, which would keep two of the host's cores busy.
pub const SLEEPING: &str = "dpdk.idle = 'sleep'\n";

/// It is killed when dropped. If that is because of a panic, its log and the kernel's are printed.
pub struct Guard<'a>(&'a Machine);

/// Waits for something that costs the guest time to find out.
#[track_caller]
pub fn in_time(what: &str, mut is_true: impl FnMut() -> bool) {
    eventually(what, || {
        is_true() || {
            std::thread::sleep(Duration::from_millis(250));
            false
        }
    });
}

impl<'a> Guard<'a> {
    /// Starts it on the machine's ports, with `settings` before the link, and waits until it runs.
    pub fn start(machine: &'a Machine, settings: &str, mtu: usize) -> Self {
        Self::start_with(machine, &format!("{SLEEPING}{settings}{}", machine.link(mtu)))
    }

    pub fn start_with(machine: &'a Machine, config: &str) -> Self {
        let guard = Self::spawn(machine, config);
        in_time("hopguard runs", || {
            assert_eq!(guard.status(), None, "hopguard ended");
            guard.log().contains("running")
        });
        if machine.router == Router::Tap {
            machine.extend_tap();
        }
        guard
    }

    /// Starts it where it must refuse to run, with a message that holds each of `words`. Returns the message.
    #[track_caller]
    pub fn refusal(machine: &'a Machine, mtu: usize, words: &[&str]) -> String {
        let guard = Self::spawn(machine, &format!("{SLEEPING}{}", machine.link(mtu)));
        assert_eq!(guard.wait(), 2, "the exit status");
        let log = guard.log();
        words.iter().for_each(|word| assert!(log.contains(word), "the message lacks {word:?}"));
        log
    }

    fn spawn(machine: &'a Machine, config: &str) -> Self {
        machine.shell.write(CONFIG, config);
        machine.shell.run(&format!(
            "cd /tmp; rm -f pid status summary.json; : >log
             (set +e; hopguard run --config {CONFIG} --summary summary.json & echo $! >pid; wait $!; echo $? >status) >>log 2>&1 &
             until [ -s pid ]; do sleep 0.1; done"
        ));
        Self(machine)
    }

    pub fn log(&self) -> String {
        self.0.shell.read("/tmp/log")
    }

    /// Its exit status, once it has one.
    pub fn status(&self) -> Option<u8> {
        self.0.shell.read("/tmp/status").parse().ok()
    }

    #[track_caller]
    pub fn wait(&self) -> u8 {
        in_time("hopguard ends", || self.status().is_some());
        self.status().expect("a status")
    }

    pub fn signal(&self, name: &str) {
        self.0.shell.run(&format!("kill -{name} $(cat /tmp/pid)"));
    }

    pub fn show(&self) -> Value {
        serde_json::from_str(&self.0.shell.run("hopguard show --json")).expect("JSON")
    }

    pub fn counter(&self, pointer: &str) -> u64 {
        number(&self.show(), pointer)
    }

    /// Ends it cleanly, and returns the summary, which must account for every frame and mbuf.
    #[track_caller]
    pub fn stop(&self) -> Value {
        self.signal("TERM");
        assert_eq!(self.wait(), 0, "the exit status");
        let summary = serde_json::from_str(&self.0.shell.read("/tmp/summary.json")).expect("JSON");
        assert_balanced(&summary);
        summary
    }
}

impl Drop for Guard<'_> {
    fn drop(&mut self) {
        let shell = &self.0.shell;
        if std::thread::panicking() {
            let (_, logs) =
                shell.attempt("tail -n 30 /tmp/log; echo --- the kernel; dmesg | tail -n 3").unwrap_or_default();
            eprintln!("--- the end of hopguard's log\n{logs}");
        }
        shell.attempt("cd /tmp; [ -s status ] || kill -KILL $(cat pid); until [ -s status ]; do sleep 0.1; done");
    }
}
