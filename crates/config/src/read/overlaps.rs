//! Sessions that cover the same packets. The session table lets the stricter decide, so this only tells the operator.

use hashbrown::HashMap;
use hopguard_gtsm::{Binding, Protocol, Session};
use hopguard_packet::Prefix;

/// The search ends after comparing so many protocols and addresses, which takes a fraction of a second.
const COMPARISONS: usize = 100_000_000;
/// An overlap this early in both `local` lists is refused. A later one is not, since files of release 0.1.0 may have it.
const REFUSED_WITHIN: usize = 4;

pub(super) enum Overlap {
    /// With the session at this place, for this protocol and local address.
    Duplicate(usize, Protocol, Prefix),
    Partial(usize, Protocol, Prefix),
    /// From this session on, none is compared.
    SearchEnded,
}

#[derive(Default)]
pub(super) struct Overlaps {
    /// The places of the sessions that only their protocols and `local` tell apart.
    rivals: HashMap<(Prefix, Binding), Vec<usize>>,
    compared: usize,
}

impl Overlaps {
    /// How `session` overlaps the `earlier` ones, which have all been through here.
    pub(super) fn add(&mut self, session: &Session, earlier: &[Session]) -> Option<Overlap> {
        if self.compared > COMPARISONS {
            return None;
        }
        let rivals = self.rivals.entry((session.peer, session.policy.binding)).or_default();
        let mut partial = None;
        for &at in &*rivals {
            let (ours, theirs) = (&session.policy.services, &earlier[at].policy.services);
            self.compared += ours.len() * theirs.len();
            if let Some(protocol) = common(ours, theirs, Protocol::overlaps) {
                let (our_locals, their_locals) = (&*session.locals, &*earlier[at].locals);
                if let Some(same) = common(ours, theirs, |a, b| a == b)
                    && let Some(local) = common(first_few(our_locals), first_few(their_locals), |a, b| a == b)
                {
                    return Some(Overlap::Duplicate(at, same, local));
                }
                self.compared += our_locals.len() * their_locals.len();
                if partial.is_none() && self.compared <= COMPARISONS {
                    partial =
                        common(our_locals, their_locals, |a, b| a.contains(b.network()) || b.contains(a.network()))
                            .map(|local| Overlap::Partial(at, protocol, local));
                }
            }
            if self.compared > COMPARISONS {
                return Some(Overlap::SearchEnded);
            }
        }
        rivals.push(earlier.len());
        partial
    }
}

fn first_few(locals: &[Prefix]) -> &[Prefix] {
    &locals[..locals.len().min(REFUSED_WITHIN)]
}

/// The first of `ours` that `meets` one of `theirs`.
fn common<T: Copy>(ours: &[T], theirs: &[T], meets: impl Fn(T, T) -> bool) -> Option<T> {
    ours.iter().copied().find(|our| theirs.iter().any(|their| meets(*our, *their)))
}
