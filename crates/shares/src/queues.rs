//! Frames that wait, served in turn at each level: the two halves, a half's accounts, an account's senders.
//! Each strand of a session is an account, and sits out a turn for each of the others that is waiting too.
//!
//! Taking turns a frame at a time is max-min fair in packets, which is what a router's CPU pays for.

mod list;

use std::cmp::Reverse;
use std::collections::BinaryHeap;

use hashbrown::HashTable;
use hopguard_gtsm::{Claim, Strand};

use self::list::{List, Place, Store};
use crate::Limit;

/// The most accounts that can have gone ahead of their turn and not yet made up for it.
const MOST_AHEAD: usize = 256;
/// Established BFD is counted apart, since every session of a busy router may have some.
const MOST_BFD_AHEAD: usize = 8192;
const REMEMBERED_FLOWS: usize = 1024;

/// Tells an account's node from its first sender's.
const ACCOUNT: u8 = 0x80;

/// An account, whose members are senders, or a sender, whose members are frames.
struct Node {
    claim: Claim,
    /// Its tree's number, and [`ACCOUNT`].
    kind: u8,
    /// The limit that its next frame has already paid and waited for.
    paid: Option<Limit>,
    /// It has had a turn early, and stays until its real turn comes round.
    is_ahead: bool,
    /// How many turns it must still leave to its session's other strands.
    rests: u8,
    members: List,
    /// When it began to wait, in milliseconds.
    since: u32,
}

struct Waiting<T> {
    frame: Option<T>,
    flow: u32,
    /// The claim that the frame came with, which a promotion does not change.
    claim: Claim,
}

#[derive(Clone, Copy)]
struct Tree {
    /// The accounts that are not established, and those that are.
    halves: [List; 2],
    next_half: usize,
    /// Accounts that had nothing waiting, and go first with one frame.
    fresh: List,
    frames: usize,
}

/// A frame whose turn has come.
pub(crate) struct Served<T> {
    pub(crate) frame: T,
    pub(crate) claim: Claim,
    /// Its account's own limit, if it had to wait for that.
    pub(crate) paid: Option<Limit>,
    /// When its account last had nothing waiting, in milliseconds.
    pub(crate) since: u32,
}

/// How a frame joins a tree.
#[derive(Clone, Copy)]
pub(crate) struct Arrival {
    pub(crate) claim: Claim,
    /// Frames of one flow keep their order even when it becomes established.
    pub(crate) flow: u32,
    /// If its account has nothing waiting, it need not wait its turn.
    pub(crate) may_go_first: bool,
    pub(crate) millisecond: u32,
}

/// `N` fair queues in one store.
pub(crate) struct Queues<T, const N: usize> {
    trees: [Tree; N],
    frames: Store<Waiting<T>>,
    nodes: Store<Node>,
    index: HashTable<Place>,
    /// Accounts that are out of their tree until this time, for their own rate.
    parked: BinaryHeap<Reverse<(u64, Place)>>,
    /// How many accounts are ahead: of all but established BFD, and of that.
    ahead: [usize; 2],
    /// Flows that are known to have left no frame behind in the other half.
    promoted: Box<[(Claim, u32); REMEMBERED_FLOWS]>,
}

/// Whether a claim is of BFD that no blind forger can have sent.
#[inline]
pub(crate) fn is_urgent(claim: Claim) -> bool {
    claim.is_established() && claim.strand() == Strand::Bfd
}

#[inline]
fn hash(kind: u8, claim: Claim) -> u64 {
    let mixed = (u64::from(kind) << 32 | u64::from(claim.bits())).wrapping_mul(0x9e37_79b9_7f4a_7c15);
    mixed ^ mixed >> 32
}

impl<T, const N: usize> Queues<T, N> {
    /// For `capacity` frames in all.
    pub(crate) fn new(capacity: usize) -> Self {
        let nodes = 2 * (capacity + MOST_AHEAD) + if N == 1 { 0 } else { MOST_BFD_AHEAD };
        Self {
            trees: [Tree { halves: [List::EMPTY; 2], next_half: 0, fresh: List::EMPTY, frames: 0 }; N],
            frames: Store::new(capacity),
            nodes: Store::new(nodes),
            // Under half full, the table clears its tombstones in place and never grows.
            index: HashTable::with_capacity(2 * nodes),
            parked: BinaryHeap::with_capacity(if N == 1 { 0 } else { capacity }),
            ahead: [0; 2],
            promoted: Box::new([Default::default(); _]),
        }
    }

    #[inline]
    pub(crate) fn len(&self, tree: usize) -> usize {
        self.trees[tree].frames
    }

    /// Whether an account is in the tree, which nearly always has a frame to give.
    #[inline]
    pub(crate) fn is_ready(&self, tree: usize) -> bool {
        let Tree { halves, fresh, .. } = self.trees[tree];
        !(halves[0].is_empty() && halves[1].is_empty() && fresh.is_empty())
    }

    #[inline]
    pub(crate) fn has_fresh(&self, tree: usize) -> bool {
        !self.trees[tree].fresh.is_empty()
    }

    pub(crate) fn push(&mut self, tree: usize, frame: T, arrival: Arrival) {
        let Arrival { claim, flow, .. } = arrival;
        let sender = self.find(tree as u8, claim).unwrap_or_else(|| self.add_sender(tree, arrival));
        if claim.is_established() {
            self.promote(tree, sender, flow);
        }
        let slot = self.frames.insert(Waiting { frame: Some(frame), flow, claim });
        self.nodes[sender].members = self.frames.pushed(self.nodes[sender].members, slot);
        self.trees[tree].frames += 1;
    }

    fn add_sender(&mut self, tree: usize, arrival: Arrival) -> Place {
        let (kind, claim) = (tree as u8 | ACCOUNT, arrival.claim.of_anyone());
        let account = self.find(kind, claim).unwrap_or_else(|| {
            let account = self.add(kind, claim, arrival.millisecond);
            let kind = usize::from(is_urgent(claim));
            if arrival.may_go_first && self.ahead[kind] < [MOST_AHEAD, MOST_BFD_AHEAD][kind] {
                self.nodes[account].is_ahead = true;
                self.ahead[kind] += 1;
            }
            self.enter(account);
            account
        });
        let sender = self.add(tree as u8, arrival.claim, arrival.millisecond);
        self.nodes[account].members = self.nodes.pushed(self.nodes[account].members, sender);
        sender
    }

    /// Moves the frames that a flow sent before it was established to the `sender` that it now has.
    fn promote(&mut self, tree: usize, sender: Place, flow: u32) {
        let claim = self.nodes[sender].claim;
        let Some(before) = self.find(tree as u8, claim.unestablished()) else { return };
        if std::mem::replace(
            &mut self.promoted[hash(0, Claim::from_bits(claim.bits() ^ flow)) as usize % REMEMBERED_FLOWS],
            (claim, flow),
        ) == (claim, flow)
        {
            return;
        }
        let mut frames = std::mem::replace(&mut self.nodes[before].members, List::EMPTY);
        while let Some(frame) = self.frames.pop(&mut frames) {
            let owner = &mut self.nodes[if self.frames[frame].flow == flow { sender } else { before }];
            owner.members = self.frames.pushed(owner.members, frame);
        }
    }

    /// The next frame. Each account must first `pay` for it, which may give a limit to wait for and until when.
    /// `pay` is also told whether the frame is going ahead of its turn.
    /// With `only_fresh`, it is one that need not wait its turn, or none.
    pub(crate) fn pop(
        &mut self,
        tree: usize,
        only_fresh: bool,
        mut pay: impl FnMut(Claim, bool) -> Option<(Limit, u64)>,
    ) -> Option<Served<T>> {
        loop {
            let account = self.next_account(tree, only_fresh)?;
            let Some((sender, others)) = self.first_sender(account) else {
                self.remove(account);
                continue;
            };
            let Node { claim, paid, since, is_ahead, rests, .. } = self.nodes[account];
            if rests != 0 {
                self.nodes[account].rests -= 1;
                self.line_up(account);
                continue;
            }
            if paid.is_none()
                && let Some((limit, until)) = pay(claim, is_ahead)
            {
                self.nodes[account].paid = Some(limit);
                self.parked.push(Reverse((until, account)));
                continue;
            }
            let (slot, rest) = self.frames.split(self.nodes[sender].members)?;
            let (frame, own_claim) = (self.frames[slot].frame.take()?, self.frames[slot].claim);
            self.frames.remove(slot);
            self.trees[tree].frames -= 1;
            if !is_ahead {
                self.trees[tree].next_half = usize::from(!claim.is_established());
            }

            self.nodes[sender].members = rest;
            let senders = if rest.is_empty() {
                self.remove(sender);
                others
            } else {
                self.nodes.pushed(others, sender)
            };
            (self.nodes[account].members, self.nodes[account].paid) = (senders, None);
            // One that waited for a rate has taken its turn at that rate's bucket.
            if !senders.is_empty() && paid.is_none() && N != 1 {
                self.nodes[account].rests = self.other_strands(tree, claim);
            }
            if senders.is_empty() && !is_ahead {
                self.remove(account);
            } else {
                self.line_up(account);
            }
            return Some(Served { frame, claim: own_claim, paid, since });
        }
    }

    /// Takes the account whose turn it is out of its list.
    #[inline]
    fn next_account(&mut self, tree: usize, only_fresh: bool) -> Option<Place> {
        let Tree { halves, next_half, fresh, .. } = &mut self.trees[tree];
        if only_fresh || !fresh.is_empty() {
            return self.nodes.pop(fresh);
        }
        let account =
            self.nodes.pop(&mut halves[*next_half]).or_else(|| self.nodes.pop(&mut halves[1 - *next_half]))?;
        let Node { claim, is_ahead, .. } = &mut self.nodes[account];
        if std::mem::take(is_ahead) {
            self.ahead[usize::from(is_urgent(*claim))] -= 1;
            // This is the turn that it has had already, so it counts as its half's.
            *next_half = usize::from(!claim.is_established());
        }
        Some(account)
    }

    /// How many other strands of a claim's session are in the tree.
    #[inline]
    fn other_strands(&self, tree: usize, claim: Claim) -> u8 {
        let others = Strand::ALL.into_iter().filter(|strand| *strand != claim.strand());
        others.filter(|strand| self.find(tree as u8 | ACCOUNT, claim.in_strand(*strand)).is_some()).count() as u8
    }

    /// The account's first sender that has a frame, and the senders after it. A promotion can leave one with none.
    #[inline]
    fn first_sender(&mut self, account: Place) -> Option<(Place, List)> {
        loop {
            let (sender, others) = self.nodes.split(self.nodes[account].members)?;
            if !self.nodes[sender].members.is_empty() {
                return Some((sender, others));
            }
            self.nodes[account].members = others;
            self.remove(sender);
        }
    }

    /// Puts back the accounts that have waited until `now`.
    #[inline]
    pub(crate) fn wake(&mut self, now: u64) {
        while let Some(&Reverse((until, account))) = self.parked.peek()
            && until <= now
        {
            self.parked.pop();
            self.enter(account);
        }
    }

    /// Puts an account in its tree: among the fresh if it is to go ahead of its turn, and otherwise in line.
    #[inline]
    fn enter(&mut self, account: Place) {
        let Node { kind, is_ahead, .. } = self.nodes[account];
        if !is_ahead {
            return self.line_up(account);
        }
        let fresh = &mut self.trees[usize::from(kind & !ACCOUNT)].fresh;
        *fresh = self.nodes.pushed(*fresh, account);
    }

    #[inline]
    fn line_up(&mut self, account: Place) {
        let Node { kind, claim, .. } = self.nodes[account];
        let half = &mut self.trees[usize::from(kind & !ACCOUNT)].halves[usize::from(claim.is_established())];
        *half = self.nodes.pushed(*half, account);
    }

    #[inline]
    fn find(&self, kind: u8, claim: Claim) -> Option<Place> {
        self.index
            .find(hash(kind, claim), |node| (self.nodes[*node].kind, self.nodes[*node].claim) == (kind, claim))
            .copied()
    }

    #[inline]
    fn add(&mut self, kind: u8, claim: Claim, since: u32) -> Place {
        let node =
            self.nodes.insert(Node { claim, kind, paid: None, is_ahead: false, rests: 0, members: List::EMPTY, since });
        self.index.insert_unique(hash(kind, claim), node, |node| hash(self.nodes[*node].kind, self.nodes[*node].claim));
        node
    }

    #[inline]
    fn remove(&mut self, node: Place) {
        let Node { kind, claim, is_ahead, .. } = self.nodes[node];
        if let Ok(entry) = self.index.find_entry(hash(kind, claim), |indexed| *indexed == node) {
            entry.remove();
        }
        self.ahead[usize::from(is_urgent(claim))] -= usize::from(is_ahead);
        self.nodes.remove(node);
    }
}

/// One fair queue, with no rates.
pub struct FairQueue<T>(Queues<T, 1>);

impl<T> FairQueue<T> {
    pub fn new(capacity: usize) -> Self {
        Self(Queues::new(capacity))
    }

    #[inline]
    pub fn push(&mut self, frame: T, claim: Claim) {
        // Its flow is like no other's, so nothing is promoted.
        self.0.push(
            0,
            frame,
            Arrival { claim, flow: claim.is_established().into(), may_go_first: false, millisecond: 0 },
        );
    }

    #[inline]
    pub fn pop(&mut self) -> Option<(T, Claim)> {
        self.0.pop(0, false, |_, _| None).map(|served| (served.frame, served.claim))
    }
}
