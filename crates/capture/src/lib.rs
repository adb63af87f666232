//! Streams capture files as Ethernet frames, in constant memory, and writes them.

mod link;
mod reader;
mod window;
mod writer;

use std::io;

pub use reader::{Reader, Record};
pub use writer::{CommentedWriter, Writer};

/// The longest record that is read. tcpdump and Wireshark stop at a quarter of this.
pub const MAX_RECORD_BYTES: usize = 1 << 20;

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    #[error(transparent)]
    Io(#[from] io::Error),
    #[error("it is empty")]
    Empty,
    #[error(
        "it is not a pcap or pcapng capture, plain or gzipped; if Wireshark opens it, convert it with `editcap -F pcapng`"
    )]
    NotACapture,
    #[error("it is compressed with {0}; pipe it through `{0} -dc` and give - as the file")]
    Compressed(&'static str),
    #[error(
        "its link type is {0}, and hopguard reads Ethernet, Linux cooked (SLL, SLL2), raw IP, loopback, PPP, Cisco HDLC, Frame Relay and Junos's forms of those; capture on an Ethernet interface"
    )]
    LinkType(String),
    #[error(
        "the record after frame {after} is longer than the limit of {MAX_RECORD_BYTES} bytes, so the file is probably damaged; `pcapfix` may repair it"
    )]
    TooLong { after: u64 },
    #[error("it is damaged after frame {after}: {cause}; `pcapfix` may repair it")]
    Damaged { after: u64, cause: String },
}
