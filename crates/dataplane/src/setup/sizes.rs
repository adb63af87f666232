//! How much of everything a link gets. It is all fixed at the start.

use std::fs::File;

use dpdk::{Layout, Mempool};
use hopguard_capture::Reader;
use hopguard_config::{Device, Link};
use hopguard_gtsm::{BURST, Claim, FragmentLimits, MAX_PIECES, ServiceId, Tier};
use hopguard_shares::RoomSize;

use super::ports;
use crate::Error;
use crate::path::worker::HANDOFF_RINGS;

pub(super) const RX_DESCRIPTORS: u16 = 4096;
pub(super) const TX_DESCRIPTORS: u16 = 1024;
/// The size of an af_xdp socket's rings. Its driver holds this many buffers whatever it is told.
pub(super) const XDP_DESCRIPTORS: u16 = 2048;
/// Ethernet, two tags and a checksum, with some to spare.
const FRAMING: u16 = 64;
const STANDARD_ROOM: u16 = 2048;

/// Where one RX queue's costly frames wait to be judged.
pub(super) const UNREAD: RoomSize = RoomSize::new(1536, 56, 1024);

/// What one of so many `rx_queues` may have waiting in a tier. The adjacent tier is deep, to ride out a pause of the
/// scheduler or the router. The others are short: a flood always fills its part, and that depth is its delay.
pub(super) fn room(tier: Tier, rx_queues: usize) -> RoomSize {
    const SESSIONS: usize = Claim::ACCOUNTS as usize;
    let (frames, generosity, accounts) = match tier {
        Tier::Adjacent => (4096 + 6144 / rx_queues, 56, SESSIONS),
        Tier::Distant => (2048, 16, SESSIONS),
        Tier::OnLink | Tier::Unknown => (2048, 16, 2 * ServiceId::COUNT),
        // One account for neighbours' transit, such as their BFD echo, and one for everyone else's.
        Tier::Transit => (TX_DESCRIPTORS.into(), 16, 2),
        // Dangerous, which has no shares.
        _ => (256, 0, 1),
    };
    RoomSize::new(frames, generosity, accounts)
}

pub(super) struct Sizes {
    /// The bytes of one buffer. A frame within the MTU never needs two.
    pub(super) room: u16,
    pub(super) inbound_layout: Layout,
    pub(super) outbound_layout: Layout,
    /// Every place that a frame from the wire can wait, when all are full.
    pub(super) reserve: usize,
    /// The pool for the wire's RX queues. With a buffer for each place, no lane can take another's.
    pub(super) inbound: usize,
    /// The pool for the router port's.
    pub(super) outbound: usize,
}

impl Sizes {
    pub(super) fn of(link: &Link, workers: usize, fragments: FragmentLimits) -> Result<Self, Error> {
        let (rx_queues, ways_back) =
            (ports::most_queues(&link.wire, workers), ports::most_queues(&link.router, workers));
        let caches = (workers + 1) * Mempool::CACHED_PER_THREAD;
        // Transit waits either in its ring or in the worker's own TX queue, which is as long.
        let lanes: usize = Tier::ALL.iter().map(|tier| room(*tier, rx_queues).frames + BURST).sum();
        let tx = usize::from(TX_DESCRIPTORS);
        let reserve = rx_queues * (lanes + UNREAD.frames + 2 * MAX_PIECES)
            + (rx_queues - 1) * HANDOFF_RINGS.iter().sum::<usize>()
            + fragments.fragments
            + tx
            + caches;
        // Some drivers keep up to twice their descriptors at hand. What they leave is for chains, and on the
        // router's side for the frames that wait on the way back.
        let rx = |port: &Device| match port {
            Device::Tap(_) => usize::from(TX_DESCRIPTORS),
            // Its two rings, and what has been sent but not yet given back.
            Device::AfXdp(_) => 3 * usize::from(XDP_DESCRIPTORS),
            _ => 2 * usize::from(RX_DESCRIPTORS),
        };
        Ok(Self {
            room: (link.mtu + FRAMING).next_multiple_of(1024).max(STANDARD_ROOM),
            inbound_layout: ports::layout(&link.wire, &link.router),
            outbound_layout: ports::layout(&link.router, &link.wire),
            reserve,
            inbound: reserve + rx_queues * rx(&link.wire) + looped_frames(&link.wire)?,
            outbound: ways_back * (rx(&link.router) + tx + BURST) + caches + looped_frames(&link.router)?,
        })
    }

    /// Of the wire's pool and the router port's.
    pub(super) fn pool_bytes(&self, page_size: usize) -> [usize; 2] {
        [(self.inbound, self.inbound_layout), (self.outbound, self.outbound_layout)]
            .map(|(count, layout)| Mempool::footprint(count, self.room, layout, page_size))
    }

    pub(super) fn bytes(&self, page_size: usize) -> usize {
        self.pool_bytes(page_size).iter().sum()
    }
}

/// The pcap driver keeps a looped capture in the pool.
fn looped_frames(device: &Device) -> Result<usize, Error> {
    let mut frames = 0;
    for path in device.values("rx_pcap").filter(|_| ports::loops(device)) {
        let unreadable = |error: hopguard_capture::Error| Error::Unfit(format!("cannot read {path}: {error}"));
        let mut reader = File::open(path).map_err(Into::into).and_then(Reader::new).map_err(unreadable)?;
        let before = frames;
        while reader.next_record().map_err(unreadable)?.is_some() {
            frames += 1;
        }
        if frames == before {
            return Err(Error::Unfit(format!("{path} holds no frames to loop over; remove infinite_rx")));
        }
    }
    Ok(frames)
}
