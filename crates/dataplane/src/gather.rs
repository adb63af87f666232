//! Adds up the threads' counters.

use std::cmp::Reverse;

use hopguard_gtsm::{Class, Lane, Reason, SessionId, Table};

use crate::DropCause;
use crate::link::LinkCounters;
use crate::observe::counters::TxCounters;
use crate::observe::diagnosis::diagnose;
use crate::observe::history::History;
use crate::observe::latency::Histogram;
use crate::observe::tally::{Kind, Tallies};
use crate::path::generation::Generation;
use crate::report::{Counts, Flow, Outbound, Service, Session, Sightings, Traffic};

/// Which sessions a report lists.
#[derive(Clone, Debug, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[non_exhaustive]
pub enum Sessions {
    None,
    All,
    Named(String),
    MostDangerous(usize),
}

pub(crate) fn traffic(links: &[&LinkCounters], table: &Table, nic_missed: u64) -> Traffic {
    let rx_queues = || links.iter().flat_map(|link| &link.rx_queues);
    let ways_back = || links.iter().flat_map(|link| &link.ways_back);
    let lane = |lane: usize| {
        let scheduled = || links.iter().map(|link| &link.scheduler.lanes[lane]);
        let left = flow(scheduled(), 0);
        let enqueued: u64 = rx_queues().map(|rx| rx.enqueued[lane].get()).sum();
        let queued = enqueued.saturating_sub(left.delivered + left.dropped);
        Flow { queued, ..flow(scheduled().chain(rx_queues().map(|rx| &rx.lanes[lane])), 0) }
    };
    let lanes: Vec<Flow> = (0..Lane::ALL.len()).map(lane).collect();
    let reason = |reason: &Reason| rx_queues().map(|rx| rx.reasons[*reason].get()).sum::<u64>();
    let class = |class: &Class| Reason::ALL.iter().filter(|reason| reason.class() == *class).map(reason).sum();
    let fragments_held = rx_queues().map(|rx| rx.held.get()).sum();
    let unread: u64 = rx_queues().map(|rx| rx.unread.get()).sum();
    let service = |id| {
        let sum = |part: usize| links.iter().map(|link| link.service(id)[part]).sum();
        Service { delivered: sum(0), dropped: sum(1) }
    };
    let from_router = ways_back().map(|way| way.received.get()).sum();
    Traffic {
        received: rx_queues().map(|rx| rx.received.get()).sum(),
        delivered: lanes.iter().map(|lane| lane.delivered).sum(),
        dropped: lanes.iter().map(|lane| lane.dropped).sum(),
        queued: lanes.iter().map(|lane| lane.queued).sum::<u64>() + fragments_held + unread,
        fragments_held,
        classes: counts(Class::ALL, class),
        reasons: counts(Reason::ALL, reason),
        drops: counts(DropCause::ALL, |cause| lanes.iter().filter_map(|lane| lane.drops.get(cause.name())).sum()),
        lanes: Lane::ALL.iter().map(Lane::to_string).zip(lanes).collect(),
        services: table.services().map(|(id, name)| (name.to_owned(), service(id))).collect(),
        nic_missed,
        trusted_latency: Histogram::summarise(links.iter().map(|link| &link.scheduler.latency)),
        adjacent_latency: Histogram::summarise(links.iter().map(|link| &link.scheduler.adjacent_latency)),
        outbound: Outbound {
            received: from_router,
            raised: ways_back().map(|way| way.raised.get()).sum(),
            kept_low: ways_back().map(|way| way.kept_low.get()).sum(),
            flow: flow(ways_back().map(|way| &way.tx), from_router),
        },
    }
}

fn counts<T: ToString>(names: &[T], count: impl Fn(&T) -> u64) -> Counts {
    names.iter().map(|name| (name.to_string(), count(name))).collect()
}

/// What became of `offered` frames.
fn flow<'a>(tx: impl Iterator<Item = &'a TxCounters> + Clone, offered: u64) -> Flow {
    let drops = counts(DropCause::ALL, |cause| tx.clone().map(|tx| tx.dropped[*cause as usize].get()).sum());
    let (delivered, dropped) = (tx.map(|tx| tx.delivered.get()).sum(), drops.values().sum());
    Flow { delivered, dropped, queued: offered.saturating_sub(delivered + dropped), drops }
}

const DANGEROUS: [Kind; 4] = [Kind::LowTtl, Kind::LowTtlReset, Kind::LowTtlIcmpError, Kind::Irregular];

pub(crate) fn sessions(generation: &Generation, history: &History, which: &Sessions, now: u32) -> Vec<Session> {
    let count = |id, kinds: &[Kind]| -> u64 {
        generation.tallies().flat_map(|tallies| kinds.iter().map(move |kind| tallies.count(id, *kind))).sum()
    };
    let table = &generation.table;
    let ids: Vec<SessionId> = match which {
        Sessions::None => Vec::new(),
        Sessions::All => table.ids().collect(),
        Sessions::Named(name) => table.id(name).into_iter().collect(),
        &Sessions::MostDangerous(limit) => {
            let mut ranked: Vec<_> = table.ids().map(|id| (Reverse(count(id, &DANGEROUS)), id)).collect();
            if limit < ranked.len() {
                ranked.select_nth_unstable(limit);
                ranked.truncate(limit);
            }
            ranked.sort_unstable();
            ranked.into_iter().map(|(_, id)| id).collect()
        }
    };
    let report = |id| {
        let seen = |kind| Tallies::seen(generation.tallies(), id, kind, now);
        let mut report = Session {
            name: table.name(id).to_owned(),
            peer: "any".into(),
            protocols: vec![SessionId::ND_NAME.into()],
            min_ttl: u8::MAX,
            policy: table.rules().dangerous.to_string(),
            send: hopguard_gtsm::SendPolicy::Keep.to_string(),
            trusted: count(id, &[Kind::Trusted]),
            dangerous: count(id, &DANGEROUS),
            low_ttl_resets: count(id, &[Kind::LowTtlReset]),
            seen: Sightings {
                trusted: seen(Kind::Trusted),
                low_ttl: seen(Kind::LowTtl),
                low_ttl_resets: seen(Kind::LowTtlReset),
                low_ttl_icmp_errors: seen(Kind::LowTtlIcmpError),
                irregular: seen(Kind::Irregular),
                allowed: seen(Kind::Allowed),
                sent: seen(Kind::Sent),
            },
            ..Session::default()
        };
        if let Some(session) = table.session(id) {
            report.peer = session.peer.to_string();
            report.protocols = session.policy.services.iter().map(ToString::to_string).collect();
            report.min_ttl = session.policy.min_ttl.0;
            report.policy = session.policy.dangerous.to_string();
            report.send = session.policy.send.to_string();
        }
        let (state, diagnosis) =
            diagnose(&report, table.session(id).map(|session| session.peer), &history.cut_off(id, now));
        Session { state: state.into(), diagnosis, ..report }
    };
    ids.into_iter().map(report).collect()
}
