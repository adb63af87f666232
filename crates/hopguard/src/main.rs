//! The `hopguard` command.

mod alarms;
mod cli;
mod commands;
mod control;
mod daemon;
mod failure;
mod floods;
mod input;
mod metrics;
mod server;
mod text;

use std::io::{self, Write};
use std::process::ExitCode;

use clap::Parser;
use tracing::Level;

use crate::commands::{Cli, Command, LogFormat};

#[global_allocator]
static ALLOCATOR: dpdk::HugePageAllocator = dpdk::HugePageAllocator;

fn main() -> ExitCode {
    let cli = Cli::parse();
    let level = match (cli.verbose, &cli.command) {
        (true, _) => Level::DEBUG,
        (false, Command::Run(_)) => Level::INFO,
        (false, _) => Level::WARN,
    };
    let logs = tracing_subscriber::fmt().with_max_level(level).with_writer(io::stderr).log_internal_errors(false);
    match cli.log_format {
        LogFormat::Text => logs.with_target(false).init(),
        LogFormat::Json => logs.json().flatten_event(true).init(),
    }

    let Err(error) = cli.command.run() else { return ExitCode::SUCCESS };
    if failure::is_closed_pipe(&error) {
        return ExitCode::SUCCESS;
    }
    match cli.log_format {
        LogFormat::Text => drop(writeln!(io::stderr(), "error: {}", text::printable_lines(&format!("{error:#}")))),
        LogFormat::Json => tracing::error!("{error:#}"),
    }
    dpdk::exit_at_once(failure::exit_code(&error))
}
