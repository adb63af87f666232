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
    let given = |options: &[&str]| own.iter().any(|arg| options.iter().any(|option| arg.starts_with(option)));
    let need = |page_size| OVERHEAD + sizes.iter().map(|link| link.bytes(page_size)).sum::<usize>();
    let ports = config.links.iter().flat_map(|link| [&link.wire, &link.router]);
    let pci: Vec<&Device> = ports.clone().filter(|port| matches!(port, Device::Pci { .. })).collect();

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
    let shares_memory = ports.clone().any(|port| port.uses("virtio_user") || port.uses("memif"));
    let defaults: [(bool, &[&str], String); 10] = [
        (true, &["--no-telemetry", "--telemetry"], "--no-telemetry".into()),
        (true, &["--file-prefix"], "--file-prefix=hopguard".into()),
        (true, &["-l", "-c", "--lcores"], format!("--lcores=0@{}", cores.scheduler)),
        (huge, &["--in-memory", "--huge-"], "--in-memory".into()),
        // These drivers pass the memory to their peer, which takes only a few descriptors.
        (huge && shares_memory, &["--single-file-segments"], "--single-file-segments".into()),
        (!huge, &["--no-huge"], "--no-huge".into()),
        (!huge, &["--no-shconf"], "--no-shconf".into()),
        (!huge, &["-m"], format!("-m{}", need(SMALL_PAGE) >> 20)),
        (pci.is_empty(), &["--no-pci"], "--no-pci".into()),
        (pci.is_empty(), &["--iova-mode"], "--iova-mode=va".into()),
    ];
    let defaults = defaults.into_iter().filter(|(applies, unless, _)| *applies && !given(unless)).map(|(.., arg)| arg);
    let args: Vec<String> =
        defaults.chain(pci.iter().map(|device| format!("--allow={device}"))).chain(own.iter().cloned()).collect();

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
        let kilobytes: usize = name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse().ok()?;
        let count = |file| fs::read_to_string(entry.path().join(file)).ok()?.trim().parse::<usize>().ok();
        Some(count("free_hugepages")?.saturating_sub(count("resv_hugepages")?) * (kilobytes << 10))
    };
    fs::read_dir("/sys/kernel/mm/hugepages").into_iter().flatten().flatten().filter_map(free_of_size).sum()
}
