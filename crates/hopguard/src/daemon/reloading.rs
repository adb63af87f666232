//! Reads the configuration again, off the main thread, which only swaps the result in.
//!
//! A file can need more memory than the appliance has, and a failed allocation ends a process. So a child process
//! [rehearses](crate::rehearse) each reload first.

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex, PoisonError};
use std::thread;

use anyhow::{Context, Result};
use hopguard_config::Machine;
use hopguard_dataplane::Prepared;
use serde::{Deserialize, Serialize};

use super::Remote;
use crate::rehearse;

const STOPPING: &str = "the appliance is stopping";

#[derive(Serialize, Deserialize)]
pub struct Reloaded {
    pub sessions: usize,
    pub warnings: Vec<String>,
}

pub struct Reloader {
    path: PathBuf,
    machine: Machine,
    remote: Remote,
    /// One reload runs at a time.
    turn: Mutex<()>,
    /// A signal's reload is waiting for its turn, and will do for later signals too.
    is_signalled: AtomicBool,
}

impl Reloader {
    pub fn new(path: PathBuf, machine: Machine, remote: Remote) -> Arc<Self> {
        Arc::new(Self { path, machine, remote, turn: Mutex::default(), is_signalled: AtomicBool::default() })
    }

    /// Returns at once. The outcome is only logged.
    pub fn reload_for_signal(self: &Arc<Self>) {
        if self.is_signalled.swap(true, Ordering::AcqRel) {
            return;
        }
        let own = Arc::clone(self);
        if let Err(error) = thread::Builder::new().name("reload".into()).spawn(move || own.reload()) {
            self.is_signalled.store(false, Ordering::Release);
            tracing::error!("not reloaded; the old configuration is still running: cannot start a thread: {error}");
        }
    }

    /// All of the file takes effect, or on an error none of it.
    pub fn reload(&self) -> Result<Reloaded> {
        let _turn = self.turn.lock().unwrap_or_else(PoisonError::into_inner);
        self.is_signalled.store(false, Ordering::Release);
        let prepared = self.prepare();
        let committed = self.remote.ask(|daemon| {
            let reloaded = prepared.and_then(|(prepared, reloaded)| {
                daemon.appliance.commit(prepared)?;
                Ok(reloaded)
            });
            daemon.reload_failed = reloaded.is_err();
            match &reloaded {
                Ok(Reloaded { sessions, .. }) => tracing::info!(sessions, "reloaded"),
                Err(error) => tracing::error!("not reloaded; the old configuration is still running: {error:#}"),
            }
            reloaded
        });
        committed.context(STOPPING)?
    }

    fn prepare(&self) -> Result<(Prepared, Reloaded)> {
        let preparer = self.remote.ask(|daemon| daemon.appliance.preparer()).context(STOPPING)?;
        let text = rehearse::in_a_child(&self.path, &self.machine, preparer.threads())?;
        let config = hopguard_config::parse(&text, &self.path.display().to_string(), &self.machine)?;
        drop(text);
        let reloaded = Reloaded { sessions: config.rules.sessions.len(), warnings: config.warnings.clone() };
        Ok((preparer.prepare(config), reloaded))
    }
}
