//! The numbers by which one header announces the next.

pub(crate) mod ethertype {
    /// A type field below this is an 802.3 length, and LLC follows.
    pub const FIRST: u16 = 0x0600;
    pub const IPV4: u16 = 0x0800;
    pub const ARP: u16 = 0x0806;
    pub const BRIDGED: u16 = 0x6558;
    pub const VLAN: u16 = 0x8100;
    pub const IPV6: u16 = 0x86dd;
    /// LACP is one of these.
    pub const SLOW_PROTOCOLS: u16 = 0x8809;
    pub const MPLS: u16 = 0x8847;
    pub const MPLS_UPSTREAM: u16 = 0x8848;
    /// LLC in a frame too long for a length field, as IS-IS sends its padded hellos.
    pub const JUMBO_LLC: u16 = 0x8870;
    pub const QINQ: u16 = 0x88a8;
    pub const LLDP: u16 = 0x88cc;
    pub const QINQ_LEGACY: u16 = 0x9100;
    #[doc(hidden)]
    pub const PPPOE_DISCOVERY: u16 = 0x8863;
    #[doc(hidden)]
    pub const PPPOE: u16 = 0x8864;
    #[doc(hidden)]
    pub const EAPOL: u16 = 0x888e;
    #[doc(hidden)]
    pub const MACSEC: u16 = 0x88e5;
    #[doc(hidden)]
    pub const PTP: u16 = 0x88f7;
    /// Connectivity fault management (802.1ag).
    #[doc(hidden)]
    pub const CFM: u16 = 0x8902;
}

pub(crate) mod protocol {
    pub const HOP_BY_HOP: u8 = 0;
    pub const ICMP: u8 = 1;
    pub const IGMP: u8 = 2;
    pub const IPV4: u8 = 4;
    pub const TCP: u8 = 6;
    pub const UDP: u8 = 17;
    pub const IPV6: u8 = 41;
    pub const ROUTING: u8 = 43;
    pub const FRAGMENT: u8 = 44;
    #[doc(hidden)]
    pub const RSVP: u8 = 46;
    pub const GRE: u8 = 47;
    pub const AH: u8 = 51;
    pub const ICMPV6: u8 = 58;
    pub const DESTINATION_OPTIONS: u8 = 60;
    pub const OSPF: u8 = 89;
    pub const PIM: u8 = 103;
    pub const VRRP: u8 = 112;
    pub const MOBILITY: u8 = 135;
    pub const MPLS: u8 = 137;
    pub const HIP: u8 = 139;
    pub const SHIM6: u8 = 140;
    #[doc(hidden)]
    pub const ETHERNET: u8 = 143;
}
