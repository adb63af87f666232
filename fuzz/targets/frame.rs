//! Any bytes: nothing panics, every path gives one verdict, nothing adjacent waits unread, and
//! the sending rule changes three bytes at most.

#![no_main]

use std::cell::RefCell;
use std::sync::LazyLock;

use hopguard_config::Machine;
use hopguard_gtsm::{BurstVerdicts, Classifier, Established, LinkId, Outcome, Reason, Sender, Table, Tier};
use hopguard_packet::{Bytes, Heads, Spare};

static TABLE: LazyLock<Table> = LazyLock::new(|| {
    Table::new(hopguard_config::parse(include_str!("sessions.toml"), "", &Machine::default()).unwrap().rules)
});

static KNOWN: LazyLock<Established> = LazyLock::new(Established::default);

thread_local! {
    static CLASSIFIERS: RefCell<Vec<Classifier>> = RefCell::new(Classifier::available().collect());
}

libfuzzer_sys::fuzz_target!(|frame: &[u8]| {
    // A whole batch for the widest vectors, and part of another.
    let (mut views, link) = ([Bytes::from(frame); 17], Some(LinkId(0)));
    views[1] = Bytes::partial(frame, 1514);
    let mut spare = Spare::default();
    let heads = Heads::of(&views, &mut spare);
    CLASSIFIERS.with_borrow_mut(|classifiers| {
        for classifier in classifiers {
            for has_time in [true, false] {
                let BurstVerdicts { verdicts, held, .. } = classifier.judge(&TABLE, &views, &heads, link, || has_time);
                for (index, view) in [0, 1, 16].map(|index| (index, views[index])) {
                    let piece = held.iter().find(|(at, _)| *at == index).map(|(_, piece)| Outcome::Held(*piece));
                    let is_unread = !has_time && piece.is_none() && verdicts[index].reason == Reason::Overload;
                    match TABLE.classify(view, link) {
                        Outcome::Judged(verdict) if is_unread => {
                            assert_ne!(TABLE.claim(view, verdict, &KNOWN, 0).0, Tier::Adjacent)
                        }
                        Outcome::Held(piece) if is_unread => assert!(!piece.is_adjacent()),
                        outcome => assert_eq!(piece.unwrap_or(Outcome::Judged(verdicts[index])), outcome),
                    }
                }
            }
        }
    });
    if let Some(sent) = Sender::default().inspect(&TABLE, frame.into(), link) {
        let mut raised = frame.to_vec();
        sent.apply(&mut raised);
        assert!(raised.iter().zip(frame).filter(|(after, before)| after != before).count() <= 3);
    }
});
