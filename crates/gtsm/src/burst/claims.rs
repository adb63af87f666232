//! The claims of a burst's frames, from the headers that the stages have read.
//!
//! [`Findings`] has the facts for the [rules](crate::rules::claims), and short loops look up what those ask for. A
//! property test holds the result equal to [`Table::claim`](crate::Table::claim).

use hopguard_packet::{BURST, Frame, positions};

use super::classifier::BurstVerdicts;
use super::findings::{Column, Evidence, Findings};
use super::headers::by_width;
use super::kernel::{Kernel, dispatch};
use super::stages::Stages;
use crate::claiming::source_mac;
use crate::keyed::{HINT_BITS, Key};
use crate::rules::claims::{Account, Builtin, Claimant, Sender, Standing};
use crate::vector::{Mask, Vector};
use crate::{Claim, Reason, Strand, Tier};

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
    /// Those whose claims differ at most in their sender.
    pub of_anyone: u64,
    pub of_its_sender: u64,
}

impl Claims {
    /// Works out the claims of the `wanted` frames. An unread frame's claim is on the worker's time. Any other frame
    /// in the Dangerous lane has none.
    pub fn make<F: Frame>(&mut self, evidence: &Evidence<'_, F>, judged: BurstVerdicts<'_>, wanted: u64) {
        let staged = wanted & !judged.plainly;
        self.adjacent = 0;
        if staged != 0 {
            let claims = &mut *self;
            dispatch!(judged.kernel, |stages| claims.of_staged(stages, evidence, judged, staged));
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
        dispatch!(judged.kernel, |stages| {
            let (any, mut alike) = (stages.any, Alike { of_anyone: 0, of_its_sender: 0 });
            for first in any.batches() {
                let differences = any.load(&self.claims.0[first..]) ^ any.splat(claim.0);
                alike.of_anyone |= u64::from(differences.and(u32::MAX << claim.sender_bits()).is(0).bits()) << first;
                alike.of_its_sender |= u64::from(differences.is(0).bits()) << first;
            }
            alike
        })
    }

    #[inline(always)]
    fn of_staged<V: Vector, F: Frame>(
        &mut self,
        stages: &Stages<V>,
        evidence: &Evidence<'_, F>,
        judged: BurstVerdicts<'_>,
        frames: u64,
    ) {
        let mut is = Standing::default();
        for set in judged.sets() {
            match set.model.reason {
                Reason::Overload => is.unread |= set.frames & frames,
                _ => is.add(set.model, set.frames & frames),
            }
        }
        self.found.has = Default::default();
        for (first, headers) in stages.headers_of(frames) {
            by_width!(headers, |WIDE| self.found.add::<V, F, WIDE>(headers, first, evidence, &is));
        }
        let claimant = self.found.claimant(is);
        self.adjacent = claimant.is_adjacent();
        Maker { any: stages.any, frames, claimant, evidence, judged }.make(self);
    }
}

/// Works out the claims of the `frames` that the stages' headers describe in full.
struct Maker<'a, V, F> {
    any: V,
    frames: u64,
    claimant: Claimant<u64>,
    evidence: &'a Evidence<'a, F>,
    judged: BurstVerdicts<'a>,
}

impl<V: Vector, F: Frame> Maker<'_, V, F> {
    #[inline(always)]
    fn make(&self, Claims { claims, hints, found, .. }: &mut Claims) {
        self.choose_senders(found);
        self.choose_accounts(found, claims);
        let connected = self.connected(found, hints);
        // This comes second, since this very burst may have established a MAC.
        let mut established = connected;
        let has_neighbour = |mac| self.evidence.known.has_neighbour(mac);
        self.by_mac(self.claimant.is.on_link, has_neighbour, |at, is_known| established |= u64::from(is_known) << at);
        claims.add_bits(self.any, established, Claim::ESTABLISHED);
        self.claimant.strand(established).each(
            self.frames,
            #[inline(always)]
            |frames, strand| {
                if strand != Strand::Other {
                    claims.add_bits(self.any, frames, Claim::default().in_strand(strand).0);
                }
            },
        );
    }

    /// Leaves each frame's sender in `found.senders`.
    #[inline(always)]
    fn choose_senders(&self, found: &mut Findings) {
        let (hash, senders) = (self.evidence.known.senders, &mut found.senders);
        self.claimant.sender().each(
            self.frames,
            #[inline(always)]
            |frames, sender| match sender {
                Sender::Network => {}
                Sender::Address => positions(frames).for_each(|at| senders.0[at] = found.whole_addresses.0[at]),
                Sender::Session => positions(frames).for_each(|at| senders.0[at] = hash.session(self.session(at))),
                Sender::Mac => self.by_mac(frames, |mac| hash.mac(mac), |at, bucket| senders.0[at] = bucket),
                Sender::Nothing => senders.set(self.any, frames, 0),
            },
        );
    }

    /// Joins each frame's account and sender in `claims`.
    #[inline(always)]
    fn choose_accounts(&self, found: &mut Findings, claims: &mut Column) {
        let mut of_sessions = 0;
        self.claimant.account().each(
            self.frames,
            #[inline(always)]
            |frames, account| match account {
                Account::Session => of_sessions = frames,
                Account::Fixed(account) => found.accounts.set(self.any, frames, account),
                Account::Service => self.choose_services(frames, found),
            },
        );
        for (frames, bit) in self.claimant.marks() {
            found.accounts.add_bits(self.any, frames, bit);
        }
        for first in self.any.batches() {
            let accounts = self.any.load(&found.accounts.0[first..]).left(Claim::SENDER_BITS);
            (accounts | self.any.load(&found.senders.0[first..])).write(&mut claims.0[first..]);
        }
        // A session's number can be too large for that layout.
        positions(of_sessions).for_each(|at| claims.0[at] = Claim::new(false, self.session(at), found.senders.0[at]).0);
    }

    #[inline(always)]
    fn choose_services(&self, frames: u64, found: &mut Findings) {
        let (table, accounts) = (self.evidence.table, &mut found.accounts);
        self.claimant.builtin_service().each(
            frames,
            #[inline(always)]
            |frames, builtin| match builtin {
                Builtin::ByProtocol => {}
                Builtin::Named(service) => {
                    accounts.set(self.any, frames, table.services.builtins.named(service) as u32)
                }
                Builtin::ByLinkLayer => positions(frames).for_each(|at| {
                    accounts.0[at] = table.service_without_ip(self.evidence.frames[at].head()).0.into();
                }),
            },
        );
        if table.services.has_custom() {
            for at in positions(frames & self.claimant.has_ip) {
                let slots = [found.destination_slots.0[at], found.source_slots.0[at]];
                let listing = u64::from(found.listings_high.0[at]) << 32 | u64::from(found.listings_low.0[at]);
                accounts.0[at] = table.services.custom(slots, listing).map_or(accounts.0[at], |id| id.0.into());
            }
        }
    }

    /// The frames that are in a known connection. Their resets close it, and the adjacent ones establish their MAC.
    #[inline(always)]
    fn connected(&self, found: &Findings, hints: &mut Column) -> u64 {
        let (Evidence { known, second, .. }, any) = (self.evidence, self.any);
        let keyed = self.frames & found.has.key & self.claimant.may_be_connected();
        if keyed == 0 {
            return 0;
        }
        // A hint is a small Bloom filter, which spares nearly every stranger the search.
        let hints_of = known.connections.hints();
        each(keyed, |at| hints.0[at] = hints_of(found.key_hashes.0[at]).into());
        let mut likely = 0;
        for first in any.batches() {
            let tags = any.load(&found.key_tags.0[first..]);
            let own = any.splat(1) << tags.and(HINT_BITS - 1) | any.splat(1) << tags.right(4).and(HINT_BITS - 1);
            likely |= keyed & u64::from((any.load(&hints.0[first..]) & own).equals(own).bits()) << first;
        }
        let key = |at: usize| Key { hash: found.key_hashes.0[at], tag: found.key_tags.0[at] };
        for at in positions(likely & found.has.reset & self.claimant.may_close()) {
            known.connections.close(key(at), *second);
        }
        let connected = positions(likely).fold(0, |bits, at| bits | u64::from(known.connections.holds(key(at))) << at);
        self.by_mac(connected & self.claimant.is_adjacent(), |mac| known.learn_neighbour(mac, *second), |_, ()| {});
        connected
    }

    #[inline(always)]
    fn session(&self, at: usize) -> u32 {
        self.judged.verdicts[at].session.map_or(0, |session| self.evidence.table.number(session))
    }

    /// Visits each of `frames` with the `answer` for its source MAC, which is asked once for a run of equal ones.
    #[inline(always)]
    fn by_mac<T: Copy>(&self, frames: u64, answer: impl Fn(u64) -> T, mut visit: impl FnMut(usize, T)) {
        let mut last = None;
        for at in positions(frames) {
            let mac = source_mac(self.evidence.frames[at].head().held());
            let same = last.filter(|(other, _)| *other == mac);
            visit(at, last.insert(same.unwrap_or_else(|| (mac, answer(mac)))).1);
        }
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
