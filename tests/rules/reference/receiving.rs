//! The table of receiving rules, a step for each row, and the tunnels and fragments around it.

use std::net::IpAddr;

use hopguard_gtsm::{Class, FragmentMode, IcmpErrors, Lane, LinkId, MplsModel, Reason, Session, TcpResets};

use super::headers::{IPV4, IPV6, Packet};
use super::sessions::{Arrival, Ends, is_vrrp_group};
use super::wrappings::{Inside, MPLS, PPPOE, ethernet, labels};
use super::{Corner, Expected, Piece, Reference};

const MAX_TUNNELS: usize = 4;

#[derive(Debug)]
#[expect(clippy::large_enum_variant, reason = "only one is held at a time")]
pub enum Ruling {
    Judged(Expected),
    /// A fragment that waits for the rest of its datagram.
    Held(Piece),
}

impl Ruling {
    fn is(&self, class: Class) -> bool {
        matches!(self, Self::Judged(expected) if expected.is(class))
    }
}

/// The sessions that hidden headers might lead to.
enum Suspects {
    None,
    OfItsFamily,
    All,
}

impl Reference<'_> {
    pub fn classify(&self, frame: &[u8], link: Option<LinkId>) -> Ruling {
        let (vlans, kind, rest) = ethernet(frame).unwrap();
        let ruling = self.network(kind, rest, Arrival { link, vlans, ..Arrival::default() }).unwrap();
        let is_in_pppoe = frame[..frame.len() - rest.len()].rchunks(2).nth(4) == Some(&PPPOE.to_be_bytes());
        self.note(Corner::SessionInPppoe, is_in_pppoe && ruling.is(Class::Trusted));
        ruling
    }

    /// The ruling on `bytes` of this ethertype. `None` if they end within their labels, or end a fragment before their
    /// addresses.
    fn network(&self, kind: u16, bytes: &[u8], mut arrival: Arrival) -> Option<Ruling> {
        if MPLS.contains(&kind) {
            let (ttl, stack, rest) = labels(bytes)?;
            arrival.has_alert_label |= stack.iter().any(|label| matches!(label, 1 | 13));
            let kind = [(4, IPV4), (6, IPV6)].into_iter().find(|(version, _)| rest[0] >> 4 == *version);
            return self.network(
                kind.map_or(0, |(_, kind)| kind),
                rest,
                Arrival { label: Some(ttl), stack, ..arrival },
            );
        }
        if ![IPV4, IPV6].contains(&kind) {
            return Some(Ruling::Judged(self.opaque(Some(kind), bytes, &arrival)));
        }
        let Some(packet) = Packet::read(kind, bytes) else {
            let is_cut = bytes.len() < if kind == IPV4 { 20 } else { 40 };
            return (!(is_cut && arrival.is_in_fragment)).then(|| Ruling::Judged(self.opaque(None, bytes, &arrival)));
        };
        let solicits_router = packet.solicited().is_some_and(|target| self.is_named(target));
        arrival.has_options |= packet.has_options && !arrival.is_switched();
        arrival.is_tenants &= !self.is_named(packet.to);
        self.note(Corner::TenantSolicitsRouter, arrival.is_tenants && solicits_router);
        arrival.is_tenants &= !solicits_router;
        self.note(Corner::FragmentedTunnel, arrival.is_in_fragment);
        let is_fragment = packet.fragment.is_some();
        self.note(Corner::TransitCutTwice, arrival.is_in_fragment && is_fragment && !self.ends_here(&packet));
        let packet = if self.ends_here(&packet) { packet.with_one_route() } else { packet };
        let is_broken = packet.is_overlong && !arrival.is_in_fragment && !(is_fragment && self.ends_here(&packet));
        Some(match self.packet(&packet, &arrival) {
            Ruling::Judged(expected) if is_broken && !expected.is(Class::Dangerous) => {
                Ruling::Judged(self.opaque(None, bytes, &arrival))
            }
            ruling => ruling,
        })
    }

    pub(super) fn packet(&self, packet: &Packet, arrival: &Arrival) -> Ruling {
        let Some(fragment) = packet.fragment.as_ref().filter(|_| self.ends_here(packet)) else {
            return self.unwrapped(packet, arrival);
        };
        if self.rules.fragments == FragmentMode::Verify && self.is_routed_to_a_session(packet, arrival) {
            return Ruling::Judged(Expected::discarded());
        }
        if self.rules.fragments == FragmentMode::Verify && !self.between(Ends::inbound(packet), arrival).is_empty() {
            return Ruling::Held(Piece::new(packet, arrival));
        }
        self.note(Corner::OddFragment, packet.is_first_fragment() && fragment.data.len() % 8 != 0);
        let expected = match packet.is_first_fragment().then(|| self.unwrapped(packet, arrival)) {
            Some(Ruling::Judged(expected)) if expected.is(Class::Dangerous) => expected,
            Some(Ruling::Held(_)) => Expected::discarded(),
            _ if self.rules.fragments != FragmentMode::Drop && self.forwards_fragment(packet, arrival) => {
                Expected::delivered(Class::Transit, Lane::Transit, None)
            }
            _ => Expected::delivered(Class::Unknown, self.as_unknown(packet, arrival), None).because(Reason::Fragment),
        };
        Ruling::Judged(if self.rules.fragments == FragmentMode::Drop { expected.dropped() } else { expected })
    }

    /// RFC 5082 §5.2.1: a tunnel to the router is judged by what is inside it. Its own session can only condemn it.
    fn unwrapped(&self, packet: &Packet, arrival: &Arrival) -> Ruling {
        let Some(inside) = self.inside(packet) else { return Ruling::Judged(self.rows(packet, arrival)) };
        let own = self.in_session(packet, arrival).or_else(|| self.own_side(packet, arrival));
        let (is_udp, tunnels) = (packet.protocol == Some(17), [&arrival.tunnels[..], &[packet.from]].concat());
        let is_overlay = is_udp && matches!(inside, Inside::Bridged(..));
        let within = Arrival {
            label: None,
            stack: Vec::new(),
            is_tenants: is_overlay && tunnels.iter().all(|head| self.is_declared(*head)),
            tunnels,
            is_in_fragment: goes_on(packet, arrival),
            ..arrival.clone()
        };
        let hidden = || Ruling::Judged(self.hidden(packet, &within, &Suspects::All));
        let inner = match inside {
            _ if within.tunnels.len() > MAX_TUNNELS => Some(hidden()),
            Inside::Network(kind, bytes) | Inside::Bridged(kind, bytes) => self.network(kind, bytes, within.clone()),
            Inside::Cut => None,
        };
        let inner = inner.unwrap_or_else(|| {
            self.note(if is_udp { Corner::CutUdpTunnel } else { Corner::CutTunnel }, within.is_in_fragment);
            if within.is_in_fragment { hidden() } else { Ruling::Judged(Expected::unknown(Reason::Malformed)) }
        });
        self.note(Corner::SessionInUdp, is_udp && inner.is(Class::Dangerous));
        self.note(Corner::SessionInEthernet, packet.protocol == Some(143) && inner.is(Class::Dangerous));
        self.note(Corner::TunnelToGroup, is_udp && packet.to.is_multicast());
        self.note(Corner::NestedUdpTunnel, is_udp && !arrival.tunnels.is_empty());
        if let Ruling::Judged(held) = &inner {
            let is_routed_on = own.is_none() && self.is_segment_routed(packet);
            self.note(Corner::SegmentRoutedRefused, is_routed_on && held.is(Class::Dangerous));
            let outer = match &own {
                Some(_) if held.is_because(Reason::NotIp) || held.is_because(Reason::Malformed) => own.clone(),
                _ if !is_routed_on || held.is(Class::Dangerous) || held.is_because(Reason::Fragment) => None,
                _ => self.forwarded(packet, arrival),
            };
            if let Some(outer) = outer {
                return Ruling::Judged(outer);
            }
        }
        let Some(own) = own.filter(|own| own.is(Class::Dangerous)) else { return inner };
        self.note(Corner::TunnelCondemned, true);
        match inner {
            // A session that lets its Dangerous packets through gives no shelter from `fragments.mode = "drop"`.
            Ruling::Judged(inner) if own.delivers() && !inner.delivers() => Ruling::Judged(inner),
            Ruling::Judged(inner) => {
                self.note(Corner::InnerStricter, inner.is_harsher_than(&own));
                Ruling::Judged(own.harsher(inner))
            }
            Ruling::Held(_) if own.is_only_monitored() => inner,
            Ruling::Held(_) => Ruling::Judged(Expected::discarded()),
        }
    }

    fn rows(&self, packet: &Packet, arrival: &Arrival) -> Expected {
        let claims = [self.in_session(packet, arrival), self.related_message(packet, arrival)];
        let by_session =
            (claims.into_iter().flatten().reduce(Expected::harsher)).or_else(|| self.own_side(packet, arrival));
        (by_session.into_iter().chain(self.hidden_headers(packet, arrival)).reduce(Expected::harsher))
            .or_else(|| self.neighbour_discovery(packet, arrival))
            .or_else(|| self.forwarded(packet, arrival))
            .unwrap_or_else(|| Expected::delivered(Class::Unknown, self.as_unknown(packet, arrival), None))
    }

    fn in_session(&self, packet: &Packet, arrival: &Arrival) -> Option<Expected> {
        let is_reset = packet.protocol == Some(6) && packet.payload.get(13).is_some_and(|flags| flags & 4 != 0);
        let is_allowed = |session: &Session| is_reset && session.policy.tcp_resets == TcpResets::Unknown;
        let judge = |there: &Packet| {
            let expected = self.by_ttl(packet, arrival, (Ends::inbound(there), packet), is_allowed)?;
            self.note(Corner::SessionAtLastStop, there.to != packet.to);
            Some(expected)
        };
        let expected = self.at_each_end(packet).iter().filter_map(judge).reduce(Expected::harsher)?;
        self.note(Corner::VrrpGroup, is_vrrp_group(packet.to) && packet.protocol == Some(112));
        self.note(Corner::MicroBfd, packet.protocol == Some(17) && matches!(packet.ports(), Some([_, 6784])));
        Some(expected)
    }

    fn related_message(&self, packet: &Packet, arrival: &Arrival) -> Option<Expected> {
        let quote = packet.quote().filter(|_| self.ends_here(packet))?;
        let is_too_big = packet.payload.starts_with(if packet.from.is_ipv4() { &[3, 4] } else { &[2] });
        let is_allowed = |session: &Session| match session.policy.icmp_errors {
            IcmpErrors::AllowPmtu => is_too_big,
            errors => errors == IcmpErrors::Unknown,
        };
        let by_peer =
            |peer| self.by_ttl(packet, arrival, (Ends { peer, ..Ends::outbound(&quote) }, &quote), is_allowed);
        let expected = [quote.to].into_iter().chain(quote.last_stop).filter_map(by_peer).reduce(Expected::harsher)?;
        self.note(Corner::UnassignedError, packet.from.is_ipv6() && !(1..=4).contains(&packet.payload[0]));
        self.note(Corner::RoutedQuote, quote.last_stop.is_some());
        self.note(Corner::ShortQuote, quote.hides_ports());
        Some(expected)
    }

    /// The harshest verdict on `packet`'s TTL from the sessions of `subject`, which is the packet itself or its quote.
    fn by_ttl(
        &self,
        packet: &Packet,
        arrival: &Arrival,
        (ends, subject): (Ends, &Packet),
        is_allowed: impl Fn(&Session) -> bool,
    ) -> Option<Expected> {
        let judge = |session: &Session| {
            let (policy, lane, name) = (&session.policy, self.as_unknown(packet, arrival), Some(&*session.name));
            let ttl = match (arrival.label, policy.mpls) {
                (None, _) | (_, MplsModel::Pipe) => Some(packet.ttl),
                (Some(label), MplsModel::Uniform) => Some(label),
                (Some(label), MplsModel::Both) => Some(label.min(packet.ttl)),
                (Some(_), MplsModel::Deny) => None,
            };
            match ttl.filter(|_| arrival.is_way_of(session)) {
                Some(ttl) if ttl >= policy.min_ttl.0 => Expected::delivered(Class::Trusted, Lane::Trusted, name),
                Some(_) if is_allowed(session) => Expected::delivered(Class::Unknown, lane, name),
                _ => Expected::dangerous(policy.dangerous, lane, name),
            }
        };
        let sessions = self.sessions(ends, subject, arrival);
        let harshest = sessions.iter().map(|session| judge(session)).reduce(Expected::harsher)?;
        if subject.hides_ports() {
            return Some(harshest).filter(|harshest| !harshest.is(Class::Trusted));
        }
        let (laxer, strictest): (Vec<&Session>, Vec<_>) =
            sessions.iter().partition(|session| harshest.is_harsher_than(&judge(session)));
        let is_late = strictest.iter().all(|session| ends.place_in(session) >= Some(4));
        self.note(Corner::Overlap, !laxer.is_empty());
        self.note(Corner::OverlapInLateLocal, !laxer.is_empty() && is_late);
        Some(harshest)
    }

    fn own_side(&self, packet: &Packet, arrival: &Arrival) -> Option<Expected> {
        let ends = self.at_each_end(packet);
        let may_be_a_peers = ends.iter().any(|there| !self.sessions(Ends::inbound(there), packet, arrival).is_empty());
        let may_be_related = |quote: Packet| !self.sessions(Ends::outbound(&quote), &quote, arrival).is_empty();
        if self.ends_here(packet) && (may_be_a_peers || packet.quote().is_some_and(may_be_related)) {
            return None;
        }
        let condemn = |session: &Session| {
            Expected::dangerous(session.policy.dangerous, self.as_unknown(packet, arrival), Some(&session.name))
        };
        ends.iter().flat_map(|there| self.own_sessions(there, arrival)).map(condemn).reduce(Expected::harsher)
    }

    /// An ICMP error or a tunnel reaches a session from any source, so whatever might be one must show that it is not.
    fn hidden_headers(&self, packet: &Packet, arrival: &Arrival) -> Option<Expected> {
        let is_too_long = packet.is_too_long() || packet.quote().is_some_and(|quote| quote.is_too_long());
        if !self.ends_here(packet) || !(goes_on(packet, arrival) || is_too_long) {
            return None;
        }
        // RFC 8754 §5.4: the rest of an IPv6 quote's chain may name another destination.
        let shows_its_ends = |quote: Packet| quote.protocol.is_some() || (quote.from.is_ipv4() && !is_too_long);
        let is_cut_error =
            packet.icmp_type().is_none() || (packet.is_icmp_error() && !packet.quote().is_some_and(shows_its_ends));
        let suspects = match packet.protocol {
            None => Suspects::All,
            Some(_) if packet.is_icmp() && is_cut_error => Suspects::OfItsFamily,
            Some(_) if packet.hides_ports() && !arrival.tunnels.is_empty() => Suspects::None,
            Some(_) => return None,
        };
        // RFC 5082 §5.3: a TTL of 255 proves nothing to a session on another link.
        let is_elsewhere = |session: &Session| {
            session.policy.binding.tunnel.is_some()
                || !(session.peer.is_link_local() || arrival.is_at_place_of(session))
        };
        if arrival.is_direct() && packet.ttl == 255 && !self.suspects(packet, &suspects).any(is_elsewhere) {
            return None;
        }
        self.note(Corner::CutChain, matches!(suspects, Suspects::All));
        self.note(Corner::CutError, matches!(suspects, Suspects::OfItsFamily));
        let hidden = self.hidden(packet, arrival, &suspects);
        // Where only the ports are hidden, the addresses tell which sessions it might be for.
        let ends =
            self.at_each_end(packet).into_iter().flat_map(|there| [Ends::inbound(&there), Ends::outbound(&there)]);
        let sessions = ends.flat_map(|ends| self.sessions(ends, packet, arrival));
        let condemn = |session: &Session| Expected::dangerous(session.policy.dangerous, Lane::Unknown, None);
        Some(match sessions.filter(|_| matches!(suspects, Suspects::None)).map(condemn).reduce(Expected::or) {
            Some(by_session) => by_session.of_any_session(),
            None => hidden,
        })
    }

    fn suspects(&self, packet: &Packet, suspects: &Suspects) -> impl Iterator<Item = &Session> {
        self.rules.sessions.iter().filter(move |session| match suspects {
            Suspects::None => false,
            Suspects::OfItsFamily => IpAddr::from(session.peer.network()).is_ipv4() == packet.from.is_ipv4(),
            Suspects::All => true,
        })
    }

    /// The strictest policy of the sessions that a packet might be for. The default is `nd`'s, so it may count too.
    fn hidden(&self, packet: &Packet, arrival: &Arrival, suspects: &Suspects) -> Expected {
        let condemn = |policy| Expected::dangerous(policy, self.as_unknown(packet, arrival), None).of_any_session();
        let default = condemn(self.rules.dangerous);
        let policies = self.suspects(packet, suspects).map(|session| condemn(session.policy.dangerous));
        let Some(strictest) = policies.reduce(Expected::harsher) else { return default };
        self.note(Corner::StricterThanDefault, strictest.is_harsher_than(&default));
        strictest.clone().or(strictest.harsher(default))
    }

    fn neighbour_discovery(&self, packet: &Packet, arrival: &Arrival) -> Option<Expected> {
        let goes_beyond = !self.ends_here(packet) && lowest_ttl(packet, arrival) > 1;
        if !packet.is_neighbour_discovery() || goes_beyond || !arrival.tunnels.is_empty() {
            return None;
        }
        match lowest_ttl(packet, arrival) {
            255 => arrival.is_direct().then(|| Expected::delivered(Class::Trusted, Lane::OnLink, Some("nd"))),
            _ => Some(Expected::dangerous(self.rules.dangerous, self.as_unknown(packet, arrival), Some("nd"))),
        }
    }

    pub(super) fn as_unknown(&self, packet: &Packet, arrival: &Arrival) -> Lane {
        let is_scoped = match packet.to {
            IpAddr::V4(v4) => v4.octets()[..3] == [224, 0, 0] || v4.is_broadcast(),
            IpAddr::V6(v6) => v6.segments()[0] == 0xff02 || v6.is_unicast_link_local(),
        };
        let is_bare = arrival.is_direct() && self.inside(packet).is_none();
        if (packet.ttl == 255 || is_scoped) && is_bare { Lane::OnLink } else { Lane::Unknown }
    }
}

/// Whether the router may get more of this packet in another fragment.
fn goes_on(packet: &Packet, arrival: &Arrival) -> bool {
    packet.is_first_fragment() || arrival.is_in_fragment
}

pub(super) fn lowest_ttl(packet: &Packet, arrival: &Arrival) -> u8 {
    packet.ttl.min(arrival.label.unwrap_or(255))
}
