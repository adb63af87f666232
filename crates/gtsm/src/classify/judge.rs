//! From a decapsulated frame to its verdict, through its fragments and the tunnels that have a say.

use hopguard_packet::{Address, Bytes, Fragment, Ip, Passage};

use super::decapsulate::Decapsulated;
use crate::packet::{Heading, Packet};
use crate::path::Path;
use crate::rules::case::Case;
use crate::rules::fragments;
use crate::rules::sessionless::Sessionless;
use crate::rules::wrapping;
use crate::{FragmentMode, Lane, LinkId, Piece, Reason, Table, Verdict};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Outcome {
    Judged(Verdict),
    /// A fragment for the [`FragmentBuffer`](crate::FragmentBuffer), which will judge its datagram.
    Held(Piece),
}

/// Takes a fragment that is to wait for the rest of its datagram. Its verdict then means nothing.
pub(crate) type Hold<'a> = &'a mut dyn FnMut(Piece);

impl Table {
    /// Judges one frame from the wire. With no `link`, link bindings go unchecked.
    pub fn classify(&self, frame: Bytes<'_>, link: Option<LinkId>) -> Outcome {
        let (mut found, mut held) = (Decapsulated::default(), None);
        let verdict = (self.decapsulate(frame, link, &mut found))
            .unwrap_or_else(|| self.judge(&mut found, &mut |piece| held = Some(piece)));
        held.map_or(Outcome::Judged(verdict), Outcome::Held)
    }

    #[inline(always)]
    pub(crate) fn judge(&self, found: &mut Decapsulated<'_>, hold: Hold<'_>) -> Verdict {
        match found.fragment {
            Some(_) => self.judge_fragment(found, hold),
            None => self.judge_whole(found, hold),
        }
    }

    /// A datagram that the fragment buffer has seen whole. `ip` holds its first bytes.
    pub(crate) fn judge_datagram(&self, ip: &Ip<'_>, path: &Path) -> Verdict {
        if ip.fragment.is_some() {
            return Verdict::discard(Reason::FragmentInvalid, None, ip.ttl);
        }
        let mut found = Decapsulated { path: Path { in_fragments: true, ..*path }, ..Decapsulated::default() };
        let heading = self.heading(ip.destination);
        found.take(ip, heading, self.passage(ip).filter(|_| heading == Heading::ToRouter));
        self.judge_whole(&mut found, &mut |_| {})
    }

    #[inline(always)]
    fn judge_whole(&self, found: &mut Decapsulated<'_>, hold: Hold<'_>) -> Verdict {
        match found.tunnel {
            Some(tunnel) => self.judge_tunnel(found, tunnel, hold),
            None => self.judge_packet(&found.packet, &found.path),
        }
    }

    #[inline(never)]
    fn judge_packet(&self, packet: &Packet, path: &Path) -> Verdict {
        let (relation, sessionless) = (self.relation(packet, path), self.sessionless(packet, path));
        let verdict = Case { packet, path, relation, sessionless, suspects: &self.suspects }.verdict();
        self.unless_overlong(verdict, packet, path)
    }

    #[inline(always)]
    fn unless_overlong(&self, verdict: Verdict, packet: &Packet, path: &Path) -> Verdict {
        if wrapping::yields_to_length(verdict, packet, path) { self.malformed(path) } else { verdict }
    }

    /// A tunnel to the router whose own header may have a say.
    #[inline(never)]
    fn judge_tunnel<'a>(&self, found: &mut Decapsulated<'a>, tunnel: Passage<'a>, hold: Hold<'_>) -> Verdict {
        let Decapsulated { packet, path, .. } = *found;
        let is_routed_on = self.is_segment_routed(&packet);
        let outer = (self.tunnels.has_peers || is_routed_on).then(|| self.judge_packet(&packet, &path));
        let outer = outer.filter(|outer| outer.session.is_some() || is_routed_on);
        // The fragment buffer would forget that the tunnel was condemned.
        let hold: Hold<'_> = if outer.is_some_and(|outer| outer.lane == Lane::Dangerous) { &mut |_| {} } else { hold };
        let inner = self.decapsulate_tunnel(tunnel, found).unwrap_or_else(|| self.judge(found, hold));
        let verdict = match outer {
            Some(outer) if outer.session.is_some() => wrapping::session_tunnel(outer, inner),
            Some(outer) => wrapping::segment_routed(outer, inner),
            None => inner,
        };
        self.unless_overlong(verdict, &packet, &path)
    }

    #[inline(never)]
    fn judge_fragment(&self, found: &mut Decapsulated<'_>, hold: Hold<'_>) -> Verdict {
        let Decapsulated { frame, packet, path, fragment, tunnel } = &*found;
        // The router would join it to a session's datagram at an address that the buffer does not know it by.
        if self.fragments == FragmentMode::Verify && self.may_be_routed_to_a_session(packet, path) {
            return Verdict::discard(Reason::FragmentInvalid, None, path.lowest(packet.ttl));
        }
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
        let is_on_link = tunnel.is_none() && packet.is_on_link(path);
        let is_first = matches!(fragment, Some(Fragment { offset: 0, .. }));
        let is_declared = self.services.has_transit() && tunnel.is_none() && self.declares(packet, path, is_first);
        let unchecked =
            fragments::unchecked(self.fragments, is_on_link, is_declared).first().at(path.lowest(packet.ttl));
        if !is_first {
            return unchecked;
        }
        found.path.enter_first_fragment();
        fragments::dangerous_first(self.fragments, self.judge_whole(found, hold)).unwrap_or(unchecked)
    }

    #[inline(always)]
    fn may_be_routed_to_a_session(&self, packet: &Packet, path: &Path) -> bool {
        packet.has_two_routes
            || packet.route.is_some_and(|route| self.has_session_between(packet.flow.source, route.last_stop, path))
    }

    #[inline(never)]
    fn has_session_between(&self, peer: Address, local: Address, path: &Path) -> bool {
        let mut is_found = false;
        self.each_between(peer, local, path, |_| is_found = true);
        is_found
    }

    /// Whether a service would make a fragment transit, were it whole. None does so between a session's addresses.
    #[inline(never)]
    fn declares(&self, packet: &Packet, path: &Path, is_first: bool) -> bool {
        let is_sessions = self.has_session_between(packet.flow.source, packet.flow.destination, path)
            || self.may_be_routed_to_a_session(packet, path);
        let may_pass = self.router.has_transit() && !(path.in_fragments || is_sessions || packet.overlong);
        let is_declared = may_pass && !(is_first && packet.flow.transport.is_hidden()) && self.is_declared(packet);
        let facts =
            Sessionless { is_declared, is_routed_on: false, is_tenants: false, ..self.sessionless(packet, path) };
        facts.rows().first().lane == Lane::Transit
    }
}
