//! A peer address that has sessions on many VLANs, as when each customer's VRF uses the same one.
//!
//! No packet costs more for there being more of them: the rules find its few candidates by search, and the stages
//! find checks for its VLAN in a second index.

use hashbrown::HashMap;
use hopguard_packet::{Address, Family, Prefix, Vlans};

use super::checks::{self, MAX_RULES};
use super::index::Value;
use super::profile::{Profile, Rule};
use crate::{Binding, Policy, Session};

/// The rules that are bound to no VLAN, and those bound to this one. `rules` are sorted by that binding.
pub(super) fn on_vlan(rules: &[Rule], vlans: Vlans) -> [&[Rule]; 2] {
    [None, Some(vlans)].map(|vlans| {
        let rest = &rules[rules.partition_point(|rule| rule.policy.binding.vlans < vlans)..];
        &rest[..rest.iter().take_while(|rule| rule.policy.binding.vlans == vlans).count()]
    })
}

/// Of the sessions that differ only in their VLAN, the earliest. It speaks for them all against a packet that
/// arrives on none of their VLANs.
#[derive(Default, PartialEq, Eq, Hash)]
pub(crate) struct Delegates {
    /// Those that have one local address, sorted by it.
    by_local: Box<[(Address, Rule)]>,
    others: Box<[Rule]>,
}

impl Delegates {
    /// `None` if there are few enough `rules` to try them all. They are beside their `sessions`.
    pub(super) fn of(rules: &[Rule], sessions: &[(crate::SessionId, &Session)]) -> Option<Self> {
        if rules.len() <= MAX_RULES {
            return None;
        }
        let mut earliest = HashMap::new();
        for (rule, &(id, session)) in rules.iter().zip(sessions).filter(|(rule, _)| rule.policy.binding.vlans.is_some())
        {
            let binding = Binding { vlans: None, ..rule.policy.binding };
            let likeness = (Policy { binding, rate: None, ..(*rule.policy).clone() }, &rule.locals);
            let held = earliest.entry(likeness).or_insert((id, session, rule));
            if id < held.0 {
                *held = (id, session, rule);
            }
        }
        let mut delegates: Vec<_> = earliest.into_values().collect();
        delegates.sort_unstable_by_key(|(id, ..)| *id);
        let (mut by_local, mut others) = (Vec::new(), Vec::new());
        for (_, session, rule) in delegates {
            match *session.locals {
                [local] if local.is_host() && rule.locals.is_some() => by_local.push((local.network(), rule.clone())),
                _ => others.push(rule.clone()),
            }
        }
        by_local.sort_by_key(|(local, _)| *local);
        Some(Self { by_local: by_local.into(), others: others.into() })
    }

    /// Those that may have `local`.
    pub(super) fn with(&self, local: Address) -> impl Iterator<Item = &Rule> {
        let rest = &self.by_local[self.by_local.partition_point(|(other, _)| *other < local)..];
        rest.iter().take_while(move |(other, _)| *other == local).map(|(_, rule)| rule).chain(&self.others)
    }
}

/// Gives each profile that cannot be checked as a whole a profile for each of its VLANs. Returns the items of
/// their index: from a profile's number and a VLAN, to a session's offset and that VLAN's profile.
pub(super) fn split(profiles: &mut Vec<Profile>, locals: &[Vec<&[Prefix]>]) -> Vec<(Prefix, Value)> {
    let (mut items, mut parts) = (Vec::new(), Vec::new());
    let count = profiles.len();
    for (number, (profile, locals)) in profiles.iter_mut().zip(locals).enumerate() {
        let unbound = profile.rules.partition_point(|rule| rule.policy.binding.vlans.is_none());
        if profile.is_fully_checked || profile.rules.len() < 2 || unbound >= MAX_RULES {
            continue;
        }
        let mut services: Vec<_> = profile.rules.iter().flat_map(|rule| rule.policy.services.iter().copied()).collect();
        services.sort_unstable();
        services.dedup();
        let mut first = unbound;
        for bound in profile.rules[unbound..].chunk_by(|a, b| a.policy.binding.vlans == b.policy.binding.vlans) {
            let places = (first..first + bound.len()).chain(0..unbound);
            first += bound.len();
            let (offset, vlans) = (bound[0].offset, bound[0].policy.binding.vlans.unwrap_or_default());
            let rebased =
                |at: usize| Rule { offset: profile.rules[at].offset.wrapping_sub(offset), ..profile.rules[at].clone() };
            let rules: Vec<Rule> = places.clone().map(rebased).collect();
            let checks = checks::of(&rules, places.map(|at| locals[at]));
            if checks.is_empty() {
                continue;
            }
            let here = rules.iter().map(|rule| rule.policy.services.len()).sum::<usize>();
            let is_fully_checked = checks.len() == here && services.len() == here;
            items.push((key(number as u32, vlans), [0, offset, (count + parts.len()) as u32]));
            parts.push(Profile { checks, is_fully_checked, local_start: profile.local_start, ..Profile::default() });
            profile.is_split = true;
        }
    }
    profiles.append(&mut parts);
    items
}

/// The index takes addresses, so the two numbers are the first words of one.
fn key(profile: u32, vlans: Vlans) -> Prefix {
    Prefix::around(Address::v6(u128::from(profile) << 96 | u128::from(vlans.bits()) << 64), Family::V6.width())
}
