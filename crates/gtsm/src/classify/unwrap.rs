//! From a frame to the packet that decides its verdict, through tags, labels and tunnels.
//!
//! No session is looked up here, so a burst's frames can be unwrapped while their sessions load.

use std::ops::ControlFlow::{self, Break, Continue};

use hopguard_packet::{
    Address, Bytes, Ethernet, Family, Fault, Fragment, Ip, Mpls, Network, Ttl, Tunnel, Upper, Vlans, protocol,
};

use super::{MALFORMED, NOT_IP, Packet, Path, dangerous};
use crate::{Lane, LinkId, Reason, Table, Verdict};

pub(crate) const MAX_TUNNEL_DEPTH: u8 = 4;

/// The outermost packet of a frame that is more than a tunnel's wrapping.
#[derive(Clone, Copy)]
pub(crate) struct Unwrapped<'a> {
    pub(super) frame: Bytes<'a>,
    pub(super) path: Path,
    pub(crate) packet: Packet,
    /// If it is a fragment to the router.
    pub(super) fragment: Option<Fragment<'a>>,
    /// If it is a tunnel to the router, its payload.
    pub(super) tunnel: Option<Upper<'a>>,
}

impl Default for Unwrapped<'_> {
    #[inline]
    fn default() -> Self {
        let path = Path::direct(None, Vlans::UNTAGGED);
        Self { frame: Bytes::default(), path, packet: Packet::NONE, fragment: None, tunnel: None }
    }
}

impl<'a> Unwrapped<'a> {
    #[inline(always)]
    pub(super) fn take(&mut self, ip: &Ip<'a>, ends_here: bool) {
        (self.fragment, self.tunnel) = (None, None);
        if ends_here && let Some(fragment) = ip.fragment {
            self.fragment = Some(fragment);
        }
        if ends_here && let Some(upper) = carried(ip) {
            self.tunnel = Some(upper);
        }
        self.packet.read(ip, ends_here);
    }
}

/// The next layer in, or what [`Table::unwrap`] returns.
type Step<'a> = ControlFlow<Option<Verdict>, Tunnel<'a>>;

impl Table {
    /// Fills `out`, or else returns the frame's verdict.
    #[inline(always)]
    pub(crate) fn unwrap<'a>(
        &self,
        frame: Bytes<'a>,
        link: Option<LinkId>,
        out: &mut Unwrapped<'a>,
    ) -> Option<Verdict> {
        let Ok(Ethernet { vlans, network, payload }) = Ethernet::parse(frame) else {
            return Some(unread(Fault::Cut, frame));
        };
        if network == Network::Other {
            return Some(NOT_IP);
        }
        (out.frame, out.path) = (frame, Path::direct(link, vlans));
        self.layers(Continue(Tunnel { network, payload }), out)
    }

    /// The same for what `unwrapped` carries, which takes its place.
    pub(super) fn unwrap_tunnel<'a>(&self, upper: Upper<'a>, unwrapped: &mut Unwrapped<'a>) -> Option<Verdict> {
        let Packet { flow, ttl, budget, .. } = unwrapped.packet;
        self.layers(self.enter(flow.source, ttl, budget, upper, unwrapped), unwrapped)
    }

    /// Each layer adds itself to the path.
    #[inline(always)]
    fn layers<'a>(&self, mut step: Step<'a>, out: &mut Unwrapped<'a>) -> Option<Verdict> {
        loop {
            let Tunnel { network, payload } = match step {
                Continue(inner) => inner,
                Break(verdict) => return verdict,
            };
            // Code for one family is much shorter than code for either.
            step = match network {
                Network::Ip(Family::V4) => self.ip(Family::V4, payload, out),
                Network::Ip(Family::V6) => self.ip(Family::V6, payload, out),
                Network::Mpls => match Mpls::parse(payload) {
                    Ok(Mpls { ttl, family, payload }) => {
                        out.path.label = Some(ttl);
                        Continue(Tunnel { network: family.map_or(Network::Other, Network::Ip), payload })
                    }
                    Err(fault) => Break(Some(self.unreadable(fault, payload, &out.path))),
                },
                Network::Other => Break(Some(Verdict::new(Reason::NotIp, Lane::Unknown, Ttl(0)))),
            };
        }
    }

    #[inline(always)]
    fn ip<'a>(&self, family: Family, bytes: Bytes<'a>, out: &mut Unwrapped<'a>) -> Step<'a> {
        let ip = match Ip::parse(family, bytes, out.path.budget) {
            Ok(ip) => ip,
            Err(fault) => return Break(Some(self.unreadable(fault, bytes, &out.path))),
        };
        let ends_here = self.ends_here(ip.destination);
        if let Some(upper) = carried(&ip)
            && ends_here
            && !(ip.fragment.is_some() || ip.overlong || self.has_tunnel_sessions)
        {
            return self.enter(ip.source, ip.ttl, ip.budget, upper, out);
        }
        out.take(&ip, ends_here);
        Break(None)
    }

    #[inline(always)]
    fn enter<'a>(&self, source: Address, ttl: Ttl, budget: u8, upper: Upper<'a>, out: &mut Unwrapped<'a>) -> Step<'a> {
        out.path.enter(source, budget);
        out.path.in_strangers_tunnel |= !self.tunnels.contains(source);
        if out.path.depth > MAX_TUNNEL_DEPTH {
            return Break(Some(dangerous(Verdict::new(Reason::TunnelTooDeep, Lane::Unknown, ttl), self.dangerous)));
        }
        Tunnel::parse(upper).map_or_else(|fault| Break(Some(self.unreadable(fault, out.frame, &out.path))), Continue)
    }

    #[inline(always)]
    fn unreadable(&self, fault: Fault, bytes: Bytes<'_>, path: &Path) -> Verdict {
        std::hint::cold_path();
        if fault == Fault::Cut && path.continues {
            return dangerous(Verdict::new(Reason::HiddenHeaders, Lane::Unknown, Ttl(0)), self.dangerous);
        }
        unread(fault, bytes)
    }
}

/// The packet's payload, if it is a tunnel.
#[inline(always)]
fn carried<'a>(ip: &Ip<'a>) -> Option<Upper<'a>> {
    ip.upper.filter(|upper| protocol::is_tunnel(upper.protocol))
}

#[inline(always)]
fn unread(fault: Fault, bytes: Bytes<'_>) -> Verdict {
    let is_snapped = fault == Fault::Cut && bytes.held().len() < bytes.wire_len();
    Verdict { reason: if is_snapped { Reason::Snapped } else { Reason::Malformed }, ..MALFORMED }
}
