//! Any bytes: nothing panics, every path gives one verdict, nothing Trusted is shed, and
//! the sending rule changes three bytes at most.

#![no_main]

use std::cell::RefCell;
use std::sync::LazyLock;

use hopguard_config::Machine;
use hopguard_gtsm::{BurstVerdicts, Classifier, Lane, LinkId, Outcome, Sender, Table};
use hopguard_packet::Bytes;

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    Table::new(hopguard_config::parse(include_str!("sessions.toml"), "", &Machine::default()).unwrap().rules)
});

thread_local! {
    static CLASSIFIERS: RefCell<Vec<Classifier>> = RefCell::new(Classifier::available().collect());
}

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    // A whole group for the widest vectors, and part of another.
    let (mut views, link) = ([Bytes::from(frame); 17], Some(LinkId(0)));
    views[1] = Bytes::partial(frame, 1514);
    CLASSIFIERS.with_borrow_mut(|classifiers| {
        for classifier in classifiers {
            let BurstVerdicts { verdicts, held, .. } = classifier.classify(&TABLE, &views, link);
            for (index, view) in [0, 1, 16].map(|index| (index, &views[index])) {
                let piece = held.iter().find(|(at, _)| *at == index).map(|(_, piece)| Outcome::Held(*piece));
                assert_eq!(piece.unwrap_or(Outcome::Judged(verdicts[index])), TABLE.classify(*view, link));
            }
        }
    });
    if let Some(hasty) = TABLE.shed(views[0]) {
        match TABLE.classify(views[0], link) {
            outcome if hasty.lane == Lane::Transit => assert_eq!(outcome, Outcome::Judged(hasty)),
            Outcome::Judged(verdict) => assert!(![Lane::Trusted, Lane::OnLink].contains(&verdict.lane)),
            Outcome::Held(piece) => assert!(piece.is_tainted()),
        }
    }
    if let Some(sent) = Sender::default().inspect(&TABLE, frame.into(), link) {
        let mut raised = frame.to_vec();
        sent.apply(&mut raised);
        assert!(raised.iter().zip(frame).filter(|(after, before)| after != before).count() <= 3);
    }
});
