//! The rules of GTSM (RFC 5082): sessions, verdicts, fragments and the sending rule.
//!
//! Nothing here knows of DPDK, clocks or files, and nothing allocates once it is built.
//! [`Table::classify`] is the plain statement of the receiving rules; [`Classifier`] gives the same
//! verdicts faster, a burst at a time. [`Table::claim`] and [`Claims`] stand likewise for whose share a frame
//! draws on.

mod burst;
mod claim;
mod classify;
mod established;
mod fragments;
mod protocol;
mod sending;
mod services;
mod session;
mod table;
mod verdict;

pub use burst::{Alike, BURST, Claims, Classifier, Evidence, Group, Judged};
pub use claim::{Claim, Tier, flow};
pub use classify::Outcome;
pub use established::Established;
pub use fragments::{FragmentBuffer, FragmentLimits, MAX_PIECES, Piece, Release};
pub use protocol::Protocol;
pub use sending::{Sender, Sent};
pub use services::{BuiltinService, CustomService, MAX_CUSTOM_SERVICES, ServiceId};
pub use session::{
    Binding, DangerousPolicy, FragmentMode, IcmpErrors, LinkId, MplsModel, Policy, Rules, SendPolicy, Session,
    SessionId, TcpResets,
};
pub use table::Table;
pub use verdict::{Action, Class, Lane, Reason, Verdict};

#[deprecated(since = "0.2.0", note = "renamed to `Protocol`")]
pub type Service = Protocol;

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
