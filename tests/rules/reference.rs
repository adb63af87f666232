//! The rules again, from the RFCs and docs/rules.md, as slowly and literally as they can be written.
//! It shares no parser, index or ranking with the product, and outside labels takes only right lengths.

mod datagrams;
mod expected;
mod forwarding;
mod headers;
mod receiving;
mod sending;
mod sessions;
mod wrappings;

use std::cell::RefCell;

use hopguard_gtsm::{Rules, named_enum};

pub use datagrams::Piece;
pub use expected::Expected;
pub use forwarding::HEARD;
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
        SessionInPppoe = "a packet in PPPoE is Trusted",
        SessionInUdp = "a packet in a UDP tunnel is Dangerous",
        SessionInEthernet = "a packet in protocol 143 is Dangerous",
        TunnelToGroup = "a UDP tunnel to a group is opened",
        NestedUdpTunnel = "a UDP tunnel is opened inside another tunnel",
        CutUdpTunnel = "a UDP tunnel's first fragment ends before its inner addresses",
        SessionAtLastStop = "a session has a packet by its last stop",
        Elsewhere = "a session's addresses are another VRF's",
        TenantsAddresses = "a session's addresses are a tenant's",
        SubnetAddress = "a packet is for a subnet's broadcast or anycast address",
        PuntedByOptions = "options call on the CPU",
        PuntedByLabel = "an alert label calls on the CPU",
        OptionsUnderLabel = "a label hides options from the router",
        UnheardHost = "a packet is for a host that has not been heard from",
        HeardHost = "a packet is for a host that has been heard from",
        Multicast = "routed multicast is transit",
        SegmentRouted = "SRv6 is transit",
        SegmentRoutedRefused = "a tunnel with segments left holds what is Dangerous",
        Pseudowire = "a pseudowire is transit",
        PseudowireLikeIp = "a pseudowire that starts as IP does is transit",
        Macsec = "MACsec is transit",
        TenantsPacket = "a tenant's packet is transit only because it is a tenant's",
        TenantsFrame = "a tenant's frame without IP is transit",
        TenantAsksForRouter = "a tenant's ARP asks for the router",
        TenantSolicitsRouter = "a tenant's neighbour discovery asks for the router",
        DeclaredPacket = "a service makes a packet transit",
        DeclaredFragment = "a service makes a fragment transit",
        DeclaredType = "a service makes an ethertype transit",
        BuiltInPortKept = "a transit service does not name a built-in port",
        ForwardedButPunted = "options or a label undo one of these ways to be transit",
        ForwardedInStrangersTunnel = "a stranger's tunnel undoes one of these ways to be transit",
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
