//! From a frame to the packet that decides its verdict, through tags, labels and tunnels.
//!
//! No session is looked up here, so a burst's frames can be decapsulated while their sessions load.

use std::ops::ControlFlow::{self, Break, Continue};

use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{
    Address, Bytes, Ethernet, Family, Fault, Fragment, Ip, Mpls, Network, Passage, Transport, Ttl, Tunnel, Vlans,
};

use crate::packet::{Heading, Packet};
use crate::path::Path;
use crate::rules::wrapping::{self, MALFORMED};
use crate::{LinkId, Table, Verdict};

pub(super) const V6_LEN: usize = 40;

/// The outermost packet of a frame that is more than a tunnel's wrapping.
#[derive(Clone, Copy)]
pub(crate) struct Decapsulated<'a> {
    pub(super) frame: Bytes<'a>,
    pub(super) path: Path,
    pub(crate) packet: Packet,
    /// The fragment that it is, if it is for the router.
    pub(super) fragment: Option<Fragment<'a>>,
    /// The tunnel that it is, if it is for the router.
    pub(super) tunnel: Option<Passage<'a>>,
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
    pub(super) fn take(&mut self, ip: &Ip<'a>, heading: Heading, tunnel: Option<Passage<'a>>) {
        (self.fragment, self.tunnel) = (None, tunnel);
        if heading == Heading::ToRouter
            && let Some(fragment) = ip.fragment
        {
            self.fragment = Some(fragment);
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
        let Ok(ethernet @ Ethernet { vlans, network, payload }) = Ethernet::parse(frame) else {
            return Some(wrapping::unreadable(Fault::Cut, frame));
        };
        if network == Network::Other {
            return Some(self.not_ip(ethernet.ethertype(frame), payload, &Path::direct(link, vlans)));
        }
        (out.frame, out.path) = (frame, Path::direct(link, vlans));
        self.layers(Continue(Tunnel { network, payload }), out)
    }

    /// Replaces `found` with the packet that it carries, or else returns the frame's verdict.
    pub(super) fn decapsulate_tunnel<'a>(&self, tunnel: Passage<'a>, found: &mut Decapsulated<'a>) -> Option<Verdict> {
        let Packet { flow, ttl, budget, .. } = found.packet;
        self.layers(self.enter(flow.source, ttl, budget, tunnel, found), found)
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
                    Ok(Mpls { ttl, family, payload: under }) => {
                        out.path.enter_labels(ttl, payload);
                        Continue(Tunnel { network: family.map_or(Network::Other, Network::Ip), payload: under })
                    }
                    Err(fault) => Break(Some(self.unreadable(fault, payload, &out.path))),
                },
                // Labels do not name what they carry.
                Network::Other => Break(Some(self.not_ip(0, payload, &out.path))),
            };
        }
    }

    #[inline(always)]
    fn ip<'a>(&self, family: Family, bytes: Bytes<'a>, out: &mut Decapsulated<'a>) -> Step<'a> {
        let ip = match Ip::parse(family, bytes, out.path.budget) {
            Ok(ip) => ip,
            Err(fault) => return Break(Some(self.unreadable_ip(fault, bytes, &out.path))),
        };
        self.arrive(&ip, bytes, &mut out.path);
        let heading = self.heading(ip.destination);
        if heading == Heading::Beyond {
            out.take(&ip, heading, None);
            return Break(None);
        }
        let (tunnel, is_extended) = (self.passage(&ip), family == Family::V6 && ip.budget < out.path.budget);
        if let Some(tunnel) = tunnel
            && !(ip.fragment.is_some() || ip.overlong || is_extended || self.tunnels.has_peers)
        {
            return self.enter(ip.source, ip.ttl, ip.budget, tunnel, out);
        }
        out.take(&ip, heading, tunnel);
        if is_extended {
            // A later fragment's data holds no headers.
            let later = ip.fragment.filter(|fragment| fragment.offset != 0);
            out.packet.read_route(later.map_or(bytes, |fragment| bytes.take(V6_LEN + fragment.options.len())));
            out.tunnel = tunnel.filter(|_| out.packet.flow.transport != Transport::Hidden);
        }
        Break(None)
    }

    #[inline(always)]
    fn enter<'a>(
        &self,
        source: Address,
        ttl: Ttl,
        budget: u8,
        tunnel: Passage<'a>,
        out: &mut Decapsulated<'a>,
    ) -> Step<'a> {
        out.path.enter(source, budget);
        out.path.in_strangers_tunnel |= !self.tunnels.sources.contains(source);
        out.path.is_tenants = tunnel.has_tenants() && !out.path.in_strangers_tunnel;
        if let Some(verdict) = wrapping::too_deep(&out.path, ttl, &self.suspects) {
            return Break(Some(verdict));
        }
        match tunnel.open() {
            Ok((kind, Tunnel { network: Network::Other, payload })) => {
                Break(Some(self.not_ip(kind, payload, &out.path)))
            }
            Ok((_, inner)) => Continue(inner),
            Err(fault) => Break(Some(self.unreadable(fault, out.frame, &out.path))),
        }
    }

    /// Under labels, what cannot be read as an IP packet need not be one.
    #[inline(always)]
    pub(super) fn unreadable_ip(&self, fault: Fault, bytes: Bytes<'_>, path: &Path) -> Verdict {
        let verdict = self.unreadable(fault, bytes, path);
        if verdict == MALFORMED { self.malformed(path) } else { verdict }
    }

    /// The tunnel that a packet is, should it be for the router.
    #[inline(always)]
    pub(crate) fn passage<'a>(&self, ip: &Ip<'a>) -> Option<Passage<'a>> {
        ip.passage(&self.tunnels.opens)
    }

    /// [`innermost`], through the tunnels in UDP that the router opens too.
    #[doc(hidden)]
    #[inline]
    pub fn innermost<'a>(&self, ip: Ip<'a>, is_open: impl Fn(&Ip<'a>) -> bool) -> Ip<'a> {
        innermost_among(ip, &self.tunnels.opens, is_open)
    }

    #[inline(always)]
    fn unreadable(&self, fault: Fault, bytes: Bytes<'_>, path: &Path) -> Verdict {
        std::hint::cold_path();
        wrapping::hidden_inner(fault, path, &self.suspects).unwrap_or_else(|| wrapping::unreadable(fault, bytes))
    }
}

/// The packet inside every tunnel that `is_open`, as deep as the rules read.
pub fn innermost<'a>(ip: Ip<'a>, is_open: impl Fn(&Ip<'a>) -> bool) -> Ip<'a> {
    innermost_among(ip, &[], is_open)
}

#[inline]
fn innermost_among<'a>(mut ip: Ip<'a>, opens: &[UdpTunnel], is_open: impl Fn(&Ip<'a>) -> bool) -> Ip<'a> {
    for _ in 0..wrapping::MAX_TUNNEL_DEPTH {
        let Some(inner) = ip.inner_among(opens).filter(|_| is_open(&ip)) else { break };
        ip = inner;
    }
    ip
}
