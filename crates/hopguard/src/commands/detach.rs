use std::io::{self, Write};

use anyhow::{Context, Result, anyhow};
use hopguard_config::printable;
use hopguard_netdev::{Interface, InterfaceLock, Leftover, wait_out_linger};

use crate::failure::refused;

#[derive(clap::Args)]
pub struct Args {
    /// Detach only the link that has this interface [default: every link in this network namespace]
    interface: Option<String>,
}

impl Args {
    pub fn run(self) -> Result<()> {
        // Whatever opens a tap next, such as an earlier release, must find it free.
        wait_out_linger(&Interface::all().context("cannot list the interfaces")?);
        let all = Leftover::all().context("cannot list the interfaces")?;
        let mut chosen: Vec<&Leftover> = all.iter().collect();
        if let Some(name) = &self.interface {
            let named = Interface::named(name).map(|interface| interface.index);
            if named.is_none() && name.contains(|letter: char| letter == ':' || letter.is_whitespace()) {
                return Err(refused(format!(
                    "\"{name}\" is not an interface's name; give the name alone, such as eth0"
                )));
            }
            let links = all.iter().map(Leftover::link).filter(|link| named.is_some_and(|named| link.contains(&named)));
            let indexes: Vec<u32> = links.flatten().collect();
            chosen.retain(|leftover| indexes.contains(&leftover.interface.index));
        }
        let out = &mut io::stdout().lock();
        if chosen.is_empty() {
            let place = self.interface.map(|name| format!(" to {}", printable(&name))).unwrap_or_default();
            return Ok(writeln!(out, "Nothing of hopguard's is attached{place}.")?);
        }
        let mut served = Vec::new();
        for leftover in chosen {
            let name = &leftover.interface.name;
            let Some(_no_start_meanwhile) = InterfaceLock::take(name) else {
                served.push(name.as_str());
                continue;
            };
            let done = leftover.remove().map_err(|error| match error.kind() {
                io::ErrorKind::PermissionDenied => {
                    refused(format!("detaching {name} needs root or CAP_NET_ADMIN; use sudo"))
                }
                _ => anyhow!("cannot detach {name}: {error}"),
            })?;
            writeln!(out, "{}", printable(&done))?;
        }
        match served.is_empty() {
            true => Ok(()),
            false => Err(refused(format!("a running hopguard serves {}; stop it first", served.join(" and ")))),
        }
    }
}
