//! `when_down = "cut"`: which of this host's interfaces a link must cut, and when.

use std::{fs, io};

use hopguard_config::{Device, Link};
use hopguard_netdev::{Cut, CutSettings, Interface};

use crate::Error;

/// The cuts on one link's wire. They outlast the process.
pub(crate) struct Cuts {
    link: String,
    owner: String,
    tap: Option<Interface>,
    is_xdp: bool,
    installed: Vec<Cut>,
    /// Interfaces that this host still lives on, beside a driver that only copies their frames.
    spared: Vec<Interface>,
}

/// The kernel interfaces through which this host would get a wire's frames if hopguard did not.
pub(crate) fn interfaces_of(wire: &Device) -> Vec<String> {
    match wire {
        Device::AfXdp(name) | Device::AfPacket(name) => vec![name.clone()],
        // Only a card that shares its kernel driver has any.
        Device::Pci { address, .. } => {
            let entries = fs::read_dir(format!("/sys/bus/pci/devices/{address}/net")).into_iter().flatten().flatten();
            entries.filter_map(|entry| entry.file_name().into_string().ok()).collect()
        }
        _ if ["af_xdp", "af_packet", "pcap", "failsafe"].iter().any(|driver| wire.uses(driver)) => {
            let names = ["iface", "rx_iface", "rx_iface_in"].into_iter().flat_map(|key| wire.values(key));
            // The fail-safe driver's devices are in brackets.
            names.map(|name| name.trim_end_matches(')').into()).collect()
        }
        _ => Vec::new(),
    }
}

impl Cuts {
    /// For a link whose ports are open. `owner` is the configuration file.
    pub(crate) fn install(link: &Link, owner: &str) -> Result<Self, Error> {
        let mut cuts = Self {
            link: link.name.clone(),
            owner: owner.into(),
            tap: link.router.tap_name().and_then(Interface::named),
            is_xdp: link.wire.uses("af_xdp"),
            installed: Vec::new(),
            spared: Vec::new(),
        };
        let only_copies = !cuts.is_xdp && !matches!(link.wire, Device::Pci { .. });
        for wire in interfaces_of(&link.wire).iter().filter_map(|name| Interface::named(name)) {
            let name = &wire.name;
            if link.when_down.is_none() && only_copies && wire.is_in_use().unwrap_or(true) {
                tracing::warn!(
                    link = link.name,
                    "this host uses {name}, so frames reach it around the guard; {name} is cut once its addresses are gone"
                );
                cuts.spared.push(wire);
            } else if link.when_down.is_none() {
                cuts.cut_or_warn(&wire);
            } else if let Err(error) = cuts.cut(&wire) {
                cuts.undo();
                let problem = explain(&wire, &error);
                return Err(Error::Unfit(format!(
                    "link \"{}\": {problem}, or remove `when_down` to run without the cut",
                    link.name
                )));
            }
        }
        Ok(cuts)
    }

    /// Cuts a spared interface once this host has moved off it.
    pub(super) fn tick(&mut self) {
        let is_free = |wire: &mut Interface| matches!(wire.now().and_then(|now| now.is_in_use()), Ok(false));
        for wire in self.spared.extract_if(.., is_free).collect::<Vec<_>>() {
            if self.cut_or_warn(&wire) {
                tracing::info!(link = self.link, "{} is cut from this host", wire.name);
            }
        }
    }

    pub(super) fn note_held_down(&self, is_held: bool) {
        for error in self.installed.iter().filter_map(|cut| cut.note_held_down(is_held).err()) {
            tracing::debug!(link = self.link, "cannot record the hold: {error}");
        }
    }

    /// For a start that fails.
    pub(crate) fn undo(&self) {
        for error in self.installed.iter().filter_map(|cut| cut.undo().err()) {
            tracing::warn!(link = self.link, "cannot take the cut back: {error}; run `hopguard detach`");
        }
    }

    fn cut(&mut self, wire: &Interface) -> io::Result<()> {
        let settings = CutSettings { tap: self.tap.as_ref(), owns_xdp_program: self.is_xdp, owner: &self.owner };
        Cut::install(wire, &settings).map(|cut| self.installed.push(cut))
    }

    /// Returns whether the wire is cut.
    fn cut_or_warn(&mut self, wire: &Interface) -> bool {
        let Err(error) = self.cut(wire) else { return true };
        let (problem, name) = (explain(wire, &error), &wire.name);
        tracing::warn!(
            link = self.link,
            "frames will reach this host through {name} while hopguard is down: {problem}"
        );
        false
    }
}

fn explain(wire: &Interface, error: &io::Error) -> String {
    let name = &wire.name;
    let fix = match error.kind() {
        io::ErrorKind::PermissionDenied => "run as the machine's root, or with CAP_BPF and CAP_NET_ADMIN".into(),
        io::ErrorKind::InvalidInput => {
            format!("free priority 1 among the filters in `tc filter show dev {name} ingress`")
        }
        _ => "load the kernel's modules sch_ingress and cls_bpf".into(),
    };
    format!("cannot attach the filter that cuts {name}: {error}; {fix}")
}
