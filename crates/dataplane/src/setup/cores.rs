use hopguard_config::Dpdk;
use rustix::thread::{CpuSet, sched_setaffinity};

/// The cores that the calling thread may use.
pub fn allowed_cores() -> Vec<usize> {
    core_affinity::get_core_ids().unwrap_or_default().into_iter().map(|core| core.id).collect()
}

/// The cores that a configuration may name: those, and the ones that `isolcpus` keeps out of every
/// process's own set so that a worker can have them.
pub fn usable_cores() -> Vec<usize> {
    let mut cores = allowed_cores();
    cores.extend(listed(&std::fs::read_to_string("/sys/devices/system/cpu/isolated").unwrap_or_default()));
    cores.sort_unstable();
    cores.dedup();
    cores
}

/// The cores in one of the kernel's lists, such as "2-4,7".
fn listed(list: &str) -> impl Iterator<Item = usize> {
    let range = |part: &str| {
        let (first, last) = part.split_once('-').unwrap_or((part, part));
        Some(first.parse().ok()?..=last.parse().ok()?)
    };
    list.trim().split(',').filter_map(range).flatten()
}

/// Where the threads run.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Cores {
    /// Never empty.
    pub workers: Vec<usize>,
    pub scheduler: usize,
    allowed: Vec<usize>,
}

impl Cores {
    /// The configured cores. Failing those, one worker on the last core, which has the fewest
    /// interrupts, and the scheduler on the one before.
    pub fn choose(dpdk: &Dpdk, allowed: &[usize]) -> Self {
        let last_but =
            |taken: &[usize]| allowed.iter().rev().find(|core| !taken.contains(core)).or(allowed.first()).copied();
        let mut workers = dpdk.worker_cores.clone();
        if workers.is_empty() {
            workers.push(last_but(dpdk.scheduler_core.as_slice()).unwrap_or(0));
        }
        Self {
            scheduler: dpdk.scheduler_core.or_else(|| last_but(&workers)).unwrap_or(0),
            workers,
            allowed: allowed.to_vec(),
        }
    }

    pub fn scheduler_shares(&self) -> bool {
        self.workers.contains(&self.scheduler)
    }

    /// Keeps the calling thread, and those it starts, off the data path's cores as far as it can.
    pub fn confine_housekeeping(&self) {
        let allowed = &self.allowed;
        let not_workers: Vec<usize> = allowed.iter().copied().filter(|core| !self.workers.contains(core)).collect();
        let free: Vec<usize> = not_workers.iter().copied().filter(|core| *core != self.scheduler).collect();
        let mut set = CpuSet::new();
        for core in [&free[..], &not_workers, allowed].into_iter().find(|cores| !cores.is_empty()).unwrap_or_default() {
            set.set(*core);
        }
        if let Err(error) = sched_setaffinity(None, &set) {
            tracing::warn!("cannot keep housekeeping off the workers' cores: {error}");
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_kernels_list_of_isolated_cores_is_read() {
        assert_eq!(listed("2-4,7\n").collect::<Vec<_>>(), [2, 3, 4, 7]);
        assert_eq!(listed("\n").count(), 0);
    }

    #[test]
    fn the_worker_gets_a_core_of_its_own_whenever_there_are_two() {
        let chosen = |dpdk: &Dpdk, allowed: &[usize]| {
            let cores = Cores::choose(dpdk, allowed);
            (cores.workers, cores.scheduler)
        };
        let mut dpdk = Dpdk::default();
        assert_eq!(chosen(&dpdk, &[2, 4, 6]), (vec![6], 4));
        assert_eq!(chosen(&dpdk, &[3]), (vec![3], 3));
        dpdk.scheduler_core = Some(1);
        assert_eq!(chosen(&dpdk, &[0, 1]), (vec![0], 1));
    }
}
