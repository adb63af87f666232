//! Owning the socket's path.

use std::fs::{self, DirBuilder, File, Permissions};
use std::io::ErrorKind;
use std::os::unix::fs::{DirBuilderExt, FileTypeExt, MetadataExt, PermissionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};

use anyhow::{Result, bail, ensure};
use socket2::{Domain, SockAddr, Socket, Type};

use super::client::default_path;
use super::{SocketArg, service};
use crate::daemon::Remote;
use crate::failure::refused;
use crate::server;

/// Removes the socket when dropped.
pub struct Listener {
    path: PathBuf,
}

impl Listener {
    /// A socket that was asked for must be had. The default one may be another instance's, or out of
    /// this user's reach, and the appliance then runs without.
    pub fn open(arg: &SocketArg, remote: Remote) -> Result<Option<Self>> {
        let path = arg.path.clone().unwrap_or_else(default_path);
        match bind(&path, arg.path.is_none()) {
            Ok(socket) => {
                let listener = Self { path };
                server::spawn("control", socket, b"\n", move |request, client| {
                    service::answer(request, client, &remote)
                })?;
                Ok(Some(listener))
            }
            Err(error) if arg.path.is_some() => Err(refused(format!("cannot listen on {}: {error:#}", path.display()))),
            Err(error) => {
                tracing::warn!("running without a control socket, {}: {error:#}", path.display());
                Ok(None)
            }
        }
    }
}

impl Drop for Listener {
    fn drop(&mut self) {
        // The next instance replaces a socket that is left behind.
        let _ = fs::remove_file(&self.path);
    }
}

fn bind(path: &Path, is_default: bool) -> Result<Socket> {
    let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."));
    if is_default {
        DirBuilder::new().recursive(true).mode(0o750).create(folder)?;
        let owner = fs::symlink_metadata(folder)?.uid();
        ensure!(owner == rustix::process::geteuid().as_raw(), "its folder is another user's; give --socket");
    }
    // Two instances that start together must not both find the old socket stale.
    let turn = File::open(folder)?;
    for _ in 0..100 {
        if turn.try_lock().is_ok() {
            break;
        }
        std::thread::sleep(std::time::Duration::from_millis(10));
    }
    if let Ok(found) = fs::symlink_metadata(path) {
        ensure!(found.file_type().is_socket(), "it exists and is not a socket; give another --socket");
        match UnixStream::connect(path) {
            Err(error) if error.kind() == ErrorKind::ConnectionRefused => fs::remove_file(path)?,
            _ => bail!("another instance is using it; give this one its own --socket"),
        }
    }
    let socket = Socket::new(Domain::UNIX, Type::STREAM, None)?;
    socket.bind(&SockAddr::unix(path)?)?;
    // Nobody can connect before `listen`, so the mode is never too open.
    fs::set_permissions(path, Permissions::from_mode(0o660))?;
    socket.listen(128)?;
    Ok(socket)
}
