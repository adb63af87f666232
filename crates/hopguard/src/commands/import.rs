use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use hopguard_config::{Draft, Machine, Standing, import};
use hopguard_packet::Prefix;

use crate::text::{self, counted};

#[derive(clap::Args)]
pub struct Args {
    /// Whose configuration it is
    #[arg(value_enum, ignore_case = true)]
    daemon: Daemon,
    /// frr.conf, the output of `show running-config`, or bird.conf
    file: PathBuf,
    #[command(flatten)]
    router: RouterArg,
    /// Also give each peer that has no GTSM a session that only monitors, for a share of its own under a flood
    #[arg(long)]
    all: bool,
}

#[derive(Clone, Copy, clap::ValueEnum)]
enum Daemon {
    Frr,
    Bird,
}

#[derive(clap::Args)]
pub struct RouterArg {
    /// One of the router's own addresses; repeat it for each
    #[arg(long = "router", value_name = "ADDRESS", value_parser = hopguard_config::parse_prefix, value_delimiter = ',')]
    pub addresses: Vec<Prefix>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let read = match self.daemon {
            Daemon::Frr => import::frr,
            Daemon::Bird => import::bird,
        };
        let path = if self.file.as_os_str() == "-" { "/dev/stdin".into() } else { self.file };
        write_draft(read(&path, &self.router.addresses)?, self.all)
    }
}

/// The configuration goes to standard output, and everything else to standard error.
pub fn write_draft(mut draft: Draft, all: bool) -> Result<()> {
    draft.monitor_all = all;
    let text = draft.finish();
    io::stdout().write_all(text.as_bytes())?;
    draft.warnings.iter().for_each(|warning| text::warn(warning));
    let _ = writeln!(io::stderr(), "{}", closing_count(&draft));
    hopguard_config::parse(&text, "the output", &Machine::default())
        .map(drop)
        .context("the configuration written needs mending by hand")
}

fn closing_count(draft: &Draft) -> String {
    let (enforced, others) = (counted(draft.enforced() as u64, "session"), draft.proposals.len() - draft.enforced());
    if draft.monitor_all {
        return format!(
            "{enforced} enforced, {} monitored, {} left out.",
            draft.monitored(),
            others - draft.monitored()
        );
    }
    let has_unprotected = draft.proposals.iter().any(|proposal| matches!(proposal.standing, Standing::Unprotected(_)));
    let hint = if has_unprotected { " With --all, peers that have no GTSM get a share of their own too." } else { "" };
    format!("{enforced} enforced, {others} not.{hint}")
}
