use crate::checksum::checksum;
use crate::{Address, Bytes, Family, Fault, Ttl, Upper, protocol};

const V4_LEN: usize = 20;
const V4_TTL: usize = 8;
const V4_CHECKSUM: usize = 10;
const V4_MORE_FRAGMENTS: u16 = 0x2000;
const V4_OFFSET: u16 = 0x1fff;
const V6_LEN: usize = 40;
const V6_NEXT_HEADER: usize = 6;
const V6_HOP_LIMIT: usize = 7;
const V6_FRAGMENT_LEN: usize = 8;
/// The length of a routing header up to its addresses.
const ROUTING_LEN: usize = 8;
const SEGMENT_ROUTING: u8 = 4;
const TCP_LEN: usize = 20;

/// How many extension headers are read in one frame, tunnels and quotes included. The bound keeps
/// the sender from choosing what a frame costs; RFC 8200 §4.1 has a use for nine.
pub const HEADER_BUDGET: u8 = 24;

/// One part of a datagram. An IPv6 atomic fragment is a whole packet and has none.
#[derive(Clone, Copy, Debug)]
pub struct Fragment<'a> {
    pub id: u32,
    /// Where its data starts in the datagram, in bytes.
    pub offset: u16,
    pub more: bool,
    /// The first header of the fragmented part, as this fragment names it.
    pub next_header: u8,
    /// IPv4 options, or the IPv6 extension headers that precede the fragment header.
    pub options: &'a [u8],
    pub data: Bytes<'a>,
}

/// An IPv4 or IPv6 packet, read through options, extension headers and AH.
#[derive(Clone, Copy, Debug)]
pub struct Ip<'a> {
    pub source: Address,
    pub destination: Address,
    pub ttl: Ttl,
    /// The header claims more bytes than the frame had.
    pub overlong: bool,
    pub fragment: Option<Fragment<'a>>,
    /// `None` if the header chain is cut short, too long to walk, or in another fragment.
    pub upper: Option<Upper<'a>>,
    /// What is left of the frame's [`HEADER_BUDGET`]. At zero the chain was too long to walk.
    pub budget: u8,
}

/// Whether a header's version and length are believed.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Reading {
    Packet,
    Quote,
}

impl<'a> Ip<'a> {
    /// Reads a packet. Its length is the header's, so Ethernet padding is never taken for ports.
    #[inline(always)]
    pub fn parse(family: Family, bytes: Bytes<'a>, budget: u8) -> Result<Self, Fault> {
        Self::read(family, bytes, budget, Reading::Packet)
    }

    /// Reads the packet that an ICMP error quotes. Linux acts on a quote whatever its version and
    /// length fields say, so they hide nothing here either.
    #[inline(always)]
    pub fn quoted(family: Family, bytes: Bytes<'a>, budget: u8) -> Result<Self, Fault> {
        Self::read(family, bytes, budget, Reading::Quote)
    }

    /// The whole datagram, given its fragmented part and the header that starts it.
    pub fn reassembled(source: Address, destination: Address, ttl: Ttl, next_header: u8, data: Bytes<'a>) -> Self {
        let mut ip = Self::bare(source, destination, ttl, HEADER_BUDGET);
        ip.walk(next_header, data);
        ip
    }

    #[inline(always)]
    fn bare(source: Address, destination: Address, ttl: Ttl, budget: u8) -> Self {
        Self { source, destination, ttl, overlong: false, fragment: None, upper: None, budget }
    }

    #[inline(always)]
    fn read(family: Family, bytes: Bytes<'a>, budget: u8, reading: Reading) -> Result<Self, Fault> {
        match family {
            Family::V4 => Self::v4(bytes, budget, reading),
            Family::V6 => Self::v6(bytes, budget, reading),
        }
    }

    #[inline(always)]
    fn v4(bytes: Bytes<'a>, budget: u8, reading: Reading) -> Result<Self, Fault> {
        let h: &[u8; V4_LEN] = bytes.first().ok_or(Fault::Cut)?;
        let header_len = usize::from(h[0] & 0x0f) * 4;
        let next_header = h[9];
        let total_len = match usize::from(u16::from_be_bytes([h[2], h[3]])) {
            _ if reading == Reading::Quote => bytes.wire_len().max(header_len),
            0 if is_offloaded(next_header, bytes.skip(header_len)) => bytes.wire_len(),
            length => length,
        };
        if reading == Reading::Packet && (header_len < V4_LEN || total_len < header_len || h[0] >> 4 != 4) {
            return Err(Fault::Malformed);
        }
        let source = Address::v4(u32::from_be_bytes([h[12], h[13], h[14], h[15]]));
        let destination = Address::v4(u32::from_be_bytes([h[16], h[17], h[18], h[19]]));
        let mut ip = Self::bare(source, destination, Ttl(h[V4_TTL]), budget);
        ip.overlong = total_len > bytes.wire_len();
        let data = bytes.take(total_len).skip(header_len);
        let flags = u16::from_be_bytes([h[6], h[7]]);
        if flags & (V4_MORE_FRAGMENTS | V4_OFFSET) != 0 {
            ip.fragment = Some(Fragment {
                id: u16::from_be_bytes([h[4], h[5]]).into(),
                offset: (flags & V4_OFFSET) * 8,
                more: flags & V4_MORE_FRAGMENTS != 0,
                next_header,
                options: bytes.take(header_len).skip(V4_LEN).held(),
                data,
            });
        }
        let start = match (flags & (V4_MORE_FRAGMENTS | V4_OFFSET), reading) {
            // Linux takes a first fragment up to a multiple of eight, and the bytes after that from the next.
            (V4_MORE_FRAGMENTS, Reading::Packet) => data.take((total_len - header_len) & !7),
            // Linux follows a redirect whose quote has its ports inside the header. Other stacks may look elsewhere.
            (_, Reading::Quote) if header_len < V4_LEN => Bytes::default(),
            (0 | V4_MORE_FRAGMENTS, _) => data,
            _ => Bytes::default(),
        };
        ip.walk(next_header, start);
        Ok(ip)
    }

    #[inline(always)]
    fn v6(bytes: Bytes<'a>, budget: u8, reading: Reading) -> Result<Self, Fault> {
        let h: &[u8; V6_LEN] = bytes.first().ok_or(Fault::Cut)?;
        if reading == Reading::Packet && h[0] >> 4 != 6 {
            return Err(Fault::Malformed);
        }
        let next_header = h[V6_NEXT_HEADER];
        let rest = bytes.skip(V6_LEN);
        let payload_len = match usize::from(u16::from_be_bytes([h[4], h[5]])) {
            _ if reading == Reading::Quote => rest.wire_len(),
            // Linux walks the hop-by-hop header of a zero-length packet in search of a jumbo option.
            0 if next_header == protocol::HOP_BY_HOP || is_offloaded(next_header, rest) => rest.wire_len(),
            length => length,
        };
        let address = |at: usize| bytes.skip(at).first().map_or(0, |bits| u128::from_be_bytes(*bits));
        let mut ip = Self::bare(Address::v6(address(8)), Address::v6(address(24)), Ttl(h[V6_HOP_LIMIT]), budget);
        ip.overlong = payload_len > rest.wire_len();
        ip.walk(next_header, rest.take(payload_len));
        Ok(ip)
    }

    /// Follows the header chain, and sets `upper` if it gets to the end.
    #[inline(always)]
    fn walk(&mut self, mut next: u8, chain: Bytes<'a>) {
        let family = self.source.family();
        let mut at = 0;
        while protocol::is_extension(family, next) {
            let Some(&[following, length, a, b, c, d, e, f]) = chain.skip(at).first() else {
                return;
            };
            self.budget = self.budget.saturating_sub(1);
            if self.budget == 0 {
                return;
            }
            let position = u16::from_be_bytes([a, b]);
            let (offset, more) = (position & !7, position & 1 != 0);
            if next == protocol::FRAGMENT && (offset != 0 || more) {
                if self.fragment.is_some() {
                    return;
                }
                self.fragment = Some(Fragment {
                    id: u32::from_be_bytes([c, d, e, f]),
                    offset,
                    more,
                    next_header: following,
                    options: chain.take(at).held(),
                    data: chain.skip(at + V6_FRAGMENT_LEN),
                });
                if offset != 0 {
                    at = chain.wire_len();
                    next = following;
                    continue;
                }
            }
            at += extension_len(next, length);
            next = following;
        }
        self.upper = Some(Upper { protocol: next, payload: chain.skip(at) });
    }
}

#[inline(always)]
fn extension_len(header: u8, length_field: u8) -> usize {
    match header {
        protocol::FRAGMENT => V6_FRAGMENT_LEN,
        protocol::AH => (usize::from(length_field) + 2) * 4,
        _ => (usize::from(length_field) + 1) * 8,
    }
}

/// Whether a router's CPU must look at a `packet` that it forwards (RFC 6398): it has IPv4 options or a hop-by-hop header.
#[inline(always)]
pub fn has_options(family: Family, packet: Bytes<'_>) -> bool {
    match family {
        Family::V4 => packet.held().first().is_some_and(|byte| usize::from(byte & 0x0f) * 4 > V4_LEN),
        Family::V6 => packet.held().get(V6_NEXT_HEADER) == Some(&protocol::HOP_BY_HOP),
    }
}

/// What a routing header says.
#[derive(Clone, Copy)]
pub struct Route {
    pub last_stop: Address,
    pub has_stops_left: bool,
    /// It is SRv6's (RFC 8754).
    pub is_segmented: bool,
}

impl Route {
    /// The routing header of an IPv6 `packet`. Two are [`Fault::Malformed`], since stacks differ on which counts.
    pub fn of(packet: Bytes<'_>) -> Result<Option<Self>, Fault> {
        let (mut next, mut chain) = (*packet.held().get(V6_NEXT_HEADER).ok_or(Fault::Cut)?, packet.skip(V6_LEN));
        let mut routing = None;
        for _ in 0..HEADER_BUDGET {
            let Some(&[following, length, _]) = chain.first().filter(|_| protocol::is_extension(Family::V6, next))
            else {
                break;
            };
            if next == protocol::ROUTING && routing.replace(chain).is_some() {
                return Err(Fault::Malformed);
            }
            (next, chain) = (following, chain.skip(extension_len(next, length)));
        }
        routing.map_or(Ok(None), Self::read)
    }

    /// Reads a routing `header`. Returns `None` if it lists no stop.
    #[inline(always)]
    pub fn read(header: Bytes<'_>) -> Result<Option<Self>, Fault> {
        let &[_, length, kind] = header.first().ok_or(Fault::Cut)?;
        let Some(last) = usize::from(length / 2).checked_sub(1) else { return Ok(None) };
        // A segment routing header lists its stops backward, and the older kinds forward.
        let is_segmented = kind == SEGMENT_ROUTING;
        let bits = header.skip(ROUTING_LEN + if is_segmented { 0 } else { 16 * last }).first().ok_or(Fault::Cut)?;
        let has_stops_left = header.held().get(3) != Some(&0);
        Ok(Some(Self { last_stop: Address::v6(u128::from_be_bytes(*bits)), has_stops_left, is_segmented }))
    }
}

/// Where the routing header of an IPv6 `packet` says that it ends. A stack may take that for the destination of a
/// quote (RFC 8754 §5.4). Two routing headers are [`Fault::Malformed`], since stacks differ on which counts.
pub fn last_stop(packet: Bytes<'_>) -> Result<Option<Address>, Fault> {
    Ok(Route::of(packet)?.map(|route| route.last_stop))
}

/// A capture taken above TCP segmentation offload shows a length of zero.
#[inline(always)]
fn is_offloaded(next_header: u8, payload: Bytes<'_>) -> bool {
    next_header == protocol::TCP && payload.wire_len() >= TCP_LEN
}

/// Sets the TTL of the packet that starts `packet`, and for IPv4 a right header checksum.
/// Returns false, having changed nothing, if the header is not all there.
pub fn set_ttl(family: Family, packet: &mut [u8], ttl: Ttl) -> bool {
    let (field, header_len) = match family {
        Family::V4 => (V4_TTL, packet.first().map_or(0, |byte| usize::from(byte & 0x0f) * 4).max(V4_LEN)),
        Family::V6 => (V6_HOP_LIMIT, V6_LEN),
    };
    let Some(header) = packet.get_mut(..header_len) else { return false };
    let write = |header: &mut [u8], at: usize, value: &[u8]| {
        header.iter_mut().skip(at).zip(value).for_each(|(byte, value)| *byte = *value);
    };
    write(header, field, &[ttl.0]);
    if family == Family::V4 {
        write(header, V4_CHECKSUM, &[0, 0]);
        let sum = checksum(&[header]);
        write(header, V4_CHECKSUM, &sum);
    }
    true
}
