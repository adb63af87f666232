use std::net::IpAddr;

use super::Frame;
use crate::checksum::checksum;
use crate::wrapping::gre;
use crate::{Address, Family, Ttl, ethertype, protocol, set_ttl, tcp_flag};

/// An IP packet of its source's family, with TTL 255 until [`Packet::ttl`] says otherwise.
#[derive(Clone, Debug)]
pub struct Packet {
    source: Address,
    destination: Address,
    ttl: u8,
    next_header: u8,
    options: Vec<u8>,
    /// The IPv4 identification and fragment fields.
    fragment: [u16; 2],
    payload: Vec<u8>,
}

impl Packet {
    pub fn new(source: IpAddr, destination: IpAddr, protocol: u8, payload: Vec<u8>) -> Self {
        let (source, destination) = (source.into(), destination.into());
        Self { source, destination, ttl: 255, next_header: protocol, options: Vec::new(), fragment: [0; 2], payload }
    }

    /// An empty acknowledgement.
    pub fn tcp(source: IpAddr, destination: IpAddr, from: u16, to: u16) -> Self {
        Self::segment(source, destination, [from, to], tcp_flag::ACK, &[])
    }

    pub fn segment(source: IpAddr, destination: IpAddr, [from, to]: [u16; 2], flags: u8, data: &[u8]) -> Self {
        let rest = [0, 0, 0, 1, 0, 0, 0, 1, 0x50, flags, 0x20, 0, 0, 0, 0, 0];
        let segment = [&from.to_be_bytes()[..], &to.to_be_bytes(), &rest, data].concat();
        Self::new(source, destination, protocol::TCP, segment).summed(16)
    }

    pub fn udp(source: IpAddr, destination: IpAddr, from: u16, to: u16, data: &[u8]) -> Self {
        let header = [from, to, (data.len() + 8) as u16, 0].map(u16::to_be_bytes).concat();
        Self::new(source, destination, protocol::UDP, [&header, data].concat()).summed(6)
    }

    /// ICMP or ICMPv6. `body` follows the eight-byte header.
    pub fn icmp(source: IpAddr, destination: IpAddr, kind: u8, code: u8, body: &[u8]) -> Self {
        let number = protocol::icmp(Address::from(source).family());
        Self::new(source, destination, number, [&[kind, code, 0, 0, 0, 0, 0, 0], body].concat()).summed(2)
    }

    /// A "port unreachable" from `reporter` to this packet's source.
    #[must_use]
    pub fn unreachable(&self, reporter: IpAddr) -> Self {
        let (kind, code) = if reporter.is_ipv4() { (3, 3) } else { (1, 4) };
        Self::icmp(reporter, self.source.into(), kind, code, &self.bytes())
    }

    /// GRE around `inner`'s payload. `flags` picks the optional fields, which are left zero.
    pub fn gre(source: IpAddr, destination: IpAddr, flags: u16, inner: &Frame) -> Self {
        Self::new(source, destination, protocol::GRE, gre::wrap(inner.ethertype, &inner.payload, flags))
    }

    /// This packet directly inside another.
    #[must_use]
    pub fn inside(&self, source: IpAddr, destination: IpAddr) -> Self {
        let number = if self.is_v4() { protocol::IPV4 } else { protocol::IPV6 };
        Self::new(source, destination, number, self.bytes())
    }

    #[must_use]
    pub fn ttl(self, ttl: u8) -> Self {
        Self { ttl, ..self }
    }

    /// Adds four bytes of IPv4 options, or an IPv6 destination options header.
    #[must_use]
    pub fn with_options(mut self) -> Self {
        if !self.is_v4() {
            return self.extension(protocol::DESTINATION_OPTIONS);
        }
        self.options.extend([1; 4]);
        self
    }

    /// Puts the smallest header of this kind first in the chain. A fragment header is atomic.
    #[must_use]
    pub fn extension(self, kind: u8) -> Self {
        match kind {
            protocol::AH => self.prepend(kind, &[1, 0, 0, 0, 0, 1, 0, 0, 0, 0, 1]),
            protocol::HOP_BY_HOP | protocol::DESTINATION_OPTIONS => self.prepend(kind, &[0, 1, 4, 0, 0, 0, 0]),
            _ => self.prepend(kind, &[0; 7]),
        }
    }

    /// An IPv6 packet on its way to `stop`, with its destination in a routing header of this kind.
    #[must_use]
    pub fn routed(self, stop: IpAddr, kind: u8, segments_left: u8) -> Self {
        let header = [&[2, kind, segments_left, 0, 0, 0, 0], &self.destination.bits().to_be_bytes()[..]].concat();
        Self { destination: stop.into(), ..self }.prepend(protocol::ROUTING, &header)
    }

    /// Keeps only the first `length` bytes after the IP header, with a length field to match.
    #[must_use]
    pub fn cut(mut self, length: usize) -> Self {
        self.payload.truncate(length);
        self
    }

    /// The fragment that holds `length` bytes from `offset`, zero-filled past the datagram's end.
    #[must_use]
    pub fn fragment(&self, id: u32, offset: usize, length: usize, more: bool) -> Self {
        let mut payload: Vec<u8> = self.payload.iter().skip(offset).take(length).copied().collect();
        payload.resize(length, 0);
        let part = Self { payload, options: self.options.clone(), ..*self };
        if self.is_v4() {
            return Self { fragment: [id as u16, (offset / 8) as u16 | u16::from(more) << 13], ..part };
        }
        let position = offset as u16 | u16::from(more);
        part.prepend(protocol::FRAGMENT, &[&[0][..], &position.to_be_bytes(), &id.to_be_bytes()].concat())
    }

    /// The datagram in parts of `size` bytes, a multiple of eight.
    pub fn fragments(&self, id: u32, size: usize) -> Vec<Self> {
        let total = self.payload.len();
        let part = |offset: usize| self.fragment(id, offset, size.min(total - offset), offset + size < total);
        (0..total).step_by(size).map(part).collect()
    }

    pub fn bytes(&self) -> Vec<u8> {
        let addresses = self.addresses();
        let mut bytes = if self.is_v4() {
            let header_len = 20 + self.options.len();
            let words = [(header_len + self.payload.len()) as u16, self.fragment[0], self.fragment[1]];
            let start = [0x40 | (header_len / 4) as u8, 0];
            let rest = [0, self.next_header, 0, 0];
            [&start[..], &words.map(u16::to_be_bytes).concat(), &rest, &addresses, &self.options].concat()
        } else {
            let length = (self.payload.len() as u16).to_be_bytes();
            [&[0x60, 0, 0, 0][..], &length, &[self.next_header, 0], &addresses].concat()
        };
        set_ttl(self.source.family(), &mut bytes, Ttl(self.ttl));
        bytes.extend(&self.payload);
        bytes
    }

    pub fn frame(&self) -> Frame {
        Frame::new(if self.is_v4() { ethertype::IPV4 } else { ethertype::IPV6 }, self.bytes())
    }

    fn is_v4(&self) -> bool {
        self.source.family() == Family::V4
    }

    fn addresses(&self) -> Vec<u8> {
        let width = usize::from(self.source.family().width() / 8);
        let octets = |address: Address| address.bits().to_be_bytes().into_iter().take(width);
        octets(self.source).chain(octets(self.destination)).collect()
    }

    fn prepend(self, kind: u8, rest: &[u8]) -> Self {
        Self { next_header: kind, payload: [&[self.next_header], rest, &self.payload].concat(), ..self }
    }

    /// Fills in the upper layer's checksum, `at` bytes into the payload.
    fn summed(mut self, at: usize) -> Self {
        let [high, low] = (self.payload.len() as u16).to_be_bytes();
        let sum = match self.next_header {
            protocol::ICMP => checksum(&[&self.payload]),
            number => checksum(&[&self.addresses(), &[0, number, high, low], &self.payload]),
        };
        // UDP reads zero as "no checksum"; all ones is the same sum to every protocol.
        self.payload.splice(at..at + 2, if sum == [0; 2] { [0xff; 2] } else { sum });
        self
    }
}
