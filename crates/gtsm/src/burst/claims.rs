//! The claims of a burst's frames, from the headers that the stages have read.
//!
//! Short loops look up what the vector code has found. A property test holds the result equal to [`Table::claim`].

use hopguard_packet::{BURST, Frame, Ttl, positions};

use super::classifier::BurstVerdicts;
use super::findings::{Column, Evidence, Findings, Needs};
use super::kernel::{Kernel, dispatch};
use super::stages::Stages;
use crate::claiming::source_mac;
use crate::established::{HINT_BITS, Key};
use crate::vector::{Mask, Vector};
use crate::{Action, BuiltinService, Claim, Class, Lane, Reason, Strand, Table, Tier, Verdict};

/// With more frames than this, a loop over the whole burst is quicker than one that looks for them.
const MANY: u32 = 24;

/// One worker's scratch space for claims, and the claims of its latest burst.
#[derive(Default)]
pub struct Claims {
    claims: Column,
    adjacent: u64,
    hints: Column,
    found: Box<Findings>,
}

/// The frames whose claims are like one, a bit for each.
#[derive(Clone, Copy)]
#[non_exhaustive]
pub struct Alike {
    /// But for their sender.
    pub of_anyone: u64,
    pub of_its_sender: u64,
}

/// The wanted frames of a burst, by where their claims come from.
#[derive(Clone, Copy, Default)]
struct Kinds {
    trusted: u64,
    transit: u64,
    monitored: u64,
    not_ip: u64,
    expiring: u64,
    fragments: u64,
    by_ports: u64,
    /// These cut across the kinds above.
    on_link: u64,
    unread: u64,
    at_fragment_rate: u64,
}

impl Kinds {
    #[inline(always)]
    fn add(&mut self, model: Verdict, frames: u64) {
        *match (model.lane, model.reason) {
            (_, Reason::Overload) => &mut self.unread,
            (Lane::Trusted, _) => &mut self.trusted,
            (Lane::Transit, _) => &mut self.transit,
            (Lane::Dangerous, _) => return,
            _ if model.class() == Class::Dangerous => &mut self.monitored,
            (_, Reason::Expiring) => &mut self.expiring,
            (_, Reason::Fragment) => &mut self.fragments,
            (_, Reason::NotIp) => &mut self.not_ip,
            _ => &mut self.by_ports,
        } |= frames;
        self.on_link |= if model.lane == Lane::OnLink { frames } else { 0 };
        self.at_fragment_rate |= if model.action == Action::DeliverFragment { frames } else { 0 };
    }
}

impl Claims {
    /// Works out the claims of the `wanted` frames. For one that is left unread it is its claim on the worker's
    /// time, and no other in the Dangerous lane has one.
    pub fn make<F: Frame>(&mut self, evidence: &Evidence<'_, F>, judged: BurstVerdicts<'_>, wanted: u64) {
        let staged = wanted & !judged.plainly;
        self.adjacent = 0;
        if staged != 0 {
            dispatch!(judged.kernel, claims(self, evidence, judged, staged));
        }
        for at in positions(wanted & judged.plainly) {
            let (Evidence { table, known, frames, second }, verdict) = (evidence, judged.verdicts[at]);
            let Claim(claim) = if verdict.reason == Reason::Overload {
                table.claim_unread(frames[at].head(), known)
            } else {
                let (tier, claim) = table.claim(frames[at].head(), verdict, known, *second);
                self.adjacent |= u64::from(tier == Tier::Adjacent) << at;
                claim
            };
            self.claims.0[at] = claim;
        }
    }

    /// The claim of the frame at a position. Only those that were last wanted mean anything.
    #[inline(always)]
    pub fn of(&self, at: usize) -> Claim {
        Claim(self.claims.0[at % BURST])
    }

    /// A bit for each wanted frame in [`Tier::Adjacent`]. The others are in their lane's [`Tier::of`].
    #[inline]
    pub fn adjacent(&self) -> u64 {
        self.adjacent
    }

    #[inline]
    pub fn like(&self, claim: Claim, judged: BurstVerdicts<'_>) -> Alike {
        dispatch!(judged.kernel, like(&self.claims, claim))
    }

    /// The claims of the frames that the stages' headers describe in full.
    #[inline(always)]
    fn of_staged<V: Vector, F: Frame>(
        &mut self,
        stages: &Stages<V>,
        evidence: &Evidence<'_, F>,
        judged: BurstVerdicts<'_>,
        staged: u64,
    ) {
        let mut kinds = Kinds::default();
        for set in judged.sets() {
            kinds.add(set.model, set.frames & staged);
        }
        self.found.clear();
        let needs = Needs { members: kinds.trusted != 0, unread: kinds.unread != 0 };
        for (first, headers) in stages.headers_of(staged) {
            match headers.v6.any() {
                true => self.found.add::<V, F, true>(headers, first, evidence, needs),
                false => self.found.add::<V, F, false>(headers, first, evidence, needs),
            }
        }
        self.by_service(stages.any(), evidence.table, kinds);
        self.by_frame(evidence, judged, kinds);
        self.mark_established(stages.any(), evidence, staged & self.found.keyed & !kinds.transit, kinds.unread);
        // This comes after, since this very burst may have established a MAC.
        self.by_mac(evidence, kinds);
        for at in positions(kinds.monitored & self.found.bfd) {
            if self.of(at).is_established() {
                self.claims.0[at % BURST] = self.of(at).in_strand(Strand::Bfd).0;
            }
        }
    }

    /// Gives every frame the claim that it has by its service and its source address.
    #[inline(always)]
    fn by_service<V: Vector>(&mut self, any: V, table: &Table, kinds: Kinds) {
        let (services, found) = (&table.services, &mut *self.found);
        let accounts = &mut found.services.0;
        let slots = |at: usize| [found.slots[0].0[at], found.slots[1].0[at]];
        let (unread_ip, unread_parts) = (kinds.unread & found.ip, kinds.unread & found.ip & found.any_fragments);
        let by_ports = kinds.by_ports | (unread_ip & !unread_parts);
        let fragments = kinds.fragments | unread_parts;
        change(any, accounts, kinds.expiring, 0, BuiltinService::Expiring as u32);
        change(any, accounts, fragments, 0, BuiltinService::Fragments as u32);
        if services.has_custom() {
            each(by_ports | kinds.expiring | fragments, |at| {
                let listing = u64::from(found.listings[1].0[at]) << 32 | u64::from(found.listings[0].0[at]);
                accounts[at] = services.first_custom(slots(at), listing).map_or(accounts[at], |id| id.0.into());
            });
        }
        change(any, accounts, kinds.transit, 0, 0);
        change(any, accounts, kinds.transit & found.neighbours, 0, Claim::NEIGHBOURS_ACCOUNT);
        change(any, accounts, kinds.at_fragment_rate, !0, Claim::FRAGMENT_ACCOUNT);
        if kinds.unread != 0 {
            change(any, accounts, kinds.unread & !found.ip, 0, BuiltinService::Other as u32);
            change(any, accounts, kinds.unread & found.expected, !0, Claim::EXPECTED_ACCOUNT);
            change(any, accounts, kinds.unread & found.labelled, !0, Claim::LABELLED_ACCOUNT);
        }
        for first in (0..BURST).step_by(V::WIDTH) {
            let claims = any.load(&accounts[first..]).left(Claim::SENDER_BITS) | any.load(&found.senders[0].0[first..]);
            claims.write(&mut self.claims.0[first..]);
        }
        change(any, &mut self.claims.0, kinds.unread & !found.ip, !(Claim::SENDERS - 1), 0);
    }

    /// Replaces the claims that go by a session or an ethertype.
    #[inline(always)]
    fn by_frame<F: Frame>(&mut self, evidence: &Evidence<'_, F>, judged: BurstVerdicts<'_>, kinds: Kinds) {
        let (Evidence { table, known, .. }, claims) = (evidence, &mut self.claims.0);
        let number = |at: usize| judged.verdicts[at].session.map_or(0, |session| table.number(session));
        let mac = |at: usize| source_mac(evidence.frames[at].head().held());
        for at in positions(kinds.trusted) {
            let is_adjacent = judged.verdicts[at].ttl == Ttl::MAX;
            let sender = if is_adjacent { known.senders.mac(mac(at)) } else { self.found.senders[1].0[at % BURST] };
            claims[at % BURST] = Claim::new(false, number(at), sender).in_strand(self.found.strand(at)).0;
            self.adjacent |= u64::from(is_adjacent) << at;
        }
        for at in positions(kinds.monitored) {
            claims[at % BURST] = Claim::new(false, BuiltinService::Monitor as u32, known.senders.session(number(at))).0;
        }
        for at in positions(kinds.not_ip) {
            claims[at % BURST] = Claim::new(false, table.service_without_ip(evidence.frames[at].head()).0.into(), 0).0;
        }
    }

    #[inline(always)]
    fn by_mac<F: Frame>(&mut self, evidence: &Evidence<'_, F>, kinds: Kinds) {
        let (known, claims) = (evidence.known, &mut self.claims.0);
        let mut last: Option<(u64, u32, bool)> = None;
        for at in positions(kinds.on_link) {
            let (claim, mac) = (Claim(claims[at % BURST]), source_mac(evidence.frames[at].head().held()));
            let (_, bucket, is_known) = *last.insert(match last {
                Some(same @ (other, ..)) if other == mac => same,
                _ => (mac, known.senders.mac(mac), known.has_neighbour(mac)),
            });
            let sender = if kinds.monitored >> at & 1 != 0 { claim.sender() } else { bucket };
            claims[at % BURST] = Claim::new(is_known || claim.is_established(), claim.account(), sender).0;
        }
    }

    #[inline(always)]
    fn mark_established<V: Vector, F: Frame>(&mut self, any: V, evidence: &Evidence<'_, F>, keyed: u64, unread: u64) {
        if keyed == 0 {
            return;
        }
        let (found, connections, hints) = (&*self.found, &evidence.known.connections, &mut self.hints.0);
        let hints_of = connections.hints();
        each(keyed, |at| hints[at] = hints_of(found.places.0[at]).into());
        let mut likely = 0;
        for first in (0..BURST).step_by(V::WIDTH) {
            let tags = any.load(&found.tags.0[first..]);
            let own = any.splat(1) << tags.and(HINT_BITS - 1) | any.splat(1) << tags.right(4).and(HINT_BITS - 1);
            likely |= u64::from((any.load(&hints[first..]) & own).equals(own).bits()) << first;
        }
        let mut last_mac = None;
        let key = |at: usize| Key { place: found.places.0[at % BURST], tag: found.tags.0[at % BURST] };
        positions(likely & keyed & found.resets & !unread).for_each(|at| connections.close(key(at), evidence.second));
        for at in positions(likely & keyed).map(|at| at % BURST) {
            let is_established = connections.holds(key(at));
            self.claims.0[at] |= u32::from(is_established) * Claim::ESTABLISHED;
            if self.adjacent >> at & 1 != 0 && is_established {
                let mac = source_mac(evidence.frames[at].head().held());
                if last_mac.replace(mac) != Some(mac) {
                    evidence.known.learn_neighbour(mac, evidence.second);
                }
            }
        }
    }
}

impl<V: Vector> Stages<V> {
    #[inline(always)]
    fn claims<F: Frame>(
        &self,
        claims: &mut Claims,
        evidence: &Evidence<'_, F>,
        judged: BurstVerdicts<'_>,
        staged: u64,
    ) {
        self.any().run(
            #[inline(always)]
            move || claims.of_staged(self, evidence, judged, staged),
        );
    }

    #[inline(always)]
    fn like(&self, claims: &Column, Claim(model): Claim) -> Alike {
        let any = self.any();
        any.run(
            #[inline(always)]
            move || {
                let mut alike = Alike { of_anyone: 0, of_its_sender: 0 };
                for first in (0..BURST).step_by(V::WIDTH) {
                    let differences = any.load(&claims.0[first..]) ^ any.splat(model);
                    alike.of_anyone |=
                        u64::from(differences.and(u32::MAX << Claim(model).sender_bits()).is(0).bits()) << first;
                    alike.of_its_sender |= u64::from(differences.is(0).bits()) << first;
                }
                alike
            },
        )
    }
}

/// Visits each of `frames`, and perhaps every other position too.
#[inline(always)]
fn each(frames: u64, mut visit: impl FnMut(usize)) {
    if frames.count_ones() > MANY {
        for first in (0..BURST).step_by(8) {
            // A compiler that saw the whole loop would use gathers, which are slower.
            let first = std::hint::black_box(first) & (BURST - 8);
            (0..8).for_each(|at| visit(first + at));
        }
    } else {
        positions(frames).for_each(|at| visit(at % BURST));
    }
}

/// In the words of `frames`, keeps the bits in `keep` and sets those in `set`.
#[inline(always)]
fn change<V: Vector>(any: V, words: &mut [u32; BURST], frames: u64, keep: u32, set: u32) {
    if frames == 0 {
        return;
    }
    for first in (0..BURST).step_by(V::WIDTH) {
        let old = any.load(&words[first..]);
        old.but(any.mask_of((frames >> first) as u32), old.and(keep) | any.splat(set)).write(&mut words[first..]);
    }
}
