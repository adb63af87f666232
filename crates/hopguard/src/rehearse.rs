//! The child process that tries a reload before the appliance does, with no more memory than that has to spare.
//!
//! It prints the file's text and exits with 0, or prints why the file is refused and exits with 2.

use std::io::{self, Write};
use std::os::unix::process::{CommandExt, ExitStatusExt};
use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};
use std::sync::mpsc;
use std::time::Duration;
use std::{fs, thread};

use anyhow::Result;
use hopguard_config::Machine;
use hopguard_dataplane::Preparer;
use rustix::process::{Resource, getrlimit, setrlimit};

use crate::failure::refused;

pub const PATIENCE: Duration = Duration::from_secs(60);
/// The limits on memory that each process has to itself, and the line of `/proc/self/status` that counts toward each.
const LIMITS: [(Resource, &str); 2] = [(Resource::As, "VmSize:"), (Resource::Data, "VmData:")];

#[derive(clap::Args)]
pub struct Args {
    #[arg(long)]
    config: PathBuf,
    #[arg(long)]
    threads: usize,
    #[arg(long = "core")]
    cores: Vec<usize>,
    /// The bytes that the appliance has taken toward each of its limits
    #[arg(long)]
    taken: Vec<u64>,
}

/// Returns the file's text, if this process can afford to load it.
pub fn in_a_child(path: &Path, machine: &Machine, threads: usize) -> Result<String> {
    let mut command = Command::new("/proc/self/exe");
    command.arg0("hopguard").args(["rehearse", &format!("--threads={threads}")]);
    command.arg([Path::new("--config=").as_os_str(), path.as_os_str()].join("".as_ref()));
    command.args(machine.cores.iter().flatten().map(|core| format!("--core={core}")));
    command.args(LIMITS.map(|(_, line)| format!("--taken={}", taken(line))));
    let output = hopguard_netdev::keep_descriptors_from_children()
        .and_then(|()| command.stdin(Stdio::null()).stderr(Stdio::null()).output());
    let cause = match output {
        Ok(output) if output.status.success() => return Ok(String::from_utf8(output.stdout)?),
        Ok(output) if output.status.code() == Some(2) => return Err(refused(String::from_utf8_lossy(&output.stdout))),
        Ok(output) if output.status.signal().is_some() => {
            return Err(refused(format!(
                "{} needs more memory than the appliance has to spare (a trial ended with {}); run `hopguard check` on it, \
                 and give the appliance more or restart it",
                path.display(),
                output.status
            )));
        }
        Ok(output) => output.status.to_string(),
        Err(error) => error.to_string(),
    };
    // An upgrade can remove the libraries that this program was started with.
    tracing::warn!("reloading without a trial, which could not start: {cause}");
    read(path)
}

/// Anything but a regular file could block, or has been read to its end at the start.
fn read(path: &Path) -> Result<String> {
    if fs::metadata(path).is_ok_and(|file| !file.is_file()) {
        return Err(refused(format!("{} is not a regular file, so it cannot be read again", path.display())));
    }
    Ok(hopguard_config::read_text(path)?)
}

fn taken(line: &str) -> u64 {
    let status = fs::read_to_string("/proc/self/status").unwrap_or_default();
    let kilobytes = status.lines().find_map(|own| own.strip_prefix(line)?.split_whitespace().next()?.parse().ok());
    kilobytes.map_or(0, |kilobytes: u64| kilobytes << 10)
}

impl Args {
    pub fn run(self) -> Result<()> {
        // Where memory is shared, as in a cgroup, the kernel must pick this process.
        let _ = fs::write("/proc/self/oom_score_adj", "1000");
        let mut no_core = getrlimit(Resource::Core);
        no_core.current = Some(0);
        setrlimit(Resource::Core, no_core)?;

        let (path, (sender, outcome)) = (self.config.display().to_string(), mpsc::channel());
        // The appliance also reads on a thread, whose heap takes more address space than the main one.
        thread::spawn(move || sender.send(self.try_out()));
        let late = || refused(format!("reading {path} took more than {} s", PATIENCE.as_secs()));
        let (status, words) = match outcome.recv_timeout(PATIENCE).unwrap_or_else(|_| Err(late())) {
            Ok(text) => (0, text),
            Err(error) => (2, format!("{error:#}")),
        };
        io::stdout().write_all(words.as_bytes())?;
        dpdk::exit_at_once(status)
    }

    fn try_out(self) -> Result<String> {
        for ((resource, line), by_the_appliance) in LIMITS.into_iter().zip(self.taken) {
            let mut limit = getrlimit(resource);
            limit.current = limit.current.map(|most| most.saturating_sub(by_the_appliance.saturating_sub(taken(line))));
            setrlimit(resource, limit)?;
        }
        let text = read(&self.config)?;
        let config =
            hopguard_config::parse(&text, &self.config.display().to_string(), &Machine::with_cores(self.cores))?;
        // Freeing it would only take time.
        std::mem::forget(Preparer::for_threads(self.threads).prepare(config));
        Ok(text)
    }
}
