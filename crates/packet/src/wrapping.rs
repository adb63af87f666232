//! The one list of what a packet can be wrapped in.
//!
//! The parser, the vector stages, the service `tunnel` and the tests' generator all walk it. A new framing or tunnel is
//! a file in `wrapping/` and a line here. The stages then leave its frames to the plain path, until they are taught it.
//! Tunnels in UDP are known by a port that the configuration gives, so their list is in [`udp`].

mod bare;
pub(crate) mod gre;
pub mod pppoe;
pub(crate) mod snap;
pub mod udp;

use std::ops::Range;

use crate::numbers::ethertype;
use crate::{Bytes, Fault};

/// Declares [`WRAPPINGS`], and functions that open them. A loop over the list would make indirect calls, which are slow.
macro_rules! wrappings {
    (tags: $tags:expr, labels: $labels:expr, framings: [$($framing:path),*], tunnels: [$($tunnel:path),*],) => {
        pub const WRAPPINGS: Wrappings =
            Wrappings { tags: &$tags, labels: &$labels, framings: &[$($framing),*], tunnels: &[$($tunnel),*] };

        /// Reads the framing that a type field announces, if it announces one.
        #[inline(always)]
        pub(crate) fn open_framing(kind: u16, payload: Bytes<'_>) -> Result<Option<Contents<'_>>, Fault> {
            $(if $framing.types.contains(&kind) { ($framing.open)(payload) } else)* { Ok(None) }
        }

        /// Reads the tunnel that an IP protocol announces. Any other protocol holds nothing that is known.
        #[inline(always)]
        pub(crate) fn open_tunnel(protocol: u8, payload: Bytes<'_>) -> Result<Contents<'_>, Fault> {
            $(if $tunnel.protocol == protocol { ($tunnel.open)(payload) } else)* { Ok((0, payload)) }
        }

        /// Whether an IP protocol announces a tunnel.
        #[inline]
        pub(crate) const fn is_tunnel(number: u8) -> bool {
            $($tunnel.protocol == number)||*
        }
    };
}

wrappings! {
    tags: [ethertype::VLAN, ethertype::QINQ, ethertype::QINQ_LEGACY],
    labels: [ethertype::MPLS, ethertype::MPLS_UPSTREAM],
    framings: [snap::SNAP, pppoe::PPPOE],
    tunnels: [bare::IPV4, bare::IPV6, bare::MPLS, bare::ETHERNET, gre::GRE],
}

pub struct Wrappings {
    /// The ethertypes that announce a VLAN tag.
    pub tags: &'static [u16],
    /// The ethertypes that announce a stack of MPLS labels.
    pub labels: &'static [u16],
    pub framings: &'static [Framing],
    pub tunnels: &'static [Encapsulation],
}

/// The ethertype of what a wrapping holds, and its bytes.
pub type Contents<'a> = (u16, Bytes<'a>);

/// A link-layer header. No router forwards it, so the packet inside can still be adjacent.
pub struct Framing {
    /// The values of the type field that announce it.
    pub types: Range<u16>,
    /// Reads what follows the type field. Returns `None` if that is the link's own business, as plain LLC is.
    open: fn(Bytes<'_>) -> Result<Option<Contents<'_>>, Fault>,
    /// Given an ethertype and its payload, builds the type field and what follows it.
    pub wrap: fn(u16, &[u8]) -> (u16, Vec<u8>),
}

/// A kind of tunnel. A remote sender can choose all that it holds, the TTL included.
pub struct Encapsulation {
    /// The IP protocol that announces it.
    pub protocol: u8,
    /// Reads the outer packet's payload. A whole Ethernet frame inside is [`ethertype::BRIDGED`].
    open: fn(Bytes<'_>) -> Result<Contents<'_>, Fault>,
    /// Builds the outer packet's payload, if the tunnel can carry this ethertype. The last number picks its optional fields.
    pub wrap: fn(u16, &[u8], u16) -> Option<Vec<u8>>,
}
