//! `[group.NAME]`. A file has room for millions, so nothing is kept for one until a session names it.

use std::collections::{BTreeMap, BTreeSet};

use hashbrown::HashMap;
use hashbrown::hash_map::Entry;

use super::Read;
use super::links::LinkNames;
use super::session_keys::{GROUP, Keys};
use super::value::{MAX_CANDIDATES, Section, Value, advice};
use crate::error::Problem;
use crate::limits;

pub(super) struct Groups<'a> {
    all: Option<Value<'a>>,
    in_use: HashMap<&'a str, Keys<'a>>,
}

impl<'a> Groups<'a> {
    /// Checks every group, in use or not.
    pub(super) fn read(top: &Section<'a>, links: &mut LinkNames) -> Read<Self> {
        let groups = Self { all: top.get("group"), in_use: HashMap::new() };
        groups.number_links(links)?;
        let unset = Keys::unset();
        for (name, table) in groups.entries()? {
            unset.overridden(&section(name, table)?, links)?;
        }
        Ok(groups)
    }

    fn entries(&self) -> Read<impl Iterator<Item = (&'a str, Value<'a>)> + use<'a>> {
        Ok(self.all.map(Value::entries).transpose()?.into_iter().flatten())
    }

    /// Links that no `[[link]]` declares are numbered in the order of the names of the groups that use them.
    fn number_links(&self, links: &mut LinkNames) -> Read<()> {
        let mut first_users = BTreeMap::new();
        for (group, value) in self.entries()?.filter_map(|(group, table)| Some((group, table.get("link")?))) {
            // What is wrong with a link is reported when its group is checked.
            let (Ok(link), ..=limits::LINKS) = (value.name(), first_users.len()) else { break };
            let first = first_users.entry(link).or_insert((group, value));
            if group < first.0 {
                *first = (group, value);
            }
        }
        for value in first_users.into_values().collect::<BTreeMap<_, _>>().into_values() {
            links.id(value).ok();
        }
        Ok(())
    }

    /// `defaults`, with the settings of the group that a `group` key names.
    pub(super) fn keys(&mut self, group: Value<'a>, defaults: &Keys<'a>, links: &mut LinkNames) -> Read<&Keys<'a>> {
        let name = group.text()?;
        let Some(table) = self.all.and_then(|all| all.get(name)) else { return Err(self.missing(group, name)?) };
        Ok(match self.in_use.entry(name) {
            Entry::Occupied(known) => known.into_mut(),
            Entry::Vacant(new) => new.insert(defaults.overridden(&section(name, table)?, links)?),
        })
    }

    fn missing(&self, group: Value<'a>, name: &str) -> Read<Problem> {
        let mut first = BTreeSet::new();
        for (name, _) in self.entries()? {
            if first.len() < MAX_CANDIDATES || first.last().is_some_and(|last| name < *last) {
                first.insert(name);
            }
            if first.len() > MAX_CANDIDATES {
                first.pop_last();
            }
        }
        let help = if first.is_empty() { format!("add a [group.{name}] table") } else { advice(name, first) };
        Ok(group.problem(format!("no group is named \"{name}\"")).help(help))
    }
}

fn section<'a>(name: &str, table: Value<'a>) -> Read<Section<'a>> {
    table.section(format_args!("in [group.{name}]"), GROUP)
}

#[cfg(test)]
mod tests {
    use crate::{Machine, parse};

    #[test]
    fn undeclared_links_are_numbered_by_the_names_of_their_groups() {
        let text = "[group]\nd.link = 'x'\nc.link = 'y'\nb.link = 'w'\na.link = 'y'\n[defaults]\nlink = 'z'";
        assert_eq!(parse(text, "test", &Machine::default()).unwrap().link_names, ["z", "y", "w", "x"]);
    }
}
