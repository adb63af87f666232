//! Builds frames with right lengths and checksums, for generated traffic and for tests.
//!
//! ```
//! use hopguard_packet::build::Packet;
//!
//! let (peer, router) = ("192.0.2.2".parse()?, "192.0.2.1".parse()?);
//! let frame = Packet::tcp(peer, router, 40000, 179).ttl(254).frame().vlan(100).bytes();
//! assert_eq!(frame.len(), 58);
//! # Ok::<(), std::net::AddrParseError>(())
//! ```

mod frame;
mod packet;

pub use frame::{Frame, PEER_MAC, ROUTER_MAC};
pub use packet::Packet;
