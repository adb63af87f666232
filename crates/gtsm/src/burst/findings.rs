//! The vector half of a burst's claims: it hashes each frame's sender and connection, and finds its service.

use hopguard_packet::{BURST, Family, Frame, Ttl, positions, protocol};

use super::headers::Headers;
use super::lookup::Addresses;
use crate::table::builtin::{EITHER_END, NONE, PORTS, PROTOCOLS, SERVICE_BITS, Small};
use crate::table::checks::PORT_BITS;
use crate::table::perfect::{BUCKET_MULTIPLIER, HOME_MULTIPLIER};
use crate::table::services::{FIRST_PORT_SLOT, Services};
use crate::vector::{Array, Mask, Vector};
use crate::{BuiltinService, Claim, Established, Strand, Table, bfd};

/// What a burst's claims are worked out from.
#[non_exhaustive]
pub struct Evidence<'a, F> {
    pub table: &'a Table,
    pub known: &'a Established,
    pub frames: &'a [F],
    /// Of any steady clock.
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

/// Each `u64` has a bit for each frame.
#[derive(Default)]
pub(super) struct Findings {
    /// The built-in service that the protocol and ports give.
    pub(super) services: Column,
    /// Of the destination and of the source, if there are custom services.
    pub(super) slots: [Column; 2],
    /// The bucket of the source as a stranger's, and as a session's member's.
    pub(super) senders: [Column; 2],
    /// The low and high bits of the custom services that list the source.
    pub(super) listings: [Column; 2],
    pub(super) places: Column,
    pub(super) tags: Column,
    /// Those with a key in `places` and `tags`.
    pub(super) keyed: u64,
    /// The TCP resets among those.
    pub(super) resets: u64,
    /// Those of TCP, those of them that are BGP, and those of UDP to a BFD port. The first two are only for members.
    tcp: u64,
    bgp: u64,
    pub(super) bfd: u64,
    /// Those that came unlabelled at TTL 255.
    pub(super) neighbours: u64,
    /// Those that hold an IP packet. This and the rest are only for frames that wait unread.
    pub(super) ip: u64,
    pub(super) any_fragments: u64,
    pub(super) labelled: u64,
    pub(super) expected: u64,
}

/// Which of the findings a burst needs.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) members: bool,
    pub(super) unread: bool,
}

impl Findings {
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        (self.keyed, self.neighbours, self.ip, self.any_fragments, self.labelled, self.expected) = (0, 0, 0, 0, 0, 0);
        (self.resets, self.tcp, self.bgp, self.bfd) = (0, 0, 0, 0);
    }

    /// The strand of a session's frame, as [`Strand::of`] gives it.
    #[inline(always)]
    pub(super) fn strand(&self, at: usize) -> Strand {
        let has = |frames: u64| frames >> at & 1 != 0;
        match (has(self.bgp), has(self.tcp), has(self.bfd)) {
            (true, ..) => Strand::Bgp,
            (_, true, _) => Strand::OtherTcp,
            (.., true) => Strand::Bfd,
            _ => Strand::Other,
        }
    }

    /// Adds the frames from `first` on, which have these headers.
    #[inline(always)]
    pub(super) fn add<V: Vector, F: Frame, const WIDE: bool>(
        &mut self,
        headers: &Headers<V>,
        first: usize,
        evidence: &Evidence<'_, F>,
        needs: Needs,
    ) {
        let (any, table) = (headers.ttl, evidence.table);
        let source = Addresses::<V, WIDE> { words: &headers.source, v6: headers.v6 };
        let bits = |frames: V::Mask| u64::from(frames.bits()) << first;
        let number = headers.protocol();
        let (tcp, udp) =
            (headers.ported & number.is(protocol::TCP.into()), headers.ported & number.is(protocol::UDP.into()));

        builtin_service(headers, udp).write(&mut self.services.0[first..]);

        self.neighbours |= bits(headers.ttl.is(Ttl::MAX.0.into()) & !headers.labelled);

        let seed = &evidence.known.senders.0;
        let second_word = if WIDE { any.splat(0).but(headers.v6, headers.source[1]) } else { any.splat(0) };
        let network = product(headers.source[0], second_word, &seed[..2]);
        scatter(network).right(32 - Claim::SENDER_BITS).write(&mut self.senders[0].0[first..]);
        if needs.members {
            let whole = if WIDE {
                join(network, headers.v6, product(headers.source[2], headers.source[3], &seed[2..]))
            } else {
                network
            };
            scatter(whole).right(32 - Claim::SENDER_BITS).write(&mut self.senders[1].0[first..]);
            let bgp_port = Strand::BGP_PORT.into();
            self.tcp |= bits(tcp);
            self.bgp |= bits(tcp & (headers.destination_port().is(bgp_port) | headers.source_port().is(bgp_port)));
        }

        let port = headers.destination_port();
        let to_bfd = port.is(bfd::PORTS[0].into()) | port.is(bfd::PORTS[1].into()) | port.is(bfd::PORTS[2].into());
        let has_field = headers.transport_len.at_least(bfd::YOUR_DISCRIMINATOR as u32 + 4);
        let bfd = udp & to_bfd & has_field & !headers.any_fragments;
        self.bfd |= bits(udp & to_bfd);
        if (tcp | bfd).any() {
            self.resets |= bits(tcp & headers.resets);
            self.keyed |= bits(tcp | bfd);
            self.add_keys::<V, F, WIDE>(headers, first, evidence, bfd);
        }

        if table.services.has_custom() {
            let first_slot = any.splat(FIRST_PORT_SLOT).but(udp, any.splat(FIRST_PORT_SLOT + 1));
            for (port, column) in [headers.destination_port(), headers.source_port()].into_iter().zip(&mut self.slots) {
                let port = port.min(any.splat(table.services.last_port));
                number.but(headers.ported, first_slot + port + port).write(&mut column.0[first..]);
            }
            let [low, high] = listing(source, &table.services, headers.ip);
            low.write(&mut self.listings[0].0[first..]);
            high.write(&mut self.listings[1].0[first..]);
        }
        if needs.unread {
            let expected = source.is_in(&table.expected, headers.ip) | headers.ip & headers.ttl.is(Ttl::MAX.0.into());
            (self.ip, self.any_fragments) =
                (self.ip | bits(headers.ip), self.any_fragments | bits(headers.any_fragments));
            (self.labelled, self.expected) = (self.labelled | bits(headers.labelled), self.expected | bits(expected));
        }
    }

    /// As [`KeyHash`](crate::established::KeyHash) makes them.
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
        let mut sum = product(detail, headers.protocol(), &seed[8..]);
        for word in 0..if WIDE { 4 } else { 1 } {
            sum = join(
                sum,
                if word == 0 { all } else { headers.v6 },
                product(headers.source[word], local(word), &seed[2 * word..]),
            );
        }
        scatter(sum).write(&mut self.places.0[first..]);
        (sum[0] ^ (sum[1] * any.splat(HOME_MULTIPLIER))).write(&mut self.tags.0[first..]);
    }
}

/// As [`builtin::service`] gives it.
#[inline(always)]
fn builtin_service<V: Vector>(headers: &Headers<V>, udp: V::Mask) -> V {
    let (zero, width) = (headers.ttl.splat(0), (1 << SERVICE_BITS) - 1);
    let mut service = entry(&PROTOCOLS, headers.protocol()).and(width);
    service = service.but(service.is(NONE), zero.splat(BuiltinService::Other as u32));
    if headers.ported.any() {
        let shift = zero.but(udp, zero.splat(SERVICE_BITS));
        let (to, from) = (entry(&PORTS, headers.destination_port()), entry(&PORTS, headers.source_port()));
        let (by_destination, by_source) = ((to >> shift).and(width), (from >> shift).and(width));
        service = service.but(headers.ported & !(by_source.is(NONE) | from.and(EITHER_END).is(0)), by_source);
        service = service.but(headers.ported & !by_destination.is(NONE), by_destination);
    }
    service
}

/// Zero for a key that the table lacks.
#[inline(always)]
fn entry<V: Vector>(table: &Small, key: V) -> V {
    let entry = (key * key.splat(table.multiplier)).right(Small::SHIFT).look_up(&table.entries);
    key.splat(0).but(entry.right(16).equals(key), entry)
}

/// As [`Services::listing`] gives it, in two words.
#[inline(always)]
fn listing<V: Vector, const WIDE: bool>(
    source: Addresses<'_, V, WIDE>,
    services: &Services,
    mut frames: V::Mask,
) -> [V; 2] {
    let [mut low, mut high] = [source.words[0].splat(0); 2];
    for (net, set) in &services.few_from {
        let within = source.in_net(net, frames);
        (low, high) = (low.but(within, low.splat(*set as u32)), high.but(within, low.splat((set >> 32) as u32)));
    }
    if services.few_from.is_empty() {
        for level in if WIDE { &services.from.levels } else { services.from.levels(Family::V4) } {
            let (found, [its_low, its_high, _]) = source.find(level, frames);
            (low, high, frames) = (low.but(found, its_low), high.but(found, its_high), frames & !found);
        }
    }
    [low, high]
}

/// The low and high words of one of NH's products.
#[inline(always)]
fn product<V: Vector>(a: V, b: V, seed: &[u32]) -> [V; 2] {
    let (a, b) = (a + a.splat(seed[0]), b + b.splat(seed[1]));
    [a * b, a.mul_high(b)]
}

/// Adds a product to the sum in `frames`.
#[inline(always)]
fn join<V: Vector>(sum: [V; 2], frames: V::Mask, product: [V; 2]) -> [V; 2] {
    [sum[0].but(frames, sum[0] ^ product[0]), sum[1].but(frames, sum[1] ^ product[1])]
}

#[inline(always)]
fn scatter<V: Vector>([low, high]: [V; 2]) -> V {
    (low ^ high) * low.splat(BUCKET_MULTIPLIER)
}
