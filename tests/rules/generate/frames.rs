//! Random frames: packets in tunnels, under labels and tags, and in fragments.

use std::net::IpAddr;

use hopguard_gtsm::Session;
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::ethertype;
use hopguard_packet::wrapping::{Encapsulation, WRAPPINGS};
use hopguard_tests::ip;

use super::packets::Direction;
use super::{Dice, POOLS, TTLS, TUNNEL_HEADS};

const TAGS: &[&[u16]] =
    &[&[], &[], &[], &[], &[100], &[100], &[0xe000], &[200, 100], &[0, 100], &[100, 0], &[200, 100, 300]];

/// A frame's ethertype, and what follows it.
fn contents(frame: &Frame) -> (u16, Vec<u8>) {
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
        let mut packet = self.packet(aim);
        let levels = self.pick(&[0, 0, 0, 0, 0, 0, 0, 0, 0, 1, 1, 1, 2, 5]);
        for _ in 0..levels.max(usize::from(aim.tunnel.is_some() && self.one_in(2))) {
            packet = self.tunnel(&packet, aim.tunnel);
            if self.one_in(if levels == 1 { 3 } else { 10 }) {
                packet = self.part(&packet, 0);
            }
        }
        let mut frame = packet.frame();
        while self.one_in(14) {
            frame = frame.label(16, self.pick(TTLS));
        }
        let (mut kind, mut payload) = contents(&frame);
        if kind == ethertype::MPLS {
            kind = self.pick(WRAPPINGS.labels);
        }
        match self.0.u8(..80) {
            0 => (kind, payload) = (ethertype::ARP, vec![0; 28]),
            1 => (kind, payload) = (self.0.choice(WRAPPINGS.framings).unwrap().wrap)(kind, &payload),
            _ => {}
        }
        let tags = self.pick(TAGS);
        self.tagged(Frame::new(kind, payload), tags)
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
                5 => (self.tunnel(&part, None).frame(), tags),
                6 => (part.frame(), self.pick(TAGS)),
                _ if aim.tunnel.is_some() => (self.tunnel(&part, aim.tunnel).frame(), tags),
                _ => (part.frame(), tags),
            };
            self.tagged(frame, tags)
        };
        parts.into_iter().map(frame).collect()
    }

    fn tunnel(&mut self, inner: &Packet, head: Option<IpAddr>) -> Packet {
        let head = head.unwrap_or_else(|| ip(self.pick(TUNNEL_HEADS)));
        let tail = ip(self.pick(&POOLS[usize::from(head.is_ipv6())].destinations[..4]));
        let frame = match self.0.u8(..6) {
            0 => inner.frame().bridged(),
            1 => inner.frame().label(16, self.pick(TTLS)),
            _ => inner.frame(),
        };
        let ((carried, payload), flags) = (contents(&frame), self.0.u16(..));
        let wrapped =
            |kind: &Encapsulation| Some(Packet::new(head, tail, kind.protocol, (kind.wrap)(carried, &payload, flags)?));
        let packets: Vec<Packet> = WRAPPINGS.tunnels.iter().filter_map(wrapped).collect();
        self.0.choice(packets).unwrap().ttl(self.pick(TTLS))
    }

    fn tagged(&mut self, frame: Frame, tags: &[u16]) -> Vec<u8> {
        tags.iter().fold(frame, |frame, id| frame.tag(self.pick(WRAPPINGS.tags), *id)).padded()
    }
}
