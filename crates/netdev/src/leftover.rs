//! What a hopguard that is down has left in the kernel, and how it is removed.

use std::{fmt, io};

use crate::cut::{self, Record};
use crate::mark::Mark;
use crate::owner::{TAP_ALIAS, hash, shortened, tap_alias};
use crate::{Cut, Interface, InterfaceLock};

/// An interface that hopguard has cut or marked, or else a tap that it made.
pub struct Leftover {
    pub interface: Interface,
    cut: Option<Record>,
    mark: Option<Mark>,
}

impl Leftover {
    fn on(interface: Interface) -> io::Result<Option<Self>> {
        let found = Self { cut: cut::record_on(&interface)?, mark: Mark::on(&interface), interface };
        Ok((found.is_borrowed() || found.interface.alias.starts_with(TAP_ALIAS)).then_some(found))
    }

    /// Those of this network namespace, the taps last.
    pub fn all() -> io::Result<Vec<Self>> {
        let found = Interface::all()?.into_iter().filter_map(|interface| Self::on(interface).transpose());
        let mut all: Vec<Self> = found.collect::<io::Result<_>>()?;
        all.sort_by_key(|leftover| !leftover.is_borrowed());
        Ok(all)
    }

    fn is_borrowed(&self) -> bool {
        self.cut.is_some() || self.mark.is_some()
    }

    /// Whether the configuration file `owner` asked for it.
    pub fn belongs_to(&self, owner: &str) -> bool {
        match (&self.cut, &self.mark) {
            (Some(record), _) => record.owner == shortened(owner),
            (None, Some(mark)) => mark.owner == hash(owner),
            (None, None) => self.interface.alias == tap_alias(owner),
        }
    }

    /// Its own index, and that of its link's other interface if it has recorded one.
    pub fn link(&self) -> Vec<u32> {
        let partner = self.cut.as_ref().and_then(|cut| cut.tap).or(self.mark.and_then(|mark| mark.partner));
        [self.interface.index].into_iter().chain(partner).collect()
    }

    /// Whether a running hopguard has it.
    pub fn is_served(&self) -> bool {
        InterfaceLock::is_held(&self.interface)
    }

    /// Returns a sentence that says what was done. A tap that the router has been set up on is the operator's to delete.
    pub fn remove(&self) -> io::Result<String> {
        let (interface, name) = (&self.interface, &self.interface.name);
        if self.is_borrowed() {
            self.mark.map_or(Ok(()), |mark| mark.undo(interface))?;
            return Cut::lift(interface).map(|()| format!("{name} is detached, and the kernel has it again."));
        }
        // A process in another namespace may be reading it.
        let reason = match interface.is_in_use().map(|is_in_use| is_in_use || interface.tap_queues != 0) {
            Ok(false) => return interface.delete().map(|()| format!("The tap {name} is deleted.")),
            Ok(true) => "this host uses it".into(),
            Err(error) => format!("what is on it cannot be read ({error})"),
        };
        Ok(format!("The tap {name} stays, since {reason}; `ip link delete {name}` removes it."))
    }
}

/// A sentence that says what stays, and how to be rid of it.
impl fmt::Display for Leftover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.interface.name;
        match self.cut.as_ref().map(|cut| cut.tap.map(Interface::at)) {
            None if self.mark.is_some() => {
                write!(f, "{name} stays as hopguard left it until that runs again, or `hopguard detach {name}`.")
            }
            None => write!(f, "The tap {name} stays, with its addresses and routes."),
            Some(None) => write!(f, "{name} stays cut until hopguard runs again, or `hopguard detach {name}`."),
            Some(Some(Ok(Interface { name: tap, .. }))) => {
                write!(f, "{name} stays cut until hopguard runs again, {tap} is deleted, or `hopguard detach {name}`.")
            }
            Some(Some(Err(_))) => {
                write!(f, "{name} is not cut, since its tap is gone; `hopguard detach {name}` removes the idle filter.")
            }
        }
    }
}
