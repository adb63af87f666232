//! hopguard on DPDK's PCI drivers, in a machine that QEMU emulates. `scripts/pci-lab` fetches what this needs.

mod cable;
mod checks;
mod guard;
mod machine;
mod model;
mod monitor;
mod shell;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Instant;

use clap::builder::{PossibleValue, PossibleValuesParser};
use clap::{Parser, ValueEnum};

use crate::checks::{CHECKS, Check};
use crate::machine::{Machine, Router};
use crate::model::Model;

#[derive(Parser)]
#[command(bin_name = "scripts/pci-lab", about = "Runs hopguard on DPDK's PCI drivers, under QEMU")]
struct Args {
    /// The NICs to emulate [default: all]
    #[arg(long, value_delimiter = ',')]
    model: Vec<Model>,
    /// What the router's port is [default: both]
    #[arg(long, value_delimiter = ',')]
    router: Vec<Router>,
    /// What to check [default: everything]
    #[arg(value_parser = PossibleValuesParser::new(CHECKS.iter().map(|check| PossibleValue::new(check.name).help(check.about))))]
    check: Vec<String>,
    /// Where the script has unpacked QEMU and the kernel
    #[arg(long, hide = true)]
    files: PathBuf,
    /// The capture that the guest is to judge for `wrappings`
    #[arg(long, hide = true)]
    hear: Option<PathBuf>,
}

/// Those that were asked for, or all.
fn chosen<T: ValueEnum + PartialEq>(asked: &[T]) -> impl Iterator<Item = T> + Clone {
    T::value_variants().iter().filter(|value| asked.is_empty() || asked.contains(value)).cloned()
}

fn name(value: &impl ValueEnum) -> String {
    value.to_possible_value().expect("a name").get_name().to_owned()
}

fn main() -> ExitCode {
    let args = Args::parse();
    if let Some(capture) = &args.hear {
        checks::wrappings::hear(capture);
        return ExitCode::SUCCESS;
    }
    let checks =
        CHECKS.iter().filter(|check| args.check.is_empty() || args.check.iter().any(|name| name == check.name));
    let runs: Vec<(&Check, Router)> =
        checks.flat_map(|check| chosen(&args.router).map(move |router| (check, router))).collect();
    let (mut passed, mut failed) = (0, 0);
    for model in chosen(&args.model) {
        let mut booted: Option<Machine> = None;
        for (check, router) in &runs {
            let began = Instant::now();
            let outcome = catch_unwind(AssertUnwindSafe(|| {
                booted.take_if(|machine| machine.has_iommu != check.wants_iommu);
                let machine = booted.get_or_insert_with(|| Machine::boot(&args.files, model, check.wants_iommu));
                machine.prepare(*router);
                (check.run)(machine)
            }));
            let (verdict, count) = if outcome.is_ok() { ("ok", &mut passed) } else { ("FAILED", &mut failed) };
            *count += 1;
            println!(
                "{:14} to {} {:9} {verdict:6} {:3} s  {}",
                name(&model),
                name(router),
                check.name,
                began.elapsed().as_secs(),
                outcome.as_deref().unwrap_or_default()
            );
            if booted.is_none() {
                return ExitCode::FAILURE;
            }
            if let Some(broken) = booted.take_if(|machine| outcome.is_err() && !machine.is_whole()) {
                eprintln!("--- QEMU's log and the guest's console\n{}", broken.qemu.log());
            }
        }
    }
    println!("pci-lab: {passed} passed, {failed} failed");
    if failed == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
