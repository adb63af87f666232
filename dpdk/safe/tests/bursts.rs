//! A scanned burst shows each frame as it is, and gives every mbuf back once, whatever the driver put in it.

use dpdk::{BurstScanner, Eal, Layout, Mbuf, Mempool, Socket, positions};
use hopguard_packet::{BURST, Frame};

#[test]
fn a_burst_of_any_size_is_read_and_dealt_with_an_odd_mbuf_in_any_place() {
    let args = ["--no-pci", "--no-huge", "-m64", "--no-shconf", "--no-telemetry"].map(String::from);
    let eal = Eal::init(&args).unwrap();
    // The last has no room for a window.
    let pools = [2048, 2048, 40].map(|room| Mempool::new(eal, 200, room, Layout::Packed, Socket::ANY).unwrap());
    let bytes = |at: usize, length: usize| -> Vec<u8> { (at..at + length).map(|n| n as u8).collect() };
    let mut random = fastrand::Rng::with_seed(1);

    for mut scanner in [BurstScanner::default(), BurstScanner::portable()] {
        for (count, odd) in (0..=BURST).flat_map(|count| (0..=count).map(move |odd| (count, odd))) {
            // Another pool's, a chain, and one from a pool of small buffers.
            for (usual, (pool, length)) in [(0, (1, 60)), (0, (0, 5000)), (0, (2, 30)), (2, (2, 30))] {
                let frame = |at| match at == odd {
                    true => pools[pool].frame(&bytes(at, length)),
                    false => pools[usual].frame(&bytes(at, 1 + at * 37 % [300, 0, 40][usual])),
                };
                let mut mbufs: Vec<Mbuf> = (0..count).map(|at| frame(at).unwrap()).collect();
                let burst = scanner.of(&mut mbufs);
                for at in 0..BURST {
                    let held = burst.frames().get(at).map_or(&[][..], |mbuf| mbuf.head().held());
                    let (window, length) = (burst.heads().windows[at], burst.heads().lengths[at]);
                    assert_eq!(length as usize, held.len(), "frame {at} of {count}");
                    assert!(window.iter().zip(held).all(|(a, b)| a == b), "frame {at} of {count}");
                }

                let hands = [random.u64(..) & random.u64(..), [0, random.u64(..), !0][odd % 3]];
                let mut piles = [Vec::new(), Vec::new()];
                burst.deal(hands, &mut piles);
                for (pile, hand) in piles.into_iter().zip([hands[0], hands[1] & !hands[0]]) {
                    let marks = pile.iter().map(|mbuf| usize::from(mbuf.head().held()[0]));
                    assert!(marks.eq(positions(hand).filter(|at| *at < count)));
                }
                assert_eq!((mbufs.len(), pools.map(Mempool::in_use)), (0, [0; 3]), "{odd} of {count}");
            }
        }
    }
}
