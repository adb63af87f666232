//! What a hopguard that is down has left in the kernel, and how it is removed.

use std::{fmt, fs, io};

use crate::cut::{self, Record};
use crate::{Interface, InterfaceLock};

const TAP_ALIAS: &str = "made by hopguard for ";

pub(crate) fn tap_alias(owner: &str) -> String {
    format!("{TAP_ALIAS}{}", shortened(owner))
}

/// An owner's name as the kernel can store it: a long one is its end, after a hash (FNV-1a) of the whole.
pub(crate) fn shortened(owner: &str) -> String {
    const MOST_BYTES: usize = 200;
    if owner.len() <= MOST_BYTES {
        return owner.into();
    }
    let hash = owner.bytes().fold(0x811c_9dc5_u32, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193));
    format!("{hash:08x}...{}", &owner[owner.ceil_char_boundary(owner.len() - MOST_BYTES + 11)..])
}

/// A cut on a wire's interface, or a tap that hopguard made.
pub struct Leftover {
    pub interface: Interface,
    /// `None` for a tap.
    cut: Option<Record>,
}

impl Leftover {
    pub fn on(interface: Interface) -> io::Result<Option<Self>> {
        let cut = cut::record_on(&interface)?;
        Ok((cut.is_some() || interface.alias.starts_with(TAP_ALIAS)).then_some(Self { interface, cut }))
    }

    /// Those of this network namespace, the cuts first.
    pub fn all() -> io::Result<Vec<Self>> {
        let found = Interface::all()?.into_iter().filter_map(|interface| Self::on(interface).transpose());
        let mut all: Vec<Self> = found.collect::<io::Result<_>>()?;
        all.sort_by_key(|leftover| leftover.cut.is_none());
        Ok(all)
    }

    /// Whether the configuration file `owner` asked for it.
    pub fn belongs_to(&self, owner: &str) -> bool {
        match &self.cut {
            Some(record) => record.owner == shortened(owner),
            None => self.interface.alias == tap_alias(owner),
        }
    }

    /// Whether these two are the wire and the tap of one link.
    pub fn is_linked_to(&self, other: &Self) -> bool {
        let leads_to = |wire: &Self, tap: &Self| wire.cut.as_ref().and_then(|cut| cut.tap) == Some(tap.interface.index);
        leads_to(self, other) || leads_to(other, self)
    }

    /// Whether a running hopguard has it.
    pub fn is_served(&self) -> bool {
        InterfaceLock::is_held(&self.interface.name)
    }

    /// Returns a sentence that says what was done. A tap that the router has been set up on is the operator's to delete.
    pub fn remove(&self) -> io::Result<String> {
        let (interface, name) = (&self.interface, &self.interface.name);
        let Some(record) = &self.cut else {
            if interface.is_in_use()? {
                return Ok(format!(
                    "The tap {name} stays, since this host uses it; `ip link delete {name}` removes it."
                ));
            }
            return interface.delete().map(|()| format!("The tap {name} is deleted."));
        };
        if let Some(id) = interface.xdp_program.filter(|id| record.xdp_program == Some(*id)) {
            interface.remove_xdp_program()?;
            // libxdp pins its program there if it can.
            let _ = fs::remove_dir_all(format!("/sys/fs/bpf/xdp/dispatch-{}-{id}", interface.index));
        }
        if record.holds_down {
            interface.set_up(true)?;
        }
        // The record goes last, so that a second try can finish what a failure left.
        cut::remove(interface, record).map(|()| format!("{name} is detached, and the kernel has it again."))
    }
}

/// A sentence that says what stays, and how to be rid of it.
impl fmt::Display for Leftover {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let name = &self.interface.name;
        match self.cut.as_ref().map(|cut| cut.tap.map(Interface::at)) {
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
