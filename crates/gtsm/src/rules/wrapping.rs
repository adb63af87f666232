//! Frames that hold no IP packet to judge, and tunnels.

use hopguard_packet::{Bytes, Fault, Ttl};

use super::suspects::Suspects;
use crate::packet::Packet;
use crate::path::Path;
use crate::{Class, Lane, Reason, Verdict};

pub(crate) const MAX_TUNNEL_DEPTH: u8 = 4;

/// ARP, LACP and the like do not pass a router, so only a neighbour can have sent them.
pub(crate) const NOT_IP: Verdict = Verdict::row(Reason::NotIp, Lane::OnLink);
/// Anyone can have sent such a frame in a tunnel or under a label.
pub(crate) const WRAPPED_NOT_IP: Verdict = Verdict::row(Reason::NotIp, Lane::Unknown);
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
pub(crate) fn unless_overlong(verdict: Verdict, packet: &Packet, path: &Path) -> Verdict {
    let is_expected = path.continues && path.is_tunnelled();
    if packet.overlong && !is_expected && verdict.class() != Class::Dangerous { MALFORMED } else { verdict }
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
