//! The stages in plain Rust: keys, lookups, verdicts.

use hopguard_packet::Frame;

use super::keys::{self, Keys, Plain};
use super::{BURST, TRUSTED};
use crate::classify::{Heading, sessionless};
use crate::table::{Entry, Express, Key};
use crate::{Lane, LinkId, SessionId, Table, Verdict};

#[derive(Default)]
pub(super) struct Portable {
    v4: Keys<u32>,
    v6: Keys<u128>,
}

impl Portable {
    /// Writes the verdicts that it can. Returns a bit for each frame that it could not settle.
    #[inline]
    pub(super) fn settle<F: Frame>(
        &mut self,
        table: &Table,
        frames: &[F],
        link: Option<LinkId>,
        verdicts: &mut [Verdict; BURST],
    ) -> u64 {
        keys::extract(frames, link, &mut self.v4, &mut self.v6)
            | settle(table, &table.v4, self.v4.as_slice(), verdicts)
            | settle(table, &table.v6, self.v6.as_slice(), verdicts)
    }
}

/// Looks up one family's packets and judges them. Returns a bit for each frame it could not settle.
#[inline]
fn settle<K: Key>(table: &Table, express: &Express<K>, packets: &[Plain<K>], verdicts: &mut [Verdict; BURST]) -> u64 {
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
fn from_peer<K: Key>(table: &Table, express: &Express<K>, entry: &Entry<K>, packet: &Plain<K>) -> Option<Verdict> {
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
        table.peers.locals(&check.locals).iter().any(|local| local.contains(packet.destination.address()))
    };
    if !to_local || packet.place & check.place_mask != check.place {
        return None;
    }
    let session = SessionId::from_bits(entry.session.wrapping_add(check.session_offset));
    let verdict = if packet.ttl >= check.min_ttl { TRUSTED } else { check.low[usize::from(packet.is_reset)] };
    Some(Verdict { session, ttl: packet.ttl, ..verdict })
}

#[inline]
fn from_stranger<K: Key>(table: &Table, packet: &Plain<K>) -> Option<Verdict> {
    if table.own.contains(packet.source.address()) {
        return None;
    }
    Some(sessionless(table.ends_here(packet.destination.address()), packet.ttl, unknown_lane(packet)))
}

#[inline]
fn unknown_lane<K: Key>(packet: &Plain<K>) -> Lane {
    let heading = Heading { destination: packet.destination.address(), ttl: packet.ttl };
    if heading.is_on_link() { Lane::OnLink } else { Lane::Unknown }
}
