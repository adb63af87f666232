//! However mbufs are moved, each ends up back in its pool exactly once. The EAL starts once in a process, so
//! this is one test.

use dpdk::{Eal, Layout, Mbuf, Mempool, Socket, deal, free_all, ring};
use hopguard_packet::{Frame, scratch};

#[test]
fn every_mbuf_returns_to_its_own_pool() {
    let args = ["--no-pci", "--no-huge", "-m64", "--no-shconf", "--no-telemetry"].map(String::from);
    let eal = Eal::init(&args).unwrap();
    assert!(Eal::init(&args).is_err());
    let pools =
        [Layout::Packed, Layout::PageEach].map(|layout| Mempool::new(eal, 100, 2048, layout, Socket::ANY).unwrap());
    let in_use = || pools.map(Mempool::in_use);
    let burst = |count: u8| -> Vec<Mbuf> { (0..count).map(|n| pools[0].frame(&[n]).unwrap()).collect() };
    let marks = |mbufs: &[Mbuf]| mbufs.iter().map(|mbuf| mbuf.head().held()[0]).collect::<Vec<_>>();

    let long: Vec<u8> = (0..5000).map(|n| n as u8).collect();
    let chain = pools[0].frame(&long).unwrap();
    assert!(chain.is_chained() && chain.gather(&mut scratch()).held() == long);
    let mut mixed = burst(3);
    mixed.extend([chain, pools[1].frame(&[0]).unwrap()]);
    assert_eq!(in_use(), [6, 1]);
    free_all(&mut mixed);
    assert_eq!(in_use(), [0, 0]);
    assert!(pools[0].frame(&vec![0; 101 * 2048]).is_none());

    for (hands, expected) in [
        ([0b1001, 0b1010], [vec![0, 3], vec![1]]),
        ([0, !0], [vec![], vec![0, 1, 2, 3, 4]]),
        ([1 << 9, 0], [vec![], vec![]]),
    ] {
        let (mut mbufs, mut piles) = (burst(5), [Vec::new(), Vec::new()]);
        deal(&mut mbufs, hands, &mut piles);
        assert_eq!((mbufs.len(), in_use()[0]), (0, expected.concat().len()));
        assert_eq!(piles.map(|pile| marks(&pile)), expected);
    }

    let (mut producer, mut consumer) = ring(eal, 4, Socket::ANY).unwrap();
    let (mut offered, mut taken) = (burst(6), Vec::with_capacity(2));
    assert_eq!((producer.enqueue(&mut offered, 64), consumer.dequeue(&mut taken, 64)), (4, 2));
    assert_eq!((marks(&offered), marks(&taken)), (vec![4, 5], vec![0, 1]));
    drop((producer, consumer, offered, taken));
    assert_eq!(in_use(), [0, 0]);
}
