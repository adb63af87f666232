//! A frame's claim, stated plainly. [`Claims`](crate::Claims) gives the same, a burst at a time.

use hopguard_packet::{Bytes, Ethernet, Family, Frame, Icmp, Ip, Network, Transport, Ttl, ethertype};

use crate::classify::decapsulate::innermost;
use crate::packet::Heading;
use crate::table::builtin;
use crate::{Action, BuiltinService, Claim, Class, Established, Lane, Reason, ServiceId, Strand, Table, Tier, Verdict};

const SOURCE_MAC: usize = 6;
const OSI_LLC: [u8; 2] = [0xfe, 0xfe];
/// Query, report and done (RFC 2710), and the report of version 2 (RFC 3810).
const MLD_TYPES: [u8; 4] = [130, 131, 132, 143];

/// What a claim reads of a frame.
struct Outline<'a> {
    frame: Bytes<'a>,
    outer: Option<Ip<'a>>,
    /// The packet in the tunnels that end at the router, or else the outer one.
    inner: Option<Ip<'a>>,
    is_labelled: bool,
}

impl<'a> Outline<'a> {
    fn of(table: &Table, frame: Bytes<'a>) -> Self {
        let outer = Ip::outermost(frame).map(|(_, ip)| ip);
        let inner = outer.map(|outer| innermost(outer, |ip| table.heading(ip.destination) == Heading::ToRouter));
        let is_labelled = Ethernet::parse(frame).is_ok_and(|ethernet| ethernet.network == Network::Mpls);
        Self { frame, outer, inner, is_labelled }
    }

    fn is_direct(&self) -> bool {
        !self.is_labelled && self.outer.and_then(|ip| ip.tunnel()).is_none()
    }
}

impl Table {
    /// Whose share a frame with this verdict draws on. An adjacent session's established frame also makes its
    /// source MAC established, at this `second` of any steady clock.
    pub fn claim(&self, frame: Bytes<'_>, verdict: Verdict, known: &Established, second: u32) -> (Tier, Claim) {
        let outline = Outline::of(self, frame);
        let is_adjacent = verdict.lane == Lane::Trusted && verdict.ttl == Ttl::MAX && outline.is_direct();
        self.claim_in(
            if is_adjacent { Tier::Adjacent } else { Tier::of(verdict.lane) },
            &outline,
            verdict,
            known,
            second,
        )
    }

    /// The same for all the fragments of a datagram that has one verdict.
    pub fn claim_datagram<F: Frame>(
        &self,
        fragments: &[F],
        verdict: Verdict,
        known: &Established,
        second: u32,
    ) -> (Tier, Claim) {
        let outlines = || fragments.iter().map(|fragment| Outline::of(self, fragment.head()));
        let is_first =
            |outline: &Outline<'_>| outline.inner.and_then(|ip| ip.fragment).is_none_or(|part| part.offset == 0);
        let is_adjacent =
            verdict.lane == Lane::Trusted && verdict.ttl == Ttl::MAX && outlines().all(|outline| outline.is_direct());
        let tier = if is_adjacent { Tier::Adjacent } else { Tier::of(verdict.lane) };
        let first = outlines().find(is_first).or_else(|| outlines().next());
        first.map_or((tier, Claim::default()), |first| self.claim_in(tier, &first, verdict, known, second))
    }

    /// The claim on a worker's time of a frame that waits unread, by its outer header alone.
    pub fn claim_unread(&self, frame: Bytes<'_>, known: &Established) -> Claim {
        let outer = Ip::outermost(frame).map(|(_, ip)| ip);
        let is_labelled = Ethernet::parse(frame).is_ok_and(|ethernet| ethernet.network == Network::Mpls);
        let is_expected = outer.is_some_and(|ip| ip.ttl == Ttl::MAX || self.expected.contains(ip.source));
        let marks =
            (u32::from(is_expected) * Claim::EXPECTED_ACCOUNT) | (u32::from(is_labelled) * Claim::LABELLED_ACCOUNT);
        let service = self.service(&Outline { frame, outer, inner: outer, is_labelled }, Reason::Overload);
        let peer = outer.and_then(|ip| known.peer(&ip));
        let sender = peer.or(outer.map(|ip| ip.source)).map_or(0, |source| known.senders.address(source, false));
        Claim::new(peer.is_some(), marks | u32::from(service.0), sender)
    }

    fn claim_in(
        &self,
        tier: Tier,
        outline: &Outline<'_>,
        verdict: Verdict,
        known: &Established,
        second: u32,
    ) -> (Tier, Claim) {
        let (mac, senders) = (source_mac(outline.frame.held()), known.senders);
        let peer = outline.inner.filter(|_| tier != Tier::Transit).and_then(|ip| known.peer(&ip));
        // Whoever has one connection can quote it or wrap it from any source, and must remain one sender.
        let source = |ip: Option<Ip<'_>>, is_member| {
            peer.or(ip.map(|ip| ip.source)).map_or(0, |source| senders.address(source, is_member))
        };
        let session = verdict.session.map(|session| self.number(session));
        let is_connected = peer.is_some();
        if let Some(ip) = outline.inner.filter(|_| is_connected && tier != Tier::Dangerous) {
            known.note_if_reset(&ip, second);
        }
        let strand = || Strand::of(Transport::of(outline.inner.and_then(|ip| ip.upper)));
        let claim = match tier {
            Tier::Adjacent => {
                if is_connected {
                    known.learn_neighbour(mac, second);
                }
                Claim::new(is_connected, session.unwrap_or(0), senders.mac(mac)).in_strand(strand())
            }
            Tier::Distant => {
                Claim::new(is_connected, session.unwrap_or(0), source(outline.inner, true)).in_strand(strand())
            }
            Tier::OnLink | Tier::Unknown => {
                let is_monitored = verdict.class() == Class::Dangerous;
                let service =
                    if is_monitored { BuiltinService::Monitor.into() } else { self.service(outline, verdict.reason) };
                let sender = match session.filter(|_| is_monitored) {
                    Some(number) => senders.session(number),
                    None if tier == Tier::OnLink => senders.mac(mac),
                    None => source(outline.outer, false),
                };
                let mark = if verdict.action == Action::DeliverFragment { Claim::FRAGMENT_ACCOUNT } else { 0 };
                let is_established = is_connected || (tier == Tier::OnLink && known.has_neighbour(mac));
                let claim = Claim::new(is_established, mark | u32::from(service.0), sender);
                // The monitored sessions are one account, so a forger who could open a strand would dilute them all.
                let is_apart = is_monitored && is_established && strand() == Strand::Bfd;
                if is_apart { claim.in_strand(Strand::Bfd) } else { claim }
            }
            Tier::Transit => {
                let is_neighbours = !outline.is_labelled && outline.outer.is_some_and(|ip| ip.ttl == Ttl::MAX);
                Claim::new(false, u32::from(is_neighbours) * Claim::NEIGHBOURS_ACCOUNT, source(outline.outer, false))
            }
            Tier::Dangerous => Claim::new(is_connected, 0, 0),
        };
        (tier, claim)
    }

    /// The first service that fits a frame that no session monitors.
    fn service(&self, outline: &Outline<'_>, reason: Reason) -> ServiceId {
        let transport = Transport::of(outline.outer.and_then(|ip| ip.upper));
        let special = match (reason, &outline.outer) {
            (Reason::Expiring, _) => Some(BuiltinService::Expiring),
            (Reason::Malformed | Reason::Snapped, _) => Some(BuiltinService::Malformed),
            (Reason::Fragment, _) | (_, Some(Ip { fragment: Some(_), .. })) => Some(BuiltinService::Fragments),
            (_, Some(ip)) => by_icmpv6_type(ip),
            (_, None) => Some(by_link_layer(outline.frame)),
        };
        (self.services.custom(self.services.slots(transport), outline.outer.map(|ip| ip.source)))
            .or(special.map(ServiceId::from))
            .unwrap_or_else(|| builtin::service(transport))
    }

    /// The service of a frame that is neither IP nor MPLS.
    #[inline]
    pub(crate) fn service_without_ip(&self, frame: Bytes<'_>) -> ServiceId {
        let custom = self.services.custom(self.services.slots(Transport::Hidden), None);
        custom.unwrap_or_else(|| by_link_layer(frame).into())
    }
}

fn by_icmpv6_type(ip: &Ip<'_>) -> Option<BuiltinService> {
    let kind = ip.upper.filter(|_| ip.source.family() == Family::V6)?.payload.held().first()?;
    match Icmp::of(ip)? {
        Icmp::NeighbourDiscovery => Some(BuiltinService::Nd),
        _ => MLD_TYPES.contains(kind).then_some(BuiltinService::Igmp),
    }
}

#[inline]
fn by_link_layer(frame: Bytes<'_>) -> BuiltinService {
    let Ok(ethernet) = Ethernet::parse(frame) else { return BuiltinService::Other };
    let kind = ethernet.ethertype(frame);
    if kind < ethertype::FIRST && ethernet.payload.held().starts_with(&OSI_LLC) {
        return BuiltinService::Isis;
    }
    BuiltinService::ETHERTYPES
        .iter()
        .find(|(known, _)| *known == kind)
        .map_or(BuiltinService::Other, |(_, service)| *service)
}

/// An Ethernet frame's source address, first byte lowest. Zero for a frame too short to have one.
#[inline(always)]
pub fn source_mac(frame: &[u8]) -> u64 {
    let mac = frame.get(SOURCE_MAC..).and_then(<[u8]>::first_chunk);
    mac.map_or(0, |&[a, b, c, d, e, f]| u64::from_le_bytes([a, b, c, d, e, f, 0, 0]))
}

/// A number that is the same for all the frames of a flow, and tells apart the flows of one sender.
#[inline]
pub fn flow(frame: Bytes<'_>) -> u32 {
    match Ip::outermost(frame).map(|(_, outer)| Transport::of(innermost(outer, |_| true).upper)) {
        Some(Transport::Ports { source, destination, .. }) => u32::from(destination) << 16 | u32::from(source),
        _ => 0,
    }
}
