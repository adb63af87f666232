//! The counters as `show --json` and `run --summary` give them. Field names are public interface.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// Counts by name.
pub type Counts = BTreeMap<String, u64>;

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Report {
    /// Since the start.
    pub seconds: f64,
    /// The sum over the links.
    #[serde(flatten)]
    pub traffic: Traffic,
    pub links: Vec<Link>,
    pub threads: Vec<Thread>,
    /// Counting the built-in one. `sessions` may hold fewer.
    pub session_count: usize,
    pub sessions: Vec<Session>,
    /// The TCP connections, UDP flows and BFD discriminators that have been learned from the router.
    pub established: u64,
    /// What has been over its share in the last five seconds, the heaviest first.
    pub floods: Vec<Flood>,
    /// Of those drops, the steady flows that the router may only forward.
    #[doc(hidden)]
    pub undeclared: Vec<Undeclared>,
    pub reloads: u64,
    /// Lines that were left out of the log because its reader had fallen behind.
    pub log_lines_dropped: u64,
    /// While running, this includes the buffers that RX queues hold ready. At exit it is zero.
    pub mbufs_in_use: u64,
}

/// Frames from the wire: `received` = `delivered` + `dropped` + `queued`, exactly at exit, and nearly
/// while the counters move as they are read.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Traffic {
    pub received: u64,
    pub delivered: u64,
    pub dropped: u64,
    /// In a lane or the fragment buffer, or waiting to be judged.
    pub queued: u64,
    pub fragments_held: u64,
    pub classes: Counts,
    pub reasons: Counts,
    pub lanes: BTreeMap<String, Flow>,
    /// The `on_link` and `unknown` lanes together, by service.
    pub services: BTreeMap<String, Service>,
    /// By cause, over all lanes.
    pub drops: Counts,
    /// Lost by the wire's device before a worker could see them, and so not in `received`.
    pub nic_missed: u64,
    pub trusted_latency: Latency,
    /// The latency of adjacent frames whose session had nothing waiting.
    pub adjacent_latency: Latency,
    pub outbound: Outbound,
}

/// Frames headed for a port.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Flow {
    pub delivered: u64,
    pub dropped: u64,
    pub queued: u64,
    pub drops: Counts,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Service {
    pub delivered: u64,
    pub dropped: u64,
}

/// A service or session that is over its share. The figures are estimates, from a sample of its dropped frames.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Flood {
    pub link: String,
    pub lane: String,
    /// Transit has neither a service nor a session.
    pub service: Option<String>,
    pub session: Option<String>,
    /// The limit that most of its dropped frames met.
    pub cause: String,
    pub dropped_per_second: f64,
    /// The heaviest first. A flood from random addresses has none.
    pub senders: Vec<Sender>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Sender {
    /// A MAC or IP address or an IPv6 /64, as the frames claim it.
    pub address: String,
    /// Of the flood's dropped frames, from 0 to 1.
    pub share: f64,
}

#[doc(hidden)]
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Undeclared {
    pub link: String,
    /// "esp", "wireguard", or a name that `router.opens` takes.
    pub kind: String,
    pub from: Vec<String>,
    pub to: String,
    pub dropped_per_second: f64,
    /// The lines of configuration that would make it transit.
    pub lines: Vec<String>,
}

/// Frames from the router.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Outbound {
    pub received: u64,
    /// To TTL 255, by the sending rule.
    pub raised: u64,
    /// A session's frames left below 255 by `send = "keep"`.
    pub kept_low: u64,
    #[serde(flatten)]
    pub flow: Flow,
}

/// From the poll that received a Trusted frame to the router port's taking it.
#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Latency {
    pub frames: u64,
    pub p50_us: Option<f64>,
    pub p99_us: Option<f64>,
    pub p999_us: Option<f64>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Link {
    pub name: String,
    pub wire: Port,
    pub router: Port,
    /// MACsec has crossed it in the last minute.
    #[doc(hidden)]
    pub macsec: bool,
    #[serde(flatten)]
    pub traffic: Traffic,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Port {
    pub device: String,
    pub up: bool,
    /// Whether it can be taken down when the link's other port is cut. Null if it has no link, as a capture has none.
    pub passes_state: Option<bool>,
    /// hopguard has taken it down, since the other port is cut.
    pub held_down: bool,
    pub rx_queues: u16,
    pub rx_missed: u64,
    pub rx_errors: u64,
    pub rx_no_mbuf: u64,
    pub tx_errors: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Thread {
    pub name: String,
    pub core: usize,
    /// Spent in rounds that moved frames.
    pub busy_seconds: f64,
    /// The busy share of about the last second.
    pub load: f64,
    /// From wires.
    pub received: u64,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Session {
    pub name: String,
    pub peer: String,
    pub protocols: Vec<String>,
    pub min_ttl: u8,
    /// The `dangerous` key.
    pub policy: String,
    pub send: String,
    pub trusted: u64,
    /// For every reason.
    pub dangerous: u64,
    /// The part of `dangerous` that is TCP resets.
    pub low_ttl_resets: u64,
    pub seen: Sightings,
    /// What the counts suggest, as a keyword and in a sentence.
    pub state: String,
    pub diagnosis: String,
}

/// A session's packets by kind. A kind that was never seen is null.
#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Sightings {
    pub trusted: Option<Seen>,
    pub low_ttl: Option<Seen>,
    pub low_ttl_resets: Option<Seen>,
    pub low_ttl_icmp_errors: Option<Seen>,
    /// Dangerous for another reason than a plain low TTL.
    pub irregular: Option<Seen>,
    /// Low, but Unknown by `tcp_resets` or `icmp_errors`.
    pub allowed: Option<Seen>,
    /// From the router, with the TTLs that it gave them.
    pub sent: Option<Seen>,
}

#[derive(Clone, Debug, Default, Serialize, Deserialize)]
#[serde(default)]
#[non_exhaustive]
pub struct Seen {
    pub packets: u64,
    pub seconds_ago: u32,
    pub last_ttl: u8,
    pub lowest_ttl: u8,
    pub highest_ttl: u8,
    pub last_reason: Option<String>,
}
