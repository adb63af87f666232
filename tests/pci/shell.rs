//! The guest's shell, at the far end of a serial port.

use std::cell::Cell;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::net::UnixStream;
use std::time::Duration;

/// For a boot or a command, on a busy machine. Nothing that passes waits this long.
const PATIENCE: Duration = Duration::from_secs(180);
const END: &str = "ended-with-status ";

pub struct Shell {
    port: UnixStream,
    is_lost: Cell<bool>,
}

impl Shell {
    /// Waits for the guest to boot.
    pub fn new(port: UnixStream) -> Self {
        port.set_read_timeout(Some(PATIENCE)).expect("a socket");
        let is_ready = BufReader::new(&port).split(b'\n').map_while(Result::ok).any(|line| line.ends_with(b"ready"));
        assert!(is_ready, "the guest did not boot");
        Self { port, is_lost: Cell::new(false) }
    }

    /// Whether `script` succeeded, and what it printed. `None` once the guest has stopped answering.
    pub fn attempt(&self, script: &str) -> Option<(bool, String)> {
        if self.is_lost.replace(true) {
            return None;
        }
        writeln!(&self.port, "(set -e\n{script}\n) </dev/null; echo {END}$?").ok()?;
        let mut output = String::new();
        for line in BufReader::new(&self.port).split(b'\n') {
            output += &String::from_utf8_lossy(&line.ok()?);
            if let Some((printed, status)) = output.rsplit_once(END) {
                self.is_lost.set(false);
                return Some((status == "0", printed.trim_end().to_owned()));
            }
            output.push('\n');
        }
        None
    }

    /// Runs a script that must succeed, and returns what it printed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        let Some((succeeded, output)) = self.attempt(script) else { panic!("the guest did not answer `{script}`") };
        assert!(succeeded, "`{script}` failed in the guest:\n{output}");
        output
    }

    /// A file's text, or none if there is no such file.
    pub fn read(&self, path: &str) -> String {
        self.run(&format!("[ ! -e {path} ] || cat {path}"))
    }

    pub fn write(&self, path: &str, text: &str) {
        self.run(&format!("cat >{path} <<'END-OF-FILE'\n{text}\nEND-OF-FILE"));
    }

    /// Runs commands as a user would type them: with Debian's programs rather than busybox's, and with `sudo`.
    pub fn type_in(&self, commands: &str) -> (bool, String) {
        self.write("/tmp/typed", &format!("sudo() {{ \"$@\"; }}\n{commands}"));
        self.attempt("/usr/bin/bash -e /tmp/typed").expect("an answer from the guest")
    }
}
