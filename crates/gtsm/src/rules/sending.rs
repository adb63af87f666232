//! The exceptions to the sending rule: packets between a session's addresses and ports that keep their TTL.

use hopguard_packet::{Transport, Upper, protocol};

use crate::bfd;

/// RFC 5881 §4.
const FIRST_BFD_SOURCE_PORT: u16 = 49_152;

pub(crate) fn is_excepted(upper: Upper<'_>) -> bool {
    let Transport::Ports { protocol: protocol::UDP, source, destination } = Transport::of(Some(upper)) else {
        return false;
    };
    is_echo(destination) || is_aimed_at_bfd(source, destination, upper)
}

/// RFC 5881 §4: the router returns a peer's echo one hop older, and that is how the peer tells it from a new one.
fn is_echo(destination: u16) -> bool {
    destination == bfd::ECHO_PORT
}

/// RFC 5881 §5: BFD trusts TTL 255, and a spoofed query can make any UDP service answer to the peer's BFD port.
/// BIRD sends from any ephemeral port, so a well-formed control packet passes too.
fn is_aimed_at_bfd(source: u16, destination: u16, upper: Upper<'_>) -> bool {
    bfd::PORTS.contains(&destination) && source < FIRST_BFD_SOURCE_PORT && bfd::own_discriminator(upper).is_none()
}
