//! What a configuration leaves in the kernel while hopguard is down.

use hopguard_config::Config;
use hopguard_netdev::{Interface, Leftover};

use crate::link::interfaces_of;

/// The mark by which a start knows what earlier starts of the same file have left.
pub(super) fn owner(config: &Config) -> String {
    config.path.as_ref().map_or("an unnamed configuration".into(), |path| path.display().to_string())
}

fn interfaces(config: &Config) -> Vec<String> {
    let of_link = |link: &hopguard_config::Link| {
        interfaces_of(&link.wire).into_iter().chain(link.router.tap_name().map(String::from))
    };
    config.links.iter().flat_map(of_link).collect()
}

/// Returns a function that says, a sentence for each, what `config` has attached to its interfaces by then.
#[doc(hidden)]
pub fn leftovers(config: &Config) -> impl FnOnce() -> Vec<String> + use<> {
    let (owner, names) = (owner(config), interfaces(config));
    move || {
        let found = names.iter().filter_map(|name| Leftover::on(Interface::named(name)?).ok()?);
        found.filter(|leftover| leftover.belongs_to(&owner)).map(|leftover| leftover.to_string()).collect()
    }
}

/// Detaches the links that the file had at an earlier start, and has no more.
pub(crate) fn detach_dropped_links(config: &Config) {
    if config.path.is_none() {
        return;
    }
    let (owner, kept) = (owner(config), interfaces(config));
    let is_dropped = |leftover: &Leftover| {
        leftover.belongs_to(&owner) && !kept.contains(&leftover.interface.name) && !leftover.is_served()
    };
    for leftover in Leftover::all().unwrap_or_default().into_iter().filter(is_dropped) {
        let name = &leftover.interface.name;
        match leftover.remove() {
            Ok(done) => tracing::info!("{name} is in no link of this file. {done}"),
            Err(error) => tracing::warn!("{name} is in no link of this file, and cannot be detached: {error}"),
        }
    }
}
