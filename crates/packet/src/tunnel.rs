use crate::{Bytes, Ethernet, Family, Fault, Network, Upper, ethertype, protocol};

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
