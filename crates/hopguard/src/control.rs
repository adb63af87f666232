//! The control socket. A client sends one line of JSON and gets one back; for `capture`, pcapng follows.
//!
//! This protocol is between two runs of the same binary, and is not public interface.

mod client;
mod listener;
mod service;

use std::time::Duration;

use hopguard_dataplane::Sessions;
use serde::{Deserialize, Serialize};

pub use self::client::SocketArg;
pub use self::listener::Listener;

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Request {
    Show(Sessions),
    Reload,
    Capture(Sampling),
}

#[derive(Serialize, Deserialize)]
pub struct Sampling {
    pub class: Option<String>,
    pub session: Option<String>,
    pub count: u64,
    pub duration: Duration,
    pub snap_len: u16,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
enum Reply<T> {
    Ok(T),
    /// The request or the configuration is at fault.
    Refused(String),
    Failed(String),
}
