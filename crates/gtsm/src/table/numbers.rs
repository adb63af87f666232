//! A number for each session that outlasts a reload, as its id does not.
//!
//! Frames wait under their session's number. Were it to change, later frames could overtake them.

use super::Table;
use crate::{Rules, SessionId};

/// Beside the ids of a table of `rules`. Empty if each number is its id's index.
pub(super) fn assign(rules: &Rules, previous: &Table) -> Box<[u32]> {
    let names = rules.sessions.iter().map(|session| &*session.name);
    let mut taken = vec![false; previous.ids().map(|id| previous.number(id) as usize + 1).max().unwrap_or(0)];
    let keep = |name| {
        let number = previous.number(previous.id(name)?);
        (!std::mem::replace(&mut taken[number as usize], true)).then_some(number)
    };
    let kept: Vec<Option<u32>> = [SessionId::ND_NAME].into_iter().chain(names).map(keep).collect();
    let mut free = (0..).filter(|number| taken.get(*number as usize) != Some(&true));
    let numbers: Box<[u32]> = kept.into_iter().filter_map(|number| number.or_else(|| free.next())).collect();
    if numbers.iter().copied().eq(0..numbers.len() as u32) { Box::default() } else { numbers }
}
