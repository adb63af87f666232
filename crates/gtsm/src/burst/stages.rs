//! A burst through the stages, a *batch* at a time: as many frames as a vector has elements.
//!
//! The frames' headers are transposed, so that each field of a whole batch is one vector. Family, tags and
//! peer then select by mask instead of by branch, and a shuffled flood costs little more than a plain one.

use hopguard_packet::{BURST, Frame, Heads, Vlans, protocol};

use super::batch::Batch;
use super::fetch::{Item, NO_ITEM, Numbers};
use super::headers::{Headers, by_width, is_opaque, is_tunnel};
use super::peers::Recent;
use super::tunnels::Insides;
use crate::table::checks::arrival;
use crate::vector::{Mask, Vector};
use crate::{LinkId, Table, Verdict};

/// Each field has a bit for each frame of a burst.
pub(super) struct Origins {
    /// The frames that a sender beyond the link could have made.
    pub(super) remote: u64,
    /// The frames whose headers the stages could not read far enough to tell.
    pub(super) untold: u64,
}

pub(crate) struct Stages<V: Vector> {
    /// A vector to make others from.
    pub(super) any: V,
    /// The last batch had IPv6, so the next probably has.
    saw_v6: bool,
    recent: Recent,
    batches: Box<[(Headers<V>, Numbers)]>,
    insides: Box<Insides<V>>,
}

impl<V: Vector> Stages<V> {
    pub(super) fn new(any: V) -> Self {
        Self {
            any,
            saw_v6: false,
            recent: [0; 2],
            batches: vec![(Headers::new(any), Numbers::default()); BURST / V::WIDTH].into(),
            insides: Box::new(Insides::new(any)),
        }
    }

    /// Writes the verdicts that it can, and returns a bit for each frame that it settled.
    /// `INTRICATE` is the [`Batch`]'s. With `TRANSIT`, only the frames that are for the router are looked up.
    #[inline(always)]
    pub(super) fn settle<const INTRICATE: bool, const TRANSIT: bool>(
        &mut self,
        table: &Table,
        heads: &Heads<'_>,
        count: usize,
        link: Option<LinkId>,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        let mut items = [NO_ITEM; BURST];
        let batches = count.div_ceil(V::WIDTH).min(BURST / V::WIDTH);
        self.read::<INTRICATE, TRANSIT>(table, heads, batches, arrival(link, Vlans::UNTAGGED), &mut items);
        let mut settled = 0;
        for (at, (headers, _)) in self.batches.iter().enumerate().take(batches) {
            let (items, out) = (&items[at * V::WIDTH..], &mut out[at * V::WIDTH..]);
            let recent = &mut self.recent;
            let chosen =
                by_width!(headers, |WIDE| Batch::<V, WIDE, INTRICATE>::write(table, headers, items, recent, out));
            settled |= u64::from(chosen.bits()) << (at * V::WIDTH);
        }
        settled
    }

    /// Reads each batch's headers and hashes its sources. Its items are fetched while the next batch is read.
    #[inline(always)]
    fn read<'a, const INTRICATE: bool, const TRANSIT: bool>(
        &mut self,
        table: &'a Table,
        heads: &Heads<'_>,
        batches: usize,
        arrival: u32,
        items: &mut [Item<'a>; BURST],
    ) {
        let (any, first_level) = (self.any, table.peers.index.levels.first());
        let mut hashed = None;
        for (at, (headers, numbers)) in self.batches[..batches].iter_mut().enumerate() {
            let (windows, lengths) = (&heads.windows[at * V::WIDTH..], any.load(&heads.lengths[at * V::WIDTH..]));
            if self.saw_v6 || headers.read::<false>(windows, lengths, arrival) {
                self.saw_v6 = headers.read::<true>(windows, lengths, arrival);
            }
            if INTRICATE && !table.tunnels.opens.is_empty() {
                headers.open(&table.tunnels.opens);
            }
            let mut chosen = headers.common();
            if TRANSIT {
                chosen = by_width!(headers, |WIDE| headers.destinations::<WIDE>().is_in(&table.router.own, chosen));
                // A fragment to VRRP's group can be between a session's addresses.
                chosen = chosen | headers.udp_fragments;
            }
            headers.candidates = chosen;
            let Some(level) = first_level.filter(|_| chosen.any()) else { continue };
            let hashes = by_width!(headers, |WIDE| headers.sources::<WIDE>().hash(level, chosen, numbers));
            if let Some((at, earlier)) = hashed.replace((at, hashes)) {
                earlier.fetch(&mut items[at * V::WIDTH..]);
            }
        }
        if let Some((at, last)) = hashed {
            last.fetch(&mut items[at * V::WIDTH..]);
        }
    }

    /// Settles those of the latest burst's `left` that are transit in a declared tunnel, and returns them.
    #[inline(always)]
    pub(super) fn settle_tunnels<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        left: u64,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        let mut settled = 0;
        for (first, (outer, _)) in (0..frames.len()).step_by(V::WIDTH).zip(&self.batches) {
            if (outer.tunnels | outer.routed).any() {
                let found =
                    self.insides.settle(table, outer, &frames[first..], (left >> first) as u32, &mut out[first..]);
                settled |= u64::from(found) << first;
            }
        }
        settled
    }

    /// Those of the latest burst's `frames` that are under labels, and start as IP packets do but are none. Of those,
    /// the second mask has the ones that are surely transit if they are in one piece.
    #[inline(always)]
    pub(super) fn unfit_under_labels(&self, table: &Table, frames: u64) -> (u64, u64) {
        let (mut found, mut sure) = (0, 0);
        for (first, headers) in self.headers_of(frames) {
            let unfit = headers.labelled & headers.unlabelled & !(headers.unlike_ip | headers.ip);
            if unfit.any() {
                found |= u64::from(unfit.bits()) << first;
                sure |=
                    u64::from(by_width!(headers, |WIDE| pseudowires::<V, WIDE>(table, headers, unfit)).bits()) << first;
            }
        }
        (frames & found, frames & sure)
    }

    /// A bit for each of `count` frames from the router that surely holds a packet that it only forwards.
    #[inline(always)]
    pub(super) fn forwarded(&mut self, table: &Table, heads: &Heads<'_>, count: usize) -> u64 {
        let (mut found, headers) = (0, &mut self.batches[0].0);
        for first in (0..count.min(BURST)).step_by(V::WIDTH) {
            let (windows, lengths) = (&heads.windows[first..], self.any.load(&heads.lengths[first..]));
            if self.saw_v6 || headers.read::<false>(windows, lengths, 0) {
                self.saw_v6 = headers.read::<true>(windows, lengths, 0);
            }
            let own = by_width!(headers, |WIDE| {
                let from = headers.sources::<WIDE>();
                from.is_in(&table.router.own, headers.ip) | from.is_everyones(headers.ip)
            });
            let chosen = headers.ip & !own;
            found |= u64::from(chosen.bits()) << first;
        }
        found
    }

    /// What the headers of the latest burst's `frames` say of their senders.
    #[inline(always)]
    pub(super) fn origins(&self, frames: u64) -> Origins {
        let mut found = Origins { remote: 0, untold: frames };
        for (first, headers) in self.headers_of(frames) {
            let mut origin = headers.origin();
            // UDP to an opened port need not be a tunnel, and can then be adjacent.
            let unsure = headers.tunnels & origin.has_ttl_255 & headers.protocol().is(protocol::UDP.into());
            let told = headers.ip & !unsure | headers.labelled;
            origin.is_wrapped = origin.is_wrapped | headers.tunnels | is_tunnel(headers.protocol());
            let scoped = by_width!(headers, |WIDE| headers.destinations::<WIDE>().is_link_scoped(headers.ip));
            found.remote |= frames & u64::from((told & origin.may_be_remote(scoped)).bits()) << first;
            found.untold &= !(u64::from(told.bits()) << first);
        }
        found
    }

    /// The batches that hold any of `frames`, each with the position of its first.
    #[inline(always)]
    pub(super) fn headers_of(&self, frames: u64) -> impl Iterator<Item = (usize, &Headers<V>)> {
        let batches =
            self.batches[..BURST / V::WIDTH].iter().enumerate().map(|(at, (headers, _))| (at * V::WIDTH, headers));
        batches.filter(move |(first, _)| frames >> first & ((1 << V::WIDTH) - 1) != 0)
    }
}

/// Those of the `unfit` that are transit, and of which no other rule could have a say were they read as IP.
#[inline(always)]
fn pseudowires<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>, unfit: V::Mask) -> V::Mask {
    let (facts, number) = (headers.opaque(table.router.has_transit()), headers.protocol());
    // A length of zero is believed of TCP, and neighbour discovery that runs out here is Dangerous.
    let may_be_read = number.is(protocol::TCP.into()) | headers.v6 & !(headers.has_hops_left() | is_opaque(number));
    let mut frames = unfit & facts.is_passing() & !(facts.has_alert_label | may_be_read);
    for end in [headers.sources::<WIDE>(), headers.destinations::<WIDE>()] {
        frames = frames & !(end.is_in(&table.router.own, frames) | end.is_everyones(frames));
    }
    frames
}
