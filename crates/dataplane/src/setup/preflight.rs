//! What can be known to be missing before DPDK is asked, which would say it less clearly.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;

use hopguard_config::{Config, Device};
use hopguard_netdev::Interface;
use rustix::thread::CapabilitySet;

use super::pci::Card;
use super::{kernel, rights};

/// Why `config` cannot run here as this user: each a sentence that names the fix.
pub fn preflight(config: &Config) -> Vec<String> {
    if config.links.is_empty() {
        return vec!["the configuration has no [[link]]; add one with a `wire` and a `router` port".into()];
    }
    let ports = || config.links.iter().flat_map(|link| [(link, &link.wire), (link, &link.router)]);
    let inputs: Vec<&str> = ports().flat_map(|(_, port)| port.values("rx_pcap")).collect();
    let workers = config.dpdk.worker_cores.len().max(1);
    let check = |(link, port): (&hopguard_config::Link, &Device)| {
        let problem = match port {
            Device::Pci { address, .. } => pci(address),
            Device::Tap(_) => tap(),
            Device::AfPacket(name) => interface(name, link.mtu)
                .or_else(|| privilege(CapabilitySet::NET_RAW, "CAP_NET_RAW"))
                .or_else(|| kernel::packet_frames(config).err()),
            Device::AfXdp(name) => interface(name, link.mtu).or_else(|| xdp(name, workers)),
            _ if port.uses("tap") => tap(),
            _ => files(port, &inputs),
        };
        problem.map(|problem| format!("link \"{}\": {port}: {problem}", link.name))
    };
    ports().filter_map(check).collect()
}

fn pci(address: &str) -> Option<String> {
    match Card::at(address) {
        None => Some("there is no such PCI device; `dpdk-devbind.py --status` lists them".into()),
        Some(card) => card.problem(),
    }
}

fn xdp(name: &str, workers: usize) -> Option<String> {
    let confined = || {
        rights::is_in_user_namespace().then(|| {
            format!("a user namespace may not load XDP programs; run as the machine's root, or use af_packet:{name}")
        })
    };
    privilege(CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN")
        .or_else(confined)
        .or_else(|| kernel::xdp_problem(name, workers))
}

fn tap() -> Option<String> {
    privilege(CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN").or_else(|| {
        let error = File::options().read(true).write(true).open("/dev/net/tun").err()?;
        Some(format!("cannot open /dev/net/tun: {error}; load the tun module, or pass that device to the container"))
    })
}

fn interface(name: &str, mtu: u16) -> Option<String> {
    match Interface::named(name) {
        None => Some(format!("there is no interface {name}; `ip link` lists them")),
        Some(interface) if interface.mtu < mtu.into() => Some(format!(
            "its MTU is {}, below the link's {mtu}; raise it with `ip link set {name} mtu {mtu}`, or set `mtu`",
            interface.mtu
        )),
        Some(_) => None,
    }
}

fn privilege(needed: CapabilitySet, name: &str) -> Option<String> {
    (!rights::own().contains(needed)).then(|| format!("this needs root or {name}; run it with sudo"))
}

fn files(port: &Device, inputs: &[&str]) -> Option<String> {
    let identity =
        |path: &str| fs::metadata(path).ok().filter(fs::Metadata::is_file).map(|file| (file.dev(), file.ino()));
    let missing =
        port.values("rx_pcap").find_map(|path| Some(format!("cannot read {path}: {}", fs::metadata(path).err()?)));
    missing.or_else(|| {
        let is_an_input =
            |path: &&str| identity(path).is_some_and(|file| inputs.iter().any(|input| identity(input) == Some(file)));
        port.values("tx_pcap")
            .find(is_an_input)
            .map(|path| format!("{path} is also an input, and would be overwritten; name another file"))
    })
}
