//! The `hopguard` command.

mod alarms;
mod cli;
mod commands;
mod control;
mod daemon;
mod failure;
mod floods;
mod input;
mod log;
mod metrics;
mod rehearse;
mod server;
mod text;

use std::process::ExitCode;

use clap::Parser;
use tracing::Level;

use crate::commands::{Cli, Command};

#[global_allocator]
static ALLOCATOR: dpdk::HugePageAllocator = dpdk::HugePageAllocator;

fn main() -> ExitCode {
    let cli = Cli::parse();
    let level = match (cli.verbose, &cli.command) {
        (true, _) => Level::DEBUG,
        (false, Command::Run(_)) => Level::INFO,
        (false, _) => Level::WARN,
    };
    cli.log_format.init(level);
    if matches!(cli.command, Command::Run(_)) {
        cli.log_format.stop_waiting();
    }

    let error = cli.command.run().err().filter(|error| !failure::is_closed_pipe(error));
    error.iter().for_each(|error| cli.log_format.fail(error));
    log::finish();
    error.map_or(ExitCode::SUCCESS, |error| dpdk::exit_at_once(failure::exit_code(&error)))
}
