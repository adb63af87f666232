//! What the router is really talking to, learned from what it sends. A blind spoofer cannot know it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, RandomState};
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;

use hopguard_packet::{Address, Bytes, Icmp, Ip, Transport, Upper, protocol, tcp_flag};

use crate::claim::SenderHash;
use crate::keyed::{Key, KeyHash, Marks, Owner, Set, State, WAYS, marks};
use crate::packet::{Flow, Packet};
use crate::path::Path;
use crate::{LinkId, Table, bfd};

const CONNECTIONS: usize = 1 << 18;
const NEIGHBOURS: usize = 1 << 15;

/// From a lower port the router speaks as a server, so that it is never the first to send.
pub(crate) const FIRST_CLIENT_PORT: u16 = 1024;
const TCP_DATA_OFFSET: usize = 12;

/// TCP connections, UDP flows, BFD discriminators and neighbours' MAC addresses. Any number of threads read and write one,
/// without locks, and its size is fixed.
pub struct Established {
    pub(crate) connections: Set<{ CONNECTIONS / WAYS }>,
    neighbours: Set<{ NEIGHBOURS / WAYS }>,
    /// The UDP flows in which the wire has lately sent.
    pub(crate) from_wire: Marks,
    has_flows: AtomicBool,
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
            from_wire: Marks::new(),
            has_flows: AtomicBool::new(false),
            keys: KeyHash(std::array::from_fn(|at| hasher.hash_one((seed, "keys", at)) as u32)),
            senders: SenderHash(std::array::from_fn(|at| hasher.hash_one((seed, "senders", at)) as u32)),
        }
    }

    /// How many connections, flows and discriminators are known.
    pub fn count(&self) -> usize {
        self.connections.len()
    }

    /// Learns from a frame that the router sent, at this `second` of any steady clock.
    pub fn learn(&self, table: &Table, frame: Bytes<'_>, link: Option<LinkId>, second: u32) {
        let Some((vlans, outer)) = Ip::outermost(frame) else { return };
        let is_own = |ip: &Ip<'_>| table.is_routers(ip.source);
        let ip = table.innermost(outer, is_own);
        if !is_own(&ip) {
            return table.hosts.iter().for_each(|hosts| hosts.note_forwarded(ip.source, second));
        }
        let Some((key, lesson)) = self.lesson(&ip) else { return self.learn_flow(&ip, second) };
        let owner = || {
            let packet = Packet::outgoing(&ip);
            if table.sent_in(&packet, &Path::direct(link, vlans)).is_some() {
                Owner::Session
            } else if table.services.custom_of_flow(&answer(packet.flow)).is_some() {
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

    /// A forger can draw an answer, so a UDP flow counts only if the router was the first to send in it.
    fn learn_flow(&self, ip: &Ip<'_>, second: u32) {
        let Transport::Ports { protocol: protocol::UDP, source: from @ FIRST_CLIENT_PORT.., destination } =
            Transport::of(ip.upper)
        else {
            return;
        };
        let ports = [destination, from];
        let (key, asked) = (self.keys.udp(ip.destination, ip.source, ports), self.keys.asked(ip.destination, ports));
        if !self.connections.contains(key) && self.from_wire.has(asked, second) {
            self.from_wire.mark(asked, second, marks::LONG);
        } else if !ip.destination.is_group() && !bfd::PORTS.contains(&destination) {
            self.connections.insert(key, second, State::Brief, || Owner::Flow);
            if !self.has_flows() {
                self.has_flows.store(true, Relaxed);
            }
        }
    }

    /// Until a UDP flow is known, none need be looked for.
    #[inline]
    pub(crate) fn has_flows(&self) -> bool {
        self.has_flows.load(Relaxed)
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
            (Transport::Ports { source, destination: to @ FIRST_CLIENT_PORT.., .. }, _)
                if !bfd::PORTS.contains(&to) =>
            {
                (ip.source, self.keys.udp(ip.source, ip.destination, [source, to]))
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

/// What the far end sends back. BFD goes to the same port in both directions.
fn answer(Flow { source, destination, transport }: Flow) -> Flow {
    let transport = match transport {
        Transport::Ports { protocol: protocol::TCP, source, destination } => {
            Transport::Ports { protocol: protocol::TCP, source: destination, destination: source }
        }
        other => other,
    };
    Flow { source: destination, destination: source, transport }
}
