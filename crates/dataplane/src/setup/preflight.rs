//! What can be known to be missing before DPDK is asked, which would say it less clearly.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use dpdk::interface::Interface;
use hopguard_config::{Config, Device};
use rustix::thread::{CapabilitySet, capabilities};

/// Kernel drivers that leave a device to DPDK, or share it.
const USABLE_DRIVERS: &[&str] = &["vfio-pci", "igb_uio", "uio_pci_generic", "mlx4_core", "mlx5_core", "mana"];

/// Why `config` cannot run here as this user: each a sentence that names the fix.
pub fn preflight(config: &Config) -> Vec<String> {
    if config.links.is_empty() {
        return vec!["the configuration has no [[link]]; add one with a `wire` and a `router` port".into()];
    }
    let ports = || config.links.iter().flat_map(|link| [(link, &link.wire), (link, &link.router)]);
    let inputs: Vec<&str> = ports().flat_map(|(_, port)| port.values("rx_pcap")).collect();
    let check = |(link, port): (&hopguard_config::Link, &Device)| {
        let problem = match port {
            Device::Pci { address, .. } => pci(address),
            Device::Tap(_) => tap(),
            Device::AfPacket(name) => {
                interface(name, link.mtu).or_else(|| privilege(CapabilitySet::NET_RAW, "CAP_NET_RAW"))
            }
            Device::AfXdp(name) => {
                interface(name, link.mtu).or_else(|| privilege(CapabilitySet::NET_ADMIN, "CAP_NET_ADMIN"))
            }
            _ if port.uses("tap") => tap(),
            _ => files(port, &inputs),
        };
        problem.map(|problem| format!("link \"{}\": {port}: {problem}", link.name))
    };
    ports().filter_map(check).collect()
}

fn pci(address: &str) -> Option<String> {
    let device = Path::new("/sys/bus/pci/devices").join(address);
    if !device.exists() {
        return Some("there is no such PCI device; `dpdk-devbind.py --status` lists them".into());
    }
    let driver =
        fs::read_link(device.join("driver")).ok().and_then(|path| Some(path.file_name()?.to_str()?.to_owned()));
    if driver.as_deref().is_none_or(|driver| !USABLE_DRIVERS.contains(&driver)) {
        let driver = driver.as_deref().unwrap_or("no driver");
        return Some(format!(
            "it is bound to {driver}; hand it to DPDK with `sudo modprobe vfio-pci && sudo dpdk-devbind.py --bind=vfio-pci {address}`"
        ));
    }
    let group = fs::read_link(device.join("iommu_group")).ok().filter(|_| driver.as_deref() == Some("vfio-pci"))?;
    let group = Path::new("/dev/vfio").join(group.file_name()?);
    let error = File::options().read(true).write(true).open(&group).err()?;
    (error.kind() == std::io::ErrorKind::PermissionDenied)
        .then(|| format!("this user may not open {}; run as root, or change that file's owner", group.display()))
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
    let lacks = capabilities(None).is_ok_and(|sets| !sets.effective.contains(needed));
    lacks.then(|| format!("this needs root or {name}; run it with sudo"))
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
