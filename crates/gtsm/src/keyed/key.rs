//! A connection as 64 bits that only its two ends and this process can work out.

use hopguard_packet::{Address, Family, protocol};

use crate::perfect::{BUCKET_MULTIPLIER, HOME_MULTIPLIER, Words, words};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Key {
    /// Its top bits say where the key lies in a set.
    pub(crate) hash: u32,
    pub(crate) tag: u32,
}

/// NH (RFC 4418 §5.2.2) under a secret key. The arithmetic is on 32-bit words, so that vector code can do the same.
#[derive(Clone, Copy)]
pub(crate) struct KeyHash(pub(crate) [u32; 10]);

impl KeyHash {
    /// The ports are the peer's and then the router's.
    #[inline]
    pub(crate) fn tcp(&self, peer: Address, local: Address, [from, to]: [u16; 2]) -> Key {
        self.hash(peer, words(local.bits()), u32::from(from) << 16 | u32::from(to), protocol::TCP)
    }

    #[inline]
    pub(crate) fn udp(&self, peer: Address, local: Address, [from, to]: [u16; 2]) -> Key {
        self.hash(peer, words(local.bits()), u32::from(from) << 16 | u32::from(to), protocol::UDP)
    }

    /// A UDP flow to any of the router's addresses, since a server need not answer from the one that was asked.
    #[inline]
    pub(crate) fn asked(&self, peer: Address, ports: [u16; 2]) -> Key {
        self.udp(peer, Address::v4(0), ports)
    }

    #[inline]
    pub(crate) fn host(&self, address: Address) -> Key {
        self.hash(address, [0; 4], 0, 0)
    }

    #[inline]
    pub(crate) fn bfd(&self, peer: Address, discriminator: u32) -> Key {
        self.hash(peer, [0; 4], discriminator, protocol::UDP)
    }

    #[inline]
    pub(crate) fn mac(&self, mac: u64) -> Key {
        self.hash(Address::v4((mac >> 32) as u32), [0; 4], mac as u32, 0)
    }

    #[inline(always)]
    fn hash(&self, peer: Address, local: Words, detail: u32, protocol: u8) -> Key {
        let product = |at: usize, a: u32, b: u32| {
            u64::from(a.wrapping_add(self.0[2 * at])) * u64::from(b.wrapping_add(self.0[2 * at + 1]))
        };
        let (length, peer) = (if peer.family() == Family::V4 { 1 } else { 4 }, words(peer.bits()));
        let sum =
            (0..length).fold(product(4, detail, protocol.into()), |sum, at| sum ^ product(at, peer[at], local[at]));
        let (low, high) = (sum as u32, (sum >> 32) as u32);
        // Neighbouring addresses often share a high word, so that alone would make a poor tag.
        Key { hash: (low ^ high).wrapping_mul(BUCKET_MULTIPLIER), tag: low ^ high.wrapping_mul(HOME_MULTIPLIER) }
    }
}
