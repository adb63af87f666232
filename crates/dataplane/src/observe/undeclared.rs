//! Steady flows that are dropped as the CPU's but look forwarded, and the lines that would declare them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use hopguard_gtsm::{BuiltinService, Rules, ServiceId};
use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{Address, Bytes, Ip, Prefix, Transport, protocol};

use crate::observe::floods::{DropSample, LEAST_DROPS, LEAST_SAMPLES};
use crate::{TICK, report};

const ESP: u8 = 50;
/// RFC 3948 §2.1.
const ESP_IN_UDP_PORT: u16 = 4500;
const UDP_LEN: usize = 8;
/// The type and reserved bytes of a WireGuard data message, which is at least this long.
const WIREGUARD_DATA: ([u8; 4], usize) = ([4, 0, 0, 0], 32);
/// A source that has been seen for less than this is no steady one.
const STEADY: Duration = Duration::from_secs(1);
const MOST_FLOWS: usize = 8;
const MOST_SOURCES: usize = 32;

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Kind {
    Esp,
    EspInUdp,
    WireGuard(u16),
    Overlay(UdpTunnel),
}

/// A packet of a kind that routers often forward.
#[derive(Clone, Copy)]
pub(crate) struct Lookalike {
    kind: Kind,
    source: Address,
    destination: Address,
}

impl Lookalike {
    pub(crate) fn of(frame: Bytes<'_>, rules: &Rules) -> Option<Self> {
        let ip = Ip::outermost(frame)?.1;
        let data = ip.upper?.payload.skip(UDP_LEN);
        let kind = match (Transport::of(ip.upper), data.held().first_chunk::<4>()) {
            (Transport::Portless { protocol: ESP }, _) => Kind::Esp,
            (Transport::Ports { protocol: protocol::UDP, destination, .. }, Some(start)) => {
                let mut tunnels = rules.router_opens.iter().chain(&UdpTunnel::COMMON);
                match tunnels.find(|tunnel| tunnel.port == destination) {
                    Some(tunnel) => ip.passage(&[*tunnel]).map(|_| Kind::Overlay(*tunnel))?,
                    // Zeros in place of an index announce IKE, which is the CPU's.
                    None if destination == ESP_IN_UDP_PORT && *start != [0; 4] => Kind::EspInUdp,
                    None if *start == WIREGUARD_DATA.0 && data.wire_len() >= WIREGUARD_DATA.1 => {
                        Kind::WireGuard(destination)
                    }
                    None => return None,
                }
            }
            _ => return None,
        };
        Some(Self { kind, source: ip.source, destination: ip.destination })
    }
}

/// What the samples of one source add up to.
#[derive(Clone, Copy)]
struct Sum {
    first: Duration,
    last: Duration,
    samples: u64,
    dropped: u64,
}

pub(crate) fn report<'a>(
    link: &str,
    samples: impl Iterator<Item = &'a (Duration, DropSample)>,
    rules: &Rules,
    now: Duration,
) -> Vec<report::Undeclared> {
    // No declaration changes what these take.
    let others = [BuiltinService::Expiring, BuiltinService::Punted, BuiltinService::Unresolved].map(ServiceId::from);
    let mut flows: BTreeMap<(Kind, Address), BTreeMap<Address, Sum>> = BTreeMap::new();
    for (then, sample) in samples.filter(|(_, sample)| !others.contains(&sample.claim.service())) {
        let Some(Lookalike { kind, source, destination }) = sample.lookalike else { continue };
        let fresh = Sum { first: *then, last: *then, samples: 0, dropped: 0 };
        let sum = flows.entry((kind, destination)).or_default().entry(source).or_insert(fresh);
        *sum = Sum { last: *then, samples: sum.samples + 1, dropped: sum.dropped + u64::from(sample.weight), ..*sum };
    }
    let describe = |((kind, to), mut sources): ((Kind, Address), BTreeMap<Address, Sum>)| {
        sources.retain(|source, sum| {
            sum.samples >= LEAST_SAMPLES && sum.last - sum.first >= STEADY && !kind.is_declared(*source, rules)
        });
        let dropped = Some(sources.values().map(|sum| sum.dropped).sum::<u64>()).filter(|sum| *sum >= LEAST_DROPS)?;
        let seconds = now.saturating_sub(sources.values().map(|sum| sum.first).min()?) + TICK;
        let from: Vec<Address> = sources.into_keys().take(MOST_SOURCES).collect();
        Some(report::Undeclared {
            link: link.to_owned(),
            kind: kind.name(),
            from: from.iter().map(Address::to_string).collect(),
            to: to.to_string(),
            dropped_per_second: dropped as f64 / seconds.as_secs_f64(),
            lines: kind.lines(&from, to, rules),
        })
    };
    let mut found: Vec<_> = flows.into_iter().filter_map(describe).collect();
    found.sort_by(|a, b| b.dropped_per_second.total_cmp(&a.dropped_per_second));
    found.truncate(if rules.router_addresses.is_empty() { 0 } else { MOST_FLOWS });
    found
}

impl Kind {
    fn name(self) -> String {
        match self {
            Self::Esp | Self::EspInUdp => "esp".into(),
            Self::WireGuard(_) => "wireguard".into(),
            Self::Overlay(tunnel) => tunnel.overlay.name().into(),
        }
    }

    /// What a declared overlay loses is for the router itself.
    fn is_declared(self, source: Address, rules: &Rules) -> bool {
        matches!(self, Self::Overlay(tunnel) if rules.router_opens.contains(&tunnel))
            && (rules.router_tunnels.iter().any(|far_end| far_end.contains(source))
                || rules.sessions.iter().any(|session| session.policy.binding.tunnel == Some(source)))
    }

    fn lines(self, from: &[Address], to: Address, rules: &Rules) -> Vec<String> {
        let protocol = match self {
            Self::Esp => format!("ip/{ESP}"),
            Self::EspInUdp => format!("udp/{ESP_IN_UDP_PORT}"),
            Self::WireGuard(port) => format!("udp/{port}"),
            Self::Overlay(tunnel) => {
                let far_ends = from.iter().copied().map(Prefix::from);
                let lines = [
                    extended("opens", &rules.router_opens, [tunnel]),
                    extended("tunnels", &rules.router_tunnels, far_ends),
                ];
                return ["[router]".into()].into_iter().chain(lines.into_iter().flatten()).collect();
            }
        };
        let stem = format!("{}-{}-{to}", self.name(), protocol.replace('/', ""));
        let mut names = [stem.clone()].into_iter().chain((2..).map(|number| format!("{stem}-{number}")));
        let name = names.find(|name| rules.services.iter().all(|service| service.name != *name)).unwrap_or_default();
        vec![
            "[[service]]".into(),
            format!("name = \"{name}\""),
            format!("protocol = \"{protocol}\""),
            format!("from = {}", list(from)),
            format!("to = \"{to}\""),
            "transit = true".into(),
        ]
    }
}

/// A key's line with `more` after the items that it `has`, unless it has them all.
fn extended<T: Copy + Ord + ToString>(key: &str, has: &[T], more: impl IntoIterator<Item = T>) -> Option<String> {
    let new: Vec<T> =
        more.into_iter().filter(|item| !has.contains(item)).collect::<BTreeSet<_>>().into_iter().collect();
    match has.len() {
        _ if new.is_empty() => None,
        ..=MOST_SOURCES => Some(format!("{key} = {}", list(&[has, &new].concat()))),
        _ => Some(format!("# add to `{key}`: {}", list(&new))),
    }
}

fn list(items: &[impl ToString]) -> String {
    format!("{:?}", items.iter().map(ToString::to_string).collect::<Vec<_>>())
}
