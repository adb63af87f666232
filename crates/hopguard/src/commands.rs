//! The command line. Each command's own arguments are beside its code.

mod audit;
mod capture;
mod check;
mod demo;
mod detach;
mod import;
mod manual;
mod reload;
mod replay;
mod run;
mod show;
mod top;
mod traffic;

use clap::{CommandFactory, Parser, Subcommand};

use crate::log;

/// Enforces GTSM (RFC 5082) on the wire in front of a router's CPU
#[derive(Parser)]
#[command(version, after_help = "Exit status: 0 done, 1 failed while running, 2 bad usage, configuration or input.")]
pub struct Cli {
    #[command(subcommand)]
    pub command: Command,
    /// Log more, DPDK's own messages included
    #[arg(short, long, global = true, display_order = 100)]
    pub verbose: bool,
    /// The form of the log on standard error
    #[arg(long, global = true, value_enum, default_value_t = log::Format::Text, value_name = "FORMAT", display_order = 100)]
    pub log_format: log::Format,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run the appliance
    Run(run::Args),
    /// Flood the real data path with built-in traffic; needs no root, NIC or files
    Demo(demo::Args),
    /// Validate a configuration, and say what it will do
    Check(check::Args),
    /// Judge a capture as the appliance would
    Replay(replay::Args),
    /// Find the sessions in a capture, and whether they are ready for GTSM
    Audit(audit::Args),
    /// Write a configuration from FRR's or BIRD's
    Import(import::Args),
    /// Show a running appliance's counters, and why a session is down
    Show(show::Args),
    /// Watch a running appliance live
    Top(top::Args),
    /// Make a running appliance read its configuration again
    Reload(reload::Args),
    /// Remove the cuts and taps that a stopped appliance has left in the kernel
    Detach(detach::Args),
    /// Sample a running appliance's frames as pcapng, with their verdicts
    Capture(capture::Args),
    /// Write test traffic for a configuration as a capture
    Traffic(traffic::Args),
    /// Print a completion script for a shell
    Completions(manual::Completions),
    /// Write the manual pages to a folder
    #[command(hide = true)]
    Man(manual::Man),
    /// Try a reload for a running appliance
    #[command(hide = true)]
    Rehearse(crate::rehearse::Args),
}

impl Command {
    pub fn run(self) -> anyhow::Result<()> {
        match self {
            Self::Run(args) => args.run(),
            Self::Demo(args) => args.run(),
            Self::Check(args) => args.run(),
            Self::Replay(args) => args.run(),
            Self::Audit(args) => args.run(),
            Self::Import(args) => args.run(),
            Self::Show(args) => args.run(),
            Self::Top(args) => args.run(),
            Self::Reload(args) => args.run(),
            Self::Detach(args) => args.run(),
            Self::Rehearse(args) => args.run(),
            Self::Capture(args) => args.run(),
            Self::Traffic(args) => args.run(),
            Self::Completions(args) => args.run(Cli::command()),
            Self::Man(args) => args.run(Cli::command()),
        }
    }
}
