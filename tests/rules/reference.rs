//! The rules again, from the RFCs and docs/rules.md, as slowly and literally as they can be written.
//! It shares no parser, index or ranking with the product, and takes only frames whose lengths are right.

mod datagrams;
mod expected;
mod headers;
mod receiving;
mod sending;
mod sessions;

use std::cell::RefCell;

use hopguard_gtsm::{Rules, named_enum};

pub use datagrams::Piece;
pub use expected::Expected;
pub use receiving::Ruling;

named_enum! {
    /// The rules that a careless generator would seldom reach.
    pub enum Corner {
        UnassignedError = "an ICMPv6 error of a type outside 1-4 is a session's",
        RoutedQuote = "a quote has a routing header, and is a session's",
        ShortQuote = "a quote ends before its ports",
        CutError = "a first fragment ends before its quote's addresses",
        CutTunnel = "a first fragment ends before its inner addresses",
        CutChain = "a header chain is cut or too long",
        StricterThanDefault = "what hides its session gets a stricter policy than the default",
        OddFragment = "a first fragment has bytes beyond a multiple of eight",
        TunnelCondemned = "a session for the tunnel itself condemns it",
        InnerStricter = "the packet inside a condemned tunnel has the stricter policy",
        FragmentedTunnel = "a packet is read inside an outer first fragment",
        TransitCutTwice = "transit is fragmented inside and outside a tunnel",
        VrrpGroup = "a session covers a packet to VRRP's group",
        MicroBfd = "a session covers micro-BFD",
        Overlap = "overlapping sessions disagree",
        OverlapInLateLocal = "the stricter of them has the address after its fourth local",
        WholeTrusted = "a whole datagram is Trusted",
        WholeCondemnedByOne = "one fragment condemns a datagram that another would not",
        WholeError = "a whole datagram is an ICMP error",
        WholeTunnel = "a whole datagram is a tunnel",
        NeverWhole = "a datagram has a gap or an overlap",
        BfdFromItsRange = "BFD is raised from port 49152 or above",
        BfdWellFormed = "BFD is raised as a well-formed control packet",
        BfdReflected = "another service's answer to a BFD port is left alone",
        BfdEcho = "BFD echo is left alone",
        ErrorRaised = "the router's ICMP error is raised",
        TailRaised = "a later fragment is raised",
        TailLeft = "a later fragment is left alone like its first",
    }
}

pub struct Reference<'a> {
    rules: &'a Rules,
    corners: RefCell<Vec<Corner>>,
}

impl<'a> Reference<'a> {
    pub fn new(rules: &'a Rules) -> Self {
        Self { rules, corners: RefCell::default() }
    }

    /// Each corner that it has come to, once for each time.
    pub fn into_corners(self) -> Vec<Corner> {
        self.corners.into_inner()
    }

    fn note(&self, corner: Corner, is_met: bool) {
        self.corners.borrow_mut().extend(is_met.then_some(corner));
    }
}
