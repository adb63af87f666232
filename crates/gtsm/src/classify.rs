//! The receiving rules, stated plainly. `unwrap` finds the packet that decides, this file deals with
//! fragments and tunnels, and `rows` has the verdict table.

mod overload;
mod packet;
mod passing;
mod path;
mod rows;
mod unwrap;

use hopguard_packet::{Bytes, Fragment, Ip, Ttl, Upper};

pub(crate) use self::overload::{UNREAD, may_be_remote};
pub(crate) use self::packet::{Flow, Message, Packet};
pub(crate) use self::path::Path;
pub(crate) use self::rows::sessionless;
pub(crate) use self::unwrap::{MAX_TUNNEL_DEPTH, Unwrapped};
use crate::{Action, Class, DangerousPolicy, FragmentMode, Lane, LinkId, Piece, Reason, Table, Verdict};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Judged(Verdict),
    /// A fragment for the [`FragmentBuffer`](crate::FragmentBuffer), which will judge its datagram.
    Held(Piece),
}

impl Table {
    /// Judges one frame from the wire. With no `link`, link bindings go unchecked.
    pub fn classify(&self, frame: Bytes<'_>, link: Option<LinkId>) -> Outcome {
        let (mut unwrapped, mut held) = (Unwrapped::default(), None);
        let verdict = (self.unwrap(frame, link, &mut unwrapped))
            .unwrap_or_else(|| self.judge(&mut unwrapped, &mut |piece| held = Some(piece)));
        held.map_or(Outcome::Judged(verdict), Outcome::Held)
    }

    /// The verdict means nothing if the frame is given to `hold`.
    #[inline(always)]
    pub(crate) fn judge(&self, unwrapped: &mut Unwrapped<'_>, hold: &mut impl FnMut(Piece)) -> Verdict {
        match unwrapped.fragment {
            Some(_) => self.fragment(unwrapped, hold),
            None => self.whole(unwrapped, hold),
        }
    }

    #[inline(always)]
    fn whole(&self, unwrapped: &mut Unwrapped<'_>, hold: &mut impl FnMut(Piece)) -> Verdict {
        match unwrapped.tunnel {
            Some(upper) => self.tunnel(unwrapped, upper, hold),
            None => self.packet(&unwrapped.packet, &unwrapped.path),
        }
    }

    /// A tunnel to the router whose own header has a say (RFC 5082 §5.2).
    #[inline(never)]
    fn tunnel<'a>(&self, unwrapped: &mut Unwrapped<'a>, upper: Upper<'a>, hold: &mut impl FnMut(Piece)) -> Verdict {
        let Unwrapped { packet, path, .. } = &*unwrapped;
        // The tunnel itself may be a session, as "ip/47".
        let outer = self.has_tunnel_sessions.then(|| self.packet(packet, path)).filter(|outer| outer.session.is_some());
        if let Some(outer) = outer.filter(|outer| outer.lane == Lane::Dangerous) {
            return outer;
        }
        let is_malformed = packet.overlong && !path.continues;
        let inner = self.unwrap_tunnel(upper, unwrapped).unwrap_or_else(|| self.judge(unwrapped, hold));
        match (inner.class(), outer) {
            (Class::Dangerous, _) => inner,
            _ if is_malformed => MALFORMED,
            // It vouches for none of the packets that it carries, which may be anyone's flood.
            (_, Some(outer)) if matches!(inner.reason, Reason::NotIp | Reason::Malformed) => outer,
            (_, Some(outer)) if outer.class() == Class::Dangerous && inner.action.delivers() => outer,
            _ => inner,
        }
    }

    /// A fragment to the router (RFC 5082 §5.4).
    #[inline(never)]
    fn fragment(&self, unwrapped: &mut Unwrapped<'_>, hold: &mut impl FnMut(Piece)) -> Verdict {
        let Unwrapped { frame, packet, path, fragment, tunnel } = &*unwrapped;
        if self.fragments == FragmentMode::Verify
            && let Some(piece) = fragment.as_ref().and_then(|fragment| Piece::new(self, packet, fragment, path, *frame))
        {
            // A fragment inside fragments cannot be held, and must not wait at the router unchecked.
            let verdict = piece.discard(Reason::FragmentInvalid);
            if !path.in_fragments {
                hold(piece);
            }
            return verdict;
        }
        let lane = if tunnel.is_some() { Lane::Unknown } else { packet.unknown_lane(path) };
        let unchecked = self.unchecked_fragment(path.lowest(packet.ttl), lane);
        if !matches!(fragment, Some(Fragment { offset: 0, .. })) {
            return unchecked;
        }
        (unwrapped.path.in_fragments, unwrapped.path.continues) = (true, true);
        let first = self.whole(unwrapped, hold);
        if first.class() == Class::Dangerous { self.as_fragment(first) } else { unchecked }
    }

    /// The verdict on a fragment that is neither held nor Dangerous.
    #[inline(always)]
    pub(crate) fn unchecked_fragment(&self, ttl: Ttl, lane: Lane) -> Verdict {
        self.as_fragment(Verdict::new(Reason::Fragment, lane, ttl))
    }

    #[inline(always)]
    fn as_fragment(&self, mut verdict: Verdict) -> Verdict {
        if self.fragments == FragmentMode::Drop {
            verdict.action = Action::DropFragment;
        } else if verdict.action == Action::Deliver && verdict.lane != Lane::Dangerous {
            verdict.action = Action::DeliverFragment;
        }
        verdict
    }

    /// A datagram that the fragment buffer has seen whole. `ip` holds its first bytes.
    pub(crate) fn datagram(&self, ip: &Ip<'_>, path: &Path) -> Verdict {
        if ip.fragment.is_some() {
            return Verdict::discard(Reason::FragmentInvalid, None, ip.ttl);
        }
        let mut unwrapped = Unwrapped { path: Path { in_fragments: true, ..*path }, ..Unwrapped::default() };
        unwrapped.take(ip, self.ends_here(ip.destination));
        let mut verdict = self.whole(&mut unwrapped, &mut |_| {});
        if verdict.action == Action::Deliver && matches!(verdict.lane, Lane::Unknown | Lane::OnLink) {
            verdict.action = Action::DeliverFragment;
        }
        verdict
    }
}

pub(crate) const MALFORMED: Verdict = Verdict::new(Reason::Malformed, Lane::Unknown, Ttl(0));
pub(crate) const NOT_IP: Verdict = Verdict::new(Reason::NotIp, Lane::OnLink, Ttl(0));

/// Applies a policy to a Dangerous verdict that is in the lane it would have as Unknown.
#[inline]
pub(crate) fn dangerous(verdict: Verdict, policy: DangerousPolicy) -> Verdict {
    match policy {
        DangerousPolicy::Deprioritize => Verdict { lane: Lane::Dangerous, ..verdict },
        DangerousPolicy::Drop => Verdict { lane: Lane::Dangerous, action: Action::DropDangerous, ..verdict },
        DangerousPolicy::Monitor => verdict,
    }
}
