use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::os::fd::AsFd;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, Result};
use hopguard_config::{Config, Machine};
use hopguard_dataplane::report::Report;
use hopguard_dataplane::{Appliance, Cores, Sessions, allowed_cores, leftovers, usable_cores};

use super::show;
use crate::control::{Listener, SocketArg};
use crate::daemon::{Daemon, Reloader, Remote, Signals};
use crate::failure::refused;
use crate::input::{self, ConfigArg};
use crate::{cli, log, metrics};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    config: ConfigArg,
    /// Stop after this long [default: at SIGINT or SIGTERM, or when every wire is a capture that has ended]
    #[arg(long, value_name = "SECONDS", value_parser = cli::seconds)]
    duration: Option<Duration>,
    /// On exit, write the counters here as JSON
    #[arg(long, value_name = "FILE")]
    summary: Option<PathBuf>,
    #[command(flatten)]
    socket: SocketArg,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let signals = Signals::catch()?;
        let machine = Machine::with_cores(usable_cores());
        let config = hopguard_config::load(&self.config.path, &machine)?;
        config.warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
        let leftovers = leftovers(&config);
        let served = self.serve(config, machine, &signals);
        leftovers().iter().for_each(|leftover| tracing::info!("{leftover}"));

        let (report, mut totals) = (served?, Vec::new());
        show::write_traffic(&mut totals, &report)?;
        // Standard output is often the log's pipe. Its own lock is avoided, since the exit takes that.
        let mut out = File::from(io::stdout().as_fd().try_clone_to_owned()?);
        Ok(log::briefly(move || out.write_all(&totals)).unwrap_or(Ok(()))?)
    }

    fn serve(self, config: Config, machine: Machine, signals: &Signals) -> Result<Report> {
        // What can be refused is refused before any port is touched.
        if let Some(path) = &self.summary {
            let captures =
                config.links.iter().flat_map(|link| [&link.wire, &link.router]).flat_map(|port| port.values("rx_pcap"));
            input::protect(path, &captures.map(Path::new).chain([&*self.config.path]).collect::<Vec<_>>())?;
            check_writable(path)?;
        }
        let (remote, errands) = Remote::new();
        // Threads inherit their cores, and these must keep off the workers'.
        let cores = Cores::choose(&config.dpdk, &allowed_cores());
        cores.confine_housekeeping();
        log::start_writer();
        let _listener = Listener::open(&self.socket, remote.clone())?;
        if let Some(address) = config.metrics.listen {
            metrics::serve(address, remote.clone())?;
        }

        let mut daemon = Daemon {
            appliance: Appliance::start(config, &cores)?,
            reloader: Reloader::new(self.config.path, machine, remote),
            reload_failed: false,
        };
        let config = daemon.appliance.config();
        tracing::info!(links = config.links.len(), sessions = config.rules.sessions.len(), "running");
        if let Err(error) = daemon.serve(errands, signals, self.duration) {
            // A hung thread may be inside a driver, so its ports are left for the kernel to close.
            std::mem::forget(daemon);
            return Err(error);
        }
        let report = daemon.stop(if self.summary.is_some() { &Sessions::All } else { &Sessions::None })?;
        if let Some(path) = &self.summary {
            write_summary(path, &report).with_context(|| format!("cannot write {}", path.display()))?;
        }
        Ok(report)
    }
}

/// Neither creates the file nor empties it, in case the start fails.
fn check_writable(path: &Path) -> Result<()> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    let target = if path.exists() { path } else { folder };
    let access = if path.is_dir() {
        Err(rustix::io::Errno::ISDIR)
    } else {
        rustix::fs::access(target, rustix::fs::Access::WRITE_OK)
    };
    access.map_err(|error| refused(format!("cannot write {}: {error}", path.display())))
}

fn write_summary(path: &Path, report: &Report) -> io::Result<()> {
    let mut out = BufWriter::new(File::create(path)?);
    serde_json::to_writer_pretty(&mut out, report)?;
    out.write_all(b"\n").and_then(|()| out.flush())
}
