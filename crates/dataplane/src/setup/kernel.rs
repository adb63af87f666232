//! What af_xdp and af_packet need of an interface and of this process.

use std::fs;

use hopguard_config::{Config, Device};
use hopguard_netdev::Channels;

use super::rights;

/// Each of af_xdp's queues has its own lanes and buffers, of about 90 MiB. This many stay under 1 GiB.
const MOST_XDP_QUEUES: usize = 8;
/// About 30 ms of the fastest flood that a kernel delivers. The driver's own 512 is under one.
pub(super) const PACKET_FRAMES: usize = 32_768;
/// Two bursts.
const FEWEST_PACKET_FRAMES: usize = 128;
/// Each frame has 2 KiB in the RX ring and 2 KiB in the TX ring, and the driver locks both in memory.
const PACKET_FRAME_BYTES: usize = 4096;

/// How many queues the interface receives on.
pub(super) fn rx_queues(interface: &str) -> usize {
    // /sys is second best: it shows the interfaces of the namespace that mounted it.
    let listed = || {
        let entries = fs::read_dir(format!("/sys/class/net/{interface}/queues")).into_iter().flatten().flatten();
        entries.filter(|entry| entry.file_name().as_encoded_bytes().starts_with(b"rx-")).count()
    };
    Channels::of(interface).map_or_else(listed, |channels| (channels.rx + channels.combined) as usize).max(1)
}

/// Why af_xdp cannot take all of the interface's queues, with the fix.
pub(super) fn xdp_problem(interface: &str, workers: usize) -> Option<String> {
    queue_problem(interface, rx_queues(interface), Channels::of(interface), workers)
}

fn queue_problem(interface: &str, queues: usize, channels: Option<Channels>, workers: usize) -> Option<String> {
    let has = format!("it has {queues} receive queues");
    let Some(Channels { rx, tx, combined, max_combined }) = channels else {
        return (queues > 1).then(|| {
            format!("{has} that ethtool cannot change, and af_xdp can take only one of them; use af_packet:{interface}")
        });
    };
    // DPDK binds only combined channels, or the first queue of a card that has none.
    if max_combined == 0 {
        return (queues > 1).then(|| {
            format!("{has} and no combined channels, so af_xdp can take only one; run `sudo ethtool -L {interface} rx 1 tx 1`")
        });
    }
    let separate: String =
        [(rx, " rx 0"), (tx, " tx 0")].iter().filter(|(count, _)| *count != 0).map(|(_, none)| *none).collect();
    let fix = format!("run `sudo ethtool -L {interface}{separate} combined {}`", workers.min(max_combined as usize));
    if rx != 0 || combined == 0 {
        return Some(format!("{has}, and af_xdp can take only the {combined} in combined channels; {fix}"));
    }
    (queues > MOST_XDP_QUEUES.max(workers))
        .then(|| format!("{has}, af_xdp needs about 90 MiB for each, and one for each worker is enough; {fix}"))
}

/// How many frames each af_packet port's ring gets.
pub(super) fn packet_frames(config: &Config) -> Result<usize, String> {
    let ports = config.links.iter().flat_map(|link| [&link.wire, &link.router]);
    frames_within(rights::lockable(), ports.filter(|port| matches!(port, Device::AfPacket(_))).count())
}

fn frames_within(lockable: Option<usize>, ports: usize) -> Result<usize, String> {
    let Some(lockable) = lockable.filter(|_| ports != 0) else {
        return Ok(PACKET_FRAMES);
    };
    match lockable / ports / PACKET_FRAME_BYTES {
        ..FEWEST_PACKET_FRAMES => Err(format!(
            "af_packet must lock at least {} KiB of memory, and this process may lock {} KiB; {}",
            (ports * FEWEST_PACKET_FRAMES * PACKET_FRAME_BYTES) >> 10,
            lockable >> 10,
            rights::LOCK_MORE
        )),
        frames => Ok(PACKET_FRAMES.min(1 << frames.ilog2())),
    }
}

#[cfg(test)]
mod tests {
    use hopguard_config::Machine;

    use super::super::sizes::Sizes;
    use super::*;

    fn advice([rx, tx, combined, max_combined]: [u32; 4], workers: usize) -> Option<String> {
        let channels = Channels { rx, tx, combined, max_combined };
        let problem = queue_problem("eth0", (rx + combined) as usize, Some(channels), workers)?;
        Some(problem.split_once("sudo ethtool -L eth0 ").unwrap().1.trim_end_matches('`').into())
    }

    #[test]
    fn the_ethtool_command_suits_the_cards_kind_of_channels() {
        assert_eq!(advice([0, 0, 64, 64], 2).unwrap(), "combined 2");
        assert_eq!(advice([8, 8, 0, 0], 2).unwrap(), "rx 1 tx 1");
        assert_eq!(advice([4, 4, 0, 16], 2).unwrap(), "rx 0 tx 0 combined 2");
        assert_eq!(advice([1, 0, 1, 2], 4).unwrap(), "rx 0 combined 2");
        assert!(queue_problem("eth0", 4, None, 1).unwrap().contains("use af_packet:eth0"));
    }

    #[test]
    fn few_queues_or_one_for_each_worker_are_taken_as_they_are() {
        assert_eq!([advice([0, 0, 8, 64], 1), advice([0, 4, 16, 64], 16), advice([1, 8, 0, 0], 2)], [None, None, None]);
        assert_eq!(queue_problem("eth0", 1, None, 1), None);
    }

    #[test]
    fn the_most_queues_that_af_xdp_takes_for_one_worker_fit_in_a_gibibyte() {
        let link = format!("[[link]]\nwire = 'net_af_xdp0,queue_count={MOST_XDP_QUEUES}'\nrouter = 'tap:hg0'");
        let config = hopguard_config::parse(&link, "test", &Machine::default()).unwrap();
        let bytes = Sizes::of(&config.links[0], 1, config.fragments.limits).unwrap().bytes(4096);
        assert!(bytes + super::super::eal::OVERHEAD < 1 << 30, "{} MiB", bytes >> 20);
    }

    #[test]
    fn af_packets_rings_share_what_may_be_locked() {
        assert_eq!([None, Some(1 << 30)].map(|limit| frames_within(limit, 2)), [Ok(32_768), Ok(32_768)]);
        assert_eq!([1, 2, 3].map(|ports| frames_within(Some(8 << 20), ports)), [Ok(2048), Ok(1024), Ok(512)]);
        assert!(frames_within(Some(64 << 10), 1).unwrap_err().contains("ulimit -l"));
        assert!(frames_within(Some(0), 0).is_ok());
    }
}
