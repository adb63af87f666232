use std::io::{BufRead, BufReader, ErrorKind, Write};
use std::os::unix::net::UnixStream;
use std::path::PathBuf;
use std::time::Duration;
use std::{env, fs};

use anyhow::{Context, Result, anyhow};
use hopguard_netdev::Leftover;
use serde::de::DeserializeOwned;

use super::{Reply, Request};
use crate::failure::refused;
use crate::rehearse;

const SYSTEM_SOCKET: &str = "/run/hopguard/control.sock";
const PATIENCE: Duration = Duration::from_secs(30);

#[derive(clap::Args)]
pub struct SocketArg {
    /// The control socket [default: /run/hopguard/control.sock; for a user, hopguard/control.sock in
    /// their runtime folder]
    #[arg(id = "socket", long = "socket", value_name = "PATH", env = "HOPGUARD_SOCKET", hide_env_values = true)]
    pub(super) path: Option<PathBuf>,
}

/// Where this user's own appliance listens unless told otherwise.
pub(super) fn default_path() -> PathBuf {
    let user = rustix::process::geteuid();
    if user.is_root() {
        return SYSTEM_SOCKET.into();
    }
    let runtime = env::var_os("XDG_RUNTIME_DIR")
        .filter(|folder| !folder.is_empty())
        .map(|folder| PathBuf::from(folder).join("hopguard"));
    runtime.unwrap_or_else(|| env::temp_dir().join(format!("hopguard-{}", user.as_raw()))).join("control.sock")
}

impl SocketArg {
    pub fn ask<T: DeserializeOwned>(&self, request: &Request) -> Result<T> {
        self.open(request).map(|(reply, _)| reply)
    }

    /// The reply, and the connection for whatever follows it.
    pub fn open<T: DeserializeOwned>(&self, request: &Request) -> Result<(T, BufReader<UnixStream>)> {
        let own = || Some(default_path()).filter(|own| fs::exists(own).unwrap_or(false));
        let path = self.path.clone().or_else(own).unwrap_or_else(|| SYSTEM_SOCKET.into());
        let mut stream = UnixStream::connect(&path).map_err(|error| {
            let fix = match error.kind() {
                ErrorKind::PermissionDenied => "use sudo, or join the socket's group",
                _ => "is `hopguard run` running? If it was given --socket, give the same here",
            };
            let left = Leftover::all().unwrap_or_default().into_iter().filter(|leftover| !leftover.is_served());
            let left: String = left.map(|leftover| format!("\n{leftover}")).collect();
            anyhow!("cannot reach an appliance at {}: {error}; {fix}{left}", path.display())
        })?;
        let mut exchange = || {
            // A reload reads its file twice.
            let reading = if matches!(request, Request::Reload) { 2 * rehearse::PATIENCE } else { Duration::ZERO };
            stream.set_read_timeout(Some(PATIENCE + reading))?;
            stream.write_all(&[&serde_json::to_vec(request)?[..], b"\n"].concat())?;
            let (mut reader, mut line) = (BufReader::new(stream.try_clone()?), String::new());
            reader.read_line(&mut line)?;
            anyhow::Ok((serde_json::from_str(&line)?, reader))
        };
        match exchange().with_context(|| format!("the appliance at {} did not answer", path.display()))? {
            (Reply::Ok(reply), reader) => Ok((reply, reader)),
            (Reply::Refused(why), _) => Err(refused(why)),
            (Reply::Failed(why), _) => Err(anyhow!(why)),
        }
    }
}
