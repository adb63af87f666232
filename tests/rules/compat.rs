//! The released items that hopguard itself does not use.

use hopguard_gtsm::{BURST, Classifier, Reason};
use hopguard_packet::build::Packet;
use hopguard_packet::{Heads, Spare};
use hopguard_tests::{SESSIONS, ip};

use crate::{bgp, table};

#[test]
#[allow(deprecated)]
fn each_released_way_into_the_classifier_leaves_unread_what_it_always_did() {
    let (table, mut spare, mut classifier) = (table(SESSIONS), Spare::default(), Classifier::portable());
    let burst = vec![bgp("192.0.2.2").with_options().ttl(60).frame().padded(); BURST];
    let heads = Heads::of(&burst, &mut spare);
    let read = |judged: hopguard_gtsm::Judged<'_>| {
        assert!(judged.groups().map(|(_, frames)| frames).eq(judged.counted_groups().iter().map(|set| set.frames)));
        judged.verdicts.iter().filter(|verdict| verdict.reason == Reason::LowTtl).count()
    };
    assert_eq!(read(classifier.classify(&table, &burst, None)), BURST);
    assert_eq!(read(classifier.classify_costly(&table, &burst, None)), BURST);
    assert_eq!(read(classifier.classify_or_shed(&table, &burst, None, || true)), 4);
    assert_eq!(read(classifier.classify_heads(&table, &burst, &heads, None, || true)), 4);
    assert_eq!(read(classifier.classify_or_defer(&table, &burst, &heads, None, || false)), 0);
}

#[test]
fn shed_passes_transit_and_spares_what_may_be_trusted() {
    let (table, transit) = (table(SESSIONS), Packet::tcp(ip("203.0.113.9"), ip("203.0.113.80"), 1, 2));
    let shed = |packet: Packet| table.shed(packet.frame().padded()[..].into()).map(|verdict| verdict.reason);
    let reasons = [transit.ttl(60), bgp("192.0.2.2").ttl(60), bgp("192.0.2.2")].map(shed);
    assert_eq!(reasons, [Some(Reason::Transit), Some(Reason::Overload), None]);
}
