//! Verdicts worked out in advance for the common packet, plain TCP or UDP from a peer.
//!
//! The session's own rules give them. They are only those that cannot depend on any other session. What no check
//! settles takes the plain path, so leaving one out costs time and never changes a verdict.

use hopguard_packet::{Ttl, Vlans};

use super::addresses::Locals;
use super::profile::{MAX_MEMBERS, Member};
use crate::path::Path;
use crate::rules::session::{SessionCase, Subject};
use crate::rules::truth::{Rows, Truth};
use crate::{Lane, LinkId, Policy, Protocol, Session, Verdict};

/// One port of one session.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Check {
    /// The port, with the protocol in the bits above [`PORT_BITS`].
    pub(crate) port: u32,
    pub(crate) either_end: bool,
    pub(crate) min_ttl: u32,
    pub(crate) verdicts: Verdicts,
    /// The verdicts on a packet that is for a link-scoped address, if they differ.
    pub(crate) link_scoped: Option<Verdicts>,
    /// The bits of [`arrival`] that the session is bound by, and their value.
    pub(crate) arrival_mask: u32,
    pub(crate) arrival: u32,
    /// How far the session's id is from that of the peer's first.
    pub(crate) offset: u32,
    pub(crate) locals: Locals,
}

/// What a session says of a packet that came the way it is bound to, but for the session and the TTL.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct Verdicts {
    pub(crate) good: Verdict,
    /// The verdict below `min_ttl`.
    pub(crate) low: Verdict,
    pub(crate) low_reset: Verdict,
}

impl Verdicts {
    #[inline(always)]
    pub(crate) fn rows<B: Truth>(self, is_low: B, is_reset: B) -> Rows<B, 2> {
        Rows { rows: [(is_low & is_reset, self.low_reset), (is_low, self.low)], otherwise: self.good }
    }
}

/// Where one word holds a port, the protocol is above it.
pub(crate) const PORT_BITS: u32 = 16;

const VLAN_BITS: u32 = 25;
pub(crate) const VLANS_OF_ARRIVAL: u32 = !(!0 << VLAN_BITS);
/// Sessions bound to later links than this get no checks.
const LAST_LINK: u32 = 126;

/// Where a frame arrived, as one word. An unknown link equals no session's.
#[inline]
pub(crate) fn arrival(link: Option<LinkId>, vlans: Vlans) -> u32 {
    link.map_or(0, |link| (u32::from(link.0) + 1).min(LAST_LINK + 1)) << VLAN_BITS | vlans.bits()
}

/// The checks of one peer.
pub(super) fn of(members: &[Member]) -> Box<[Check]> {
    let mut checks = Vec::new();
    for member in members.iter().filter(|_| members.len() <= MAX_MEMBERS) {
        let (policy, binding) = (&member.policy, member.policy.binding);
        let rivals =
            members.iter().filter(|other| other.offset != member.offset).flat_map(|other| &other.policy.services);
        let is_plain = binding.tunnel.is_none() && binding.link.is_none_or(|link| u32::from(link.0) < LAST_LINK);
        let [verdicts, link_scoped] = [Lane::Unknown, Lane::OnLink].map(|lane| verdicts(policy, lane));
        for &protocol in policy.services.iter().filter(|_| is_plain) {
            let Some(port) = protocol.port() else { continue };
            if rivals.clone().any(|rival| rival.overlaps(protocol)) {
                continue;
            }
            checks.push(Check {
                port: u32::from(protocol.protocol()) << PORT_BITS | u32::from(port),
                either_end: !matches!(protocol, Protocol::UdpTo(_)),
                min_ttl: policy.min_ttl.0.into(),
                verdicts,
                link_scoped: Some(link_scoped).filter(|_| link_scoped != verdicts),
                arrival_mask: binding.link.map_or(0, |_| !VLANS_OF_ARRIVAL)
                    | binding.vlans.map_or(0, |_| VLANS_OF_ARRIVAL),
                arrival: arrival(binding.link, binding.vlans.unwrap_or_default()),
                offset: member.offset,
                locals: member.locals.clone(),
            });
        }
    }
    checks.into()
}

fn verdicts(policy: &Policy, unknown_lane: Lane) -> Verdicts {
    let path = &Path::direct(policy.binding.link, policy.binding.vlans.unwrap_or_default());
    let on = |subject, ttl| SessionCase { policy, subject, path, ttl, unknown_lane }.verdict().at(Ttl(0));
    Verdicts {
        good: on(Subject::Packet, Ttl::MAX),
        low: on(Subject::Packet, Ttl(0)),
        low_reset: on(Subject::Reset, Ttl(0)),
    }
}

/// The ports that any session names.
pub(crate) struct KnownPorts(Box<[u32; 2048]>);

impl KnownPorts {
    pub(super) const BYTES: usize = size_of::<[u32; 2048]>();

    pub(super) fn new(sessions: &[Session]) -> Self {
        let mut bits = Box::new([0; 2048]);
        for port in sessions.iter().flat_map(|session| &session.policy.services).filter_map(|protocol| protocol.port())
        {
            bits[usize::from(port / 32)] |= 1 << (port % 32);
        }
        Self(bits)
    }

    #[inline]
    pub(crate) fn contains(&self, port: u16) -> bool {
        self.0[usize::from(port / 32)] >> (port % 32) & 1 != 0
    }
}
