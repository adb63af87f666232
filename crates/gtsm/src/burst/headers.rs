//! The first stage: a group of frames' headers, field by field.

use hopguard_packet::{Ttl, Window, ethertype, protocol, tcp_flag};

use super::vector::{Mask, Vector};

/// Reading starts here, so that each word of the IP header falls in one column: the ethertype ends
/// column 0, and the header starts at column 1.
const START: usize = 10;
const ETHERNET_LEN: u32 = 14;
/// Under this many labels and two tags, the window still holds IPv6's addresses.
const MAX_LABELS: usize = 3;
const BOTTOM_OF_STACK: u32 = 1 << 16;

#[derive(Clone, Copy)]
pub(super) struct Headers<V: Vector> {
    /// The lanes that hold all of a well-formed IP packet. Addresses and TTLs mean something only there.
    pub(super) ip: V::Mask,
    /// Those that are IPv6. Without any, an address's last three words are not written.
    pub(super) v6: V::Mask,
    /// Unfragmented TCP or UDP, with no options or extension headers.
    pub(super) plain: V::Mask,
    /// The other stuff of common floods: pings and their replies, and fragments of UDP.
    pub(super) echoes: V::Mask,
    pub(super) fragments: V::Mask,
    pub(super) resets: V::Mask,
    /// Unfragmented tunnels, with no options or extension headers.
    pub(super) tunnels: V::Mask,
    /// Fragments of anything.
    pub(super) parts: V::Mask,
    /// Those whose ports are read: the plain ones, the same under labels, and UDP's first fragments.
    pub(super) ported: V::Mask,
    /// Under MPLS labels, whatever is there. They are never among the [`Self::common`].
    pub(super) labelled: V::Mask,
    /// Whole link headers with neither IP nor MPLS behind them.
    pub(super) not_ip: V::Mask,
    /// Those of the [`Self::common`] that are looked up among the peers. The next stage sets this.
    pub(super) candidates: V::Mask,
    pub(super) source: [V; 4],
    pub(super) destination: [V; 4],
    /// The protocol above the port.
    pub(super) from_service: V,
    pub(super) to_service: V,
    /// Under labels, the lower of the top one's and the IP header's.
    pub(super) ttl: V,
    pub(super) place: V,
    /// Where a plain packet's TCP or UDP header or a tunnel's payload starts in the frame, and how much follows from there.
    pub(super) transport_at: V,
    pub(super) transport_len: V,
}

impl<V: Vector> Headers<V> {
    pub(super) fn new(any: V) -> Self {
        let (none, words) = (any.no_lanes(), [any; 4]);
        Self {
            ip: none,
            plain: none,
            echoes: none,
            fragments: none,
            v6: none,
            resets: none,
            tunnels: none,
            parts: none,
            ported: none,
            labelled: none,
            not_ip: none,
            candidates: none,
            source: words,
            destination: words,
            from_service: any,
            to_service: any,
            ttl: any,
            place: any,
            transport_at: any,
            transport_len: any,
        }
    }

    /// `place` is an untagged frame's. Returns whether any is IPv6, in which case nothing is read without `WIDE`.
    #[inline(always)]
    pub(super) fn read<const WIDE: bool>(&mut self, windows: &[&Window], lengths: V, place: u32) -> bool {
        let (any, windows) = (lengths, &windows[..V::LANES]);
        let mut columns = [any; 16];
        // Three cells hold all that IPv4 needs, and IPv6 needs a fourth.
        if WIDE {
            columns.copy_from_slice(any.transpose::<4>(|lane| windows[lane][START..].as_chunks().0).as_flattened());
        } else {
            let cells = any.transpose::<3>(|lane| windows[lane][START..].as_chunks().0);
            columns[..12].copy_from_slice(cells.as_flattened());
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
        let (mut labelled, mut label_ttl) = (any.no_lanes(), any);
        self.not_ip = any.no_lanes();
        if (!(v4 | v6)).any() {
            let has_header = !start.exceeds(lengths);
            labelled = has_header & (is_type(kind, ethertype::MPLS) | is_type(kind, ethertype::MPLS_UPSTREAM));
            let is_ethertype = kind.swap_bytes().and(0xffff).exceeds(any.splat(u32::from(ethertype::FIRST) - 1));
            self.not_ip = has_header & is_ethertype & !(v4 | v6 | labelled | is_tag(kind));
            if labelled.any() {
                label_ttl = columns[1].right(24);
                let opened = unlabel(&mut columns, labelled, &mut start);
                let version = columns[1].and(0xf0);
                (v4, v6) = (v4 | opened & version.is(0x40), v6 | opened & version.is(0x60));
            }
        }
        if WIDE || !v6.any() {
            self.place = vlans | any.splat(place);
            self.read_ip::<WIDE>(&columns, v4, v6, start, lengths - start);
            self.labelled = labelled;
            if labelled.any() {
                self.ttl = self.ttl.but(labelled, self.ttl.min(label_ttl));
                (self.plain, self.echoes) = (self.plain & !labelled, self.echoes & !labelled);
                self.fragments = self.fragments & !labelled;
            }
            if WIDE && (v6 & twice).any() {
                // TCP's flags then lie past the window. They matter only below a session's floor.
                let is_tcp = self.to_service.right(16).is(protocol::TCP.into());
                self.plain = self.plain & !(v6 & twice & is_tcp & !self.ttl.is(Ttl::MAX.0.into()));
            }
        }
        v6.any()
    }

    /// The lanes that the stages can judge when they are for the router.
    #[inline(always)]
    pub(super) fn common(&self) -> V::Mask {
        self.plain | self.echoes | self.fragments
    }

    /// `room` is how many bytes follow the link header.
    #[inline(always)]
    fn read_ip<const WIDE: bool>(&mut self, columns: &[V; 16], v4: V::Mask, v6: V::Mask, start: V, room: V) {
        // These are as they lie in memory, first byte lowest.
        let ip = &columns[1..];
        let v6 = if WIDE { v6 & ip[0].and(0xf0).is(0x60) } else { room.no_lanes() };
        macro_rules! pick {
            ($of_v4:expr, $of_v6:expr) => {
                if WIDE { $of_v4.but(v6, $of_v6) } else { $of_v4 }
            };
        }
        let mut number = pick!(ip[2].right(8), ip[1].right(16)).and(0xff);
        let header = pick!(room.splat(20), room.splat(40));
        let payload = pick!(ip[0].swap_bytes().and(0xffff) - header, ip[1].swap_bytes().right(16));
        let fits = !(header + payload).exceeds(room);
        let next_header = number;
        let holds =
            |protocol: u8, least: u32| fits & next_header.is(protocol.into()) & payload.exceeds(room.splat(least - 1));
        let bare_v4 = v4 & ip[0].and(0xff).is(0x45);
        // No offset, and no "more fragments".
        let unfragmented = ip[1].and(0xff3f_0000).is(0);
        let (tcp, udp) = (holds(protocol::TCP, 20), holds(protocol::UDP, 8));
        self.plain = (bare_v4 & unfragmented | v6) & (tcp | udp);
        (self.ip, self.ported, self.v6) = (self.plain, self.plain, v6);
        (self.echoes, self.fragments, self.parts) = (room.no_lanes(), room.no_lanes(), room.no_lanes());
        self.tunnels = room.no_lanes();
        let mut ports = pick!(ip[5], ip[10]);
        if ((v4 | v6) & !self.plain).any() {
            let options = ip[0].and(0x0f).left(2) - header;
            let sound_v4 = v4 & ip[0].and(0xf0).is(0x40) & options.exceeds(room.splat(!0)) & !options.exceeds(payload);
            self.ip = fits & (v6 | sound_v4);
            // ICMP's echo types are 0 and 8, and ICMPv6's 128 and 129.
            self.echoes = bare_v4 & unfragmented & holds(protocol::ICMP, 8) & ip[5].and(0xf7).is(0);
            self.fragments = bare_v4 & !unfragmented & udp;
            self.parts = v4 & !unfragmented;
            self.tunnels = self.ip & (bare_v4 & unfragmented | v6) & is_tunnel(next_header);
            self.ported = self.ported | self.fragments & ip[1].and(0xff1f_0000).is(0);
            if WIDE {
                self.echoes = self.echoes | v6 & holds(protocol::ICMPV6, 8) & ip[10].and(0xfe).is(128);
                // An atomic fragment, with neither, is no part.
                let is_udp_part = ip[10].and(0xff).is(protocol::UDP.into()) & !ip[10].and(0xf9ff_0000).is(0);
                let fragments = v6 & holds(protocol::FRAGMENT, 16) & is_udp_part;
                (self.fragments, self.parts) =
                    (self.fragments | fragments, self.parts | v6 & holds(protocol::FRAGMENT, 8));
                self.ported = self.ported | fragments & ip[10].and(0xf8ff_0000).is(0);
                ports = ports.but(fragments, ip[12]);
                // What follows one extension header is as much as a frame that waits unread is known by.
                let is_extended =
                    next_header.is(protocol::FRAGMENT.into()) | next_header.is(protocol::DESTINATION_OPTIONS.into());
                number = number.but(v6 & is_extended & fits & payload.exceeds(room.splat(7)), ip[10].and(0xff));
            }
        }

        let (ports, service) = (ports.swap_bytes(), number.left(16));
        (self.transport_at, self.transport_len) = (start + header, payload);
        (self.from_service, self.to_service) = (service | ports.right(16), service | ports.and(0xffff));
        self.resets = tcp & !pick!(ip[8], ip[13]).and(u32::from(tcp_flag::RST) << 8).is(0);
        self.ttl = pick!(ip[2].and(0xff), ip[1].right(24));
        (self.source[0], self.destination[0]) = (pick!(ip[3], ip[2]).swap_bytes(), pick!(ip[4], ip[6]).swap_bytes());
        if WIDE {
            for word in 1..4 {
                (self.source[word], self.destination[word]) = (ip[2 + word].swap_bytes(), ip[6 + word].swap_bytes());
            }
        }
    }
}

#[inline(always)]
fn is_type<V: Vector>(column: V, ethertype: u16) -> V::Mask {
    column.right(16).is(ethertype.swap_bytes().into())
}

#[inline(always)]
pub(super) fn is_tunnel<V: Vector>(number: V) -> V::Mask {
    let (ip_in_ip, gre) = (number.is(protocol::IPV4.into()) | number.is(protocol::IPV6.into()), protocol::GRE.into());
    ip_in_ip | number.is(gre) | number.is(protocol::MPLS.into())
}

#[inline(always)]
fn is_tag<V: Vector>(column: V) -> V::Mask {
    is_type(column, ethertype::VLAN) | is_type(column, ethertype::QINQ) | is_type(column, ethertype::QINQ_LEGACY)
}

/// Moves the columns of `lanes` left past a tag, which joins their `Vlans::bits`.
#[inline(always)]
fn untag<V: Vector>(columns: &mut [V; 16], lanes: V::Mask, vlans: &mut V, start: &mut V) {
    let id = columns[1].swap_bytes().right(16).and(0x0fff);
    *vlans = vlans.but(lanes & !id.is(0), vlans.left(12) | id);
    step_over(columns, lanes, start);
}

/// Moves the columns of `lanes` left past their labels. Returns those whose stack has ended.
#[inline(always)]
fn unlabel<V: Vector>(columns: &mut [V; 16], lanes: V::Mask, start: &mut V) -> V::Mask {
    let mut in_stack = lanes;
    for _ in 0..MAX_LABELS {
        let goes_on = in_stack & columns[1].and(BOTTOM_OF_STACK).is(0);
        step_over(columns, in_stack, start);
        in_stack = goes_on;
        if !in_stack.any() {
            break;
        }
    }
    lanes & !in_stack
}

/// Drops the four bytes at column 1.
#[inline(always)]
fn step_over<V: Vector>(columns: &mut [V; 16], lanes: V::Mask, start: &mut V) {
    *start = start.but(lanes, *start + start.splat(4));
    for at in 1..columns.len() - 1 {
        columns[at] = columns[at].but(lanes, columns[at + 1]);
    }
}
