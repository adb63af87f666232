//! Any bytes: nothing panics, every path gives one verdict, and the sending rule changes three bytes at most.

#![no_main]

use std::cell::RefCell;
use std::sync::LazyLock;

use hopguard_config::Machine;
use hopguard_gtsm::{Classifier, Judged, LinkId, Outcome, Sender, Table};
use hopguard_packet::Bytes;

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    Table::new(hopguard_config::parse(include_str!("sessions.toml"), "", &Machine::default()).unwrap().rules)
});

thread_local! {
    static CLASSIFIERS: RefCell<[Classifier; 2]> = RefCell::new([Classifier::default(), Classifier::portable()]);
}

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    let (views, link) = ([Bytes::from(frame), Bytes::partial(frame, 1514)], Some(LinkId(0)));
    CLASSIFIERS.with_borrow_mut(|classifiers| {
        for classifier in classifiers {
            let Judged { verdicts, held, .. } = classifier.classify(&TABLE, &views, link);
            for (index, view) in views.iter().enumerate() {
                let piece = held.iter().find(|(at, _)| *at == index).map(|(_, piece)| Outcome::Held(*piece));
                assert_eq!(piece.unwrap_or(Outcome::Judged(verdicts[index])), TABLE.classify(*view, link));
            }
        }
    });
    if let Some(sent) = Sender::default().inspect(&TABLE, frame.into(), link) {
        let mut raised = frame.to_vec();
        sent.apply(&mut raised);
        assert!(raised.iter().zip(frame).filter(|(after, before)| after != before).count() <= 3);
    }
});
