//! `when_down = "cut"`: which of this host's interfaces a link must cut, and when.

use std::time::Instant;
use std::{fs, io};

use hopguard_config::{Device, Link};
use hopguard_netdev::{Cut, Interface};

use crate::Error;

/// A search for what this host has built on a wire is followed by a rest so many times as long, since it is slow beside
/// a full routing table.
const REST_PER_SEARCH: u32 = 20;

/// The cuts on one link's wire. They outlast the process.
pub(crate) struct Cuts {
    link: String,
    owner: String,
    /// The tap whose deletion ends the cuts. One that goes with the process, or has left the namespace, cannot serve.
    tap: Option<Interface>,
    /// An interface is spared while this host uses it, as it can beside a driver that only copies its frames.
    spares: bool,
    wires: Vec<(Interface, State)>,
    next_search: Instant,
}

enum State {
    /// It is left as it was found until the first tick, when the start has succeeded.
    Untouched,
    Spared,
    Cut(Cut),
    Uncuttable,
}

/// The names of a port's kernel interfaces, a tap's included.
pub(crate) fn names_of(port: &Device) -> Vec<String> {
    port.tap_name().map_or_else(|| interfaces_of(port), |name| vec![name.into()])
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
        let will_persist = |tap: &Interface| tap.persists || matches!(link.router, Device::Tap(_));
        let only_copies = !link.wire.uses("af_xdp") && !matches!(link.wire, Device::Pci { .. });
        let mut cuts = Self {
            link: link.name.clone(),
            owner: owner.into(),
            tap: link.router.tap_name().and_then(Interface::named).filter(will_persist),
            spares: link.when_down.is_none() && only_copies,
            wires: Vec::new(),
            next_search: Instant::now(),
        };
        for wire in interfaces_of(&link.wire).iter().filter_map(|name| Interface::named(name)) {
            let state = match link.when_down {
                None if cuts.spares && wire.is_in_use().unwrap_or(true) => State::Untouched,
                None => cuts.cut_or_warn(&wire),
                Some(_) => cuts.cut(&wire).map_err(|error| {
                    cuts.undo();
                    let (link, problem) = (&link.name, explain(&wire, &error));
                    Error::Unfit(format!("link \"{link}\": {problem}, or remove `when_down` to run without the cut"))
                })?,
            };
            cuts.wires.push((wire, state));
        }
        Ok(cuts)
    }

    /// Follows the tap out of the namespace, and this host onto a wire and off it.
    pub(super) fn tick(&mut self, is_tap_deleted: impl FnOnce() -> bool) {
        let has_moved = self.tap.take_if(|tap| tap.is_gone() && !is_tap_deleted()).is_some();
        let (mut wires, began) = (std::mem::take(&mut self.wires), Instant::now());
        let searches = began >= self.next_search;
        for (wire, state) in &mut wires {
            if has_moved && matches!(state, State::Cut(_)) {
                *state = self.cut_or_warn(wire);
            }
            if self.spares {
                self.follow_host(wire, state, searches);
            }
        }
        if searches {
            self.next_search = began + began.elapsed() * REST_PER_SEARCH;
        }
        self.wires = wires;
    }

    /// The last tick, which decides how the wires are left.
    pub(super) fn finish(&mut self, is_tap_deleted: impl FnOnce() -> bool) {
        self.next_search = Instant::now();
        self.tick(is_tap_deleted);
    }

    fn follow_host(&self, wire: &Interface, state: &mut State, searches: bool) {
        let is_in_use = match searches {
            true => wire.now().and_then(|now| now.is_in_use()).ok(),
            false => wire.has_addresses().ok().filter(|has| *has),
        };
        let (link, name) = (&self.link, &wire.name);
        match (is_in_use, &state) {
            (Some(false), State::Untouched | State::Spared) => {
                *state = self.cut_or_warn(wire);
                if matches!(state, State::Cut(_)) {
                    tracing::info!(link, "{name} is cut from this host");
                }
            }
            (Some(true), State::Cut(_) | State::Uncuttable) | (_, State::Untouched) => {
                match Cut::lift(wire) {
                    Ok(()) => tracing::warn!(
                        link,
                        "this host uses {name}, so frames reach it around the guard; {name} is cut once its addresses and routes are gone"
                    ),
                    Err(error) => tracing::warn!(link, "this host uses {name}, whose cut cannot be lifted: {error}"),
                }
                *state = State::Spared;
            }
            _ => {}
        }
    }

    /// For a start that fails.
    pub(crate) fn undo(&self) {
        for (_, state) in &self.wires {
            if let State::Cut(cut) = state
                && let Err(error) = cut.undo()
            {
                tracing::warn!(link = self.link, "cannot take the cut back: {error}; run `hopguard detach`");
            }
        }
    }

    fn cut(&self, wire: &Interface) -> io::Result<State> {
        Cut::install(wire, self.tap.as_ref(), &self.owner).map(State::Cut)
    }

    fn cut_or_warn(&self, wire: &Interface) -> State {
        self.cut(wire).unwrap_or_else(|error| {
            let (problem, name) = (explain(wire, &error), &wire.name);
            tracing::warn!(
                link = self.link,
                "frames will reach this host through {name} while hopguard is down: {problem}"
            );
            State::Uncuttable
        })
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
