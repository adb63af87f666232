//! Forwarded, or for the CPU: the rows that come first for a frame of no session, whether or not it holds an IP packet.

use super::truth::{Rows, Truth};
use crate::{Lane, Reason, Verdict};

#[derive(Clone, Copy)]
pub(super) struct Forwarding<B> {
    /// A router's forwarding path would take it.
    pub(super) is_passing: B,
    pub(super) in_strangers_tunnel: B,
    pub(super) is_punted: B,
    pub(super) is_unresolved: B,
}

impl<B: Truth> Forwarding<B> {
    /// These rows, and then the caller's.
    #[inline(always)]
    pub(super) fn before(self, [fifth, sixth]: [(B, Verdict); 2], otherwise: Verdict) -> Rows<B, 6> {
        let rows = [
            // RFC 5082 §5.2.1: a router forwards nothing out of a tunnel that it does not have, so this goes to its CPU.
            (self.is_passing & self.in_strangers_tunnel, Verdict::row(Reason::UndeclaredTunnel, Lane::Unknown)),
            // RFC 6398 §3, RFC 3032 §2.1, RFC 5586 §4: the sender has asked for the router's CPU.
            (self.is_punted, Verdict::row(Reason::Punted, Lane::Unknown)),
            // RFC 6583 §4: the CPU must search for a neighbour that may not be there.
            (self.is_passing & self.is_unresolved, Verdict::row(Reason::Unresolved, Lane::Unknown)),
            // RFC 5082 §1: GTSM guards the control plane, which this never reaches.
            (self.is_passing, Verdict::row(Reason::Transit, Lane::Transit)),
            fifth,
            sixth,
        ];
        Rows { rows, otherwise }
    }
}

/// The verdict of the fourth row, for a caller that has ruled out the first three.
pub(crate) const TRANSIT: Verdict = Verdict::row(Reason::Transit, Lane::Transit);
