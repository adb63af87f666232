//! A data-path thread that dies ends the process, whoever notices first.
//!
//! hopguard has no switch for this. An idle thread naps, and the standard library panics if a nap fails, so these
//! tests trace a thread and change what its system call returns.

#![cfg(target_arch = "x86_64")]

use std::fs;

use hopguard_tests::{Folder, Guard, Process, eventually, number, succeed};
use nix::libc;
use nix::sys::ptrace;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, waitpid};
use nix::unistd::Pid;

use crate::{SESSIONS, link, numbered, reading};

fn idle_guard() -> Guard {
    Guard::start(&format!("dpdk.idle = 'sleep'{SESSIONS}{}", link("net_null1,no-rx=1", "net_null0")))
}

fn thread(guard: &Guard, name: &str) -> Option<Pid> {
    let mut threads = fs::read_dir(format!("/proc/{}/task", guard.process.id())).ok()?.flatten();
    let named = threads.find(|entry| fs::read_to_string(entry.path().join("comm")).is_ok_and(|own| own.trim() == name));
    named?.file_name().to_str()?.parse().ok().map(Pid::from_raw)
}

fn is_nap(call: i64) -> bool {
    [libc::SYS_nanosleep, libc::SYS_clock_nanosleep].contains(&call)
}

/// A thread that is stopped at the end of a nap, until this is dropped.
struct Stopped(Pid);

impl Stopped {
    fn new(guard: &Guard, name: &str) -> Self {
        let stopped = Self(thread(guard, name).unwrap());
        ptrace::seize(stopped.0, ptrace::Options::empty()).unwrap();
        ptrace::interrupt(stopped.0).unwrap();
        // It may not have moved since it was last stopped, so this stop does not count.
        waitpid(stopped.0, Some(WaitPidFlag::__WALL)).unwrap();
        loop {
            ptrace::syscall(stopped.0, None).unwrap();
            waitpid(stopped.0, Some(WaitPidFlag::__WALL)).unwrap();
            let registers = ptrace::getregs(stopped.0).unwrap();
            let call = registers.orig_rax as i64;
            if (is_nap(call) || call == libc::SYS_restart_syscall) && registers.rax == 0 {
                return stopped;
            }
        }
    }

    fn fail_its_nap(self) {
        let registers = libc::user_regs_struct { rax: -libc::EINVAL as u64, ..ptrace::getregs(self.0).unwrap() };
        ptrace::setregs(self.0, registers).unwrap();
    }
}

impl Drop for Stopped {
    fn drop(&mut self) {
        // A traced thread that has ended keeps its process from being waited for.
        if ptrace::detach(self.0, None).is_err() {
            let _ = waitpid(self.0, Some(WaitPidFlag::__WALL));
        }
    }
}

/// Kills the worker once `begin` has made the main thread wait for the threads. The scheduler keeps it waiting.
fn kill_the_worker_during(guard: &mut Guard, begin: impl FnOnce(&mut Guard)) {
    let [_scheduler, worker] = ["scheduler", "worker-0"].map(|name| Stopped::new(guard, name));
    let id = guard.process.id();
    begin(guard);
    eventually("the main thread waits for the others", || {
        let call = fs::read_to_string(format!("/proc/{id}/syscall")).unwrap();
        call.split(' ').next().unwrap().parse().is_ok_and(is_nap)
    });
    worker.fail_its_nap();
    eventually("the death is noticed", || guard.process.log().contains("worker-0 died"));
}

#[track_caller]
fn assert_ends_for(guard: &mut Guard, name: &str) {
    assert_eq!(guard.process.wait().code(), Some(1));
    assert!(guard.process.log().contains(&format!("error: {name} died: it panicked")));
}

#[test]
fn the_death_of_either_thread_ends_the_process() {
    for name in ["worker-0", "scheduler"] {
        let mut guard = idle_guard();
        Stopped::new(&guard, name).fail_its_nap();
        assert_ends_for(&mut guard, name);
    }
}

#[test]
fn a_reload_that_a_thread_is_late_for_is_whole_and_keeps_the_counts() {
    let folder = Folder::default();
    let ports = link(&reading(&folder.capture("in.pcap", [numbered(0).frame().bytes()])), "net_null0");
    let mut guard = Guard::launch(&format!("{SESSIONS}{ports}"), &["--duration", "600"], Process::spawn);
    guard.await_counter("/delivered", 1);
    let late = Stopped::new(&guard, "worker-0");
    for added in [3, 4] {
        guard.rewrite(&format!("{SESSIONS}{ports}[[session]]\nprotocol = 'bgp'\npeer = '192.0.2.{added}'"));
        assert_eq!(succeed(&mut guard.command(&["reload"])), "Reloaded: 3 sessions.\n");
    }
    drop(late);
    eventually("the session has its count again", || guard.show()["sessions"][1]["trusted"] == 1);
    assert_eq!(number(&guard.stop(), "/reloads"), 2);
}

#[test]
fn a_death_at_the_end_of_a_capture_ends_the_process() {
    let mut guard = idle_guard();
    let file = guard.folder.path("sample.pcapng");
    let mut client = Process::spawn(guard.command(&["capture"]).arg("--output").arg(&file));
    eventually("the capture has begun", || fs::metadata(&file).is_ok_and(|file| file.len() != 0));
    // It is a round after that by the second nap, so both threads then hold the sampler.
    ["scheduler", "worker-0"].repeat(2).into_iter().for_each(|name| drop(Stopped::new(&guard, name)));
    kill_the_worker_during(&mut guard, |_| client.signal(Signal::SIGINT));
    assert_ends_for(&mut guard, "worker-0");
}

#[test]
fn a_death_while_stopping_is_no_clean_exit() {
    let mut guard = idle_guard();
    kill_the_worker_during(&mut guard, |guard| guard.process.signal(Signal::SIGTERM));
    assert_ends_for(&mut guard, "worker-0");
}
