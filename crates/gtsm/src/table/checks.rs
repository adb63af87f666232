//! Verdicts worked out in advance for the common packet, plain TCP or UDP from a peer.
//!
//! They are only those that cannot depend on any other session. What no check settles is judged by the
//! rules themselves, so leaving one out costs time and never changes a verdict.

use hopguard_packet::{Prefix, Ttl, Vlans};

use super::Locals;
use super::profile::Rule;
use crate::classify::dangerous;
use crate::{Lane, LinkId, Policy, Protocol, Reason, Session, TcpResets, Verdict};

/// A peer with more sessions than this on one VLAN gets no checks.
pub(super) const MAX_RULES: usize = 8;

/// One service of one session.
#[derive(Clone, PartialEq, Eq, Hash)]
pub(crate) struct Check {
    /// The protocol above the port.
    pub(crate) service: u32,
    pub(crate) either_end: bool,
    pub(crate) min_ttl: u32,
    /// The verdicts on a packet below `min_ttl`, and on such a reset, but for their session and TTL.
    pub(crate) low: [Verdict; 2],
    /// The bits of [`place`] that the session is bound by, and their value.
    pub(crate) place_mask: u32,
    pub(crate) place: u32,
    /// As in the session's [`Rule`].
    pub(crate) offset: u32,
    pub(crate) locals: Option<Locals>,
}

const VLAN_BITS: u32 = 25;
pub(crate) const VLANS_OF_PLACE: u32 = !(!0 << VLAN_BITS);
/// Sessions bound to later links than this get no checks.
const LAST_LINK: u32 = 126;

/// Where a frame arrived, as one word. An unknown link equals no session's.
#[inline]
pub(crate) fn place(link: Option<LinkId>, vlans: Vlans) -> u32 {
    link.map_or(0, |link| (u32::from(link.0) + 1).min(LAST_LINK + 1)) << VLAN_BITS | vlans.bits()
}

/// The checks of one peer, given its rules and the local addresses of each.
pub(super) fn of<'a>(rules: &[Rule], locals: impl Iterator<Item = &'a [Prefix]>) -> Box<[Check]> {
    let mut checks = Vec::new();
    for (rule, locals) in rules.iter().zip(locals).filter(|_| rules.len() <= MAX_RULES) {
        let (policy, binding) = (&rule.policy, rule.policy.binding);
        let rivals = rules.iter().filter(|other| other.offset != rule.offset).flat_map(|other| &other.policy.services);
        let is_plain = binding.tunnel.is_none() && binding.link.is_none_or(|link| u32::from(link.0) < LAST_LINK);
        let Some(low) = low_verdicts(policy, locals).filter(|_| is_plain) else { continue };
        for &service in &policy.services {
            let Some(port) = service.port() else { continue };
            if rivals.clone().any(|rival| rival.overlaps(service)) {
                continue;
            }
            checks.push(Check {
                service: u32::from(service.protocol()) << 16 | u32::from(port),
                either_end: !matches!(service, Protocol::UdpTo(_)),
                min_ttl: policy.min_ttl.0.into(),
                low,
                place_mask: binding.link.map_or(0, |_| !VLANS_OF_PLACE) | binding.vlans.map_or(0, |_| VLANS_OF_PLACE),
                place: place(binding.link, binding.vlans.unwrap_or_default()),
                offset: rule.offset,
                locals: rule.locals.clone(),
            });
        }
    }
    checks.into()
}

/// `None` if they depend on which of the local addresses a packet is for.
fn low_verdicts(policy: &Policy, locals: &[Prefix]) -> Option<[Verdict; 2]> {
    let in_lane = |lane| {
        let verdict = |reason| Verdict::new(reason, lane, Ttl(0));
        let reset = match policy.tcp_resets {
            TcpResets::Check => dangerous(verdict(Reason::LowTtlReset), policy.dangerous),
            TcpResets::Unknown => verdict(Reason::AllowedReset),
        };
        [dangerous(verdict(Reason::LowTtl), policy.dangerous), reset]
    };
    let (unknown, on_link) = (in_lane(Lane::Unknown), in_lane(Lane::OnLink));
    let of_local = |local: &Prefix| {
        let scopes = || Prefix::LINK_SCOPED.iter();
        if scopes().any(|scope| scope.contains(local.network()) && scope.length() <= local.length()) {
            Some(on_link)
        } else {
            Some(unknown).filter(|_| unknown == on_link || !scopes().any(|scope| local.contains(scope.network())))
        }
    };
    of_local(locals.first()?).filter(|first| locals.iter().all(|local| of_local(local) == Some(*first)))
}

/// The ports that any session names.
pub(crate) struct KnownPorts(Box<[u32; 2048]>);

impl KnownPorts {
    pub(super) const BYTES: usize = size_of::<[u32; 2048]>();

    pub(super) fn new(sessions: &[Session]) -> Self {
        let mut bits = Box::new([0; 2048]);
        for port in sessions.iter().flat_map(|session| &session.policy.services).filter_map(|service| service.port()) {
            bits[usize::from(port / 32)] |= 1 << (port % 32);
        }
        Self(bits)
    }

    #[inline]
    pub(crate) fn contains(&self, port: u16) -> bool {
        self.0[usize::from(port / 32)] >> (port % 32) & 1 != 0
    }
}
