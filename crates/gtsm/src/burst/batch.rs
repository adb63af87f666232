//! The last stage: a batch's verdicts. It only chooses among those that [`rules`](crate::rules) has made.

use hopguard_packet::Family;

use super::fetch::Item;
use super::headers::Headers;
use super::peers::Recent;
use crate::rules::fragments;
use crate::rules::origin::UNREAD;
use crate::rules::sessionless::{LAST_HOP, Sessionless};
use crate::rules::wrapping::NOT_IP;
use crate::table::profile::Entry;
use crate::vector::{Codes, Mask, Vector};
use crate::{Table, Verdict};

/// A batch's verdicts, as far as they are known. Without `INTRICATE` the code is quicker, and serves only a table that
/// is not [intricate](Table::is_intricate).
pub(super) struct Batch<'a, V: Vector, const WIDE: bool, const INTRICATE: bool> {
    pub(super) table: &'a Table,
    pub(super) headers: &'a Headers<V>,
    pub(super) sessions: V,
    pub(super) codes: Codes<V>,
    pub(super) settled: V::Mask,
}

impl<'a, V: Vector, const WIDE: bool, const INTRICATE: bool> Batch<'a, V, WIDE, INTRICATE> {
    /// Writes a verdict for every frame, and returns the frames that it has settled. The others are left unread.
    /// `items` are from the first level of the peers' index.
    #[inline(always)]
    pub(super) fn write(
        table: &'a Table,
        headers: &'a Headers<V>,
        items: &[Item<'_>],
        recent: &mut Recent,
        out: &mut [Verdict],
    ) -> V::Mask {
        let zero = headers.ttl.splat(0);
        let mut batch =
            Self { table, headers, sessions: zero, codes: Codes::splat(zero, UNREAD), settled: zero.none() };
        let strangers = batch.by_source(items, recent) | headers.common() & !headers.candidates;
        if (headers.ip & !batch.settled).any() {
            batch.sessionless(headers.ip & !batch.settled, strangers);
        }
        let mut ttl = headers.ttl;
        if (!batch.settled).any() {
            batch.codes.set(headers.not_ip, NOT_IP);
            ttl = zero.but(headers.ip, ttl);
        }
        V::store_verdicts(batch.sessions, batch.codes.with(ttl), out);
        batch.settled | headers.not_ip
    }

    /// Checks the candidates whose sources are peers, the longest prefix first. Returns those that are in no session.
    #[inline(always)]
    fn by_source(&mut self, items: &[Item<'_>], recent: &mut Recent) -> V::Mask {
        let (index, sources) = (&self.table.peers.index, self.headers.sources::<WIDE>());
        let mut strangers = self.headers.candidates;
        for (depth, level) in if WIDE { &index.levels } else { index.levels(Family::V4) }.iter().enumerate() {
            if !strangers.any() {
                break;
            }
            let (found, values) =
                if depth == 0 { sources.probe(level, strangers, items) } else { sources.find(level, strangers) };
            let with_ports = found & !self.headers.udp_fragments;
            strangers = strangers & !found | self.peers(with_ports, Entry::of(values), sources.key(level), recent);
        }
        strangers
    }

    /// Settles the `strangers`, who are in no session, and whichever of `frames` pass through, whatever they carry.
    #[inline(always)]
    fn sessionless(&mut self, mut frames: V::Mask, strangers: V::Mask) {
        let (router, headers @ &Headers { ttl, plain, udp_fragments, .. }) = (&self.table.router, self.headers);
        let (from, to) = (headers.sources::<WIDE>(), headers.destinations::<WIDE>());
        // What comes from the router's addresses may be its side of a session. From those that every host has, only
        // an ICMP error can be.
        frames = frames & !from.is_in(&router.own, frames);
        if (frames & !plain).any() {
            frames = frames & !from.is_everyones(!plain);
        }
        let facts = Sessionless {
            is_for_router: if router.has_transit() {
                to.is_in(&router.own, frames) | to.is_everyones(frames)
            } else {
                frames
            },
            has_hops_left: ttl.exceeds(ttl.splat(LAST_HOP.0.into())),
            is_on_link: headers.origin().is_on_link(to.is_link_scoped(frames)),
            in_strangers_tunnel: ttl.none(),
        };
        let settled = frames & (strangers | facts.is_passing());
        self.codes.decide(settled, facts.rows());
        if udp_fragments.any() {
            let rows = fragments::unchecked(self.table.fragments, facts.is_on_link);
            self.codes.decide(settled & udp_fragments & facts.is_for_router, rows);
        }
        self.settled = self.settled | settled;
    }
}
