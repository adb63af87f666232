//! The EAL's command line.

use std::collections::BTreeMap;

use dpdk::{Eal, PoolMemory};
use hopguard_config::{Config, Device};

use super::hugepages::Hugepages;
use super::pci::Card;
use super::sizes::Sizes;
use super::{Cores, advice, ports, rights};
use crate::Error;

const SMALL_PAGE: usize = 4096;
const HUGE_PAGE: usize = 2 << 20;
/// For rings, drivers and the EAL itself.
pub(super) const OVERHEAD: usize = 64 << 20;

/// The memory of a link's two pools. A pool that has none is made in the EAL's.
pub(super) struct OwnMemory {
    pub(super) wire: Option<PoolMemory>,
    pub(super) router: Option<PoolMemory>,
}

/// Also returns each link's own memory.
pub(super) fn start(config: &Config, cores: &Cores, sizes: &[Sizes]) -> Result<(Eal, Vec<OwnMemory>), Error> {
    let (args, huge) = arguments(config, cores, sizes)?;
    tracing::debug!("EAL arguments: {}", args.join(" "));
    let memory_of = |(link, sizes): (_, &Sizes)| {
        let is_own = !huge && ports::joins_interfaces(link);
        let [wire, router] = sizes.pool_bytes(HUGE_PAGE).map(|bytes| is_own.then(|| PoolMemory::new(bytes)).flatten());
        OwnMemory { wire, router }
    };
    // A restart cuts the link until it is done, and the EAL spends most of its part waiting for a clock.
    let (eal, memory) = super::side_by_side(
        || Eal::init(&args),
        || {
            core_affinity::set_for_current(core_affinity::CoreId { id: cores.workers[0] });
            config.links.iter().zip(sizes).map(memory_of).collect()
        },
    );
    let eal = eal.map_err(|error| match (advice::on(&error), config.dpdk.eal_args.is_empty()) {
        (Some(fix), _) => Error::Unfit(format!("{error}; {fix}")),
        (None, true) => Error::Failed(format!("{error}; run with -v to see all of DPDK's log")),
        (None, false) => Error::Unfit(format!("{error}; check dpdk.eal_args")),
    })?;
    tracing::info!(hugepages = huge, workers = ?cores.workers, scheduler = cores.scheduler, "{} started", dpdk::version());
    Ok((eal, memory))
}

/// Also returns whether they ask for hugepages.
fn arguments(config: &Config, cores: &Cores, sizes: &[Sizes]) -> Result<(Vec<String>, bool), Error> {
    let own = &config.dpdk.eal_args;
    let given = |options: &[&str]| own.iter().any(|arg| options.iter().any(|option| arg.starts_with(option)));
    let need = |page_size| {
        let links = config.links.iter().zip(sizes);
        let in_eal = links.filter(|(link, _)| page_size == HUGE_PAGE || !ports::joins_interfaces(link));
        OVERHEAD + in_eal.map(|(_, sizes)| sizes.bytes(page_size)).sum::<usize>()
    };
    let ports = config.links.iter().flat_map(|link| [&link.wire, &link.router]);
    let pci: Vec<&Device> = ports.clone().filter(|port| matches!(port, Device::Pci { .. })).collect();

    let (needed, hugepages) = (need(HUGE_PAGE), Hugepages::read());
    let asks_for_huge = given(&["--huge-", "--socket-mem", "--numa-mem", "--in-memory"]);
    let huge = !given(&["--no-huge"]) && (hugepages.free() >= needed || asks_for_huge || !pci.is_empty());
    let cards: Vec<Card> = ports.clone().filter_map(ports::card).collect();
    let must_be_huge = cards.iter().any(Card::uses_physical_addresses);
    if huge && let Some(shortage) = hugepages.shortage(needed, &pools_by_node(config, sizes)) {
        let otherwise = if must_be_huge { "" } else { ", or add \"--no-huge\" to dpdk.eal_args" };
        return Err(Error::Unfit(shortage + otherwise));
    }
    if !huge && must_be_huge {
        return Err(Error::Unfit(
            "a card without an IOMMU needs hugepages; remove \"--no-huge\" from dpdk.eal_args".into(),
        ));
    }
    let locked = if huge { needed } else { need(SMALL_PAGE) };
    if let Some(most) = rights::lockable().filter(|most| *most < locked && cards.iter().any(Card::locks_memory)) {
        let (locked, most, fix) = (locked >> 20, most >> 20, rights::LOCK_MORE);
        return Err(Error::Unfit(format!(
            "vfio must lock {locked} MiB of memory, and this process may lock {most} MiB; {fix}"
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
    let allowed = pci.iter().map(|device| format!("--allow={device}"));
    Ok((defaults.chain(allowed).chain(own.iter().cloned()).collect(), huge))
}

/// The bytes of hugepages that must be on each NUMA node: a card's pool is made on the card's.
fn pools_by_node(config: &Config, sizes: &[Sizes]) -> BTreeMap<u32, usize> {
    let mut nodes = BTreeMap::new();
    for (link, sizes) in config.links.iter().zip(sizes) {
        for (port, bytes) in [&link.wire, &link.router].into_iter().zip(sizes.pool_bytes(HUGE_PAGE)) {
            if let Some(node) = ports::card(port).and_then(|card| card.node) {
                *nodes.entry(node).or_default() += bytes;
            }
        }
    }
    nodes
}
