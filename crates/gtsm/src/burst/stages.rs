//! A burst through the stages, a group of frames at a time, one frame to each lane.
//!
//! The frames' headers are transposed, so that each field of a whole group is one vector. Family, tags and
//! peer then select by mask instead of by branch, and a shuffled flood costs little more than a plain one.

use hopguard_packet::{Frame, Heads, Vlans, positions};

use super::fetch::{Item, NO_ITEM, Numbers};
use super::groups::{Group, Groups};
use super::headers::Headers;
use super::lookup::Addresses;
use super::vector::{Array, Mask, Vector};
use super::{BURST, verdicts};
use crate::table::place;
use crate::{Lane, LinkId, Table, Verdict};

pub(super) struct Stages<V: Vector> {
    any: V,
    /// The last group had IPv6, so the next probably has.
    saw_v6: bool,
    /// The last burst was mostly transit, so it pays to look at destinations before sources.
    saw_transit: bool,
    /// The profiles that were last met.
    recent: [u32; 2],
    groups: Box<[(Headers<V>, Numbers)]>,
}

impl<V: Vector> Stages<V> {
    pub(super) fn new(any: V) -> Self {
        Self {
            any,
            saw_v6: false,
            saw_transit: false,
            recent: [0; 2],
            groups: vec![(Headers::new(any), Numbers::default()); BURST / V::LANES].into(),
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

    /// `INTRICATE` is as for [`verdicts::write`]. With `TRANSIT`, only frames for the router are looked up.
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
                let groups = count.div_ceil(V::LANES).min(BURST / V::LANES);
                self.read::<TRANSIT>(table, heads, groups, place, &mut items);
                self.judge::<INTRICATE>(table, groups, &items, out)
            },
        )
    }

    /// Each group's items are fetched while the next group is read.
    #[inline(always)]
    fn read<'a, const TRANSIT: bool>(
        &mut self,
        table: &'a Table,
        heads: &Heads<'_>,
        groups: usize,
        place: u32,
        items: &mut [Item<'a>; BURST],
    ) {
        let (any, first_level) = (self.any, table.peers.index.levels.first());
        let mut hashed = None;
        for (at, (headers, numbers)) in self.groups[..groups].iter_mut().enumerate() {
            let (windows, lengths) = (&heads.windows[at * V::LANES..], any.load(&heads.lengths[at * V::LANES..]));
            if self.saw_v6 || headers.read::<false>(windows, lengths, place) {
                self.saw_v6 = headers.read::<true>(windows, lengths, place);
            }
            headers.candidates = headers.common();
            if TRANSIT {
                headers.candidates = match headers.v6.any() {
                    true => verdicts::may_end_here::<V, true>(table, headers),
                    false => verdicts::may_end_here::<V, false>(table, headers),
                };
            }
            let (words, v6, lanes) = (&headers.source, headers.v6, headers.candidates);
            let Some(level) = first_level.filter(|_| lanes.any()) else { continue };
            let hashes = match v6.any() {
                true => Addresses::<V, true> { words, v6 }.hash(level, lanes, numbers),
                false => Addresses::<V, false> { words, v6 }.hash(level, lanes, numbers),
            };
            if let Some((at, earlier)) = hashed.replace((at, hashes)) {
                earlier.fetch(&mut items[at * V::LANES..]);
            }
        }
        if let Some((at, last)) = hashed {
            last.fetch(&mut items[at * V::LANES..]);
        }
    }

    #[inline(always)]
    fn judge<const INTRICATE: bool>(
        &mut self,
        table: &Table,
        groups: usize,
        items: &[Item<'_>; BURST],
        out: &mut [Verdict; BURST],
    ) -> u64 {
        let mut settled = 0;
        for (at, (headers, _)) in self.groups.iter().enumerate().take(groups) {
            let (items, out) = (&items[at * V::LANES..], &mut out[at * V::LANES..]);
            let lanes = if headers.v6.any() {
                verdicts::write::<V, true, INTRICATE>(table, headers, items, &mut self.recent, out)
            } else {
                verdicts::write::<V, false, INTRICATE>(table, headers, items, &mut self.recent, out)
            };
            settled |= u64::from(lanes.bits()) << (at * V::LANES);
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
                let (mut settled, [mut starts, mut lengths, mut services]) = (0, [Array::default(); 3]);
                for (first, headers) in self.headers_of(left) {
                    let lanes = match headers.v6.any() {
                        _ if !headers.tunnels.any() => continue,
                        true => verdicts::in_declared_tunnel::<V, true>(table, headers),
                        false => verdicts::in_declared_tunnel::<V, false>(table, headers),
                    };
                    headers.transport_at.store(&mut starts);
                    headers.transport_len.store(&mut lengths);
                    headers.to_service.store(&mut services);
                    for lane in positions(u64::from(lanes.bits()) & left >> first) {
                        let (at, lane) = (first + lane, lane % V::LANES);
                        let payload = frames[at].head().skip(starts.0[lane] as usize).take(lengths.0[lane] as usize);
                        if let Some(verdict) = table.passing_through((services.0[lane] >> 16) as u8, payload) {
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
                let (mut found, headers) = (0, &mut self.groups[0].0);
                for first in (0..count.min(BURST)).step_by(V::LANES) {
                    let (windows, lengths) = (&heads.windows[first..], self.any.load(&heads.lengths[first..]));
                    if self.saw_v6 || headers.read::<false>(windows, lengths, 0) {
                        self.saw_v6 = headers.read::<true>(windows, lengths, 0);
                    }
                    let lanes = match headers.v6.any() {
                        true => verdicts::forwarded::<V, true>(table, headers),
                        false => verdicts::forwarded::<V, false>(table, headers),
                    };
                    found |= u64::from(lanes.bits()) << first;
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
                    let lanes = if headers.v6.any() {
                        verdicts::remote::<V, true>(headers)
                    } else {
                        verdicts::remote::<V, false>(headers)
                    };
                    found = [
                        found[0] | u64::from(lanes[0].bits()) << first,
                        found[1] | u64::from(lanes[1].bits()) << first,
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

    /// The groups that hold any of `frames`, each with the position of its first.
    #[inline(always)]
    pub(super) fn headers_of(&self, frames: u64) -> impl Iterator<Item = (usize, &Headers<V>)> {
        let groups =
            self.groups[..BURST / V::LANES].iter().enumerate().map(|(at, (headers, _))| (at * V::LANES, headers));
        groups.filter(move |(first, _)| frames >> first & ((1 << V::LANES) - 1) != 0)
    }

    #[inline(always)]
    pub(super) fn group(&mut self, verdicts: &[Verdict; BURST], frames: u64, groups: &mut Groups) {
        self.any.run(
            #[inline(always)]
            move || {
                groups.sort(self.any, verdicts, frames);
                let is_most = |group: &Group| group.model.lane == Lane::Transit && group.count > BURST / 2;
                self.saw_transit = groups.as_slice().iter().any(is_most);
            },
        );
    }
}
