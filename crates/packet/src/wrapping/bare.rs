//! Tunnels with no header of their own: IP in IP (RFC 2003, 2473, 4213), MPLS (RFC 4023) and Ethernet (RFC 8986).

use super::Encapsulation;
use crate::numbers::{ethertype, protocol};

pub(super) const IPV4: Encapsulation = carrying::<{ ethertype::IPV4 }>(protocol::IPV4);
pub(super) const IPV6: Encapsulation = carrying::<{ ethertype::IPV6 }>(protocol::IPV6);
pub(super) const MPLS: Encapsulation = carrying::<{ ethertype::MPLS }>(protocol::MPLS);
pub(super) const ETHERNET: Encapsulation = carrying::<{ ethertype::BRIDGED }>(protocol::ETHERNET);

const fn carrying<const ETHERTYPE: u16>(protocol: u8) -> Encapsulation {
    Encapsulation {
        protocol,
        open: |payload| Ok((ETHERTYPE, payload)),
        wrap: |kind, payload, _| (kind == ETHERTYPE).then(|| payload.to_vec()),
    }
}
