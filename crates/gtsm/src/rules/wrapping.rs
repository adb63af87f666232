//! Tunnels, and headers that cannot be read.

use hopguard_packet::{Bytes, Fault, Ttl};

use super::suspects::Suspects;
use crate::packet::Packet;
use crate::path::Path;
use crate::{Action, Class, Lane, Reason, Verdict};

pub(crate) const MAX_TUNNEL_DEPTH: u8 = 4;

pub(crate) const MALFORMED: Verdict = Verdict::row(Reason::Malformed, Lane::Unknown);

/// RFC 7112 §5: a tunnel's first fragment ends before the inner addresses.
#[inline(always)]
pub(crate) fn hidden_inner(fault: Fault, path: &Path, suspects: &Suspects) -> Option<Verdict> {
    (fault == Fault::Cut && path.continues)
        .then(|| Verdict::row(Reason::HiddenHeaders, Lane::Unknown).under(suspects.all.strictest))
}

/// A header in `bytes` cannot be read, and no other fragment will complete it.
#[inline(always)]
pub(crate) fn unreadable(fault: Fault, bytes: Bytes<'_>) -> Verdict {
    let is_snapped = fault == Fault::Cut && bytes.held().len() < bytes.wire_len();
    Verdict { reason: if is_snapped { Reason::Snapped } else { Reason::Malformed }, ..MALFORMED }
}

/// RFC 1812 §5.2.2: a packet that claims more bytes than it has is malformed. That saves none from being Dangerous.
/// Inside a tunnel's first fragment, a packet is bound to run past the frame.
#[inline(always)]
pub(crate) fn yields_to_length(verdict: Verdict, packet: &Packet, path: &Path) -> bool {
    packet.overlong && !(path.continues && path.is_tunnelled()) && verdict.class() != Class::Dangerous
}

/// RFC 8986 §4.1: a router opens no tunnel that has segments left. Should it all the same, what the rules would refuse
/// inside is still refused.
pub(crate) fn segment_routed(outer: Verdict, inner: Verdict) -> Verdict {
    let is_passing = matches!(outer.reason, Reason::Transit | Reason::Punted | Reason::UndeclaredTunnel);
    if is_passing && inner.class() != Class::Dangerous && inner.action == Action::Deliver { outer } else { inner }
}

/// RFC 5082 §5.2.1: the router may open more tunnels than are read here. `ttl` is the last one's.
#[inline(always)]
pub(crate) fn too_deep(path: &Path, ttl: Ttl, suspects: &Suspects) -> Option<Verdict> {
    (path.depth > MAX_TUNNEL_DEPTH)
        .then(|| Verdict::new(Reason::TunnelTooDeep, Lane::Unknown, ttl).under(suspects.all.strictest))
}

/// RFC 5082 §5.2.1: a tunnel that is itself a session's packet, as `ip/47`, has two verdicts. The session can
/// condemn it, but vouches for none of the packets inside, which may be anyone's flood.
pub(crate) fn session_tunnel(outer: Verdict, inner: Verdict) -> Verdict {
    let outer = outer.off_link();
    match (outer.class(), inner.class()) {
        (Class::Dangerous, Class::Dangerous) if outer.lane != Lane::Dangerous => inner,
        (Class::Dangerous, Class::Dangerous) => outer.or_harsher(inner),
        (Class::Dangerous, _) if outer.action.delivers() && !inner.action.delivers() => inner,
        (Class::Dangerous, _) => outer,
        _ if matches!(inner.reason, Reason::NotIp | Reason::Malformed) => outer,
        _ => inner,
    }
}
