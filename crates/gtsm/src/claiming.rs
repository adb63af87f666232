//! The plain path to a frame's claim: it reads the frame, and looks up what [`claims`](crate::rules::claims) asks for.

use hopguard_packet::{Bytes, Ethernet, Family, Frame, Icmp, Ip, Network, Transport, Ttl, ethertype, protocol};

use crate::classify::decapsulate::innermost;
use crate::packet::Heading;
use crate::rules::claims::{Account, Builtin, Claimant, Sender, Standing};
use crate::rules::origin::{Origin, UNREAD};
use crate::table::builtin;
use crate::{BuiltinService, Claim, Established, ServiceId, Strand, Table, Tier, Verdict, bfd};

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
    /// `is_open` says which tunnels are looked into.
    #[inline(always)]
    fn of(frame: Bytes<'a>, is_open: impl Fn(&Ip<'a>) -> bool) -> Self {
        let outer = Ip::outermost(frame).map(|(_, ip)| ip);
        let is_labelled = Ethernet::parse(frame).is_ok_and(|ethernet| ethernet.network == Network::Mpls);
        Self { frame, outer, inner: outer.map(|outer| innermost(outer, is_open)), is_labelled }
    }

    fn is_wrapped(&self) -> bool {
        self.is_labelled || self.outer.is_some_and(|ip| ip.tunnel().is_some())
    }

    /// The facts of a frame that has been read. A datagram `is_wrapped` if any of its fragments is.
    #[inline(always)]
    fn claimant(&self, verdict: Verdict, is_wrapped: bool) -> Claimant<bool> {
        let mut is = Standing::default();
        is.add(verdict, true);
        let (protocol, from, to) = match Transport::of(self.inner.and_then(|ip| ip.upper)) {
            Transport::Ports { protocol, source, destination } => (protocol, source, destination),
            _ => (0, 0, 0),
        };
        Claimant {
            is,
            origin: Origin { is_wrapped, has_ttl_255: verdict.ttl == Ttl::MAX },
            outer: Origin {
                is_wrapped: self.is_labelled,
                has_ttl_255: self.outer.is_some_and(|ip| ip.ttl == Ttl::MAX),
            },
            has_session: verdict.session.is_some(),
            has_ip: self.outer.is_some(),
            is_fragment: self.outer.is_some_and(|ip| ip.fragment.is_some()),
            has_expected_source: false,
            is_tcp: protocol == protocol::TCP,
            has_bgp_port: [from, to].contains(&Strand::BGP_PORT),
            is_to_bfd: protocol == protocol::UDP && bfd::PORTS.contains(&to),
        }
    }
}

impl Table {
    /// Whose share a frame with this verdict draws on. An adjacent session's established frame also makes its
    /// source MAC established, at this `second` of any steady clock.
    pub fn claim(&self, frame: Bytes<'_>, verdict: Verdict, known: &Established, second: u32) -> (Tier, Claim) {
        let outline = self.outline(frame);
        self.claim_of(&outline.claimant(verdict, outline.is_wrapped()), &outline, verdict, known, second)
    }

    /// The one claim of all the fragments of a datagram that has this verdict. It goes by the first fragment.
    pub fn claim_datagram<F: Frame>(
        &self,
        fragments: &[F],
        verdict: Verdict,
        known: &Established,
        second: u32,
    ) -> (Tier, Claim) {
        let outlines = || fragments.iter().map(|fragment| self.outline(fragment.head()));
        let is_first =
            |outline: &Outline<'_>| outline.inner.and_then(|ip| ip.fragment).is_none_or(|part| part.offset == 0);
        let Some(first) = outlines().find(is_first).or_else(|| outlines().next()) else {
            return (Tier::of(verdict.lane), Claim::default());
        };
        let is_wrapped = outlines().any(|outline| outline.is_wrapped());
        self.claim_of(&first.claimant(verdict, is_wrapped), &first, verdict, known, second)
    }

    /// The claim on a worker's time of a frame that waits unread, by its outer header alone.
    pub fn claim_unread(&self, frame: Bytes<'_>, known: &Established) -> Claim {
        let outline = Outline::of(frame, |_| false);
        let is = Standing { unread: true, ..Standing::default() };
        let has_expected_source = outline.outer.is_some_and(|ip| self.expected.contains(ip.source));
        let claimant = Claimant { is, has_expected_source, ..outline.claimant(UNREAD, false) };
        self.claim_of(&claimant, &outline, UNREAD, known, 0).1
    }

    #[inline(always)]
    fn outline<'a>(&self, frame: Bytes<'a>) -> Outline<'a> {
        Outline::of(frame, |ip| self.heading(ip.destination) == Heading::ToRouter)
    }

    fn claim_of(
        &self,
        claimant: &Claimant<bool>,
        outline: &Outline<'_>,
        verdict: Verdict,
        known: &Established,
        second: u32,
    ) -> (Tier, Claim) {
        let (mac, senders) = (source_mac(outline.frame.held()), known.senders);
        let peer = outline.inner.filter(|_| claimant.may_be_connected()).and_then(|ip| known.peer(&ip));
        if let Some(ip) = outline.inner.filter(|_| peer.is_some() && claimant.may_close()) {
            known.note_if_reset(&ip, second);
        }
        if peer.is_some() && claimant.is_adjacent() {
            known.learn_neighbour(mac, second);
        }
        let session = verdict.session.map_or(0, |session| self.number(session));
        let account = match claimant.account().first() {
            Account::Session => session,
            Account::Fixed(account) => account,
            Account::Service => self.service(outline, claimant.builtin_service().first()).0.into(),
        };
        let account = claimant.marks().iter().filter(|(applies, _)| *applies).fold(account, |all, (_, bit)| all | bit);
        // Whoever has one connection can quote it or wrap it from any source, and must remain one sender.
        let source = |ip: Option<Ip<'_>>, is_whole| {
            peer.or(ip.map(|ip| ip.source)).map_or(0, |source| senders.address(source, is_whole))
        };
        let sender = match claimant.sender().first() {
            Sender::Session => senders.session(session),
            Sender::Mac => senders.mac(mac),
            Sender::Address => source(outline.inner, true),
            Sender::Network => source(outline.outer, false),
            Sender::Nothing => 0,
        };
        let is_established = peer.is_some() || claimant.is.on_link && known.has_neighbour(mac);
        let tier = if claimant.is_adjacent() { Tier::Adjacent } else { Tier::of(verdict.lane) };
        (tier, Claim::new(is_established, account, sender).in_strand(claimant.strand(is_established).first()))
    }

    fn service(&self, outline: &Outline<'_>, builtin: Builtin) -> ServiceId {
        let transport = Transport::of(outline.outer.and_then(|ip| ip.upper));
        let custom = self.services.custom(self.services.slots(transport), outline.outer.map(|ip| ip.source));
        custom.unwrap_or_else(|| match builtin {
            Builtin::Named(service) => service.into(),
            Builtin::ByLinkLayer => by_link_layer(outline.frame).into(),
            Builtin::ByProtocol => {
                outline.outer.as_ref().and_then(by_icmpv6_type).map_or_else(|| builtin::service(transport), Into::into)
            }
        })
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
