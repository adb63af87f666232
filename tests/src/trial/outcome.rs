//! What came of a trial, and whether that is good enough.

use std::collections::BTreeMap;

use hopguard_traffic::scenario::Honest;

use super::{Rates, Trial};

/// `rates.total` saves up 10 ms of frames, and a thread that is held up may have a burst or two more in hand.
const TOTAL_BURST: u64 = Rates::TOTAL as u64 / 100 + 128;
/// So many rounds take about 50 ms.
const MOST_BFD_LATE: u32 = 50 / Trial::PACE.as_millis() as u32;

#[derive(Debug)]
pub struct Outcome {
    /// At the router, of [`Trial::ROUNDS`] each.
    pub arrived: BTreeMap<Honest, u64>,
    pub adjacent_in_order: bool,
    /// The most rounds by which other honest frames overtook BFD. Unlike a time, no pause of the machine adds to it.
    pub bfd_late: u32,
    /// All frames from the wire, and all that reached the router, in the `seconds` of honest traffic.
    pub offered: u64,
    pub delivered: u64,
    pub seconds: f64,
    /// The most frames that the router got beyond `rates.total` in any stretch of that time.
    pub excess: u64,
}

impl Outcome {
    pub fn share(&self, kind: Honest) -> f64 {
        self.arrived[&kind] as f64 / f64::from(Trial::ROUNDS)
    }

    /// The kinds that lost more than 1%, and adjacent BGP if it lost anything. Of a hundred servers, some share a
    /// bucket with a crowd of flooders, so those may lose 15%.
    pub fn starved(&self) -> Vec<Honest> {
        let least = |kind| match kind {
            Honest::AdjacentBgp => 1.0,
            Honest::QuietNtp => 0.85,
            _ => 0.99,
        };
        Honest::ALL.iter().copied().filter(|kind| self.share(*kind) < least(*kind)).collect()
    }

    /// Every way in which the trial failed, in words.
    pub fn faults(&self) -> Vec<String> {
        let starved = |kind| format!("{kind} {:.1}%", 100.0 * self.share(kind));
        let others = [
            (!self.adjacent_in_order).then(|| "adjacent BGP out of order".to_owned()),
            (self.bfd_late > MOST_BFD_LATE).then(|| format!("BFD {} rounds late", self.bfd_late)),
            (self.excess > TOTAL_BURST).then(|| format!("{} frames over the total rate", self.excess)),
            (2 * self.offered < 3 * self.delivered).then(|| "the flood was hardly held back".to_owned()),
        ];
        self.starved().into_iter().map(starved).chain(others.into_iter().flatten()).collect()
    }
}
