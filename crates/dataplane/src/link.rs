//! The controller's hold on a running link: its ports, pools and counters.

use std::collections::BTreeMap;
use std::sync::Arc;

use crossbeam_utils::CachePadded;
use dpdk::interface::{Carrier, Interface};
use dpdk::{Mempool, Port};
use hopguard_config::Device;
use hopguard_gtsm::ServiceId;

use crate::counters::{FeedCounters, OutletCounters, SendingCounters};
use crate::floods::Floods;
use crate::report;

#[derive(Default)]
pub(crate) struct LinkCounters {
    pub(crate) feeds: Vec<Arc<CachePadded<FeedCounters>>>,
    pub(crate) outlet: Arc<CachePadded<OutletCounters>>,
    pub(crate) ways_back: Vec<Arc<CachePadded<SendingCounters>>>,
    /// What a service's counters held when a reload gave it an id that another had once had.
    inherited: BTreeMap<ServiceId, [u64; 2]>,
}

impl LinkCounters {
    /// How many of a service's frames were delivered and dropped.
    pub(crate) fn service(&self, id: ServiceId) -> [u64; 2] {
        let [delivered, dropped] = self.inherited.get(&id).copied().unwrap_or_default();
        let by_feeds: u64 = self.feeds.iter().map(|feed| feed.service_drops[id].get()).sum();
        [self.outlet.service_deliveries[id].get() - delivered, by_feeds + self.outlet.service_drops[id].get() - dropped]
    }

    /// Starts a new service's counts from zero.
    pub(crate) fn reset_service(&mut self, id: ServiceId) {
        self.inherited.remove(&id);
        self.inherited.insert(id, self.service(id));
    }
}

pub(crate) struct OpenPort {
    pub(crate) device: Device,
    pub(crate) port: Port,
    pub(crate) rx_queues: u16,
    pub(crate) carrier: Option<Carrier>,
}

impl OpenPort {
    /// The drivers for kernel interfaces always say "up", so ask the kernel.
    fn is_up(&self) -> bool {
        match &self.device {
            Device::AfPacket(name) | Device::AfXdp(name) => {
                Interface::named(name).is_some_and(|interface| interface.running)
            }
            // A tap that has moved to another namespace is out of sight.
            Device::Tap(name) => Interface::named(name).is_none_or(|interface| interface.up),
            device => device.uses("tap") || self.port.is_up(),
        }
    }

    pub(crate) fn report(&self) -> report::Port {
        let stats = self.port.stats();
        report::Port {
            device: self.device.to_string(),
            up: self.is_up(),
            rx_queues: self.rx_queues,
            rx_missed: stats.rx_missed,
            rx_errors: stats.rx_errors,
            rx_no_mbuf: stats.rx_no_mbuf,
            tx_errors: stats.tx_errors,
        }
    }
}

pub(crate) struct Link {
    pub(crate) name: String,
    pub(crate) wire: OpenPort,
    pub(crate) router: OpenPort,
    pub(crate) pools: [Mempool; 2],
    pub(crate) counters: LinkCounters,
    pub(crate) floods: Floods,
    /// What the router port was last told of the wire.
    pub(crate) wire_is_up: bool,
}

impl Link {
    /// Passes the wire's state on, so that the router sees a cut as it would without hopguard.
    pub(crate) fn follow_wire(&mut self) {
        let up = self.wire.is_up();
        if up == std::mem::replace(&mut self.wire_is_up, up) {
            return;
        }
        let passed_on = match (&self.router.carrier, &self.router.device) {
            (Some(carrier), _) => carrier.set(up).is_ok(),
            (None, Device::Pci { .. }) => self.router.port.set_up(up).is_ok(),
            (None, _) => false,
        };
        let state = if up { "up" } else { "down" };
        tracing::info!(link = self.name, passed_on, "the wire is {state}");
    }

    /// Whether both ports have nothing more to give, ever.
    pub(crate) fn has_ended(&self) -> bool {
        let router_reads_a_file = self.router.device.values("rx_pcap").next().is_some();
        self.counters.feeds.iter().all(|feed| feed.ended.get() != 0)
            && (!router_reads_a_file || self.counters.ways_back.iter().all(|way| way.ended.get() != 0))
    }
}
