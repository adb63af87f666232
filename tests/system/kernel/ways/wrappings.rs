//! The framings and tunnels that are swept. Their headers are written here from the RFCs, apart from the product's.

use std::net::IpAddr;

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{ethertype, protocol};
use hopguard_tests::ip;

/// What a kernel can unwrap.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Devices {
    /// VXLAN, and the segment routing that needs no device.
    Common,
    /// Also PPPoE, MPLS, Geneve, tunnels in UDP and SRv6's End.DX2.
    #[allow(dead_code, reason = "only the PCI lab has such a kernel")]
    Debian,
}

/// The kind of routing header of RFC 8754.
pub const SEGMENTS: u8 = 4;
/// The label that the router takes for its own.
const LABEL: u32 = 16;

pub struct Framing {
    pub name: &'static str,
    pub needs: Devices,
    pub wrap: fn(Frame) -> Frame,
}

pub const FRAMINGS: &[Framing] = &[
    Framing { name: "no framing", needs: Devices::Common, wrap: |frame| frame },
    Framing { name: "a tag", needs: Devices::Common, wrap: |frame| frame.vlan(0xe000) },
    Framing { name: "three tags", needs: Devices::Common, wrap: |frame| frame.vlan(0).tag(ethertype::QINQ, 0).vlan(0) },
    Framing { name: "PPPoE", needs: Devices::Debian, wrap: pppoe },
    Framing { name: "tagged PPPoE", needs: Devices::Debian, wrap: |frame| pppoe(frame).vlan(0) },
    Framing { name: "a label", needs: Devices::Debian, wrap: |frame| frame.label(LABEL, 255) },
    Framing { name: "a null label", needs: Devices::Debian, wrap: null },
    Framing { name: "two labels", needs: Devices::Debian, wrap: |frame| null(frame).label(LABEL, 255) },
    Framing { name: "MPLS in PPPoE", needs: Devices::Debian, wrap: |frame| pppoe(null(frame)) },
];

pub struct Tunnel {
    pub name: &'static str,
    pub needs: Devices,
    /// Where it ends in each family that it has.
    pub ends: [Option<&'static str>; 2],
    /// Whether Linux also opens it when it is sent to a group or a broadcast address.
    pub ends_anywhere: bool,
    /// Whether it holds a whole Ethernet frame, and so any framing.
    pub is_bridged: bool,
    /// Its header and contents.
    pub fill: fn(&Frame) -> Vec<u8>,
    /// The packet with these ends around them.
    pub send: fn([IpAddr; 2], &[u8]) -> Packet,
}

const BOTH: [Option<&str>; 2] = [Some("192.0.2.1"), Some("2001:db8::1")];

pub const TUNNELS: &[Tunnel] = &[
    Tunnel {
        name: "VXLAN",
        needs: Devices::Common,
        ends: BOTH,
        ends_anywhere: true,
        is_bridged: true,
        fill: |frame| [&[8, 0, 0, 0, 0, 0, 1, 0], &frame.bytes()[..]].concat(),
        send: udp::<4789>,
    },
    Tunnel {
        name: "SRv6",
        needs: Devices::Common,
        ends: [None, Some("2001:db8::1")],
        ends_anywhere: false,
        is_bridged: false,
        fill: |frame| split(frame).1,
        send: |[from, to], data| {
            let is_v4 = data.first().is_some_and(|byte| byte >> 4 == 4);
            let number = if is_v4 { protocol::IPV4 } else { protocol::IPV6 };
            Packet::new(from, to, number, data.to_vec()).routed(to, SEGMENTS, 0)
        },
    },
    Tunnel {
        name: "Ethernet in IP",
        needs: Devices::Debian,
        ends: [None, Some("2001:db8:5::2")],
        ends_anywhere: false,
        is_bridged: true,
        fill: Frame::bytes,
        send: |[from, to], data| Packet::new(from, to, 143, data.to_vec()),
    },
    Tunnel {
        name: "Geneve",
        needs: Devices::Debian,
        ends: BOTH,
        ends_anywhere: true,
        is_bridged: true,
        fill: |frame| geneve(&frame.clone().bridged()),
        send: udp::<6081>,
    },
    Tunnel {
        name: "IP in Geneve",
        needs: Devices::Debian,
        ends: BOTH,
        ends_anywhere: true,
        is_bridged: false,
        fill: geneve,
        send: udp::<6082>,
    },
    Tunnel {
        name: "MPLS in UDP",
        needs: Devices::Debian,
        ends: BOTH,
        ends_anywhere: false,
        is_bridged: false,
        fill: |frame| split(&frame.clone().label(LABEL, 255)).1,
        send: udp::<6635>,
    },
    Tunnel {
        name: "GRE in UDP",
        needs: Devices::Debian,
        ends: BOTH,
        ends_anywhere: false,
        is_bridged: false,
        fill: gre,
        send: udp::<4754>,
    },
    Tunnel {
        name: "Ethernet in GRE in UDP",
        needs: Devices::Debian,
        ends: [BOTH[0], None],
        ends_anywhere: false,
        is_bridged: true,
        fill: |frame| gre(&frame.clone().bridged()),
        send: udp::<4754>,
    },
];

impl Tunnel {
    pub fn around(&self, frame: &Frame, ends: [&str; 2]) -> Packet {
        (self.send)(ends.map(ip), &(self.fill)(frame))
    }
}

/// A frame's ethertype and payload.
pub fn split(frame: &Frame) -> (u16, Vec<u8>) {
    let mut bytes = frame.bytes();
    (u16::from_be_bytes([bytes[12], bytes[13]]), bytes.split_off(14))
}

fn udp<const PORT: u16>([from, to]: [IpAddr; 2], data: &[u8]) -> Packet {
    Packet::udp(from, to, 50_000, PORT, data)
}

/// Geneve with one empty option.
fn geneve(frame: &Frame) -> Vec<u8> {
    let (kind, payload) = split(frame);
    [&[1, 0][..], &kind.to_be_bytes(), &[0, 0, 1, 0, 0xff, 0xff, 0, 0], &payload].concat()
}

/// GRE with a key.
fn gre(frame: &Frame) -> Vec<u8> {
    let (kind, payload) = split(frame);
    [&[0x20, 0][..], &kind.to_be_bytes(), &[0, 0, 0, 1], &payload].concat()
}

fn null(frame: Frame) -> Frame {
    let label = if split(&frame).0 == ethertype::IPV4 { 0 } else { 2 };
    frame.label(label, 255)
}

/// PPPoE's session 1.
fn pppoe(frame: Frame) -> Frame {
    let (kind, payload) = split(&frame);
    let number: u16 = match kind {
        ethertype::IPV4 => 0x21,
        ethertype::IPV6 => 0x57,
        _ => 0x281,
    };
    let ppp = [&number.to_be_bytes()[..], &payload].concat();
    Frame::new(0x8864, [&[0x11, 0, 0, 1][..], &(ppp.len() as u16).to_be_bytes(), &ppp].concat())
}
