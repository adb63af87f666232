//! The frames that the demo's wire plays in a loop, and counting them by kind at either end.

use std::collections::{BTreeMap, HashMap};
use std::io::Read;

use hopguard_capture::Reader;
use hopguard_packet::Family;
use hopguard_traffic::scenario::{Flood, Honest};

pub const FAMILY: Family = Family::V4;
/// For one frame of each honest kind, which makes a few hundred a second at the speed of a worker.
const FLOOD_FRAMES: usize = 65_536;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Flood(Flood),
    Honest(Honest),
}

/// Frames by kind.
#[derive(Default)]
pub struct Counts(BTreeMap<Kind, u64>);

impl Counts {
    pub fn flood(&self, flood: Flood) -> u64 {
        self.0.get(&Kind::Flood(flood)).copied().unwrap_or(0)
    }

    pub fn honest(&self, kind: Honest) -> u64 {
        self.0.get(&Kind::Honest(kind)).copied().unwrap_or(0)
    }

    fn add(&mut self, kind: Kind, frames: u64) {
        *self.0.entry(kind).or_default() += frames;
    }
}

pub struct Script {
    kinds: Vec<Kind>,
    frames: Vec<Vec<u8>>,
}

impl Script {
    /// The honest frames come last, so that the router has spoken in its connections before the first of them.
    pub fn new() -> Self {
        let floods = Flood::COMMON.iter().cycle().map(|flood| Kind::Flood(*flood));
        let floods = floods.zip(Flood::frames(Flood::COMMON, FAMILY)).take(FLOOD_FRAMES);
        let honest = Honest::COMMON.iter().map(|kind| (Kind::Honest(*kind), kind.frame(FAMILY, 0)));
        let (kinds, frames) = floods.chain(honest).unzip();
        Self { kinds, frames }
    }

    pub fn frames(&self) -> &[Vec<u8>] {
        &self.frames
    }

    /// What the wire's first `received` frames were.
    pub fn offered(&self, received: u64) -> Counts {
        let (length, mut counts) = (self.kinds.len() as u64, Counts::default());
        for (place, kind) in (0..).zip(&self.kinds) {
            counts.add(*kind, received.saturating_sub(place).div_ceil(length));
        }
        counts
    }

    /// Reads a capture to its end. Only a frame that is byte for byte the wire's counts.
    pub fn count(&self, capture: impl Read + 'static) -> Result<Counts, hopguard_capture::Error> {
        let kinds: HashMap<&[u8], Kind> = self.frames.iter().map(Vec::as_slice).zip(self.kinds.clone()).collect();
        let (mut reader, mut counts) = (Reader::new(capture)?, Counts::default());
        while let Some(record) = reader.next_record()? {
            if let Some(kind) = kinds.get(record.frame.held()) {
                counts.add(*kind, 1);
            }
        }
        Ok(counts)
    }
}
