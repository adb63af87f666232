//! The controller's hold on a running link: its ports, pools and counters.

mod cuts;
mod ends;
mod handle;
mod relay;
mod watched;

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::Mempool;
use hopguard_config::Device;
use hopguard_gtsm::ServiceId;

pub(crate) use self::cuts::{Cuts, interfaces_of, names_of};
pub(crate) use self::ends::Ends;
pub(crate) use self::handle::Handle;
use crate::observe::counters::{RxCounters, SchedulerCounters, SendingCounters};
use crate::observe::floods::Floods;

#[derive(Default)]
pub(crate) struct LinkCounters {
    pub(crate) rx_queues: Vec<Arc<CachePadded<RxCounters>>>,
    pub(crate) scheduler: Arc<CachePadded<SchedulerCounters>>,
    pub(crate) ways_back: Vec<Arc<CachePadded<SendingCounters>>>,
    /// What a service's counters held when a reload gave it an id that another had once had.
    inherited: BTreeMap<ServiceId, [u64; 2]>,
}

impl LinkCounters {
    /// How many of a service's frames were delivered and dropped.
    pub(crate) fn service(&self, id: ServiceId) -> [u64; 2] {
        let [delivered, dropped] = self.inherited.get(&id).copied().unwrap_or_default();
        let by_workers: u64 = self.rx_queues.iter().map(|rx| rx.service_drops[id].get()).sum();
        [
            self.scheduler.service_deliveries[id].get() - delivered,
            by_workers + self.scheduler.service_drops[id].get() - dropped,
        ]
    }

    /// Starts a new service's counts from zero.
    pub(crate) fn reset_service(&mut self, id: ServiceId) {
        self.inherited.remove(&id);
        self.inherited.insert(id, self.service(id));
    }
}

pub(crate) struct OpenPort {
    pub(crate) device: Device,
    pub(crate) handle: Handle,
    pub(crate) rx_queues: u16,
}

pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) ends: Ends,
    pub(crate) pools: [Mempool; 2],
    pub(crate) counters: LinkCounters,
    pub(crate) floods: Floods,
}

impl Link {
    /// Whether both ports have nothing more to give, ever.
    pub(crate) fn has_ended(&self) -> bool {
        self.counters.rx_queues.iter().all(|rx| rx.ended.get() != 0)
            && (!self.ends.router_reads_a_file() || self.counters.ways_back.iter().all(|way| way.ended.get() != 0))
    }
}
