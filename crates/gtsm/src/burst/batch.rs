//! The last stage: a batch's verdicts. It only chooses among verdicts that [`rules`](crate::rules) has made: its
//! peers' checks, and the rows for strangers.

use hopguard_packet::{Family, Prefix, Ttl};

use super::fetch::Item;
use super::headers::{Headers, is_tunnel};
use super::lookup::Addresses;
use crate::rules::fragments;
use crate::rules::overload::UNREAD;
use crate::rules::packet::{EXPIRING, LAST_HOP, NO_SESSION, ON_LINK, TRANSIT};
use crate::rules::wrapping::NOT_IP;
use crate::table::addresses::Net;
use crate::table::checks::{Check, VLANS_OF_PLACE};
use crate::table::profile::Profile;
use crate::vector::{Array, Codes, Mask, Vector};
use crate::{Lane, Table, Verdict};

const EVERYONES: [Net; 5] = Net::each(Prefix::EVERYONES);
const LINK_SCOPED: [Net; 4] = Net::each(Prefix::LINK_SCOPED);

/// Writes a verdict for every frame, and returns the frames that it has settled. The others are left unread.
/// `items` are from the first level of the peers' index. `INTRICATE` is [`Peers::is_intricate`]: code for the
/// other tables is quicker without what only those need.
///
/// [`Peers::is_intricate`]: crate::table::peers::Peers::is_intricate
#[inline(always)]
pub(super) fn write<V: Vector, const WIDE: bool, const INTRICATE: bool>(
    table: &Table,
    headers: &Headers<V>,
    items: &[Item<'_>],
    recent: &mut [u32; 2],
    out: &mut [Verdict],
) -> V::Mask {
    let any = headers.ttl;
    let mut batch = Batch::<V, WIDE> {
        table,
        headers,
        source: Addresses { words: &headers.source, v6: headers.v6 },
        destination: Addresses { words: &headers.destination, v6: headers.v6 },
        sessions: any.splat(0),
        codes: Codes::splat(any, UNREAD),
        settled: any.none(),
    };
    let (index, whole) = (&table.peers.index, headers.ip);
    let mut strangers = headers.candidates;
    for (depth, level) in if WIDE { &index.levels } else { index.levels(Family::V4) }.iter().enumerate() {
        if !strangers.any() {
            break;
        }
        let (found, entries) =
            if depth == 0 { batch.source.probe(level, strangers, items) } else { batch.source.find(level, strangers) };
        let unclaimed =
            batch.peers::<INTRICATE>(found & !headers.udp_fragments, entries, batch.source.key(level), recent);
        strangers = strangers & !found | unclaimed;
    }
    if (whole & !batch.settled).any() {
        batch.sessionless(whole & !batch.settled, strangers | headers.common() & !headers.candidates);
    }
    let mut ttl = headers.ttl;
    if (!batch.settled).any() {
        batch.codes.set(!batch.settled, UNREAD);
        batch.codes.set(headers.not_ip, NOT_IP);
        ttl = ttl.but(!whole, any.splat(0));
    }
    V::store_verdicts(batch.sessions, batch.codes.with(ttl), out);
    batch.settled | headers.not_ip
}

/// The frames that a sender beyond the link could have made, as [`may_be_remote`](crate::rules::overload::may_be_remote)
/// has it, and those whose headers do not tell.
#[inline(always)]
pub(super) fn remote<V: Vector, const WIDE: bool>(headers: &Headers<V>) -> [V::Mask; 2] {
    let to = Addresses::<V, WIDE> { words: &headers.destination, v6: headers.v6 };
    let mut remote = headers.ip & !headers.ttl.is(Ttl::MAX.0.into());
    if to.may_be_everyones(remote) {
        remote = remote & !to.in_any(&LINK_SCOPED, remote);
    }
    remote = remote | headers.ip & is_tunnel(headers.protocol());
    [remote | headers.labelled, !(headers.ip | headers.labelled)]
}

/// The common frames that are for one of the router's own addresses, as every session's packet is.
#[inline(always)]
pub(super) fn may_end_here<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>) -> V::Mask {
    Addresses::<V, WIDE> { words: &headers.destination, v6: headers.v6 }.is_in(&table.own, headers.common())
}

/// The frames that hold a whole packet from a declared tunnel to the router, which is itself no session's.
#[inline(always)]
pub(super) fn in_declared_tunnel<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>) -> V::Mask {
    let from = Addresses::<V, WIDE> { words: &headers.source, v6: headers.v6 };
    let to = Addresses::<V, WIDE> { words: &headers.destination, v6: headers.v6 };
    let mut frames = to.is_in(&table.own, from.is_in(&table.tunnels, headers.tunnels));
    if table.has_tunnel_sessions {
        frames = frames & !from.is_in(&table.own, frames) & !from.is_in(&table.tunnel_peers, frames);
    }
    frames
}

/// The frames that hold a packet from some other address than the router's.
#[inline(always)]
pub(super) fn forwarded<V: Vector, const WIDE: bool>(table: &Table, headers: &Headers<V>) -> V::Mask {
    let from = Addresses::<V, WIDE> { words: &headers.source, v6: headers.v6 };
    let frames = headers.ip & !from.is_in(&table.own, headers.ip);
    if from.may_be_everyones(frames) { frames & !from.in_any(&EVERYONES, frames) } else { frames }
}

struct Batch<'a, V: Vector, const WIDE: bool> {
    table: &'a Table,
    headers: &'a Headers<V>,
    source: Addresses<'a, V, WIDE>,
    destination: Addresses<'a, V, WIDE>,
    sessions: V,
    codes: Codes<V>,
    settled: V::Mask,
}

impl<V: Vector, const WIDE: bool> Batch<'_, V, WIDE> {
    /// Takes frames whose sources have these entries and networks. Returns those that are surely in none of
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
        let (mut turn, mut unclaimed) = (0, local.none());
        while waiting.any() {
            let guess = &mut recent[turn % 2];
            let mut frames = waiting & profiles.is(*guess);
            turn += 1;
            if !frames.any() {
                let mut numbers = Array::default();
                profiles.store(&mut numbers);
                *guess = numbers.0[waiting.bits().trailing_zeros() as usize];
                frames = waiting & profiles.is(*guess);
            }
            waiting = waiting & !frames;
            let profile = &self.table.peers.profiles[*guess as usize];
            if INTRICATE && profile.is_split {
                let (found, [_, offset, parts]) = self.of_vlan(frames, own_profiles);
                let [models, parts_moved] = self.models(found, parts);
                (profiles, moved) = (profiles.but(found, models), moved.but(found, parts_moved));
                (session, waiting, frames) = (session.but(found, session + offset), waiting | found, frames & !found);
            }
            let to_own_local = self.is_own_local(profile, local, network);
            for check in &profile.checks {
                let fitting = self.fitting(check, frames);
                frames = frames & !fitting;
                let to_local = match &check.locals {
                    None => fitting & to_own_local,
                    Some(locals) if INTRICATE => self.destination.is_in(&locals.0, fitting),
                    Some(locals) => self.destination.is_listed(&locals.0, fitting),
                };
                let in_place = (self.headers.place.and(check.place_mask) ^ moved).is(check.place);
                self.judge(check, to_local & in_place, session);
            }
            if frames.any() && profile.is_fully_checked {
                for check in &profile.checks {
                    frames = frames & !self.headers.from_port.is(check.port);
                }
                unclaimed = unclaimed | frames;
            }
        }
        unclaimed
    }

    /// Those of `frames` whose VLAN has a profile of its own, and their values in that index.
    #[inline(always)]
    fn of_vlan(&self, frames: V::Mask, profiles: V) -> (V::Mask, [V; 3]) {
        let (zero, none) = (profiles.splat(0), profiles.none());
        let Some(level) = self.table.peers.by_vlan.levels.first() else { return (none, [zero; 3]) };
        let words = &[profiles, self.headers.place.and(VLANS_OF_PLACE), zero, zero];
        Addresses::<V, true> { words, v6: !none }.find(level, frames)
    }

    /// The profile whose checks serve each of `frames`, and how its own place differs from that one's.
    #[inline(always)]
    fn models(&self, frames: V::Mask, profiles: V) -> [V; 2] {
        let (models, mut numbers) = (&*self.table.peers.models, Array::default());
        if models.is_empty() {
            return [profiles, profiles.splat(0)];
        }
        profiles.splat(0).but(frames, profiles).store(&mut numbers);
        let numbers = std::hint::black_box(&numbers);
        let [[model, moved, ..]] = profiles.transpose(
            #[inline(always)]
            |at| std::slice::from_ref(&models[numbers.0[at] as usize]),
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

    /// Those of `frames` that are the check's port, and can be no other session's.
    #[inline(always)]
    fn fitting(&self, check: &Check, frames: V::Mask) -> V::Mask {
        let Headers { from_port, to_port, .. } = *self.headers;
        let by_destination = frames & to_port.is(check.port);
        let by_source = frames & !by_destination & from_port.is(check.port);
        if !(check.either_end && by_source.any()) {
            return by_destination;
        }
        let mut ports = Array::default();
        to_port.store(&mut ports);
        for port in &mut std::hint::black_box(&mut ports).0[..V::WIDTH] {
            *port = self.table.known_ports.contains(*port as u16).into();
        }
        by_destination | by_source & to_port.load(&ports.0).is(0)
    }

    #[inline(always)]
    fn judge(&mut self, check: &Check, frames: V::Mask, first_session: V) {
        let Headers { ttl, resets, .. } = *self.headers;
        let low = frames & ttl.splat(check.min_ttl).exceeds(ttl);
        self.sessions = self.sessions.but(frames, first_session + ttl.splat(check.offset));
        self.codes.set(frames, check.verdicts.good);
        self.codes.set(low, check.verdicts.low);
        self.codes.set(low & resets, check.verdicts.low_reset);
        self.settled = self.settled | frames;
    }

    /// Settles the `strangers`, who are in no session, and whichever of `frames` pass through, whatever they carry.
    #[inline(always)]
    fn sessionless(&mut self, mut frames: V::Mask, strangers: V::Mask) {
        let (table, to, Headers { ttl, plain, udp_fragments, .. }) = (self.table, self.destination, *self.headers);
        let [from_own, mut ends_here] = Addresses::in_set([self.source, to], &table.own, frames);
        let mut on_link = ttl.is(Ttl::MAX.0.into());
        frames = frames & !from_own;
        if (frames & !plain).any() {
            // An ICMP error from any of the router's addresses may be the router's side of a session.
            frames = frames & !self.source.in_any(&EVERYONES, !plain);
        }
        if to.may_be_everyones(frames) {
            (ends_here, on_link) =
                (ends_here | to.in_any(&EVERYONES, frames), on_link | to.in_any(&LINK_SCOPED, frames));
        }
        let ends_here = if table.has_transit { frames & ends_here } else { frames };
        let (transit, strangers) =
            (frames & !ends_here & ttl.exceeds(ttl.splat(LAST_HOP.0.into())), frames & strangers);
        // The last rows of the main table. A later line overrides an earlier one.
        self.codes.set(strangers, EXPIRING);
        self.codes.set(transit, TRANSIT);
        self.codes.set(ends_here, NO_SESSION);
        self.codes.set(ends_here & on_link, ON_LINK);
        if udp_fragments.any() {
            let unchecked = |lane| fragments::unchecked(table.fragments, lane, Ttl(0));
            self.codes.set(ends_here & udp_fragments, unchecked(Lane::Unknown));
            self.codes.set(ends_here & udp_fragments & on_link, unchecked(Lane::OnLink));
        }
        self.settled = self.settled | strangers | transit;
    }
}
