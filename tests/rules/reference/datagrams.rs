//! `fragments.mode = "verify"` (RFC 5082 §5.4): a datagram is put together, and judged by the worst of its parts.

use std::collections::BTreeMap;
use std::net::IpAddr;

use hopguard_gtsm::{Class, Lane, LinkId};

use super::headers::{Fragment, Packet};
use super::sessions::{Arrival, is_link_local};
use super::{Corner, Expected, Reference, Ruling};

#[derive(Debug)]
pub struct Piece {
    packet: Packet,
    arrival: Arrival,
}

impl Piece {
    pub(super) fn new(packet: &Packet, arrival: &Arrival) -> Self {
        Self { packet: packet.clone(), arrival: arrival.clone() }
    }

    fn fragment(&self) -> &Fragment {
        self.packet.fragment.as_ref().unwrap()
    }

    /// What the router reassembles by: RFC 791 counts the protocol, and RFC 8200 §4.5 does not.
    /// A link-local address is another host's on another VLAN.
    fn key(&self) -> (IpAddr, IpAddr, u32, Option<u8>, Option<Vec<u16>>) {
        let (Packet { from, to, .. }, Fragment { id, next, .. }) = (&self.packet, self.fragment());
        (*from, *to, *id, from.is_ipv4().then_some(*next), is_link_local(*from).then(|| self.arrival.vlans.clone()))
    }
}

impl Reference<'_> {
    /// The fate of each of `frames`, which come in this order and are followed by silence.
    pub fn verify(&self, frames: &[Vec<u8>], link: Option<LinkId>) -> Vec<Expected> {
        let mut fates = vec![Expected::discarded(); frames.len()];
        let mut waiting: BTreeMap<_, (Vec<usize>, Vec<Piece>)> = BTreeMap::new();
        for (at, frame) in frames.iter().enumerate() {
            match self.classify(frame, link) {
                Ruling::Judged(expected) => fates[at] = expected,
                Ruling::Held(piece) => {
                    let key = piece.key();
                    let (places, pieces) = waiting.entry(key.clone()).or_default();
                    places.push(at);
                    pieces.push(piece);
                    pieces.sort_by_key(|piece| piece.fragment().offset);
                    if let Some(data) = reassemble(pieces) {
                        let expected = self.datagram(pieces, &data);
                        places.iter().for_each(|place| fates[*place] = expected.clone());
                        waiting.remove(&key);
                    }
                }
            }
        }
        waiting.values().for_each(|_| self.note(Corner::NeverWhole, true));
        fates
    }

    fn datagram(&self, pieces: &[Piece], data: &[u8]) -> Expected {
        if !pieces.iter().flat_map(|piece| &piece.arrival.tunnels).all(|head| self.is_declared(*head)) {
            return Expected::discarded();
        }
        let head = &pieces[0];
        let whole = Packet { fragment: None, extras: 0, routing_headers: 0, ..head.packet.clone() };
        let whole = whole.walk(head.fragment().next, data);
        let way = |piece: &Piece| Arrival { was_reassembled: true, ..piece.arrival.clone() };
        let judge = |piece: &Piece| match self.packet(&Packet { ttl: piece.packet.ttl, ..whole.clone() }, &way(piece)) {
            Ruling::Judged(expected) => expected,
            Ruling::Held(_) => Expected::discarded(),
        };
        let worst = pieces.iter().map(judge).reduce(Expected::harsher).unwrap();
        self.note(Corner::WholeTrusted, worst.is(Class::Trusted));
        self.note(Corner::WholeCondemnedByOne, worst.is(Class::Dangerous) && judge(head).is(Class::Trusted));
        self.note(Corner::WholeError, whole.is_icmp_error());
        self.note(Corner::WholeTunnel, self.inside(&whole).is_some());

        let lane = |piece: &Piece| self.as_unknown(&Packet { ttl: piece.packet.ttl, ..whole.clone() }, &piece.arrival);
        let is_on_link = pieces.iter().all(|piece| lane(piece) == Lane::OnLink);
        let expected = if is_on_link { worst } else { worst.off_link() };
        // RFC 7112 and RFC 1858 let the router refuse such a head, and it would keep a remote sender's tail.
        let is_odd = head.packet.extras != 0
            || pieces.iter().any(|piece| !piece.arrival.is_direct())
            || head.fragment().data.len() < transport_header(&whole);
        let is_adjacent = pieces.iter().all(|piece| piece.packet.ttl == 255 && piece.arrival.is_direct());
        if is_odd && !is_adjacent { expected.or(Expected::discarded()) } else { expected }
    }
}

/// The datagram's data, if `pieces`, in order of offset, cover it exactly once.
fn reassemble(pieces: &[Piece]) -> Option<Vec<u8>> {
    let mut data = Vec::new();
    for (at, fragment) in pieces.iter().map(Piece::fragment).enumerate() {
        if fragment.offset != data.len() || fragment.more != (at + 1 < pieces.len()) {
            return None;
        }
        data.extend(&fragment.data);
    }
    Some(data)
}

fn transport_header(packet: &Packet) -> usize {
    if packet.protocol == Some(6) { 20 } else { 8 }
}
