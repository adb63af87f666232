//! Released items that hopguard itself does not use, as adapters over those that it does.

use hopguard_packet::{BURST, Bytes, Ethernet, Frame, Heads, Ip, Network, Ttl, Window, positions};

use crate::burst::kernel::Kernel;
use crate::path::Path;
use crate::rules::origin::UNREAD;
use crate::{BurstVerdicts, Classifier, LinkId, Protocol, Reason, Rules, Table, Verdict, VerdictSet};

#[deprecated(since = "0.2.0", note = "renamed to `Protocol`")]
pub type Service = Protocol;
#[deprecated(since = "0.2.0", note = "renamed to `VerdictSet`")]
pub type Group = VerdictSet;
#[deprecated(since = "0.2.0", note = "renamed to `BurstVerdicts`")]
pub type Judged<'a> = BurstVerdicts<'a>;

/// How many of a burst's costly frames [`Classifier::classify_heads`] reads however far behind its caller is.
const ALWAYS_READ: usize = 4;

impl Classifier {
    /// A classifier that uses no vector instructions of its own.
    pub fn portable() -> Self {
        Self::with(Kernel::portable())
    }

    /// Judges the first [`BURST`] of `frames`.
    pub fn classify<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>) -> BurstVerdicts<'_> {
        self.classify_or_shed(table, frames, link, || false)
    }

    /// Judges the first [`BURST`] of `frames`, which [`Self::classify_or_defer`] has left unread.
    pub fn classify_costly<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
    ) -> BurstVerdicts<'_> {
        self.classify(table, frames, link)
    }

    /// Judges the first [`BURST`] of `frames`. Unless the caller `has_time`, costly frames that a remote sender could
    /// have made are left unread, with the reason [`Reason::Overload`].
    #[inline]
    pub fn classify_or_defer<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        heads: &Heads<'_>,
        link: Option<LinkId>,
        has_time: impl FnOnce() -> bool,
    ) -> BurstVerdicts<'_> {
        self.judge(table, frames, heads, link, has_time)
    }

    /// Calls [`Self::classify_heads`] with a copy of the start of each frame.
    pub fn classify_or_shed<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
        is_behind: impl FnOnce() -> bool,
    ) -> BurstVerdicts<'_> {
        let (mut heads, mut copies): (_, [Window; BURST]) = (Heads::EMPTY, [[0; _]; BURST]);
        for (at, (frame, copy)) in frames.iter().zip(&mut copies).enumerate() {
            let held = frame.head().held();
            copy.iter_mut().zip(held).for_each(|(to, from)| *to = *from);
            (heads.windows[at], heads.lengths[at]) = (copy, held.len().min(u16::MAX.into()) as u32);
        }
        self.classify_heads(table, frames, &heads, link, is_behind)
    }

    /// Judges the first [`BURST`] of `frames`. If more than a few are costly and the caller `is_behind`, those after
    /// the first few get [`Table::shed`]'s verdict where it has one.
    pub fn classify_heads<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        heads: &Heads<'_>,
        link: Option<LinkId>,
        is_behind: impl FnOnce() -> bool,
    ) -> BurstVerdicts<'_> {
        let frames = &frames[..frames.len().min(BURST)];
        let (mut left, mut spared) = (self.settle(table, frames, heads, link), 0);
        if left.count_ones() as usize > ALWAYS_READ && is_behind() {
            for at in positions(left) {
                match table.shed(frames[at].head()) {
                    Some(verdict) if verdict.reason == Reason::Overload && spared < ALWAYS_READ => spared += 1,
                    Some(verdict) => (self.verdicts.0[at], left) = (verdict, left & !(1 << at)),
                    None => {}
                }
            }
        }
        self.finish(table, frames, link, left)
    }
}

impl Table {
    /// A verdict from the first IP header alone: transit, which is exact, or [`Reason::Overload`]. `None` if the frame
    /// may be Trusted or on-link, and must be read.
    pub fn shed(&self, frame: Bytes<'_>) -> Option<Verdict> {
        let Ethernet { network: Network::Ip(family), payload, vlans } = Ethernet::parse(frame).ok()? else {
            return None;
        };
        let Ip { source, destination, ttl, .. } = Ip::parse(family, payload, 0).ok()?;
        let may_be_own_side = self.is_routers(source) && self.peers.index.contains(destination);
        let is_remote =
            ttl < self.lowest_min_ttl && !destination.is_link_scoped() && !self.tunnels.sources.contains(source);
        self.transit(family, payload, Path::direct(None, vlans))
            .filter(|_| !may_be_own_side)
            .or(is_remote.then_some(UNREAD.at(ttl)))
    }
}

impl<'a> BurstVerdicts<'a> {
    #[deprecated(since = "0.2.0", note = "use `sets`")]
    pub fn groups(self) -> impl Iterator<Item = (Verdict, u64)> {
        self.sets().iter().map(|set| (set.model, set.frames))
    }

    #[deprecated(since = "0.2.0", note = "renamed to `sets`")]
    pub fn counted_groups(self) -> &'a [VerdictSet] {
        self.sets()
    }
}

impl Rules {
    /// Below this no packet is Trusted, unless a label or a tunnel has a say.
    pub fn lowest_min_ttl(&self) -> Ttl {
        self.sessions.iter().map(|session| session.policy.min_ttl).min().unwrap_or(Ttl::MAX)
    }
}
