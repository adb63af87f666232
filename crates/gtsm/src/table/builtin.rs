//! The built-in service of a frame. Ports and protocols are in tables so small that vector code holds them in registers.

use hopguard_packet::wrapping::pppoe;
use hopguard_packet::{Bytes, Transport, ethertype, protocol};

use crate::{BuiltinService, Protocol, Rules, ServiceId};

/// An entry has its key in its upper half. Below are the service of a protocol or a TCP port, then that of a UDP
/// port, each this wide, and then [`EITHER_END`].
pub(crate) const SERVICE_BITS: u32 = 6;
/// The port counts as a source too.
pub(crate) const EITHER_END: u32 = 1 << (2 * SERVICE_BITS);
/// `monitor` is no port's and no protocol's, so its number stands for none.
pub(crate) const NONE: u32 = 0;

const _: () = assert!(BuiltinService::Monitor as u32 == NONE && BuiltinService::ALL.len() <= 1 << SERVICE_BITS);

/// How LLC's payload starts: OSI, spanning tree, and Cisco's spanning tree for each VLAN.
const LLC: [(&[u8], BuiltinService); 3] = [
    (&[0xfe, 0xfe], BuiltinService::Isis),
    (&[0x42, 0x42], BuiltinService::Stp),
    (&[0xaa, 0xaa, 3, 0, 0, 0x0c, 1, 0x0b], BuiltinService::Stp),
];

pub(crate) struct Builtins {
    pub(crate) ports: Small,
    pub(crate) protocols: Small,
    /// A bit for each service whose name a custom one has.
    displaced: u64,
    /// A bit for each of [`Rules::capped_builtins`].
    capped: u64,
}

impl Builtins {
    pub(super) fn new(rules: &Rules) -> Self {
        let is_displaced = |builtin: &&BuiltinService| rules.services.iter().any(|own| own.name == builtin.name());
        let bits = |all, service: &BuiltinService| all | 1 << *service as u8;
        let mut builtins = Self {
            ports: Small::default(),
            protocols: Small::default(),
            displaced: BuiltinService::ALL.iter().filter(|it| it.is_optional()).filter(is_displaced).fold(0, bits),
            capped: rules.capped_builtins.iter().fold(0, bits),
        };
        let (mut ports, mut protocols) = (Vec::new(), Vec::new());
        for (service, listed) in
            BuiltinService::ALL.iter().flat_map(|it| it.protocols().iter().map(move |of| (*it, *of)))
        {
            let wider = if listed.port().is_some() { BuiltinService::Udp } else { BuiltinService::Other };
            match (listed, service as u32) {
                _ if builtins.narrowed(wider, service) != service => {}
                (Protocol::Tcp(port), number) => ports.push((port, number | EITHER_END)),
                (Protocol::Udp(port), number) => ports.push((port, number << SERVICE_BITS | EITHER_END)),
                (Protocol::UdpTo(port), number) => ports.push((port, number << SERVICE_BITS)),
                (Protocol::Ip(protocol), number) => protocols.push((protocol.into(), number)),
            }
        }
        (builtins.ports, builtins.protocols) = (Small::new(&ports), Small::new(&protocols));
        builtins
    }

    #[inline]
    pub(crate) fn is_in_use(&self, service: BuiltinService) -> bool {
        self.displaced >> service as u8 & 1 == 0
    }

    /// The `narrow` service, unless that is optional and the file caps only the `wide` one that it is a part of.
    #[inline]
    pub(crate) fn narrowed(&self, wide: BuiltinService, narrow: BuiltinService) -> BuiltinService {
        let is_capped = |service: BuiltinService| self.capped >> service as u8 & 1 != 0;
        let is_kept_wide = narrow.is_optional() && is_capped(wide) && !is_capped(narrow);
        if is_kept_wide || !self.is_in_use(narrow) { wide } else { narrow }
    }

    #[inline]
    pub(crate) fn named(&self, service: BuiltinService) -> BuiltinService {
        if self.is_in_use(service) { service } else { BuiltinService::Other }
    }

    /// A match by source port yields to one by destination port, so that choosing a source port evades no service's rate.
    #[inline]
    pub(crate) fn by_protocol(&self, transport: Transport) -> ServiceId {
        let (protocol, [to, from]) = match transport {
            Transport::Ports { protocol, source, destination } => {
                let shift = if protocol == protocol::UDP { SERVICE_BITS } else { 0 };
                let [to, from] = [destination, source].map(|port| self.ports.entry(port.into()));
                (protocol, [to >> shift, if from & EITHER_END != 0 { from >> shift } else { 0 }])
            }
            Transport::Portless { protocol } | Transport::PortsHidden { protocol } => (protocol, [0; 2]),
            Transport::Hidden => return BuiltinService::Other.into(),
        };
        let fits = [to, from, self.protocols.entry(protocol.into())].map(|bits| bits % (1 << SERVICE_BITS));
        fits.into_iter()
            .find(|number| *number != NONE)
            .map_or(BuiltinService::Other.into(), |number| ServiceId(number as u8))
    }

    /// The service of a `payload` that follows this type or length field.
    #[inline]
    pub(crate) fn by_ethertype(&self, kind: u16, payload: Bytes<'_>) -> BuiltinService {
        let service = match kind {
            ..ethertype::FIRST => LLC.iter().find(|(start, _)| payload.held().starts_with(start)).map(|(_, it)| *it),
            ethertype::PPPOE => pppoe::is_control(payload).then_some(BuiltinService::Ppp),
            _ => BuiltinService::ETHERTYPES.iter().find(|(known, _)| *known == kind).map(|(_, it)| *it),
        };
        service.map_or(BuiltinService::Other, |service| self.narrowed(BuiltinService::Other, service))
    }
}

/// A table in which each key has an entry of its own: a perfect hash.
#[derive(Default)]
pub(crate) struct Small {
    pub(crate) multiplier: u32,
    pub(crate) entries: [u32; 32],
}

impl Small {
    /// From a key's product with the multiplier to its entry's index.
    pub(crate) const SHIFT: u32 = 27;

    /// Tries multipliers until one keeps the keys apart. Any that serves all the built-in keys serves fewer too.
    fn new(keys: &[(u16, u32)]) -> Self {
        let mut small = Self { multiplier: 1, ..Self::default() };
        while !keys.iter().all(|(key, bits)| small.add((*key).into(), *bits)) {
            small = Self { multiplier: small.multiplier.wrapping_mul(0x9e37_79b9), ..Self::default() };
        }
        small
    }

    fn add(&mut self, key: u32, bits: u32) -> bool {
        let entry = &mut self.entries[(key.wrapping_mul(self.multiplier) >> Self::SHIFT) as usize];
        let is_free = *entry == 0 || *entry >> 16 == key;
        *entry |= key << 16 | bits;
        is_free
    }

    /// The key's entry, or zero if it has none.
    #[inline]
    fn entry(&self, key: u32) -> u32 {
        let entry = self.entries[(key.wrapping_mul(self.multiplier) >> Self::SHIFT) as usize];
        if entry >> 16 == key { entry } else { 0 }
    }
}
