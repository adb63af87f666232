//! A burst through the stages, a *batch* at a time: as many frames as a vector has elements.
//!
//! The frames' headers are transposed, so that each field of a whole batch is one vector. Family, tags and
//! peer then select by mask instead of by branch, and a shuffled flood costs little more than a plain one.

use hopguard_packet::{BURST, Frame, Heads, Vlans, positions};

use super::batch;
use super::fetch::{Item, NO_ITEM, Numbers};
use super::headers::Headers;
use super::lookup::Addresses;
use super::sets::{VerdictSet, VerdictSets};
use crate::table::checks::{PORT_BITS, place};
use crate::vector::{Array, Mask, Vector};
use crate::{Lane, LinkId, Table, Verdict};

pub(super) struct Stages<V: Vector> {
    any: V,
    /// The last batch had IPv6, so the next probably has.
    saw_v6: bool,
    /// The last burst was mostly transit, so it pays to look at destinations before sources.
    saw_transit: bool,
    /// The profiles that were last met.
    recent: [u32; 2],
    batches: Box<[(Headers<V>, Numbers)]>,
}

impl<V: Vector> Stages<V> {
    pub(super) fn new(any: V) -> Self {
        Self {
            any,
            saw_v6: false,
            saw_transit: false,
            recent: [0; 2],
            batches: vec![(Headers::new(any), Numbers::default()); BURST / V::WIDTH].into(),
        }
    }

    /// Writes the verdicts that it can. Returns a bit for each frame that it settled.
    #[inline(always)]
    pub(super) fn settle(
        &mut self,
        table: &Table,
        heads: &Heads<'_>,
        count: usize,
        link: Option<LinkId>,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        let place = place(link, Vlans::UNTAGGED);
        match (table.peers.is_intricate, self.saw_transit) {
            (false, false) => self.settle_as::<false, false>(table, heads, count, place, out),
            (true, false) => self.settle_as::<true, false>(table, heads, count, place, out),
            (_, true) => self.settle_as::<true, true>(table, heads, count, place, out),
        }
    }

    /// `INTRICATE` is as for [`batch::write`]. With `TRANSIT`, only frames for the router are looked up.
    #[inline(always)]
    fn settle_as<const INTRICATE: bool, const TRANSIT: bool>(
        &mut self,
        table: &Table,
        heads: &Heads<'_>,
        count: usize,
        place: u32,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        self.any.run(
            #[inline(always)]
            move || {
                let mut items = [NO_ITEM; BURST];
                let batches = count.div_ceil(V::WIDTH).min(BURST / V::WIDTH);
                self.read::<TRANSIT>(table, heads, batches, place, &mut items);
                self.judge::<INTRICATE>(table, batches, &items, out)
            },
        )
    }

    /// Each batch's items are fetched while the next batch is read.
    #[inline(always)]
    fn read<'a, const TRANSIT: bool>(
        &mut self,
        table: &'a Table,
        heads: &Heads<'_>,
        batches: usize,
        place: u32,
        items: &mut [Item<'a>; BURST],
    ) {
        let (any, first_level) = (self.any, table.peers.index.levels.first());
        let mut hashed = None;
        for (at, (headers, numbers)) in self.batches[..batches].iter_mut().enumerate() {
            let (windows, lengths) = (&heads.windows[at * V::WIDTH..], any.load(&heads.lengths[at * V::WIDTH..]));
            if self.saw_v6 || headers.read::<false>(windows, lengths, place) {
                self.saw_v6 = headers.read::<true>(windows, lengths, place);
            }
            headers.candidates = headers.common();
            if TRANSIT {
                headers.candidates = match headers.v6.any() {
                    true => batch::may_end_here::<V, true>(table, headers),
                    false => batch::may_end_here::<V, false>(table, headers),
                };
            }
            let (words, v6, chosen) = (&headers.source, headers.v6, headers.candidates);
            let Some(level) = first_level.filter(|_| chosen.any()) else { continue };
            let hashes = match v6.any() {
                true => Addresses::<V, true> { words, v6 }.hash(level, chosen, numbers),
                false => Addresses::<V, false> { words, v6 }.hash(level, chosen, numbers),
            };
            if let Some((at, earlier)) = hashed.replace((at, hashes)) {
                earlier.fetch(&mut items[at * V::WIDTH..]);
            }
        }
        if let Some((at, last)) = hashed {
            last.fetch(&mut items[at * V::WIDTH..]);
        }
    }

    #[inline(always)]
    fn judge<const INTRICATE: bool>(
        &mut self,
        table: &Table,
        batches: usize,
        items: &[Item<'_>; BURST],
        out: &mut [Verdict; BURST],
    ) -> u64 {
        let mut settled = 0;
        for (at, (headers, _)) in self.batches.iter().enumerate().take(batches) {
            let (items, out) = (&items[at * V::WIDTH..], &mut out[at * V::WIDTH..]);
            let chosen = if headers.v6.any() {
                batch::write::<V, true, INTRICATE>(table, headers, items, &mut self.recent, out)
            } else {
                batch::write::<V, false, INTRICATE>(table, headers, items, &mut self.recent, out)
            };
            settled |= u64::from(chosen.bits()) << (at * V::WIDTH);
        }
        settled
    }

    /// Settles those of the latest burst's `left` that are transit in a declared tunnel, and returns them. The inner
    /// header can lie past the window, so it is read from the frame.
    #[inline(always)]
    pub(super) fn settle_tunnels<F: Frame>(
        &self,
        table: &Table,
        frames: &[F],
        left: u64,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        self.any.run(
            #[inline(always)]
            move || {
                let (mut settled, [mut starts, mut lengths, mut ports]) = (0, [Array::default(); 3]);
                for (first, headers) in self.headers_of(left) {
                    let chosen = match headers.v6.any() {
                        _ if !headers.tunnels.any() => continue,
                        true => batch::in_declared_tunnel::<V, true>(table, headers),
                        false => batch::in_declared_tunnel::<V, false>(table, headers),
                    };
                    headers.transport_at.store(&mut starts);
                    headers.transport_len.store(&mut lengths);
                    headers.to_port.store(&mut ports);
                    for element in positions(u64::from(chosen.bits()) & left >> first) {
                        let (at, element) = (first + element, element % V::WIDTH);
                        let payload =
                            frames[at].head().skip(starts.0[element] as usize).take(lengths.0[element] as usize);
                        if let Some(verdict) = table.tunnelled_transit((ports.0[element] >> PORT_BITS) as u8, payload) {
                            (out[at], settled) = (verdict, settled | 1 << at);
                        }
                    }
                }
                settled
            },
        )
    }

    /// A bit for each of `count` frames from the router that surely holds a packet that it only forwards.
    #[inline(always)]
    pub(super) fn forwarded(&mut self, table: &Table, heads: &Heads<'_>, count: usize) -> u64 {
        self.any.run(
            #[inline(always)]
            move || {
                let (mut found, headers) = (0, &mut self.batches[0].0);
                for first in (0..count.min(BURST)).step_by(V::WIDTH) {
                    let (windows, lengths) = (&heads.windows[first..], self.any.load(&heads.lengths[first..]));
                    if self.saw_v6 || headers.read::<false>(windows, lengths, 0) {
                        self.saw_v6 = headers.read::<true>(windows, lengths, 0);
                    }
                    let chosen = match headers.v6.any() {
                        true => batch::forwarded::<V, true>(table, headers),
                        false => batch::forwarded::<V, false>(table, headers),
                    };
                    found |= u64::from(chosen.bits()) << first;
                }
                found
            },
        )
    }

    /// Of the latest burst's `frames`: those that may be remote, and those whose headers do not tell.
    #[inline(always)]
    pub(super) fn remote(&self, frames: u64) -> [u64; 2] {
        self.any.run(
            #[inline(always)]
            move || {
                let mut found = [0; 2];
                for (first, headers) in self.headers_of(frames) {
                    let chosen = if headers.v6.any() {
                        batch::remote::<V, true>(headers)
                    } else {
                        batch::remote::<V, false>(headers)
                    };
                    found = [
                        found[0] | u64::from(chosen[0].bits()) << first,
                        found[1] | u64::from(chosen[1].bits()) << first,
                    ];
                }
                [found[0] & frames, found[1] & frames]
            },
        )
    }

    /// A vector to make others from.
    #[inline(always)]
    pub(super) fn any(&self) -> V {
        self.any
    }

    /// The batches that hold any of `frames`, each with the position of its first.
    #[inline(always)]
    pub(super) fn headers_of(&self, frames: u64) -> impl Iterator<Item = (usize, &Headers<V>)> {
        let batches =
            self.batches[..BURST / V::WIDTH].iter().enumerate().map(|(at, (headers, _))| (at * V::WIDTH, headers));
        batches.filter(move |(first, _)| frames >> first & ((1 << V::WIDTH) - 1) != 0)
    }

    #[inline(always)]
    pub(super) fn sort(&mut self, verdicts: &[Verdict; BURST], frames: u64, sets: &mut VerdictSets) {
        self.any.run(
            #[inline(always)]
            move || {
                sets.sort(self.any, verdicts, frames);
                let is_most = |set: &VerdictSet| set.model.lane == Lane::Transit && set.count > BURST / 2;
                self.saw_transit = sets.as_slice().iter().any(is_most);
            },
        );
    }
}
