//! A peer address that has sessions on many VLANs, as when each customer's VRF uses the same one.
//!
//! No packet costs more for there being more of them: the plain path finds its few candidates by search, and the stages
//! find checks for its VLAN in a second index.

use hopguard_packet::{Address, Family, Prefix, Vlans};

use super::checks;
use super::index::Value;
use super::profile::{MAX_MEMBERS, Member, Profile};

/// The members that are bound to no VLAN, and those bound to this one. `members` are sorted by that binding.
pub(super) fn on_vlan(members: &[Member], vlans: Vlans) -> [&[Member]; 2] {
    [None, Some(vlans)].map(|vlans| {
        let rest = &members[members.partition_point(|member| member.policy.binding.vlans < vlans)..];
        &rest[..rest.iter().take_while(|member| member.policy.binding.vlans == vlans).count()]
    })
}

/// Gives each profile that cannot be checked as a whole a profile for each of its VLANs. Returns the items of
/// their index: from a profile's number and a VLAN, to an entry with a session's offset and that VLAN's profile.
pub(super) fn split(profiles: &mut Vec<Profile>) -> Vec<(Prefix, Value)> {
    let (mut items, mut parts) = (Vec::new(), Vec::new());
    let count = profiles.len();
    for (number, profile) in profiles.iter_mut().enumerate() {
        let unbound = profile.members.partition_point(|member| member.policy.binding.vlans.is_none());
        if profile.is_fully_checked || profile.members.len() < 2 || unbound >= MAX_MEMBERS {
            continue;
        }
        let mut protocols: Vec<_> =
            profile.members.iter().flat_map(|member| member.policy.services.iter().copied()).collect();
        protocols.sort_unstable();
        protocols.dedup();
        let mut first = unbound;
        for bound in profile.members[unbound..].chunk_by(|a, b| a.policy.binding.vlans == b.policy.binding.vlans) {
            let positions = (first..first + bound.len()).chain(0..unbound);
            first += bound.len();
            let (offset, vlans) = (bound[0].offset, bound[0].policy.binding.vlans.unwrap_or_default());
            let rebased = |at: usize| Member {
                offset: profile.members[at].offset.wrapping_sub(offset),
                ..profile.members[at].clone()
            };
            let members: Vec<Member> = positions.map(rebased).collect();
            let checks = checks::of(&members);
            if checks.is_empty() {
                continue;
            }
            let here = members.iter().map(|member| member.policy.services.len()).sum::<usize>();
            let is_fully_checked = checks.len() == here && protocols.len() == here;
            items.push((key(number as u32, vlans), [0, offset, (count + parts.len()) as u32]));
            parts.push(Profile { checks, is_fully_checked, local_start: profile.local_start, ..Profile::default() });
            profile.is_split = true;
        }
    }
    profiles.append(&mut parts);
    items
}

/// The index takes addresses, so the two numbers are the first words of one.
pub(super) fn key(profile: u32, vlans: Vlans) -> Prefix {
    Prefix::around(Address::v6(u128::from(profile) << 96 | u128::from(vlans.bits()) << 64), Family::V6.width())
}
