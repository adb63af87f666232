//! `[[service]]`.

use std::collections::BTreeMap;
use std::ops::Range;

use hopguard_gtsm::{BuiltinService, CustomService, PortRange, Protocol, Rules};
use hopguard_packet::wrapping::WRAPPINGS;
use hopguard_packet::{Prefix, ethertype, protocol};

use super::session_keys;
use super::value::{Section, Value, advice};
use super::{MAX_RATE, Read};
use crate::error::Problem;
use crate::limits;

pub(super) const SERVICE: &[&str] = &["name", "protocol", "from", "to", "transit", "rate", "builtin"];

/// One item of a service's `protocol`.
#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Protocol(Protocol),
    Range(PortRange),
    Ethertype(u16),
}

/// Adds the services to `rules`, and returns the rate of each that has one.
pub(super) fn read(top: &Section<'_>, rules: &mut Rules) -> Read<BTreeMap<String, u32>> {
    let (mut spans, mut rates) = (Vec::new(), BTreeMap::new());
    let mut names: BTreeMap<String, Range<usize>> = BTreeMap::new();
    for table in top.repeated("service")? {
        let section = table.section("in [[service]]", SERVICE)?;
        let value = section.get("name").ok_or_else(|| section.missing("name", "\"noc\""))?;
        let written = value.name()?;
        let builtin = builtin(&section, written)?;
        let name = builtin.map_or(written, |builtin| builtin.name());
        if let Some(first) = names.insert(name.to_owned(), value.span()) {
            let problem = value.problem(format!("duplicate service name \"{name}\"")).see(first, "first used here");
            return Err(problem.help("merge the two tables, or give each its own `name`"));
        }
        if let Some(rate) = section.get("rate") {
            rates.insert(name.to_owned(), rate.number(0..=MAX_RATE)?);
        }
        if let Some(builtin) = builtin {
            only_a_rate(&section, name)?;
            rules.capped_builtins.extend((builtin.is_optional() || rates.contains_key(name)).then_some(builtin));
            continue;
        }
        if rules.services.len() == limits::SERVICES {
            let problem = value.problem(format!("more than the limit of {} services of your own", limits::SERVICES));
            return Err(problem.help("one service can list many protocols and sources"));
        }
        let service = custom(&section, name)?;
        can_match(&service, value, &rules.services, &spans)?;
        rules.services.push(service);
        spans.push(value.span());
    }
    Ok(rates)
}

/// The built-in service that a table is about. An optional one's name is the operator's own without `builtin = true`.
fn builtin(section: &Section<'_>, name: &str) -> Read<Option<BuiltinService>> {
    let named = BuiltinService::ALL.iter().copied().find(|builtin| builtin.name().eq_ignore_ascii_case(name));
    let always = named.filter(|builtin| !builtin.is_optional());
    let Some(value) = section.get("builtin") else { return Ok(always) };
    match (value.boolean()?, named) {
        (true, None) => Err(value
            .problem(format!("no built-in service is named \"{name}\""))
            .help(advice(name, BuiltinService::ALL.iter().map(|builtin| builtin.name())))),
        (true, _) => Ok(named),
        (false, _) if always.is_some() => Err(value
            .problem(format!("\"{name}\" is always the built-in service"))
            .help("give your own service another name")),
        (false, _) => Ok(None),
    }
}

fn only_a_rate(section: &Section<'_>, name: &str) -> Read<()> {
    match ["protocol", "from", "to", "transit"].into_iter().find_map(|key| Some((key, section.get(key)?))) {
        Some((key, value)) => Err(value
            .problem(format!("\"{name}\" is a built-in service, which takes only `rate`"))
            .help(format!("remove `{key}`, or give this service another name"))),
        None => Ok(()),
    }
}

fn custom(section: &Section<'_>, name: &str) -> Read<CustomService> {
    let source = |value: Value<'_>| match value.prefix()? {
        prefix if prefix.network().is_group() => Err(value
            .problem(format!(
                "service \"{name}\" can never match {prefix}: no packet comes from multicast or broadcast"
            ))
            .help("`from` lists the senders' addresses")),
        prefix => Ok(prefix),
    };
    let mut service = CustomService::default();
    service.name = name.to_owned();
    for kind in section.get("protocol").map(|value| value.list(kind)).transpose()?.into_iter().flatten() {
        match kind {
            Kind::Protocol(protocol) => service.protocols.push(protocol),
            Kind::Range(range) => service.ranges.push(range),
            Kind::Ethertype(ethertype) => service.ethertypes.push(ethertype),
        }
    }
    section.set("from", &mut service.from, |value| value.list(source))?;
    section.set("to", &mut service.to, |value| value.list(Value::prefix))?;
    section.set("transit", &mut service.is_transit, Value::boolean)?;
    if let Some(rate) = section.get("rate").filter(|_| service.is_transit) {
        let problem = rate.problem(format!("service \"{name}\" is transit, which has no share to cap"));
        return Err(problem.help("remove `rate`, or `transit`; toward a tap, rates.transit caps all transit"));
    }
    if let Some(addresses) = section.get("from").or(section.get("to")).filter(|_| !service.ethertypes.is_empty()) {
        let problem =
            addresses.problem(format!("service \"{name}\" names an ethertype, whose frames have no IP address"));
        return Err(problem.help("give the ethertype a service of its own, without `from` and `to`"));
    }
    Ok(service)
}

fn kind(value: Value<'_>) -> Read<Kind> {
    let text = value.text()?.to_ascii_lowercase();
    match text.split_once('/').filter(|_| !text.contains(',')) {
        Some(("ethertype", digits)) => named_ethertype(value, digits.trim()).map(Kind::Ethertype),
        Some((name @ ("tcp" | "udp"), ports)) if let Some((first, last)) = ports.split_once('-') => {
            let protocol = if name == "tcp" { protocol::TCP } else { protocol::UDP };
            match [first, last].map(|digits| digits.trim().parse()) {
                [Ok(first @ 1..), Ok(last)] if first <= last => Ok(Kind::Range(PortRange { protocol, first, last })),
                _ => Err(value
                    .problem("a range of ports is two numbers from 1 to 65535, the lower first")
                    .help("write one like \"tcp/32768-65535\"")),
            }
        }
        _ => session_keys::service(value).map(Kind::Protocol),
    }
}

fn named_ethertype(value: Value<'_>, digits: &str) -> Read<u16> {
    let digits = digits.strip_prefix("0x").unwrap_or(digits);
    let is_read_through = |kind: u16| {
        [&[ethertype::IPV4, ethertype::IPV6], WRAPPINGS.tags, WRAPPINGS.labels]
            .iter()
            .any(|kinds| kinds.contains(&kind))
            || WRAPPINGS.framings.iter().any(|framing| framing.types.contains(&kind))
    };
    match u16::from_str_radix(digits, 16) {
        Ok(kind @ ethertype::FIRST..) if is_read_through(kind) => Err(value
            .problem(format!("ethertype {kind:04x} is IP or a wrapping, which hopguard reads through"))
            .help("name what it carries, such as \"ip/50\" or \"udp/500\"")),
        Ok(kind @ ethertype::FIRST..) => Ok(kind),
        _ => Err(value
            .problem("an ethertype is four hexadecimal digits, from 0600 up")
            .help("write one like \"ethertype/88b8\"")),
    }
}

/// Refuses a service whose packets all go to `earlier` ones.
fn can_match(service: &CustomService, name: Value<'_>, earlier: &[CustomService], spans: &[Range<usize>]) -> Read<()> {
    let protocols: Vec<Option<Kind>> = each_or_any(&kinds(service).collect::<Vec<_>>());
    // What a transit service leaves goes on to the next.
    let destinations = each_or_any(&service.to);
    let is_rival = |other: &CustomService| !other.is_transit && destinations.iter().all(|to| admits(&other.to, *to));
    let rivals: Vec<usize> = (0..earlier.len()).filter(|at| is_rival(&earlier[*at])).collect();
    let admitting = |source| earlier.iter().map(|other| admits(&other.from, source)).collect();
    let sources: Vec<Vec<bool>> = each_or_any(&service.from).into_iter().map(admitting).collect();
    let mut first_taker = None;
    for protocol in protocols {
        let takers: Vec<usize> = rivals.iter().copied().filter(|at| takes(&earlier[*at], protocol)).collect();
        for is_admitted_by in &sources {
            let Some(taker) = takers.iter().find(|at| is_admitted_by[**at]) else { return Ok(()) };
            first_taker = first_taker.or(Some(*taker));
        }
    }
    let message = format!("service \"{}\" can never match: earlier services take all its packets", service.name);
    let problem = Problem::new(name.span(), message).help("the first service that fits wins, so move this one up");
    Err(first_taker.into_iter().fold(problem, |problem, at| problem.see(spans[at].clone(), "this one fits first")))
}

/// An empty list is any, which is `None`.
fn each_or_any<T: Copy>(items: &[T]) -> Vec<Option<T>> {
    if items.is_empty() { vec![None] } else { items.iter().copied().map(Some).collect() }
}

fn kinds(service: &CustomService) -> impl Iterator<Item = Kind> {
    let protocols = service.protocols.iter().copied().map(Kind::Protocol);
    let ranges = service.ranges.iter().copied().map(Kind::Range);
    protocols.chain(ranges).chain(service.ethertypes.iter().copied().map(Kind::Ethertype))
}

fn takes(service: &CustomService, wanted: Option<Kind>) -> bool {
    let covers = |ours: Kind, theirs: Kind| match (ours, theirs) {
        (Kind::Protocol(Protocol::Ip(number)), Kind::Protocol(theirs)) => number == theirs.protocol(),
        (Kind::Protocol(Protocol::Ip(number)), Kind::Range(theirs)) => number == theirs.protocol,
        (Kind::Protocol(Protocol::Udp(port)), Kind::Protocol(Protocol::UdpTo(other))) => port == other,
        (Kind::Range(ours), Kind::Range(theirs)) => {
            ours.protocol == theirs.protocol && ours.first <= theirs.first && theirs.last <= ours.last
        }
        _ => ours == theirs,
    };
    service.has_any_protocol() || wanted.is_some_and(|wanted| kinds(service).any(|ours| covers(ours, wanted)))
}

fn admits(sources: &[Prefix], wanted: Option<Prefix>) -> bool {
    let covers = |ours: &Prefix, theirs: Prefix| ours.length() <= theirs.length() && ours.contains(theirs.network());
    sources.is_empty() || wanted.is_some_and(|wanted| sources.iter().any(|ours| covers(ours, wanted)))
}
