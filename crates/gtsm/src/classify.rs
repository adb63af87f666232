//! The receiving rules, stated plainly. This file unwraps a frame; `packet` judges what is inside.

mod packet;
mod path;

use hopguard_packet::{Bytes, Ethernet, Fault, Fragment, Ip, Mpls, Network, Ttl, Tunnel, protocol};

use self::packet::Heading;
pub(crate) use self::packet::sessionless;
pub(crate) use self::path::Path;
use crate::{Action, Class, DangerousPolicy, FragmentMode, Lane, LinkId, Piece, Reason, Table, Verdict};

const MAX_TUNNEL_DEPTH: u8 = 4;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Judged(Verdict),
    /// A fragment for the [`FragmentBuffer`](crate::FragmentBuffer), which will judge its datagram.
    Held(Piece),
}

impl Table {
    /// Judges one frame from the wire. With no `link`, link bindings go unchecked.
    pub fn classify(&self, frame: Bytes<'_>, link: Option<LinkId>) -> Outcome {
        let mut held = None;
        let verdict = self.frame(frame, link, &mut held);
        held.map_or(Outcome::Judged(verdict), Outcome::Held)
    }

    /// The verdict means nothing if the frame is put in `held`.
    #[inline]
    pub(crate) fn frame(&self, frame: Bytes<'_>, link: Option<LinkId>, held: &mut Option<Piece>) -> Verdict {
        let Ok(ethernet) = Ethernet::parse(frame) else { return unread(Fault::Cut, frame) };
        if ethernet.network == Network::Other {
            return Verdict::new(Reason::NotIp, Lane::OnLink, Ttl(0));
        }
        let path = &mut Path::direct(link, ethernet.vlans);
        self.network(ethernet.network, ethernet.payload, path, &mut Holder { frame, piece: held })
    }

    /// Each layer that is unwrapped adds itself to `path`.
    fn network(&self, network: Network, mut bytes: Bytes<'_>, path: &mut Path, holder: &mut Holder<'_>) -> Verdict {
        let family = match network {
            Network::Ip(family) => Some(family),
            Network::Mpls => match Mpls::parse(bytes) {
                Ok(labels) => {
                    (bytes, path.label) = (labels.payload, Some(labels.ttl));
                    labels.family
                }
                Err(fault) => return self.unreadable(fault, bytes, path),
            },
            Network::Other => None,
        };
        let Some(family) = family else {
            return Verdict::new(Reason::NotIp, Lane::Unknown, Ttl(0));
        };
        match &Ip::parse(family, bytes, path.budget) {
            Ok(ip) => match &ip.fragment {
                Some(fragment) if self.ends_here(ip.destination) => self.fragment(ip, fragment, path, holder),
                _ => self.whole(ip, path, holder),
            },
            Err(fault) => self.unreadable(*fault, bytes, path),
        }
    }

    /// A packet, and the packet inside it if it is a tunnel to the router (RFC 5082 §5.2).
    #[inline]
    fn whole(&self, ip: &Ip<'_>, path: &mut Path, holder: &mut Holder<'_>) -> Verdict {
        let upper = match &ip.upper {
            Some(upper) if protocol::is_tunnel(upper.protocol) && self.ends_here(ip.destination) => upper,
            _ => return self.packet(ip, path),
        };
        // The tunnel itself may be a session, as "ip/47".
        let outer = self.has_tunnel_sessions.then(|| self.packet(ip, path)).filter(|outer| outer.session.is_some());
        if let Some(outer) = outer.filter(|outer| outer.lane == Lane::Dangerous) {
            return outer;
        }
        let is_malformed = ip.overlong && !path.continues;
        path.enter(ip.source, ip.budget);
        let inner = match Tunnel::parse(*upper) {
            _ if path.depth > MAX_TUNNEL_DEPTH => self.suspect(Reason::TunnelTooDeep, Heading::of(ip), path),
            Ok(tunnel) => self.network(tunnel.network, tunnel.payload, path, holder),
            Err(fault) => self.unreadable(fault, holder.frame, path),
        };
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
    fn fragment(&self, ip: &Ip<'_>, fragment: &Fragment<'_>, path: &Path, holder: &mut Holder<'_>) -> Verdict {
        if self.fragments == FragmentMode::Verify
            && let Some(piece) = Piece::new(self, ip, fragment, path, holder.frame)
        {
            if !path.in_fragments {
                *holder.piece = Some(piece);
            }
            // A fragment inside fragments cannot be held, and must not wait at the router unchecked.
            return piece.discard(Reason::FragmentInvalid);
        }
        let first = (fragment.offset == 0)
            .then(|| self.whole(ip, &mut Path { in_fragments: true, continues: true, ..*path }, holder));
        let mut verdict = first.filter(|verdict| verdict.class() == Class::Dangerous).unwrap_or_else(|| {
            let is_tunnel = ip.upper.is_some_and(|upper| protocol::is_tunnel(upper.protocol));
            let lane = if is_tunnel { Lane::Unknown } else { Heading::of(ip).unknown_lane(path) };
            Verdict::new(Reason::Fragment, lane, path.lowest(ip.ttl))
        });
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
        let path = &mut Path { in_fragments: true, ..*path };
        let mut verdict = self.whole(ip, path, &mut Holder { frame: Bytes::default(), piece: &mut None });
        if verdict.action == Action::Deliver && matches!(verdict.lane, Lane::Unknown | Lane::OnLink) {
            verdict.action = Action::DeliverFragment;
        }
        verdict
    }

    fn unreadable(&self, fault: Fault, bytes: Bytes<'_>, path: &Path) -> Verdict {
        if fault == Fault::Cut && path.continues {
            return dangerous(Verdict::new(Reason::HiddenHeaders, Lane::Unknown, Ttl(0)), self.dangerous);
        }
        unread(fault, bytes)
    }
}

fn unread(fault: Fault, bytes: Bytes<'_>) -> Verdict {
    let is_snapped = fault == Fault::Cut && bytes.held().len() < bytes.wire_len();
    Verdict { reason: if is_snapped { Reason::Snapped } else { Reason::Malformed }, ..MALFORMED }
}

/// Where a fragment that must wait is put, with the frame that its data lies in.
struct Holder<'a> {
    frame: Bytes<'a>,
    piece: &'a mut Option<Piece>,
}

pub(crate) const MALFORMED: Verdict = Verdict::new(Reason::Malformed, Lane::Unknown, Ttl(0));

/// Applies a policy to a Dangerous verdict that is in the lane it would have as Unknown.
#[inline]
pub(crate) fn dangerous(verdict: Verdict, policy: DangerousPolicy) -> Verdict {
    match policy {
        DangerousPolicy::Deprioritize => Verdict { lane: Lane::Dangerous, ..verdict },
        DangerousPolicy::Drop => Verdict { lane: Lane::Dangerous, action: Action::DropDangerous, ..verdict },
        DangerousPolicy::Monitor => verdict,
    }
}
