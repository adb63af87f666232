//! `[defaults]` and `[[session]]`.

use std::hash::Hash;
use std::ops::Range;
use std::rc::Rc;
use std::sync::Arc;

use hashbrown::{HashMap, HashSet};
use hopguard_gtsm::{Policy, Rules, Session, SessionId};
use hopguard_packet::{Family, Prefix};

use super::Read;
use super::groups::Groups;
use super::links::LinkNames;
use super::overlaps::{Overlap, Overlaps};
use super::session_keys::{DEFAULTS, Keys, SESSION};
use super::value::{Section, Value};
use crate::error::Problem;
use crate::limits;

const MAX_WARNINGS: usize = 10;

pub(super) fn read(
    top: &Section<'_>,
    router: RouterAddresses,
    rules: &mut Rules,
    links: &mut LinkNames,
    warnings: &mut Vec<String>,
) -> Read<()> {
    let defaults_section = top.section("defaults", "in [defaults]", DEFAULTS)?;
    let defaults = match &defaults_section {
        Some(section) => Keys::unset().overridden(section, links)?,
        None => Keys::unset(),
    };
    rules.dangerous = defaults.policy.dangerous;
    let mut groups = Groups::read(top, links)?;
    let usual = match defaults_section.and_then(|section| section.get("group")) {
        Some(group) => groups.keys(group, &defaults, links)?.clone(),
        None => defaults.clone(),
    };

    let mut excess = top.repeated("session")?.skip(limits::SESSIONS);
    if let Some(span) = excess.next().map(Value::span) {
        let count = limits::SESSIONS + 1 + excess.count();
        let message = format!("{count} sessions is more than the limit of {}", limits::SESSIONS);
        return Err(Problem::new(span, message).help("one session can cover many peers with a prefix"));
    }
    rules.default_locals = router.by_family.clone().map(Some);
    let mut builder = Builder { router, ..Builder::default() };
    for table in top.repeated("session")? {
        let section = table.section("in [[session]]", SESSION)?;
        let inherited = section.get("group").map_or(Ok(&usual), |group| groups.keys(group, &defaults, links))?;
        let keys = inherited.overridden(&section, links)?;
        let session = builder.session(&section, keys, warnings)?;
        builder.claim(&session, section.get("name").map_or(table.span(), Value::span), &rules.sessions, warnings)?;
        rules.sessions.push(session);
        warnings.truncate(MAX_WARNINGS);
    }
    Ok(())
}

/// `router.addresses`, as sessions need them.
#[derive(Default)]
pub(super) struct RouterAddresses {
    by_family: [Arc<[Prefix]>; 2],
    /// Those that are single addresses.
    hosts: HashSet<Prefix>,
}

impl RouterAddresses {
    pub(super) fn new(all: &[Prefix]) -> Self {
        let hosts = all.iter().copied().filter(|prefix| prefix.is_host()).collect();
        let of = |family| {
            let mut own = all.iter().copied().filter(|prefix| prefix.family() == family);
            // From a range, the list is made in place. From a filter, it would be made and then copied.
            (0..own.clone().count()).map(|_| own.next().unwrap_or(Prefix::link_local(family))).collect()
        };
        Self { by_family: [of(Family::V4), of(Family::V6)], hosts }
    }
}

/// Turns keys into sessions, and remembers enough to refuse a duplicate.
#[derive(Default)]
struct Builder {
    router: RouterAddresses,
    policies: HashSet<Arc<Policy>>,
    locals: HashSet<Arc<[Prefix]>>,
    /// What each inherited `local` list holds of a family, by where the list is in the text.
    inherited_locals: HashMap<(usize, Family), Arc<[Prefix]>>,
    names: HashMap<String, Range<usize>>,
    overlaps: Overlaps,
}

impl Builder {
    fn session(&mut self, section: &Section<'_>, keys: Keys<'_>, warnings: &mut Vec<String>) -> Read<Session> {
        let (peer, peer_value) = keys.peer.ok_or_else(|| section.missing("peer", "\"192.0.2.2\""))?;
        if keys.policy.services.is_empty() {
            return Err(section.missing("protocol", "\"bgp\""));
        }
        if peer.network().is_group() || (peer.is_host() && peer.network().bits() == 0) {
            return Err(
                peer_value.problem(format!("{peer} is multicast, broadcast or unspecified, so it cannot be a peer"))
            );
        }
        let family = peer.family();
        let locals = match keys.local {
            Some((all, value)) => {
                let (locals, first) = (self.locals_of(family, &all, value), all[0]);
                if locals.is_empty() {
                    return Err((peer_value.problem(format!(
                        "mixed address families: peer {peer} is {family}, but local {first} is {}",
                        first.family()
                    )))
                    .see(value.span(), "`local` is set here")
                    .help("give each family its own session, with a local address of that family"));
                }
                locals
            }
            None if peer.is_link_local() => {
                share(&mut self.locals, &[Prefix::link_local(family)][..], |one| one.into())
            }
            None if self.router.by_family[family as usize].is_empty() => {
                return Err((peer_value.problem(format!("the session with {peer} has no `local` address"))).help(
                    format!("set `local` to the router's {family} address, or list one under [router] addresses"),
                ));
            }
            None => Arc::clone(&self.router.by_family[family as usize]),
        };
        let are_the_routers = Arc::ptr_eq(&locals, &self.router.by_family[family as usize]);
        if peer.is_host() && if are_the_routers { self.router.hosts.contains(&peer) } else { locals.contains(&peer) } {
            return Err(peer_value.problem(format!("{peer} is both the peer and the router's own address")));
        }
        let name = match section.get("name") {
            Some(name) => name.name()?.to_owned(),
            None => format!("{}-{peer}", keys.policy.services[0]),
        };
        let binding = keys.policy.binding;
        if keys.peer_has_zone && binding.link.is_none() && binding.vlans.is_none() {
            warnings.push(format!(
                "session \"{name}\": the zone of the peer's address is ignored; bind it with `link` or `vlan`"
            ));
        }
        let policy = share(&mut self.policies, &keys.policy, |policy| Arc::new(policy.clone()));
        Ok(Session { name, peer, locals, policy })
    }

    /// The addresses of one family in a `local` list. A list that sessions inherit is gone through only once.
    fn locals_of(&mut self, family: Family, all: &Rc<[Prefix]>, written: Value<'_>) -> Arc<[Prefix]> {
        let mut pick = || {
            let locals: Vec<Prefix> = all.iter().copied().filter(|local| local.family() == family).collect();
            share(&mut self.locals, &locals[..], |locals| locals.into())
        };
        match Rc::strong_count(all) {
            1 => pick(),
            _ => Arc::clone(self.inherited_locals.entry((written.span().start, family)).or_insert_with(pick)),
        }
    }

    /// Refuses a session whose name or packets are already another's.
    fn claim(
        &mut self,
        session: &Session,
        span: Range<usize>,
        earlier: &[Session],
        warnings: &mut Vec<String>,
    ) -> Read<()> {
        let name = &session.name;
        if name == SessionId::ND_NAME {
            return Err(Problem::new(span, "\"nd\" is the built-in session for IPv6 neighbour discovery")
                .help("choose another name"));
        }
        let peer = session.peer;
        match self.overlaps.add(session, earlier) {
            Some(Overlap::Duplicate(other, protocol, local)) => {
                let message = format!("duplicate session: another already covers {protocol} from {peer} to {local}");
                let help = "remove one, or tell them apart with `link`, `vlan` or `tunnel`";
                let other = self.names[&earlier[other].name].clone();
                return Err(Problem::new(span, message).see(other, "the other session").help(help));
            }
            Some(Overlap::Partial(other, protocol, local)) => warnings.push(format!(
                "sessions \"{}\" and \"{name}\" overlap for {protocol} from {peer} to {local}, and there the stricter \
                 decides; to keep them apart, narrow the `local` or the `protocol` of one",
                earlier[other].name
            )),
            Some(Overlap::SearchEnded) => warnings.push(format!(
                "from session \"{name}\" on there are too many to search for overlaps; where two overlap, the stricter decides"
            )),
            None => {}
        }
        if let Some(first) = self.names.insert(name.clone(), span.clone()) {
            let problem =
                Problem::new(span, format!("duplicate session name \"{name}\"")).see(first, "first used here");
            return Err(problem.help("give each session its own `name`"));
        }
        Ok(())
    }
}

/// The one copy of `value` in `pool`.
fn share<T: Eq + Hash + ?Sized>(pool: &mut HashSet<Arc<T>>, value: &T, own: impl FnOnce(&T) -> Arc<T>) -> Arc<T> {
    pool.get(value).cloned().unwrap_or_else(|| {
        let shared = own(value);
        pool.insert(Arc::clone(&shared));
        shared
    })
}
