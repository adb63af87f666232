use crate::{Bytes, Ethernet, Family, Fault, HEADER_BUDGET, Ip, Mpls, Network, Ttl, Upper, Vlans, ethertype, protocol};

const GRE_LEN: usize = 4;
/// Checksum, key and sequence number: each adds four bytes.
const GRE_OPTIONAL: u16 = 0xb000;
/// Source routing (RFC 1701) and PPTP's version, neither of which holds a plain packet.
const GRE_FOREIGN: u16 = 0x4007;
/// Linux decapsulates WCCP as IPv4, with or without a four-byte redirect header.
const WCCP: u16 = 0x883e;

/// What IP-in-IP, IPv6-in-IP, MPLS-in-IP or GRE carries.
#[derive(Clone, Copy, Debug)]
pub struct Tunnel<'a> {
    pub network: Network,
    pub payload: Bytes<'a>,
}

impl<'a> Tunnel<'a> {
    /// `upper` should be one of these tunnels, by [`protocol::is_tunnel`].
    #[inline(always)]
    pub fn parse(upper: Upper<'a>) -> Result<Self, Fault> {
        let network = match upper.protocol {
            protocol::IPV4 => Network::Ip(Family::V4),
            protocol::IPV6 => Network::Ip(Family::V6),
            protocol::MPLS => Network::Mpls,
            protocol::GRE => return Self::gre(upper.payload),
            _ => Network::Other,
        };
        Ok(Self { network, payload: upper.payload })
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

    #[inline(always)]
    fn gre(header: Bytes<'a>) -> Result<Self, Fault> {
        let &[a, b, c, d] = header.first().ok_or(Fault::Cut)?;
        let flags = u16::from_be_bytes([a, b]);
        let payload = header.skip(GRE_LEN + 4 * (flags & GRE_OPTIONAL).count_ones() as usize);
        Ok(match u16::from_be_bytes([c, d]) {
            _ if flags & GRE_FOREIGN != 0 => Self { network: Network::Other, payload },
            ethertype::BRIDGED => {
                let Ethernet { network, payload, .. } = Ethernet::parse(payload)?;
                Self { network, payload }
            }
            WCCP => {
                let redirected = payload.held().first().is_some_and(|byte| byte >> 4 != 4);
                Self { network: Network::Ip(Family::V4), payload: payload.skip(if redirected { 4 } else { 0 }) }
            }
            other => Self { network: Network::of(other), payload },
        })
    }
}

impl<'a> Ip<'a> {
    /// The first IP packet of a frame, under any tags and labels, and the VLANs it is on.
    pub fn outermost(frame: Bytes<'a>) -> Option<(Vlans, Self)> {
        let Ethernet { vlans, network, payload } = Ethernet::parse(frame).ok()?;
        let (family, packet, _) = Tunnel { network, payload }.packet()?;
        Some((vlans, Self::parse(family, packet, HEADER_BUDGET).ok()?))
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
