//! The vector half of a burst's claims: it hashes each frame's sender and connection, and finds its service.

use hopguard_packet::{BURST, Frame, positions, protocol};

use super::headers::Headers;
use super::lookup::Product;
use super::services;
use crate::established::FIRST_CLIENT_PORT;
use crate::perfect::HOME_MULTIPLIER;
use crate::rules::claims::{Claimant, Standing};
use crate::rules::origin::Origin;
use crate::table::builtin::{Builtins, EITHER_END, NONE, SERVICE_BITS, Small};
use crate::table::checks::PORT_BITS;
use crate::vector::{Array, Mask, Vector};
use crate::{BuiltinService, Claim, Established, Strand, Table, bfd};

/// What a burst's claims are worked out from.
#[non_exhaustive]
pub struct Evidence<'a, F> {
    pub table: &'a Table,
    pub known: &'a Established,
    pub frames: &'a [F],
    /// The time, on any steady clock.
    pub second: u32,
}

impl<'a, F> Evidence<'a, F> {
    #[inline]
    pub fn new(table: &'a Table, known: &'a Established, frames: &'a [F], second: u32) -> Self {
        Self { table, known, frames, second }
    }
}

/// A word for each frame of a burst.
#[derive(Clone, Copy)]
#[repr(align(64))]
pub(super) struct Column(pub(super) [u32; BURST]);

impl Default for Column {
    fn default() -> Self {
        Self([0; BURST])
    }
}

impl Column {
    #[inline(always)]
    pub(super) fn set<V: Vector>(&mut self, any: V, frames: u64, value: u32) {
        for first in any.batches() {
            let chosen = any.mask_of((frames >> first) as u32);
            any.load(&self.0[first..]).but(chosen, any.splat(value)).write(&mut self.0[first..]);
        }
    }

    #[inline(always)]
    pub(super) fn add_bits<V: Vector>(&mut self, any: V, frames: u64, bits: u32) {
        if frames != 0 {
            for first in any.batches() {
                let added = any.splat(0).but(any.mask_of((frames >> first) as u32), any.splat(bits));
                (any.load(&self.0[first..]) | added).write(&mut self.0[first..]);
            }
        }
    }
}

#[derive(Default)]
pub(super) struct Findings {
    /// Each starts as the built-in service that the protocol and ports give.
    pub(super) accounts: Column,
    /// Each starts as the bucket of the source's network.
    pub(super) senders: Column,
    /// The bucket of the whole source address, if any frame is Trusted.
    pub(super) whole_addresses: Column,
    /// The slots of the two ends, and the services that admit the addresses, if there are custom services.
    pub(super) destination_slots: Column,
    pub(super) source_slots: Column,
    pub(super) listings_low: Column,
    pub(super) listings_high: Column,
    /// The two words of the connection's key.
    pub(super) key_hashes: Column,
    pub(super) key_tags: Column,
    pub(super) has: Features,
}

/// Each field has a bit for each frame. Some are found only in a burst whose claims can depend on them.
#[derive(Clone, Copy, Default)]
pub(super) struct Features {
    pub(super) key: u64,
    pub(super) reset: u64,
    ip: u64,
    label: u64,
    ttl_255: u64,
    fragment: u64,
    expected_source: u64,
    udp_tunnel: u64,
    tcp: u64,
    bgp_port: u64,
    bfd_port: u64,
}

impl Findings {
    #[inline(always)]
    pub(super) fn claimant(&self, is: Standing<u64>) -> Claimant<u64> {
        // The stages trust no packet in a tunnel, and monitor none without a session.
        let origin = Origin { is_wrapped: self.has.label, has_ttl_255: self.has.ttl_255 };
        Claimant {
            is,
            origin,
            outer: origin,
            has_session: is.trusted | is.monitored,
            has_ip: self.has.ip,
            is_fragment: self.has.fragment,
            has_expected_source: self.has.expected_source,
            // The stages settle nothing as punted.
            is_rsvp: 0,
            is_udp_tunnel: self.has.udp_tunnel & is.unread,
            is_tcp: self.has.tcp,
            has_bgp_port: self.has.bgp_port,
            is_to_bfd: self.has.bfd_port,
        }
    }

    /// Adds the frames from `first` on, which have these headers.
    #[inline(always)]
    pub(super) fn add<V: Vector, F: Frame, const WIDE: bool>(
        &mut self,
        headers: &Headers<V>,
        first: usize,
        evidence: &Evidence<'_, F>,
        is: &Standing<u64>,
    ) {
        let (any, table, source) = (headers.ttl, evidence.table, headers.sources::<WIDE>());
        let bits = |frames: V::Mask| u64::from(frames.bits()) << first;
        let (number, from, to) = (headers.protocol(), headers.source_port(), headers.destination_port());
        let tcp = headers.ported & number.is(protocol::TCP.into());
        let udp = headers.ported & number.is(protocol::UDP.into());
        let to_bfd = udp & (to.is(bfd::PORTS[0].into()) | to.is(bfd::PORTS[1].into()) | to.is(bfd::PORTS[2].into()));
        self.has.ip |= bits(headers.ip);
        builtin_service(&table.services.builtins, headers, udp).write(&mut self.accounts.0[first..]);

        let seed = &evidence.known.senders.0;
        let second_word = if WIDE { any.splat(0).but(headers.v6, headers.source[1]) } else { any.splat(0) };
        let network = Product::of(headers.source[0], second_word, &seed[..2]);
        network.scatter().right(32 - Claim::SENDER_BITS).write(&mut self.senders.0[first..]);

        if is.trusted | is.monitored | is.transit | is.unread != 0 {
            self.has.label |= bits(headers.origin().is_wrapped);
            self.has.ttl_255 |= bits(headers.origin().has_ttl_255);
            self.has.bfd_port |= bits(to_bfd);
        }
        if is.trusted != 0 {
            let rest = Product::of(headers.source[2], headers.source[3], &seed[2..]);
            let whole = if WIDE { network.join(headers.v6, rest) } else { network };
            whole.scatter().right(32 - Claim::SENDER_BITS).write(&mut self.whole_addresses.0[first..]);
            self.has.tcp |= bits(tcp);
            self.has.bgp_port |= bits(to.is(Strand::BGP_PORT.into()) | from.is(Strand::BGP_PORT.into()));
        }
        if is.unread != 0 {
            self.has.udp_tunnel |= bits(udp & headers.tunnels);
            self.has.fragment |= bits(headers.any_fragments);
            self.has.expected_source |= bits(source.is_in(&table.expected, headers.ip));
        }

        let has_discriminator = headers.transport_len.at_least(bfd::YOUR_DISCRIMINATOR as u32 + 4);
        let bfd = to_bfd & has_discriminator & !headers.any_fragments;
        let flows =
            if evidence.known.has_flows() { udp & !to_bfd & to.at_least(FIRST_CLIENT_PORT.into()) } else { any.none() };
        if (tcp | bfd | flows).any() {
            self.has.reset |= bits(tcp & headers.resets);
            self.has.key |= bits(tcp | bfd | flows);
            self.add_keys::<V, F, WIDE>(headers, first, evidence, bfd);
        }

        if table.services.has_custom() {
            let [to, from, low, high] = services::keys::<V, WIDE>(headers, &table.services);
            to.write(&mut self.destination_slots.0[first..]);
            from.write(&mut self.source_slots.0[first..]);
            low.write(&mut self.listings_low.0[first..]);
            high.write(&mut self.listings_high.0[first..]);
        }
    }

    /// Hashes each frame's connection, as [`KeyHash`](crate::keyed::KeyHash) does.
    #[inline(always)]
    fn add_keys<V: Vector, F: Frame, const WIDE: bool>(
        &mut self,
        headers: &Headers<V>,
        first: usize,
        evidence: &Evidence<'_, F>,
        bfd: V::Mask,
    ) {
        let (any, seed) = (headers.ttl, &evidence.known.keys.0);
        let mut detail = headers.from_port.left(PORT_BITS) | headers.destination_port();
        if bfd.any() {
            // The field can lie past the window.
            let mut fields = Array::default();
            headers.transport_at.store(&mut fields);
            for at in positions(bfd.bits().into()) {
                let udp = evidence.frames[first + at].head().skip(fields.0[at] as usize + bfd::YOUR_DISCRIMINATOR);
                fields.0[at] = udp.held().first_chunk().map_or(0, |field| u32::from_be_bytes(*field));
            }
            detail = detail.but(bfd, any.load(&fields.0));
        }
        let local = |word: usize| headers.destination[word].but(bfd, any.splat(0));
        let all = !any.none();
        let mut sum = Product::of(detail, headers.protocol(), &seed[8..]);
        for word in 0..if WIDE { 4 } else { 1 } {
            let frames = if word == 0 { all } else { headers.v6 };
            sum = sum.join(frames, Product::of(headers.source[word], local(word), &seed[2 * word..]));
        }
        sum.scatter().write(&mut self.key_hashes.0[first..]);
        (sum.low ^ (sum.high * any.splat(HOME_MULTIPLIER))).write(&mut self.key_tags.0[first..]);
    }
}

/// Each frame's [`Builtins::by_protocol`].
#[inline(always)]
fn builtin_service<V: Vector>(builtins: &Builtins, headers: &Headers<V>, udp: V::Mask) -> V {
    let (zero, width) = (headers.ttl.splat(0), (1 << SERVICE_BITS) - 1);
    let mut service = entry(&builtins.protocols, headers.protocol()).and(width);
    service = service.but(service.is(NONE), zero.splat(BuiltinService::Other as u32));
    if headers.ported.any() {
        let shift = zero.but(udp, zero.splat(SERVICE_BITS));
        let (to, from) =
            (entry(&builtins.ports, headers.destination_port()), entry(&builtins.ports, headers.source_port()));
        let (by_destination, by_source) = ((to >> shift).and(width), (from >> shift).and(width));
        service = service.but(headers.ported & !(by_source.is(NONE) | from.and(EITHER_END).is(0)), by_source);
        service = service.but(headers.ported & !by_destination.is(NONE), by_destination);
    }
    service
}

/// The entry of each key, or zero if the table lacks it.
#[inline(always)]
fn entry<V: Vector>(table: &Small, key: V) -> V {
    let entry = (key * key.splat(table.multiplier)).right(Small::SHIFT).look_up(&table.entries);
    key.splat(0).but(entry.right(16).equals(key), entry)
}
