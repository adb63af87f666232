use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::process::Command;

use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{Folder, Namespace, Process, eventually, hopguard, succeed};

/// A running `hopguard run`, with a folder of its own.
pub struct Guard {
    pub process: Process,
    pub folder: Folder,
}

impl Guard {
    /// Starts it and waits until it forwards.
    pub fn start(config: &str) -> Self {
        Self::launch(config, &[], Process::spawn)
    }

    pub fn start_in(namespace: &Namespace, config: &str) -> Self {
        Self::launch(config, &[], |command| namespace.spawn(command))
    }

    pub fn launch(config: &str, args: &[&str], spawn: impl FnOnce(&mut Command) -> Process) -> Self {
        let folder = Folder::default();
        folder.write("hopguard.toml", config);
        Self { process: Self::run(&folder, args, spawn), folder }
    }

    /// Ends it with `signal`, and starts it again on the same file.
    pub fn restart(&mut self, namespace: &Namespace, signal: Signal) {
        self.relaunch(signal, |command| namespace.spawn(command));
    }

    pub fn relaunch(&mut self, signal: Signal, spawn: impl FnOnce(&mut Command) -> Process) {
        self.process.signal(signal);
        self.process.wait();
        self.process = Self::run(&self.folder, &[], spawn);
    }

    fn run(folder: &Folder, args: &[&str], spawn: impl FnOnce(&mut Command) -> Process) -> Process {
        let mut command = hopguard();
        command.current_dir(folder.root()).args([
            "run",
            "--config",
            "hopguard.toml",
            "--summary",
            "summary.json",
            "--socket",
            "control.sock",
        ]);
        let mut process = spawn(command.args(args));
        process.await_log("running", 1);
        process
    }

    pub fn socket(&self) -> PathBuf {
        self.folder.path("control.sock")
    }

    /// A command that talks to this instance.
    pub fn command(&self, args: &[&str]) -> Command {
        let mut command = hopguard();
        command.args(args).arg("--socket").arg(self.socket());
        command
    }

    pub fn show(&self) -> Value {
        serde_json::from_str(&succeed(&mut self.command(&["show", "--json"]))).expect("JSON")
    }

    /// One of `show`'s counters, read without starting a process.
    pub fn counter(&self, pointer: &str) -> u64 {
        let mut stream = UnixStream::connect(self.socket()).expect("the control socket");
        let mut line = String::new();
        stream
            .write_all(b"{\"show\":\"None\"}\n")
            .and_then(|()| BufReader::new(stream).read_line(&mut line))
            .expect("an answer");
        number(&serde_json::from_str::<Value>(&line).expect("JSON")["ok"], pointer)
    }

    #[track_caller]
    pub fn await_counter(&self, pointer: &str, at_least: u64) {
        eventually(&format!("{pointer} reaches {at_least}"), || self.counter(pointer) >= at_least);
    }

    /// Replaces the configuration file, without a reload.
    pub fn rewrite(&self, config: &str) {
        fs::rename(self.folder.write("next.toml", config), self.folder.path("hopguard.toml")).expect("a rename");
    }

    pub fn stop(&mut self) -> Value {
        self.process.signal(Signal::SIGTERM);
        self.summary()
    }

    /// Waits for a clean exit, and returns the summary, which must account for every frame and mbuf.
    #[track_caller]
    pub fn summary(&mut self) -> Value {
        let status = self.process.wait();
        assert!(status.success(), "hopguard ended with {status}");
        let summary =
            serde_json::from_slice(&fs::read(self.folder.path("summary.json")).expect("a summary")).expect("JSON");
        assert_balanced(&summary);
        summary
    }
}

#[track_caller]
pub fn number(json: &Value, pointer: &str) -> u64 {
    json.pointer(pointer).and_then(Value::as_u64).unwrap_or_else(|| panic!("no number at {pointer}"))
}

#[track_caller]
pub fn assert_balanced(summary: &Value) {
    let sum = |object: &Value, field: &str| {
        object.as_object().expect("an object").values().map(|value| number(value, field)).sum::<u64>()
    };
    let received = number(summary, "/received");
    assert_eq!(sum(&summary["classes"], ""), received, "every frame has a class");
    assert_eq!(
        sum(&summary["lanes"], "/delivered") + sum(&summary["lanes"], "/dropped"),
        received,
        "every frame is delivered or dropped"
    );
    assert_eq!(sum(&summary["drops"], ""), number(summary, "/dropped"), "every drop has a cause");
    // The benchmark can run a release that has no services.
    for fate in ["/delivered", "/dropped"].into_iter().filter(|_| summary["services"].is_object()) {
        let by_lane = number(&summary["lanes"]["on_link"], fate) + number(&summary["lanes"]["unknown"], fate);
        // A reload can remove a service, and its counts with it.
        let by_service = sum(&summary["services"], fate);
        assert!(by_service == by_lane || number(summary, "/reloads") != 0, "{by_service} of {by_lane} have a service");
    }
    assert_eq!(
        number(summary, "/outbound/delivered") + number(summary, "/outbound/dropped"),
        number(summary, "/outbound/received")
    );
    // af_xdp never gives back the buffers that it has lent to the kernel.
    if !summary["links"].to_string().contains("af_xdp") {
        assert_eq!(number(summary, "/mbufs_in_use"), 0, "every mbuf is back in its pool");
    }
}
