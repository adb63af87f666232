//! Whether there are enough hugepages, and how to get more.

use std::collections::BTreeMap;
use std::fs;
use std::path::Path;

const USUAL_SIZE: usize = 2 << 20;
/// Advice is rounded up to this many bytes.
const STEP: usize = 128 << 20;

/// The hugepages of the machine, or of one NUMA node.
#[derive(Clone, Copy, Default)]
struct Stock {
    /// Bytes, over all page sizes.
    free: usize,
    /// Pages of the default size, whether in use or not.
    pages: usize,
}

impl Stock {
    fn read(folder: &Path, default_size: usize) -> Self {
        let of_size = |entry: fs::DirEntry| {
            let name = entry.file_name();
            let size = name.to_str()?.strip_prefix("hugepages-")?.strip_suffix("kB")?.parse::<usize>().ok()? << 10;
            let count = |file| fs::read_to_string(entry.path().join(file)).ok()?.trim().parse::<usize>().ok();
            // A node does not say how many are promised to others.
            let free = count("free_hugepages")?.saturating_sub(count("resv_hugepages").unwrap_or(0));
            Some(Self { free: free * size, pages: if size == default_size { count("nr_hugepages")? } else { 0 } })
        };
        let sizes = fs::read_dir(folder).into_iter().flatten().flatten().filter_map(of_size);
        sizes.fold(Self::default(), |sum, size| Self { free: sum.free + size.free, pages: sum.pages + size.pages })
    }
}

pub(super) struct Hugepages {
    /// The size that `vm.nr_hugepages` counts in.
    size: usize,
    all: Stock,
    nodes: BTreeMap<u32, Stock>,
}

impl Hugepages {
    pub(super) fn read() -> Self {
        let meminfo = fs::read_to_string("/proc/meminfo").unwrap_or_default();
        let kilobytes = |line: &str| line.strip_prefix("Hugepagesize:")?.split_whitespace().next()?.parse().ok();
        let size = meminfo.lines().find_map(kilobytes).map_or(USUAL_SIZE, |kilobytes: usize| kilobytes << 10);
        let node = |entry: fs::DirEntry| {
            let node = entry.file_name().to_str()?.strip_prefix("node")?.parse().ok()?;
            Some((node, Stock::read(&entry.path().join("hugepages"), size)))
        };
        let nodes = fs::read_dir("/sys/devices/system/node").into_iter().flatten().flatten().filter_map(node).collect();
        Self { size, all: Stock::read(Path::new("/sys/kernel/mm/hugepages"), size), nodes }
    }

    pub(super) fn free(&self) -> usize {
        self.all.free
    }

    /// What is lacking, with the fix. Of `needed` bytes, `pools` must be on the nodes of their ports.
    pub(super) fn shortage(&self, needed: usize, pools: &BTreeMap<u32, usize>) -> Option<String> {
        let anywhere = needed.saturating_sub(pools.values().sum());
        let on_node = |(node, pools): (&u32, &usize)| {
            // `vm.nr_hugepages` would spread them over all the nodes.
            let stock = self.nodes.get(node).filter(|stock| self.nodes.len() > 1 && stock.free < *pools)?;
            Some(format!(
                "the ports on NUMA node {node} need {} MiB of hugepages there and {} MiB are free; reserve them with \
                 `echo {} | sudo tee /sys/devices/system/node/node{node}/hugepages/hugepages-{}kB/nr_hugepages`",
                pools >> 20,
                stock.free >> 20,
                self.pages_for(pools + anywhere, *stock),
                self.size >> 10
            ))
        };
        let on_nodes: Vec<String> = pools.iter().filter_map(on_node).collect();
        if !on_nodes.is_empty() {
            return Some(on_nodes.join("; and "));
        }
        (self.all.free < needed).then(|| {
            format!(
                "this configuration needs {} MiB of hugepages and {} MiB are free; reserve them with `sudo sysctl vm.nr_hugepages={}`",
                needed >> 20,
                self.all.free >> 20,
                self.pages_for(needed, self.all)
            )
        })
    }

    /// The setting that leaves `needed` bytes free. It counts the pages that others are using, too.
    fn pages_for(&self, needed: usize, stock: Stock) -> usize {
        (stock.pages * self.size + needed - stock.free).next_multiple_of(STEP).div_ceil(self.size)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: usize = 1 << 20;

    /// From each node's free and total pages.
    fn machine(size: usize, nodes: &[(usize, usize)]) -> Hugepages {
        let stock = |(free, pages)| Stock { free: free * size, pages };
        let all = stock(nodes.iter().fold((0, 0), |sum, node| (sum.0 + node.0, sum.1 + node.1)));
        Hugepages { size, all, nodes: (0..).zip(nodes.iter().copied().map(stock)).collect() }
    }

    #[test]
    fn the_advice_allows_for_pages_in_use_and_for_their_size() {
        let advice = |size, node| machine(size, &[node]).shortage(200 * MIB, &[(0, 136 * MIB)].into());
        assert!(advice(2 * MIB, (0, 0)).unwrap().ends_with("vm.nr_hugepages=128`"));
        assert!(advice(2 * MIB, (12, 512)).unwrap().ends_with("vm.nr_hugepages=640`"));
        assert!(advice(1024 * MIB, (0, 2)).unwrap().ends_with("vm.nr_hugepages=3`"));
        assert_eq!(advice(2 * MIB, (100, 100)), None);
    }

    #[test]
    fn pages_on_another_node_than_the_ports_do_not_count() {
        let machine = machine(2 * MIB, &[(512, 512), (10, 10)]);
        let advice = machine.shortage(200 * MIB, &[(1, 136 * MIB)].into()).unwrap();
        assert!(advice.contains("node 1 need 136 MiB of hugepages there and 20 MiB are free"), "{advice}");
        assert!(advice.contains("echo 128 | sudo tee /sys/devices/system/node/node1/hugepages/hugepages-2048kB/"));
        assert_eq!(machine.shortage(200 * MIB, &[(0, 136 * MIB)].into()), None);
        assert_eq!(machine.shortage(200 * MIB, &BTreeMap::new()), None);
    }
}
