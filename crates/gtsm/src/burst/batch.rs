//! The last stage: a batch's verdicts. It only chooses among those that [`rules`](crate::rules) has made.

use hopguard_packet::{Address, Family, ethertype, positions, protocol};

use super::fetch::Item;
use super::headers::Headers;
use super::peers::Recent;
use super::services;
use crate::rules::fragments;
use crate::rules::opaque::Opaque;
use crate::rules::origin::UNREAD;
use crate::rules::sessionless::Sessionless;
use crate::table::hosts::Hosts;
use crate::table::profile::Entry;
use crate::table::services::Services;
use crate::vector::{Array, Codes, Mask, Vector};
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
    #[inline(always)]
    pub(super) fn new(table: &'a Table, headers: &'a Headers<V>) -> Self {
        let zero = headers.ttl.splat(0);
        Self { table, headers, sessions: zero, codes: Codes::splat(zero, UNREAD), settled: zero.none() }
    }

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
        let (zero, mut batch) = (headers.ttl.splat(0), Self::new(table, headers));
        let strangers = batch.by_source(items, recent) | headers.common() & !headers.candidates;
        if (headers.ip & !batch.settled).any() {
            batch.sessionless(headers.ip & !batch.settled, strangers, zero.none());
        }
        let mut ttl = headers.ttl;
        if (!batch.settled).any() {
            batch.opaque();
            ttl = zero.but(headers.ip, ttl);
        }
        V::store_verdicts(batch.sessions, batch.codes.with(ttl), out);
        batch.settled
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
    /// Those that are `bridged` came in a declared overlay.
    #[inline(always)]
    pub(super) fn sessionless(&mut self, mut frames: V::Mask, strangers: V::Mask, bridged: V::Mask) {
        let (router, headers @ &Headers { ttl, plain, udp_fragments, .. }) = (&self.table.router, self.headers);
        let (from, to) = (headers.sources::<WIDE>(), headers.destinations::<WIDE>());
        // What comes from the router's addresses may be its side of a session. From those that every host has, only
        // an ICMP error can be.
        frames = frames & !from.is_in(&router.own, frames);
        if (frames & !plain).any() {
            frames = frames & !from.is_everyones(!plain);
        }
        let (none, labels, mut is_routed_on) = (ttl.none(), headers.labels(), ttl.none());
        let (mut is_for_router, mut is_tenants) = (frames, none);
        if router.has_transit() {
            let (own, everyones) = (to.is_in(&router.own, frames), to.is_everyones(frames));
            // Other packets may concern a session, or be a solicitation for the router.
            let is_simple = plain | !everyones & (headers.portless | !headers.v6);
            (is_for_router, is_tenants) = (own | everyones, bridged & !own & is_simple);
            if everyones.any() {
                let udp = headers.ported & headers.protocol().is(protocol::UDP.into());
                is_routed_on = to.is_routed_group(everyones & !own & udp & !(headers.any_fragments | headers.tunnels));
            }
        }
        let mut facts = Sessionless {
            is_for_router,
            has_hops_left: headers.has_hops_left(),
            is_on_link: headers.origin().is_on_link(to.is_link_scoped(frames)),
            in_strangers_tunnel: none,
            has_options: headers.options & !labels.is_switched,
            has_alert_label: labels.has_alert,
            is_unresolved: none,
            is_routed_on,
            is_tenants,
            is_declared: none,
        };
        // No session can have a packet for someone else, or for a group that it does not name.
        let mut passing = facts.is_passing() & !facts.is_punted();
        if INTRICATE && router.has_transit() {
            facts.is_declared = self.declared(frames & strangers & is_for_router);
            facts.is_unresolved = self.unresolved(frames & !(is_for_router | is_tenants | labels.is_switched));
            // The share of a frame that is not transit can go by ports that the stages have not read.
            passing = passing & !facts.is_unresolved;
        }
        let settled = frames & (strangers | passing);
        self.codes.decide(settled, facts.rows());
        if udp_fragments.any() {
            let rows = fragments::unchecked(self.table.fragments, facts.is_on_link, facts.is_declared);
            self.codes.decide(settled & udp_fragments & facts.is_for_router, rows);
        }
        self.settled = self.settled | settled;
    }

    /// Settles the frames that are neither IP nor wrapped, and the pseudowires that look like no IP packet.
    #[inline(always)]
    fn opaque(&mut self) {
        let (table, headers @ &Headers { not_ip, labelled, ttl, .. }) = (self.table, self.headers);
        let under_labels = labelled & headers.unlike_ip;
        if !(not_ip | under_labels).any() {
            return;
        }
        let mut is_declared = ttl.none();
        if INTRICATE && table.services.has_transit() {
            let mut kinds = Array::default();
            headers.ethertype.store(&mut kinds);
            is_declared = ttl.mask_of(those(not_ip.bits(), |at| table.services.forwards_type(kinds.0[at] as u16)));
        }
        let is_macsec = headers.ethertype.is(ethertype::MACSEC.into());
        let facts = Opaque { is_macsec, is_declared, ..headers.opaque(table.router.has_transit()) };
        let settled = not_ip | under_labels & facts.is_passing() & !facts.has_alert_label;
        self.codes.decide(settled, facts.rows());
        self.settled = self.settled | settled;
    }

    /// Those of `frames` that a service makes transit.
    #[inline(always)]
    fn declared(&self, frames: V::Mask) -> V::Mask {
        if !(self.table.services.has_transit() && frames.any()) {
            return self.sessions.none();
        }
        let keys = stored(&services::keys::<V, WIDE>(self.headers, &self.table.services));
        self.sessions.mask_of(declared(&self.table.services, &keys, frames.bits()))
    }

    /// Those of `frames` that are for a host that has not been heard from.
    #[inline(always)]
    fn unresolved(&self, frames: V::Mask) -> V::Mask {
        let Some(hosts) = &self.table.hosts else { return self.sessions.none() };
        let frames = self.headers.destinations::<WIDE>().is_in(&hosts.subnets, frames);
        if !frames.any() {
            return frames;
        }
        self.sessions.mask_of(unheard(hosts, &stored(&self.headers.destination), self.headers.v6.bits(), frames.bits()))
    }
}

#[inline(always)]
fn stored<V: Vector>(vectors: &[V; 4]) -> [Array; 4] {
    let mut arrays = [Array::default(); 4];
    for (vector, array) in vectors.iter().zip(&mut arrays) {
        vector.store(array);
    }
    arrays
}

#[inline(never)]
fn declared(services: &Services, [to, from, low, high]: &[Array; 4], frames: u32) -> u32 {
    those(frames, |at| services.forwards([to.0[at], from.0[at]], u64::from(high.0[at]) << 32 | u64::from(low.0[at])))
}

#[inline(never)]
fn unheard(hosts: &Hosts, words: &[Array; 4], v6: u32, frames: u32) -> u32 {
    those(frames, |at| {
        let whole = || Address::v6(words.iter().fold(0, |bits, word| bits << 32 | u128::from(word.0[at])));
        !hosts.has_heard(if v6 >> at & 1 == 0 { Address::v4(words[0].0[at]) } else { whole() })
    })
}

/// Those of a batch's `frames` that pass a test.
#[inline(always)]
fn those(frames: u32, test: impl Fn(usize) -> bool) -> u32 {
    positions(frames.into()).fold(0, |bits, at| bits | u32::from(test(at % 16)) << at)
}
