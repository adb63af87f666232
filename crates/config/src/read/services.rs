//! `[[service]]`.

use std::collections::BTreeMap;
use std::ops::Range;

use hopguard_gtsm::{BuiltinService, CustomService, Protocol};
use hopguard_packet::Prefix;

use super::session_keys::service as protocol;
use super::value::{Section, Value};
use super::{MAX_RATE, Read};
use crate::error::Problem;
use crate::limits;

pub(super) const SERVICE: &[&str] = &["name", "protocol", "from", "rate"];

/// The custom services in order, and the rate of each service that has one.
pub(super) fn read(top: &Section<'_>) -> Read<(Vec<CustomService>, BTreeMap<String, u32>)> {
    let (mut services, mut spans, mut rates) = (Vec::new(), Vec::new(), BTreeMap::new());
    let mut names: BTreeMap<String, Range<usize>> = BTreeMap::new();
    for table in top.repeated("service")? {
        let section = table.section("in [[service]]", SERVICE)?;
        let value = section.get("name").ok_or_else(|| section.missing("name", "\"noc\""))?;
        let written = value.name()?;
        let builtin = BuiltinService::ALL.iter().find(|builtin| builtin.name().eq_ignore_ascii_case(written));
        let name = builtin.map_or(written, |builtin| builtin.name());
        if let Some(first) = names.insert(name.to_owned(), value.span()) {
            let problem = value.problem(format!("duplicate service name \"{name}\"")).see(first, "first used here");
            return Err(problem.help("merge the two tables, or give each its own `name`"));
        }
        if let Some(rate) = section.get("rate") {
            rates.insert(name.to_owned(), rate.number(0..=MAX_RATE)?);
        }
        if builtin.is_some() {
            only_a_rate(&section, name)?;
            continue;
        }
        if services.len() == limits::SERVICES {
            let problem = value.problem(format!("more than the limit of {} services of your own", limits::SERVICES));
            return Err(problem.help("one service can list many protocols and sources"));
        }
        let service = custom(&section, name)?;
        can_match(&service, value, &services, &spans)?;
        services.push(service);
        spans.push(value.span());
    }
    Ok((services, rates))
}

fn only_a_rate(section: &Section<'_>, name: &str) -> Read<()> {
    match ["protocol", "from"].into_iter().find_map(|key| Some((key, section.get(key)?))) {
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
    section.set("protocol", &mut service.protocols, |value| value.list(protocol))?;
    section.set("from", &mut service.from, |value| value.list(source))?;
    Ok(service)
}

/// Refuses a service whose packets all go to `earlier` ones.
fn can_match(service: &CustomService, name: Value<'_>, earlier: &[CustomService], spans: &[Range<usize>]) -> Read<()> {
    let protocols: Vec<Option<Protocol>> = each_or_any(&service.protocols);
    let admitting = |source| earlier.iter().map(|other| admits(&other.from, source)).collect();
    let sources: Vec<Vec<bool>> = each_or_any(&service.from).into_iter().map(admitting).collect();
    let mut first_taker = None;
    for protocol in protocols {
        let takers: Vec<usize> = (0..earlier.len()).filter(|at| takes(&earlier[*at].protocols, protocol)).collect();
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

fn takes(protocols: &[Protocol], wanted: Option<Protocol>) -> bool {
    let covers = |ours: &Protocol, theirs: Protocol| match (*ours, theirs) {
        (Protocol::Ip(number), _) => number == theirs.protocol(),
        (Protocol::Udp(port), Protocol::UdpTo(other)) => port == other,
        (ours, _) => ours == theirs,
    };
    protocols.is_empty() || wanted.is_some_and(|wanted| protocols.iter().any(|ours| covers(ours, wanted)))
}

fn admits(sources: &[Prefix], wanted: Option<Prefix>) -> bool {
    let covers = |ours: &Prefix, theirs: Prefix| ours.length() <= theirs.length() && ours.contains(theirs.network());
    sources.is_empty() || wanted.is_some_and(|wanted| sources.iter().any(|ours| covers(ours, wanted)))
}
