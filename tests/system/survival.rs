//! No signal, file or stuck reader ends the appliance or holds up its main thread.

use std::fs::{self, File};
use std::io::{Read, Write};
use std::os::unix::fs::OpenOptionsExt;
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::os::unix::process::ExitStatusExt;
use std::process::Command;

use hopguard_tests::{Folder, Guard, PATIENCE, Process, binary, eventually, succeed};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;

use crate::{SESSIONS, link};

fn idle() -> String {
    format!("{SESSIONS}{}", link("net_null1,no-rx=1", "net_null0"))
}

/// systemd's end of the watchdog.
struct Watchdog(UnixDatagram);

impl Watchdog {
    /// Waits for several signs of life. The socket holds only a few, so they cannot all be old.
    fn hear(&self) {
        self.0.set_read_timeout(Some(PATIENCE)).unwrap();
        for _ in 0..15 {
            self.0.recv(&mut [0; 64]).expect("the watchdog has stopped");
        }
    }
}

#[test]
fn a_stray_signal_is_ignored_and_a_fatal_one_is_explained() {
    let mut guard = Guard::start(&idle());
    for signal in ["IO", "USR1", "USR2", "ALRM", "PIPE", "XFSZ", "RTMIN", "RTMIN+1", "RTMAX"] {
        succeed(Command::new("bash").args(["-c", &format!("kill -s {signal} {}", guard.process.id())]));
    }
    guard.stop();
    for signal in [Signal::SIGSEGV, Signal::SIGBUS, Signal::SIGABRT] {
        let mut guard = Guard::start(&idle());
        succeed(Command::new("prlimit").args(["--core=0", &format!("--pid={}", guard.process.id())]));
        guard.process.signal(signal);
        assert_eq!(guard.process.wait().signal(), Some(signal as i32));
        assert!(guard.process.log().contains(&format!("error: ended by {signal}")));
    }
}

#[test]
fn a_full_log_costs_lines_which_are_counted_and_nothing_else() {
    let folder = Folder::default();
    folder.write("hopguard.toml", idle());
    succeed(Command::new("mkfifo").arg(folder.path("log")));
    let mut log =
        File::options().read(true).write(true).custom_flags(nix::libc::O_NONBLOCK).open(folder.path("log")).unwrap();
    let fill = |log: &mut File| while log.write(b"\n").is_ok() {};
    fill(&mut log);
    let watchdog = Watchdog(UnixDatagram::bind(folder.path("notify")).unwrap());
    let run = "exec \"$0\" run -v --config hopguard.toml --socket control.sock --summary summary.json >log 2>&1";
    let mut shell = Command::new("sh");
    shell
        .args(["-c", run])
        .arg(binary("hopguard"))
        .current_dir(folder.root())
        .env("NOTIFY_SOCKET", folder.path("notify"));
    let mut guard = Guard { process: Process::spawn(&mut shell), folder };
    watchdog.hear();
    drop(watchdog);

    // With -v, each client that leaves without its answer makes a line.
    eventually("lines are dropped", || {
        (0..20).for_each(|_| drop(UnixStream::connect(guard.socket())));
        (0..20).for_each(|_| {
            drop(UnixStream::connect(guard.socket()));
            guard.counter("/reloads");
        });
        guard.counter("/log_lines_dropped") != 0
    });
    succeed(&mut guard.command(&["reload"]));
    let mut text = Vec::new();
    eventually("the log owns up", || {
        let _ = log.read_to_end(&mut text);
        String::from_utf8_lossy(&text).contains("lines were left out of this log")
    });
    fill(&mut log);
    guard.stop();
}

fn many_sessions(count: u32) -> String {
    let session =
        |at: u32| format!("[[session]]\nprotocol = 'bgp'\npeer = '2001:db8:1::{:x}:{:x}'\n", at >> 16, at & 0xffff);
    idle() + &(0..count).map(session).collect::<String>()
}

#[track_caller]
fn assert_refused(mut client: Process, words: &str) {
    let (status, log) = (client.wait(), client.log());
    assert!(status.code() == Some(2) && log.contains(words) && log.contains("still running"), "{log}");
}

#[test]
fn a_file_that_needs_more_memory_than_there_is_or_would_block_is_refused() {
    let mut guard = Guard::start(&idle());
    // Its threads' heaps are set up by their first use.
    succeed(&mut guard.command(&["reload"]));
    let most = (guard.process.kilobytes("VmData") << 10) + (48 << 20);
    succeed(Command::new("prlimit").args([format!("--data={most}"), format!("--pid={}", guard.process.id())]));
    guard.rewrite(&many_sessions(250_000 - 2));
    assert_refused(
        Process::spawn(&mut guard.command(&["reload"])),
        "needs more memory than the appliance has to spare",
    );

    fs::remove_file(guard.folder.path("hopguard.toml")).unwrap();
    succeed(Command::new("mkfifo").arg(guard.folder.path("hopguard.toml")));
    assert_refused(Process::spawn(&mut guard.command(&["reload"])), "is not a regular file");

    guard.rewrite(&many_sessions(100));
    assert_eq!(succeed(&mut guard.command(&["reload"])), "Reloaded: 102 sessions.\n");
    guard.stop();
}

#[test]
fn the_watchdog_and_show_go_on_however_long_a_file_takes_to_read() {
    let folder = Folder::default();
    let watchdog = Watchdog(UnixDatagram::bind(folder.path("notify")).unwrap());
    let mut guard = Guard::launch(&idle(), &[], |run| Process::spawn(run.env("NOTIFY_SOCKET", folder.path("notify"))));
    guard.rewrite(&many_sessions(250_000 - 2));
    let client = Process::spawn(&mut guard.command(&["reload"]));
    let mut reader = None;
    eventually("a child reads the file", || {
        let threads = fs::read_dir(format!("/proc/{}/task", guard.process.id())).unwrap().flatten();
        let mut children = threads.filter_map(|thread| fs::read_to_string(thread.path().join("children")).ok());
        reader = children.find_map(|child| child.trim().parse().ok().map(Pid::from_raw));
        reader.is_some()
    });
    kill(reader.unwrap(), Signal::SIGSTOP).unwrap();
    watchdog.hear();
    drop(watchdog);
    assert_eq!(guard.counter("/session_count"), 3);
    // So does the kernel, when a cgroup runs out of memory.
    kill(reader.unwrap(), Signal::SIGKILL).unwrap();
    assert_refused(client, "needs more memory");
    guard.stop();
}
