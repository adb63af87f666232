//! A burst through the stages, a group of frames at a time, one frame to each lane.
//!
//! The frames' headers are transposed, so that each field of a whole group is one vector. Family, tags and
//! peer then select by mask instead of by branch, and a shuffled flood costs little more than a plain one.

use hopguard_packet::{Frame, Vlans};

use super::headers::Headers;
use super::lookup::{Addresses, Hashes, Item, NO_ITEM};
use super::vector::{Mask, Vector};
use super::{BURST, verdicts};
use crate::table::place;
use crate::{LinkId, Table, Verdict};

pub(super) struct Stages<V: Vector> {
    any: V,
    /// The last group had IPv6, so the next probably has.
    saw_v6: bool,
    /// The profiles that were last met.
    recent: [u32; 2],
    groups: Box<[(Headers<V>, Hashes)]>,
}

impl<V: Vector> Stages<V> {
    pub(super) fn new(any: V) -> Self {
        Self {
            any,
            saw_v6: false,
            recent: [0; 2],
            groups: vec![(Headers::new(any), Hashes::default()); BURST / V::LANES].into(),
        }
    }

    /// Writes the verdicts that it can. Returns a bit for each frame that it settled.
    #[inline(always)]
    pub(super) fn settle<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        let place = place(link, Vlans::UNTAGGED);
        self.any.run(
            #[inline(always)]
            move || {
                let mut items = [NO_ITEM; BURST];
                self.read(table, frames, place, &mut items);
                self.judge(table, frames.len().div_ceil(V::LANES), &items, out)
            },
        )
    }

    /// Each group's items are fetched while the next group is read.
    #[inline(always)]
    fn read<'a, F: Frame>(&mut self, table: &'a Table, frames: &[F], place: u32, items: &mut [Item<'a>; BURST]) {
        let (any, first_level) = (self.any, table.peers.index.levels.first());
        let mut hashed = None;
        for (at, (frames, (headers, hashes))) in frames.chunks(V::LANES).zip(&mut self.groups).enumerate() {
            // Under a flood every group is full.
            if frames.len() < V::LANES {
                headers.read::<true>(any, |lane| frames.get(lane).map_or(&[], |frame| frame.head().held()), place);
            } else if self.saw_v6 || headers.read::<false>(any, |lane| frames[lane].head().held(), place) {
                self.saw_v6 = headers.read::<true>(any, |lane| frames[lane].head().held(), place);
            }
            let (words, v6, lanes) = (&headers.source, headers.v6, headers.common());
            let Some(level) = first_level.filter(|_| lanes.any()) else { continue };
            if v6.any() {
                Addresses::<V, true> { words, v6 }.hash(level, lanes, hashes);
            } else {
                Addresses::<V, false> { words, v6 }.hash(level, lanes, hashes);
            }
            if let Some((at, earlier)) = hashed.replace((at, &*hashes)) {
                earlier.fetch::<V>(level, &mut items[at * V::LANES..]);
            }
        }
        if let Some(((at, last), level)) = hashed.zip(first_level) {
            last.fetch::<V>(level, &mut items[at * V::LANES..]);
        }
    }

    #[inline(always)]
    fn judge(&mut self, table: &Table, groups: usize, items: &[Item<'_>; BURST], out: &mut [Verdict; BURST]) -> u64 {
        let mut settled = 0;
        for (at, (headers, _)) in self.groups.iter().enumerate().take(groups) {
            let (items, out) = (&items[at * V::LANES..], &mut out[at * V::LANES..]);
            let lanes = if headers.v6.any() {
                verdicts::write::<V, true>(table, headers, items, &mut self.recent, out)
            } else {
                verdicts::write::<V, false>(table, headers, items, &mut self.recent, out)
            };
            settled |= u64::from(lanes.bits()) << (at * V::LANES);
        }
        settled
    }

    /// A bit for each verdict that differs from `model` only in its session and TTL.
    #[inline(always)]
    pub(super) fn like(&self, verdicts: &[Verdict; BURST], model: Verdict) -> u64 {
        let model = model.tail() << 8;
        self.any.run(
            #[inline(always)]
            move || {
                let mut found = 0;
                for at in (0..BURST).step_by(V::LANES) {
                    found |= u64::from(self.any.load_tails(&verdicts[at..]).left(8).is(model).bits()) << at;
                }
                found
            },
        )
    }
}
