use crate::wrapping::open_tunnel;
use crate::{Bytes, Ethernet, Family, Fault, HEADER_BUDGET, Ip, Mpls, Network, Ttl, Upper, Vlans, ethertype, protocol};

/// What a tunnel carries.
#[derive(Clone, Copy, Debug)]
pub struct Tunnel<'a> {
    pub network: Network,
    pub payload: Bytes<'a>,
}

impl<'a> Tunnel<'a> {
    /// Opens `upper`. If that is no tunnel by [`protocol::is_tunnel`], it carries [`Network::Other`].
    #[inline(always)]
    pub fn parse(upper: Upper<'a>) -> Result<Self, Fault> {
        match open_tunnel(upper.protocol, upper.payload)? {
            (ethertype::BRIDGED, frame) => Ethernet::parse(frame).map(Self::of),
            (kind, payload) => Ok(Self { network: Network::of(kind), payload }),
        }
    }

    #[inline(always)]
    fn of(Ethernet { network, payload, .. }: Ethernet<'a>) -> Self {
        Self { network, payload }
    }

    /// The IP packet that it holds, under any labels, and the top label's TTL.
    #[inline(always)]
    pub fn packet(self) -> Option<(Family, Bytes<'a>, Option<Ttl>)> {
        match self.network {
            Network::Ip(family) => Some((family, self.payload, None)),
            Network::Mpls => {
                let labels = Mpls::parse(self.payload).ok()?;
                Some((labels.family?, labels.payload, Some(labels.ttl)))
            }
            Network::Other => None,
        }
    }
}

impl<'a> Ip<'a> {
    /// The first IP packet of a frame, under any tags and labels, and the VLANs it is on.
    pub fn outermost(frame: Bytes<'a>) -> Option<(Vlans, Self)> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let (family, packet, _) = Tunnel::of(ethernet).packet()?;
        Some((ethernet.vlans, Self::parse(family, packet, HEADER_BUDGET).ok()?))
    }

    /// Its payload, if it is a tunnel.
    #[inline(always)]
    pub fn tunnel(&self) -> Option<Upper<'a>> {
        self.upper.filter(|upper| protocol::is_tunnel(upper.protocol))
    }

    /// The packet that it carries, if it is a tunnel.
    pub fn inner(&self) -> Option<Self> {
        let (family, packet, _) = Tunnel::parse(self.tunnel()?).ok()?.packet()?;
        Self::parse(family, packet, self.budget).ok()
    }
}
