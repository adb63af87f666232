//! Numbered Trusted frames, counted and timed from the wire to the router port.

use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;
use std::time::{Duration, Instant};

use hopguard_packet::build::Packet;
use hopguard_packet::tcp_flag;

use super::memif::Memif;

const ROUTER: IpAddr = IpAddr::V4(Ipv4Addr::new(192, 0, 2, 1));
const MARK: &[u8] = b"probe";

/// Those of one trial.
pub struct Probes {
    peer: IpAddr,
    /// Tells them from the last trial's, which may still be arriving.
    mark: Vec<u8>,
    /// By number.
    offered_at: Vec<Instant>,
    /// The number and the time taken, for each that has arrived. The numbers rise.
    arrived: Vec<(usize, Duration)>,
}

impl Probes {
    pub fn new(peer: IpAddr, trial: u32) -> Self {
        Self { peer, mark: [MARK, &trial.to_be_bytes()].concat(), offered_at: Vec::new(), arrived: Vec::new() }
    }

    pub fn offered(&self) -> usize {
        self.offered_at.len()
    }

    /// Whether the ring took it.
    pub fn offer(&mut self, wire: &mut Memif) -> bool {
        let data = [&self.mark[..], &self.offered().to_be_bytes()].concat();
        let frame = Packet::segment(self.peer, ROUTER, [40_000, 179], tcp_flag::ACK, &data).frame().bytes();
        self.offered_at.push(Instant::now());
        wire.send(&frame)
    }

    /// Takes a frame from the router port, and notes it if it is a probe.
    pub fn collect(&mut self, router: &mut Memif) {
        let Some(frame) = router.receive() else { return };
        let probe = frame.split_last_chunk().filter(|(rest, _)| rest.ends_with(&self.mark));
        if let Some(number) = probe.map(|(_, number)| usize::from_be_bytes(*number))
            && !self.has_arrived_from(number)
        {
            self.arrived.push((number, self.offered_at[number].elapsed()));
        }
    }

    pub fn has_arrived_from(&self, number: usize) -> bool {
        self.arrived.last().is_some_and(|(last, _)| *last >= number)
    }

    /// For those of these `numbers` that arrived.
    pub fn delays(&self, numbers: Range<usize>) -> Vec<Duration> {
        self.arrived.iter().filter(|(number, _)| numbers.contains(number)).map(|(_, delay)| *delay).collect()
    }
}
