//! Workers, an arbiter and a router port, in simulated time.

use hopguard_gtsm::{Claim, Tier};
use hopguard_shares::{Arbiter, Limit, Limits, Pace, Port, Receipt, Room, RoomSize, SHARED_TIERS};

pub const SECOND: u64 = 1_000_000_000;
const STEP: u64 = 10_000;
pub const WORKERS: usize = 4;

/// The sizes that a link with one RX queue has.
fn room(tier: usize) -> RoomSize {
    match Tier::ALL[tier] {
        Tier::Adjacent => RoomSize::new(10_240, 56, 1 << 18),
        Tier::Distant => RoomSize::new(2048, 16, 1 << 18),
        _ => RoomSize::new(2048, 16, 512),
    }
}

#[derive(Clone, Copy)]
pub struct Source {
    pub tier: Tier,
    /// Of the frame with this number.
    pub claim: fn(u32) -> Claim,
    pub per_second: u64,
    /// Its frames go to the first so many in turn.
    pub workers: usize,
}

pub fn source(tier: Tier, per_second: u64, claim: fn(u32) -> Claim) -> Source {
    Source { tier, claim, per_second, workers: 1 }
}

/// What became of a source's frames.
#[derive(Clone, Copy, Debug, Default)]
pub struct Fate {
    pub offered: u32,
    pub dropped: u32,
    /// After the first second, when the buckets' bursts are spent.
    pub per_second: u64,
    pub longest_wait: u64,
    /// The frames that came after the first second, and those of them that were dropped.
    pub offered_later: u32,
    pub dropped_later: u32,
    pub is_reordered: bool,
    pub last_met: Option<Limit>,
    latest: Option<u32>,
}

struct Frame {
    source: usize,
    number: u32,
    arrived: u64,
}

struct Router {
    /// How many frames it can take in this step.
    room: usize,
    now: u64,
    fates: Vec<Fate>,
    rooms: Vec<[Room; SHARED_TIERS]>,
}

impl Port<Frame> for Router {
    fn send(&mut self, _: Tier, frames: &mut Vec<Frame>, limit: usize) -> usize {
        let count = frames.len().min(limit).min(self.room);
        self.room -= count;
        for frame in frames.drain(..count) {
            let fate = &mut self.fates[frame.source];
            fate.per_second += u64::from(self.now >= SECOND);
            fate.longest_wait = fate.longest_wait.max(self.now - frame.arrived);
            fate.is_reordered |= fate.latest.replace(frame.number) > Some(frame.number);
        }
        count
    }

    fn leave(&mut self, tier: Tier, receipt: Receipt) {
        self.rooms[usize::from(receipt.origin)][tier as usize].release(receipt.claim, receipt.met);
    }

    fn flow(&self, frame: &Frame) -> u32 {
        frame.source as u32
    }
}

/// Two seconds of `sources`, toward a port that takes `port_rate` frames a second. It fails if anything allocates.
pub fn run(limits: &Limits, port_rate: u64, sources: &[Source]) -> Vec<Fate> {
    run_with_reloads(&[limits; 3], port_rate, sources)
}

/// Simulates under other limits from half a second on, and again from one second on.
pub fn run_with_reloads(limits: &[&Limits; 3], port_rate: u64, sources: &[Source]) -> Vec<Fate> {
    let rooms = (0..WORKERS).map(|_| std::array::from_fn(|tier| Room::new(room(tier)))).collect();
    let mut router = Router { room: 0, now: 0, fates: vec![Fate::default(); sources.len()], rooms };
    let mut arbiter =
        Arbiter::new(WORKERS * (0..SHARED_TIERS).map(|tier| room(tier).frames).sum::<usize>(), Pace::Bursts);
    let mut leftovers = Vec::with_capacity(64);
    let counted = allocation_counter::measure(|| {
        for now in (0..2 * SECOND).step_by(STEP as usize) {
            let limits = limits[(2 * now / SECOND).min(2) as usize];
            let due = |rate: u64| rate * (now + STEP) / SECOND - rate * now / SECOND;
            (router.now, router.room) = (now, due(port_rate) as usize);
            for (index, source) in sources.iter().enumerate() {
                for _ in 0..due(source.per_second) {
                    offer(index, source, limits, &mut arbiter, &mut leftovers, &mut router);
                }
            }
            while router.room != 0 && arbiter.serve(now, limits, &mut leftovers, &mut router) != 0 {}
        }
    });
    assert_eq!(counted.count_total, 0, "sharing allocated");
    router.fates
}

fn offer(
    index: usize,
    source: &Source,
    limits: &Limits,
    arbiter: &mut Arbiter<Frame>,
    leftovers: &mut Vec<Frame>,
    router: &mut Router,
) {
    let fate = &mut router.fates[index];
    let frame = Frame { source: index, number: fate.offered, arrived: router.now };
    let (tier, claim, worker) = (source.tier, (source.claim)(frame.number), frame.number as usize % source.workers);
    fate.offered += 1;
    fate.offered_later += u32::from(router.now >= SECOND);
    if tier == Tier::Dangerous {
        return leftovers.extend((leftovers.len() < leftovers.capacity()).then_some(frame));
    }
    let room = &mut router.rooms[worker][tier as usize];
    if room.admit(claim, 1, limits.ceiling(tier, claim)) {
        arbiter.push(tier, (frame, claim, worker as u8), router.now, limits, router);
    } else {
        fate.dropped_later += u32::from(router.now >= SECOND);
        (fate.dropped, fate.last_met) = (fate.dropped + 1, room.met(claim).or(Some(limits.lowest(tier, claim))));
    }
}
