//! The rule holds when flooders outnumber the frames that can wait.

use hopguard_gtsm::Tier::{Adjacent, Distant, Unknown};
use hopguard_gtsm::{BuiltinService, Claim, Strand, Tier};
use hopguard_shares::{FairQueue, Limits, Room, RoomSize};

use crate::world::{Fate, Source, run, source};
use crate::{FAST_PORT, FLOOD, ICMP, ROUTER, UDP, contended, everyone, one};

/// One of `count`, at random.
pub fn any_of(count: u32, number: u32) -> u32 {
    let mixed = u64::from(number).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    ((mixed ^ mixed >> 32).wrapping_mul(0xd6e8_feb8_6659_fd93) >> 32) as u32 % count
}

/// There are this many honest sessions or senders, numbered before the flooders.
const HONEST: u32 = 50;

fn spoofed<const COUNT: u32>(number: u32) -> Claim {
    Claim::new(false, HONEST + any_of(COUNT, number), 0)
}

fn honest_session(number: u32) -> Claim {
    Claim::new(false, number % HONEST, 0)
}

/// The honest together, when each wants `percent` of an equal share beside so many `flooders`.
fn modest(tier: Tier, capacity: u64, flooders: u32, percent: u64, claim: fn(u32) -> Claim) -> Source {
    source(tier, capacity * u64::from(HONEST) * percent / 100 / u64::from(HONEST + flooders), claim)
}

#[track_caller]
fn assert_unhurt(fates: &[Fate], capacity: u64) {
    let honest = fates[0];
    assert!(honest.offered_later > 20 && honest.dropped_later == 0, "{fates:?}");
    assert!(fates.iter().map(|fate| fate.per_second).sum::<u64>() >= capacity * 99 / 100, "{fates:?}");
}

#[test]
fn a_session_under_its_share_loses_nothing_beside_any_number_of_spoofed_ones() {
    let beside = |tier, count, capacity, claim: fn(u32) -> Claim| {
        let sources = [modest(tier, capacity, count, 90, honest_session), source(tier, 10 * capacity, claim)];
        assert_unhurt(&run(&Limits::default(), capacity, &sources), capacity);
    };
    beside(Distant, 100, ROUTER, spoofed::<100>);
    beside(Distant, 1000, ROUTER, spoofed::<1000>);
    beside(Distant, 20_000, ROUTER, spoofed::<20_000>);
    beside(Adjacent, 20_000, ROUTER, spoofed::<20_000>);
    beside(Distant, 250_000, 10 * ROUTER, spoofed::<250_000>);
}

#[test]
fn it_makes_no_difference_how_a_crowd_floods() {
    let every_protocol = |number| spoofed::<2500>(number).in_strand(Strand::ALL[any_of(4, !number) as usize]);
    let every_member = |number| Claim::new(false, spoofed::<2500>(number).account(), any_of(1000, !number));
    let floods = [
        vec![source(Distant, FLOOD, every_protocol)],
        vec![source(Distant, FLOOD, every_member)],
        vec![source(Distant, 2 * ROUTER, spoofed::<2500>)],
        vec![source(Distant, 2 * ROUTER, spoofed::<2500>), source(Distant, 5 * FLOOD, one::<9000, 0>)],
    ];
    for flood in floods {
        let sources = [vec![modest(Distant, ROUTER, 2500, 70, honest_session)], flood].concat();
        contended(&sources).iter().for_each(|fates| assert_unhurt(fates, ROUTER));
    }
}

#[test]
fn a_session_that_wants_more_than_its_share_of_a_crowd_gets_that_share() {
    let sources = [source(Distant, 10_000, honest_session), source(Distant, 10 * FLOOD, spoofed::<2450>)];
    for fates in contended(&sources) {
        assert!((360..=440).contains(&(fates[0].offered_later - fates[0].dropped_later)), "{fates:?}");
    }
}

#[test]
fn a_sender_under_its_share_loses_nothing_beside_2_500_others_under_any_limit() {
    let flooders = source(Unknown, 2 * FLOOD, |number| Claim::new(false, ICMP, HONEST + any_of(2500, number)));
    let honest = |capacity| modest(Unknown, capacity, 2500, 90, |number| Claim::new(false, ICMP, number % HONEST));
    contended(&[honest(ROUTER), flooders]).iter().for_each(|fates| assert_unhurt(fates, ROUTER));

    let beside_another = [honest(ROUTER / 2), flooders, source(Unknown, FLOOD, everyone::<UDP>)];
    contended(&beside_another).iter().for_each(|fates| assert_unhurt(fates, ROUTER));

    let mut limits = Limits::default();
    limits.set_service(BuiltinService::Icmp.into(), 2000);
    assert_unhurt(&run(&limits, FAST_PORT, &[honest(2000), flooders]), 2000);
}

#[test]
fn an_established_senders_short_burst_passes_beside_a_crowd_that_is_established_or_not() {
    // Each sends twenty frames at once, and no more.
    let bursts = source(Unknown, 400, |number| Claim::new(true, UDP, 5000 + number / 20));
    let crowds: [fn(u32) -> Claim; 2] =
        [|number| Claim::new(true, UDP, any_of(2500, number)), |number| Claim::new(false, UDP, any_of(2500, number))];
    for crowd in crowds {
        contended(&[bursts, source(Unknown, 2 * FLOOD, crowd)]).iter().for_each(|fates| assert_unhurt(fates, ROUTER));
    }
}

#[test]
fn a_flood_of_any_width_leaves_room_for_thirty_frames_at_once() {
    let of_session: fn(u32) -> Claim = |number| Claim::new(true, number, 0);
    let rooms = [
        (RoomSize::new(10_240, 56, 1 << 18), of_session),
        (RoomSize::new(2048, 16, 1 << 18), of_session),
        (RoomSize::new(2048, 16, 512), |number| Claim::new(true, UDP, number)),
    ];
    for ((size, claim), flooders) in rooms.into_iter().flat_map(|room| [1, 12, 40, 300, 2500].map(|n| (room, n))) {
        let (mut room, mut queue) = (Room::new(size), FairQueue::new(size.frames));
        for number in 0..500_000 {
            if number % 20 == 19 {
                room.release(queue.pop().unwrap().1, None);
            }
            let claim = claim(1 + any_of(flooders, number));
            if room.admit(claim, 1, u32::MAX) {
                queue.push((), claim);
            }
        }
        assert!((0..30).all(|_| room.admit(claim(0), 1, u32::MAX)), "{size:?} with {flooders} flooders");
    }
}

#[test]
fn a_prefixs_member_keeps_its_part_of_the_sessions_share_in_a_crowd() {
    let sources =
        [source(Distant, 25, one::<0, 1>), source(Distant, FLOOD, one::<0, 2>), source(Distant, FLOOD, spoofed::<150>)];
    contended(&sources).iter().for_each(|fates| assert_unhurt(fates, ROUTER));
}

#[test]
fn a_crowd_that_is_not_established_takes_only_its_half_of_the_adjacent_tier() {
    let sources = [source(Adjacent, FLOOD, |_| Claim::new(true, 0, 0)), source(Adjacent, FLOOD, spoofed::<20_000>)];
    crate::assert_divides(&sources, &[ROUTER / 2; 2]);
}

#[test]
fn a_quiet_sender_is_read_beside_2_500_others_that_wait_unread_and_come_in_bursts() {
    let (mut room, mut queue, mut lost) = (Room::new(RoomSize::new(1536, 56, 1024)), FairQueue::new(1536), 0);
    // Eight are read for each burst, so a round has 320 bursts. Each honest sender is in one of 500.
    for burst in 0..20_000 {
        let is_honest = |at: usize| at == 63 && burst % 10 == 0;
        let flooder = |at: usize| HONEST + any_of(2500, 64 * burst + at as u32);
        let of = |at: usize| Claim::new(false, UDP, if is_honest(at) { burst / 10 % HONEST } else { flooder(at) });
        let first = (0..64).find(|at| !room.admit(of(*at), 1, u32::MAX));
        let admitted = first.map_or(u64::MAX, |first| {
            !(u64::MAX << first) | room.admit_others(of(first), u64::MAX << first << 1, of, u32::MAX)
        });
        (0..64).filter(|at| admitted >> at & 1 != 0).for_each(|at| queue.push((), of(at)));
        lost += u32::from(burst >= 1000 && is_honest(63) && admitted >> 63 == 0);
        (0..8).for_each(|_| room.release(queue.pop().unwrap().1, None));
    }
    assert_eq!(lost, 0);
}
