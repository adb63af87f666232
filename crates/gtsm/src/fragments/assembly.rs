//! Puts together the start of a datagram whose fragments' lengths add up, so that it can be judged.

use hopguard_packet::{Bytes, Family, Frame, Ip, Upper, protocol, scratch};

use crate::path::Path;
use crate::rules::fragments;
use crate::{MAX_PIECES, Piece, Reason, Table, Verdict};

/// How much of a datagram is put together to read its headers.
const HEAD_LEN: usize = 512;

pub(super) struct Assembly {
    order: Vec<usize>,
    head: Vec<u8>,
    scratch: Vec<u8>,
}

impl Default for Assembly {
    fn default() -> Self {
        Self { order: Vec::with_capacity(MAX_PIECES), head: Vec::with_capacity(HEAD_LEN), scratch: scratch() }
    }
}

impl Assembly {
    /// The verdict, or why the datagram must be discarded.
    pub(super) fn judge<F: Frame>(&mut self, table: &Table, frames: &[F], pieces: &[Piece]) -> Result<Verdict, Reason> {
        self.order.clear();
        self.order.extend(0..pieces.len());
        self.order.sort_unstable_by_key(|index| pieces[*index].offset);
        self.head.clear();
        let mut length = 0;
        for (position, &index) in self.order.iter().enumerate() {
            let piece = &pieces[index];
            if usize::from(piece.offset) != length || piece.more == (position + 1 == pieces.len()) {
                return Err(Reason::FragmentOverlap);
            }
            if self.head.len() == length && length < HEAD_LEN {
                let data = frames[index].gather(&mut self.scratch).skip(piece.data_at());
                self.head.extend_from_slice(data.take(piece.length().min(HEAD_LEN - length)).held());
            }
            length = piece.end();
        }

        let first = self.order.first().map(|index| &pieces[*index]).ok_or(Reason::FragmentInvalid)?;
        let data = Bytes::partial(&self.head, length);
        let mut ip = Ip::reassembled(first.key.source, first.key.destination, first.ttl, first.next_header, data);
        if pieces.iter().any(Piece::is_tainted) && !(share_a_fate(frames, pieces) && head_is_legal(&ip, first, length))
        {
            return Err(Reason::FragmentInvalid);
        }
        let (ways, continues) = (pieces.chunk_by(|a, b| a.path == b.path), self.head.len() < length);
        let verdicts = ways.map(|way| {
            ip.ttl = way.iter().map(|piece| piece.ttl).min().unwrap_or_default();
            table.judge_datagram(&ip, &Path { continues, ..way[0].path })
        });
        let verdict = fragments::verified(verdicts).ok_or(Reason::FragmentInvalid)?;
        Ok(if pieces.iter().all(|piece| piece.path.is_direct()) { verdict } else { verdict.off_link() })
    }
}

/// Whether the router will take all of the fragments or none. With different options or tunnels, a
/// sender can have it refuse the head and keep a low-TTL tail for a real head to complete.
fn share_a_fate<F: Frame>(frames: &[F], pieces: &[Piece]) -> bool {
    let mut wrappings = frames.iter().zip(pieces).map(|(frame, piece)| {
        let options = piece.options();
        (piece.path.depth, if options.is_empty() { Some(&[][..]) } else { frame.head().held().get(options) })
    });
    wrappings.next().is_some_and(|first| first.1.is_some() && wrappings.all(|other| other == first))
}

/// IPv6 hosts refuse a first fragment that ends before the upper-layer header does (RFC 8200 §4.5),
/// and keep the other fragments.
fn head_is_legal(ip: &Ip<'_>, first: &Piece, length: usize) -> bool {
    let in_first = |upper: Upper<'_>| {
        let header_len = if upper.protocol == protocol::TCP { 20 } else { 8 };
        length - upper.payload.wire_len() + header_len <= first.length()
    };
    ip.source.family() == Family::V4 || ip.upper.is_some_and(in_first)
}
