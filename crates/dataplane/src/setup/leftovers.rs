//! What a configuration leaves in the kernel while hopguard is down.

use hopguard_config::Config;
use hopguard_netdev::{Interface, InterfaceLock, Leftover};

use crate::link::names_of;

/// The mark by which a start knows what earlier starts of the same file have left.
pub(super) fn owner(config: &Config) -> String {
    config.path.as_ref().map_or("an unnamed configuration".into(), |path| path.display().to_string())
}

fn names(config: &Config) -> Vec<String> {
    config.links.iter().flat_map(|link| [&link.wire, &link.router]).flat_map(names_of).collect()
}

fn interfaces(names: &[String]) -> Vec<Interface> {
    names.iter().filter_map(|name| Interface::named(name)).collect()
}

fn is_among(leftover: &Leftover, interfaces: &[Interface]) -> bool {
    interfaces.iter().any(|interface| interface.index == leftover.interface.index)
}

/// Returns a function that says, a sentence for each, what `config` has attached to its interfaces by then. It says
/// nothing of those that another process serves now.
#[doc(hidden)]
pub fn leftovers(config: &Config) -> impl FnOnce() -> Vec<String> + use<> {
    let (owner, names) = (owner(config), names(config));
    let (served, mut own): (Vec<_>, Vec<_>) = interfaces(&names).into_iter().partition(InterfaceLock::is_held);
    move || {
        // A tap may have been made since, and a wire renamed.
        own.extend(interfaces(&names));
        let is_own = |leftover: &&Leftover| {
            leftover.belongs_to(&owner) && is_among(leftover, &own) && !is_among(leftover, &served)
        };
        Leftover::all().unwrap_or_default().iter().filter(is_own).map(Leftover::to_string).collect()
    }
}

/// Detaches the links that the file had at an earlier start, and has no more.
pub(crate) fn detach_dropped_links(config: &Config) {
    if config.path.is_none() {
        return;
    }
    let (owner, kept) = (owner(config), interfaces(&names(config)));
    let is_dropped =
        |leftover: &Leftover| leftover.belongs_to(&owner) && !is_among(leftover, &kept) && !leftover.is_served();
    for leftover in Leftover::all().unwrap_or_default().into_iter().filter(is_dropped) {
        let name = &leftover.interface.name;
        match leftover.remove() {
            Ok(done) => tracing::info!("{name} is in no link of this file. {done}"),
            Err(error) => tracing::warn!("{name} is in no link of this file, and cannot be detached: {error}"),
        }
    }
}
