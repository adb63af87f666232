//! What each of DPDK's drivers for network cards needs, by the name that it reports.

const EM: &str = "net_e1000_em";
const IGB: &str = "net_e1000_igb";
const IGC: &str = "net_igc";
const IXGBE: &str = "net_ixgbe";
const IXGBE_VF: &str = "net_ixgbe_vf";
pub(super) const I40E: &str = "net_i40e";
const MANA: &str = "net_mana";
const MLX4: &str = "net_mlx4";
const MLX5: &str = "mlx5_pci";
const VIRTIO: &str = "net_virtio";
const VMXNET3: &str = "net_vmxnet3";

pub(super) const STANDARD_MTU: u16 = 1500;
const TWO_TAGS: u16 = 8;

/// The MTU to give the card, so that it takes a full-size frame under two tags. These allow for one tag, or
/// for none unless it is 0x8100. A VF is left alone, since its host may refuse anything above 1500.
pub(super) fn mtu(driver: &str, link_mtu: u16, most: u16) -> u16 {
    match driver {
        EM | IGB | IGC | IXGBE | MLX5 | VMXNET3 => link_mtu.saturating_add(TWO_TAGS).min(most),
        _ => link_mtu,
    }
}

/// Whether it may split a frame within the MTU, although one buffer would hold it. em does: it rounds a
/// buffer down to a power of two. Allowing for that costs the others their vector paths, and bnxt four more
/// buffers for each descriptor.
pub(super) fn splits_frames(driver: &str, link_mtu: u16) -> bool {
    let fills_a_buffer = matches!(driver, IGB | IGC | IXGBE | IXGBE_VF | I40E | MLX4 | MLX5 | VIRTIO)
        || matches!(driver, "net_iavf" | "net_ice" | "net_bnxt");
    link_mtu > STANDARD_MTU && !fills_a_buffer
}

pub(super) fn rx_queues(driver: &str, wanted: u16) -> u16 {
    match driver {
        VMXNET3 | IXGBE_VF | MANA | MLX4 | "net_txgbe_vf" => 1 << wanted.max(1).ilog2(),
        _ => wanted,
    }
}

pub(super) fn tx_queues(driver: &str, wanted: u16, rx_queues: u16) -> u16 {
    match driver {
        // It offers two on every card, and the older ones have one.
        EM => 1,
        // Each TX queue turns on an RX queue too, which the host would fill and nobody poll.
        VIRTIO => wanted.min(rx_queues),
        MANA => rx_queues,
        _ => wanted,
    }
}

/// How many buffers it holds for each RX descriptor.
pub(super) fn buffers_per_descriptor(driver: &str) -> u16 {
    if driver == VMXNET3 { 2 } else { 1 }
}

/// Each start turns pause frames on, and until the link is up the driver says that they are off.
pub(super) fn hides_pause(driver: &str) -> bool {
    matches!(driver, EM | IGB | IGC)
}

/// Whether an i40e card's firmware keeps LLDP frames for itself. The driver stops that, unless the firmware is so
/// old that it would hang. `firmware` is as in "6.01 0x800035b1 1.1747.0".
pub(super) fn i40e_keeps_lldp(firmware: &str, device_id: u32) -> bool {
    let is_x722 = matches!(device_id, 0x37ce..=0x37d3 | 0x0dda);
    let version = firmware.split(' ').next().and_then(|version| version.parse::<f64>().ok());
    version.is_some_and(|version| version < if is_x722 { 3.33 } else { 6.01 })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_card_that_allows_for_fewer_than_two_tags_gets_room_for_them() {
        assert_eq!([IXGBE, IGB, IGC, EM, MLX5].map(|driver| mtu(driver, 1500, 9710)), [1508; 5]);
        assert_eq!([I40E, "net_ice", IXGBE_VF, VIRTIO].map(|driver| mtu(driver, 1500, 9710)), [1500; 4]);
        assert_eq!([mtu(IXGBE, 9000, 9710), mtu(VMXNET3, 9000, 9000), mtu(EM, 1500, 1500)], [9008, 9000, 1500]);
    }

    #[test]
    fn only_a_card_that_may_need_chains_for_jumbo_frames_is_asked_for_them() {
        assert!([EM, VMXNET3, "net_never_read"].iter().all(|driver| splits_frames(driver, 9000)));
        assert!(![IXGBE, I40E, "net_ice", MLX5, "net_bnxt"].iter().any(|driver| splits_frames(driver, 9000)));
        assert!(!splits_frames(EM, 1500));
    }

    #[test]
    fn rx_queues_are_a_power_of_two_where_they_must_be() {
        assert_eq!([1, 2, 3, 7, 8].map(|wanted| rx_queues(VMXNET3, wanted)), [1, 2, 2, 4, 8]);
        assert_eq!([IXGBE_VF, MANA, IXGBE].map(|driver| rx_queues(driver, 3)), [2, 2, 3]);
    }

    #[test]
    fn tx_queues_are_only_those_that_work() {
        assert_eq!([EM, VIRTIO, MANA, IXGBE].map(|driver| tx_queues(driver, 3, 2)), [1, 2, 2, 3]);
        assert_eq!([VIRTIO, MANA].map(|driver| tx_queues(driver, 1, 4)), [1, 4]);
    }

    #[test]
    fn only_old_i40e_firmware_keeps_lldp() {
        let (x710, x722) = (0x1572, 0x37d0);
        assert!(i40e_keeps_lldp("5.05 0x80002892 1.1313.0", x710) && i40e_keeps_lldp("3.10 0x80000826 1.1.0", x722));
        assert!(!i40e_keeps_lldp("6.01 0x800035b1 1.1747.0", x710) && !i40e_keeps_lldp("3.33 0x80000e48 1.1.0", x722));
        assert!(!i40e_keeps_lldp("", x710));
    }
}
