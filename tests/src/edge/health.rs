//! How the edge's sessions stand, by the daemons' own account.

use std::fmt;

use crate::{Bird, Frr};

const PROTOCOLS: [&str; 3] = ["BGP", "BFD", "OSPF"];

/// Counts for BGP, BFD and OSPF.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Health {
    /// Sessions that are up at both ends.
    up: [usize; 3],
    /// How often one has gone down.
    drops: [u64; 3],
}

impl Health {
    pub const UNHARMED: Self = Self { up: [6, 4, 2], drops: [0; 3] };

    pub(super) fn of(router: &Bird, upstream: &Frr, far: &Frr) -> Self {
        Self {
            up: [
                router.established().min(upstream.established() + far.established()),
                router.bfd_up().min(upstream.bfd_up() + far.bfd_up()),
                router.ospf_full().min(upstream.ospf_full()),
            ],
            drops: [
                upstream.bgp_drops() + far.bgp_drops(),
                upstream.bfd_drops() + far.bfd_drops(),
                router.ospf_drops(),
            ],
        }
    }

    pub(super) fn is_all_up(self) -> bool {
        self.up == Self::UNHARMED.up
    }

    /// Without the drops that `earlier` had counted.
    #[must_use]
    pub fn since(self, earlier: Self) -> Self {
        Self { drops: [0, 1, 2].map(|at| self.drops[at] - earlier.drops[at]), ..self }
    }
}

/// A line for each protocol.
impl fmt::Display for Health {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        PROTOCOLS.iter().enumerate().try_for_each(|(at, protocol)| {
            writeln!(f, "{protocol}: {} of {} up, {} drops.", self.up[at], Self::UNHARMED.up[at], self.drops[at])
        })
    }
}
