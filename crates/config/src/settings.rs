//! The settings, once they are known to be valid.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use hopguard_gtsm::{FragmentLimits, LinkId, Rules, named_enum};

use crate::Device;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Config {
    pub rules: Arc<Rules>,
    pub links: Vec<Link>,
    /// By [`LinkId`]. A file with no `[[link]]`, which only `replay` can use, has the names that its
    /// sessions mention.
    pub link_names: Vec<String>,
    pub dpdk: Dpdk,
    pub rates: Rates,
    /// Packets per second toward each link's router port, by the name of a built-in or custom service.
    pub service_rates: BTreeMap<String, u32>,
    pub fragments: Fragments,
    pub metrics: Metrics,
    /// Legal, but unlikely to be what was meant.
    pub warnings: Vec<String>,
    /// The file that this was loaded from, as an absolute path. It tells one instance's links from another's.
    #[doc(hidden)]
    pub path: Option<PathBuf>,
}

impl Config {
    pub fn link_id(&self, name: &str) -> Option<LinkId> {
        self.link_names.iter().position(|known| known == name).map(|index| LinkId(index as u8))
    }

    /// The first setting that differs in `next` and is fixed while the appliance runs.
    pub fn needs_restart_for(&self, next: &Self) -> Option<String> {
        let fixed = [
            ("the number of [[link]] tables", self.links.len() != next.links.len()),
            ("dpdk.worker_cores", self.dpdk.worker_cores != next.dpdk.worker_cores),
            ("dpdk.scheduler_core", self.dpdk.scheduler_core != next.dpdk.scheduler_core),
            ("dpdk.idle", self.dpdk.idle != next.dpdk.idle),
            ("dpdk.eal_args", self.dpdk.eal_args != next.dpdk.eal_args),
            ("fragments.max_datagrams", self.fragments.limits.datagrams != next.fragments.limits.datagrams),
            ("fragments.max_fragments", self.fragments.limits.fragments != next.fragments.limits.fragments),
            ("fragments.max_bytes", self.fragments.limits.bytes != next.fragments.limits.bytes),
            ("metrics.listen", self.metrics.listen != next.metrics.listen),
        ];
        let first = |keys: &[(&'static str, bool)]| keys.iter().find(|(_, changed)| *changed).map(|(key, _)| *key);
        first(&fixed).map(String::from).or_else(|| {
            self.links.iter().zip(&next.links).find_map(|(old, new)| {
                let keys = [
                    ("name", old.name != new.name),
                    ("wire", old.wire != new.wire),
                    ("router", old.router != new.router),
                    ("mtu", old.mtu != new.mtu),
                    ("mac", old.mac != new.mac),
                    ("when_down", old.when_down != new.when_down),
                ];
                first(&keys).map(|key| format!("link.{key} of link \"{}\"", old.name))
            })
        })
    }
}

/// A wire and the router port behind it.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Link {
    pub name: String,
    pub wire: Device,
    pub router: Device,
    pub mtu: u16,
    /// For a router port that is a tap.
    pub mac: Option<[u8; 6]>,
    /// Unset, the link is cut if this machine allows that.
    pub when_down: Option<WhenDown>,
    /// Whether the file gives `mtu`. A tap that exists keeps its own otherwise.
    #[doc(hidden)]
    pub sets_mtu: bool,
}

named_enum! {
    /// What a link does while no process serves it.
    #[non_exhaustive]
    pub enum WhenDown {
        /// Nothing from the wire reaches the router.
        Cut = "cut",
    }
}

named_enum! {
    /// What a thread does when there are no packets.
    #[derive(Default)]
    pub enum Idle {
        /// Spin if any port is a PCI device, else sleep.
        #[default]
        Auto = "auto",
        Spin = "spin",
        Sleep = "sleep",
    }
}

named_enum! {
    /// What a worker does when it falls behind its RX queue.
    #[derive(Default)]
    pub enum Overload {
        /// Read costly remote frames in its spare time, and drop unread what that does not reach.
        #[default]
        Shed = "shed",
        /// Read every frame, and let the port drop what it must.
        Read = "read",
    }
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Dpdk {
    /// Empty leaves the choice to hopguard.
    pub worker_cores: Vec<usize>,
    pub scheduler_core: Option<usize>,
    pub idle: Idle,
    pub overload: Overload,
    pub eal_args: Vec<String>,
}

/// Packets per second toward each link's router port. `None` is no limit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Rates {
    pub total: Option<u32>,
    pub on_link: Option<u32>,
    pub unknown: Option<u32>,
    pub fragments: Option<u32>,
    pub dangerous: u32,
    /// Toward a tap: transit's own budget, in place of a part of `total`.
    pub transit: Option<u32>,
}

impl Default for Rates {
    fn default() -> Self {
        Self { total: None, on_link: None, unknown: None, fragments: None, dangerous: 100, transit: None }
    }
}

/// The `verify` buffer. The mode is in [`Rules`].
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Fragments {
    pub timeout: Duration,
    pub limits: FragmentLimits,
}

impl Default for Fragments {
    fn default() -> Self {
        let limits = FragmentLimits { datagrams: 4096, fragments: 8192, bytes: 16 << 20 };
        Self { timeout: Duration::from_secs(2), limits }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Metrics {
    pub listen: Option<SocketAddr>,
    pub per_session: bool,
}

impl Default for Metrics {
    fn default() -> Self {
        Self { listen: None, per_session: true }
    }
}
