use std::io::{self, Write};

use anyhow::Result;

use crate::control::{Request, SocketArg};
use crate::daemon::Reloaded;
use crate::failure::{is_refusal, refused};
use crate::text::{self, counted};

#[derive(clap::Args)]
pub struct Args {
    #[command(flatten)]
    socket: SocketArg,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let reloaded: Reloaded = self.socket.ask(&Request::Reload).map_err(|error| match is_refusal(&error) {
            true => refused(format!("{error}\nThe old configuration is still running.")),
            false => error,
        })?;
        reloaded.warnings.iter().for_each(|warning| text::warn(warning));
        Ok(writeln!(io::stdout(), "Reloaded: {}.", counted(reloaded.sessions as u64, "session"))?)
    }
}
