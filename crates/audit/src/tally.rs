//! What each side of a session sent, by kind of packet.

use hopguard_packet::wrapping::udp::UdpTunnel;

use crate::observe::{Observation, Way, Weight};

/// A TTL this near 255 started at 255; the next default below it is 128.
pub(crate) const NEAR: u8 = 224;

/// How many packets of one kind were seen, and at what TTLs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ttls {
    pub packets: u64,
    pub lowest: u8,
    pub highest: u8,
    /// How many had the highest.
    pub at_highest: u64,
}

impl Ttls {
    fn add(&mut self, ttl: u8) {
        self.merge(Self { packets: 1, lowest: ttl, highest: ttl, at_highest: 1 });
    }

    fn merge(&mut self, other: Self) {
        if self.packets == 0 {
            *self = other;
        } else if other.packets != 0 {
            let highest = self.highest.max(other.highest);
            let at_highest = [*self, other].map(|part| if part.highest == highest { part.at_highest } else { 0 });
            (self.packets, self.lowest) = (self.packets + other.packets, self.lowest.min(other.lowest));
            (self.highest, self.at_highest) = (highest, at_highest.iter().sum());
        }
    }

    pub(crate) fn any_below(self, floor: u8) -> bool {
        self.packets != 0 && self.lowest < floor
    }
}

/// The lowest of some TTLs, if there were any.
#[derive(Clone, Copy, Debug, Default)]
pub(crate) struct Lowest(Option<u8>);

impl Lowest {
    fn add(&mut self, ttl: impl Into<Option<u8>>) {
        self.0 = self.0.into_iter().chain(ttl.into()).min();
    }

    pub(crate) fn below(self, floor: u8) -> Option<u8> {
        self.0.filter(|lowest| *lowest < floor)
    }
}

/// What one side of a session sent.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Direction {
    /// What the daemon itself sends once connected. Only this decides the conclusion: the kernel sends
    /// the other kinds, at TTLs of its own.
    pub established: Ttls,
    /// Opening and closing a TCP connection.
    pub handshakes: Ttls,
    pub resets: Ttls,
    /// Errors about the other side's packets, from whoever sent them.
    pub icmp_errors: Ttls,
    /// TCP whose flags were not captured.
    pub unsorted: Ttls,
    /// Bare acknowledgements on a connection before this side's first message. Its daemon may not have the socket yet.
    pub(crate) early: Ttls,
    /// The ports of the connection that carried its latest message.
    speaking: Option<[u16; 2]>,
    /// The ports and TTL of its latest SYN.
    opening: Option<([u16; 2], u8)>,
    /// Of its handshakes, but for SYNs that led nowhere.
    pub(crate) own_handshake: Lowest,
    /// Of the ICMP errors other than "too big".
    pub(crate) other_error: Lowest,
    /// Of packets between these addresses whose ports were not captured.
    pub(crate) portless: Lowest,
    /// Of the labels with a lower TTL than the packet under them.
    label: Lowest,
    highest_under_label: u8,
    pub(crate) way: Option<Way>,
    #[doc(hidden)]
    pub udp_tunnel: Option<UdpTunnel>,
    /// It behaved as if it heard the other side: established TCP, or BFD that is not down.
    pub(crate) answered: bool,
    pub(crate) mac: [u8; 6],
}

impl Direction {
    /// It got further than a scan does.
    pub(crate) fn talks(&self) -> bool {
        self.established.packets != 0 || self.early.packets != 0
    }

    /// The TTL of a label that would put a good packet below `floor`.
    pub(crate) fn label_below(&self, floor: u8) -> Option<u8> {
        self.label.below(floor).filter(|_| self.highest_under_label >= floor)
    }

    pub(crate) fn packets(&self) -> u64 {
        [self.established, self.handshakes, self.resets, self.icmp_errors, self.unsorted]
            .iter()
            .map(|kind| kind.packets)
            .sum()
    }

    fn came(&mut self, way: Option<Way>) {
        self.way = match (self.way, way) {
            (Some(before), Some(now)) if before != now => Some(Way::Several),
            (before, now) => before.or(now),
        };
    }

    /// Takes in packets that may be this session's, for all that the snap length left of them.
    pub(crate) fn include(&mut self, unsure: &Self) {
        self.icmp_errors.merge(unsure.icmp_errors);
        self.other_error.add(unsure.other_error.0);
        self.portless.add(unsure.portless.0);
        self.label.add(unsure.label.0);
        self.highest_under_label = self.highest_under_label.max(unsure.highest_under_label);
        self.came(unsure.way);
    }

    /// Counts the early acknowledgements as handshakes where the listening socket's TTL explains them. Otherwise
    /// they are established traffic, so that a spoofer's messages cannot pass a higher TTL off as the kernel's.
    fn settle(&mut self) {
        let (early, messages) = (self.early, self.established);
        let is_like_messages = (early.lowest, early.highest) == (messages.lowest, messages.highest);
        let is_like_handshakes =
            self.handshakes.packets != 0 && early.lowest >= self.handshakes.lowest && early.highest <= messages.highest;
        if !is_like_messages && (messages.highest < NEAR || is_like_handshakes) {
            self.handshakes.merge(early);
            self.own_handshake.add((early.packets != 0).then_some(early.lowest));
        } else {
            self.established.merge(early);
        }
    }
}

/// Both sides of a session.
#[derive(Clone, Copy, Default)]
pub(crate) struct Pair {
    /// From the lower address, and from the higher.
    pub(crate) from: [Direction; 2],
    /// The ports of the connection that last sent a FIN.
    closing: Option<[u16; 2]>,
    /// The number of its latest frame.
    latest: u64,
}

impl Pair {
    pub(crate) fn add(&mut self, seen: &Observation, frame: u64) {
        let &Observation { ttl, ports, weight, .. } = seen;
        self.latest = frame;
        match weight {
            Weight::Open | Weight::Accept => {
                self.closing.take_if(|closing| *closing == ports);
                self.from.iter_mut().for_each(|side| _ = side.speaking.take_if(|speaking| *speaking == ports));
            }
            Weight::Close => self.closing = Some(ports),
            _ => {}
        }
        let side = &mut self.from[usize::from(seen.from > seen.to)];
        side.came(Some(seen.way));
        side.udp_tunnel = side.udp_tunnel.or(seen.udp_tunnel);
        if let Some(label) = seen.label.filter(|label| *label < ttl) {
            side.label.add(label);
            side.highest_under_label = side.highest_under_label.max(ttl);
        }
        // A closed socket's last acknowledgements are the kernel's.
        let is_last = weight == Weight::Acknowledgement && self.closing == Some(ports);
        match if is_last { Weight::Close } else { weight } {
            Weight::Unsorted => side.unsorted.add(ttl),
            Weight::Portless => side.portless.add(ttl),
            Weight::Reset => side.resets.add(ttl),
            Weight::IcmpError { too_big } => {
                side.icmp_errors.add(ttl);
                side.other_error.add((!too_big).then_some(ttl));
            }
            Weight::Open => {
                side.handshakes.add(ttl);
                side.opening = Some((ports, ttl));
            }
            Weight::Accept | Weight::Close => {
                side.handshakes.add(ttl);
                side.own_handshake.add(ttl);
            }
            Weight::Acknowledgement | Weight::Message | Weight::Unanswered => {
                side.answered |= weight != Weight::Unanswered;
                side.mac = if ttl >= side.established.highest { seen.mac } else { side.mac };
                side.own_handshake.add(side.opening.take_if(|(opened, _)| *opened == ports).map(|(_, ttl)| ttl));
                if weight == Weight::Acknowledgement && side.speaking != Some(ports) {
                    side.early.add(ttl);
                } else {
                    side.speaking = Some(ports);
                    side.established.add(ttl);
                }
            }
        }
    }

    /// Greater is likelier to be real.
    pub(crate) fn evidence(&self) -> (usize, bool, u64, u64) {
        let packets: u64 = self.from.iter().map(|side| side.established.packets).sum();
        let sides = self.from.iter().filter(|side| side.talks()).count();
        (sides, self.from.iter().any(|side| side.established.highest == u8::MAX), packets.min(8), self.latest)
    }

    pub(crate) fn settled(mut self) -> [Direction; 2] {
        self.from.iter_mut().for_each(Direction::settle);
        self.from
    }
}
