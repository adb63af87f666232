use std::fs::{self, File};
use std::io::Write;
use std::path::PathBuf;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tempfile::NamedTempFile;

use crate::{PATIENCE, within};

/// One of this workspace's programs, from the same build as the caller.
pub fn binary(name: &str) -> PathBuf {
    let own = std::env::current_exe().expect("the path of this program");
    let found = own.ancestors().skip(1).take(2).map(|folder| folder.join(name)).find(|path| path.is_file());
    found.unwrap_or_else(|| panic!("{name} is not built; run `cargo build --workspace` first, as scripts/test does"))
}

pub fn hopguard() -> Command {
    Command::new(binary("hopguard"))
}

/// Runs a command that must succeed, and returns what it printed.
#[track_caller]
pub fn succeed(command: &mut Command) -> String {
    let output = command
        .output()
        .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; scripts/test installs what is needed"));
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
    assert!(output.status.success(), "{command:?} ended with {}:\n{out}{err}", output.status);
    out
}

/// A child that is killed when dropped. If that is because of a panic, its log is printed.
pub struct Process {
    child: Child,
    name: String,
    log: NamedTempFile,
}

impl Process {
    pub fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::with_prefix("hopguard-log-").expect("a log file");
        let sink = || File::options().append(true).open(&log).expect("the log file");
        let child = command.stdin(Stdio::piped()).stdout(sink()).stderr(sink()).spawn();
        let child = child
            .unwrap_or_else(|error| panic!("cannot run {command:?}: {error}; scripts/test installs what is needed"));
        Self { child, name: command.get_program().display().to_string(), log }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    /// Its standard output and error so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn type_line(&mut self, line: &str) {
        writeln!(self.child.stdin.as_mut().expect("its standard input"), "{line}").expect("a reader");
    }

    /// Waits until the log holds `text` at least `times` times.
    #[track_caller]
    pub fn await_log(&mut self, text: &str, times: usize) {
        within(PATIENCE, || self.log().matches(text).count() >= times || !self.is_running());
        assert!(self.log().matches(text).count() >= times, "{} never said {text:?}", self.name);
    }

    pub fn is_running(&mut self) -> bool {
        matches!(self.child.try_wait(), Ok(None))
    }

    pub fn signal(&mut self, signal: Signal) {
        // Once it has been waited for, its id may be another's.
        if self.is_running() {
            kill(Pid::from_raw(self.id() as i32), signal).expect("a child to signal");
        }
    }

    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        assert!(within(PATIENCE, || !self.is_running()), "{} did not end", self.name);
        self.child.wait().expect("its exit status")
    }

    /// A line of `/proc/PID/status` that is in kilobytes, such as `VmRSS`.
    pub fn kilobytes(&self, field: &str) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id())).expect("a running process");
        let value = status
            .lines()
            .find_map(|line| line.strip_prefix(field)?.strip_prefix(':')?.split_whitespace().next()?.parse().ok());
        value.expect("that field")
    }

    /// The CPU time of the threads whose names hold `name`. A hypervisor's stolen time is not in it.
    pub fn cpu_time(&self, name: &str) -> Duration {
        let threads = fs::read_dir(format!("/proc/{}/task", self.id())).expect("a running process").flatten();
        let time = |thread: fs::DirEntry| {
            let read = |file| fs::read_to_string(thread.path().join(file)).ok();
            read("comm").filter(|own| own.contains(name))?;
            read("schedstat")?.split(' ').next()?.parse().ok().map(Duration::from_nanos)
        };
        threads.filter_map(time).sum()
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Daemons remove their temporary files only if they are asked to go.
        self.signal(Signal::SIGCONT);
        self.signal(Signal::SIGTERM);
        if !within(Duration::from_secs(3), || !self.is_running()) {
            let _ = self.child.kill();
        }
        let _ = self.child.wait();
        if std::thread::panicking() {
            let log = self.log();
            let lines: Vec<&str> = log.lines().collect();
            eprintln!("--- the end of {}'s log\n{}", self.name, lines[lines.len().saturating_sub(40)..].join("\n"));
        }
    }
}
