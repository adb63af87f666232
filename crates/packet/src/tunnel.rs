use crate::ethernet::{ADDRESSES_LEN, word};
use crate::wrapping::udp::UdpTunnel;
use crate::wrapping::{Contents, open_tunnel};
use crate::{
    Bytes, Ethernet, Family, Fault, HEADER_BUDGET, Ip, Mpls, Network, Transport, Ttl, Upper, Vlans, ethertype, protocol,
};

/// What a tunnel carries.
#[derive(Clone, Copy, Debug)]
pub struct Tunnel<'a> {
    pub network: Network,
    pub payload: Bytes<'a>,
}

/// A tunnel of any kind, read as far as the end of its own header.
#[doc(hidden)]
#[derive(Clone, Copy)]
pub struct Passage<'a> {
    contents: Result<Contents<'a>, Fault>,
    is_udp: bool,
}

impl<'a> Passage<'a> {
    /// The tunnel that `upper` is, given the UDP ports that the router `opens`. If the packet `goes_on` in bytes that
    /// are not here, what is cut off may make it one.
    #[inline(always)]
    pub fn of(upper: Upper<'a>, opens: &[UdpTunnel], goes_on: bool) -> Option<Self> {
        if protocol::is_tunnel(upper.protocol) {
            return Some(Self { contents: open_tunnel(upper.protocol, upper.payload), is_udp: false });
        }
        if upper.protocol != protocol::UDP || opens.is_empty() {
            return None;
        }
        let contents = match Transport::of(Some(upper)) {
            Transport::Ports { destination, .. } => {
                opens.iter().find(|tunnel| tunnel.port == destination)?.overlay.open(upper.payload).transpose()?
            }
            _ => Err(Fault::Cut),
        };
        (contents.is_ok() || goes_on).then_some(Self { contents, is_udp: true })
    }

    /// It bridges Ethernet over UDP, as an overlay does for its tenants.
    #[inline(always)]
    pub fn has_tenants(self) -> bool {
        self.is_udp && matches!(self.contents, Ok((ethertype::BRIDGED, _)))
    }

    /// The first ethertype inside it, past any Ethernet addresses, and what follows that.
    #[inline(always)]
    pub fn contents(self) -> Option<Contents<'a>> {
        match self.contents.ok()? {
            (ethertype::BRIDGED, frame) => word(frame.skip(ADDRESSES_LEN)).ok(),
            contents => Some(contents),
        }
    }

    /// What it carries under any Ethernet header, tags and framings, and the ethertype of that.
    #[inline(always)]
    pub fn open(self) -> Result<(u16, Tunnel<'a>), Fault> {
        let contents = match self.contents? {
            (ethertype::BRIDGED, frame) => word(frame.skip(ADDRESSES_LEN))?,
            // Only in an Ethernet header is a small number a length.
            (kind @ ..ethertype::FIRST, payload) => return Ok((kind, Tunnel { network: Network::Other, payload })),
            contents => contents,
        };
        Ethernet::after_type(contents).map(|(kind, ethernet)| (kind, Tunnel::of(ethernet)))
    }
}

impl<'a> Tunnel<'a> {
    /// Opens `upper`. If that is no tunnel by [`protocol::is_tunnel`], it carries [`Network::Other`].
    #[inline(always)]
    pub fn parse(upper: Upper<'a>) -> Result<Self, Fault> {
        Ok(Passage { contents: open_tunnel(upper.protocol, upper.payload), is_udp: false }.open()?.1)
    }

    #[inline(always)]
    fn of(Ethernet { network, payload, .. }: Ethernet<'a>) -> Self {
        Self { network, payload }
    }

    /// The IP packet that it holds, under any labels, and the top label's TTL.
    #[inline(always)]
    pub fn packet(self) -> Option<(Family, Bytes<'a>, Option<Ttl>)> {
        match self.network {
            Network::Ip(family) => Some((family, self.payload, None)),
            Network::Mpls => {
                let labels = Mpls::parse(self.payload).ok()?;
                Some((labels.family?, labels.payload, Some(labels.ttl)))
            }
            Network::Other => None,
        }
    }
}

impl<'a> Ip<'a> {
    /// The first IP packet of a frame, under any tags and labels, and the VLANs it is on.
    pub fn outermost(frame: Bytes<'a>) -> Option<(Vlans, Self)> {
        let ethernet = Ethernet::parse(frame).ok()?;
        let (family, packet, _) = Tunnel::of(ethernet).packet()?;
        Some((ethernet.vlans, Self::parse(family, packet, HEADER_BUDGET).ok()?))
    }

    /// Its payload, if it is a tunnel.
    #[inline(always)]
    pub fn tunnel(&self) -> Option<Upper<'a>> {
        self.upper.filter(|upper| protocol::is_tunnel(upper.protocol))
    }

    /// The tunnel that it is, given the UDP ports that the router `opens`.
    #[doc(hidden)]
    #[inline(always)]
    pub fn passage(&self, opens: &[UdpTunnel]) -> Option<Passage<'a>> {
        let upper = self.upper?;
        let is_short = self.overlong || upper.payload.held().len() < upper.payload.wire_len();
        Passage::of(upper, opens, self.fragment.map_or(is_short, |fragment| fragment.offset == 0))
    }

    /// The packet that it carries, if it is a tunnel.
    pub fn inner(&self) -> Option<Self> {
        self.inner_among(&[])
    }

    /// The packet that it carries, if it is a tunnel or is for a UDP port that the router `opens`.
    #[doc(hidden)]
    pub fn inner_among(&self, opens: &[UdpTunnel]) -> Option<Self> {
        let (family, packet, _) = self.passage(opens)?.open().ok()?.1.packet()?;
        Self::parse(family, packet, self.budget).ok()
    }
}
