//! Reads hopguard's TOML into validated settings, and writes it from a router's own configuration.

mod address;
mod device;
mod document;
mod draft;
mod error;
pub mod import;
mod paste;
mod prefixes;
mod read;
mod settings;
mod shown;
mod text;

pub use address::{parse_address, parse_mac, parse_prefix};
pub use device::Device;
pub use draft::{Draft, Proposal, Standing};
pub use error::Error;
pub use read::{Machine, load, parse, suggestion};
pub use settings::{Config, Dpdk, Fragments, Idle, Link, Metrics, Overload, Rates, WhenDown};
pub use shown::printable;
#[doc(hidden)]
pub use text::read as read_text;

/// Limits on input, each far above what a router needs.
pub mod limits {
    pub const FILE_BYTES: u64 = 64 << 20;
    /// More than fit in a valid file of the largest size. The densest has 6 in each 16 bytes: `abcd.vlan=[1,1]`.
    pub(crate) const KEYS_AND_VALUES: usize = 26_000_000;
    /// For any table but `group`.
    pub(crate) const TABLE_KEYS: u16 = 1000;
    /// For the items of one list that are not strings. The longest such list is that of the sessions.
    pub(crate) const OTHER_ITEMS: usize = 4 * SESSIONS;
    /// For the words, dots and brackets between two commas or line ends. A valid file has a few dozen at most.
    pub(crate) const TOKENS: usize = 2000;
    pub const SESSIONS: usize = 250_000;
    /// `[[service]]` tables with names of their own.
    pub const SERVICES: usize = hopguard_gtsm::MAX_CUSTOM_SERVICES;
    pub const LINKS: usize = 16;
    pub const WORKERS: usize = 64;
    pub const NAME_BYTES: usize = 128;
    /// For `protocol`, `local` and `from` lists.
    pub const LIST_ITEMS: usize = 64;
    pub const INCLUDE_DEPTH: usize = 16;
    /// Over all of an import's sessions and their protocols, pairs of a peer and a local address.
    pub const IMPORTED_PAIRS: usize = 2_000_000;
}
