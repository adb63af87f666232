//! What the router is really talking to, learned from what it sends. A blind spoofer cannot know it.

mod key;
mod set;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, RandomState};

use hopguard_packet::{Address, Bytes, Icmp, Ip, Transport, Upper, protocol, tcp_flag};

pub(crate) use self::key::{Key, KeyHash};
pub(crate) use self::set::HINT_BITS;
use self::set::{Owner, Set, State, WAYS};
use crate::claim::SenderHash;
use crate::classify::decapsulate::innermost;
use crate::packet::Packet;
use crate::path::Path;
use crate::{LinkId, Table, bfd};

const CONNECTIONS: usize = 1 << 18;
const NEIGHBOURS: usize = 1 << 15;

const TCP_DATA_OFFSET: usize = 12;

/// TCP connections, BFD discriminators and neighbours' MAC addresses. Any number of threads read and write one,
/// without locks, and its size is fixed.
pub struct Established {
    pub(crate) connections: Set<{ CONNECTIONS / WAYS }>,
    neighbours: Set<{ NEIGHBOURS / WAYS }>,
    pub(crate) keys: KeyHash,
    pub(crate) senders: SenderHash,
}

/// Empty, and keyed at random.
impl Default for Established {
    fn default() -> Self {
        Self::keyed_by(&RandomState::new(), "")
    }
}

/// What one packet from the router says of its connection.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Lesson {
    Is(State),
    /// It teaches no connection, but closes a known one.
    Closing,
}

impl Established {
    /// An empty table whose keys follow from `seed`, so that a test meets the same collisions in every run.
    #[doc(hidden)]
    pub fn seeded(seed: &str) -> Self {
        Self::keyed_by(&BuildHasherDefault::<DefaultHasher>::default(), seed)
    }

    fn keyed_by(hasher: &impl BuildHasher, seed: &str) -> Self {
        Self {
            connections: Set::new(),
            neighbours: Set::new(),
            keys: KeyHash(std::array::from_fn(|at| hasher.hash_one((seed, "keys", at)) as u32)),
            senders: SenderHash(std::array::from_fn(|at| hasher.hash_one((seed, "senders", at)) as u32)),
        }
    }

    /// How many connections and discriminators are known.
    pub fn count(&self) -> usize {
        self.connections.len()
    }

    /// Learns from a frame that the router sent, at this `second` of any steady clock.
    pub fn learn(&self, table: &Table, frame: Bytes<'_>, link: Option<LinkId>, second: u32) {
        let Some((vlans, outer)) = Ip::outermost(frame) else { return };
        let is_own = |ip: &Ip<'_>| table.is_routers(ip.source);
        let ip = innermost(outer, is_own);
        let Some((key, lesson)) = is_own(&ip).then(|| self.lesson(&ip)).flatten() else { return };
        let owner = || {
            let packet = Packet::outgoing(&ip);
            if table.sent_in(&packet, &Path::direct(link, vlans)).is_some() {
                Owner::Session
            } else if table.services.has_custom_for(ip.destination, answer(packet.flow.transport)) {
                Owner::Service
            } else {
                Owner::Stranger
            }
        };
        match lesson {
            Lesson::Closing => self.connections.close(key, second),
            Lesson::Is(state) => self.connections.insert(key, second, state, owner),
        }
    }

    fn lesson(&self, ip: &Ip<'_>) -> Option<(Key, Lesson)> {
        let Transport::Ports { protocol, source, destination } = Transport::of(ip.upper) else { return None };
        if protocol == protocol::TCP {
            return Some((self.keys.tcp(ip.destination, ip.source, [destination, source]), tcp_lesson(ip.upper?)?));
        }
        Some((self.keys.bfd(ip.destination, bfd::own_discriminator(ip.upper?)?), Lesson::Is(State::Open)))
    }

    /// The far end of the known connection that a packet to the router is in, or is an ICMP error about.
    pub(crate) fn peer(&self, ip: &Ip<'_>) -> Option<Address> {
        let (peer, key) = match (Transport::of(ip.upper), Icmp::of(ip)) {
            (Transport::Ports { protocol: protocol::TCP, source, destination }, _) => {
                (ip.source, self.keys.tcp(ip.source, ip.destination, [source, destination]))
            }
            (Transport::Ports { destination, .. }, _) if bfd::PORTS.contains(&destination) && ip.fragment.is_none() => {
                let field = ip.upper?.payload.skip(bfd::YOUR_DISCRIMINATOR).held().first_chunk()?;
                (ip.source, self.keys.bfd(ip.source, u32::from_be_bytes(*field)))
            }
            (_, Some(Icmp::Error { quote, .. })) => {
                let sent = Ip::quoted(ip.source.family(), quote, ip.budget).ok()?;
                let Transport::Ports { protocol: protocol::TCP, source, destination } = Transport::of(sent.upper)
                else {
                    return None;
                };
                (sent.destination, self.keys.tcp(sent.destination, sent.source, [destination, source]))
            }
            _ => return None,
        };
        self.connections.contains(key).then_some(peer)
    }

    /// Closes the connection that a packet to the router resets. The router answers no reset, so nothing else would.
    pub(crate) fn note_if_reset(&self, ip: &Ip<'_>, second: u32) {
        if let Transport::Ports { protocol: protocol::TCP, source, destination } = Transport::of(ip.upper)
            && ip.upper.and_then(|segment| segment.tcp_flags()).is_some_and(|flags| flags & tcp_flag::RST != 0)
        {
            self.connections.close(self.keys.tcp(ip.source, ip.destination, [source, destination]), second);
        }
    }

    #[inline]
    pub(crate) fn learn_neighbour(&self, mac: u64, second: u32) {
        self.neighbours.insert(self.keys.mac(mac), second, State::Brief, || Owner::Neighbour);
    }

    #[inline]
    pub(crate) fn has_neighbour(&self, mac: u64) -> bool {
        self.neighbours.contains(self.keys.mac(mac))
    }
}

/// A blind packet can draw a SYN-ACK, a reset or a bare ACK, so those teach nothing.
fn tcp_lesson(segment: Upper<'_>) -> Option<Lesson> {
    let flags = segment.tcp_flags()?;
    let has_data = segment.payload.wire_len() > usize::from(segment.payload.held().get(TCP_DATA_OFFSET)? >> 4) * 4;
    match flags & (tcp_flag::SYN | tcp_flag::ACK | tcp_flag::RST) {
        tcp_flag::SYN => Some(Lesson::Is(State::Brief)),
        tcp_flag::ACK if has_data && flags & tcp_flag::FIN != 0 => Some(Lesson::Is(State::Closed)),
        tcp_flag::ACK if has_data => Some(Lesson::Is(State::Open)),
        _ => (flags & (tcp_flag::FIN | tcp_flag::RST) != 0).then_some(Lesson::Closing),
    }
}

/// The transport of what the far end sends back. BFD goes to the same port in both directions.
fn answer(transport: Transport) -> Transport {
    match transport {
        Transport::Ports { protocol: protocol::TCP, source, destination } => {
            Transport::Ports { protocol: protocol::TCP, source: destination, destination: source }
        }
        other => other,
    }
}
