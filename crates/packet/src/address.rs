use std::fmt;
use std::net::{IpAddr, Ipv4Addr, Ipv6Addr};

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub enum Family {
    V4,
    V6,
}

impl Family {
    /// The length of an address, in bits.
    pub const fn width(self) -> u8 {
        match self {
            Self::V4 => 32,
            Self::V6 => 128,
        }
    }
}

impl fmt::Display for Family {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(match self {
            Self::V4 => "IPv4",
            Self::V6 => "IPv6",
        })
    }
}

/// An address of either family. An IPv4 address fills the top 32 bits, so one mask serves both.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Address {
    family: Family,
    // Two words rather than a u128, whose alignment would pad every table entry.
    high: u64,
    low: u64,
}

impl Address {
    #[inline]
    pub const fn v4(bits: u32) -> Self {
        Self { family: Family::V4, high: (bits as u64) << 32, low: 0 }
    }

    #[inline]
    pub const fn v6(bits: u128) -> Self {
        Self { family: Family::V6, high: (bits >> 64) as u64, low: bits as u64 }
    }

    #[inline]
    pub const fn family(self) -> Family {
        self.family
    }

    /// The address, aligned to the most significant bit.
    #[inline]
    pub const fn bits(self) -> u128 {
        (self.high as u128) << 64 | self.low as u128
    }

    /// In 169.254.0.0/16 or fe80::/10.
    #[inline]
    pub fn is_link_local(self) -> bool {
        match self.family {
            Family::V4 => self.high >> 48 == 0xa9fe,
            Family::V6 => self.high >> 54 == 0xfe80 >> 6,
        }
    }

    /// Multicast, or the limited broadcast address.
    #[inline]
    pub fn is_group(self) -> bool {
        match self.family {
            Family::V4 => self.high >> 60 == 0xe || self.high >> 32 == 0xffff_ffff,
            Family::V6 => self.high >> 56 == 0xff,
        }
    }

    /// A destination that no router forwards to: 224.0.0.0/24, 255.255.255.255, ff02::/16 or
    /// fe80::/10. 169.254.0.0/16 is left out because routers do forward to it in practice.
    #[inline]
    pub fn is_link_scoped(self) -> bool {
        match self.family {
            Family::V4 => self.high >> 40 == 0xe0_0000 || self.high >> 32 == 0xffff_ffff,
            Family::V6 => self.high >> 48 == 0xff02 || self.is_link_local(),
        }
    }
}

impl Address {
    /// A group that routers forward and seldom join: see [`Prefix::GROUPS`].
    #[doc(hidden)]
    #[inline]
    pub fn is_routed_group(self) -> bool {
        let start = (self.high >> 32) as u32;
        let (all, unrouted) = match self.family {
            Family::V4 => Prefix::GROUPS[0],
            Family::V6 => Prefix::GROUPS[1],
        };
        let fits = |(mask, bits): &(u32, u32)| start & mask == *bits;
        fits(&all) && !unrouted.iter().any(fits)
    }
}

impl From<IpAddr> for Address {
    fn from(address: IpAddr) -> Self {
        match address {
            IpAddr::V4(v4) => Self::v4(v4.to_bits()),
            IpAddr::V6(v6) => Self::v6(v6.to_bits()),
        }
    }
}

impl From<Address> for IpAddr {
    fn from(address: Address) -> Self {
        match address.family {
            Family::V4 => Ipv4Addr::from_bits((address.high >> 32) as u32).into(),
            Family::V6 => Ipv6Addr::from_bits(address.bits()).into(),
        }
    }
}

impl fmt::Display for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        IpAddr::from(*self).fmt(f)
    }
}

impl fmt::Debug for Address {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

/// A network with its host bits clear. A single address is a prefix of full length.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct Prefix {
    family: Family,
    high: u64,
    low: u64,
    length: u8,
}

impl Prefix {
    /// The ranges of [`Address::is_link_scoped`].
    pub const LINK_SCOPED: [Self; 4] =
        [Self::v4(0xe000_0000, 24), Self::v4(!0, 32), Self::v6(0xff02, 16), Self::v6(0xfe80, 10)];
    /// The ranges of [`Address::is_group`] and [`Address::is_link_local`], which every host listens in.
    pub const EVERYONES: [Self; 5] = [
        Self::v4(0xe000_0000, 4),
        Self::v4(!0, 32),
        Self::v4(0xa9fe_0000, 16),
        Self::v6(0xff00, 8),
        Self::v6(0xfe80, 10),
    ];

    /// For each family, a mask and a value of the first 32 bits of every group, and then of those that are not routed:
    /// 224.0.0.0/23, or the permanent ff00::/12 and the scopes up to a link's.
    #[doc(hidden)]
    #[expect(clippy::type_complexity)]
    pub const GROUPS: [((u32, u32), &[(u32, u32)]); 2] = [
        ((0xf000_0000, 0xe000_0000), &[(0xffff_fe00, 0xe000_0000)]),
        ((0xff00_0000, 0xff00_0000), &[(0x00f0_0000, 0), (0x000e_0000, 0), (0x000f_0000, 0x0002_0000)]),
    ];

    const fn v4(network: u32, length: u8) -> Self {
        Self { family: Family::V4, high: (network as u64) << 32, low: 0, length }
    }

    const fn v6(first_group: u16, length: u8) -> Self {
        Self { family: Family::V6, high: (first_group as u64) << 48, low: 0, length }
    }

    /// The network of `length` bits around `address`. A length past the family's width is a host.
    #[inline]
    pub fn around(address: Address, length: u8) -> Self {
        let length = length.min(address.family.width());
        let bits = address.bits() & mask(length);
        Self { family: address.family, high: (bits >> 64) as u64, low: bits as u64, length }
    }

    /// 169.254.0.0/16 or fe80::/10.
    #[inline]
    pub fn link_local(family: Family) -> Self {
        match family {
            Family::V4 => Self::v4(0xa9fe_0000, 16),
            Family::V6 => Self::v6(0xfe80, 10),
        }
    }

    #[inline]
    pub const fn network(self) -> Address {
        Address { family: self.family, high: self.high, low: self.low }
    }

    #[inline]
    pub const fn family(self) -> Family {
        self.family
    }

    #[inline]
    pub const fn length(self) -> u8 {
        self.length
    }

    #[inline]
    pub const fn mask(self) -> u128 {
        mask(self.length)
    }

    #[inline]
    pub fn is_host(self) -> bool {
        self.length == self.family.width()
    }

    /// Wholly inside its family's link-local range.
    #[inline]
    pub fn is_link_local(self) -> bool {
        self.network().is_link_local() && self.length >= Self::link_local(self.family).length
    }

    #[inline]
    pub fn contains(self, address: Address) -> bool {
        self.family == address.family && address.bits() & self.mask() == self.network().bits()
    }
}

#[inline]
const fn mask(length: u8) -> u128 {
    !u128::MAX.unbounded_shr(length as u32)
}

impl From<Address> for Prefix {
    #[inline]
    fn from(address: Address) -> Self {
        Self::around(address, u8::MAX)
    }
}

impl fmt::Display for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_host() { self.network().fmt(f) } else { write!(f, "{}/{}", self.network(), self.length) }
    }
}

impl fmt::Debug for Prefix {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(text: &str) -> Address {
        text.parse::<IpAddr>().unwrap().into()
    }

    #[test]
    fn a_prefix_holds_only_its_own_family() {
        let everything = Prefix::around(address("::"), 0);
        assert!(everything.contains(address("2001:db8::1")));
        assert!(!everything.contains(address("192.0.2.1")));
    }

    #[test]
    fn a_prefix_clears_host_bits_and_ends_at_its_boundary() {
        let lan = Prefix::around(address("192.0.2.77"), 25);
        assert_eq!(lan.to_string(), "192.0.2.0/25");
        assert!(lan.contains(address("192.0.2.127")));
        assert!(!lan.contains(address("192.0.2.128")));
    }

    #[test]
    fn only_unforwardable_destinations_are_link_scoped() {
        for scoped in ["224.0.0.5", "255.255.255.255", "ff02::1", "febf::1"] {
            assert!(address(scoped).is_link_scoped(), "{scoped}");
        }
        for routed in ["224.0.1.1", "169.254.0.1", "ff05::1", "fec0::1"] {
            assert!(!address(routed).is_link_scoped(), "{routed}");
        }
    }
}
