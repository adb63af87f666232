//! `[[link]]`.

use hopguard_gtsm::{FragmentMode, LinkId};

use super::Read;
use super::value::{Section, Value, advice};
use crate::{Device, Link, WhenDown, limits, parse_mac};

pub(super) const LINK: &[&str] = &["name", "wire", "router", "mtu", "mac", "when_down"];

pub(super) fn read(top: &Section<'_>, fragments: FragmentMode) -> Read<Vec<Link>> {
    let mut links: Vec<Link> = Vec::new();
    let mut devices: Vec<(Device, Value<'_>)> = Vec::new();
    for table in top.repeated("link")? {
        if links.len() == limits::LINKS {
            return Err(table.problem(format!("more than the limit of {} links", limits::LINKS)));
        }
        let section = table.section("in [[link]]", LINK)?;
        let name =
            section.get("name").map_or(Ok(format!("link{}", links.len())), |name| name.name().map(String::from))?;
        if links.iter().any(|link| link.name == name) {
            return Err(section.get("name").unwrap_or(table).problem(format!("two links are named \"{name}\"")));
        }
        let mut device = |key, example| {
            let value = section.get(key).ok_or_else(|| section.missing(key, example))?;
            let device: Device = value.text()?.parse().map_err(|message| value.problem(message))?;
            if let Some((_, first)) = devices.iter().find(|(other, _)| other.identity() == device.identity()) {
                return Err((value.problem(format!("{} is used for two ports", device.identity())))
                    .see(first.span(), "first used here")
                    .help("each port needs its own device; number virtual ones, as in net_pcap0 and net_pcap1"));
            }
            devices.push((device.clone(), value));
            Ok((device, value))
        };
        let (wire, wire_value) = device("wire", "\"0000:03:00.0\"")?;
        let (router, _) = device("router", "\"tap:hg0\"")?;
        if fragments == FragmentMode::Verify && wire.uses("af_packet") {
            return Err(wire_value
                .problem("af_packet cannot be used with fragments.mode = \"verify\": the kernel reassembles IPv4 fragments first, which hides their TTLs")
                .help("use af_xdp or a PCI device for this wire"));
        }
        let mtu = section.get("mtu").map_or(Ok(1500), |mtu| mtu.number(576..=16_000))?;
        let mac = section.get("mac").map(|value| mac(value, &router)).transpose()?;
        let when_down = section.get("when_down").map(when_down).transpose()?;
        links.push(Link { name, wire, router, mtu, mac, when_down, sets_mtu: section.get("mtu").is_some() });
    }
    Ok(links)
}

fn when_down(value: Value<'_>) -> Read<WhenDown> {
    if value.text()?.eq_ignore_ascii_case("pass") {
        return Err(value
            .problem("this link cannot pass frames while hopguard is down, since only hopguard joins its two ports")
            .help(
                "set when_down = \"cut\", and give the router a second path or put a bypass relay around the guard",
            ));
    }
    value.choice(WhenDown::ALL)
}

fn mac(value: Value<'_>, router: &Device) -> Read<[u8; 6]> {
    if !matches!(router, Device::Tap(_)) {
        return Err(value.problem("`mac` is the address of a tap, and this link's router port is not tap:NAME"));
    }
    parse_mac(value.text()?).map_err(|message| value.problem(message))
}

/// The links that sessions may name.
pub(super) struct LinkNames {
    names: Vec<String>,
    /// No link is declared, so any name will do.
    open: bool,
}

impl LinkNames {
    pub(super) fn of(links: &[Link]) -> Self {
        Self { names: links.iter().map(|link| link.name.clone()).collect(), open: links.is_empty() }
    }

    pub(super) fn id(&mut self, value: Value<'_>) -> Read<LinkId> {
        let name = value.name()?;
        if self.open && self.names.len() < limits::LINKS && !self.names.iter().any(|known| known == name) {
            self.names.push(name.to_owned());
        }
        self.names.iter().position(|known| known == name).map(|index| LinkId(index as u8)).ok_or_else(|| {
            let help = advice(name, self.names.iter().map(String::as_str));
            value.problem(format!("no [[link]] is named \"{name}\"")).help(help)
        })
    }

    pub(super) fn into_names(self) -> Vec<String> {
        self.names
    }
}
