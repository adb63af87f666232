//! The first stage: a group of frames' headers, field by field.

use hopguard_packet::{Vlans, ethertype, protocol, tcp_flag};

use super::vector::{Array, Mask, Vector};
use crate::LinkId;
use crate::table::{Cell, place};

/// Reading starts here, so that each word of the IP header falls in one column: the ethertype ends
/// column 0, and the header starts at column 1.
const START: usize = 10;
/// Three cells from there hold all that IPv4 needs, and every padded frame has them.
const SHORT: usize = START + 3 * size_of::<Cell>();
/// IPv6 needs a fourth.
const LONG: usize = SHORT + size_of::<Cell>();
const ETHERNET_LEN: u32 = 14;

/// What decides the verdicts on plain packets: unfragmented TCP or UDP, with no options or extension headers.
#[derive(Clone, Copy)]
pub(super) struct Headers<V: Vector> {
    pub(super) plain: V::Mask,
    /// The plain lanes that are IPv6. Without any, an address's last three words are not written.
    pub(super) v6: V::Mask,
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
            plain: none,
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

    /// `held` gives each lane's bytes.
    #[inline(always)]
    pub(super) fn read<'a>(&mut self, any: V, held: impl Fn(usize) -> &'a [u8], link: Option<LinkId>) {
        let mut lengths = Array::default();
        let [a, b, c] = any.transpose(
            #[inline(always)]
            |lane| {
                let bytes = held(lane);
                lengths.0[lane] = bytes.len() as u32;
                let cells = bytes.first_chunk::<SHORT>().unwrap_or_else(too_short)[START..].as_chunks().0;
                [&cells[0], &cells[1], &cells[2]]
            },
        );
        let length = any.load(std::hint::black_box(&lengths));
        let mut columns = [a[0], a[1], a[2], a[3], b[0], b[1], b[2], b[3], c[0], c[1], c[2], c[3], any, any, any, any];
        let (once, twice) = (is_tag(columns[0]), is_tag(columns[0]) & is_tag(columns[1]));
        let kind = columns[0].but(once, columns[1]).but(twice, columns[2]).right(16);
        // Behind two tags, IPv6's TCP flags lie past the fourth cell.
        let v6 = kind.is(ethertype::IPV6.swap_bytes().into()) & !twice;
        if v6.any() {
            // A frame that ends within that cell can only be UDP, and gives its last eight bytes for the ports.
            let [d] = any.transpose(
                #[inline(always)]
                |lane| {
                    let bytes = held(lane);
                    let end = (bytes.len().min(LONG).wrapping_sub(LONG % 8) & !7).wrapping_add(LONG % 8);
                    [bytes.get(..end).and_then(<[u8]>::last_chunk).unwrap_or_else(too_short)]
                },
            );
            columns[12..].copy_from_slice(&[d[0].but(any.splat(LONG as u32).exceeds(length), d[2]), d[1], d[2], d[3]]);
        }
        self.place = any.splat(place(link, Vlans::UNTAGGED));
        // How many bytes there are from the IP header on. It is signed.
        let mut room = length - any.splat(ETHERNET_LEN);
        let mut vlans = any.splat(0);
        if once.any() {
            untag(&mut columns, once, &mut vlans, &mut room);
            if twice.any() {
                untag(&mut columns, twice, &mut vlans, &mut room);
            }
            self.place = self.place | vlans;
        }
        let v4 = kind.is(ethertype::IPV4.swap_bytes().into());
        if v6.any() {
            self.read_ip::<true>(&columns, v4, v6, room)
        } else {
            self.read_ip::<false>(&columns, v4, v6, room)
        }
    }

    #[inline(always)]
    fn read_ip<const WIDE: bool>(&mut self, columns: &[V; 16], v4: V::Mask, v6: V::Mask, room: V) {
        // These are as they lie in memory, first byte lowest.
        let ip = &columns[1..];
        let v4 = v4 & ip[0].and(0xff).is(0x45) & ip[1].and(0xff3f_0000).is(0);
        let v6 = if WIDE { v6 & ip[0].and(0xf0).is(0x60) } else { room.no_lanes() };
        macro_rules! pick {
            ($of_v4:expr, $of_v6:expr) => {
                if WIDE { $of_v4.but(v6, $of_v6) } else { $of_v4 }
            };
        }
        let number = pick!(ip[2].right(8), ip[1].right(16)).and(0xff);
        let header = pick!(room.splat(20), room.splat(40));
        let payload = pick!(ip[0].swap_bytes().and(0xffff) - header, ip[1].swap_bytes().right(16));
        let tcp = number.is(protocol::TCP.into()) & payload.exceeds(room.splat(19));
        let udp = number.is(protocol::UDP.into()) & payload.exceeds(room.splat(7));
        self.plain = (v4 | v6) & (tcp | udp) & !(payload + header).exceeds(room);
        self.v6 = v6 & self.plain;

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

/// Zeros, which are no plain packet.
#[cold]
fn too_short<'a, const N: usize>() -> &'a [u8; N] {
    &[0; N]
}

#[inline(always)]
fn is_tag<V: Vector>(column: V) -> V::Mask {
    let kind = column.right(16);
    kind.is(ethertype::VLAN.swap_bytes().into())
        | kind.is(ethertype::QINQ.swap_bytes().into())
        | kind.is(ethertype::QINQ_LEGACY.swap_bytes().into())
}

/// Moves the columns of `lanes` left past a tag, which joins their [`Vlans::bits`].
#[inline(always)]
fn untag<V: Vector>(columns: &mut [V; 16], lanes: V::Mask, vlans: &mut V, room: &mut V) {
    let id = columns[1].swap_bytes().right(16).and(0x0fff);
    *vlans = vlans.but(lanes & !id.is(0), vlans.left(12) | id);
    *room = room.but(lanes, *room - room.splat(4));
    for at in 1..columns.len() - 1 {
        columns[at] = columns[at].but(lanes, columns[at + 1]);
    }
}
