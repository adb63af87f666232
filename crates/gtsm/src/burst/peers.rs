//! The third stage: frames from peers meet the checks of their profiles.

use super::batch::Batch;
use super::headers::Headers;
use super::lookup::Addresses;
use crate::perfect::Words;
use crate::table::addresses::{AddressSet, Locals};
use crate::table::checks::{Check, VLANS_OF_ARRIVAL};
use crate::table::profile::{Entry, Profile};
use crate::vector::{Array, Mask, Vector};

/// The numbers of the last two profiles that were met. Peers share their profiles, so a batch seldom has others.
pub(super) type Recent = [u32; 2];

/// What the index says of each frame's source.
struct Peer<V> {
    entry: Entry<V>,
    network: Words<V>,
    model: Model<V>,
}

/// The profile whose checks serve a frame. See [`models`](crate::table::profile::models).
struct Model<V> {
    profile: V,
    /// The bits of an arrival in which the frame's own profile is bound otherwise.
    difference: V,
}

impl<V: Vector, const WIDE: bool, const INTRICATE: bool> Batch<'_, V, WIDE, INTRICATE> {
    /// Checks the `waiting` frames, a profile at a time. Their sources have these entries and networks. Returns those
    /// that are surely in none of their peer's sessions.
    #[inline(always)]
    pub(super) fn peers(
        &mut self,
        mut waiting: V::Mask,
        entry: Entry<V>,
        network: Words<V>,
        recent: &mut Recent,
    ) -> V::Mask {
        let mut peer = Peer { entry, network, model: self.model(waiting, entry.profile) };
        let (mut turn, mut strangers) = (0, entry.local.none());
        while waiting.any() {
            let number = &mut recent[turn % 2];
            let mut frames = of_one_profile(peer.model.profile, waiting, number);
            let profile = &self.table.peers.profiles[*number as usize];
            waiting = waiting & !frames;
            if INTRICATE && profile.is_split {
                let redirected = self.redirect_by_vlan(frames, &mut peer);
                waiting = waiting | redirected;
                frames = frames & !redirected;
            }
            strangers = strangers | self.check_all(profile, frames, &peer);
            turn += 1;
        }
        strangers
    }

    #[inline(always)]
    fn model(&self, frames: V::Mask, profiles: V) -> Model<V> {
        let (models, mut numbers) = (&*self.table.peers.models, Array::default());
        if models.is_empty() {
            return Model { profile: profiles, difference: profiles.splat(0) };
        }
        profiles.splat(0).but(frames, profiles).store(&mut numbers);
        let numbers = std::hint::black_box(&numbers);
        let [[profile, difference, ..]] = profiles.transpose(
            #[inline(always)]
            |at| std::slice::from_ref(&models[numbers.0[at] as usize]),
        );
        Model { profile, difference }
    }

    /// Points those of `frames` whose VLAN has a profile of its own at that profile, and returns them.
    #[inline(always)]
    fn redirect_by_vlan(&self, frames: V::Mask, Peer { entry, model, .. }: &mut Peer<V>) -> V::Mask {
        let (zero, none) = (entry.profile.splat(0), entry.profile.none());
        let Some(level) = self.table.peers.by_vlan.levels.first() else { return none };
        let words = &[entry.profile, self.headers.arrival.and(VLANS_OF_ARRIVAL), zero, zero];
        let (found, values) = Addresses::<V, true> { words, v6: !none }.find(level, frames);
        let of_vlan = Entry::of(values);
        let its_model = self.model(found, of_vlan.profile);
        model.profile = model.profile.but(found, its_model.profile);
        model.difference = model.difference.but(found, its_model.difference);
        entry.session = entry.session.but(found, entry.session + of_vlan.session);
        found
    }

    /// Settles those of `frames` that pass a check of `profile`. Returns those that are surely in none of its sessions.
    #[inline(always)]
    fn check_all(&mut self, profile: &Profile, mut frames: V::Mask, peer: &Peer<V>) -> V::Mask {
        let headers = self.headers;
        for check in &profile.checks {
            let fitting = self.fitting(check, frames);
            frames = frames & !fitting;
            let to_local = match &check.locals {
                Locals::Own => fitting & self.is_own_local(profile, peer),
                Locals::Routers => self.is_to(&self.table.router.listed, fitting),
                Locals::Listed(list) => self.is_to(&list.0, fitting),
            };
            let is_as_bound = (headers.arrival.and(check.arrival_mask) ^ peer.model.difference).is(check.arrival);
            self.settle(check, to_local & is_as_bound, peer.entry.session);
        }
        if !(frames.any() && profile.is_fully_checked) {
            return headers.ttl.none();
        }
        for check in &profile.checks {
            frames = frames & !headers.from_port.is(check.port);
        }
        frames
    }

    #[inline(always)]
    fn is_to(&self, locals: &AddressSet, frames: V::Mask) -> V::Mask {
        let to = self.headers.destinations::<WIDE>();
        if INTRICATE { to.is_in(locals, frames) } else { to.is_listed(locals, frames) }
    }

    /// The frames for which [`Profile::is_own_local`] holds.
    #[inline(always)]
    fn is_own_local(&self, profile: &Profile, Peer { entry, network, .. }: &Peer<V>) -> V::Mask {
        let (to, local) = (&self.headers.destination, entry.local);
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

    /// Those of `frames` that have the check's port, and can be no other session's.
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
            *port = self.table.peers.known_ports.contains(*port as u16).into();
        }
        by_destination | by_source & to_port.load(&ports.0).is(0)
    }

    #[inline(always)]
    fn settle(&mut self, check: &Check, frames: V::Mask, first_session: V) {
        let Headers { ttl, resets, .. } = *self.headers;
        let is_low = ttl.splat(check.min_ttl).exceeds(ttl);
        self.codes.decide(frames, check.verdicts.rows(is_low, resets));
        if INTRICATE && let Some(verdicts) = check.link_scoped {
            let link_scoped = self.headers.destinations::<WIDE>().is_link_scoped(frames);
            if link_scoped.any() {
                self.codes.decide(link_scoped, verdicts.rows(is_low, resets));
            }
        }
        self.sessions = self.sessions.but(frames, first_session + ttl.splat(check.offset));
        self.settled = self.settled | frames;
    }
}

/// Those of `waiting` that have the profile `number`. If there is none, `number` becomes the first one's. Guessing
/// it lets the processor start on the checks before the entries have come from memory.
#[inline(always)]
fn of_one_profile<V: Vector>(profiles: V, waiting: V::Mask, number: &mut u32) -> V::Mask {
    let guessed = waiting & profiles.is(*number);
    if guessed.any() {
        return guessed;
    }
    let mut numbers = Array::default();
    profiles.store(&mut numbers);
    *number = numbers.0[waiting.bits().trailing_zeros() as usize];
    waiting & profiles.is(*number)
}
