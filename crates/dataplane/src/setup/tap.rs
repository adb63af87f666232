//! Opens a port that is named `tap:NAME`.

use std::sync::Arc;

use dpdk::{Mempool, Queues};
use hopguard_config::Link;
use hopguard_netdev::{Interface, Tap, TapSettings};

use super::ports::Side;
use crate::link::Handle;

/// A tap that exists keeps all that the file does not set. A new one gets `new_mac` unless the file has a `mac`.
pub(super) fn open(link: &Link, name: &str, side: Side, new_mac: Option<[u8; 6]>, owner: &str) -> Result<Tap, String> {
    let is_new = Interface::named(name).is_none();
    let mac = link.mac.filter(|_| side == Side::Router).or(new_mac.filter(|_| is_new));
    let mtu = (is_new || link.sets_mtu).then_some(link.mtu.into());
    let tap = Tap::open(&TapSettings { name, mac, mtu, owner }).map_err(|error| match is_new {
        true => format!("cannot make the tap: {error}"),
        false => format!(
            "cannot take it over: {error}; if {name} is not a tap, or another program has it, choose another name"
        ),
    })?;
    if mtu.is_none() && tap.interface.mtu > link.mtu.into() {
        let (own, most) = (tap.interface.mtu, link.mtu);
        tracing::warn!(
            link = link.name,
            "{name} has an MTU of {own}, and the link carries {most}; set `mtu` to either"
        );
    }
    if side == Side::Router && !tap.is_multi_queue {
        tracing::warn!(
            link = link.name,
            "the router will see each restart, as {name} has one queue and loses its carrier at once; make it with `ip tuntap add {name} mode tap multi_queue`"
        );
    }
    Ok(tap)
}

pub(super) fn start(tap: Tap, pool: Mempool) -> Result<(Handle, Queues), String> {
    let too_long = Arc::default();
    let queues = Queues::of_tap(tap.queue(), pool, Arc::clone(&too_long)).map_err(|error| error.to_string())?;
    Ok((Handle::of_tap(tap, too_long), queues))
}
