use std::io::{BufRead, ErrorKind, Write};
use std::net::Shutdown;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result};
use hopguard_gtsm::Class;

use crate::control::{Request, Sampling, SocketArg};
use crate::daemon::Signals;
use crate::{cli, input};

#[derive(clap::Args)]
pub struct Args {
    /// Only frames from the wire that have this class
    #[arg(long, value_parser = cli::one_of(Class::ALL, |class| class.name().into()), ignore_case = true)]
    class: Option<Class>,
    /// Only this session's frames, in both directions
    #[arg(long, value_name = "NAME")]
    session: Option<String>,
    /// Stop after this many frames
    #[arg(short = 'n', long, default_value_t = 1000, value_name = "FRAMES")]
    count: u64,
    /// Stop after this long
    #[arg(long, value_name = "SECONDS", value_parser = cli::seconds, default_value = "60")]
    duration: Duration,
    /// Keep this much of each frame
    #[arg(long, default_value_t = 2048, value_name = "BYTES", value_parser = clap::value_parser!(u16).range(14..))]
    snaplen: u16,
    /// The pcapng file; - for standard output
    #[arg(short, long, short_alias = 'w', value_name = "FILE", default_value = "-")]
    output: PathBuf,
    #[command(flatten)]
    socket: SocketArg,
}

impl Args {
    pub fn run(self) -> Result<()> {
        let signals = Signals::catch()?;
        let class = self.class.map(|class| class.to_string());
        let sampling = Sampling {
            class,
            session: self.session,
            count: self.count,
            duration: self.duration,
            snap_len: self.snaplen,
        };
        let ((), mut stream) = self.socket.open(&Request::Capture(sampling))?;
        let mut out = input::binary_output(&self.output, &[])?;
        stream.get_ref().set_read_timeout(Some(Duration::from_millis(100)))?;
        loop {
            // The appliance ends the stream between two frames, so Ctrl-C leaves a whole file.
            if signals.say_stop() {
                let _ = stream.get_ref().shutdown(Shutdown::Write);
            }
            let length = match stream.fill_buf() {
                Ok([]) => return Ok(()),
                Ok(bytes) => out.write_all(bytes).and_then(|()| out.flush()).map(|()| bytes.len())?,
                Err(error) if matches!(error.kind(), ErrorKind::WouldBlock | ErrorKind::Interrupted) => 0,
                Err(error) => return Err(error).context("the appliance broke off the capture"),
            };
            stream.consume(length);
        }
    }
}
