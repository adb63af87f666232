//! A link's two ports, kept in step.

use hopguard_netdev::Tap;

use super::relay::{ROLES, Relay};
use super::watched::Watched;
use super::{Cuts, OpenPort};
use crate::{Error, report};

/// The wire, then the router port.
pub(crate) struct Ends {
    link: String,
    ports: [Watched; 2],
    relay: Relay,
    /// Set once every link's ports are open.
    pub(crate) cuts: Option<Cuts>,
}

impl Ends {
    pub(crate) fn new(link: &str, wire: OpenPort, router: OpenPort) -> Result<Self, Error> {
        let ports = [Watched::new(wire)?, Watched::new(router)?];
        for (at, port) in ports.iter().enumerate().filter(|_| ports.iter().all(Watched::has_link)) {
            if let Some(hindrance) = &port.hindrance {
                let (device, role, other) = (&port.device, ROLES[at], ROLES[1 - at]);
                tracing::warn!(
                    link,
                    "a cut of the {other} will not be passed on: the {role} {device} cannot be taken down, as {hindrance}; use BFD to notice one"
                );
            }
        }
        Ok(Self { link: link.into(), relay: Relay::default(), ports, cuts: None })
    }

    /// The last step of a start. It sets the taps up, and makes the router's outlast the process, since the router's
    /// addresses and routes live on it.
    pub(crate) fn begin(&mut self) -> Result<(), Error> {
        let link = &self.link;
        for port in &self.ports {
            if let Some(Err(error)) = port.handle.tap().map(Tap::set_up) {
                let device = &port.device;
                return Err(Error::Unfit(format!(
                    "link \"{link}\": {device}: cannot set it up: {error}; check the link's `mtu` and `mac`"
                )));
            }
        }
        if let Some(Err(error)) = self.router_tap().map(Tap::persist) {
            return Err(Error::Failed(format!("cannot make a tap outlast the process: {error}")));
        }
        self.relay = Relay::new(link, &self.ports);
        Ok(())
    }

    /// Passes link state on. Fails if a device is lost.
    pub(crate) fn tick(&mut self) -> Result<(), Error> {
        let link = &self.link;
        for (at, port) in self.ports.iter_mut().enumerate() {
            match port.check(link) {
                Ok(true) => self.relay.tell_again(at),
                Ok(false) => {}
                Err(fate) => {
                    return Err(Error::Failed(format!("link \"{link}\": the {} {} {fate}", ROLES[at], port.device)));
                }
            }
        }
        self.relay.tick(link, &self.ports);
        if let Some(cuts) = &mut self.cuts {
            cuts.tick(|| self.ports[1].is_gone());
        }
        Ok(())
    }

    fn router_tap(&self) -> Option<&Tap> {
        self.ports[1].handle.tap()
    }

    /// For a planned stop, which may be half of a restart.
    pub(crate) fn finish(&mut self) {
        if let Some(cuts) = &mut self.cuts {
            cuts.finish(|| self.ports[1].is_gone());
        }
        if let Some(Err(error)) = self.router_tap().filter(|tap| tap.is_multi_queue).map(Tap::linger) {
            tracing::warn!(
                link = self.link,
                "the router will see a restart, as its tap loses its carrier at once: {error}"
            );
        }
    }

    /// Leaves no kernel interface down, for when the process is about to end.
    pub(crate) fn let_go(&self) {
        (0..2).filter(|at| self.relay.holds_down(*at)).for_each(|at| self.ports[at].let_go());
    }

    pub(crate) fn report(&self) -> [report::Port; 2] {
        [0, 1].map(|at| self.ports[at].report(self.relay.holds_down(at)))
    }

    pub(super) fn router_reads_a_file(&self) -> bool {
        self.ports[1].device.values("rx_pcap").next().is_some()
    }
}

impl Drop for Ends {
    fn drop(&mut self) {
        self.let_go();
    }
}
