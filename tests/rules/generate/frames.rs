//! Random frames: packets in tunnels, under labels and tags, and in fragments.

use std::net::IpAddr;

use hopguard_gtsm::Session;
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::ethertype;
use hopguard_packet::wrapping::WRAPPINGS;
use hopguard_tests::ip;

use super::packets::{Aim, Direction};
use super::{Dice, POOLS, TTLS, TUNNEL_HEADS};

const TAGS: &[&[u16]] =
    &[&[], &[], &[], &[], &[100], &[100], &[0xe000], &[200, 100], &[0, 100], &[100, 0], &[200, 100, 300]];

/// A frame's ethertype, and what follows it.
pub(super) fn contents(frame: &Frame) -> (u16, Vec<u8>) {
    let bytes = frame.bytes();
    (u16::from_be_bytes([bytes[12], bytes[13]]), bytes[14..].to_vec())
}

impl Dice {
    /// From the wire, or with `outbound` as the router would send it.
    pub fn frame(&mut self, outbound: bool) -> Vec<u8> {
        self.frame_for(&[], if outbound { Direction::Out } else { Direction::In })
    }

    /// Half of these start as a packet of one of `sessions`.
    pub fn frame_for(&mut self, sessions: &[Session], direction: Direction) -> Vec<u8> {
        let aim = if self.one_in(2) { self.aim(sessions, direction) } else { self.astray(direction) };
        let mut frame = match self.0.u8(..24) {
            0 => self.without_ip(),
            1 => self.pseudowire(aim),
            2 | 3 if direction == Direction::In => self.tenants(aim),
            _ => self.packet(aim).frame(),
        };
        let levels = self.pick(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 1, 2, 5]);
        for _ in 0..levels.max(usize::from(aim.tunnel.is_some() && self.one_in(2))) {
            let packet = self.tunnel(frame, aim.tunnel);
            frame = if self.one_in(if levels == 1 { 3 } else { 10 }) { self.part(&packet, 0) } else { packet }.frame();
        }
        if self.one_in(10) {
            frame = self.labelled(frame);
        }
        let (mut kind, payload) = contents(&frame);
        if kind == ethertype::MPLS {
            kind = self.pick(WRAPPINGS.labels);
        }
        let frame = self.framed(Frame::new(kind, payload));
        let tags = self.pick(TAGS);
        self.tagged(frame, tags)
    }

    /// The fragments of a datagram of one of `sessions`, in order. Now and then one differs in its TTL or its way.
    pub fn fragments_for(&mut self, sessions: &[Session], direction: Direction, id: u32) -> Vec<Vec<u8>> {
        let (aim, ttl, tags) = (self.aim(sessions, direction), self.pick(&TTLS[..7]), self.pick(TAGS));
        let parts = self.datagram(aim).ttl(ttl).fragments(id, self.pick(&[8, 16, 24, 24, 32, 56]));
        let frame = |part: Packet| {
            let (frame, tags) = match self.0.u8(..40) {
                _ if direction == Direction::Out => (part.frame(), tags),
                0..4 => (part.ttl(self.pick(TTLS)).frame(), tags),
                4 => (part.frame().label(16, self.pick(TTLS)), tags),
                5 => (self.tunnel(part.frame(), None).frame(), tags),
                6 => (part.frame(), self.pick(TAGS)),
                _ if aim.tunnel.is_some() => (self.tunnel(part.frame(), aim.tunnel).frame(), tags),
                _ => (part.frame(), tags),
            };
            self.tagged(frame, tags)
        };
        parts.into_iter().map(frame).collect()
    }

    fn without_ip(&mut self) -> Frame {
        match self.0.u8(..4) {
            0 => self.arp(),
            1 => Frame::new(ethertype::MACSEC, vec![0x2c; 60]),
            _ => Frame::new(self.pick(&[0x88b8, 0x88b8, 0x88f7, 0x8863, 0x88cc]), vec![0; 40]),
        }
    }

    fn arp(&mut self) -> Frame {
        let [sender, target] = [POOLS[0].sources, POOLS[0].destinations].map(|pool| self.pick(pool).parse().unwrap());
        Frame::arp_request(sender, target)
    }

    /// Under labels, an Ethernet frame whose address may start as IP does, or a packet that is too short for its length.
    fn pseudowire(&mut self, aim: Aim) -> Frame {
        let packet = self.datagram(aim).ttl(self.pick(TTLS));
        let starts = [[2, 0, 0, 0, 0, 1], [0; 6], [0x44; 6], [0x45, 0, 0x7f, 0, 0, 1], [0x60, 0, 0, 0, 0x7f, 0]];
        let mut bytes = packet.frame().to(self.pick(&starts)).bytes();
        if self.one_in(3) {
            bytes = packet.bytes();
            let length = if bytes[0] >> 4 == 4 { 2 } else { 4 };
            bytes[length] += 8;
        }
        self.labelled(Frame::new(0, bytes))
    }

    /// An overlay with what a host sends on its link.
    fn tenants(&mut self, aim: Aim) -> Frame {
        let frame = match self.0.u8(..4) {
            0 => self.arp(),
            1 => {
                let IpAddr::V6(target) = ip(self.pick(POOLS[1].destinations)) else { unreachable!() };
                let to = ip(self.pick(&["ff02::1:ff00:1", "2001:db8::2"]));
                Packet::icmp(ip(self.pick(POOLS[1].sources)), to, 135, 0, &target.octets()).ttl(self.pick(TTLS)).frame()
            }
            _ => self.packet(aim).frame(),
        };
        let head = aim.tunnel.unwrap_or_else(|| ip(self.pick(&TUNNEL_HEADS[..3])));
        let tail = self.tail(head);
        self.in_udp(&frame.bridged(), head, tail).unwrap().ttl(self.pick(TTLS)).frame()
    }

    fn tagged(&mut self, frame: Frame, tags: &[u16]) -> Vec<u8> {
        tags.iter().fold(frame, |frame, id| frame.tag(self.pick(WRAPPINGS.tags), *id)).padded()
    }
}
