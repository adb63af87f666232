//! The first stage: sixteen frames' headers, field by field.

use std::arch::x86_64::*;

use hopguard_packet::{Frame, Vlans, ethertype, protocol, tcp_flag};

use super::{LANES, Mask, Vector, and, equal, memory, splat};
use crate::LinkId;
use crate::table::place;

/// Sixty-four bytes are read from here, so that each word of the IP header falls in one 32-bit column:
/// the ethertype ends column 0, and the header starts at column 1.
pub(super) const WINDOW_START: usize = 10;

/// Addresses, least significant word first. For IPv4 only the first means anything.
pub(super) type Words = [Vector; 4];

#[derive(Clone, Copy)]
pub(super) struct Group {
    /// The lanes that hold unfragmented TCP or UDP, with no options or extension headers.
    pub(super) v4: Mask,
    pub(super) v6: Mask,
    pub(super) resets: Mask,
    pub(super) source: Words,
    pub(super) destination: Words,
    /// The protocol above the port.
    pub(super) from_service: Vector,
    pub(super) to_service: Vector,
    pub(super) ttl: Vector,
    pub(super) place: Vector,
    /// For each family, the slots that were prefetched.
    pub(super) slots: [Vector; 2],
}

impl Group {
    #[target_feature(enable = "avx512f")]
    pub(super) fn empty() -> Self {
        let zero = splat(0);
        let words = [zero; 4];
        Self {
            v4: 0,
            v6: 0,
            resets: 0,
            source: words,
            destination: words,
            from_service: zero,
            to_service: zero,
            ttl: zero,
            place: zero,
            slots: [zero; 2],
        }
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,bmi2")]
    pub(super) fn read<F: Frame>(&mut self, frames: &[F], link: Option<LinkId>) {
        // Under a flood every group is full, and its rows then stay in registers.
        match <&[F; LANES]>::try_from(frames) {
            Ok(full) => self.read_each(|lane| full[lane].head().held(), link),
            Err(_) => self.read_each(|lane| frames.get(lane).map_or(&[], |frame| frame.head().held()), link),
        }
    }

    #[inline]
    #[target_feature(enable = "avx512f,avx512bw,bmi2")]
    fn read_each<'a>(&mut self, held: impl Fn(usize) -> &'a [u8], link: Option<LinkId>) {
        let (mut rows, mut lengths) = ([splat(0); LANES], [0; LANES]);
        for (lane, (row, length)) in rows.iter_mut().zip(&mut lengths).enumerate() {
            let bytes = held(lane);
            (*row, *length) = (memory::window(bytes), bytes.len() as u32);
        }
        let mut columns = transpose(rows);
        let big_endian = _mm512_set4_epi32(0x0c0d_0e0f, 0x0809_0a0b, 0x0405_0607, 0x0001_0203);
        for column in &mut columns {
            *column = _mm512_shuffle_epi8(*column, big_endian);
        }
        // How many bytes there are from the IP header on. It is signed.
        let mut room = _mm512_sub_epi32(memory::load(&lengths), splat(14));
        let (vlans, twice_tagged) = untag(&mut columns, &mut room);
        self.place = _mm512_or_si512(vlans, splat(place(link, Vlans::UNTAGGED)));

        let (kind, ip) = (and(columns[0], 0xffff), &columns[1..]);
        let v4 = equal(equal(!0, kind, ethertype::IPV4.into()), _mm512_srli_epi32::<24>(ip[0]), 0x45);
        let v4 = _mm512_mask_testn_epi32_mask(v4, ip[1], splat(0x3fff));
        // Behind two tags, IPv6's TCP flags lie past the window.
        let v6 = equal(equal(!twice_tagged, kind, ethertype::IPV6.into()), _mm512_srli_epi32::<28>(ip[0]), 6);
        let pick = |of_v4, of_v6| _mm512_mask_mov_epi32(of_v4, v6, of_v6);

        let number = and(pick(_mm512_srli_epi32::<16>(ip[2]), _mm512_srli_epi32::<8>(ip[1])), 0xff);
        let header = pick(splat(20), splat(40));
        let payload = pick(_mm512_sub_epi32(and(ip[0], 0xffff), header), _mm512_srli_epi32::<16>(ip[1]));
        let whole = _mm512_cmple_epi32_mask(_mm512_add_epi32(payload, header), room);
        let tcp = _mm512_mask_cmpge_epi32_mask(equal(whole, number, protocol::TCP.into()), payload, splat(20));
        let udp = _mm512_mask_cmpge_epi32_mask(equal(whole, number, protocol::UDP.into()), payload, splat(8));
        (self.v4, self.v6) = (v4 & (tcp | udp), v6 & (tcp | udp));

        let (ports, service) = (pick(ip[5], ip[10]), _mm512_slli_epi32::<16>(number));
        self.from_service = _mm512_or_si512(service, _mm512_srli_epi32::<16>(ports));
        self.to_service = _mm512_or_si512(service, and(ports, 0xffff));
        self.resets = _mm512_mask_test_epi32_mask(tcp, pick(ip[8], ip[13]), splat(u32::from(tcp_flag::RST) << 16));
        self.ttl = pick(_mm512_srli_epi32::<24>(ip[2]), and(ip[1], 0xff));
        (self.source[0], self.destination[0]) = (pick(ip[3], ip[5]), pick(ip[4], ip[9]));
        if v6 != 0 {
            self.source[1..].copy_from_slice(&[ip[4], ip[3], ip[2]]);
            self.destination[1..].copy_from_slice(&[ip[8], ip[7], ip[6]]);
        }
    }
}

/// Moves the columns of tagged frames left, past up to two tags. Returns [`Vlans::bits`] of each lane,
/// and the lanes that had two tags.
#[inline]
#[target_feature(enable = "avx512f")]
fn untag(columns: &mut [Vector; LANES], room: &mut Vector) -> (Vector, Mask) {
    let (mut vlans, mut tagged) = (splat(0), 0);
    for _ in 0..2 {
        let kind = and(columns[0], 0xffff);
        let is = |tag: u16| equal(!0, kind, tag.into());
        tagged = is(ethertype::VLAN) | is(ethertype::QINQ) | is(ethertype::QINQ_LEGACY);
        if tagged == 0 {
            break;
        }
        let id = and(_mm512_srli_epi32::<16>(columns[1]), 0x0fff);
        vlans = _mm512_mask_or_epi32(
            vlans,
            _mm512_mask_test_epi32_mask(tagged, id, id),
            _mm512_slli_epi32::<12>(vlans),
            id,
        );
        *room = _mm512_mask_sub_epi32(*room, tagged, *room, splat(4));
        for at in 0..LANES - 1 {
            columns[at] = _mm512_mask_mov_epi32(columns[at], tagged, columns[at + 1]);
        }
    }
    (vlans, tagged)
}

/// Within each 128-bit quarter, turns four rows into four columns.
#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn transpose_quarters([a, b, c, d]: [Vector; 4]) -> [Vector; 4] {
    let (low, high) = (
        [_mm512_unpacklo_epi32(a, b), _mm512_unpacklo_epi32(c, d)],
        [_mm512_unpackhi_epi32(a, b), _mm512_unpackhi_epi32(c, d)],
    );
    [
        _mm512_unpacklo_epi64(low[0], low[1]),
        _mm512_unpackhi_epi64(low[0], low[1]),
        _mm512_unpacklo_epi64(high[0], high[1]),
        _mm512_unpackhi_epi64(high[0], high[1]),
    ]
}

#[inline]
#[target_feature(enable = "avx512f")]
pub(super) fn transpose(rows: [Vector; LANES]) -> [Vector; LANES] {
    let four = |at: usize| transpose_quarters([rows[at], rows[at + 1], rows[at + 2], rows[at + 3]]);
    let (a, b, c, d) = (four(0), four(4), four(8), four(12));
    let mut columns = rows;
    for at in 0..4 {
        let even = [_mm512_shuffle_i32x4::<0x88>(a[at], b[at]), _mm512_shuffle_i32x4::<0x88>(c[at], d[at])];
        let odd = [_mm512_shuffle_i32x4::<0xdd>(a[at], b[at]), _mm512_shuffle_i32x4::<0xdd>(c[at], d[at])];
        columns[at] = _mm512_shuffle_i32x4::<0x88>(even[0], even[1]);
        columns[at + 4] = _mm512_shuffle_i32x4::<0x88>(odd[0], odd[1]);
        columns[at + 8] = _mm512_shuffle_i32x4::<0xdd>(even[0], even[1]);
        columns[at + 12] = _mm512_shuffle_i32x4::<0xdd>(odd[0], odd[1]);
    }
    columns
}
