//! From a frame to the packet that decides its verdict, through tags, labels and tunnels.
//!
//! No session is looked up here, so a burst's frames can be decapsulated while their sessions load.

use std::ops::ControlFlow::{self, Break, Continue};

use hopguard_packet::{
    Address, Bytes, Ethernet, Family, Fault, Fragment, Ip, Mpls, Network, Ttl, Tunnel, Upper, Vlans,
};

use crate::packet::{Heading, Packet};
use crate::path::Path;
use crate::rules::wrapping::{self, NOT_IP, WRAPPED_NOT_IP};
use crate::{LinkId, Table, Verdict};

/// The outermost packet of a frame that is more than a tunnel's wrapping.
#[derive(Clone, Copy)]
pub(crate) struct Decapsulated<'a> {
    pub(super) frame: Bytes<'a>,
    pub(super) path: Path,
    pub(crate) packet: Packet,
    /// The fragment that it is, if it is for the router.
    pub(super) fragment: Option<Fragment<'a>>,
    /// If it is a tunnel to the router, its payload.
    pub(super) tunnel: Option<Upper<'a>>,
}

impl Default for Decapsulated<'_> {
    #[inline]
    fn default() -> Self {
        let path = Path::direct(None, Vlans::UNTAGGED);
        Self { frame: Bytes::default(), path, packet: Packet::NONE, fragment: None, tunnel: None }
    }
}

impl<'a> Decapsulated<'a> {
    #[inline(always)]
    pub(super) fn take(&mut self, ip: &Ip<'a>, heading: Heading) {
        (self.fragment, self.tunnel) = (None, None);
        if heading == Heading::ToRouter {
            if let Some(fragment) = ip.fragment {
                self.fragment = Some(fragment);
            }
            if let Some(upper) = ip.tunnel() {
                self.tunnel = Some(upper);
            }
        }
        self.packet.read(ip, heading);
    }
}

/// The next layer in, or what [`Table::decapsulate`] returns.
type Step<'a> = ControlFlow<Option<Verdict>, Tunnel<'a>>;

impl Table {
    /// Fills `out`, or else returns the frame's verdict.
    #[inline(always)]
    pub(crate) fn decapsulate<'a>(
        &self,
        frame: Bytes<'a>,
        link: Option<LinkId>,
        out: &mut Decapsulated<'a>,
    ) -> Option<Verdict> {
        let Ok(Ethernet { vlans, network, payload }) = Ethernet::parse(frame) else {
            return Some(wrapping::unreadable(Fault::Cut, frame));
        };
        if network == Network::Other {
            return Some(NOT_IP);
        }
        (out.frame, out.path) = (frame, Path::direct(link, vlans));
        self.layers(Continue(Tunnel { network, payload }), out)
    }

    /// Replaces `found` with the packet that it carries, or else returns the frame's verdict.
    pub(super) fn decapsulate_tunnel<'a>(&self, upper: Upper<'a>, found: &mut Decapsulated<'a>) -> Option<Verdict> {
        let Packet { flow, ttl, budget, .. } = found.packet;
        self.layers(self.enter(flow.source, ttl, budget, upper, found), found)
    }

    /// Each layer adds itself to the path.
    #[inline(always)]
    fn layers<'a>(&self, mut step: Step<'a>, out: &mut Decapsulated<'a>) -> Option<Verdict> {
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
                Network::Other => Break(Some(WRAPPED_NOT_IP)),
            };
        }
    }

    #[inline(always)]
    fn ip<'a>(&self, family: Family, bytes: Bytes<'a>, out: &mut Decapsulated<'a>) -> Step<'a> {
        let ip = match Ip::parse(family, bytes, out.path.budget) {
            Ok(ip) => ip,
            Err(fault) => return Break(Some(self.unreadable(fault, bytes, &out.path))),
        };
        let heading = self.heading(ip.destination);
        if let Some(upper) = ip.tunnel()
            && heading == Heading::ToRouter
            && !(ip.fragment.is_some() || ip.overlong || self.tunnels.has_peers)
        {
            return self.enter(ip.source, ip.ttl, ip.budget, upper, out);
        }
        out.take(&ip, heading);
        Break(None)
    }

    #[inline(always)]
    fn enter<'a>(
        &self,
        source: Address,
        ttl: Ttl,
        budget: u8,
        upper: Upper<'a>,
        out: &mut Decapsulated<'a>,
    ) -> Step<'a> {
        out.path.enter(source, budget);
        out.path.in_strangers_tunnel |= !self.tunnels.sources.contains(source);
        if let Some(verdict) = wrapping::too_deep(&out.path, ttl, &self.suspects) {
            return Break(Some(verdict));
        }
        Tunnel::parse(upper).map_or_else(|fault| Break(Some(self.unreadable(fault, out.frame, &out.path))), Continue)
    }

    #[inline(always)]
    fn unreadable(&self, fault: Fault, bytes: Bytes<'_>, path: &Path) -> Verdict {
        std::hint::cold_path();
        wrapping::hidden_inner(fault, path, &self.suspects).unwrap_or_else(|| wrapping::unreadable(fault, bytes))
    }
}

/// The packet inside every tunnel that `is_open`, as deep as the rules read.
pub fn innermost<'a>(mut ip: Ip<'a>, is_open: impl Fn(&Ip<'a>) -> bool) -> Ip<'a> {
    for _ in 0..wrapping::MAX_TUNNEL_DEPTH {
        let Some(inner) = ip.inner().filter(|_| is_open(&ip)) else { break };
        ip = inner;
    }
    ip
}
