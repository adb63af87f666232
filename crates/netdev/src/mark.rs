//! What `detach` must undo on an interface that a killed hopguard had borrowed: its XDP program, and its being down.
//!
//! That is kept as an alternative name of the interface, which needs no file, no BPF and no filter. Later releases must
//! read this form: `hopguard-INDEX,for=HASH,down,xdp=ID,with=INDEX`, where each of the last three is optional.

use std::{fs, io};

use crate::Interface;
use crate::owner::hash;

const PREFIX: &str = "hopguard-";

#[derive(Clone, Copy)]
pub(crate) struct Mark {
    /// The hash of the configuration file's path.
    pub(crate) owner: u32,
    /// hopguard has set the interface down.
    holds_down: bool,
    /// The id of the XDP program that hopguard attached.
    xdp_program: Option<u32>,
    /// The index of the link's other interface.
    pub(crate) partner: Option<u32>,
}

impl Mark {
    pub(crate) fn on(interface: &Interface) -> Option<Self> {
        interface.other_names.iter().rev().find_map(|name| Self::parse(name))
    }

    fn parse(name: &str) -> Option<Self> {
        let words = name.strip_prefix(PREFIX)?.split(',');
        let number = |key| words.clone().find_map(|word| word.strip_prefix(key)?.parse().ok());
        let holds_down = words.clone().any(|word| word == "down");
        Some(Self { owner: number("for=")?, holds_down, xdp_program: number("xdp="), partner: number("with=") })
    }

    /// `None` if there is nothing to undo. The index is there because no two interfaces may share a name.
    fn name(&self, index: u32) -> Option<String> {
        let words = [
            Some(format!("{PREFIX}{index},for={}", self.owner)),
            self.holds_down.then(|| "down".into()),
            self.xdp_program.map(|id| format!("xdp={id}")),
            self.partner.map(|index| format!("with={index}")),
        ];
        (self.holds_down || self.xdp_program.is_some())
            .then(|| words.into_iter().flatten().collect::<Vec<_>>().join(","))
    }

    /// The new name comes before the old one goes, so a kill between the two loses nothing.
    fn write(&self, interface: &Interface) -> io::Result<()> {
        let name = self.name(interface.index);
        if let Some(name) = name.as_ref().filter(|name| !interface.other_names.contains(name)) {
            interface.add_name(name)?;
        }
        let is_stale = |other: &&String| Some(*other) != name.as_ref() && Self::parse(other).is_some();
        interface.other_names.iter().filter(is_stale).try_for_each(|stale| interface.remove_name(stale))
    }

    pub(crate) fn undo(self, interface: &Interface) -> io::Result<()> {
        if let Some(id) = interface.xdp_program.filter(|id| self.xdp_program == Some(*id)) {
            interface.remove_xdp_program()?;
            // libxdp pins its program there if it can.
            let _ = fs::remove_dir_all(format!("/sys/fs/bpf/xdp/dispatch-{}-{id}", interface.index));
        }
        if self.holds_down {
            interface.set_up(true)?;
        }
        // The mark goes last, so that a second try can finish what a failure left.
        Self { holds_down: false, xdp_program: None, ..self }.write(interface)
    }
}

/// Keeps the mark of a borrowed interface true. Drop it after the driver has let go of the interface.
pub struct Marker {
    interface: Interface,
    mark: Mark,
}

impl Marker {
    /// `owner` is the configuration file, and `partner` the link's other interface. An XDP program is hopguard's if
    /// this process `uses_xdp`, or if an earlier one left it.
    pub fn new(interface: Interface, owner: &str, partner: Option<&Interface>, uses_xdp: bool) -> Self {
        let earlier = Mark::on(&interface);
        let mark = Mark {
            owner: hash(owner),
            holds_down: false,
            xdp_program: if uses_xdp { interface.xdp_program } else { earlier.and_then(|mark| mark.xdp_program) },
            partner: partner.map(|partner| partner.index),
        };
        Self { interface, mark }
    }

    /// For just before the interface is set down.
    pub fn note_hold(&self) -> io::Result<()> {
        self.write(|_| true)
    }

    /// Records what there is to undo by now.
    pub fn refresh(&self) -> io::Result<()> {
        self.write(|now| !now.is_up && Mark::on(now).is_some_and(|mark| mark.holds_down))
    }

    fn write(&self, holds_down: impl FnOnce(&Interface) -> bool) -> io::Result<()> {
        let now = self.interface.now()?;
        let xdp_program = self.mark.xdp_program.filter(|id| now.xdp_program == Some(*id));
        Mark { holds_down: holds_down(&now), xdp_program, ..self.mark }.write(&now)
    }
}

impl Drop for Marker {
    fn drop(&mut self) {
        // The interface may be gone, and a mark that stays does no harm.
        let _ = self.refresh();
    }
}
