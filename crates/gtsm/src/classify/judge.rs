//! From a decapsulated frame to its verdict, through its fragments and the tunnels that have a say.

use hopguard_packet::{Bytes, Fragment, Ip, Upper};

use super::decapsulate::Decapsulated;
use crate::packet::Packet;
use crate::path::Path;
use crate::rules::case::Case;
use crate::rules::fragments;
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
        found.take(ip, self.heading(ip.destination));
        self.judge_whole(&mut found, &mut |_| {})
    }

    #[inline(always)]
    fn judge_whole(&self, found: &mut Decapsulated<'_>, hold: Hold<'_>) -> Verdict {
        match found.tunnel {
            Some(upper) => self.judge_tunnel(found, upper, hold),
            None => self.judge_packet(&found.packet, &found.path),
        }
    }

    #[inline(never)]
    fn judge_packet(&self, packet: &Packet, path: &Path) -> Verdict {
        Case { packet, path, relation: self.relation(packet, path), suspects: &self.suspects }.verdict()
    }

    /// A tunnel to the router whose own header may have a say.
    #[inline(never)]
    fn judge_tunnel<'a>(&self, found: &mut Decapsulated<'a>, upper: Upper<'a>, hold: Hold<'_>) -> Verdict {
        let Decapsulated { packet, path, .. } = *found;
        let outer = self.tunnels.has_peers.then(|| self.judge_packet(&packet, &path));
        let outer = outer.filter(|outer| outer.session.is_some());
        // The fragment buffer would forget that the tunnel was condemned.
        let hold: Hold<'_> = if outer.is_some_and(|outer| outer.lane == Lane::Dangerous) { &mut |_| {} } else { hold };
        let inner = self.decapsulate_tunnel(upper, found).unwrap_or_else(|| self.judge(found, hold));
        let verdict = outer.map_or(inner, |outer| wrapping::session_tunnel(outer, inner));
        wrapping::unless_overlong(verdict, &packet, &path)
    }

    #[inline(never)]
    fn judge_fragment(&self, found: &mut Decapsulated<'_>, hold: Hold<'_>) -> Verdict {
        let Decapsulated { frame, packet, path, fragment, tunnel } = &*found;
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
        let unchecked = fragments::unchecked(self.fragments, is_on_link).first().at(path.lowest(packet.ttl));
        if !matches!(fragment, Some(Fragment { offset: 0, .. })) {
            return unchecked;
        }
        found.path.enter_first_fragment();
        fragments::dangerous_first(self.fragments, self.judge_whole(found, hold)).unwrap_or(unchecked)
    }
}
