//! Frames lost before they were polled. DPDK's `imissed` is meant to count them, but several drivers
//! leave out the usual case, a full queue. This adds what each leaves out, and nothing that it has.

use std::ffi::CString;

use dpdk_sys as sys;
use hopguard_netdev::{Interface, Loss, LossCounter};

use super::kernel::{DriverSocket, Family};

/// How many queues DPDK keeps counters for.
const COUNTED_QUEUES: u16 = 16;

/// Where a driver's losses are, besides `imissed`.
#[derive(Debug, Default, PartialEq, Eq)]
struct Elsewhere {
    xstats: Vec<String>,
    sockets: Option<Family>,
    interface: Option<Loss>,
}

fn elsewhere(driver: &str, rx_queues: u16) -> Elsewhere {
    let xstats = |xstats| Elsewhere { xstats, ..Elsewhere::default() };
    let kernel = |sockets, loss| Elsewhere { xstats: Vec::new(), sockets, interface: Some(loss) };
    match driver {
        // Their `imissed` is the shared buffer alone. Other drivers' `q_errors` are bad frames, or in `imissed` too.
        "net_ixgbe" | "net_igc" => {
            xstats((0..rx_queues.min(COUNTED_QUEUES)).map(|queue| format!("rx_q{queue}_errors")).collect())
        }
        // The other way round: its `imissed` is the queues alone.
        "mlx5_pci" => xstats(vec!["rx_phy_discard_packets".into()]),
        "net_af_packet" => kernel(Some(Family::Packet), Loss::InTheNic),
        "net_af_xdp" => kernel(Some(Family::Xdp), Loss::InTheNic),
        // libpcap reads its own socket's drops, and the driver reports them.
        "net_pcap" => kernel(None, Loss::InTheNic),
        "net_tap" | "net_tun" | "net_virtio_user" => kernel(None, Loss::TowardTheReader),
        _ => Elsewhere::default(),
    }
}

/// The kernel interfaces that a device string receives from.
pub(super) fn interfaces_in(devargs: &str) -> Vec<String> {
    let values = devargs.split(',').filter_map(|arg| arg.split_once('='));
    values
        .filter(|(key, _)| matches!(*key, "iface" | "rx_iface" | "rx_iface_in"))
        .map(|(_, name)| name.into())
        .collect()
}

/// The losses of one running port that its `imissed` lacks.
pub(super) struct Missed {
    port: u16,
    xstat_ids: Vec<u64>,
    xstat_values: Vec<u64>,
    sockets: Vec<DriverSocket>,
    interfaces: Vec<LossCounter>,
}

impl Missed {
    /// For a port that has just started, under the control lock. `sockets` are those that its driver opened.
    pub(super) fn new(
        port: u16,
        driver: &str,
        rx_queues: u16,
        mut sockets: Vec<DriverSocket>,
        interfaces: &[String],
    ) -> Self {
        let elsewhere = elsewhere(driver, rx_queues);
        if driver == "net_igc" {
            // SAFETY: the port is open.
            unsafe { sys::hg_port_count_queues(port) };
        }
        let id = |name: &String| {
            let (name, mut id) = (CString::new(name.as_str()).ok()?, 0);
            // SAFETY: the port is open, the name is only read, and `id` is writable.
            (unsafe { sys::hg_port_xstat_id(port, name.as_ptr(), &raw mut id) } == 0).then_some(id)
        };
        let xstat_ids: Vec<u64> = elsewhere.xstats.iter().filter_map(id).collect();
        sockets.retain(|socket| Some(socket.family) == elsewhere.sockets);

        // SAFETY: the port is open.
        let own = unsafe { sys::hg_port_interface(port) };
        let named = interfaces.iter().filter_map(|name| Interface::named(name));
        let mut interfaces: Vec<Interface> = named.chain(Interface::at(own).ok()).collect();
        interfaces.sort_by_key(|interface| interface.index);
        interfaces.dedup_by_key(|interface| interface.index);
        let counter = |interface| Some(LossCounter::new(interface, elsewhere.interface?));
        let interfaces = interfaces.iter().filter_map(counter).collect();
        Self { port, xstat_values: vec![0; xstat_ids.len()], xstat_ids, sockets, interfaces }
    }

    /// Under the control lock. A source that cannot be read keeps its last count.
    pub(super) fn count(&mut self) -> u64 {
        if !self.xstat_ids.is_empty() {
            let (ids, values) = (&self.xstat_ids, &mut self.xstat_values);
            // SAFETY: the port is open, and both arrays have that length.
            unsafe { sys::hg_port_xstats(self.port, ids.as_ptr(), values.as_mut_ptr(), ids.len() as u32) };
        }
        let sockets = self.sockets.iter_mut().map(DriverSocket::drops);
        let interfaces = self.interfaces.iter_mut().map(LossCounter::count);
        self.xstat_values.iter().copied().chain(sockets).chain(interfaces).sum()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_full_queues_drops_are_added_where_imissed_lacks_them() {
        for driver in ["net_ixgbe", "net_igc"] {
            assert_eq!(elsewhere(driver, 2).xstats, ["rx_q0_errors", "rx_q1_errors"]);
        }
        assert_eq!(elsewhere("net_ixgbe", 64).xstats.len(), 16);
        assert_eq!(elsewhere("mlx5_pci", 4).xstats, ["rx_phy_discard_packets"]);
    }

    #[test]
    fn nothing_is_added_where_imissed_has_it_or_q_errors_mean_something_else() {
        for driver in ["net_bnxt", "net_fm10k", "net_vmxnet3", "net_ena", "net_i40e", "net_ixgbe_vf", "net_memif"] {
            assert_eq!(elsewhere(driver, 4), Elsewhere::default(), "{driver}");
        }
        assert_eq!(elsewhere("net_pcap", 1).sockets, None);
    }

    #[test]
    fn only_the_interfaces_that_a_port_receives_from_count() {
        assert_eq!(interfaces_in("net_pcap0,rx_iface=a,tx_iface=b,rx_iface_in=c,rx_pcap=d"), ["a", "c"]);
        assert_eq!(interfaces_in("net_tap0,iface=hg0,persist"), ["hg0"]);
    }
}
