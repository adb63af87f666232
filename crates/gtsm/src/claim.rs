//! Whose share of the router a frame draws on.
//!
//! A verdict says what a frame is. Its [`Tier`] and [`Claim`] say whom it competes with, and change nothing else.

use hopguard_packet::{Address, Family};

use crate::perfect::{BUCKET_MULTIPLIER, words};
use crate::{Lane, ServiceId, named_enum};

named_enum! {
    /// A part of the router's capacity, in order of service.
    #[non_exhaustive]
    pub enum Tier {
        /// Trusted at TTL 255, outside tunnels and labels: what no remote sender can forge.
        Adjacent = "adjacent",
        OnLink = "on_link",
        /// The rest of the Trusted lane.
        Distant = "distant",
        Unknown = "unknown",
        Transit = "transit",
        Dangerous = "dangerous",
    }
}

impl Tier {
    #[inline]
    pub const fn lane(self) -> Lane {
        match self {
            Self::Adjacent | Self::Distant => Lane::Trusted,
            Self::OnLink => Lane::OnLink,
            Self::Unknown => Lane::Unknown,
            Self::Transit => Lane::Transit,
            Self::Dangerous => Lane::Dangerous,
        }
    }

    /// The tier of a lane's frames, apart from the adjacent ones.
    #[inline]
    pub const fn of(lane: Lane) -> Self {
        match lane {
            Lane::Trusted => Self::Distant,
            Lane::OnLink => Self::OnLink,
            Lane::Unknown => Self::Unknown,
            Lane::Transit => Self::Transit,
            Lane::Dangerous => Self::Dangerous,
        }
    }

    /// Whether its accounts are services. The Trusted tiers' are sessions.
    #[inline]
    pub const fn has_services(self) -> bool {
        matches!(self, Self::OnLink | Self::Unknown)
    }
}

/// The kinds of a session's traffic, which divide its share. Each keeps its order.
#[doc(hidden)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Strand {
    Other,
    Bgp,
    OtherTcp,
    Bfd,
}

impl Strand {
    pub const ALL: [Self; 4] = [Self::Other, Self::Bgp, Self::OtherTcp, Self::Bfd];
    pub(crate) const BGP_PORT: u16 = 179;
}

/// Whom a frame competes with in its tier: established or not, then its *account*, which is a session or a service,
/// then a session's strand, then its sender. It is one word, so that it can travel with the frame.
///
/// ```text
///                           31           30  29..28   27..0
///   an account below 8,192  established  0   strand   13 bits of account, 15 of sender
///   any other               established  1   strand   18 bits of account, 10 of sender
/// ```
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash)]
#[repr(transparent)]
pub struct Claim(pub(crate) u32);

impl Claim {
    pub(crate) const SENDER_BITS: u32 = 15;
    /// Senders are hashed into this many buckets, or into 1,024 in an account numbered 8,192 or more.
    pub const SENDERS: u32 = 1 << Self::SENDER_BITS;
    const LARGE_SENDER_BITS: u32 = 10;
    /// Every account's number is below this, which is more than there can be sessions.
    #[doc(hidden)]
    pub const ACCOUNTS: u32 = 1 << (Self::STRAND_SHIFT - Self::LARGE_SENDER_BITS);
    const STRAND_SHIFT: u32 = 28;
    const LARGE: u32 = 1 << 30;
    pub(crate) const ESTABLISHED: u32 = 1 << 31;
    /// A bit in an account, above its service: the frame meets the rate for fragments.
    pub const FRAGMENT_ACCOUNT: u32 = ServiceId::COUNT as u32;
    /// A bit in the account of an unread frame: a session or a declared tunnel can have its source.
    pub(crate) const EXPECTED_ACCOUNT: u32 = Self::FRAGMENT_ACCOUNT;
    /// A bit in the account of an unread frame: it is labelled.
    pub(crate) const LABELLED_ACCOUNT: u32 = 2 * Self::EXPECTED_ACCOUNT;

    /// The account of transit that only a neighbour can have sent, such as its BFD echo. Other transit's is zero.
    pub(crate) const NEIGHBOURS_ACCOUNT: u32 = 1;

    /// Only 18 bits of `account` count, which is enough for every session's number.
    #[inline]
    pub const fn new(is_established: bool, account: u32, sender: u32) -> Self {
        let rest = if account < 1 << (Self::STRAND_SHIFT - Self::SENDER_BITS) {
            account << Self::SENDER_BITS | (sender % Self::SENDERS)
        } else {
            let sender = sender % (1 << Self::LARGE_SENDER_BITS);
            Self::LARGE | (account % Self::ACCOUNTS) << Self::LARGE_SENDER_BITS | sender
        };
        Self(if is_established { Self::ESTABLISHED | rest } else { rest })
    }

    #[inline]
    pub const fn from_bits(bits: u32) -> Self {
        Self(bits)
    }

    #[inline]
    pub const fn bits(self) -> u32 {
        self.0
    }

    #[inline]
    pub const fn is_established(self) -> bool {
        self.0 & Self::ESTABLISHED != 0
    }

    #[inline]
    pub const fn account(self) -> u32 {
        (self.0 % (1 << Self::STRAND_SHIFT)) >> self.sender_bits()
    }

    #[inline]
    pub const fn sender(self) -> u32 {
        self.0 & ((1 << self.sender_bits()) - 1)
    }

    /// How many of its lowest bits are its sender.
    #[inline]
    pub(crate) const fn sender_bits(self) -> u32 {
        if self.0 & Self::LARGE == 0 { Self::SENDER_BITS } else { Self::LARGE_SENDER_BITS }
    }

    #[doc(hidden)]
    #[inline]
    pub const fn strand(self) -> Strand {
        Strand::ALL[(self.0 >> Self::STRAND_SHIFT) as usize % Strand::ALL.len()]
    }

    /// This claim, moved to another of its session's strands.
    #[doc(hidden)]
    #[inline]
    #[must_use]
    pub const fn in_strand(self, strand: Strand) -> Self {
        Self(self.0 ^ (self.strand() as u32 ^ strand as u32) << Self::STRAND_SHIFT)
    }

    /// The service of an unread frame, or of one in a tier that [`Tier::has_services`].
    #[inline]
    pub const fn service(self) -> ServiceId {
        ServiceId(self.account() as u8)
    }

    /// This claim, with a sender of zero.
    #[inline]
    #[must_use]
    pub const fn of_anyone(self) -> Self {
        Self(self.0 ^ self.sender())
    }

    /// This claim, as it would be if it were not established.
    #[inline]
    #[must_use]
    pub const fn unestablished(self) -> Self {
        Self(self.0 & !Self::ESTABLISHED)
    }
}

/// Hashes senders into buckets, after NH (RFC 4418 §5.2.2). The key is secret, so nobody can aim at another's.
#[derive(Clone, Copy)]
pub(crate) struct SenderHash(pub(crate) [u32; 4]);

impl SenderHash {
    /// An IPv6 address counts in full only if `is_whole`, and otherwise by its /64.
    #[inline]
    pub(crate) fn address(self, address: Address, is_whole: bool) -> u32 {
        let [a, b, c, d] = words(address.bits());
        let rest = if is_whole && address.family() == Family::V6 { self.product(2, c, d) } else { 0 };
        bucket(self.product(0, a, b) ^ rest)
    }

    #[inline]
    pub(crate) fn mac(self, mac: u64) -> u32 {
        bucket(self.product(0, mac as u32, (mac >> 32) as u32))
    }

    /// The bucket of a monitored session. Those numbered below [`Claim::SENDERS`] share none.
    #[inline]
    pub(crate) fn session(self, number: u32) -> u32 {
        number.wrapping_add(bucket(self.product(0, number / Claim::SENDERS, 0))) % Claim::SENDERS
    }

    #[inline]
    fn product(self, at: usize, a: u32, b: u32) -> u64 {
        u64::from(a.wrapping_add(self.0[at])) * u64::from(b.wrapping_add(self.0[at + 1]))
    }
}

#[inline]
fn bucket(product: u64) -> u32 {
    (product as u32 ^ (product >> 32) as u32).wrapping_mul(BUCKET_MULTIPLIER) >> (32 - Claim::SENDER_BITS)
}
