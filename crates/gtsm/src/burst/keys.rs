//! The first stage: the fields that decide a plain packet's verdict, sorted by family.

use hopguard_packet::{Frame, Ttl, Vlans, ethertype, protocol, tcp_flag};

use super::BURST;
use crate::LinkId;
use crate::table::{Key, place};

const ETHERTYPE: usize = 12;
const MAX_TAGS: usize = 2;
/// From the ethertype to the TCP flags.
const V4_WINDOW: usize = 2 + 20 + 14;
const V6_WINDOW: usize = 2 + 40 + 14;

/// Unfragmented TCP or UDP, with no options or extension headers.
#[derive(Clone, Copy, Default)]
pub(super) struct Plain<K> {
    pub(super) source: K,
    pub(super) destination: K,
    pub(super) place: u32,
    pub(super) source_port: u16,
    pub(super) destination_port: u16,
    pub(super) protocol: u8,
    pub(super) ttl: Ttl,
    pub(super) is_reset: bool,
    /// Its position in the burst.
    pub(super) index: u8,
}

pub(super) struct Keys<K> {
    packets: [Plain<K>; BURST],
    len: usize,
}

impl<K: Key> Default for Keys<K> {
    fn default() -> Self {
        Self { packets: [Plain::default(); BURST], len: 0 }
    }
}

impl<K> Keys<K> {
    #[inline]
    pub(super) fn as_slice(&self) -> &[Plain<K>] {
        &self.packets[..self.len]
    }
}

/// Fills `v4` and `v6` with the plain packets. Returns a bit for each frame that is not one.
#[inline]
pub(super) fn extract<F: Frame>(frames: &[F], link: Option<LinkId>, v4: &mut Keys<u32>, v6: &mut Keys<u128>) -> u64 {
    let (mut v4_len, mut v6_len, mut others) = (0, 0, 0);
    for (index, frame) in frames.iter().enumerate() {
        let bytes = frame.head();
        let mut rest = bytes.held().get(ETHERTYPE..).unwrap_or_default();
        let missing = bytes.wire_len() - bytes.held().len();
        let mut vlans = Vlans::UNTAGGED;
        for tags in 0.. {
            let place = place(link, vlans);
            if let Some(packet) = plain_v4(rest, missing, place, index as u8) {
                v4.packets[v4_len % BURST] = packet;
                v4_len += 1;
            } else if let Some(packet) = plain_v6(rest, missing, place, index as u8) {
                v6.packets[v6_len % BURST] = packet;
                v6_len += 1;
            } else if let Some((&[a, b, c, d], inner)) = rest.split_first_chunk()
                && ethertype::is_tag(u16::from_be_bytes([a, b]))
                && tags < MAX_TAGS
            {
                (vlans, rest) = (vlans.with_inner(u16::from_be_bytes([c, d])), inner);
                continue;
            } else {
                others |= 1 << (index % BURST);
            }
            break;
        }
    }
    (v4.len, v6.len) = (v4_len, v6_len);
    others
}

#[inline(always)]
fn plain_v4(from_ethertype: &[u8], missing: usize, place: u32, index: u8) -> Option<Plain<u32>> {
    let [0x08, 0x00, ip @ ..]: &[u8; V4_WINDOW] = from_ethertype.first_chunk()? else {
        return None;
    };
    let length = usize::from(u16::from_be_bytes(field(ip, 2)));
    let is_whole = ip[0] == 0x45 && u16::from_be_bytes(field(ip, 6)) & 0x3fff == 0;
    (is_whole && length + 2 <= from_ethertype.len() + missing && has_ports(ip[9], length.saturating_sub(20))).then(
        || Plain {
            source: u32::from_be_bytes(field(ip, 12)),
            destination: u32::from_be_bytes(field(ip, 16)),
            place,
            source_port: u16::from_be_bytes(field(ip, 20)),
            destination_port: u16::from_be_bytes(field(ip, 22)),
            protocol: ip[9],
            ttl: Ttl(ip[8]),
            is_reset: (ip[9] == protocol::TCP) & (ip[33] & tcp_flag::RST != 0),
            index,
        },
    )
}

#[inline(always)]
fn plain_v6(from_ethertype: &[u8], missing: usize, place: u32, index: u8) -> Option<Plain<u128>> {
    let [0x86, 0xdd, ip @ ..]: &[u8; V6_WINDOW] = from_ethertype.first_chunk()? else {
        return None;
    };
    let length = usize::from(u16::from_be_bytes(field(ip, 4)));
    (ip[0] >> 4 == 6 && length + 42 <= from_ethertype.len() + missing && has_ports(ip[6], length)).then(|| Plain {
        source: u128::from_be_bytes(field(ip, 8)),
        destination: u128::from_be_bytes(field(ip, 24)),
        place,
        source_port: u16::from_be_bytes(field(ip, 40)),
        destination_port: u16::from_be_bytes(field(ip, 42)),
        protocol: ip[6],
        ttl: Ttl(ip[7]),
        is_reset: (ip[6] == protocol::TCP) & (ip[53] & tcp_flag::RST != 0),
        index,
    })
}

/// A whole TCP or UDP header. No branch tells the two apart, since a flood may mix them.
#[inline(always)]
fn has_ports(protocol: u8, length: usize) -> bool {
    const LEAST: [u8; 256] = {
        let mut least = [0; 256];
        least[protocol::TCP as usize] = 20;
        least[protocol::UDP as usize] = 8;
        least
    };
    usize::from(LEAST[usize::from(protocol)]).wrapping_sub(1) < length
}

/// Offsets are constants within the window, so the bounds check compiles away.
#[inline(always)]
fn field<const N: usize>(window: &[u8], at: usize) -> [u8; N] {
    let mut bytes = [0; N];
    bytes.copy_from_slice(&window[at..at + N]);
    bytes
}
