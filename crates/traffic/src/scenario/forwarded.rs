//! Customers' traffic that looks like the router's own, and that the router only forwards.

use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

use hopguard_gtsm::named_enum;
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Family, ethertype, tcp_flag};

use super::hosts::Host;
use super::messages;

/// The router's addresses, and all that it declares. None of it is a table.
pub const SETTINGS: &str = "
router.addresses = ['192.0.2.1', '2001:db8::1', '203.0.113.64/28']
router.tunnels = ['203.0.113.17', '2001:db8:500::17']
router.opens = ['vxlan']
service = [
    { name = 'ipsec', protocol = 'ip/50', from = '203.0.113.17', transit = true },
    { name = 'nat', to = '203.0.113.64/28', transit = true },
]
";

const FAR_END_V4: IpAddr = IpAddr::V4(Ipv4Addr::new(203, 0, 113, 17));
const FAR_END_V6: IpAddr = IpAddr::V6(Ipv6Addr::new(0x2001, 0xdb8, 0x500, 0, 0, 0, 0, 0x17));
const ESP: u8 = 50;
const SEGMENT_ROUTING: u8 = 4;
const TTL: u8 = 60;

named_enum! {
    pub enum Forwarded {
        Tenant = "a tenant's VXLAN",
        Multicast = "routed multicast",
        Esp = "declared ESP",
        Nat = "to a NAT pool",
        Pseudowire = "pseudowire with a control word",
        PseudowireLikeIp = "pseudowire that starts like IP",
        Pppoe = "transit in PPPoE",
        Srv6 = "SRv6",
        Macsec = "MACsec",
    }
}

impl Forwarded {
    /// A frame that ends with `tail`. The number of its `flow` picks its addresses, ports and labels.
    pub fn frame(self, flow: u16, tail: &[u8]) -> Frame {
        let [high, low] = flow.to_be_bytes();
        let [from, to] = [flow, !flow].map(|index| Host::Stranger(index).address(Family::V4));
        let (router, port) = (Host::Router.address(Family::V4), 49_152 | flow);
        let customers = Packet::udp(from, to, port, 443, tail).ttl(TTL);
        let pseudowire = |payload| Frame::new(0, payload).label(16 + u32::from(flow), 255).label(100_000, TTL);
        match self {
            Self::Tenant => messages::vxlan(FAR_END_V4, router, port, customers.frame()).ttl(TTL).frame(),
            Self::Multicast => {
                let packet = Packet::udp(from, [233, 252, 0, low].into(), port, 5004, tail);
                packet.ttl(TTL).frame().to([1, 0, 0x5e, 0x7c, 0, low])
            }
            Self::Esp => {
                let payload = [&[0, 1, high, low, 0, 0, 0, 1], tail].concat();
                Packet::new(FAR_END_V4, router, ESP, payload).ttl(TTL).frame()
            }
            Self::Nat => {
                let pool = [203, 0, 113, 64 + low % 16].into();
                Packet::segment(from, pool, [443, port], tcp_flag::ACK, tail).ttl(TTL).frame()
            }
            Self::Pseudowire => pseudowire([vec![0; 4], customers.frame().bytes()].concat()),
            Self::PseudowireLikeIp => {
                // As IP, the first has too short a header, and the others claim more bytes than any frame has.
                let first = [0x44, 0x48, 0x60, 0x64][usize::from(low % 4)];
                pseudowire(customers.frame().to([first, 0x1b, 0x21, 0x3c, 0x9d, high]).bytes())
            }
            Self::Pppoe => customers.frame().pppoe(),
            Self::Srv6 => {
                let packet = customers.inside(FAR_END_V6, Host::Stranger(flow).address(Family::V6));
                packet.routed(Host::Router.address(Family::V6), SEGMENT_ROUTING, 1).ttl(TTL).frame()
            }
            Self::Macsec => {
                Frame::new(ethertype::MACSEC, [&[0x0c, 0, 0, 1, high, low], &customers.bytes()[..]].concat())
            }
        }
    }
}
