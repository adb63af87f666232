//! Headers, as etherparse reads them.

use std::net::IpAddr;

use etherparse::{
    Ethernet2HeaderSlice, IpAuthHeaderSlice, Ipv4HeaderSlice, Ipv6FragmentHeaderSlice, Ipv6HeaderSlice,
    Ipv6RawExtHeaderSlice, SingleVlanHeaderSlice,
};

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
/// RFC 5332 §4.
pub const MPLS: [u16; 2] = [0x8847, 0x8848];
const MAX_EXTENSION_HEADERS: usize = 23;

#[derive(Clone, Debug)]
pub struct Fragment {
    pub id: u32,
    pub offset: usize,
    pub more: bool,
    /// The header that the datagram's data starts with.
    pub next: u8,
    pub data: Vec<u8>,
}

#[derive(Clone, Debug)]
pub struct Packet {
    pub from: IpAddr,
    pub to: IpAddr,
    pub ttl: u8,
    pub fragment: Option<Fragment>,
    /// `None` if the header chain cannot be read to its end.
    pub protocol: Option<u8>,
    pub payload: Vec<u8>,
    /// IPv4 options, and extension headers other than the fragment's.
    pub extras: usize,
    pub routing_headers: usize,
    /// Where its routing header ends.
    pub last_stop: Option<IpAddr>,
}

/// What a tunnel holds.
pub enum Inside<'a> {
    Network(u16, &'a [u8]),
    Cut,
}

impl Packet {
    /// `None` if the bytes end before the addresses do.
    pub fn read(kind: u16, bytes: &[u8]) -> Option<Self> {
        Self::read_until(kind, bytes, |length| length)
    }

    fn read_until(kind: u16, bytes: &[u8], end: impl Fn(usize) -> usize) -> Option<Self> {
        let body = |start: usize, length: usize| bytes.get(start..end(length).min(bytes.len())).unwrap_or_default();
        let (protocol, payload) = (None, Vec::new());
        if kind == IPV6 {
            let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
            let (from, to, ttl) = (header.source_addr().into(), header.destination_addr().into(), header.hop_limit());
            let length = 40 + usize::from(header.payload_length());
            let packet = Self {
                from,
                to,
                ttl,
                fragment: None,
                protocol,
                payload,
                extras: 0,
                routing_headers: 0,
                last_stop: None,
            };
            return Some(packet.walk(header.next_header().0, body(40, length)));
        }
        // The addresses can be read even if the options are cut off.
        let filled = [bytes.get(..20)?, &[0; 40]].concat();
        let header = Ipv4HeaderSlice::from_slice(&filled).ok()?;
        let (from, to, ttl) = (header.source_addr().into(), header.destination_addr().into(), header.ttl());
        let (length, next) = (usize::from(header.total_len()), header.protocol().0);
        let data = body(header.slice().len(), length);
        let fragment = header.is_fragmenting_payload().then(|| Fragment {
            id: header.identification().into(),
            offset: 8 * usize::from(header.fragments_offset().value()),
            more: header.more_fragments(),
            next,
            data: data.to_vec(),
        });
        // The next fragment can start only at a multiple of eight (RFC 791), so what lies past the last is not final.
        let kept = if header.more_fragments() { (length - header.slice().len()) / 8 * 8 } else { data.len() };
        let extras = header.options().len() / 4;
        let packet = Self { from, to, ttl, fragment, protocol, payload, extras, routing_headers: 0, last_stop: None };
        Some(packet.walk(next, &data[..kept.min(data.len())]))
    }

    /// Follows the header chain from `next`, which is at the start of `rest`.
    pub fn walk(mut self, mut next: u8, mut rest: &[u8]) -> Self {
        (self.protocol, self.payload) = (None, Vec::new());
        while !self.is_too_long() {
            if self.is_later_fragment() {
                rest = &[];
            }
            let step = match next {
                // The first eight bytes of AH name what follows it.
                51 if (8..12).contains(&rest.len()) => Some((rest[0], rest.len())),
                51 => IpAuthHeaderSlice::from_slice(rest).ok().map(|ah| (ah.next_header().0, ah.slice().len())),
                0 | 43 | 60 if self.from.is_ipv6() => Ipv6RawExtHeaderSlice::from_slice(rest)
                    .ok()
                    .map(|header| (header.next_header().0, header.slice().len())),
                44 if self.from.is_ipv6() => Ipv6FragmentHeaderSlice::from_slice(rest).ok().map(|header| {
                    if header.is_fragmenting_payload() && self.fragment.is_none() {
                        self.fragment = Some(Fragment {
                            id: header.identification(),
                            offset: 8 * usize::from(header.fragment_offset().value()),
                            more: header.more_fragments(),
                            next: header.next_header().0,
                            data: rest[8..].to_vec(),
                        });
                    }
                    (header.next_header().0, 8)
                }),
                _ => return Self { protocol: Some(next), payload: rest.to_vec(), ..self },
            };
            let Some((following, length)) = step else { break };
            if next == 43 {
                self.routing_headers += 1;
                // RFC 8754 §2 lists the stops backward, and RFC 2460 §4.4 forward.
                let mut stops = rest[8..length].as_chunks::<16>().0.iter().map(|stop| IpAddr::from(*stop));
                self.last_stop = if rest[2] == 4 { stops.next() } else { stops.next_back() };
            }
            self.extras += usize::from(next != 44 || self.fragment.as_ref().is_none_or(|own| own.data != rest[8..]));
            (next, rest) = (following, &rest[length..]);
        }
        self
    }

    pub fn is_too_long(&self) -> bool {
        self.extras > MAX_EXTENSION_HEADERS
    }

    pub fn is_first_fragment(&self) -> bool {
        self.fragment.as_ref().is_some_and(|fragment| fragment.offset == 0)
    }

    pub fn is_later_fragment(&self) -> bool {
        self.fragment.as_ref().is_some_and(|fragment| fragment.offset != 0)
    }

    pub fn ports(&self) -> Option<[u16; 2]> {
        let bytes = self.payload.get(..4).filter(|_| matches!(self.protocol, Some(6 | 17)))?;
        Some([u16::from_be_bytes([bytes[0], bytes[1]]), u16::from_be_bytes([bytes[2], bytes[3]])])
    }

    pub fn hides_ports(&self) -> bool {
        matches!(self.protocol, None | Some(6 | 17)) && self.ports().is_none()
    }

    pub fn is_icmp(&self) -> bool {
        self.protocol == Some(if self.from.is_ipv4() { 1 } else { 58 })
    }

    pub fn icmp_type(&self) -> Option<u8> {
        self.payload.first().copied().filter(|_| self.is_icmp())
    }

    /// RFC 1122 §3.2.2, and RFC 4443 §2.1.
    pub fn is_icmp_error(&self) -> bool {
        self.icmp_type()
            .is_some_and(|kind| if self.from.is_ipv4() { matches!(kind, 3..=5 | 11 | 12) } else { kind < 128 })
    }

    /// Linux reads a quote to its end, whatever its length field says.
    pub fn quote(&self) -> Option<Self> {
        let bytes = self.payload.get(8..).filter(|_| self.is_icmp_error())?;
        let quote = Self::read_until(if self.from.is_ipv4() { IPV4 } else { IPV6 }, bytes, |_| usize::MAX)?;
        // RFC 8200 §4.1 allows one routing header. With more, nobody knows what the quote is about.
        let unread = Self { protocol: None, last_stop: None, extras: MAX_EXTENSION_HEADERS + 1, ..quote.clone() };
        Some(if quote.routing_headers > 1 { unread } else { quote })
    }

    /// `None` if this is no tunnel.
    pub fn inside(&self) -> Option<Inside<'_>> {
        match self.protocol? {
            4 => Some(Inside::Network(IPV4, &self.payload)),
            41 => Some(Inside::Network(IPV6, &self.payload)),
            137 => Some(Inside::Network(MPLS[0], &self.payload)),
            47 => Some(gre(&self.payload).map_or(Inside::Cut, |(kind, rest)| Inside::Network(kind, rest))),
            _ => None,
        }
    }
}

/// RFC 2784 and RFC 2890.
fn gre(bytes: &[u8]) -> Option<(u16, &[u8])> {
    let ([flags, _, high, low], rest) = bytes.split_first_chunk()?;
    let rest = rest.get(4 * (flags & 0xb0).count_ones() as usize..)?;
    match u16::from_be_bytes([*high, *low]) {
        0x6558 => ethernet(rest).map(|(_, kind, rest)| (kind, rest)),
        kind => Some((kind, rest)),
    }
}

/// The VLANs, and the type and bytes of what follows them.
pub fn ethernet(frame: &[u8]) -> Option<(Vec<u16>, u16, &[u8])> {
    let (mut vlans, mut kind, mut rest) =
        (Vec::new(), Ethernet2HeaderSlice::from_slice(frame).ok()?.ether_type().0, &frame[14..]);
    loop {
        if [0x8100, 0x88a8, 0x9100].contains(&kind) {
            let tag = SingleVlanHeaderSlice::from_slice(rest).ok()?;
            vlans.extend(Some(tag.vlan_identifier().value()).filter(|id| *id != 0));
            (kind, rest) = (tag.ether_type().0, &rest[4..]);
        } else if kind <= 1500 {
            let ([.., high, low], after) = rest.split_first_chunk::<8>()?;
            (kind, rest) = (u16::from_be_bytes([*high, *low]), after);
        } else {
            return Some((vlans, kind, rest));
        }
    }
}

/// The top label's TTL, and the type and bytes of the IP packet under the stack.
pub fn labels(bytes: &[u8]) -> Option<(u8, u16, &[u8])> {
    let rest = &bytes[4 * (1 + bytes.chunks_exact(4).position(|entry| entry[2] & 1 == 1)?)..];
    Some((bytes[3], if rest.first()? >> 4 == 4 { IPV4 } else { IPV6 }, rest))
}
