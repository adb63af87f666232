//! What one frame says about a session.

use hopguard_gtsm::Protocol;
use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{
    Address, Bytes, Ethernet, HEADER_BUDGET, Icmp, Ip, Transport, Tunnel, Upper, Vlans, protocol, tcp_flag,
};

const TCP_DATA_OFFSET: usize = 12;
/// In a UDP datagram, the byte whose top two bits are BFD's state.
const BFD_STATE: usize = 9;
const BFD_INIT: u8 = 2;
/// The receiving rules open no more.
const MAX_TUNNELS: usize = 4;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weight {
    /// A SYN alone, which anyone can send.
    Open,
    /// A SYN that answers one.
    Accept,
    Close,
    Reset,
    IcmpError {
        too_big: bool,
    },
    /// Or a BGP NOTIFICATION, which shows no more of the daemon.
    Acknowledgement,
    Message,
    /// BFD that hears nothing from the other side.
    Unanswered,
    /// TCP whose flags the snap length cut off.
    Unsorted,
    /// The snap length cut off its ports.
    Portless,
}

/// The session that a packet is in, or may be in for all that the snap length left of it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Subject {
    Session(Protocol),
    /// Any session of this IP protocol.
    AnyOf(u8),
    Any,
}

/// How packets came, as a session's `tunnel` must say it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Way {
    Direct,
    Tunnel(Address),
    Several,
}

pub(crate) struct Observation {
    pub(crate) subject: Subject,
    pub(crate) from: Address,
    pub(crate) to: Address,
    pub(crate) vlans: Vlans,
    pub(crate) way: Way,
    /// The outermost tunnel in UDP around it.
    pub(crate) udp_tunnel: Option<UdpTunnel>,
    /// The IP header's.
    pub(crate) ttl: u8,
    /// The TTL of the top label around it.
    pub(crate) label: Option<u8>,
    /// The lower first, so that both directions agree.
    pub(crate) ports: [u16; 2],
    pub(crate) weight: Weight,
    /// The frame's source.
    pub(crate) mac: [u8; 6],
}

impl Observation {
    pub(crate) fn of(frame: Bytes<'_>) -> Option<Self> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let (ip, label, way, udp_tunnel) = innermost(&ethernet)?;
        if ip.fragment.is_some_and(|fragment| fragment.offset != 0) {
            return None;
        }
        let (from, to, upper, weight) = match Icmp::of(&ip) {
            Some(Icmp::Error { quote, too_big }) => {
                let quoted = Ip::quoted(ip.source.family(), quote, ip.budget).ok()?;
                (quoted.destination, quoted.source, quoted.upper, Weight::IcmpError { too_big })
            }
            _ => (ip.source, ip.destination, ip.upper, weigh(ip.upper)),
        };
        let transport = Transport::of(upper);
        let is_snapped = frame.held().len() < frame.wire_len();
        let subject = subject(transport).filter(|_| is_snapped || !transport.is_hidden())?;
        let is_conversation = match subject {
            _ if from.is_group() => false,
            Subject::Session(Protocol::VRRP) if to.is_group() => to.is_link_scoped(),
            Subject::Session(Protocol::BFD_ECHO) => !to.is_group(),
            _ => from != to && !to.is_group(),
        };
        let ports = match transport {
            Transport::Ports { source, destination, .. } => [source.min(destination), source.max(destination)],
            _ => [0; 2],
        };
        let (vlans, mac) = (ethernet.vlans, *frame.skip(6).held().first_chunk()?);
        is_conversation.then_some(Self {
            subject,
            from,
            to,
            vlans,
            way,
            udp_tunnel,
            ttl: ip.ttl.0,
            label,
            ports,
            weight,
            mac,
        })
    }
}

/// The packet under every label and tunnel, with its label's TTL. A capture has no configuration, so the common ports of
/// tunnels in UDP are all opened.
fn innermost<'a>(ethernet: &Ethernet<'a>) -> Option<(Ip<'a>, Option<u8>, Way, Option<UdpTunnel>)> {
    let (mut layer, mut way) = (Tunnel { network: ethernet.network, payload: ethernet.payload }, Way::Direct);
    let mut udp_tunnel = None;
    for _ in 0..=MAX_TUNNELS {
        let (family, packet, label) = layer.packet()?;
        let ip = Ip::parse(family, packet, HEADER_BUDGET).ok()?;
        let in_udp = UdpTunnel::COMMON.into_iter().find(|tunnel| {
            matches!(Transport::of(ip.upper), Transport::Ports { protocol: protocol::UDP, destination, .. } if destination == tunnel.port)
        });
        let Some(passage) = ip.passage(in_udp.as_slice()) else {
            return Some((ip, label.map(|ttl| ttl.0), way, udp_tunnel));
        };
        let this = Way::Tunnel(ip.source);
        way = if way == Way::Direct || way == this { this } else { Way::Several };
        (layer, udp_tunnel) = (passage.open().ok()?.1, udp_tunnel.or(in_udp));
    }
    None
}

fn subject(transport: Transport) -> Option<Subject> {
    let known = || Protocol::PRESETS.iter().map(|(_, preset)| *preset).chain([Protocol::BFD_ECHO]);
    match transport {
        Transport::Ports { protocol, source, destination } => {
            let by_source = || known().find(|known| protocol == protocol::TCP && *known == Protocol::Tcp(source));
            let by_destination =
                known().find(|known| known.protocol() == protocol && known.port() == Some(destination));
            by_destination.or_else(by_source).map(Subject::Session)
        }
        Transport::Portless { protocol } => {
            known().find(|known| *known == Protocol::Ip(protocol)).map(Subject::Session)
        }
        Transport::PortsHidden { protocol } => Some(Subject::AnyOf(protocol)),
        Transport::Hidden => Some(Subject::Any),
    }
}

fn weigh(upper: Option<Upper<'_>>) -> Weight {
    let Some(upper) = upper.filter(|_| !Transport::of(upper).is_hidden()) else { return Weight::Portless };
    let bytes = upper.payload.held();
    if upper.protocol != protocol::TCP {
        let is_down = upper.protocol == protocol::UDP && bytes.get(BFD_STATE).is_some_and(|byte| byte >> 6 < BFD_INIT);
        return if is_down { Weight::Unanswered } else { Weight::Message };
    }
    let (Some(flags), Some(offset)) = (upper.tcp_flags(), bytes.get(TCP_DATA_OFFSET)) else { return Weight::Unsorted };
    let data = upper.payload.skip(usize::from(offset >> 4) * 4);
    // A daemon may refuse a neighbour on the socket as it was accepted, at the listener's TTL.
    let has_message = data.wire_len() != 0 && !is_notification(data.held());
    let kinds = [
        (tcp_flag::RST, Weight::Reset),
        (tcp_flag::SYN | tcp_flag::ACK, Weight::Accept),
        (tcp_flag::SYN, Weight::Open),
        (tcp_flag::FIN, Weight::Close),
    ];
    let flagged = kinds.into_iter().find(|(bits, _)| flags & bits == *bits).map(|(_, weight)| weight);
    flagged.unwrap_or(if has_message { Weight::Message } else { Weight::Acknowledgement })
}

/// BGP's marker, any length, and type 3 (RFC 4271 §4.1).
fn is_notification(data: &[u8]) -> bool {
    matches!(data.strip_prefix(&[0xff; 16]), Some([_, _, 3, ..]))
}
