//! The first stage: a group of frames' headers, field by field.

use hopguard_packet::{Window, ethertype, protocol, tcp_flag};

use super::vector::{Mask, Vector};

/// Reading starts here, so that each word of the IP header falls in one column: the ethertype ends
/// column 0, and the header starts at column 1.
const START: usize = 10;
const ETHERNET_LEN: u32 = 14;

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
    pub(super) source: [V; 4],
    pub(super) destination: [V; 4],
    /// The protocol above the port.
    pub(super) from_service: V,
    pub(super) to_service: V,
    pub(super) ttl: V,
    pub(super) place: V,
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
            source: words,
            destination: words,
            from_service: any,
            to_service: any,
            ttl: any,
            place: any,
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
        // Behind two tags, IPv6's TCP flags lie past the fourth cell.
        let v6 = kind.right(16).is(ethertype::IPV6.swap_bytes().into()) & !twice;
        if WIDE || !v6.any() {
            self.place = vlans | any.splat(place);
            let v4 = kind.right(16).is(ethertype::IPV4.swap_bytes().into());
            self.read_ip::<WIDE>(&columns, v4, v6, lengths - start);
        }
        v6.any()
    }

    /// The lanes that are looked up among the peers.
    #[inline(always)]
    pub(super) fn common(&self) -> V::Mask {
        self.plain | self.echoes | self.fragments
    }

    /// `room` is how many bytes follow the link header.
    #[inline(always)]
    fn read_ip<const WIDE: bool>(&mut self, columns: &[V; 16], v4: V::Mask, v6: V::Mask, room: V) {
        // These are as they lie in memory, first byte lowest.
        let ip = &columns[1..];
        let v6 = if WIDE { v6 & ip[0].and(0xf0).is(0x60) } else { room.no_lanes() };
        macro_rules! pick {
            ($of_v4:expr, $of_v6:expr) => {
                if WIDE { $of_v4.but(v6, $of_v6) } else { $of_v4 }
            };
        }
        let number = pick!(ip[2].right(8), ip[1].right(16)).and(0xff);
        let header = pick!(room.splat(20), room.splat(40));
        let payload = pick!(ip[0].swap_bytes().and(0xffff) - header, ip[1].swap_bytes().right(16));
        let fits = !(header + payload).exceeds(room);
        let holds =
            |protocol: u8, least: u32| fits & number.is(protocol.into()) & payload.exceeds(room.splat(least - 1));
        let bare_v4 = v4 & ip[0].and(0xff).is(0x45);
        // No offset, and no "more fragments".
        let unfragmented = ip[1].and(0xff3f_0000).is(0);
        let (tcp, udp) = (holds(protocol::TCP, 20), holds(protocol::UDP, 8));
        self.plain = (bare_v4 & unfragmented | v6) & (tcp | udp);
        (self.ip, self.v6) = (self.plain, v6);
        (self.echoes, self.fragments) = (room.no_lanes(), room.no_lanes());
        if ((v4 | v6) & !self.plain).any() {
            let options = ip[0].and(0x0f).left(2) - header;
            let sound_v4 = v4 & ip[0].and(0xf0).is(0x40) & options.exceeds(room.splat(!0)) & !options.exceeds(payload);
            self.ip = fits & (v6 | sound_v4);
            // ICMP's echo types are 0 and 8, and ICMPv6's 128 and 129.
            self.echoes = bare_v4 & unfragmented & holds(protocol::ICMP, 8) & ip[5].and(0xf7).is(0);
            self.fragments = bare_v4 & !unfragmented & udp;
            if WIDE {
                self.echoes = self.echoes | v6 & holds(protocol::ICMPV6, 8) & ip[10].and(0xfe).is(128);
                // An atomic fragment, with neither, is no part.
                let is_udp_part = ip[10].and(0xff).is(protocol::UDP.into()) & !ip[10].and(0xf9ff_0000).is(0);
                self.fragments = self.fragments | v6 & holds(protocol::FRAGMENT, 16) & is_udp_part;
            }
        }

        let (ports, service) = (pick!(ip[5], ip[10]).swap_bytes(), number.left(16));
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
fn is_tag<V: Vector>(column: V) -> V::Mask {
    let kind = column.right(16);
    kind.is(ethertype::VLAN.swap_bytes().into())
        | kind.is(ethertype::QINQ.swap_bytes().into())
        | kind.is(ethertype::QINQ_LEGACY.swap_bytes().into())
}

/// Moves the columns of `lanes` left past a tag, which joins their `Vlans::bits`.
#[inline(always)]
fn untag<V: Vector>(columns: &mut [V; 16], lanes: V::Mask, vlans: &mut V, start: &mut V) {
    let id = columns[1].swap_bytes().right(16).and(0x0fff);
    *vlans = vlans.but(lanes & !id.is(0), vlans.left(12) | id);
    *start = start.but(lanes, *start + start.splat(4));
    for at in 1..columns.len() - 1 {
        columns[at] = columns[at].but(lanes, columns[at + 1]);
    }
}
