//! The facts that the rules are given about one packet.

use hopguard_packet::Ttl;

use super::session::{SessionCase, Subject};
use super::sessionless::Sessionless;
use super::suspects::Suspects;
use crate::packet::Packet;
use crate::path::Path;
use crate::{DangerousPolicy, Policy, Reason, SessionId, Verdict};

/// A session that a lookup found.
#[derive(Clone, Copy)]
pub(crate) struct Match<'a> {
    pub(crate) id: SessionId,
    pub(crate) policy: &'a Policy,
}

/// What a packet has to do with any session.
#[derive(Clone, Copy)]
pub(crate) enum Relation<'a> {
    /// It is from the peer, in this session.
    InSession(Match<'a>),
    /// It is an ICMP error that quotes the router's side of this session.
    Related(Match<'a>),
    /// It may be either, but the ports that would tell cannot be read.
    PortsHidden(Match<'a>),
    /// It is what the router would send in this session.
    OwnSide(Match<'a>),
    None,
}

pub(crate) struct Case<'a> {
    pub(crate) packet: &'a Packet,
    pub(crate) path: &'a Path,
    pub(crate) relation: Relation<'a>,
    pub(crate) sessionless: Sessionless<bool>,
    pub(crate) suspects: &'a Suspects,
}

impl<'a> Case<'a> {
    /// The packet as one session sees it.
    #[inline(always)]
    pub(super) fn before(&self, session: Match<'a>, subject: Subject) -> SessionCase<'a> {
        SessionCase::new(session.policy, subject, self.packet, self.path)
    }

    /// The TTL that counts where no session has a say.
    #[inline(always)]
    pub(super) fn ttl(&self) -> Ttl {
        self.path.lowest(self.packet.ttl)
    }

    #[inline(always)]
    pub(super) fn dangerous(&self, reason: Reason, policy: DangerousPolicy) -> Verdict {
        Verdict::new(reason, self.packet.unknown_lane(self.path), self.ttl()).under(policy)
    }
}
