//! The stages for sixteen frames at a time, one to each 32-bit lane.
//!
//! The frames' headers are transposed, so that each field of all sixteen is one vector. Family, tags and
//! peer then select by mask instead of by branch, and a shuffled flood costs little more than a plain one.
//! All that is unsafe is in `memory`.

mod headers;
#[allow(unsafe_code)]
mod memory;
mod tables;

use std::arch::x86_64::*;

use hopguard_packet::{Frame, Prefix, Ttl};

use self::headers::{Group, Words};
pub(super) use self::memory::Avx512;
use self::tables::{Peers, in_any, in_set};
use super::{BURST, TRUSTED};
use crate::classify::sessionless;
use crate::table::{Check, Express, Key, Levels};
use crate::{Lane, LinkId, Table, Verdict};

const LANES: usize = 16;

/// Sixteen 32-bit values.
type Vector = __m512i;
/// A bit for each lane.
type Mask = __mmask16;

/// Sixteen verdicts. Each `tail` is a whole [`Verdict::tail`] but for its TTL, or zero, which is one too.
struct Verdicts {
    session: Vector,
    tail: Vector,
    settled: Mask,
}

#[inline]
#[target_feature(enable = "avx512f")]
fn splat(value: u32) -> Vector {
    _mm512_set1_epi32(value as i32)
}

/// The lanes among `lanes` where `vector` is `value`.
#[inline]
#[target_feature(enable = "avx512f")]
fn equal(lanes: Mask, vector: Vector, value: u32) -> Mask {
    _mm512_mask_cmpeq_epi32_mask(lanes, vector, splat(value))
}

#[inline]
#[target_feature(enable = "avx512f")]
fn and(vector: Vector, bits: u32) -> Vector {
    _mm512_and_si512(vector, splat(bits))
}

#[target_feature(enable = "avx512f,avx512bw,bmi2")]
fn settle<F: Frame>(
    table: &Table,
    frames: &[F],
    link: Option<LinkId>,
    groups: &mut [Group; BURST / LANES],
    out: &mut [Verdict; BURST],
) -> u64 {
    for (frames, group) in frames.chunks(LANES).zip(groups.iter_mut()) {
        group.read(frames, link);
    }
    for group in groups.iter_mut().take(frames.len().div_ceil(LANES)) {
        group.slots[0] = tables::prefetch(&table.v4, &group.source, group.v4);
        group.slots[1] = tables::prefetch(&table.v6, &group.source, group.v6);
    }
    let mut settled = 0;
    for (at, (group, out)) in groups.iter().zip(out.as_chunks_mut().0).take(frames.len().div_ceil(LANES)).enumerate() {
        let mut verdicts = Verdicts { session: splat(0), tail: splat(0), settled: 0 };
        if group.v4 != 0 {
            verdicts.judge(table, &table.v4, &table.own.v4, group, group.v4, group.slots[0]);
        }
        if group.v6 != 0 {
            verdicts.judge(table, &table.v6, &table.own.v6, group, group.v6, group.slots[1]);
        }
        memory::store(&verdicts, group.ttl, out);
        settled |= u64::from(verdicts.settled) << (at * LANES);
    }
    !settled & _bzhi_u64(!0, frames.len() as u32)
}

impl Verdicts {
    /// Settles what it can of `lanes`, which are all of `K`'s family.
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,bmi2")]
    fn judge<K: Key>(
        &mut self,
        table: &Table,
        express: &Express<K>,
        own: &Levels<K, K>,
        group: &Group,
        lanes: Mask,
        slots: Vector,
    ) {
        let peers = Peers::find(express, group, lanes, slots);
        let mut waiting = peers.found;
        // Peers share their checks, so this usually goes round once.
        while waiting != 0 {
            let first = _mm512_cvtsi512_si32(_mm512_maskz_compress_epi32(waiting, peers.check)) as u32;
            let mut alike = equal(waiting, peers.check, first);
            waiting &= !alike;
            for check in express.checks.iter().skip(first as usize) {
                alike &= !self.check::<K>(table, check, group, &peers, alike);
                if check.last || alike == 0 {
                    break;
                }
            }
        }
        if lanes != peers.found {
            self.strangers(table, own, group, lanes & !peers.found);
        }
    }

    /// Returns the lanes that are this check's service, whether or not it could settle them.
    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,bmi2")]
    fn check<K: Key>(&mut self, table: &Table, check: &Check, group: &Group, peers: &Peers, lanes: Mask) -> Mask {
        let mut fitting = equal(lanes, group.to_service, check.service);
        let by_source = equal(lanes & !fitting, group.from_service, check.service);
        if check.either_end && by_source != 0 {
            fitting |= by_source & !tables::known_ports(&table.known_ports, and(group.to_service, 0xffff));
        }
        let to_local = match table.peers.locals(&check.locals) {
            [] => peers.to_local,
            locals => in_any::<K>(locals, &group.destination, fitting),
        };
        let judged = equal(fitting & to_local, and(group.place, check.place_mask), check.place);
        let low = _mm512_mask_cmplt_epu32_mask(judged, group.ttl, splat(check.min_ttl.0.into()));
        self.session = _mm512_mask_add_epi32(self.session, judged, peers.session, splat(check.session_offset));
        self.set(judged, TRUSTED);
        self.set(low, check.low[0]);
        self.set(low & group.resets, check.low[1]);
        fitting
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,bmi2")]
    fn strangers<K: Key>(&mut self, table: &Table, own: &Levels<K, K>, group: &Group, lanes: Mask) {
        let lanes = lanes & !in_set(own, &group.source, lanes);
        let to: &Words = &group.destination;
        let ends_here =
            if table.has_transit { in_set(own, to, lanes) | in_any::<K>(&Prefix::EVERYONES, to, lanes) } else { lanes };
        let on_link = equal(lanes, group.ttl, Ttl::MAX.0.into()) | in_any::<K>(&Prefix::LINK_SCOPED, to, lanes);
        let transit = _mm512_mask_cmpgt_epu32_mask(lanes & !ends_here, group.ttl, splat(1));
        // A link-scoped destination always ends here, and TTL 255 never expires.
        self.set(lanes, sessionless(false, Ttl(0), Lane::Unknown));
        self.set(transit, sessionless(false, Ttl::MAX, Lane::Unknown));
        self.set(ends_here, sessionless(true, Ttl(0), Lane::Unknown));
        self.set(ends_here & on_link, sessionless(true, Ttl(0), Lane::OnLink));
    }

    #[inline]
    #[target_feature(enable = "avx512f")]
    fn set(&mut self, lanes: Mask, verdict: Verdict) {
        self.tail = _mm512_mask_mov_epi32(self.tail, lanes, splat(Verdict { ttl: Ttl(0), ..verdict }.tail()));
        self.settled |= lanes;
    }
}
