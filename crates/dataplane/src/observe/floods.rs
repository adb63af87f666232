//! Who is flooding what, estimated from a sample of the frames that were over their share.

use std::cmp::Reverse;
use std::collections::{BTreeMap, VecDeque};
use std::fmt;
use std::time::Duration;

use dpdk::Mbuf;
use hopguard_gtsm::{Claim, Table, Tier, source_mac};
use hopguard_packet::{Address, Family, Frame, Ip, Prefix};

use crate::observe::inbox::Inbox;
use crate::observe::undeclared::{self, Lookalike};
use crate::{DropCause, TICK, report};

/// More than an RX queue sends between two looks.
pub(crate) const DROP_SAMPLES: usize = 512;
const WINDOW: Duration = Duration::from_secs(5);
/// Fewer drops than this in the window are no flood.
pub(super) const LEAST_DROPS: u64 = 100;
/// A sender is named if it sent this share of a flood's frames, and was seen often enough for that to be no accident.
const HEAVY: f64 = 0.05;
pub(super) const LEAST_SAMPLES: u64 = 3;
const MOST_SENDERS: usize = 5;
const MOST_FLOODS: usize = 32;

/// One dropped frame, which stands for `weight` of them.
#[derive(Clone, Copy)]
pub(crate) struct DropSample {
    pub(crate) tier: Tier,
    pub(crate) claim: Claim,
    pub(crate) cause: DropCause,
    pub(crate) culprit: Option<Culprit>,
    pub(crate) lookalike: Option<Lookalike>,
    pub(crate) weight: u32,
}

/// The sender that a frame claims.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Culprit {
    /// As [`source_mac`] gives it.
    Mac(u64),
    Source(Prefix),
}

impl Culprit {
    pub(crate) fn of(tier: Tier, frame: &Mbuf) -> Option<Self> {
        if matches!(tier, Tier::Adjacent | Tier::OnLink) {
            return Some(Self::Mac(source_mac(frame.head().held())));
        }
        let source: Address = Ip::outermost(frame.head())?.1.source;
        let is_strangers_network = source.family() == Family::V6 && tier != Tier::Distant;
        Some(Self::Source(if is_strangers_network { Prefix::around(source, 64) } else { source.into() }))
    }
}

impl fmt::Display for Culprit {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Mac(mac) => f.write_str(&mac.to_le_bytes().map(|byte| format!("{byte:02x}"))[..6].join(":")),
            Self::Source(prefix) => prefix.fmt(f),
        }
    }
}

/// The samples of one link's RX queues over the last few seconds.
#[derive(Default)]
pub(crate) struct Floods {
    pub(crate) rx_queues: Vec<Inbox<DropSample>>,
    recent: VecDeque<(Duration, DropSample)>,
}

/// What the samples of one flood add up to.
#[derive(Default)]
struct Sum {
    first_seen: Option<Duration>,
    dropped: u64,
    causes: BTreeMap<DropCause, u64>,
    /// Each one's drops and samples.
    culprits: BTreeMap<Culprit, (u64, u64)>,
}

impl Floods {
    pub(crate) fn gather(&mut self, now: Duration) {
        self.recent.extend(self.rx_queues.iter_mut().flat_map(Inbox::drain).map(|sample| (now, sample)));
        let old = self.recent.partition_point(|(then, _)| *then + WINDOW < now);
        self.recent.drain(..old);
    }

    pub(crate) fn undeclared(&self, link: &str, table: &Table, now: Duration) -> Vec<report::Undeclared> {
        undeclared::report(link, self.recent.iter(), table.rules(), now)
    }

    /// The heaviest first.
    pub(crate) fn report(&self, link: &str, table: &Table, now: Duration) -> Vec<report::Flood> {
        let mut sums: BTreeMap<(Tier, u32), Sum> = BTreeMap::new();
        for &(then, DropSample { tier, claim, cause, culprit, weight, .. }) in &self.recent {
            let is_of_session = matches!(tier, Tier::Adjacent | Tier::Distant);
            let account = if is_of_session { claim.account() } else { claim.service().index() as u32 };
            let (sum, weight) = (sums.entry((tier, account)).or_default(), u64::from(weight));
            sum.first_seen.get_or_insert(then);
            sum.dropped += weight;
            *sum.causes.entry(cause).or_default() += weight;
            if let Some(culprit) = culprit {
                let (dropped, samples) = sum.culprits.entry(culprit).or_default();
                (*dropped, *samples) = (*dropped + weight, *samples + 1);
            }
        }
        let mut sums: Vec<_> = sums.into_iter().filter(|(_, sum)| sum.dropped >= LEAST_DROPS).collect();
        sums.sort_by_key(|(_, sum)| Reverse(sum.dropped));
        sums.truncate(MOST_FLOODS);
        sums.into_iter().filter_map(|((tier, account), sum)| sum.report(link, tier, account, table, now)).collect()
    }
}

impl Sum {
    /// `None` if a reload has removed its session or service.
    fn report(self, link: &str, tier: Tier, account: u32, table: &Table, now: Duration) -> Option<report::Flood> {
        let (mut service, mut session) = (None, None);
        match tier {
            Tier::Adjacent | Tier::Distant => {
                session = Some(table.name(table.ids().find(|id| table.number(*id) == account)?));
            }
            Tier::Transit => {}
            _ => service = Some(table.service_name(Claim::new(false, account, 0).service())?),
        }
        let share = |dropped: u64| dropped as f64 / self.dropped as f64;
        let mut heavy: Vec<_> = (self.culprits.iter())
            .filter(|(_, (dropped, samples))| share(*dropped) >= HEAVY && *samples >= LEAST_SAMPLES)
            .collect();
        heavy.sort_by_key(|(_, (dropped, _))| Reverse(*dropped));
        let sender = |(culprit, (dropped, _)): (&Culprit, &(u64, u64))| report::Sender {
            address: culprit.to_string(),
            share: share(*dropped),
        };
        // The first samples are of the time before they were gathered.
        let seconds = now.saturating_sub(self.first_seen.unwrap_or(now)) + TICK;
        Some(report::Flood {
            link: link.to_owned(),
            lane: tier.lane().to_string(),
            service: service.map(str::to_owned),
            session: session.map(str::to_owned),
            cause: self.causes.iter().max_by_key(|(_, n)| **n).map(|(cause, _)| cause.to_string()).unwrap_or_default(),
            dropped_per_second: self.dropped as f64 / seconds.as_secs_f64(),
            senders: heavy.into_iter().take(MOST_SENDERS).map(sender).collect(),
        })
    }
}
