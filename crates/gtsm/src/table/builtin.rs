//! The built-in service of a port or a protocol, in tables so small that vector code holds them in registers.

use hopguard_packet::{Transport, protocol};

use crate::{BuiltinService, Protocol, ServiceId};

/// An entry has its key in its upper half. Below are the service of a protocol or a TCP port, then that of a UDP
/// port, each this wide, and then [`EITHER_END`].
pub(crate) const SERVICE_BITS: u32 = 5;
/// The port counts as a source too.
pub(crate) const EITHER_END: u32 = 1 << (2 * SERVICE_BITS);
/// `monitor` is no port's and no protocol's, so its number stands for none.
pub(crate) const NONE: u32 = 0;

const _: () = assert!(BuiltinService::Monitor as u32 == NONE && BuiltinService::ALL.len() <= 1 << SERVICE_BITS);

pub(crate) static PORTS: Small = Small::new(Keys::Ports);
pub(crate) static PROTOCOLS: Small = Small::new(Keys::Protocols);

#[derive(Clone, Copy)]
enum Keys {
    Ports,
    Protocols,
}

/// A table in which each key has an entry of its own: a perfect hash.
pub(crate) struct Small {
    pub(crate) multiplier: u32,
    pub(crate) entries: [u32; 32],
}

impl Small {
    /// From a key's product with the multiplier to its entry's index.
    pub(crate) const SHIFT: u32 = 27;

    /// Tries multipliers, as the crate is compiled, until one keeps the keys apart.
    const fn new(keys: Keys) -> Self {
        let mut small = Self { multiplier: 1, entries: [0; _] };
        while !small.fill(keys) {
            small = Self { multiplier: small.multiplier.wrapping_mul(0x9e37_79b9), entries: [0; _] };
        }
        small
    }

    const fn fill(&mut self, keys: Keys) -> bool {
        let mut number = 0;
        while number < BuiltinService::ALL.len() as u32 {
            let mut rest = BuiltinService::ALL[number as usize].protocols();
            while let [listed, others @ ..] = rest {
                let (kind, key, bits) = match *listed {
                    Protocol::Tcp(port) => (Keys::Ports, port as u32, number | EITHER_END),
                    Protocol::Udp(port) => (Keys::Ports, port as u32, number << SERVICE_BITS | EITHER_END),
                    Protocol::UdpTo(port) => (Keys::Ports, port as u32, number << SERVICE_BITS),
                    Protocol::Ip(protocol) => (Keys::Protocols, protocol as u32, number),
                };
                let entry = &mut self.entries[(key.wrapping_mul(self.multiplier) >> Self::SHIFT) as usize];
                if kind as u8 == keys as u8 {
                    if *entry != 0 && *entry >> 16 != key {
                        return false;
                    }
                    *entry |= key << 16 | bits;
                }
                rest = others;
            }
            number += 1;
        }
        true
    }

    /// The key's entry, or zero if it has none.
    #[inline]
    fn entry(&self, key: u32) -> u32 {
        let entry = self.entries[(key.wrapping_mul(self.multiplier) >> Self::SHIFT) as usize];
        if entry >> 16 == key { entry } else { 0 }
    }
}

/// A match by source port yields to one by destination port, so that choosing a source port evades no service's rate.
#[inline]
pub(crate) fn service(transport: Transport) -> ServiceId {
    let (protocol, [to, from]) = match transport {
        Transport::Ports { protocol, source, destination } => {
            let shift = if protocol == protocol::UDP { SERVICE_BITS } else { 0 };
            let [to, from] = [destination, source].map(|port| PORTS.entry(port.into()));
            (protocol, [to >> shift, if from & EITHER_END != 0 { from >> shift } else { 0 }])
        }
        Transport::Portless { protocol } | Transport::PortsHidden { protocol } => (protocol, [0; 2]),
        Transport::Hidden => return BuiltinService::Other.into(),
    };
    let fits = [to, from, PROTOCOLS.entry(protocol.into())].map(|bits| bits % (1 << SERVICE_BITS));
    fits.into_iter()
        .find(|number| *number != NONE)
        .map_or(BuiltinService::Other.into(), |number| ServiceId(number as u8))
}
