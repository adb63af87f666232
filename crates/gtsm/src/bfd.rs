//! Telling the router's own BFD from another service's answer that a stranger has aimed at a BFD port.

use hopguard_packet::{Bytes, Transport, Upper, protocol};

/// Single-hop, multi-hop and micro-BFD (RFC 5881, 5883, 7130).
pub(crate) const PORTS: [u16; 3] = [3784, 4784, 6784];
/// RFC 5881 §4.
pub(crate) const ECHO_PORT: u16 = 3785;
/// A seamless BFD reflector answers any query, with a well-formed control packet (RFC 7881 §2).
const REFLECTOR_PORT: u16 = 7784;
/// Below this a source port is a server's, whose answers a stranger's query can shape.
const FIRST_UNPRIVILEGED_PORT: u16 = 1024;

const UDP_LEN: usize = 8;
/// The offset of this field from the start of the UDP header (RFC 5880 §4.1).
pub(crate) const YOUR_DISCRIMINATOR: usize = 16;
const VERSION: u8 = 1;
const LEN: usize = 24;
const AUTHENTICATED_LEN: usize = 26;
const AUTHENTICATED: u8 = 0x04;
const MULTIPOINT: u8 = 0x01;

/// The sender's discriminator, if this is a well-formed control packet from a port that a BFD daemon may have.
pub(crate) fn own_discriminator(upper: Upper<'_>) -> Option<u32> {
    let Transport::Ports { protocol: protocol::UDP, source, destination } = Transport::of(Some(upper)) else {
        return None;
    };
    let is_daemons = PORTS.contains(&destination) && source >= FIRST_UNPRIVILEGED_PORT && source != REFLECTOR_PORT;
    is_daemons.then(|| well_formed(upper.payload.skip(UDP_LEN)))?
}

/// The checks of RFC 5880 §6.8.6 that need no state.
fn well_formed(control: Bytes<'_>) -> Option<u32> {
    let &[version, flags, detect_multiplier, length, a, b, c, d] = control.held().first_chunk()?;
    let least = if flags & AUTHENTICATED != 0 { AUTHENTICATED_LEN } else { LEN };
    let is_sound = version >> 5 == VERSION
        && (least..=control.wire_len()).contains(&length.into())
        && detect_multiplier != 0
        && flags & MULTIPOINT == 0;
    Some(u32::from_be_bytes([a, b, c, d])).filter(|discriminator| is_sound && *discriminator != 0)
}
