//! A number for each session that outlasts a reload, as its id does not.
//!
//! Frames wait under their session's number. Were it to change, later frames could overtake them.

/// A number for each id of a new table, given those that its sessions had in the last. Empty if each number is its
/// id's index.
pub(super) fn assign(mut kept: Vec<Option<u32>>) -> Box<[u32]> {
    let mut taken = vec![false; kept.iter().flatten().max().map_or(0, |last| *last as usize + 1)];
    for number in &mut kept {
        number.take_if(|number| std::mem::replace(&mut taken[*number as usize], true));
    }
    let mut free = (0..).filter(|number| taken.get(*number as usize) != Some(&true));
    let numbers: Box<[u32]> = kept.into_iter().filter_map(|number| number.or_else(|| free.next())).collect();
    if numbers.iter().copied().eq(0..numbers.len() as u32) { Box::default() } else { numbers }
}
