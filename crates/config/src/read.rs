//! From TOML to [`Config`]. Every complaint points at the text that caused it.

mod groups;
mod links;
mod overlaps;
mod router;
mod services;
mod session_keys;
mod sessions;
mod syntax;
mod value;

use std::net::SocketAddr;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use hopguard_gtsm::{FragmentMode, Rules};
use hopguard_packet::Prefix;

use self::sessions::RouterAddresses;
pub use self::value::suggestion;
use self::value::{Section, Value};
use crate::document::Document;
use crate::error::Problem;
use crate::{Config, Dpdk, Error, Fragments, Idle, Metrics, Overload, Rates, limits, text};

const TOP: &[&str] =
    &["router", "link", "dpdk", "rates", "fragments", "metrics", "defaults", "group", "session", "service"];
const ROUTER: &[&str] = &["addresses", "tunnels", "subnets", "unresolved", "opens"];
const DPDK: &[&str] = &["worker_cores", "scheduler_core", "idle", "overload", "eal_args"];
const RATES: &[&str] = &["total", "on_link", "unknown", "fragments", "dangerous", "transit"];
const FRAGMENTS: &[&str] = &["mode", "timeout_ms", "max_datagrams", "max_fragments", "max_bytes"];
const METRICS: &[&str] = &["listen", "per_session"];

/// The tables and their keys, to tell where a misplaced key belongs.
const HOMES: &[(&str, &[&str])] = &[
    ("[[session]]", session_keys::SESSION),
    ("[[service]]", services::SERVICE),
    ("[[link]]", links::LINK),
    ("[router]", ROUTER),
    ("[dpdk]", DPDK),
    ("[rates]", RATES),
    ("[fragments]", FRAGMENTS),
    ("[metrics]", METRICS),
];

const MAX_RATE: u32 = 1_000_000_000;

type Read<T> = Result<T, Problem>;

/// What a configuration is checked against, besides itself.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Machine {
    /// The cores that the process may use. `None` accepts any.
    pub cores: Option<Vec<usize>>,
}

impl Machine {
    pub fn with_cores(cores: Vec<usize>) -> Self {
        Self { cores: Some(cores) }
    }
}

pub fn load(path: &Path, machine: &Machine) -> Result<Config, Error> {
    let config = parse(&text::read(path)?, &path.display().to_string(), machine)?;
    Ok(Config { path: std::path::absolute(path).ok(), ..config })
}

/// `origin` names the text in errors.
pub fn parse(text: &str, origin: &str, machine: &Machine) -> Result<Config, Error> {
    let document = Document::parse(text).map_err(|refusal| syntax::explain(refusal, text));
    let config =
        document.and_then(|document| config(&Section::new(document.root(), "at the top level", TOP)?, machine));
    config.map_err(|problem| problem.render(text, origin))
}

fn config(top: &Section<'_>, machine: &Machine) -> Read<Config> {
    let mut rules = Rules::default();
    let router = top.section("router", "in [router]", ROUTER)?;
    let router_list = |key| router.as_ref().and_then(|router| router.get(key)).map_or(Ok(Vec::new()), prefixes);
    let router_addresses = RouterAddresses::new(&router_list("addresses")?);
    rules.router_tunnels = router_list("tunnels")?;
    rules.router_subnets = router_list("subnets")?;
    router.iter().try_for_each(|section| router::read(section, &mut rules))?;
    let mut fragments = Fragments::default();
    if let Some(section) = top.section("fragments", "in [fragments]", FRAGMENTS)? {
        section.set("mode", &mut rules.fragments, |value| value.choice(FragmentMode::ALL))?;
        section
            .set("timeout_ms", &mut fragments.timeout, |value| value.number(1..=60_000).map(Duration::from_millis))?;
        section.set("max_datagrams", &mut fragments.limits.datagrams, |value| value.number(1..=1 << 18))?;
        fragments.limits.fragments = fragments.limits.fragments.max(2 * fragments.limits.datagrams);
        section.set("max_fragments", &mut fragments.limits.fragments, |value| value.number(2..=1 << 19))?;
        section.set("max_bytes", &mut fragments.limits.bytes, |value| value.number(1 << 11..=1 << 30))?;
    }
    let mut warnings = Vec::new();
    let links = links::read(top, rules.fragments)?;
    let mut link_names = links::LinkNames::of(&links);
    sessions::read(top, router_addresses, &mut rules, &mut link_names, &mut warnings)?;
    let service_rates = services::read(top, &mut rules)?;
    let dpdk_section = top.section("dpdk", "in [dpdk]", DPDK)?;
    let mut dpdk = dpdk_section.as_ref().map_or(Ok(Dpdk::default()), |section| dpdk(section, machine))?;
    let rates = top.section("rates", "in [rates]", RATES)?.as_ref().map_or(Ok(Rates::default()), rates)?;
    let metrics = top.section("metrics", "in [metrics]", METRICS)?.as_ref().map_or(Ok(Metrics::default()), metrics)?;
    // These copies can take many times the file's size, so they are made only once nothing can be refused.
    rules.router_addresses = router_list("addresses")?;
    dpdk.eal_args = dpdk_section.iter().flat_map(eal_args).flatten().map(String::from).collect();
    Ok(Config {
        service_rates,
        rules: Arc::new(rules),
        links,
        link_names: link_names.into_names(),
        dpdk,
        rates,
        fragments,
        metrics,
        warnings,
        path: None,
    })
}

/// A list of any length, in a vector that never grows, since it would take twice the memory while it did.
fn prefixes(list: Value<'_>) -> Read<Vec<Prefix>> {
    let mut prefixes = Vec::with_capacity(list.items().count());
    for item in list.items() {
        prefixes.push(item.prefix()?);
    }
    Ok(prefixes)
}

/// All but `eal_args`, which is only checked.
fn dpdk(section: &Section<'_>, machine: &Machine) -> Read<Dpdk> {
    let core = |value: Value<'_>| {
        let core = value.number(0..=1023)?;
        match &machine.cores {
            Some(cores) if !cores.contains(&core) => Err(value
                .problem(format!("core {core} is missing from this machine, or this process may not use it"))
                .help(format!("choose from {cores:?}, or leave the key out and hopguard will choose"))),
            _ => Ok(core),
        }
    };
    let mut dpdk = Dpdk::default();
    for value in section.get("worker_cores").into_iter().flat_map(Value::items) {
        let core = core(value)?;
        if dpdk.worker_cores.contains(&core) {
            return Err(value.problem(format!("core {core} is listed twice")).help("each worker needs its own core"));
        }
        if dpdk.worker_cores.len() == limits::WORKERS {
            return Err(value.problem(format!("more than the limit of {} workers", limits::WORKERS)));
        }
        dpdk.worker_cores.push(core);
    }
    dpdk.scheduler_core = section.get("scheduler_core").map(core).transpose()?;
    section.set("idle", &mut dpdk.idle, |value| value.choice(Idle::ALL))?;
    section.set("overload", &mut dpdk.overload, |value| value.choice(Overload::ALL))?;
    eal_args(section).try_for_each(|arg| arg.map(drop))?;
    Ok(dpdk)
}

fn eal_args<'a>(section: &Section<'a>) -> impl Iterator<Item = Read<&'a str>> + use<'a> {
    section.get("eal_args").into_iter().flat_map(Value::items).map(Value::text)
}

fn rates(section: &Section<'_>) -> Read<Rates> {
    let mut rates = Rates::default();
    section.set("total", &mut rates.total, |value| value.number(1..=MAX_RATE).map(Some))?;
    for (key, rate) in [
        ("on_link", &mut rates.on_link),
        ("unknown", &mut rates.unknown),
        ("fragments", &mut rates.fragments),
        ("transit", &mut rates.transit),
    ] {
        section.set(key, rate, |value| value.number(0..=MAX_RATE).map(Some))?;
    }
    section.set("dangerous", &mut rates.dangerous, |value| value.number(0..=MAX_RATE))?;
    Ok(rates)
}

fn metrics(section: &Section<'_>) -> Read<Metrics> {
    let mut metrics = Metrics::default();
    section.set("listen", &mut metrics.listen, |value| {
        let refusal = |_| value.problem("`listen` is not an address and port").help("write it like \"127.0.0.1:9882\"");
        value.text()?.parse::<SocketAddr>().map(Some).map_err(refusal)
    })?;
    section.set("per_session", &mut metrics.per_session, Value::boolean)?;
    Ok(metrics)
}
