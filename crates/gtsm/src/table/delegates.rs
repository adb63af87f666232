//! For a peer with sessions on many VLANs, the few that a packet on none of those VLANs is judged by.

use hashbrown::HashMap;
use hopguard_packet::Address;

use super::addresses::Locals;
use super::profile::{MAX_MEMBERS, Member};
use crate::{Binding, Policy, Session, SessionId};

/// A delegate is the earliest of the sessions that differ only in their VLAN. It stands for them all when a packet
/// arrives on none of their VLANs.
#[derive(Default, PartialEq, Eq, Hash)]
pub(super) struct Delegates {
    /// Those that have one local address, sorted by it.
    by_local: Box<[(Address, Member)]>,
    others: Box<[Member]>,
}

impl Delegates {
    /// `None` if there are few enough `members` to try them all. They are beside their `sessions`.
    pub(super) fn of(members: &[Member], sessions: &[(SessionId, &Session)]) -> Option<Self> {
        if members.len() <= MAX_MEMBERS {
            return None;
        }
        let mut earliest = HashMap::new();
        for (member, &(id, session)) in
            members.iter().zip(sessions).filter(|(member, _)| member.policy.binding.vlans.is_some())
        {
            let binding = Binding { vlans: None, ..member.policy.binding };
            let likeness = (Policy { binding, rate: None, ..(*member.policy).clone() }, &member.locals);
            let held = earliest.entry(likeness).or_insert((id, session, member));
            if id < held.0 {
                *held = (id, session, member);
            }
        }
        let mut delegates: Vec<_> = earliest.into_values().collect();
        delegates.sort_unstable_by_key(|(id, ..)| *id);
        let (mut by_local, mut others) = (Vec::new(), Vec::new());
        for (_, session, member) in delegates {
            match *session.locals {
                [local] if local.is_host() && matches!(member.locals, Locals::Listed(_)) => {
                    by_local.push((local.network(), member.clone()))
                }
                _ => others.push(member.clone()),
            }
        }
        by_local.sort_by_key(|(local, _)| *local);
        Some(Self { by_local: by_local.into(), others: others.into() })
    }

    /// Those that may have `local`.
    pub(super) fn with(&self, local: Address) -> impl Iterator<Item = &Member> {
        let rest = &self.by_local[self.by_local.partition_point(|(other, _)| *other < local)..];
        rest.iter().take_while(move |(other, _)| *other == local).map(|(_, member)| member).chain(&self.others)
    }
}
