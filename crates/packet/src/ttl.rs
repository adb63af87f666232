use std::fmt;

/// An IPv4 time to live, an IPv6 hop limit or a label's TTL.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Hash, PartialOrd, Ord)]
#[repr(transparent)]
pub struct Ttl(pub u8);

impl Ttl {
    pub const MAX: Self = Self(255);
}

impl fmt::Display for Ttl {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
