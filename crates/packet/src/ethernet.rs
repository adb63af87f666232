use std::fmt;

use crate::wrapping::{Contents, WRAPPINGS, open_framing};
use crate::{Bytes, Family, Fault};

pub mod ethertype {
    pub use crate::numbers::ethertype::*;

    #[inline]
    pub const fn is_tag(ethertype: u16) -> bool {
        let mut tags = super::WRAPPINGS.tags;
        while let [tag, rest @ ..] = tags
            && *tag != ethertype
        {
            tags = rest;
        }
        !tags.is_empty()
    }
}

pub(crate) const ADDRESSES_LEN: usize = 12;
const VLAN_ID: u16 = 0x0fff;

/// The VLANs a frame travels in, outermost first. Priority tags (VLAN 0) are not VLANs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Vlans(u32);

impl Vlans {
    pub const UNTAGGED: Self = Self(0);
    /// Three or more, which no session can name.
    const MANY: Self = Self(1 << 24);

    /// This stack with one more tag inside it, given the tag's control word.
    #[inline]
    #[must_use]
    pub fn with_inner(self, control: u16) -> Self {
        match u32::from(control & VLAN_ID) {
            0 => self,
            id if self.0 <= u32::from(VLAN_ID) => Self(self.0 << 12 | id),
            _ => Self::MANY,
        }
    }

    /// The ids, outermost first. A stack deeper than two has none to give.
    pub fn ids(self) -> impl Iterator<Item = u16> {
        [self.0 >> 12, self.0].into_iter().map(|id| id as u16 & VLAN_ID).filter(|id| *id != 0)
    }

    /// A number that differs for each stack and fits 25 bits.
    #[inline]
    pub fn bits(self) -> u32 {
        self.0
    }
}

impl fmt::Display for Vlans {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let mut ids = self.ids();
        match (ids.next(), ids.next()) {
            (Some(outer), Some(inner)) => write!(f, "VLAN {outer}.{inner}"),
            (Some(id), None) => write!(f, "VLAN {id}"),
            _ if *self == Self::MANY => f.write_str("three or more VLANs"),
            _ => f.write_str("no VLAN"),
        }
    }
}

/// What a link layer or a tunnel carries.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Network {
    Ip(Family),
    Mpls,
    Other,
}

impl Network {
    #[inline]
    pub(crate) fn of(ethertype: u16) -> Self {
        match ethertype {
            ethertype::IPV4 => Self::Ip(Family::V4),
            ethertype::IPV6 => Self::Ip(Family::V6),
            _ if WRAPPINGS.labels.contains(&ethertype) => Self::Mpls,
            _ => Self::Other,
        }
    }
}

/// An Ethernet frame, read through any number of VLAN tags and framings, such as LLC/SNAP.
#[derive(Clone, Copy, Debug)]
pub struct Ethernet<'a> {
    pub vlans: Vlans,
    pub network: Network,
    pub payload: Bytes<'a>,
}

impl<'a> Ethernet<'a> {
    #[inline]
    pub fn parse(frame: Bytes<'a>) -> Result<Self, Fault> {
        Ok(Self::after_type(word(frame.skip(ADDRESSES_LEN))?)?.1)
    }

    /// Reads on from a type field. Returns the last type field too.
    #[inline(always)]
    pub(crate) fn after_type((mut kind, mut payload): Contents<'a>) -> Result<(u16, Self), Fault> {
        let mut vlans = Vlans::UNTAGGED;
        loop {
            if ethertype::is_tag(kind) {
                let (control, rest) = word(payload)?;
                vlans = vlans.with_inner(control);
                (kind, payload) = word(rest)?;
            } else if let Some(contents) = open_framing(kind, payload)? {
                (kind, payload) = contents;
            } else {
                return Ok((kind, Self { vlans, network: Network::of(kind), payload }));
            }
        }
    }

    /// The type or length field that ends this header, given the `frame` that it was read from.
    #[inline]
    pub fn ethertype(&self, frame: Bytes<'_>) -> u16 {
        let header = frame.take(frame.wire_len().saturating_sub(self.payload.wire_len())).held();
        header.last_chunk().map_or(0, |kind| u16::from_be_bytes(*kind))
    }
}

/// Splits a 16-bit field off the front of `bytes`.
#[inline(always)]
pub(crate) fn word(bytes: Bytes<'_>) -> Result<(u16, Bytes<'_>), Fault> {
    Ok((u16::from_be_bytes(*bytes.first().ok_or(Fault::Cut)?), bytes.skip(2)))
}
