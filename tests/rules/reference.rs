//! The receiving rules again, as slowly and literally as they can be written, on etherparse's headers.
//! It shares no parser, index or ranking with the product, and takes only frames whose lengths are right.

use std::net::IpAddr;

use etherparse::{
    Ethernet2HeaderSlice, IpAuthHeaderSlice, Ipv4HeaderSlice, Ipv6FragmentHeaderSlice, Ipv6HeaderSlice,
    Ipv6RawExtHeaderSlice, SingleVlanHeaderSlice,
};
use hopguard_gtsm::{
    Class, DangerousPolicy, FragmentMode, IcmpErrors, Lane, LinkId, MplsModel, Protocol, Rules, Session, TcpResets,
};

/// A verdict. Where the ports are hidden, any of several sessions may answer, so only the class is fixed.
#[derive(Clone, Debug, PartialEq)]
pub struct Expected {
    pub class: Class,
    pub handling: Option<(Lane, bool, Option<String>)>,
}

#[derive(Clone, Default)]
struct Arrival {
    link: Option<LinkId>,
    vlans: Vec<u16>,
    label: Option<u8>,
    tunnels: Vec<IpAddr>,
}

struct Packet<'a> {
    from: IpAddr,
    to: IpAddr,
    ttl: u8,
    /// `Some(true)` for a first fragment.
    fragment: Option<bool>,
    protocol: Option<u8>,
    payload: &'a [u8],
}

impl<'a> Packet<'a> {
    /// Linux reads a quote to its end, whatever its length field says.
    fn read(v4: bool, bytes: &'a [u8], is_quote: bool) -> Option<Self> {
        let end = |length: usize| if is_quote { bytes.len() } else { bytes.len().min(length) };
        let (mut packet, mut next, mut rest);
        if v4 {
            let header = Ipv4HeaderSlice::from_slice(bytes).ok()?;
            let fragment = header.is_fragmenting_payload().then(|| header.fragments_offset().value() == 0);
            packet = Self {
                from: header.source_addr().into(),
                to: header.destination_addr().into(),
                ttl: header.ttl(),
                fragment,
                protocol: None,
                payload: &[],
            };
            (next, rest) = (header.protocol().0, &bytes[header.slice().len()..end(header.total_len().into())]);
        } else {
            let header = Ipv6HeaderSlice::from_slice(bytes).ok()?;
            packet = Self {
                from: header.source_addr().into(),
                to: header.destination_addr().into(),
                ttl: header.hop_limit(),
                fragment: None,
                protocol: None,
                payload: &[],
            };
            (next, rest) = (header.next_header().0, &bytes[40..end(40 + usize::from(header.payload_length()))]);
        }
        loop {
            if packet.fragment == Some(false) {
                rest = &[];
            }
            let step = match next {
                // The product needs only the first eight bytes of AH to step over it.
                51 if (8..12).contains(&rest.len()) => Some((rest[0], rest.len())),
                51 => IpAuthHeaderSlice::from_slice(rest)
                    .ok()
                    .map(|header| (header.next_header().0, header.slice().len())),
                0 | 43 | 60 if !v4 => Ipv6RawExtHeaderSlice::from_slice(rest)
                    .ok()
                    .map(|header| (header.next_header().0, header.slice().len())),
                44 if !v4 => Ipv6FragmentHeaderSlice::from_slice(rest).ok().map(|header| {
                    packet.fragment = packet
                        .fragment
                        .or(header.is_fragmenting_payload().then(|| header.fragment_offset().value() == 0));
                    (header.next_header().0, 8)
                }),
                _ => return Some(Self { protocol: Some(next), payload: rest, ..packet }),
            };
            let Some((following, length)) = step else { return Some(packet) };
            (next, rest) = (following, &rest[length..]);
        }
    }

    fn ports(&self) -> Option<[u16; 2]> {
        let bytes = self.payload.get(..4).filter(|_| matches!(self.protocol, Some(6 | 17)))?;
        Some([u16::from_be_bytes([bytes[0], bytes[1]]), u16::from_be_bytes([bytes[2], bytes[3]])])
    }

    fn is_hidden(&self) -> bool {
        matches!(self.protocol, None | Some(6 | 17)) && self.ports().is_none()
    }

    fn is_icmp(&self) -> bool {
        self.protocol == Some(if self.from.is_ipv4() { 1 } else { 58 })
    }

    fn is_icmp_error(&self) -> bool {
        self.is_icmp()
            && self.payload.first().is_some_and(|kind| {
                if self.from.is_ipv4() { [3, 4, 5, 11, 12].contains(kind) } else { (1..=4).contains(kind) }
            })
    }

    fn quote(&self) -> Option<Self> {
        Self::read(self.from.is_ipv4(), self.payload.get(8..).filter(|_| self.is_icmp_error())?, true)
    }
}

fn ethernet(frame: &[u8]) -> (Vec<u16>, u16, &[u8]) {
    let (mut vlans, mut kind, mut rest) =
        (Vec::new(), Ethernet2HeaderSlice::from_slice(frame).unwrap().ether_type().0, &frame[14..]);
    loop {
        if [0x8100, 0x88a8, 0x9100].contains(&kind) {
            let tag = SingleVlanHeaderSlice::from_slice(rest).unwrap();
            vlans.extend(Some(tag.vlan_identifier().value()).filter(|id| *id != 0));
            (kind, rest) = (tag.ether_type().0, &rest[4..]);
        } else if kind <= 1500 {
            (kind, rest) = (u16::from_be_bytes([rest[6], rest[7]]), &rest[8..]);
        } else {
            return (vlans, kind, rest);
        }
    }
}

fn is_link_local(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(v4) => v4.is_link_local(),
        IpAddr::V6(v6) => v6.is_unicast_link_local(),
    }
}

fn plain(class: Class, lane: Lane, session: Option<&str>) -> Expected {
    Expected { class, handling: Some((lane, true, session.map(String::from))) }
}

fn dangerous(policy: DangerousPolicy, as_unknown: Lane, session: Option<&str>) -> Expected {
    let lane = if policy == DangerousPolicy::Monitor { as_unknown } else { Lane::Dangerous };
    Expected {
        class: Class::Dangerous,
        handling: Some((lane, policy != DangerousPolicy::Drop, session.map(String::from))),
    }
}

pub struct Reference<'a>(pub &'a Rules);

impl<'a> Reference<'a> {
    pub fn classify(&self, frame: &[u8], link: Option<LinkId>) -> Expected {
        match ethernet(frame) {
            (vlans, kind @ (0x0800 | 0x86dd | 0x8847), rest) => {
                self.network(kind, rest, Arrival { link, vlans, ..Arrival::default() })
            }
            _ => plain(Class::Unknown, Lane::OnLink, None),
        }
    }

    fn is_routers(&self, address: IpAddr) -> bool {
        let mut written =
            self.0.router_addresses.iter().chain(self.0.sessions.iter().flat_map(|session| session.locals.iter()));
        written.any(|prefix| prefix.contains(address.into()))
            || address.is_multicast()
            || is_link_local(address)
            || address == IpAddr::from([255; 4])
    }

    fn is_declared(&self, head: IpAddr) -> bool {
        self.0.router_tunnels.iter().any(|prefix| prefix.contains(head.into()))
            || self.0.sessions.iter().any(|session| session.policy.binding.tunnel == Some(head.into()))
    }

    fn ends_here(&self, address: IpAddr) -> bool {
        self.0.router_addresses.is_empty() || self.is_routers(address)
    }

    fn network(&self, mut kind: u16, mut bytes: &[u8], mut arrival: Arrival) -> Expected {
        if kind == 0x8847 {
            arrival.label = Some(bytes[3]);
            bytes = &bytes[4 * (1 + bytes.chunks(4).position(|entry| entry[2] & 1 == 1).unwrap())..];
            kind = if bytes[0] >> 4 == 4 { 0x0800 } else { 0x86dd };
        }
        let packet = Packet::read(kind == 0x0800, bytes, false).unwrap();
        let verdict = self.unwrapped(&packet, &arrival);
        let Some(is_first) = packet.fragment.filter(|_| self.ends_here(packet.to)) else {
            return verdict;
        };
        let mut verdict = if is_first && verdict.class == Class::Dangerous {
            verdict
        } else {
            plain(Class::Unknown, as_unknown(&packet, &arrival), None)
        };
        verdict.handling.iter_mut().for_each(|(_, delivers, _)| *delivers &= self.0.fragments != FragmentMode::Drop);
        verdict
    }

    fn unwrapped(&self, packet: &Packet<'_>, arrival: &Arrival) -> Expected {
        let (kind, inner) = match packet.protocol.filter(|_| self.ends_here(packet.to)) {
            Some(4) => (0x0800, packet.payload),
            Some(41) => (0x86dd, packet.payload),
            Some(47) => {
                let inner = &packet.payload
                    [4 + 4 * [0x80, 0x20, 0x10].iter().filter(|flag| packet.payload[0] & *flag != 0).count()..];
                match u16::from_be_bytes([packet.payload[2], packet.payload[3]]) {
                    0x6558 => (ethernet(inner).1, ethernet(inner).2),
                    kind => (kind, inner),
                }
            }
            _ => return self.rows(packet, arrival),
        };
        let tunnels = [&arrival.tunnels[..], &[packet.from]].concat();
        if tunnels.len() > 4 {
            return dangerous(self.0.dangerous, Lane::Unknown, None);
        }
        self.network(kind, inner, Arrival { label: None, tunnels, ..arrival.clone() })
    }

    fn rows(&self, packet: &Packet<'_>, arrival: &Arrival) -> Expected {
        let (lane, lowest) = (as_unknown(packet, arrival), packet.ttl.min(arrival.label.unwrap_or(255)));
        let mut found = self.sessions(packet.from, packet.to, packet, arrival);
        let quote = packet.quote().filter(|_| found.is_empty() && self.ends_here(packet.to));
        if let Some(quote) = &quote {
            found = self.sessions(quote.to, quote.from, quote, arrival);
        }
        let is_hidden = quote.as_ref().unwrap_or(packet).is_hidden();
        let verdicts: Vec<Expected> = found
            .iter()
            .filter_map(|session| in_session(session, packet, quote.is_some(), is_hidden, arrival))
            .collect();
        match &verdicts[..] {
            [] => {}
            [first, ..] if found.iter().all(|session| session.name == found[0].name) => {
                return first.clone();
            }
            all if all.iter().all(|verdict| verdict.class == all[0].class) => {
                return Expected { class: all[0].class, handling: None };
            }
            _ => return Expected { class: Class::Dangerous, handling: None },
        }

        let mut own = self.sessions(packet.to, packet.from, packet, arrival);
        if let Some(quote) =
            packet.quote().filter(|quote| own.is_empty() && quote.from == packet.to && self.is_routers(packet.from))
        {
            own = self.sessions(quote.from, quote.to, &quote, arrival);
        }
        if let [first, ..] = own[..]
            && found.is_empty()
        {
            let verdict = dangerous(first.policy.dangerous, lane, Some(&first.name));
            return Expected {
                handling: verdict.handling.filter(|_| own.iter().all(|session| session.name == first.name)),
                ..verdict
            };
        }

        let is_direct = arrival.tunnels.is_empty() && arrival.label.is_none();
        let cut_error = packet.is_icmp()
            && (packet.payload.is_empty() || (packet.is_icmp_error() && packet.quote().is_none() && found.is_empty()));
        let hides = packet.protocol.is_none() || (packet.is_hidden() && !arrival.tunnels.is_empty()) || cut_error;
        if hides && packet.fragment == Some(true) && self.ends_here(packet.to) && !(is_direct && packet.ttl == 255) {
            return dangerous(self.0.dangerous, lane, None);
        }
        if !self.ends_here(packet.to) && lowest > 1 {
            return match arrival.tunnels.iter().all(|head| self.is_declared(*head)) {
                true => plain(Class::Transit, Lane::Transit, None),
                false => plain(Class::Unknown, Lane::Unknown, None),
            };
        }
        let is_nd = packet.from.is_ipv6()
            && packet.is_icmp()
            && matches!(packet.payload.first(), Some(133..=137))
            && arrival.tunnels.is_empty();
        match (is_nd, lowest) {
            (true, ..255) => dangerous(self.0.dangerous, lane, Some("nd")),
            (true, 255) if is_direct => plain(Class::Trusted, Lane::OnLink, Some("nd")),
            _ => plain(Class::Unknown, lane, None),
        }
    }

    /// The packet's session or, if its ports are hidden, the session for each service that it might be.
    fn sessions(&self, peer: IpAddr, local: IpAddr, packet: &Packet<'_>, arrival: &Arrival) -> Vec<&'a Session> {
        let between = |session: &&Session| {
            let is_another_host = session.peer.is_link_local() && !is_at_its_place(session, arrival);
            session.peer.contains(peer.into())
                && session.locals.iter().any(|own| own.contains(local.into()))
                && !is_another_host
        };
        let candidates: Vec<&Session> = self.0.sessions.iter().filter(between).collect();
        let best = |protocol: u8, ports: Option<[u16; 2]>| {
            let strength = |service: &Protocol| match (*service, ports) {
                _ if service.protocol() != protocol => 0,
                (Protocol::Ip(_), _) => 1,
                (_, Some([_, to])) if service.port() == Some(to) => 3,
                (Protocol::Tcp(port) | Protocol::Udp(port), Some([from, _])) if port == from => 2,
                _ => 0,
            };
            let mut ranked: Vec<_> = candidates
                .iter()
                .map(|session| (session.policy.services.iter().map(strength).max().unwrap(), *session))
                .collect();
            ranked.retain(|(strength, _)| *strength != 0);
            ranked.sort_by_key(|(strength, session)| {
                let binding = session.policy.binding;
                let local =
                    session.locals.iter().filter(|own| own.contains(local.into())).map(|own| own.length()).max();
                let bound = [binding.link.is_some(), binding.vlans.is_some()].iter().filter(|is| **is).count();
                std::cmp::Reverse((session.peer.length(), came_its_way(session, arrival), bound, local, *strength))
            });
            let by_destination = ranked.iter().find(|(strength, _)| *strength == 3 && ranked[0].0 == 2);
            by_destination.or(ranked.first()).map(|(_, session)| *session)
        };
        if !packet.is_hidden() {
            return best(packet.protocol.unwrap(), packet.ports()).into_iter().collect();
        }
        let services = candidates.iter().flat_map(|session| &session.policy.services);
        let possible = services.filter(|service| packet.protocol.is_none_or(|protocol| protocol == service.protocol()));
        possible.filter_map(|service| best(service.protocol(), service.port().map(|port| [0, port]))).collect()
    }
}

fn as_unknown(packet: &Packet<'_>, arrival: &Arrival) -> Lane {
    let is_scoped = match packet.to {
        IpAddr::V4(v4) => v4.octets()[..3] == [224, 0, 0] || v4.is_broadcast(),
        IpAddr::V6(v6) => v6.segments()[0] == 0xff02 || v6.is_unicast_link_local(),
    };
    if (packet.ttl == 255 || is_scoped) && arrival.tunnels.is_empty() && arrival.label.is_none() {
        Lane::OnLink
    } else {
        Lane::Unknown
    }
}

fn is_at_its_place(session: &Session, arrival: &Arrival) -> bool {
    let binding = session.policy.binding;
    (binding.link.is_none() || arrival.link.is_none() || binding.link == arrival.link)
        && binding.vlans.is_none_or(|vlans| vlans.ids().eq(arrival.vlans.iter().copied()))
}

fn came_its_way(session: &Session, arrival: &Arrival) -> bool {
    let tunnel = session.policy.binding.tunnel.map(IpAddr::from);
    is_at_its_place(session, arrival)
        && tunnel.is_some() != arrival.tunnels.is_empty()
        && arrival.tunnels.iter().all(|head| Some(*head) == tunnel)
}

fn in_session(
    session: &Session,
    packet: &Packet<'_>,
    is_error: bool,
    is_hidden: bool,
    arrival: &Arrival,
) -> Option<Expected> {
    let (policy, lane, name) = (&session.policy, as_unknown(packet, arrival), Some(&*session.name));
    let ttl = match (arrival.label, policy.mpls) {
        (None, _) | (_, MplsModel::Pipe) => Some(packet.ttl),
        (Some(label), MplsModel::Uniform) => Some(label),
        (Some(label), MplsModel::Both) => Some(label.min(packet.ttl)),
        (Some(_), MplsModel::Deny) => None,
    };
    let too_big = packet.payload.starts_with(if packet.from.is_ipv4() { &[3, 4] } else { &[2] });
    let is_reset = packet.protocol == Some(6) && packet.payload.get(13).is_some_and(|flags| flags & 4 != 0);
    let is_allowed = match policy.icmp_errors {
        _ if !is_error => is_reset && policy.tcp_resets == TcpResets::Unknown,
        IcmpErrors::AllowPmtu => too_big,
        errors => errors == IcmpErrors::Unknown,
    };
    match ttl.filter(|_| came_its_way(session, arrival)) {
        Some(ttl) if ttl >= policy.min_ttl.0 => (!is_hidden).then(|| plain(Class::Trusted, Lane::Trusted, name)),
        Some(_) if is_allowed => Some(plain(Class::Unknown, lane, name)),
        _ => Some(dangerous(policy.dangerous, lane, name)),
    }
}
