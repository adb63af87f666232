//! The first stage: the headers of a batch of frames, field by field.

use hopguard_packet::wrapping::WRAPPINGS;
use hopguard_packet::wrapping::pppoe::NETWORKS;
use hopguard_packet::wrapping::udp::UdpTunnel;
use hopguard_packet::{Family, Labels, Ttl, Window, ethertype, protocol};

use super::fields::{Header, ethernet, fragment, icmp, ipv4, ipv6, label, pppoe, tag, transport};
use super::lookup::Addresses;
use crate::rules::opaque::Opaque;
use crate::rules::origin::Origin;
use crate::rules::sessionless::LAST_HOP;
use crate::table::checks::PORT_BITS;
use crate::vector::{Mask, Vector};

/// Reading starts here, so that each word of the IP header falls in one column: the ethertype ends
/// column 0, and the header starts at column 1.
const START: usize = 10;
const ETHERNET_LEN: u32 = 14;
/// Under this many labels and two tags, the window still holds IPv6's addresses.
const MAX_LABELS: usize = 3;
/// From these offsets of an IPv6 header on, the window lacks TCP's flags, a fragment's ports, and any ports.
const FLAGS_CUT: u32 = 22;
const FRAGMENT_PORTS_CUT: u32 = 26;
const PORTS_CUT: u32 = 34;
const VLAN_ID_BITS: u32 = 12;

/// A vector for each word of the frames, from [`START`] on.
type Columns<V> = [V; 16];

/// Evaluates `$body` with the constant `$wide`, which is true if a batch has any IPv6. Code for IPv4 alone is shorter.
macro_rules! by_width {
    ($headers:expr, |$wide:ident| $body:expr) => {
        if $headers.v6.any() {
            const $wide: bool = true;
            $body
        } else {
            const $wide: bool = false;
            $body
        }
    };
}
pub(super) use by_width;

#[derive(Clone, Copy)]
pub(super) struct Headers<V: Vector> {
    /// The frames that hold all of a well-formed IP packet. Addresses and TTLs mean something only there.
    pub(super) ip: V::Mask,
    /// Those that are IPv6. Without any, an address's last three words are not written.
    pub(super) v6: V::Mask,
    /// Unfragmented TCP or UDP, with no options or extension headers.
    pub(super) plain: V::Mask,
    /// Pings and their replies, and protocols that have no ports and can hide nothing, such as ESP.
    pub(super) portless: V::Mask,
    pub(super) udp_fragments: V::Mask,
    pub(super) resets: V::Mask,
    /// Unfragmented tunnels, with no options or extension headers.
    pub(super) tunnels: V::Mask,
    /// IPv6 that starts with a routing header.
    pub(super) routed: V::Mask,
    /// IPv4 with options, and IPv6 that starts with a hop-by-hop header.
    pub(super) options: V::Mask,
    pub(super) any_fragments: V::Mask,
    /// Those whose ports are read: the plain ones, also under labels, and UDP's first fragments.
    pub(super) ported: V::Mask,
    /// Under MPLS labels, whatever is there. They are never among the [`Self::common`].
    pub(super) labelled: V::Mask,
    /// What the labels mean. It is written only for a batch that has any.
    pub(super) labels: Labels<V::Mask>,
    /// Of the labelled, those whose stack has been read to its end, and of those the ones that do not go on as IP does.
    pub(super) unlabelled: V::Mask,
    pub(super) unlike_ip: V::Mask,
    /// Of the labelled, those whose top label's TTL is above [`LAST_HOP`].
    pub(super) label_has_hops_left: V::Mask,
    /// The last type field. It is written only for a batch that has frames that are [`Self::not_ip`].
    pub(super) ethertype: V,
    /// Those whose type field announces neither IP nor any wrapping, such as ARP.
    pub(super) not_ip: V::Mask,
    /// Those of the [`Self::common`] that are looked up among the peers. The next stage sets this.
    pub(super) candidates: V::Mask,
    pub(super) source: [V; 4],
    pub(super) destination: [V; 4],
    /// The two ports, each with the protocol in the bits above [`PORT_BITS`].
    pub(super) from_port: V,
    pub(super) to_port: V,
    /// Under labels, the lower of the top one's and the IP header's.
    pub(super) ttl: V,
    /// The link and the VLANs, as [`arrival`](crate::table::checks::arrival) packs them.
    pub(super) arrival: V,
    /// Where a plain packet's TCP or UDP header or a tunnel's payload starts in the frame, and how much follows from there.
    pub(super) transport_at: V,
    pub(super) transport_len: V,
}

impl<V: Vector> Headers<V> {
    pub(super) fn new(any: V) -> Self {
        let (none, words) = (any.none(), [any; 4]);
        Self {
            ip: none,
            plain: none,
            portless: none,
            udp_fragments: none,
            v6: none,
            resets: none,
            tunnels: none,
            any_fragments: none,
            ported: none,
            routed: none,
            options: none,
            labelled: none,
            labels: no_labels(none),
            unlabelled: none,
            unlike_ip: none,
            label_has_hops_left: none,
            ethertype: any,
            not_ip: none,
            candidates: none,
            source: words,
            destination: words,
            from_port: any,
            to_port: any,
            ttl: any,
            arrival: any,
            transport_at: any,
            transport_len: any,
        }
    }

    /// Reads a batch. An untagged frame gets this `arrival`. Returns whether any frame is IPv6 or PPPoE, in which
    /// case nothing is read without `WIDE`.
    #[inline(always)]
    pub(super) fn read<const WIDE: bool>(&mut self, windows: &[&Window], lengths: V, arrival: u32) -> bool {
        let (any, windows) = (lengths, &windows[..V::WIDTH]);
        let mut columns = [any; 16];
        // Three blocks hold all that IPv4 needs, and IPv6 needs a fourth.
        if WIDE {
            columns.copy_from_slice(any.transpose::<4>(|at| windows[at][START..].as_chunks().0).as_flattened());
        } else {
            let blocks = any.transpose::<3>(|at| windows[at][START..].as_chunks().0);
            columns[..12].copy_from_slice(blocks.as_flattened());
        }
        let (once, twice) = (is_tag(columns[0]), is_tag(columns[0]) & is_tag(columns[1]));
        let mut kind = columns[0];
        let (mut vlans, mut start) = (any.splat(0), any.splat(ETHERNET_LEN));
        if once.any() {
            kind = kind.but(once, columns[1]).but(twice, columns[2]);
            untag(&mut columns, once, &mut vlans, &mut start);
            if twice.any() {
                untag(&mut columns, twice, &mut vlans, &mut start);
            }
        }
        let (mut v4, mut v6) = (is_type(kind, ethertype::IPV4), is_type(kind, ethertype::IPV6));
        let (mut labelled, mut label_ttl, mut in_ppp) = (any.none(), any, any.none());
        self.not_ip = any.none();
        if (!(v4 | v6)).any() {
            let has_header = !start.exceeds(lengths);
            labelled = has_header & is_any_type(kind, WRAPPINGS.labels);
            self.not_ip = has_header & !(v4 | v6 | labelled | is_tag(kind) | is_framing(kind));
            self.ethertype = Header(&[kind]).get(ethernet::TYPE);
            in_ppp = is_type(kind, ethertype::PPPOE);
            if WIDE && in_ppp.any() {
                let number = next(&columns).get(pppoe::PROTOCOL);
                (v4, v6) =
                    (v4 | in_ppp & number.is(NETWORKS[0].0.into()), v6 | in_ppp & number.is(NETWORKS[1].0.into()));
                for _ in 0..pppoe::WORDS {
                    step_over(&mut columns, in_ppp, &mut start);
                }
            }
            if labelled.any() {
                label_ttl = next(&columns).get(label::TTL);
                self.label_has_hops_left = label_ttl.exceeds(any.splat(LAST_HOP.0.into()));
                let ended = unlabel(&mut columns, labelled, &mut start, &mut self.labels) & lengths.exceeds(start);
                let ip = next(&columns);
                (v4, v6) = (v4 | ended & ip.has(ipv4::VERSION, 4), v6 | ended & ip.has(ipv6::VERSION, 6));
                (self.unlabelled, self.unlike_ip) = (ended, ended & !(v4 | v6));
            }
        }
        let is_wide = (v6 | in_ppp).any();
        if WIDE || !is_wide {
            self.arrival = vlans | any.splat(arrival);
            self.read_ip::<WIDE>(next(&columns), v4, v6, start, lengths - start);
            self.labelled = labelled;
            if labelled.any() {
                self.ttl = self.ttl.but(labelled, self.ttl.min(label_ttl));
                (self.plain, self.portless) = (self.plain & !labelled, self.portless & !labelled);
                self.udp_fragments = self.udp_fragments & !labelled;
            }
            if WIDE && (v6 & start.at_least(FLAGS_CUT)).any() {
                self.forget_past_window(start);
            }
        }
        is_wide
    }

    /// Takes back what was read of IPv6 packets that `start` too late for the window.
    #[inline(always)]
    fn forget_past_window(&mut self, start: V) {
        // TCP's flags matter to a verdict only below a session's floor.
        let flagless = self.v6 & start.at_least(FLAGS_CUT) & self.protocol().is(protocol::TCP.into());
        self.plain = self.plain & !(flagless & !self.ttl.is(Ttl::MAX.0.into()));
        self.resets = self.resets & !flagless;
        let portless = self.v6 & (start.at_least(PORTS_CUT) | self.any_fragments & start.at_least(FRAGMENT_PORTS_CUT));
        (self.ported, self.udp_fragments) = (self.ported & !portless, self.udp_fragments & !portless);
    }

    /// Takes the packets to the UDP ports that the router `opens` for tunnels.
    #[inline(always)]
    pub(super) fn open(&mut self, opens: &[UdpTunnel]) {
        let mut found = self.ttl.none();
        for tunnel in opens {
            found =
                found | self.ported & self.to_port.is(u32::from(protocol::UDP) << PORT_BITS | u32::from(tunnel.port));
        }
        self.tunnels = self.tunnels | found & !self.any_fragments;
        (self.plain, self.udp_fragments) = (self.plain & !found, self.udp_fragments & !found);
    }

    /// The facts of the frames that hold no IP packet, but for what the table and the type field say.
    #[inline(always)]
    pub(super) fn opaque(&self, has_transit: bool) -> Opaque<V::Mask> {
        let (none, labels) = (self.ttl.none(), self.labels());
        Opaque {
            has_transit: if has_transit { !none } else { none },
            is_wrapped: self.labelled,
            in_strangers_tunnel: none,
            is_malformed: self.labelled & !self.unlike_ip,
            label_has_hops_left: self.labelled & self.label_has_hops_left,
            has_null_label: labels.has_null,
            has_alert_label: labels.has_alert,
            has_options: none,
            is_macsec: none,
            is_tenants: none,
            is_declared: none,
        }
    }

    /// What the labels of each frame mean.
    #[inline(always)]
    pub(super) fn labels(&self) -> Labels<V::Mask> {
        if self.labelled.any() { self.labels } else { no_labels(self.labelled) }
    }

    /// The frames that the stages can judge when they are for the router.
    #[inline(always)]
    pub(super) fn common(&self) -> V::Mask {
        self.plain | self.portless | self.udp_fragments
    }

    #[inline(always)]
    pub(super) fn sources<const WIDE: bool>(&self) -> Addresses<'_, V, WIDE> {
        Addresses { words: &self.source, v6: self.v6 }
    }

    #[inline(always)]
    pub(super) fn destinations<const WIDE: bool>(&self) -> Addresses<'_, V, WIDE> {
        Addresses { words: &self.destination, v6: self.v6 }
    }

    /// The origin of each outermost packet. Whether that is itself a tunnel is the caller's to add.
    #[inline(always)]
    pub(super) fn origin(&self) -> Origin<V::Mask> {
        Origin { is_wrapped: self.labelled, has_ttl_255: self.ip & self.ttl.is(Ttl::MAX.0.into()) }
    }

    #[inline(always)]
    pub(super) fn has_hops_left(&self) -> V::Mask {
        self.ttl.exceeds(self.ttl.splat(LAST_HOP.0.into()))
    }

    #[inline(always)]
    pub(super) fn protocol(&self) -> V {
        self.to_port.right(PORT_BITS)
    }

    #[inline(always)]
    pub(super) fn source_port(&self) -> V {
        self.from_port.and(u16::MAX.into())
    }

    #[inline(always)]
    pub(super) fn destination_port(&self) -> V {
        self.to_port.and(u16::MAX.into())
    }

    /// `ip` lies at `start`, and `available` is how many bytes there are from there on.
    #[inline(always)]
    fn read_ip<const WIDE: bool>(&mut self, ip: Header<'_, V>, v4: V::Mask, v6: V::Mask, start: V, available: V) {
        let v6 = if WIDE { v6 & ip.has(ipv6::VERSION, 6) } else { available.none() };
        macro_rules! by_family {
            ($of_v4:expr, $of_v6:expr) => {
                if WIDE { $of_v4.but(v6, $of_v6) } else { $of_v4 }
            };
        }
        let (after_v4, after_v6) = (ip.after(ipv4::WORDS), ip.after(ipv6::WORDS));
        let next_header = by_family!(ip.get(ipv4::PROTOCOL), ip.get(ipv6::NEXT_HEADER));
        let header_len = by_family!(available.splat(4 * ipv4::WORDS as u32), available.splat(4 * ipv6::WORDS as u32));
        let payload_len = by_family!(ip.get(ipv4::TOTAL_LENGTH) - header_len, ip.get(ipv6::PAYLOAD_LENGTH));
        let fits = !(header_len + payload_len).exceeds(available);
        let holds = |protocol: u8, least: u32| fits & next_header.is(protocol.into()) & payload_len.at_least(least);
        let bare_v4 = v4 & ip.has_both((ipv4::VERSION, 4), (ipv4::HEADER_WORDS, ipv4::WORDS as u32));
        let unfragmented = ip.has_both((ipv4::MORE_FRAGMENTS, 0), (ipv4::FRAGMENT_OFFSET, 0));
        let (tcp, udp) = (holds(protocol::TCP, transport::TCP_LEN), holds(protocol::UDP, transport::UDP_LEN));
        self.plain = (bare_v4 & unfragmented | v6) & (tcp | udp);
        (self.ip, self.ported, self.v6) = (self.plain, self.plain, v6);
        [self.portless, self.udp_fragments, self.any_fragments] = [available.none(); 3];
        [self.tunnels, self.routed, self.options] = [available.none(); 3];
        let mut protocol = next_header;
        let mut upper = [available; 4];
        for (at, word) in upper.iter_mut().enumerate() {
            *word = by_family!(after_v4.0[at], after_v6.0[at]);
        }

        if ((v4 | v6) & !self.plain).any() {
            let options_len = ip.get(ipv4::HEADER_WORDS).left(2) - header_len;
            let sound_v4 = v4 & ip.has(ipv4::VERSION, 4) & options_len.at_least(0) & !options_len.exceeds(payload_len);
            self.ip = fits & (v6 | sound_v4);
            let is_echo = after_v4.has_either(icmp::TYPE, icmp::V4_ECHO);
            self.portless = bare_v4 & unfragmented & holds(protocol::ICMP, icmp::LEN) & is_echo;
            self.udp_fragments = bare_v4 & !unfragmented & udp;
            self.any_fragments = v4 & !unfragmented;
            let is_whole = self.ip & (bare_v4 & unfragmented | v6);
            self.tunnels = is_whole & is_tunnel(next_header);
            self.portless = self.portless | is_whole & is_opaque(next_header);
            self.options = v4 & !bare_v4 | v6 & next_header.is(protocol::HOP_BY_HOP.into());
            self.routed = is_whole & v6 & next_header.is(protocol::ROUTING.into());
            self.ported = self.ported | self.udp_fragments & ip.has(ipv4::FRAGMENT_OFFSET, 0);
            if WIDE {
                const FRAGMENT_LEN: u32 = 4 * fragment::WORDS as u32;
                let is_echo = after_v6.has_either(icmp::TYPE, icmp::V6_ECHO);
                self.portless = self.portless | v6 & holds(protocol::ICMPV6, icmp::LEN) & is_echo;
                let is_atomic = after_v6.has_both((fragment::OFFSET, 0), (fragment::MORE, 0));
                let is_udp_part = after_v6.has(fragment::NEXT_HEADER, protocol::UDP.into()) & !is_atomic;
                let fragments = v6 & holds(protocol::FRAGMENT, FRAGMENT_LEN + transport::UDP_LEN) & is_udp_part;
                self.udp_fragments = self.udp_fragments | fragments;
                self.any_fragments = self.any_fragments | v6 & holds(protocol::FRAGMENT, FRAGMENT_LEN);
                self.ported = self.ported | fragments & after_v6.has(fragment::OFFSET, 0);
                upper[0] = upper[0].but(fragments, after_v6.after(fragment::WORDS).0[0]);
                // What follows one extension header is as much as a frame that waits unread is known by.
                let is_extended =
                    holds(protocol::FRAGMENT, FRAGMENT_LEN) | holds(protocol::DESTINATION_OPTIONS, FRAGMENT_LEN);
                protocol = protocol.but(v6 & is_extended, after_v6.get(fragment::NEXT_HEADER));
            }
        }

        let upper = Header(&upper);
        (self.transport_at, self.transport_len) = (start + header_len, payload_len);
        self.from_port = protocol.left(PORT_BITS) | upper.get(transport::SOURCE_PORT);
        self.to_port = protocol.left(PORT_BITS) | upper.get(transport::DESTINATION_PORT);
        self.resets = tcp & !upper.has(transport::TCP_RESET, 0);
        self.ttl = by_family!(ip.get(ipv4::TTL), ip.get(ipv6::HOP_LIMIT));
        self.source[0] = by_family!(ip.0[ipv4::SOURCE], ip.0[ipv6::SOURCE]).swap_bytes();
        self.destination[0] = by_family!(ip.0[ipv4::DESTINATION], ip.0[ipv6::DESTINATION]).swap_bytes();
        if WIDE {
            for word in 1..4 {
                self.source[word] = ip.0[ipv6::SOURCE + word].swap_bytes();
                self.destination[word] = ip.0[ipv6::DESTINATION + word].swap_bytes();
            }
        }
    }
}

/// The header that follows the type field: a tag, a label or IP.
#[inline(always)]
fn next<V: Vector>(columns: &Columns<V>) -> Header<'_, V> {
    Header(&columns[1..])
}

#[inline(always)]
fn is_type<V: Vector>(column: V, ethertype: u16) -> V::Mask {
    Header(&[column]).has(ethernet::TYPE, ethertype.into())
}

#[inline(always)]
fn is_any_type<V: Vector>(column: V, ethertypes: &[u16]) -> V::Mask {
    let mut found = column.none();
    for ethertype in ethertypes {
        found = found | is_type(column, *ethertype);
    }
    found
}

#[inline(always)]
fn is_tag<V: Vector>(column: V) -> V::Mask {
    is_any_type(column, WRAPPINGS.tags)
}

/// The stages open only IP in PPPoE, so the rest of these frames are costly.
#[inline(always)]
fn is_framing<V: Vector>(column: V) -> V::Mask {
    let (kind, mut found) = (Header(&[column]).get(ethernet::TYPE), column.none());
    for framing in WRAPPINGS.framings {
        found = found | kind.at_least(framing.types.start.into()) & !kind.at_least(framing.types.end.into());
    }
    found
}

#[inline(always)]
pub(super) fn is_tunnel<V: Vector>(protocol: V) -> V::Mask {
    let mut found = protocol.none();
    for tunnel in WRAPPINGS.tunnels {
        found = found | protocol.is(tunnel.protocol.into());
    }
    found
}

/// Whether the rules read nothing after the IP header of a packet with this protocol. VRRP is left out, since its
/// sessions listen in a group that is not among the router's own addresses.
#[inline(always)]
pub(super) fn is_opaque<V: Vector>(number: V) -> V::Mask {
    const OPAQUE: [u32; 32] = {
        let (mut bits, mut number) = ([0; 32], 0);
        while number < 256 {
            use protocol::{ICMP, ICMPV6, TCP, UDP, VRRP};
            let is_read = protocol::is_extension(Family::V6, number as u8) || protocol::is_tunnel(number as u8);
            bits[number / 32] |=
                (!is_read && !matches!(number as u8, TCP | UDP | ICMP | ICMPV6 | VRRP)) as u32 * (1 << (number % 32));
            number += 1;
        }
        bits
    };
    !(number.right(5).look_up(&OPAQUE) >> number.and(31)).and(1).is(0)
}

#[inline(always)]
fn no_labels<M: Mask>(none: M) -> Labels<M> {
    Labels { has_alert: none, has_null: none, is_switched: none, ends_switched: none }
}

/// Moves the columns of `frames` left past a tag, which joins their `Vlans::bits`.
#[inline(always)]
fn untag<V: Vector>(columns: &mut Columns<V>, frames: V::Mask, vlans: &mut V, start: &mut V) {
    let id = next(columns).get(tag::VLAN);
    *vlans = vlans.but(frames & !id.is(0), vlans.left(VLAN_ID_BITS) | id);
    step_over(columns, frames, start);
}

/// Moves the columns of `frames` left past their labels. Returns those whose stack has ended.
#[inline(always)]
fn unlabel<V: Vector>(
    columns: &mut Columns<V>,
    frames: V::Mask,
    start: &mut V,
    labels: &mut Labels<V::Mask>,
) -> V::Mask {
    let mut in_stack = frames;
    *labels = no_labels(start.none());
    for _ in 0..MAX_LABELS {
        let value = next(columns).get(label::VALUE);
        let is_switched = in_stack & value.at_least(Labels::FIRST_UNRESERVED);
        *labels = Labels {
            has_alert: labels.has_alert | in_stack & (value.is(Labels::ALERTS[0]) | value.is(Labels::ALERTS[1])),
            has_null: labels.has_null | in_stack & (value.is(Labels::NULLS[0]) | value.is(Labels::NULLS[1])),
            is_switched: labels.is_switched | is_switched,
            ends_switched: labels.ends_switched & !in_stack | is_switched,
        };
        let goes_on = in_stack & next(columns).has(label::BOTTOM_OF_STACK, 0);
        step_over(columns, in_stack, start);
        in_stack = goes_on;
        if !in_stack.any() {
            break;
        }
    }
    frames & !in_stack
}

/// Drops the four bytes at column 1.
#[inline(always)]
fn step_over<V: Vector>(columns: &mut Columns<V>, frames: V::Mask, start: &mut V) {
    *start = start.but(frames, *start + start.splat(4));
    for at in 1..columns.len() - 1 {
        columns[at] = columns[at].but(frames, columns[at + 1]);
    }
}
