//! The fast path: a burst is classified in stages, so that its table lookups overlap.
//!
//! Plain TCP and UDP take the stages here. Every other frame, and every packet the express index
//! cannot settle, gets [`Table::classify`]'s verdict. A property test holds the two equal.

mod keys;

use hopguard_packet::{Frame, scratch};

use self::keys::{Keys, Plain};
use crate::classify::{Heading, MALFORMED, dangerous, sessionless};
use crate::table::{Entry, Express, Key};
use crate::{Lane, LinkId, Piece, Reason, SessionId, Table, Verdict};

/// The most frames in a burst.
pub const BURST: usize = 64;

/// One worker's scratch space for classifying bursts.
pub struct Classifier {
    v4: Keys<u32>,
    v6: Keys<u128>,
    verdicts: [Verdict; BURST],
    held: Vec<(usize, Piece)>,
    scratch: Vec<u8>,
}

impl Default for Classifier {
    fn default() -> Self {
        Self {
            v4: Keys::default(),
            v6: Keys::default(),
            verdicts: [MALFORMED; BURST],
            held: Vec::with_capacity(BURST),
            scratch: scratch(),
        }
    }
}

impl Classifier {
    /// Judges the first [`BURST`] of `frames`. Returns a verdict for each, and, in order, the
    /// positions of those that are for the fragment buffer instead, whose verdicts mean nothing.
    #[inline]
    pub fn classify<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
    ) -> (&[Verdict], &[(usize, Piece)]) {
        let frames = &frames[..frames.len().min(BURST)];
        let mut unsettled = keys::extract(frames, link, &mut self.v4, &mut self.v6);
        unsettled |= settle(table, &table.v4, self.v4.as_slice(), &mut self.verdicts);
        unsettled |= settle(table, &table.v6, self.v6.as_slice(), &mut self.verdicts);
        self.held.clear();
        while unsettled != 0 {
            let index = unsettled.trailing_zeros() as usize;
            unsettled &= unsettled - 1;
            let mut piece = None;
            self.verdicts[index] =
                table.frame(frames[index].gather(&mut self.scratch), link, &mut piece);
            self.held.extend(piece.map(|piece| (index, piece)));
        }
        (&self.verdicts[..frames.len()], &self.held)
    }
}

/// Looks up one family's packets and judges them. Returns a bit for each frame it could not settle.
#[inline]
fn settle<K: Key>(
    table: &Table,
    express: &Express<K>,
    packets: &[Plain<K>],
    verdicts: &mut [Verdict; BURST],
) -> u64 {
    let mut entries = [None; BURST];
    for (entry, packet) in entries.iter_mut().zip(packets) {
        *entry = express.lookup(packet.source);
    }
    let mut unsettled = 0;
    for (entry, packet) in entries.iter().zip(packets) {
        let verdict = match entry {
            Some(entry) => from_peer(table, express, entry, packet),
            None => from_stranger(table, packet),
        };
        match verdict {
            Some(verdict) => verdicts[usize::from(packet.index) % BURST] = verdict,
            None => unsettled |= 1 << (usize::from(packet.index) % BURST),
        }
    }
    unsettled
}

#[inline]
fn from_peer<K: Key>(
    table: &Table,
    express: &Express<K>,
    entry: &Entry<K>,
    packet: &Plain<K>,
) -> Option<Verdict> {
    let protocol = u32::from(packet.protocol) << 16;
    let mut checks = express.checks.get(entry.check as usize..)?.iter();
    let check = loop {
        let check = checks.next()?;
        let by_source = || {
            check.service == protocol | u32::from(packet.source_port)
                && check.either_end
                && !table.known_ports.contains(packet.destination_port)
        };
        if check.service == protocol | u32::from(packet.destination_port) || by_source() {
            break check;
        }
        if check.last {
            return None;
        }
    };
    let to_local = if check.locals.is_empty() {
        entry.local == packet.destination
    } else {
        table
            .peers
            .locals(&check.locals)
            .iter()
            .any(|local| local.contains(packet.destination.address()))
    };
    if !to_local || packet.place & check.place_mask != check.place {
        return None;
    }
    let session = SessionId::from_bits(entry.session.wrapping_add(check.session_offset));
    if packet.ttl >= check.min_ttl {
        return Some(Verdict { session, ..Verdict::new(Reason::TtlOk, Lane::Trusted, packet.ttl) });
    }
    let low =
        |reason| Verdict { session, ..Verdict::new(reason, unknown_lane(packet), packet.ttl) };
    Some(match packet.is_reset {
        false => dangerous(low(Reason::LowTtl), check.dangerous),
        true if check.allows_resets => low(Reason::AllowedReset),
        true => dangerous(low(Reason::LowTtlReset), check.dangerous),
    })
}

#[inline]
fn from_stranger<K: Key>(table: &Table, packet: &Plain<K>) -> Option<Verdict> {
    if table.own.contains(packet.source.address()) {
        return None;
    }
    Some(sessionless(
        table.ends_here(packet.destination.address()),
        packet.ttl,
        unknown_lane(packet),
    ))
}

#[inline]
fn unknown_lane<K: Key>(packet: &Plain<K>) -> Lane {
    let heading = Heading { destination: packet.destination.address(), ttl: packet.ttl };
    if heading.is_on_link() { Lane::OnLink } else { Lane::Unknown }
}
