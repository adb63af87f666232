//! How a packet got here.

use hopguard_packet::{Address, Bytes, HEADER_BUDGET, Labels, Ttl, Vlans};

use crate::LinkId;

/// Where the frame arrived, and what the packet was wrapped in.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct Path {
    /// `None` where a capture does not say; link bindings then go unchecked.
    pub(crate) link: Option<LinkId>,
    pub(crate) vlans: Vlans,
    /// The TTL of the top label of the stack directly around the packet.
    pub(crate) label: Option<Ttl>,
    pub(crate) labels: Labels,
    /// Any stack around the packet has an alert label.
    pub(crate) has_alert_label: bool,
    /// The packet, or one around it, has options that the router reads.
    pub(crate) has_options: bool,
    /// It came in an overlay from a declared far end, and is for none of the addresses that the configuration names.
    pub(crate) is_tenants: bool,
    /// How many tunnels are around the packet.
    pub(crate) depth: u8,
    /// Their source, if they all have the same.
    pub(crate) tunnel: Option<Address>,
    /// One of them is from a source that the configuration does not name.
    pub(crate) in_strangers_tunnel: bool,
    /// A packet around this one is, or was, in fragments.
    pub(crate) in_fragments: bool,
    /// The bytes end where a fragment does, so what is cut off may yet reach the router.
    pub(crate) continues: bool,
    pub(crate) budget: u8,
}

impl Path {
    #[inline(always)]
    pub(crate) fn direct(link: Option<LinkId>, vlans: Vlans) -> Self {
        Self {
            link,
            vlans,
            label: None,
            labels: Labels::default(),
            has_alert_label: false,
            has_options: false,
            is_tenants: false,
            depth: 0,
            tunnel: None,
            in_strangers_tunnel: false,
            in_fragments: false,
            continues: false,
            budget: HEADER_BUDGET,
        }
    }

    /// Becomes the path of what a tunnel from `source` carries.
    #[inline(always)]
    pub(crate) fn enter(&mut self, source: Address, budget: u8) {
        if self.depth == 0 {
            self.tunnel = Some(source);
        } else if self.tunnel != Some(source) {
            self.tunnel = None;
        }
        (self.label, self.depth, self.budget) = (None, self.depth + 1, budget);
        self.labels = Labels::default();
    }

    /// Becomes the path of what lies under a `stack` of labels, of which the top one has this `ttl`.
    #[inline(always)]
    pub(crate) fn enter_labels(&mut self, ttl: Ttl, stack: Bytes<'_>) {
        (self.label, self.labels) = (Some(ttl), Labels::of(stack));
        self.has_alert_label |= self.labels.has_alert;
    }

    /// Becomes the path of what a first fragment holds.
    #[inline(always)]
    pub(crate) fn enter_first_fragment(&mut self) {
        self.in_fragments = true;
        self.continues = true;
    }

    #[inline(always)]
    pub(crate) fn is_tunnelled(&self) -> bool {
        self.depth > 0
    }

    /// Neither labelled nor tunnelled, so the IP header's TTL counts every hop.
    #[inline(always)]
    pub(crate) fn is_direct(&self) -> bool {
        !self.is_tunnelled() && self.label.is_none()
    }

    #[inline(always)]
    pub(crate) fn is_on(&self, link: Option<LinkId>) -> bool {
        self.link.zip(link).is_none_or(|(arrived, bound)| arrived == bound)
    }

    /// The lower of the IP header's TTL and the label's.
    #[inline(always)]
    pub(crate) fn lowest(&self, ttl: Ttl) -> Ttl {
        self.label.map_or(ttl, |label| label.min(ttl))
    }
}
