//! Random tunnels, labels and framings.

use std::net::IpAddr;

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::protocol;
use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::wrapping::{Encapsulation, WRAPPINGS};
use hopguard_tests::ip;

use super::frames::contents;
use super::{Dice, OPENS, POOLS, TTLS, TUNNEL_HEADS};

impl Dice {
    pub(super) fn tunnel(&mut self, inner: Frame, head: Option<IpAddr>) -> Packet {
        let head = head.unwrap_or_else(|| ip(self.pick(TUNNEL_HEADS)));
        let (tail, is_routed) = (self.tail(head), head.is_ipv6() && self.one_in(4));
        let last =
            if is_routed { ip(self.pick(&["2001:db8:bad::80", "2001:db8:bad::80", "2001:db8::1"])) } else { tail };
        let frame = match self.0.u8(..16) {
            0..3 => self.framed(inner).bridged(),
            3 => self.framed(inner).vlan(7).bridged(),
            4..7 => self.labelled(inner),
            7 if self.one_in(2) => inner.pppoe().vlan(7),
            _ => inner,
        };
        let ((carried, payload), flags) = (contents(&frame), self.0.u16(..));
        let wrapped =
            |kind: &Encapsulation| Some(Packet::new(head, last, kind.protocol, (kind.wrap)(carried, &payload, flags)?));
        let mut packets: Vec<Packet> = WRAPPINGS.tunnels.iter().filter_map(wrapped).collect();
        packets.extend(self.in_udp(&frame, head, last));
        let mut packet = self.0.choice(packets).unwrap();
        if is_routed {
            packet = packet.routed(tail, self.pick(&[4, 4, 4, 0]), self.pick(&[1, 1, 1, 0]));
        }
        if self.one_in(20) {
            packet = if head.is_ipv4() { packet.with_options() } else { packet.extension(protocol::HOP_BY_HOP) };
        }
        packet.ttl(self.pick(TTLS))
    }

    /// The end of a tunnel from `head`: nearly always the router, and now and then a group.
    pub(super) fn tail(&mut self, head: IpAddr) -> IpAddr {
        let family = usize::from(head.is_ipv6());
        ip(if self.one_in(8) {
            ["233.252.0.1", "ff3e::1"][family]
        } else {
            self.pick(&POOLS[family].destinations[..4])
        })
    }

    pub(super) fn in_udp(&mut self, frame: &Frame, head: IpAddr, tail: IpAddr) -> Option<Packet> {
        let (choices, from) = (self.0.u16(..), if self.one_in(10) { 646 } else { 50_000 });
        let wrapped =
            |open: UdpTunnel| Some(Packet::udp(head, tail, from, open.port, &open.overlay.wrap(frame, choices)?));
        self.0.choice(OPENS.into_iter().filter_map(wrapped).collect::<Vec<_>>())
    }

    pub(super) fn labelled(&mut self, frame: Frame) -> Frame {
        let labels = [16, 16, 16, 16, 17, 100_000, 100_000, 0, 2, 1, 13, 15];
        (0..self.pick(&[1, 1, 1, 2, 2, 3, 4])).fold(frame, |frame, _| frame.label(self.pick(&labels), self.pick(TTLS)))
    }

    /// The frame as it is, or now and then in a framing.
    pub(super) fn framed(&mut self, frame: Frame) -> Frame {
        match self.0.u8(..40) {
            0 => {
                let (kind, payload) = contents(&frame);
                let (kind, payload) = (self.0.choice(WRAPPINGS.framings).unwrap().wrap)(kind, &payload);
                Frame::new(kind, payload)
            }
            1 => frame.snap(),
            2..6 => frame.pppoe(),
            _ => frame,
        }
    }
}
