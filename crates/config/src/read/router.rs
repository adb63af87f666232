//! The keys of `[router]` that are more than a list of addresses.

use hopguard_gtsm::{Rules, Unresolved};
use hopguard_packet::wrapping::udp::UdpTunnel;

use super::Read;
use super::value::{Section, Value, advice};

/// `rules` must have its subnets already.
pub(super) fn read(section: &Section<'_>, rules: &mut Rules) -> Read<()> {
    if let Some(value) = section.get("unresolved") {
        rules.unresolved = value.choice(Unresolved::ALL)?;
        if rules.unresolved == Unresolved::Share && rules.router_subnets.is_empty() {
            let problem = value.problem("unresolved = \"share\" applies to `subnets`, and there are none");
            return Err(problem.help("add a line such as subnets = [\"192.0.2.0/24\"]"));
        }
    }
    let Some(opens) = section.get("opens").filter(|opens| opens.items().next().is_some()) else { return Ok(()) };
    rules.router_opens = opens.list(udp_tunnel)?;
    for item in opens.items() {
        let tunnel = udp_tunnel(item)?;
        if let Some(other) = rules.router_opens.iter().find(|other| other.port == tunnel.port && **other != tunnel) {
            let problem = item.problem(format!("{tunnel} and {other} both have port {}", tunnel.port));
            return Err(problem.help("a port carries one kind of tunnel; keep the one that the router has there"));
        }
    }
    Ok(())
}

fn udp_tunnel(value: Value<'_>) -> Read<UdpTunnel> {
    let text = value.text()?;
    let (name, port) = text.split_once('/').map_or((text, None), |(name, port)| (name.trim(), Some(port.trim())));
    let Some(usual) = UdpTunnel::USUAL.into_iter().find(|usual| usual.overlay.name().eq_ignore_ascii_case(name)) else {
        let names = UdpTunnel::USUAL.map(|usual| usual.overlay.name());
        let help = match name.to_ascii_lowercase().as_str() {
            "gre" | "ipip" | "sit" => "tunnels directly in IP are always opened; `opens` is for those in UDP".into(),
            _ => advice(name, names),
        };
        return Err(value.problem(format!("\"{name}\" is not a tunnel that `opens` knows")).help(help));
    };
    match port.map_or(Ok(usual.port), str::parse) {
        Ok(port @ 1..) => Ok(UdpTunnel { port, ..usual }),
        _ => Err(value.problem("a port is a number from 1 to 65535").help("write one like \"vxlan/8472\"")),
    }
}
