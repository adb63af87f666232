//! The last stage: a group's verdicts, from its peers' checks and the rows for strangers.

use hopguard_packet::{Family, Prefix, Ttl};

use super::fetch::Item;
use super::headers::{Headers, is_tunnel};
use super::lookup::Addresses;
use super::vector::{Array, Mask, Tails, Vector};
use crate::classify::{NOT_IP, UNREAD, sessionless};
use crate::table::{Check, Net, Profile, VLANS_OF_PLACE};
use crate::{Lane, Reason, Table, Verdict};

const TRUSTED: Verdict = Verdict::new(Reason::TtlOk, Lane::Trusted, Ttl(0));
const EVERYONES: [Net; 5] = Net::each(Prefix::EVERYONES);
const LINK_SCOPED: [Net; 4] = Net::each(Prefix::LINK_SCOPED);

/// Writes a verdict for every lane, and returns the lanes that it has settled. The others are left unread.
/// `items` are from the first level of the peers' index. `INTRICATE` is [`Peers::is_intricate`]: code for the
/// other tables is quicker without what only those need.
///
/// [`Peers::is_intricate`]: crate::table::Peers::is_intricate
#[inline(always)]
pub(super) fn write<V: Vector, const WIDE: bool, const INTRICATE: bool>(
    table: &Table,
    headers: &Headers<V>,
    items: &[Item<'_>],
    recent: &mut [u32; 2],
    out: &mut [Verdict],
) -> V::Mask {
    let any = headers.ttl;
    let mut group = Group::<V, WIDE> {
        table,
        headers,
        source: Addresses { words: &headers.source, v6: headers.v6 },
        destination: Addresses { words: &headers.destination, v6: headers.v6 },
        sessions: any.splat(0),
        tails: Tails::splat(any, UNREAD),
        settled: any.no_lanes(),
    };
    let (index, whole) = (&table.peers.index, headers.ip);
    let mut strangers = headers.candidates;
    for (depth, level) in if WIDE { &index.levels } else { index.levels(Family::V4) }.iter().enumerate() {
        if !strangers.any() {
            break;
        }
        let (found, entries) =
            if depth == 0 { group.source.probe(level, strangers, items) } else { group.source.find(level, strangers) };
        let unclaimed = group.peers::<INTRICATE>(found & !headers.fragments, entries, group.source.key(level), recent);
        strangers = strangers & !found | unclaimed;
    }
    if (whole & !group.settled).any() {
        group.sessionless(whole & !group.settled, strangers | headers.common() & !headers.candidates);
    }
    let mut ttl = headers.ttl;
    if (!group.settled).any() {
        group.tails.set(!group.settled, UNREAD);
        group.tails.set(headers.not_ip, NOT_IP);
        ttl = ttl.but(!whole, any.splat(0));
    }
    V::store_verdicts(group.sessions, group.tails.with(ttl), out);
    group.settled | headers.not_ip
}

/// The lanes that a sender beyond the link could have made, as [`may_be_remote`](crate::classify::may_be_remote)
/// has it, and those whose headers do not tell.
#[inline(always)]
pub(super) fn remote<V: Vector, const WIDE: bool>(headers: &Headers<V>) -> [V::Mask; 2] {
    let to = Addresses::<V, WIDE> { words: &headers.destination, v6: headers.v6 };
    let mut remote = headers.ip & !headers.ttl.is(Ttl::MAX.0.into());
    if to.may_be_everyones(remote) {
        remote = remote & !to.in_any(&LINK_SCOPED, remote);
    }
    remote = remote | headers.ip & is_tunnel(headers.to_service.right(16));
    [remote | headers.labelled, !(headers.ip | headers.labelled)]
}

/// The common lanes that are for one of the router's own addresses, as every session's packet is.
#[inline(always)]
pub(super) fn may_end_here<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>) -> V::Mask {
    Addresses::<V, WIDE> { words: &headers.destination, v6: headers.v6 }.is_in(&table.own, headers.common())
}

/// The lanes that hold a whole packet from a declared tunnel to the router, which is itself no session's.
#[inline(always)]
pub(super) fn in_declared_tunnel<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>) -> V::Mask {
    let from = Addresses::<V, WIDE> { words: &headers.source, v6: headers.v6 };
    let to = Addresses::<V, WIDE> { words: &headers.destination, v6: headers.v6 };
    let mut lanes = to.is_in(&table.own, from.is_in(&table.tunnels, headers.tunnels));
    if table.has_tunnel_sessions {
        lanes = lanes & !from.is_in(&table.own, lanes) & !from.is_in(&table.tunnel_peers, lanes);
    }
    lanes
}

/// The lanes that hold a packet from some other address than the router's.
#[inline(always)]
pub(super) fn forwarded<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>) -> V::Mask {
    let from = Addresses::<V, WIDE> { words: &headers.source, v6: headers.v6 };
    let lanes = headers.ip & !from.is_in(&table.own, headers.ip);
    if from.may_be_everyones(lanes) { lanes & !from.in_any(&EVERYONES, lanes) } else { lanes }
}

struct Group<'a, V: Vector, const WIDE: bool> {
    table: &'a Table,
    headers: &'a Headers<V>,
    source: Addresses<'a, V, WIDE>,
    destination: Addresses<'a, V, WIDE>,
    sessions: V,
    tails: Tails<V>,
    settled: V::Mask,
}

impl<V: Vector, const WIDE: bool> Group<'_, V, WIDE> {
    /// Takes lanes whose sources have these entries and networks. Returns those that are surely in none of
    /// their sessions.
    #[inline(always)]
    fn peers<const INTRICATE: bool>(
        &mut self,
        mut waiting: V::Mask,
        [local, mut session, own_profiles]: [V; 3],
        network: [V; 4],
        recent: &mut [u32; 2],
    ) -> V::Mask {
        let [mut profiles, mut moved] = self.models(waiting, own_profiles);
        // Peers share their profiles, so this usually goes round once for each family. Guessing which
        // lets the processor start on the checks before the entries have come from memory.
        let (mut turn, mut unclaimed) = (0, local.no_lanes());
        while waiting.any() {
            let guess = &mut recent[turn % 2];
            let mut lanes = waiting & profiles.is(*guess);
            turn += 1;
            if !lanes.any() {
                let mut numbers = Array::default();
                profiles.store(&mut numbers);
                *guess = numbers.0[waiting.bits().trailing_zeros() as usize];
                lanes = waiting & profiles.is(*guess);
            }
            waiting = waiting & !lanes;
            let profile = &self.table.peers.profiles[*guess as usize];
            if INTRICATE && profile.is_split {
                let (found, [_, offset, parts]) = self.of_vlan(lanes, own_profiles);
                let [models, parts_moved] = self.models(found, parts);
                (profiles, moved) = (profiles.but(found, models), moved.but(found, parts_moved));
                (session, waiting, lanes) = (session.but(found, session + offset), waiting | found, lanes & !found);
            }
            let to_own_local = self.is_own_local(profile, local, network);
            for check in &profile.checks {
                let fitting = self.fitting(check, lanes);
                lanes = lanes & !fitting;
                let to_local = match &check.locals {
                    None => fitting & to_own_local,
                    Some(locals) if INTRICATE => self.destination.is_in(&locals.0, fitting),
                    Some(locals) => self.destination.is_listed(&locals.0, fitting),
                };
                let in_place = (self.headers.place.and(check.place_mask) ^ moved).is(check.place);
                self.judge(check, to_local & in_place, session);
            }
            if lanes.any() && profile.is_fully_checked {
                for check in &profile.checks {
                    lanes = lanes & !self.headers.from_service.is(check.service);
                }
                unclaimed = unclaimed | lanes;
            }
        }
        unclaimed
    }

    /// Those of `lanes` whose VLAN has a profile of its own, and their values in that index.
    #[inline(always)]
    fn of_vlan(&self, lanes: V::Mask, profiles: V) -> (V::Mask, [V; 3]) {
        let (zero, none) = (profiles.splat(0), profiles.no_lanes());
        let Some(level) = self.table.peers.by_vlan.levels.first() else { return (none, [zero; 3]) };
        let words = &[profiles, self.headers.place.and(VLANS_OF_PLACE), zero, zero];
        Addresses::<V, true> { words, v6: !none }.find(level, lanes)
    }

    /// The profile whose checks serve each of `lanes`, and how its own place differs from that one's.
    #[inline(always)]
    fn models(&self, lanes: V::Mask, profiles: V) -> [V; 2] {
        let (models, mut numbers) = (&*self.table.peers.models, Array::default());
        if models.is_empty() {
            return [profiles, profiles.splat(0)];
        }
        profiles.splat(0).but(lanes, profiles).store(&mut numbers);
        let numbers = std::hint::black_box(&numbers);
        let [[model, moved, ..]] = profiles.transpose(
            #[inline(always)]
            |lane| std::slice::from_ref(&models[numbers.0[lane] as usize]),
        );
        [model, moved]
    }

    /// As [`Profile::is_own_local`].
    #[inline(always)]
    fn is_own_local(&self, profile: &Profile, local: V, network: [V; 4]) -> V::Mask {
        let to = self.destination.words;
        if !WIDE {
            return to[0].equals(local);
        }
        let start = match profile.local_start {
            Some([a, b, c]) => [local.splat(a), local.splat(b), local.splat(c)],
            None => [network[0], network[1], network[2]],
        };
        let of_v6 = (to[0] ^ start[0]) | (to[1] ^ start[1]) | (to[2] ^ start[2]) | (to[3] ^ local);
        (to[0] ^ local).but(self.headers.v6, of_v6).is(0)
    }

    /// Those of `lanes` that are the check's service, and can be no other session's.
    #[inline(always)]
    fn fitting(&self, check: &Check, lanes: V::Mask) -> V::Mask {
        let Headers { from_service, to_service, .. } = *self.headers;
        let by_destination = lanes & to_service.is(check.service);
        let by_source = lanes & !by_destination & from_service.is(check.service);
        if !(check.either_end && by_source.any()) {
            return by_destination;
        }
        let mut ports = Array::default();
        to_service.store(&mut ports);
        for port in &mut std::hint::black_box(&mut ports).0[..V::LANES] {
            *port = self.table.known_ports.contains(*port as u16).into();
        }
        by_destination | by_source & to_service.load(&ports.0).is(0)
    }

    #[inline(always)]
    fn judge(&mut self, check: &Check, lanes: V::Mask, first_session: V) {
        let Headers { ttl, resets, .. } = *self.headers;
        let low = lanes & ttl.splat(check.min_ttl).exceeds(ttl);
        self.sessions = self.sessions.but(lanes, first_session + ttl.splat(check.offset));
        self.tails.set(lanes, TRUSTED);
        self.tails.set(low, check.low[0]);
        self.tails.set(low & resets, check.low[1]);
        self.settled = self.settled | lanes;
    }

    /// Settles the `strangers`, who are in no session, and whichever of `lanes` pass through, whatever they carry.
    #[inline(always)]
    fn sessionless(&mut self, mut lanes: V::Mask, strangers: V::Mask) {
        let (table, to, Headers { ttl, plain, fragments, .. }) = (self.table, self.destination, *self.headers);
        let [from_own, mut ends_here] = Addresses::in_set([self.source, to], &table.own, lanes);
        let mut on_link = ttl.is(Ttl::MAX.0.into());
        lanes = lanes & !from_own;
        if (lanes & !plain).any() {
            // An ICMP error from any of the router's addresses may be the router's side of a session.
            lanes = lanes & !self.source.in_any(&EVERYONES, !plain);
        }
        if to.may_be_everyones(lanes) {
            (ends_here, on_link) = (ends_here | to.in_any(&EVERYONES, lanes), on_link | to.in_any(&LINK_SCOPED, lanes));
        }
        let ends_here = if table.has_transit { lanes & ends_here } else { lanes };
        let (transit, strangers) = (lanes & !ends_here & ttl.exceeds(ttl.splat(1)), lanes & strangers);
        // A link-scoped destination always ends here, and TTL 255 never expires.
        self.tails.set(strangers, const { sessionless(false, Ttl(0), Lane::Unknown) });
        self.tails.set(transit, const { Verdict { ttl: Ttl(0), ..sessionless(false, Ttl::MAX, Lane::Unknown) } });
        self.tails.set(ends_here, const { sessionless(true, Ttl(0), Lane::Unknown) });
        self.tails.set(ends_here & on_link, const { sessionless(true, Ttl(0), Lane::OnLink) });
        if fragments.any() {
            self.tails.set(ends_here & fragments, table.unchecked_fragment(Ttl(0), Lane::Unknown));
            self.tails.set(ends_here & fragments & on_link, table.unchecked_fragment(Ttl(0), Lane::OnLink));
        }
        self.settled = self.settled | strangers | transit;
    }
}
