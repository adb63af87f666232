use std::net::Ipv4Addr;

use crate::ethertype;
use crate::wrapping::udp::Overlay;
use crate::wrapping::{pppoe, snap};

/// The destination of a frame unless [`Frame::to`] names another.
pub const ROUTER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 1];
/// The source of a frame unless [`Frame::sent_by`] names another.
pub const PEER_MAC: [u8; 6] = [2, 0, 0, 0, 0, 2];

const MIN_LEN: usize = 60;

/// An Ethernet frame. Each method wraps what is there, so the last call is the outermost header.
#[derive(Clone, Debug)]
pub struct Frame {
    destination: [u8; 6],
    source: [u8; 6],
    pub(super) ethertype: u16,
    pub(super) payload: Vec<u8>,
}

impl Frame {
    pub fn new(ethertype: u16, payload: Vec<u8>) -> Self {
        Self { destination: ROUTER_MAC, source: PEER_MAC, ethertype, payload }
    }

    pub fn arp_request(sender: Ipv4Addr, target: Ipv4Addr) -> Self {
        let parts: [&[u8]; 5] = [&[0, 1, 8, 0, 6, 4, 0, 1], &PEER_MAC, &sender.octets(), &[0; 6], &target.octets()];
        Self::new(ethertype::ARP, parts.concat()).to([0xff; 6])
    }

    #[must_use]
    pub fn to(self, destination: [u8; 6]) -> Self {
        Self { destination, ..self }
    }

    #[must_use]
    pub fn sent_by(self, source: [u8; 6]) -> Self {
        Self { source, ..self }
    }

    #[must_use]
    pub fn vlan(self, id: u16) -> Self {
        self.tag(ethertype::VLAN, id)
    }

    #[must_use]
    pub fn tag(self, tag_type: u16, control: u16) -> Self {
        let header = [control.to_be_bytes(), self.ethertype.to_be_bytes()].concat();
        self.wrap(tag_type, &header)
    }

    #[must_use]
    pub fn snap(self) -> Self {
        let (ethertype, payload) = snap::wrap(self.ethertype, &self.payload);
        Self { ethertype, payload, ..self }
    }

    /// This frame in a PPPoE session. What is neither IP nor MPLS becomes LCP.
    #[doc(hidden)]
    #[must_use]
    pub fn pppoe(self) -> Self {
        let (ethertype, payload) = pppoe::wrap(self.ethertype, &self.payload);
        Self { ethertype, payload, ..self }
    }

    #[must_use]
    pub fn label(self, label: u32, ttl: u8) -> Self {
        let bottom = u32::from(self.ethertype != ethertype::MPLS);
        self.wrap(ethertype::MPLS, &(label << 12 | bottom << 8 | u32::from(ttl)).to_be_bytes())
    }

    /// This frame as the payload of a GRE tunnel that bridges Ethernet.
    #[must_use]
    pub fn bridged(self) -> Self {
        Self::new(ethertype::BRIDGED, self.bytes())
    }

    pub fn bytes(&self) -> Vec<u8> {
        [&self.destination[..], &self.source, &self.ethertype.to_be_bytes(), &self.payload].concat()
    }

    /// The bytes, padded to Ethernet's minimum.
    pub fn padded(&self) -> Vec<u8> {
        let mut bytes = self.bytes();
        bytes.resize(bytes.len().max(MIN_LEN), 0);
        bytes
    }

    fn wrap(self, ethertype: u16, header: &[u8]) -> Self {
        Self { ethertype, payload: [header, &self.payload].concat(), ..self }
    }
}

impl Overlay {
    /// The data of a UDP datagram that carries `inner`, if this tunnel can. The number picks its optional fields.
    pub fn wrap(self, inner: &Frame, choices: u16) -> Option<Vec<u8>> {
        self.carry(inner.ethertype, &inner.payload, choices)
    }
}
