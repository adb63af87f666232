//! Tunnels in UDP. Any program can have their ports, so they are opened only where the configuration says so.

use std::fmt;

use super::{Contents, gre};
use crate::numbers::ethertype;
use crate::{Bytes, Fault};

/// The length of UDP's header, of VXLAN's, and of Geneve's without its options.
const LEN: usize = 8;
const VXLAN_HAS_ID: u8 = 0x08;
const GENEVE_VERSION: u8 = 0xc0;
const GENEVE_OPTION_WORDS: u8 = 0x3f;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Overlay {
    /// RFC 7348.
    Vxlan,
    /// RFC 8926.
    Geneve,
    /// RFC 7510.
    Mpls,
    /// RFC 8086.
    Gre,
}

/// A port on which the router ends a kind of tunnel.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct UdpTunnel {
    pub overlay: Overlay,
    pub port: u16,
}

impl UdpTunnel {
    /// Each kind, on the port that IANA gave it.
    pub const USUAL: [Self; 4] = [
        Self { overlay: Overlay::Vxlan, port: 4789 },
        Self { overlay: Overlay::Geneve, port: 6081 },
        Self { overlay: Overlay::Mpls, port: 6635 },
        Self { overlay: Overlay::Gre, port: 4754 },
    ];
    /// Those, and VXLAN on the port that Linux takes unless it is told another.
    pub const COMMON: [Self; 5] = {
        let [a, b, c, d] = Self::USUAL;
        [a, b, c, d, Self { overlay: Overlay::Vxlan, port: 8472 }]
    };
}

/// It is shown as `router.opens` has it.
impl fmt::Display for UdpTunnel {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.overlay.name())?;
        if Self::USUAL.contains(self) { Ok(()) } else { write!(f, "/{}", self.port) }
    }
}

impl Overlay {
    pub const fn name(self) -> &'static str {
        match self {
            Self::Vxlan => "vxlan",
            Self::Geneve => "geneve",
            Self::Mpls => "mpls-udp",
            Self::Gre => "gre-udp",
        }
    }

    /// Reads a datagram from its UDP header on. Returns `None` if no receiver would take it for this tunnel.
    #[inline(always)]
    pub(crate) fn open(self, datagram: Bytes<'_>) -> Result<Option<Contents<'_>>, Fault> {
        let header = datagram.skip(LEN);
        let fixed = || header.first::<LEN>().ok_or(Fault::Cut);
        Ok(match self {
            Self::Vxlan => (fixed()?[0] & VXLAN_HAS_ID != 0).then_some((ethertype::BRIDGED, header.skip(LEN))),
            Self::Geneve => {
                let &[first, _, high, low, ..] = fixed()?;
                let payload = header.skip(LEN + 4 * usize::from(first & GENEVE_OPTION_WORDS));
                (first & GENEVE_VERSION == 0).then_some((u16::from_be_bytes([high, low]), payload))
            }
            Self::Mpls => Some((ethertype::MPLS, header.first::<4>().map(|_| header).ok_or(Fault::Cut)?)),
            Self::Gre => Some(gre::open(header)?),
        })
    }

    /// Builds a datagram's data, if the tunnel can carry this ethertype. The last number picks its optional fields.
    pub(crate) fn carry(self, kind: u16, payload: &[u8], choices: u16) -> Option<Vec<u8>> {
        let [high, low] = kind.to_be_bytes();
        let header = match self {
            Self::Vxlan if kind == ethertype::BRIDGED => vec![VXLAN_HAS_ID, 0, 0, 0, 0, 0, 1, 0],
            Self::Geneve => {
                let options = [0xff, 0xff, 0, 0].repeat(usize::from(choices % 3));
                [&[(choices % 3) as u8, 0, high, low, 0, 0, 1, 0], &options[..]].concat()
            }
            Self::Mpls if kind == ethertype::MPLS => Vec::new(),
            Self::Gre => return (gre::GRE.wrap)(kind, payload, choices),
            Self::Vxlan | Self::Mpls => return None,
        };
        Some([&header[..], payload].concat())
    }
}
