//! `[defaults]`, `[group.NAME]` and `[[session]]`.

use std::hash::Hash;
use std::ops::Range;
use std::sync::Arc;

use hashbrown::hash_map::Entry;
use hashbrown::{HashMap, HashSet};
use hopguard_gtsm::{Policy, Rules, Session, SessionId};
use hopguard_packet::{Family, Prefix};

use super::Read;
use super::links::LinkNames;
use super::overlaps::{Overlap, Overlaps};
use super::session_keys::{DEFAULTS, GROUP, Keys, SESSION};
use super::value::{Section, Value, advice};
use crate::error::Problem;
use crate::limits;

const MAX_WARNINGS: usize = 10;

pub(super) fn read(
    top: &Section<'_>,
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
    let mut groups = Groups { defaults, sections: HashMap::new(), in_use: HashMap::new() };
    for (name, table) in top.get("group").map(Value::entries).transpose()?.into_iter().flatten() {
        groups.defaults.overridden(&group_section(name, table)?, links)?;
        groups.sections.insert(name, table);
    }
    let usual_group = defaults_section.and_then(|section| section.get("group"));
    groups.keys(usual_group, links)?;

    let mut tables = top.repeated("session")?;
    if tables.len() > limits::SESSIONS {
        let message = format!("{} sessions is more than the limit of {}", tables.len(), limits::SESSIONS);
        let span = tables.nth(limits::SESSIONS).map(Value::span).unwrap_or_default();
        return Err(Problem::new(span, message).help("one session can cover many peers with a prefix"));
    }
    let mut builder = Builder::new(&rules.router_addresses);
    rules.default_locals = builder.router.clone().map(Some);
    for table in tables {
        let section = table.section("in [[session]]", SESSION)?;
        let keys = groups.keys(section.get("group").or(usual_group), links)?.overridden(&section, links)?;
        let session = builder.session(&section, keys, warnings)?;
        builder.claim(&session, section.get("name").map_or(table.span(), Value::span), &rules.sessions, warnings)?;
        rules.sessions.push(session);
        warnings.truncate(MAX_WARNINGS);
    }
    Ok(())
}

/// A group's settings repeat the defaults' lists, so they are kept only once a session names it.
struct Groups<'a> {
    defaults: Keys<'a>,
    sections: HashMap<&'a str, Value<'a>>,
    in_use: HashMap<&'a str, Keys<'a>>,
}

impl<'a> Groups<'a> {
    /// The settings of the group that a `group` key names, or without one the defaults.
    fn keys(&mut self, group: Option<Value<'a>>, links: &mut LinkNames) -> Read<&Keys<'a>> {
        let Some(group) = group else { return Ok(&self.defaults) };
        let name = group.text()?;
        let Some(&table) = self.sections.get(name) else {
            let mut names: Vec<&str> = self.sections.keys().copied().collect();
            names.sort_unstable();
            let help = if names.is_empty() { format!("add a [group.{name}] table") } else { advice(name, names) };
            return Err(group.problem(format!("no group is named \"{name}\"")).help(help));
        };
        Ok(match self.in_use.entry(name) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(self.defaults.overridden(&group_section(name, table)?, links)?),
        })
    }
}

fn group_section<'a>(name: &str, table: Value<'a>) -> Read<Section<'a>> {
    table.section(&format!("in [group.{name}]"), GROUP)
}

/// Turns keys into sessions, and remembers enough to refuse a duplicate.
struct Builder {
    /// `router.addresses`, by family.
    router: [Arc<[Prefix]>; 2],
    /// The same, to search in.
    router_set: HashSet<Prefix>,
    policies: HashSet<Arc<Policy>>,
    locals: HashSet<Arc<[Prefix]>>,
    names: HashMap<String, Range<usize>>,
    overlaps: Overlaps,
}

impl Builder {
    fn new(router_addresses: &[Prefix]) -> Self {
        let of = |family| router_addresses.iter().copied().filter(|prefix| prefix.family() == family).collect();
        Self {
            router: [of(Family::V4), of(Family::V6)],
            router_set: router_addresses.iter().copied().collect(),
            policies: HashSet::new(),
            locals: HashSet::new(),
            names: HashMap::new(),
            overlaps: Overlaps::default(),
        }
    }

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
            Some((mut locals, value)) => {
                let first = locals[0];
                locals.retain(|local| local.family() == family);
                if locals.is_empty() {
                    return Err((peer_value.problem(format!(
                        "mixed address families: peer {peer} is {family}, but local {first} is {}",
                        first.family()
                    )))
                    .see(value.span(), "`local` is set here")
                    .help("give each family its own session, with a local address of that family"));
                }
                share(&mut self.locals, &locals[..], |locals| locals.into())
            }
            None if peer.is_link_local() => {
                share(&mut self.locals, &[Prefix::link_local(family)][..], |one| one.into())
            }
            None if self.router[family as usize].is_empty() => {
                return Err((peer_value.problem(format!("the session with {peer} has no `local` address"))).help(
                    format!("set `local` to the router's {family} address, or list one under [router] addresses"),
                ));
            }
            None => Arc::clone(&self.router[family as usize]),
        };
        let are_the_routers = Arc::ptr_eq(&locals, &self.router[family as usize]);
        if peer.is_host() && if are_the_routers { self.router_set.contains(&peer) } else { locals.contains(&peer) } {
            return Err(peer_value.problem(format!("{peer} is both the peer and the router's own address")));
        }
        let name = match section.get("name") {
            Some(name) => name.name()?.to_owned(),
            None => format!("{}-{peer}", keys.policy.services[0]),
        };
        let binding = keys.policy.binding;
        if peer_value.text()?.contains('%') && binding.link.is_none() && binding.vlans.is_none() {
            warnings.push(format!(
                "session \"{name}\": the zone of the peer's address is ignored; bind it with `link` or `vlan`"
            ));
        }
        let policy = share(&mut self.policies, &keys.policy, |policy| Arc::new(policy.clone()));
        Ok(Session { name, peer, locals, policy })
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
