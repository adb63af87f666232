//! What one frame says about a session.

use hopguard_gtsm::Protocol;
use hopguard_packet::{Address, Bytes, Icmp, Ip, Transport, Upper, Vlans, protocol, tcp_flag};

const TCP_DATA_OFFSET: usize = 12;
/// In a UDP datagram, the byte whose top two bits are BFD's state.
const BFD_STATE: usize = 9;
const BFD_INIT: u8 = 2;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Weight {
    Open,
    Close,
    Reset,
    IcmpError,
    Acknowledgement,
    Message,
    /// BFD that hears nothing from the other side.
    Unanswered,
    /// TCP whose flags the snap length cut off.
    Unsorted,
}

pub(crate) struct Observation {
    pub(crate) service: Protocol,
    pub(crate) from: Address,
    pub(crate) to: Address,
    pub(crate) vlans: Vlans,
    pub(crate) ttl: u8,
    pub(crate) ports: [u16; 2],
    pub(crate) weight: Weight,
    /// The frame's source.
    pub(crate) mac: [u8; 6],
}

impl Observation {
    pub(crate) fn of(frame: Bytes<'_>) -> Option<Self> {
        let (vlans, ip) = Ip::outermost(frame)?;
        let (from, to, upper, weight) = match Icmp::of(&ip) {
            Some(Icmp::Error { quote, .. }) => {
                let quoted = Ip::quoted(ip.source.family(), quote, ip.budget).ok()?;
                (quoted.destination, quoted.source, quoted.upper?, Weight::IcmpError)
            }
            _ => (ip.source, ip.destination, ip.upper?, weigh(ip.upper?)?),
        };
        let Transport::Ports { protocol, source, destination } = Transport::of(Some(upper)) else {
            return None;
        };
        let presets =
            || Protocol::PRESETS.iter().map(|(_, service)| *service).filter(|service| service.protocol() == protocol);
        let by_source = || presets().find(|service| *service == Protocol::Tcp(source));
        let service = presets().find(|service| service.port() == Some(destination)).or_else(by_source)?;
        let mac = *frame.skip(6).held().first_chunk()?;
        (from != to && !to.is_group() && !from.is_group()).then_some(Self {
            service,
            from,
            to,
            vlans,
            ttl: ip.ttl.0,
            ports: [source, destination],
            weight,
            mac,
        })
    }
}

fn weigh(upper: Upper<'_>) -> Option<Weight> {
    let bytes = upper.payload.held();
    if upper.protocol != protocol::TCP {
        let is_down = bytes.get(BFD_STATE).is_some_and(|byte| byte >> 6 < BFD_INIT);
        return Some(if is_down { Weight::Unanswered } else { Weight::Message });
    }
    let Some(flags) = upper.tcp_flags() else { return Some(Weight::Unsorted) };
    let has_data = upper.payload.wire_len() > usize::from(bytes.get(TCP_DATA_OFFSET)? >> 4) * 4;
    let kinds = [(tcp_flag::RST, Weight::Reset), (tcp_flag::SYN, Weight::Open), (tcp_flag::FIN, Weight::Close)];
    let flagged = kinds.into_iter().find(|(flag, _)| flags & flag != 0).map(|(_, weight)| weight);
    Some(flagged.unwrap_or(if has_data { Weight::Message } else { Weight::Acknowledgement }))
}
