//! Link layers other than Ethernet get an Ethernet header, so that one parser reads them all.

use hopguard_packet::ethertype;
use pcap_file::DataLink;

const ADDRESSES_LEN: usize = 12;
/// Linux's protocol number for a frame that starts with LLC.
const SLL_LLC: u16 = 4;
/// Stands in for a protocol that has no ethertype (IEEE 802 local experimental).
const NOT_IP: u16 = 0x88b5;

/// What lies under a link layer's header.
enum Payload<'a> {
    Ethernet(&'a [u8]),
    /// With Ethernet's type or length field.
    Typed(u16, &'a [u8]),
}

/// `None` if the header is cut short, or is not that link layer's.
type Decode = for<'a> fn(&'a [u8]) -> Option<Payload<'a>>;

#[derive(Clone, Copy)]
pub(crate) struct LinkLayer(Decode);

impl LinkLayer {
    /// The error is the link type's name.
    pub(crate) fn of(link_type: DataLink) -> Result<Self, String> {
        // The upper bits of a pcap link type describe the frame check sequence.
        Ok(Self(match u32::from(link_type) & 0xffff {
            1 => ethernet,
            113 => |data| cooked(data.get(14..)?, data.get(16..)?),
            276 => |data| cooked(data, data.get(20..)?),
            12 | 14 | 101 | 228 | 229 => raw_ip,
            // Loopback, after the address family.
            0 | 108 => |data| raw_ip(data.get(4..)?),
            104 | 112 => cisco_hdlc,
            9 | 50 => ppp,
            // PPPoE, after its header.
            51 => |data| ppp(data.get(6..)?),
            // pppd's, with a direction in place of the address.
            166 => |data| ppp(data.get(2..)?),
            107 => frame_relay,
            // The same three, after a direction.
            204 => |data| ppp(data.get(1..)?),
            205 => |data| cisco_hdlc(data.get(1..)?),
            206 => |data| frame_relay(data.get(1..)?),
            167 | 178 => |data| juniper(data, ethernet),
            179 => |data| juniper(data, ppp),
            180 => |data| juniper(data, frame_relay),
            181 => |data| juniper(data, cisco_hdlc),
            number => {
                return Err(match DataLink::from(number) {
                    DataLink::Unknown(_) => format!("number {number}"),
                    known => format!("{known:?} ({number})"),
                });
            }
        }))
    }

    /// Replaces `frame` with `data` as Ethernet. What cannot be decoded ends before its type field.
    pub(crate) fn to_ethernet(self, data: &[u8], frame: &mut Vec<u8>) {
        frame.clear();
        match self.0(data) {
            Some(Payload::Ethernet(whole)) => frame.extend_from_slice(whole),
            Some(Payload::Typed(kind, payload)) => {
                frame.extend([0; ADDRESSES_LEN]);
                frame.extend(kind.to_be_bytes());
                frame.extend_from_slice(payload);
            }
            None => frame.extend([0; ADDRESSES_LEN]),
        }
    }
}

fn word(data: &[u8]) -> Option<(u16, &[u8])> {
    data.split_first_chunk().map(|(bytes, rest)| (u16::from_be_bytes(*bytes), rest))
}

fn typed(kind: u16, payload: &[u8]) -> Payload<'_> {
    match kind {
        ethertype::BRIDGED => Payload::Ethernet(payload),
        ethertype::FIRST.. => Payload::Typed(kind, payload),
        _ => Payload::Typed(NOT_IP, payload),
    }
}

fn after_ethertype(data: &[u8]) -> Option<Payload<'_>> {
    word(data).map(|(kind, payload)| typed(kind, payload))
}

fn ethernet(data: &[u8]) -> Option<Payload<'_>> {
    Some(Payload::Ethernet(data))
}

fn cooked<'a>(protocol: &[u8], payload: &'a [u8]) -> Option<Payload<'a>> {
    Some(match word(protocol)?.0 {
        SLL_LLC => Payload::Typed(payload.len().min(1500) as u16, payload),
        kind => typed(kind, payload),
    })
}

fn raw_ip(packet: &[u8]) -> Option<Payload<'_>> {
    Some(Payload::Typed(if packet.first()? >> 4 == 6 { ethertype::IPV6 } else { ethertype::IPV4 }, packet))
}

/// An address, a control byte and an ethertype.
fn cisco_hdlc(data: &[u8]) -> Option<Payload<'_>> {
    after_ethertype(data.get(2..)?)
}

/// RFC 1661 and RFC 1662. The address and control bytes may be left out, and so may a protocol's leading zero.
fn ppp(data: &[u8]) -> Option<Payload<'_>> {
    const IPV4: u16 = 0x0021;
    const BRIDGED: u16 = 0x0031;
    const IPV6: u16 = 0x0057;
    const MPLS: u16 = 0x0281;
    const MPLS_UPSTREAM: u16 = 0x0283;

    let data = match data {
        // Serial lines of either kind are saved under PPP's link types.
        [0x0f | 0x8f, ..] => return cisco_hdlc(data),
        [0xff, rest @ ..] => rest.get(1..)?,
        _ => data,
    };
    let (protocol, payload) = match data {
        [odd, rest @ ..] if odd % 2 == 1 => (u16::from(*odd), rest),
        _ => word(data)?,
    };
    Some(match protocol {
        IPV4 => typed(ethertype::IPV4, payload),
        IPV6 => typed(ethertype::IPV6, payload),
        MPLS => typed(ethertype::MPLS, payload),
        MPLS_UPSTREAM => typed(ethertype::MPLS_UPSTREAM, payload),
        // RFC 3518 §4.2: flags, and 1 for Ethernet.
        BRIDGED if *payload.get(1)? == 1 => Payload::Ethernet(&payload[2..]),
        _ => typed(NOT_IP, payload),
    })
}

/// An address of two to four bytes, whose last is odd. Cisco's ethertype follows, or RFC 2427's control byte and NLPID.
fn frame_relay(data: &[u8]) -> Option<Payload<'_>> {
    const UNNUMBERED: u8 = 0x03;
    const PAD: u8 = 0x00;
    const SNAP: u8 = 0x80;
    const IPV6: u8 = 0x8e;
    const IPV4: u8 = 0xcc;
    const PPP: u8 = 0xcf;

    let address_len = data.iter().take(4).skip(1).position(|byte| byte % 2 == 1)? + 2;
    let (nlpid, payload) = match &data[address_len..] {
        [UNNUMBERED, PAD, rest @ ..] | [UNNUMBERED, rest @ ..] => rest.split_first()?,
        rest => return after_ethertype(rest),
    };
    match *nlpid {
        IPV4 => Some(typed(ethertype::IPV4, payload)),
        IPV6 => Some(typed(ethertype::IPV6, payload)),
        PPP => ppp(payload),
        SNAP => match payload.split_first_chunk()? {
            (&[0, 0, 0, high, low], rest) => Some(typed(u16::from_be_bytes([high, low]), rest)),
            // IEEE 802.1's bridged Ethernet, with or without its check sequence.
            ([0x00, 0x80, 0xc2, 0, 1 | 7], frame) => ethernet(frame),
            (_, rest) => Some(typed(NOT_IP, rest)),
        },
        _ => Some(typed(NOT_IP, payload)),
    }
}

/// Junos's own header, and then `link`. What the routing engine receives has often lost its link header.
fn juniper(data: &[u8], link: Decode) -> Option<Payload<'_>> {
    const NO_LINK_HEADER: u8 = 0x02;
    const EXTENSIONS: u8 = 0x80;
    /// Junos's protocol numbers for a packet that starts with a label.
    const LABELLED: [u32; 4] = [4, 5, 8, 32];

    let (flags, mut rest) = data.strip_prefix(b"MGC")?.split_first()?;
    if flags & EXTENSIONS != 0 {
        rest = word(rest).and_then(|(length, extensions)| extensions.get(length.into()..))?;
    }
    if flags & NO_LINK_HEADER == 0 {
        return link(rest);
    }
    // The number is in the routing engine's byte order.
    let (number, packet) = rest.split_first_chunk()?;
    match packet.first()? >> 4 {
        _ if LABELLED.contains(&u32::from_le_bytes(*number).min(u32::from_be_bytes(*number))) => {
            Some(typed(ethertype::MPLS, packet))
        }
        4 | 6 => raw_ip(packet),
        _ => Some(typed(NOT_IP, packet)),
    }
}
