//! The rules of GTSM (RFC 5082): sessions, verdicts, fragments and the sending rule.
//!
//! Nothing here knows of DPDK, clocks or files, and nothing allocates once it is built.
//! The verdicts are all made in `rules`, so read that first. [`Table::classify`] is the plain way to them, and
//! [`Classifier`] the fast one, a burst at a time. [`Table::claim`] and [`Claims`] are the plain and the fast way to
//! whose share a frame draws on. Items that are hidden from these pages are for hopguard's own crates, and may change.

mod bfd;
mod burst;
mod claim;
mod claiming;
mod classify;
mod compat;
mod established;
mod fragments;
mod keyed;
mod packet;
mod path;
mod perfect;
mod piece;
mod protocol;
mod rules;
mod sending;
mod services;
mod session;
mod table;
mod vector;
mod verdict;

pub use burst::claims::{Alike, Claims};
pub use burst::classifier::{BurstVerdicts, Classifier};
pub use burst::findings::Evidence;
#[doc(hidden)]
pub use burst::listener::Listener;
pub use burst::sets::VerdictSet;
pub use claim::{Claim, Strand, Tier};
pub use claiming::{flow, source_mac};
pub use classify::decapsulate::innermost;
pub use classify::judge::Outcome;
#[allow(deprecated)]
pub use compat::{Group, Judged, Service};
pub use established::Established;
pub use fragments::{FragmentBuffer, FragmentLimits, Release};
pub use hopguard_packet::BURST;
pub use piece::{MAX_PIECES, Piece};
pub use protocol::Protocol;
pub use sending::{Sender, Sent};
#[doc(hidden)]
pub use services::PortRange;
pub use services::{BuiltinService, CustomService, MAX_CUSTOM_SERVICES, ServiceId};
pub use session::{
    Binding, DangerousPolicy, FragmentMode, IcmpErrors, LinkId, MplsModel, Policy, Rules, SendPolicy, Session,
    SessionId, TcpResets,
};
#[doc(hidden)]
pub use session::{Elsewhere, Unresolved};
pub use table::Table;
#[doc(hidden)]
pub use table::{FlatRow, FlatTable};
pub use verdict::{Action, Class, Lane, Reason, Verdict};

/// Declares an enum whose variants have public names, with `ALL`, `name` and `Display`.
#[macro_export]
macro_rules! named_enum {
    ($(#[$meta:meta])* $vis:vis enum $name:ident { $($(#[$doc:meta])* $variant:ident = $text:literal,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
        #[repr(u8)]
        $vis enum $name {
            $($(#[$doc])* $variant,)+
        }

        impl $name {
            /// Every variant, in the order of its number.
            pub const ALL: &'static [Self] = &[$(Self::$variant,)+];

            /// The name in configuration files, JSON and metrics.
            pub const fn name(self) -> &'static str {
                match self {
                    $(Self::$variant => $text,)+
                }
            }
        }

        impl std::fmt::Display for $name {
            fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
                f.pad(self.name())
            }
        }
    };
}
