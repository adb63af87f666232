//! What each lane and service gets of the router.

use std::io::{self, Write};

use hopguard_config::Config;
use hopguard_gtsm::BuiltinService;

use super::join;
use crate::text::{Table, count};

/// Why `rates.transit` has no effect, if it is set and has none.
pub(super) fn idle_transit_rate(config: &Config) -> Option<&'static str> {
    config.rates.transit?;
    if !config.links.iter().any(|link| link.router.uses("tap")) {
        return Some("rates.transit has no effect: it holds only toward a tap, and no link's `router` is one.");
    }
    let reason = "rates.transit has no effect: nothing is transit until `router.addresses` is set.";
    config.rules.router_addresses.is_empty().then_some(reason)
}

/// `rates.transit`, if it has an effect.
pub(super) fn transit_budget(config: &Config) -> Option<u32> {
    config.rates.transit.filter(|_| idle_transit_rate(config).is_none())
}

pub(super) fn write(out: &mut impl Write, config: &Config) -> io::Result<()> {
    let rates = config.rates;
    let cap = |rate: Option<u32>| match rate {
        None => "-".into(),
        Some(0) => "nothing".into(),
        Some(rate) => format!("{} pps", count(rate.into())),
    };
    let mut lanes = Table::new(&["when the router is full", ">at least", ">at most", "shared equally among"]);
    let rows = [
        ("adjacent sessions", 70, None, "sessions, then source MACs"),
        ("on_link", 10, rates.on_link, "services, then source MACs"),
        ("other Trusted sessions", 10, None, "sessions, then source addresses"),
        ("unknown", 10, rates.unknown, "services, then source addresses"),
        ("dangerous", 0, Some(rates.dangerous), ""),
    ];
    for (name, percent, rate, among) in rows {
        let least = match rates.total {
            _ if percent == 0 => "-".into(),
            Some(total) => cap(Some(((u64::from(total) * percent / 100) as u32).min(rate.unwrap_or(u32::MAX)))),
            None => format!("{percent}%"),
        };
        lanes.row(&[&name, &least, &cap(rate.into_iter().chain(rates.total).min()), &among]);
    }
    if let Some(rate) = transit_budget(config) {
        lanes.row(&[&"transit", &"-", &cap(Some(rate)), &"source addresses"]);
    }
    lanes.write(out)?;

    let gets = |name: &str| match config.service_rates.get(name) {
        None => "an equal share".into(),
        Some(0) => "nothing".into(),
        Some(&rate) => format!("an equal share, up to {}", cap(Some(rate))),
    };
    let or_any = |list: String| if list.is_empty() { "any".into() } else { list };
    let mut services = Table::new(&["service", "protocol", "from", "gets"]);
    for service in &config.rules.services {
        let protocols: Vec<String> = (service.protocols.iter().map(ToString::to_string))
            .chain(service.ranges.iter().map(ToString::to_string))
            .chain(service.ethertypes.iter().map(|kind| format!("ethertype/{kind:04x}")))
            .collect();
        let to = if service.to.is_empty() { String::new() } else { format!(" to {}", join(&service.to)) };
        let gets = if service.is_transit { "transit".into() } else { gets(&service.name) };
        services.row(&[&service.name, &or_any(join(&protocols)), &(or_any(join(&service.from)) + &to), &gets]);
    }
    let is_in_use = |name: &&str| config.rules.services.iter().all(|service| service.name != *name);
    let builtin = BuiltinService::ALL.iter().map(|service| service.name()).filter(is_in_use);
    let (capped, free): (Vec<_>, Vec<_>) = builtin.partition(|name| config.service_rates.contains_key(*name));
    capped.iter().for_each(|name| services.row(&[name, &"built in", &"any", &gets(name)]));
    services.write(out)?;
    if !free.is_empty() {
        writeln!(out, "\nThese services each get an equal share of their lane, and what the others leave:")?;
        free.chunks(14).try_for_each(|line| writeln!(out, "  {}", line.join(", ")))?;
    }
    Ok(())
}
