//! What a worker tells the main thread of one of a session's packets.

use hopguard_gtsm::{Class, Protocol, Reason, SessionId, Table, Verdict};
use hopguard_packet::{Address, Bytes, Icmp, Ip, Transport, Ttl, Upper, tcp_flag};

/// The byte of a TCP header whose high half is its length in words.
const TCP_DATA_OFFSET: usize = 12;

/// What a packet does to its connection.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Step {
    Opens,
    /// TCP with data, or any other protocol.
    Carries,
    Acknowledges,
    Closes,
}

#[derive(Clone, Copy, Debug)]
pub(crate) struct Note {
    /// Nanoseconds since the start.
    pub(crate) time: u64,
    pub(crate) session: SessionId,
    pub(crate) reason: Reason,
    pub(crate) ttl: Ttl,
    /// This and `transport` are of the quoted packet in an ICMP error, turned round.
    pub(crate) peer: Address,
    pub(crate) transport: Transport,
    pub(crate) step: Step,
}

impl Note {
    /// `None` for a packet that says nothing of a peer.
    pub(crate) fn of(frame: Bytes<'_>, verdict: Verdict, table: &Table, time: u64) -> Option<Self> {
        let session = verdict.session?;
        let protocols = &table.session(session)?.policy.services;
        let is_sessions_own =
            |ip: &Ip<'_>| ip.upper.is_some_and(|upper| protocols.contains(&Protocol::Ip(upper.protocol)));
        let ip = table.innermost(Ip::outermost(frame)?.1, |tunnel| !is_sessions_own(tunnel));
        let (peer, transport) = match (verdict.reason, Icmp::of(&ip)) {
            (Reason::LowTtlIcmpError | Reason::AllowedIcmpError, Some(Icmp::Error { quote, .. })) => {
                let quoted = Ip::quoted(ip.source.family(), quote, ip.budget).ok()?;
                (quoted.destination, reversed(Transport::of(quoted.upper)))
            }
            // Someone on the path sent it, not the peer.
            (_, Some(Icmp::Error { .. })) if verdict.class() == Class::Trusted => return None,
            _ => (ip.source, Transport::of(ip.upper)),
        };
        let step = ip.upper.and_then(tcp_step).unwrap_or(Step::Carries);
        Some(Self { time, session, reason: verdict.reason, ttl: verdict.ttl_or_zero(), peer, transport, step })
    }

    pub(crate) fn second(&self) -> u32 {
        (self.time / 1_000_000_000) as u32
    }
}

fn reversed(transport: Transport) -> Transport {
    match transport {
        Transport::Ports { protocol, source, destination } => {
            Transport::Ports { protocol, source: destination, destination: source }
        }
        portless => portless,
    }
}

fn tcp_step(upper: Upper<'_>) -> Option<Step> {
    let flags = upper.tcp_flags()?;
    let header_len = 4 * usize::from(upper.payload.held().get(TCP_DATA_OFFSET)? >> 4);
    Some(if flags & (tcp_flag::FIN | tcp_flag::RST) != 0 {
        Step::Closes
    } else if flags & tcp_flag::SYN != 0 {
        Step::Opens
    } else if upper.payload.wire_len() > header_len {
        Step::Carries
    } else {
        Step::Acknowledges
    })
}
