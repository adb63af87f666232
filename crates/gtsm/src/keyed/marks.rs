//! What the wire has lately brought, so that the router's answer to it is not taken for the router's own doing.
//!
//! It is a Bloom filter of expiry times. However full a flood makes it, it never forgets a mark early: it only sees
//! marks that are not there, and then less is learned.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicU16, AtomicU32};

use super::key::Key;
use super::set::boxed;

const LINES: usize = 1 << 15;
const CELLS: usize = 32;
/// A router that must first resolve its next hop answers or forwards within this many seconds.
pub(crate) const BRIEF: u32 = 8;
/// No mark lasts longer.
pub(crate) const LONG: u32 = 60;

#[derive(Default)]
#[repr(align(64))]
struct Line([AtomicU16; CELLS]);

pub(crate) struct Marks {
    lines: Box<[Line; LINES]>,
    all_until: AtomicU32,
}

impl Marks {
    pub(crate) fn new() -> Self {
        Self { lines: boxed(), all_until: AtomicU32::new(0) }
    }

    fn cells(&self, key: Key) -> [&AtomicU16; 3] {
        let line = &self.lines[(key.hash >> (32 - LINES.ilog2())) as usize];
        [0, 8, 16].map(|shift| &line.0[(key.tag >> shift) as usize % CELLS])
    }

    #[inline]
    pub(crate) fn mark(&self, key: Key, second: u32, seconds: u32) {
        for cell in self.cells(key).into_iter().filter(|cell| seconds_left(cell, second) < seconds) {
            // Zero is no mark.
            cell.store((second + seconds) as u16 | 1, Relaxed);
        }
    }

    pub(crate) fn mark_all(&self, second: u32) {
        self.all_until.store(second + 1 + BRIEF, Relaxed);
    }

    #[inline]
    pub(crate) fn has(&self, key: Key, second: u32) -> bool {
        second < self.all_until.load(Relaxed) || self.cells(key).iter().all(|cell| seconds_left(cell, second) != 0)
    }
}

/// Another thread's clock may be a moment ahead.
fn seconds_left(cell: &AtomicU16, second: u32) -> u32 {
    let until = cell.load(Relaxed);
    Some(until.wrapping_sub(second as u16).into()).filter(|left| until != 0 && *left <= LONG + 2).unwrap_or(0)
}
