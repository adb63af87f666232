//! What the rules read of one IP packet.

use hopguard_packet::{Address, Bytes, Family, Fault, Icmp, Ip, Route, Transport, Ttl, Upper, last_stop, tcp_flag};

#[derive(Clone, Copy)]
pub(crate) struct Flow {
    pub(crate) source: Address,
    pub(crate) destination: Address,
    pub(crate) transport: Transport,
}

impl Flow {
    const NONE: Self = Self { source: Address::v4(0), destination: Address::v4(0), transport: Transport::Hidden };

    #[inline(always)]
    pub(crate) fn of(ip: &Ip<'_>) -> Self {
        Self { source: ip.source, destination: ip.destination, transport: Transport::of(ip.upper) }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Message {
    Ordinary,
    Reset,
    /// It is about [`Packet::quote`].
    IcmpError {
        too_big: bool,
    },
    /// ICMP whose type or quote cannot be read.
    CutIcmp,
    NeighbourDiscovery,
}

/// Whom a packet is addressed to.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Heading {
    /// It may end at the router.
    ToRouter,
    Beyond,
}

#[derive(Clone, Copy)]
pub(crate) struct Packet {
    pub(crate) flow: Flow,
    pub(crate) message: Message,
    /// It means nothing unless the message is an ICMP error.
    pub(crate) quote: Flow,
    /// The quote's other destination, if it has a routing header.
    pub(crate) last_stop: Option<Address>,
    /// Its own routing header, if it is for the router and has stops left.
    pub(crate) route: Option<Route>,
    pub(crate) has_two_routes: bool,
    pub(crate) ttl: Ttl,
    /// The header claims more bytes than the frame had.
    pub(crate) overlong: bool,
    /// How many more extension headers may be read, after its quote's. At zero, a header chain could not be followed.
    pub(crate) budget: u8,
    pub(crate) heading: Heading,
}

impl Packet {
    pub(crate) const NONE: Self = Self {
        flow: Flow::NONE,
        message: Message::Ordinary,
        quote: Flow::NONE,
        last_stop: None,
        route: None,
        has_two_routes: false,
        ttl: Ttl(0),
        overlong: false,
        budget: 0,
        heading: Heading::Beyond,
    };

    /// A packet that the router sends.
    #[inline(always)]
    pub(crate) fn outgoing(ip: &Ip<'_>) -> Self {
        let mut packet = Self::NONE;
        packet.read(ip, Heading::Beyond);
        packet
    }

    #[inline(always)]
    pub(crate) fn read(&mut self, ip: &Ip<'_>, heading: Heading) {
        (self.flow, self.route, self.has_two_routes) = (Flow::of(ip), None, false);
        (self.ttl, self.overlong, self.budget, self.heading) = (ip.ttl, ip.overlong, ip.budget, heading);
        self.message = match Icmp::of(ip) {
            Some(Icmp::Error { too_big, quote }) => match Ip::quoted(ip.source.family(), quote, ip.budget) {
                Ok(quoted) => {
                    (self.quote, self.budget, self.last_stop) = (Flow::of(&quoted), quoted.budget, None);
                    if quoted.budget < ip.budget && ip.source.family() == Family::V6 {
                        self.read_last_stop(quote);
                    }
                    Message::IcmpError { too_big }
                }
                Err(_) => Message::CutIcmp,
            },
            Some(Icmp::Cut) => Message::CutIcmp,
            Some(Icmp::NeighbourDiscovery) => Message::NeighbourDiscovery,
            _ if ip.upper.and_then(Upper::tcp_flags).is_some_and(|flags| flags & tcp_flag::RST != 0) => Message::Reset,
            _ => Message::Ordinary,
        };
    }

    /// Reads the routing header of the IPv6 packet in `bytes`. One that is cut short hides whom the packet is for.
    #[inline(never)]
    pub(crate) fn read_route(&mut self, bytes: Bytes<'_>) {
        match Route::of(bytes) {
            Ok(route) => self.route = route.filter(|route| route.has_stops_left),
            Err(Fault::Cut) => self.flow.transport = Transport::Hidden,
            // Stacks differ on which of two counts, so the chain is as good as too long to follow.
            Err(Fault::Malformed) => {
                (self.flow.transport, self.message, self.budget) = (Transport::Hidden, Message::Ordinary, 0);
                self.has_two_routes = true;
            }
        }
    }

    #[inline(never)]
    fn read_last_stop(&mut self, quote: Bytes<'_>) {
        match last_stop(quote) {
            Ok(stop) => self.last_stop = stop,
            Err(Fault::Cut) => self.quote.transport = Transport::Hidden,
            Err(Fault::Malformed) => (self.quote.transport, self.budget) = (Transport::Hidden, 0),
        }
    }
}
