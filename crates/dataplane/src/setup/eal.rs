//! The EAL's command line.

use std::fs;

use dpdk::Eal;
use hopguard_config::{Config, Device};

use super::Cores;
use super::sizes::Sizes;
use crate::Error;

const SMALL_PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
/// For rings, drivers and the EAL itself.
const OVERHEAD: usize = 64 << 20;

pub(super) fn start(config: &Config, cores: &Cores, sizes: &[Sizes]) -> Result<Eal, Error> {
    let own = &config.dpdk.eal_args;
    let given = |options: &[&str]| {
        own.iter().any(|arg| options.iter().any(|option| arg.starts_with(option)))
    };
    let need = |page_size| OVERHEAD + sizes.iter().map(|link| link.bytes(page_size)).sum::<usize>();
    let ports = config.links.iter().flat_map(|link| [&link.wire, &link.router]);
    let pci: Vec<&Device> = ports.filter(|port| matches!(port, Device::Pci { .. })).collect();

    let (needed, free) = (need(HUGE_PAGE), free_hugepage_bytes());
    let asks_for_huge = given(&["--huge-", "--socket-mem", "--numa-mem", "--in-memory"]);
    let huge = !given(&["--no-huge"]) && (free >= needed || asks_for_huge || !pci.is_empty());
    if huge && free < needed {
        return Err(Error::Unfit(format!(
            "this configuration needs {} MiB of hugepages and {} MiB are free; reserve them with `sudo sysctl vm.nr_hugepages={}`, \
             or add \"--no-huge\" to dpdk.eal_args",
            needed >> 20,
            free >> 20,
            needed.div_ceil(HUGE_PAGE).next_multiple_of(64)
        )));
    }

    // Nothing is shared through files, so any number of instances can run, and none leaves any behind.
    let mut args = vec!["--no-telemetry".to_owned(), "--file-prefix=hopguard".into()];
    if huge {
        args.extend((!given(&["--huge-"])).then(|| "--in-memory".into()));
    } else {
        args.push("--no-shconf".into());
        args.extend((!given(&["--no-huge"])).then(|| "--no-huge".into()));
        args.extend((!given(&["-m"])).then(|| format!("-m{}", need(SMALL_PAGE) >> 20)));
    }
    args.extend(
        (!given(&["-l", "-c", "--lcores"])).then(|| format!("--lcores=0@{}", cores.scheduler)),
    );
    if pci.is_empty() {
        args.extend((!given(&["--no-pci"])).then(|| "--no-pci".into()));
        args.extend((!given(&["--iova-mode"])).then(|| "--iova-mode=va".into()));
    }
    args.extend(pci.iter().map(|device| format!("--allow={device}")));
    args.retain(|arg| {
        !(arg == "--in-memory" && given(&["--in-memory"])
            || arg.starts_with("--file-prefix") && given(&["--file-prefix"]))
    });
    args.extend_from_slice(own);

    tracing::debug!("EAL arguments: {}", args.join(" "));
    let eal = Eal::init(&args).map_err(|error| match own.is_empty() {
        true => Error::Failed(format!("{error}; run with -v to see all of DPDK's log")),
        false => Error::Unfit(format!("{error}; check dpdk.eal_args")),
    })?;
    tracing::info!(hugepages = huge, workers = ?cores.workers, scheduler = cores.scheduler, "{} started", dpdk::version());
    Ok(eal)
}

/// Over all page sizes.
fn free_hugepage_bytes() -> usize {
    let free_of_size = |entry: fs::DirEntry| {
        let name = entry.file_name();
        let kilobytes: usize =
            name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count =
            |file| fs::read_to_string(entry.path().join(file)).ok()?.trim().parse::<usize>().ok();
        Some(count("free_hugepages")?.saturating_sub(count("resv_hugepages")?) * (kilobytes << 10))
    };
    fs::read_dir("/sys/kernel/mm/hugepages")
        .into_iter()
        .flatten()
        .flatten()
        .filter_map(free_of_size)
        .sum()
}
