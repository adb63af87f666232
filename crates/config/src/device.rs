use std::fmt;
use std::str::FromStr;

use crate::shown::is_control;

/// The longest name Linux gives an interface.
const INTERFACE_NAME_BYTES: usize = 15;

/// A port, as `wire` and `router` name it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Device {
    /// The full address in lower case, and any driver arguments.
    Pci {
        address: String,
        args: Vec<String>,
    },
    Tap(String),
    AfXdp(String),
    AfPacket(String),
    /// A DPDK virtual device, such as `net_pcap0`, and its arguments.
    Virtual {
        name: String,
        args: Vec<String>,
    },
}

impl Device {
    /// Whether this is DPDK's `net_<driver>`, under any spelling.
    pub fn uses(&self, driver: &str) -> bool {
        match self {
            Self::Pci { .. } => false,
            Self::Tap(_) => driver == "tap",
            Self::AfXdp(_) => driver == "af_xdp",
            Self::AfPacket(_) => driver == "af_packet",
            Self::Virtual { name, .. } => {
                name.strip_prefix("net_").or_else(|| name.strip_prefix("eth_")).unwrap_or(name).starts_with(driver)
            }
        }
    }

    /// The values of a driver argument.
    pub fn values<'a>(&'a self, key: &'a str) -> impl Iterator<Item = &'a str> {
        let args = match self {
            Self::Pci { args, .. } | Self::Virtual { args, .. } => args.as_slice(),
            _ => &[],
        };
        args.iter().filter_map(move |arg| arg.strip_prefix(key)?.strip_prefix('='))
    }

    /// The interface's name, if this is a tap that has one.
    #[doc(hidden)]
    pub fn tap_name(&self) -> Option<&str> {
        match self {
            Self::Tap(name) => Some(name),
            _ => self.values("iface").next().filter(|_| self.uses("tap")),
        }
    }

    /// What two ports cannot share.
    pub(crate) fn identity(&self) -> &str {
        match self {
            Self::Pci { address: name, .. }
            | Self::Tap(name)
            | Self::AfXdp(name)
            | Self::AfPacket(name)
            | Self::Virtual { name, .. } => name,
        }
    }
}

impl FromStr for Device {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let text = text.trim();
        if text.chars().any(is_control) {
            return Err("a device string cannot hold control characters".into());
        }
        match text.split_once(':').map(|(kind, name)| (kind.to_ascii_lowercase(), name)) {
            Some((kind, name)) if kind == "tap" => return interface(name).map(Self::Tap),
            Some((kind, name)) if kind == "af_xdp" => return interface(name).map(Self::AfXdp),
            Some((kind, name)) if kind == "af_packet" => {
                return interface(name).map(Self::AfPacket);
            }
            _ => {}
        }
        let mut parts = text.split(',').map(|part| part.trim().to_owned());
        let name = parts.next().unwrap_or_default();
        let args = parts.collect();
        if let Some(address) = pci_address(&name) {
            return Ok(Self::Pci { address, args });
        }
        let is_driver = ["net_", "eth_", "virtio_user"].iter().any(|prefix| name.starts_with(prefix));
        if is_driver && name.chars().all(is_name_character) {
            return Ok(Self::Virtual { name, args });
        }
        Err(format!(
            "\"{text}\" is not a device; write a PCI address such as 0000:03:00.0, tap:NAME, af_xdp:INTERFACE, \
             af_packet:INTERFACE, or a DPDK device string such as net_pcap0,rx_pcap=in.pcap"
        ))
    }
}

impl fmt::Display for Device {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Tap(name) => write!(f, "tap:{name}"),
            Self::AfXdp(name) => write!(f, "af_xdp:{name}"),
            Self::AfPacket(name) => write!(f, "af_packet:{name}"),
            Self::Pci { address: name, args } | Self::Virtual { name, args } => {
                f.write_str(name)?;
                args.iter().try_for_each(|arg| write!(f, ",{arg}"))
            }
        }
    }
}

fn is_name_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '-' | '.')
}

/// The name goes into a DPDK device string, where a comma would start another argument.
fn interface(name: &str) -> Result<String, String> {
    let plain = name.chars().all(is_name_character) && name.starts_with(|first: char| first.is_ascii_alphanumeric());
    if plain && name.len() <= INTERFACE_NAME_BYTES {
        return Ok(name.to_owned());
    }
    Err(format!(
        "\"{name}\" is not an interface name; use up to {INTERFACE_NAME_BYTES} letters, digits, \"_\", \"-\" and \".\""
    ))
}

/// `[domain:]bus:device.function`.
fn pci_address(text: &str) -> Option<String> {
    let (location, function) = text.split_once('.')?;
    let hex = |digits: &str| u32::from_str_radix(digits, 16).ok();
    let (domain, bus, device) = match location.split(':').map(hex).collect::<Option<Vec<_>>>()?[..] {
        [bus, device] => (0, bus, device),
        [domain, bus, device] => (domain, bus, device),
        _ => return None,
    };
    let function = hex(function).filter(|function| *function < 8 && bus < 256 && device < 32)?;
    Some(format!("{domain:04x}:{bus:02x}:{device:02x}.{function}"))
}
