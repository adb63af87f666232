//! One fragment, as the fragment buffer knows it.

use std::hash::{Hash, Hasher};
use std::ops::Range;

use hopguard_packet::{Address, Bytes, Family, Fragment, Transport, Ttl, Vlans};

use crate::packet::{Flow, Packet};
use crate::path::Path;
use crate::rules::origin::Origin;
use crate::rules::session::{SessionCase, Subject};
use crate::{Reason, SessionId, Table, Verdict};

/// The most fragments in one datagram: enough for 64 KB at an MTU of 576.
pub const MAX_PIECES: usize = 128;

const MAX_LENGTH: usize = 65_535;
const V4_HEADER_LEN: usize = 20;

/// What the router reassembles by.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct DatagramKey {
    pub(crate) source: Address,
    pub(crate) destination: Address,
    id: u32,
    /// Zero for IPv6, where only the first fragment's counts.
    protocol: u8,
    /// Untagged unless the source is link-local, and so another host on each VLAN.
    scope: Vlans,
}

impl Hash for DatagramKey {
    /// Hashes as few bytes as will do, in one write: SipHash is most of what a fragment costs.
    fn hash<H: Hasher>(&self, state: &mut H) {
        let (source, destination) = (self.source.bits(), self.destination.bits());
        let rest = u64::from(self.id) | u64::from(self.protocol) << 32 | u64::from(self.scope.bits()) << 40;
        match self.source.family() {
            Family::V4 => state.write_u128(source | destination >> 32 | u128::from(rest)),
            Family::V6 => (source, destination, rest).hash(state),
        }
    }
}

/// What the buffer needs to know of a fragment between a session's two addresses.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Piece {
    pub(crate) key: DatagramKey,
    pub(crate) path: Path,
    pub(crate) ttl: Ttl,
    pub(crate) offset: u16,
    length: u16,
    pub(crate) more: bool,
    pub(crate) next_header: u8,
    /// Where its options and its data start in the frame.
    options_at: u32,
    options_len: u16,
    data_at: u32,
    /// It could be part of a datagram that the router would reassemble.
    pub(crate) valid: bool,
    tainted: bool,
    /// One of the sessions between its addresses, in the table with this serial number.
    session: SessionId,
    table: u32,
}

impl Piece {
    /// `None` unless the fragment is between a session's two addresses.
    #[inline(always)]
    pub(crate) fn new(
        table: &Table,
        packet: &Packet,
        fragment: &Fragment<'_>,
        path: &Path,
        frame: Bytes<'_>,
    ) -> Option<Self> {
        let Packet { flow: Flow { source, destination, transport }, ttl, overlong, .. } = *packet;
        let is_v4 = source.family() == Family::V4;
        let transport = if is_v4 { transport } else { Transport::Hidden };
        let (mut session, mut fitting) = (None, None);
        let (mut accepted, mut own_tunnel) = (Origin::of(path, ttl).is_adjacent(), !path.is_tunnelled());
        table.each_between(source, destination, path, |candidate| {
            session = session.or(Some(candidate.id));
            own_tunnel |= path.tunnel.is_some() && path.tunnel == candidate.policy.binding.tunnel;
            if candidate.policy.services.iter().any(|protocol| protocol.may_fit(transport)) {
                fitting = fitting.or(Some(candidate.id));
                accepted |= SessionCase::new(candidate.policy, Subject::Hidden, packet, path).objection().is_none();
            }
        });
        let session = fitting.or(session)?;

        let length = fragment.data.wire_len();
        let headers = fragment.options.len() + if is_v4 { V4_HEADER_LEN } else { 0 };
        let fits = headers + usize::from(fragment.offset) + length <= MAX_LENGTH;
        let aligned = length != 0 && (!fragment.more || length.is_multiple_of(8));
        let position = |part: &[u8]| part.as_ptr().addr().wrapping_sub(frame.held().as_ptr().addr()) as u32;
        Some(Self {
            key: DatagramKey {
                source,
                destination,
                id: fragment.id,
                protocol: if is_v4 { fragment.next_header } else { 0 },
                scope: if source.is_link_local() { path.vlans } else { Vlans::UNTAGGED },
            },
            path: *path,
            ttl,
            offset: fragment.offset,
            length: length as u16,
            more: fragment.more,
            next_header: fragment.next_header,
            options_at: position(fragment.options),
            options_len: fragment.options.len() as u16,
            data_at: position(fragment.data.held()),
            // In a stranger's tunnel the sender can have the router take some parts and not others.
            valid: fits && aligned && !overlong && own_tunnel,
            tainted: !accepted,
            session,
            table: table.serial,
        })
    }

    /// No session would accept it: its TTL is low, or it came the wrong way.
    pub fn is_tainted(&self) -> bool {
        self.tainted
    }

    /// No sender beyond the link could have made it.
    pub fn is_adjacent(&self) -> bool {
        Origin::of(&self.path, self.ttl).is_adjacent()
    }

    /// The verdict on this fragment when the buffer is full.
    pub fn evicted(&self) -> Verdict {
        self.discard(Reason::FragmentEvicted)
    }

    #[inline]
    pub(crate) fn discard(&self, reason: Reason) -> Verdict {
        Verdict::discard(reason, Some(self.session), self.path.lowest(self.ttl))
    }

    /// The verdict that discards it, which names its session only if it was found in this `table`.
    pub(crate) fn discard_under(&self, table: &Table, reason: Reason) -> Verdict {
        Verdict { session: Some(self.session).filter(|_| self.table == table.serial), ..self.discard(reason) }
    }

    pub(crate) fn length(&self) -> usize {
        self.length.into()
    }

    pub(crate) fn end(&self) -> usize {
        usize::from(self.offset) + self.length()
    }

    pub(crate) fn options(&self) -> Range<usize> {
        self.options_at as usize..self.options_at as usize + usize::from(self.options_len)
    }

    pub(crate) fn data_at(&self) -> usize {
        self.data_at as usize
    }
}
