//! A session's protocols divide its share.

use hopguard_gtsm::Tier::{Adjacent, Distant};
use hopguard_gtsm::{Claim, Strand};
use hopguard_shares::Limits;

use crate::crowds::any_of;
use crate::world::{Fate, SECOND, run, source};
use crate::{FAST_PORT, FLOOD, assert_divides, assert_rates, contended};

fn bulk<const PEERS: u32>(number: u32) -> Claim {
    Claim::new(true, any_of(PEERS, number), 0).in_strand(Strand::Bgp)
}

fn bfd<const PEERS: u32>(number: u32) -> Claim {
    Claim::new(true, number % PEERS, 0).in_strand(Strand::Bfd)
}

#[track_caller]
fn assert_prompt(fates: &[Fate]) {
    assert!(fates[0].dropped_later == 0 && fates[0].longest_wait < SECOND / 40, "{fates:?}");
}

#[test]
fn bfd_waits_behind_no_bulk_transfer_however_many_peers_send_one() {
    for tier in [Adjacent, Distant] {
        let pairs = [
            [source(tier, 20, bfd::<1>), source(tier, FLOOD, bulk::<1>)],
            [source(tier, 220, bfd::<11>), source(tier, FLOOD, bulk::<11>)],
            [source(tier, 4000, bfd::<200>), source(tier, FLOOD, bulk::<200>)],
            [source(tier, 6600, bfd::<2000>), source(tier, 2 * FLOOD, bulk::<2000>)],
        ];
        pairs.iter().flat_map(|sources| contended(sources)).for_each(|fates| assert_prompt(&fates));
    }
}

#[test]
fn a_sessions_rate_holds_for_all_its_protocols_together_and_does_not_delay_its_bfd() {
    for (tier, rate) in [(Adjacent, 1000), (Distant, 1000), (Adjacent, 30), (Distant, 30)] {
        let limits = || {
            let mut limits = Limits::default();
            limits.set_session(0, rate);
            limits
        };
        let fates = run(&limits(), FAST_PORT, &[source(tier, 10, bfd::<1>), source(tier, FLOOD, bulk::<1>)]);
        assert_prompt(&fates);
        assert_rates(&fates, &[10, u64::from(rate) - 10]);
        assert!(!fates[0].is_reordered && !fates[1].is_reordered, "{fates:?}");
        let floods = run(&limits(), FAST_PORT, &[source(tier, FLOOD, bfd::<1>), source(tier, FLOOD, bulk::<1>)]);
        assert_rates(&floods, &[u64::from(rate) / 2; 2]);
    }
}

#[test]
fn a_session_gets_no_more_for_flooding_in_two_protocols() {
    for tier in [Adjacent, Distant] {
        let another = source(tier, FLOOD, |_| Claim::new(true, 1, 0).in_strand(Strand::Bgp));
        assert_divides(
            &[source(tier, FLOOD, bfd::<1>), source(tier, FLOOD, bulk::<1>), another],
            &[5000, 5000, 10_000],
        );
    }
}

#[test]
fn nobody_else_loses_a_frame_when_bulk_transfers_that_fill_the_room_become_established() {
    let tables = |number| Claim::new(number > FLOOD as u32, any_of(11, number), 0).in_strand(Strand::Bgp);
    for tier in [Adjacent, Distant] {
        let keepalives = source(tier, 130, |_| Claim::new(true, 20, 0).in_strand(Strand::Bgp));
        for fates in contended(&[source(tier, 130, bfd::<1>), keepalives, source(tier, FLOOD, tables)]) {
            assert!(fates[..2].iter().all(|fate| fate.dropped == 0), "{fates:?}");
        }
    }
}
