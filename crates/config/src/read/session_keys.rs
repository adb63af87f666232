//! The keys that `[defaults]`, a group and a session have in common.

use std::rc::Rc;

use hopguard_gtsm::{DangerousPolicy, Elsewhere, IcmpErrors, MplsModel, Policy, Protocol, SendPolicy, TcpResets};
use hopguard_packet::{Family, Prefix, Ttl, Vlans, protocol};

use super::links::LinkNames;
use super::value::{Section, Value, suggestion};
use super::{MAX_RATE, Read};

pub(super) const SESSION: &[&str] = &[
    "name",
    "group",
    "peer",
    "local",
    "protocol",
    "min_ttl",
    "hops",
    "link",
    "vlan",
    "tunnel",
    "rate",
    "dangerous",
    "icmp_errors",
    "tcp_resets",
    "mpls",
    "send",
    "elsewhere",
];
pub(super) const DEFAULTS: &[&str] = SESSION.split_at(1).1;
pub(super) const GROUP: &[&str] = SESSION.split_at(2).1;

/// A session's settings so far.
#[derive(Clone)]
pub(super) struct Keys<'a> {
    pub(super) peer: Option<(Prefix, Value<'a>)>,
    /// Whether `peer` is written with an IPv6 zone.
    pub(super) peer_has_zone: bool,
    pub(super) local: Option<(Rc<[Prefix]>, Value<'a>)>,
    /// With no services until `protocol` is given.
    pub(super) policy: Policy,
}

impl<'a> Keys<'a> {
    pub(super) fn unset() -> Self {
        Self { peer: None, peer_has_zone: false, local: None, policy: Policy::new(Vec::new()) }
    }

    /// These settings, with `section`'s in place of any it has.
    pub(super) fn overridden(&self, section: &Section<'a>, links: &mut LinkNames) -> Read<Self> {
        let mut keys = self.clone();
        if let Some(value) = section.get("peer") {
            keys.peer = Some((value.prefix()?, value));
            keys.peer_has_zone = value.text()?.contains('%');
        }
        section.set("local", &mut keys.local, |value| Ok(Some((value.list(Value::prefix)?.into(), value))))?;
        let policy = &mut keys.policy;
        section.set("protocol", &mut policy.services, |value| value.list(service))?;
        if let (Some(hops), Some(min_ttl)) = (section.get("hops"), section.get("min_ttl")) {
            return Err((hops.problem("`hops` and `min_ttl` are both set, and they say the same thing"))
                .see(min_ttl.span(), "`min_ttl` is set here")
                .help("keep one: min_ttl = 256 - hops"));
        }
        section.set("min_ttl", &mut policy.min_ttl, |value| value.number(1..=255).map(Ttl))?;
        section.set("hops", &mut policy.min_ttl, |value| value.number(1..=255).map(|hops: u8| Ttl(255 - hops + 1)))?;
        section.set("link", &mut policy.binding.link, |value| links.id(value).map(Some))?;
        section.set("vlan", &mut policy.binding.vlans, |value| vlans(value).map(Some))?;
        section.set("tunnel", &mut policy.binding.tunnel, |value| value.address().map(Some))?;
        section.set("rate", &mut policy.rate, |value| value.number(1..=MAX_RATE).map(Some))?;
        section.set("dangerous", &mut policy.dangerous, |value| value.choice(DangerousPolicy::ALL))?;
        section.set("icmp_errors", &mut policy.icmp_errors, |value| value.choice(IcmpErrors::ALL))?;
        section.set("tcp_resets", &mut policy.tcp_resets, |value| value.choice(TcpResets::ALL))?;
        section.set("mpls", &mut policy.mpls, |value| value.choice(MplsModel::ALL))?;
        section.set("send", &mut policy.send, |value| value.choice(SendPolicy::ALL))?;
        section.set("elsewhere", &mut policy.elsewhere, |value| value.choice(Elsewhere::ALL))?;
        Ok(keys)
    }
}

pub(super) fn service(value: Value<'_>) -> Read<Protocol> {
    let text = value.text()?;
    if let Some((_, preset)) = Protocol::PRESETS.iter().find(|(name, _)| name.eq_ignore_ascii_case(text)) {
        return Ok(*preset);
    }
    let text = text.to_ascii_lowercase();
    let port = |digits: &str| {
        let port = digits.trim().parse().ok().filter(|port| *port != 0);
        port.ok_or_else(|| value.problem("a port is a number from 1 to 65535"))
    };
    match text.split_once('/') {
        _ if text.contains(',') => {
            Err(value.problem("several protocols go in a list").help("write protocol = [\"bgp\", \"bfd\"]"))
        }
        Some((kind, number))
            if kind == "ethertype" || (matches!(kind, "tcp" | "udp") && number.trim().rfind('-') > Some(0)) =>
        {
            Err(value
                .problem("only a [[service]] can name an ethertype or a range of ports")
                .help("list each of the session's ports, as in protocol = [\"tcp/179\", \"tcp/1790\"]"))
        }
        Some(("tcp", digits)) => port(digits).map(Protocol::Tcp),
        Some(("udp", digits)) => port(digits).map(Protocol::Udp),
        Some(("ip", digits)) => match digits.trim().parse() {
            Ok(number) if protocol::is_extension(Family::V6, number) => Err(value
                .problem(format!("protocol {number} is an extension header, which hopguard reads through"))
                .help("name the protocol that follows it")),
            Ok(number) => Ok(Protocol::Ip(number)),
            Err(_) => Err(value.problem("an IP protocol is a number from 1 to 255")),
        },
        _ => {
            let presets = Protocol::PRESETS.iter().map(|(name, _)| *name);
            let near =
                suggestion(&text, presets.clone()).map(|near| format!("did you mean `{near}`? ")).unwrap_or_default();
            let help =
                format!("{near}The protocols are {}, tcp/N, udp/N and ip/N", presets.collect::<Vec<_>>().join(", "));
            Err(value.problem(format!("unknown protocol \"{text}\"")).help(help))
        }
    }
}

fn vlans(value: Value<'_>) -> Read<Vlans> {
    const FORMS: &str = "write vlan = 100, vlan = [outer, inner], or vlan = [] for untagged frames";
    if value.items().count() > 2 {
        return Err(value.problem("`vlan` takes at most two ids").help(FORMS));
    }
    value.items().try_fold(Vlans::UNTAGGED, |vlans, id| {
        id.number(1..=4094).map(|id| vlans.with_inner(id)).map_err(|problem| problem.help(FORMS))
    })
}
