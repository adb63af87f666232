//! The claims of a burst's frames, from the headers that the stages have read.
//!
//! Vector code hashes each frame's sender and connection, and works out where its service is listed. Short loops
//! then look those up. A property test holds the result equal to [`Table::claim`].

use hopguard_packet::{Address, Frame, Ip, Ttl, positions, protocol};

use super::headers::Headers;
use super::lookup::Addresses;
use super::vector::{Array, Mask, Vector};
use super::{BURST, Group, Judged, Kernel, dispatch};
use crate::claim::source_mac;
use crate::established::{BFD_YOUR_DISCRIMINATOR, Key};
use crate::services::BFD_PORTS;
use crate::table::perfect::BUCKET_MULTIPLIER;
use crate::table::services::FIRST_PORT_SLOT;
use crate::{Action, BuiltinService, Claim, Class, Established, Lane, Reason, ServiceId, Table, Tier};

/// A word for each frame of a burst.
#[derive(Clone, Copy)]
#[repr(align(64))]
struct Column([u32; BURST]);

/// What the vector code finds. Each `u64` has a bit for each frame.
pub(super) struct Findings {
    slots: [Column; 2],
    /// The bucket of the source as a stranger's, and as a session's member's.
    senders: [Column; 2],
    places: Column,
    tags: Column,
    /// Those with a key in `places` and `tags`.
    keyed: u64,
    /// Those whose source a custom service lists.
    listed: u64,
    /// Those that hold an IP packet. The rest is only for frames that wait unread.
    ip: u64,
    parts: u64,
    labelled: u64,
    expected: u64,
}

/// One worker's scratch space for claims, and the claims of its latest burst.
pub struct Claims {
    claims: [Claim; BURST],
    adjacent: u64,
    found: Box<Findings>,
}

impl Default for Claims {
    fn default() -> Self {
        let (column, none) = (Column([0; BURST]), 0);
        let found = Findings {
            slots: [column; 2],
            senders: [column; 2],
            places: column,
            tags: column,
            keyed: none,
            listed: none,
            ip: none,
            parts: none,
            labelled: none,
            expected: none,
        };
        Self { claims: [Claim::default(); BURST], adjacent: 0, found: Box::new(found) }
    }
}

/// What a burst's claims are worked out from.
pub struct Evidence<'a, F> {
    pub table: &'a Table,
    pub known: &'a Established,
    pub frames: &'a [F],
    /// Of any steady clock.
    pub second: u32,
}

/// Which of the findings a burst needs.
#[derive(Clone, Copy)]
pub(super) struct Needs {
    pub(super) frames: u64,
    members: bool,
    unread: bool,
}

impl Claims {
    /// Works out the claims of the `wanted` frames. For one that is left unread it is its claim on the worker's time.
    pub fn make<F: Frame>(&mut self, evidence: &Evidence<'_, F>, judged: Judged<'_>, wanted: u64) {
        let groups = || judged.counted_groups().iter().filter(|group| group.frames & wanted != 0);
        let staged = wanted & !judged.plainly;
        self.adjacent = 0;
        if staged != 0 {
            let members = groups().any(|group| group.model.lane == Lane::Trusted);
            let needs =
                Needs { frames: staged, members, unread: groups().any(|group| group.model.reason == Reason::Overload) };
            dispatch!(judged.kernel, find(evidence, needs, &mut self.found));
            for group in groups().filter(|group| group.frames & staged != 0) {
                self.of_group(evidence, judged, group, group.frames & staged);
            }
            self.mark_established(evidence, staged);
        }
        for at in positions(wanted & judged.plainly) {
            let (Evidence { table, known, frames, second }, verdict) = (evidence, judged.verdicts[at]);
            self.claims[at] = if verdict.reason == Reason::Overload {
                table.claim_unread(frames[at].head(), known)
            } else {
                let (tier, claim) = table.claim(frames[at].head(), verdict, known, *second);
                self.adjacent |= u64::from(tier == Tier::Adjacent) << at;
                claim
            };
        }
    }

    /// Only those that were last wanted mean anything.
    #[inline]
    pub fn all(&self) -> &[Claim; BURST] {
        &self.claims
    }

    /// A bit for each wanted frame in [`Tier::Adjacent`]. The others are in their lane's [`Tier::of`].
    #[inline]
    pub fn adjacent(&self) -> u64 {
        self.adjacent
    }

    #[inline(always)]
    fn of_group<F: Frame>(&mut self, evidence: &Evidence<'_, F>, judged: Judged<'_>, group: &Group, frames: u64) {
        let (Evidence { table, known, .. }, model) = (evidence, group.model);
        let number = |at: usize| judged.verdicts[at].session.map_or(0, |session| table.number(session));
        let mac = |at: usize| source_mac(evidence.frames[at].head().held());
        let mark = if model.action == Action::DeliverFragment { Claim::FRAGMENT_ACCOUNT } else { 0 };
        match (model.lane, model.reason) {
            (_, Reason::Overload) => self.of_unread(evidence, frames),
            (Lane::Trusted, _) => each(frames, |at| {
                let is_adjacent = judged.verdicts[at].ttl == Ttl::MAX;
                let sender = if is_adjacent { known.senders.mac(mac(at)) } else { self.found.senders[1].0[at] };
                self.claims[at] = Claim::new(false, number(at), sender);
                self.adjacent |= u64::from(is_adjacent) << at;
            }),
            (Lane::Transit, _) => {
                self.found.keyed &= !frames;
                each(frames, |at| self.claims[at] = Claim(self.found.senders[0].0[at]));
            }
            (Lane::Dangerous, _) => each(frames, |at| self.claims[at] = Claim::default()),
            _ if model.class() == Class::Dangerous => each(frames, |at| {
                self.claims[at] = Claim::new(false, BuiltinService::Monitor as u32, known.senders.session(number(at)));
            }),
            (_, Reason::Expiring) => self.of_service(evidence, frames, mark, Some(BuiltinService::Expiring)),
            (_, Reason::Fragment) => self.of_service(evidence, frames, mark, Some(BuiltinService::Fragments)),
            (_, Reason::NotIp) => each(frames, |at| {
                let service = table.service_without_ip(evidence.frames[at].head());
                self.claims[at] = Claim::new(false, service.0.into(), 0);
            }),
            _ => self.of_service(evidence, frames, mark, None),
        }
        if model.lane == Lane::OnLink {
            let by_session = model.class() == Class::Dangerous;
            each(frames, |at| {
                let (claim, mac) = (self.claims[at], mac(at));
                let sender = if by_session { claim.sender() } else { known.senders.mac(mac) };
                self.claims[at] = Claim::new(known.has_neighbour(mac), claim.account(), sender);
            });
        }
    }

    /// Claims by service and source address. `builtin` is the service that the frames are whatever their ports.
    #[inline(always)]
    fn of_service<F: Frame>(
        &mut self,
        evidence: &Evidence<'_, F>,
        frames: u64,
        mark: u32,
        builtin: Option<BuiltinService>,
    ) {
        let (services, found, claims) = (&evidence.table.services, &*self.found, &mut self.claims);
        let slots = |at: usize| [found.slots[0].0[at], found.slots[1].0[at]];
        let claim = |at: usize, service: ServiceId| {
            Claim((mark | u32::from(service.0)) << Claim::SENDER_BITS | found.senders[0].0[at])
        };
        match builtin {
            Some(service) => each(frames, |at| claims[at] = claim(at, service.into())),
            None => each(frames, |at| claims[at] = claim(at, services.builtin(slots(at)))),
        }
        if services.has_custom() {
            let mut take = |at: usize, source: Option<Address>| {
                claims[at] = claim(at, services.custom(slots(at), source).unwrap_or(claims[at].service()));
            };
            each(frames & !found.listed, |at| take(at, None));
            for at in positions(frames & found.listed) {
                take(at, Ip::outermost(evidence.frames[at].head()).map(|(_, ip)| ip.source));
            }
        }
    }

    #[inline(always)]
    fn of_unread<F: Frame>(&mut self, evidence: &Evidence<'_, F>, frames: u64) {
        let Findings { ip, parts, labelled, expected, .. } = *self.found;
        for (kind, builtin) in [(frames & ip & parts, Some(BuiltinService::Fragments)), (frames & ip & !parts, None)] {
            if kind != 0 {
                self.of_service(evidence, kind, 0, builtin);
            }
        }
        each(frames & !ip, |at| self.claims[at] = Claim::new(false, BuiltinService::Other as u32, 0));
        for (marked, mark) in [(expected, Claim::EXPECTED_ACCOUNT), (labelled, Claim::LABELLED_ACCOUNT)] {
            each(frames & marked, |at| self.claims[at].0 |= mark << Claim::SENDER_BITS);
        }
    }

    #[inline(always)]
    fn mark_established<F: Frame>(&mut self, evidence: &Evidence<'_, F>, frames: u64) {
        let (found, connections) = (&*self.found, &evidence.known.connections);
        let key = |at: usize| Key { place: found.places.0[at], tag: found.tags.0[at] };
        let mut likely = 0;
        each(frames & found.keyed, |at| likely |= u64::from(connections.may_contain(key(at))) << at);
        let mut last_mac = None;
        for at in positions(likely) {
            let is_established = connections.contains(key(at));
            self.claims[at].0 |= u32::from(is_established) * Claim::ESTABLISHED;
            if is_established && self.adjacent >> at & 1 != 0 {
                let mac = source_mac(evidence.frames[at].head().held());
                if last_mac.replace(mac) != Some(mac) {
                    evidence.known.learn_neighbour(mac, evidence.second);
                }
            }
        }
    }
}

/// A flood fills a burst with one kind of frame, and then no bit need be looked for.
#[inline(always)]
fn each(frames: u64, mut visit: impl FnMut(usize)) {
    if frames == u64::MAX { (0..BURST).for_each(visit) } else { positions(frames).for_each(|at| visit(at % BURST)) }
}

impl Findings {
    #[inline(always)]
    pub(super) fn clear(&mut self) {
        (self.keyed, self.listed, self.ip, self.parts, self.labelled, self.expected) = (0, 0, 0, 0, 0, 0);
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
        let bits = |lanes: V::Mask| u64::from(lanes.bits()) << first;
        let number = headers.to_service.right(16);
        let (tcp, udp) =
            (headers.ported & number.is(protocol::TCP.into()), headers.ported & number.is(protocol::UDP.into()));

        let first_slot = any.splat(FIRST_PORT_SLOT).but(udp, any.splat(FIRST_PORT_SLOT + 1));
        for (service, column) in [headers.to_service, headers.from_service].into_iter().zip(&mut self.slots) {
            let port = service.and(0xffff).min(any.splat(table.services.last_port));
            number.but(headers.ported, first_slot + port + port).write(&mut column.0[first..]);
        }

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
        }

        let port = headers.to_service.and(0xffff);
        let to_bfd = port.is(BFD_PORTS[0].into()) | port.is(BFD_PORTS[1].into()) | port.is(BFD_PORTS[2].into());
        let has_field = headers.transport_len.exceeds(any.splat(BFD_YOUR_DISCRIMINATOR as u32 + 3));
        let bfd = udp & to_bfd & has_field & !headers.parts;
        if (tcp | bfd).any() {
            self.keyed |= bits(tcp | bfd);
            self.add_keys::<V, F, WIDE>(headers, first, evidence, bfd);
        }

        if table.services.has_custom() {
            self.listed |= bits(source.is_in(&table.services.sources, headers.ip));
        }
        if needs.unread {
            let expected = source.is_in(&table.expected, headers.ip) | headers.ip & headers.ttl.is(Ttl::MAX.0.into());
            (self.ip, self.parts) = (self.ip | bits(headers.ip), self.parts | bits(headers.parts));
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
        let mut detail = headers.from_service.left(16) | headers.to_service.and(0xffff);
        if bfd.any() {
            // The field can lie past the window.
            let mut fields = Array::default();
            headers.transport_at.store(&mut fields);
            for lane in positions(bfd.bits().into()) {
                let udp = evidence.frames[first + lane].head().skip(fields.0[lane] as usize + BFD_YOUR_DISCRIMINATOR);
                fields.0[lane] = udp.held().first_chunk().map_or(0, |field| u32::from_be_bytes(*field));
            }
            detail = detail.but(bfd, any.load(&fields.0));
        }
        let local = |word: usize| headers.destination[word].but(bfd, any.splat(0));
        let all = !any.no_lanes();
        let mut sum = product(detail, headers.to_service.right(16), &seed[8..]);
        for word in 0..if WIDE { 4 } else { 1 } {
            sum = join(
                sum,
                if word == 0 { all } else { headers.v6 },
                product(headers.source[word], local(word), &seed[2 * word..]),
            );
        }
        scatter(sum).write(&mut self.places.0[first..]);
        sum[1].write(&mut self.tags.0[first..]);
    }
}

/// The low and high words of one of NH's products.
#[inline(always)]
fn product<V: Vector>(a: V, b: V, seed: &[u32]) -> [V; 2] {
    let (a, b) = (a + a.splat(seed[0]), b + b.splat(seed[1]));
    [a * b, a.mul_high(b)]
}

/// Adds a product to the sum in `lanes`.
#[inline(always)]
fn join<V: Vector>(sum: [V; 2], lanes: V::Mask, product: [V; 2]) -> [V; 2] {
    [sum[0].but(lanes, sum[0] ^ product[0]), sum[1].but(lanes, sum[1] ^ product[1])]
}

#[inline(always)]
fn scatter<V: Vector>([low, high]: [V; 2]) -> V {
    (low ^ high) * low.splat(BUCKET_MULTIPLIER)
}
