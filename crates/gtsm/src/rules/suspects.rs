//! The sessions that a packet might be for when it hides which, summed up once for each table.

use hopguard_packet::Family;

use crate::path::Path;
use crate::{Binding, DangerousPolicy, Rules, Session};

pub(crate) struct Suspects {
    /// The suspects of an ICMP error, which concerns only its own family.
    pub(super) of_family: [Summary; 2],
    /// The suspects of what may be a tunnel.
    pub(super) all: Summary,
    /// The policy for a Dangerous packet of no configured session, such as neighbour discovery.
    pub(super) default_policy: DangerousPolicy,
}

/// What the rules need of any number of sessions, in a constant size.
pub(crate) struct Summary {
    /// The strictest of their policies, or the default if there is no session.
    pub(super) strictest: DangerousPolicy,
    /// A tunnel, two links and two VLANs at most: a frame that is on one is not on the other.
    bindings: Vec<Binding>,
}

impl Suspects {
    pub(crate) fn new(rules: &Rules) -> Self {
        let of = |family| rules.sessions.iter().filter(move |session| session.peer.family() == family);
        Self {
            of_family: [Family::V4, Family::V6].map(|family| Summary::new(of(family), rules.dangerous)),
            all: Summary::new(rules.sessions.iter(), rules.dangerous),
            default_policy: rules.dangerous,
        }
    }
}

impl Summary {
    fn new<'a>(sessions: impl Iterator<Item = &'a Session> + Clone, default: DangerousPolicy) -> Self {
        let policies = sessions.clone().map(|session| session.policy.dangerous);
        let tunnel = sessions.clone().find_map(|session| session.policy.binding.tunnel);
        let tunnel = tunnel.map(|source| Binding { tunnel: Some(source), ..Binding::default() });
        // A link-local address somewhere else is another host, to which no session objects.
        let bound = sessions.filter(|session| !session.peer.is_link_local()).map(|session| session.policy.binding);
        let links = two_different(bound.clone().filter_map(|binding| binding.link));
        let vlans = two_different(bound.filter_map(|binding| binding.vlans));
        let links = links.map(|link| Binding { link: Some(link), ..Binding::default() });
        let vlans = vlans.map(|vlans| Binding { vlans: Some(vlans), ..Binding::default() });
        Self {
            strictest: policies.reduce(DangerousPolicy::stricter).unwrap_or(default),
            bindings: links.chain(vlans).chain(tunnel).collect(),
        }
    }

    /// Whether any of them is bound to a tunnel, or to another link or VLAN than a direct `path`'s.
    pub(super) fn is_bound_elsewhere(&self, path: &Path) -> bool {
        self.bindings.iter().any(|binding| path.breach(binding).is_some())
    }
}

fn two_different<T: Copy + Eq>(mut items: impl Iterator<Item = T>) -> impl Iterator<Item = T> {
    let first = items.next();
    first.into_iter().chain(items.find(|item| Some(*item) != first))
}
