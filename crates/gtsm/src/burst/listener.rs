//! What a worker notes of the frames that it passes to the router.

use hopguard_packet::{Bytes, Frame, Ip, Transport, positions, protocol};

use super::findings::Evidence;
use crate::established::FIRST_CLIENT_PORT;
use crate::keyed::marks::BRIEF;

/// Past this many frames a second the marks would be too full to be of use, so a worker stops making them.
const MOST: u32 = 100_000;

#[doc(hidden)]
#[derive(Default)]
pub struct Listener {
    second: u32,
    count: u32,
}

impl Listener {
    /// Each mask has a bit for some of the frames: those that go on `to_cpu` and may be a forger's, and the `transit`.
    #[inline]
    pub fn overhear<F: Frame>(&mut self, evidence: &Evidence<'_, F>, to_cpu: u64, transit: u64) {
        let Evidence { table, frames, second, .. } = *evidence;
        if to_cpu != 0 && (self.count < MOST || self.second != second) {
            self.mark_flows(evidence, to_cpu);
        }
        if let Some(hosts) = &table.hosts {
            positions(to_cpu | transit).for_each(|at| hosts.overhear(table, frames[at].head(), second));
        }
    }

    #[inline(never)]
    fn mark_flows<F: Frame>(&mut self, evidence: &Evidence<'_, F>, frames: u64) {
        let earlier = if self.second == evidence.second { self.count } else { 0 };
        (self.second, self.count) = (evidence.second, earlier + frames.count_ones());
        if self.count >= MOST {
            return evidence.known.from_wire.mark_all(evidence.second);
        }
        positions(frames).for_each(|at| mark_flow(evidence, evidence.frames[at].head()));
    }
}

fn mark_flow<F>(&Evidence { table, known, second, .. }: &Evidence<'_, F>, frame: Bytes<'_>) {
    let Some((_, outer)) = Ip::outermost(frame) else { return };
    let ip = table.innermost(outer, |ip| table.is_routers(ip.destination));
    if let Transport::Ports { protocol: protocol::UDP, source, destination: to @ FIRST_CLIENT_PORT.. } =
        Transport::of(ip.upper)
    {
        known.from_wire.mark(known.keys.asked(ip.source, [source, to]), second, BRIEF);
    }
}
