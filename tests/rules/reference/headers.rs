//! Headers, as etherparse reads them.

use std::net::IpAddr;

use etherparse::{IpAuthHeaderSlice, Ipv4HeaderSlice, Ipv6FragmentHeaderSlice, Ipv6HeaderSlice, Ipv6RawExtHeaderSlice};

pub const IPV4: u16 = 0x0800;
pub const IPV6: u16 = 0x86dd;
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
    pub segments_left: u8,
    /// Its routing header is SRv6's.
    pub is_segmented: bool,
    /// IPv4 options, or a hop-by-hop header in the one place where RFC 8200 §4.1 allows it.
    pub has_options: bool,
    /// Its length field claims more bytes than there are.
    pub is_overlong: bool,
}

impl Packet {
    /// `None` if the bytes end before the addresses do.
    pub fn read(kind: u16, bytes: &[u8]) -> Option<Self> {
        Self::read_until(kind, bytes, |length| length)
    }

    fn between(from: IpAddr, to: IpAddr, ttl: u8) -> Self {
        Self {
            from,
            to,
            ttl,
            fragment: None,
            protocol: None,
            payload: Vec::new(),
            extras: 0,
            routing_headers: 0,
            last_stop: None,
            segments_left: 0,
            is_segmented: false,
            has_options: false,
            is_overlong: false,
        }
    }

    fn read_until(kind: u16, bytes: &[u8], end: impl Fn(usize) -> usize) -> Option<Self> {
        let body = |start: usize, length: usize| bytes.get(start..end(length).min(bytes.len())).unwrap_or_default();
        if kind == IPV6 {
            let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
            let (from, to, ttl) = (header.source_addr().into(), header.destination_addr().into(), header.hop_limit());
            let length = 40 + usize::from(header.payload_length());
            let (has_options, is_overlong) = (header.next_header().0 == 0, length > bytes.len());
            let packet = Self { has_options, is_overlong, ..Self::between(from, to, ttl) };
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
        let packet = Self {
            fragment,
            extras,
            has_options: extras != 0,
            is_overlong: length > bytes.len(),
            ..Self::between(from, to, ttl)
        };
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
            self.routing_headers += usize::from(next == 43 && rest.len() >= 3);
            let Some((following, length)) = step else { break };
            if next == 43 {
                (self.is_segmented, self.segments_left) = (rest[2] == 4, rest[3]);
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
        Some(quote.with_one_route())
    }

    /// RFC 8200 §4.1 allows one routing header. With more, nobody knows whom the packet is for.
    pub fn with_one_route(self) -> Self {
        let unread = Self { protocol: None, last_stop: None, extras: MAX_EXTENSION_HEADERS + 1, ..self.clone() };
        if self.routing_headers > 1 { unread } else { self }
    }

    /// RFC 4861 §4.
    pub fn is_neighbour_discovery(&self) -> bool {
        self.from.is_ipv6() && matches!(self.icmp_type(), Some(133..=137))
    }

    /// The target of a neighbour solicitation (RFC 4861 §4.3).
    pub fn solicited(&self) -> Option<IpAddr> {
        let target = *self.payload.get(8..)?.first_chunk::<16>()?;
        (self.from.is_ipv6() && self.icmp_type() == Some(135)).then(|| target.into())
    }
}
