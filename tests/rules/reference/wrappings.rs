//! Tags, framings, labels and tunnels, as their RFCs draw them.

use etherparse::{Ethernet2HeaderSlice, SingleVlanHeaderSlice};

use super::Reference;
use super::headers::{IPV4, IPV6, Packet};

/// RFC 5332 §4.
pub const MPLS: [u16; 2] = [0x8847, 0x8848];
pub const PPPOE: u16 = 0x8864;
const BRIDGED: u16 = 0x6558;

/// What a tunnel holds.
pub enum Inside<'a> {
    Network(u16, &'a [u8]),
    /// What follows the header of an Ethernet frame.
    Bridged(u16, &'a [u8]),
    Cut,
}

impl Reference<'_> {
    /// `None` if `packet` is no tunnel that ends at the router.
    pub(super) fn inside<'p>(&self, packet: &'p Packet) -> Option<Inside<'p>> {
        let bytes = &packet.payload[..];
        let contents = match packet.protocol.filter(|_| self.ends_here(packet))? {
            4 => Some((IPV4, bytes)),
            41 => Some((IPV6, bytes)),
            137 => Some((MPLS[0], bytes)),
            // RFC 8986 §10.1.
            143 => Some((BRIDGED, bytes)),
            47 => gre(bytes),
            17 => self.in_udp(packet)?,
            _ => return None,
        };
        let inside = contents.and_then(|(kind, rest)| match kind {
            BRIDGED => ethernet(rest).map(|(_, kind, rest)| Inside::Bridged(kind, rest)),
            ..=1500 => Some(Inside::Network(kind, rest)),
            _ => framed(kind, rest).map(|(_, kind, rest)| Inside::Network(kind, rest)),
        });
        Some(inside.unwrap_or(Inside::Cut))
    }

    /// `None` for plain UDP, and `Some(None)` if what is cut off may make it a tunnel.
    fn in_udp<'p>(&self, packet: &'p Packet) -> Option<Option<(u16, &'p [u8])>> {
        let goes_on = packet.is_first_fragment() || (packet.fragment.is_none() && packet.is_overlong);
        let Some([_, port]) = packet.ports() else {
            return (goes_on && !self.rules.router_opens.is_empty()).then_some(None);
        };
        let data = packet.payload.get(8..).unwrap_or_default();
        let name = self.rules.router_opens.iter().find(|open| open.port == port)?.overlay.name();
        let contents = match (name, data.split_first_chunk::<8>()) {
            // RFC 7348 §5.
            ("vxlan", Some(([flags, ..], rest))) => Some((flags & 0x08 != 0).then_some((BRIDGED, rest))?),
            // RFC 8926 §3.4.
            ("geneve", Some((&[first, _, high, low, ..], rest))) => {
                let rest = rest.get(4 * usize::from(first % 64)..).unwrap_or_default();
                Some((first < 64).then_some((u16::from_be_bytes([high, low]), rest))?)
            }
            ("mpls-udp", _) if data.len() >= 4 => Some((MPLS[0], data)),
            ("gre-udp", _) => gre(data),
            _ => None,
        };
        (contents.is_some() || goes_on).then_some(contents)
    }
}

/// RFC 2784 and RFC 2890. With source routing or another version, it holds nothing that is known.
fn gre(bytes: &[u8]) -> Option<(u16, &[u8])> {
    let ([flags, version, high, low], rest) = bytes.split_first_chunk()?;
    let rest = rest.get(4 * (flags & 0xb0).count_ones() as usize..).unwrap_or_default();
    Some((if flags & 0x40 == 0 && version % 8 == 0 { u16::from_be_bytes([*high, *low]) } else { 0 }, rest))
}

/// The VLANs, and the type and bytes of what follows them.
pub fn ethernet(frame: &[u8]) -> Option<(Vec<u16>, u16, &[u8])> {
    framed(Ethernet2HeaderSlice::from_slice(frame).ok()?.ether_type().0, &frame[14..])
}

fn framed(mut kind: u16, mut rest: &[u8]) -> Option<(Vec<u16>, u16, &[u8])> {
    let mut vlans = Vec::new();
    loop {
        if [0x8100, 0x88a8, 0x9100].contains(&kind) {
            let tag = SingleVlanHeaderSlice::from_slice(rest).ok()?;
            vlans.extend(Some(tag.vlan_identifier().value()).filter(|id| *id != 0));
            (kind, rest) = (tag.ether_type().0, &rest[4..]);
        } else if kind <= 1500 {
            let ([.., high, low], after) = rest.split_first_chunk::<8>()?;
            (kind, rest) = (u16::from_be_bytes([*high, *low]), after);
        } else if kind == PPPOE {
            // RFC 2516 §6, and the numbers of RFC 1332, RFC 5072 and RFC 3032 §4.3.
            let ([.., high, low], after) = rest.split_first_chunk::<8>()?;
            (kind, rest) = match [high, low] {
                [0, 0x21] => (IPV4, after),
                [0, 0x57] => (IPV6, after),
                [2, 0x81 | 0x83] => (MPLS[0], after),
                _ => return Some((vlans, kind, rest)),
            };
        } else {
            return Some((vlans, kind, rest));
        }
    }
}

/// The top label's TTL, each label from the top, and what lies under them, if anything does (RFC 3032 §2.1).
pub fn labels(bytes: &[u8]) -> Option<(u8, Vec<u32>, &[u8])> {
    let entries = bytes.as_chunks::<4>().0;
    let stack = &entries[..=entries.iter().position(|entry| entry[2] & 1 == 1)?];
    let rest = Some(&bytes[4 * stack.len()..]).filter(|rest| !rest.is_empty())?;
    Some((bytes[3], stack.iter().map(|entry| u32::from_be_bytes(*entry) >> 12).collect(), rest))
}
