use std::io::{self, Write};
use std::path::PathBuf;

use anyhow::{Context, Result};
use hopguard_config::{Draft, Machine, import};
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
        write_draft(read(&path, &self.router.addresses)?)
    }
}

/// The configuration goes to standard output, and everything else to standard error.
pub fn write_draft(mut draft: Draft) -> Result<()> {
    let text = draft.finish();
    io::stdout().write_all(text.as_bytes())?;
    draft.warnings.iter().for_each(|warning| text::warn(warning));
    let (enforced, others) = (draft.enforced(), draft.proposals.len() - draft.enforced());
    let _ = writeln!(io::stderr(), "{} enforced, {others} not.", counted(enforced as u64, "session"));
    hopguard_config::parse(&text, "the output", &Machine::default())
        .map(drop)
        .context("the configuration written needs mending by hand")
}
