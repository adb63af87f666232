//! One session's tally of one kind of packet.
//!
//! A flood updates an entry for every frame, and each is likely a cache miss. Doing that in one load and one
//! store lets more of the misses overlap, which makes the whole worker about 4% faster.

use hopguard_gtsm::Reason;
use hopguard_packet::Ttl;

use crate::observe::counter::Counter;

/// Sixteen bytes, so that a flood over many sessions keeps few cache lines busy. One thread writes it.
#[derive(Default)]
#[repr(C, align(16))]
pub(super) struct Entry {
    /// A [`Recent`].
    recent: Counter,
    pub(super) count: Counter,
}

/// All that an entry has besides its count.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) struct Recent {
    pub(super) lowest: u8,
    pub(super) highest: u8,
    pub(super) ttl: u8,
    pub(super) reason: u8,
    pub(super) second: u32,
}

impl Recent {
    const fn of(ttl: u8, reason: u8, second: u32) -> Self {
        Self { lowest: ttl, highest: ttl, ttl, reason, second }
    }

    /// `lowest` is inverted, so that it starts at 255 and both ends of the range are a maximum.
    const fn bits(self) -> u64 {
        (self.second as u64) << 32 | u32::from_le_bytes([!self.lowest, self.highest, self.ttl, self.reason]) as u64
    }

    /// `other` is taken to be the later of two in the same second.
    pub(super) fn merge(self, other: Self) -> Self {
        let latest = if other.second >= self.second { other } else { self };
        Self { lowest: self.lowest.min(other.lowest), highest: self.highest.max(other.highest), ..latest }
    }
}

impl Entry {
    pub(super) fn recent(&self) -> Recent {
        let [lowest, highest, ttl, reason, second @ ..] = self.recent.get().to_le_bytes();
        Recent { lowest: !lowest, highest, ttl, reason, second: u32::from_le_bytes(second) }
    }

    pub(super) fn add(&self, count: u64, recent: Recent) {
        self.recent.set(self.recent().merge(recent).bits());
        self.count.set(self.count.get().wrapping_add(count));
    }

    #[cfg(not(target_arch = "x86_64"))]
    #[inline]
    pub(super) fn record(&self, reason: Reason, ttl: Ttl, second: u32, count: usize) {
        self.add(count as u64, Recent::of(ttl.0, reason as u8, second));
    }

    #[cfg(target_arch = "x86_64")]
    #[inline(always)]
    #[allow(unsafe_code)]
    pub(super) fn record(&self, reason: Reason, ttl: Ttl, second: u32, count: usize) {
        use std::arch::x86_64::_mm_set_epi64x;

        static BY_TTL: [u64; 256] = {
            let (mut bits, mut ttl) = ([0; 256], 0);
            while ttl < bits.len() {
                bits[ttl] = Recent::of(ttl as u8, 0, 0).bits();
                ttl += 1;
            }
            bits
        };
        let stamp = Recent { lowest: u8::MAX, ..Recent::of(0, reason as u8, second) }.bits();
        // SAFETY: every x86-64 has SSE2, and the entry is sixteen aligned bytes. An aligned eight bytes are
        // never torn, so this is a relaxed load and store of each of the entry's atomics, as in `add`. A second
        // writer would lose counts, and do no worse.
        unsafe {
            std::arch::asm!(
                "movdqa {new}, [{entry}]",
                "pand {new}, {keep}",
                "pmaxub {new}, {ttl}",
                "paddq {new}, {add}",
                "movdqa [{entry}], {new}",
                new = out(xmm_reg) _,
                entry = in(reg) self,
                keep = in(xmm_reg) _mm_set_epi64x(-1, 0xffff),
                ttl = in(xmm_reg) _mm_set_epi64x(0, BY_TTL[usize::from(ttl.0)].cast_signed()),
                add = in(xmm_reg) _mm_set_epi64x(count as i64, stamp.cast_signed()),
                options(nostack, preserves_flags),
            );
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn recording_equals_adding_field_by_field() {
        let (fast, plain) = (Entry::default(), Entry::default());
        for step in 0..600_usize {
            let (ttl, reason) = ((100 + step * 7 % (1 + step / 2)) as u8, Reason::ALL[step % Reason::ALL.len()]);
            let (second, count) = ((step as u32 / 3) << 24, 1 + (step << 24));
            fast.record(reason, Ttl(ttl), second, count);
            plain.add(count as u64, Recent::of(ttl, reason as u8, second));
            assert_eq!((fast.count.get(), fast.recent()), (plain.count.get(), plain.recent()), "step {step}");
        }
    }
}
