//! Exit status: 0 done, 1 failed while running, 2 bad usage, configuration or input.

use std::{fmt, io};

/// The user's arguments, configuration or input are at fault.
#[derive(Debug)]
pub struct Refused(String);

pub fn refused(message: impl fmt::Display) -> anyhow::Error {
    Refused(message.to_string()).into()
}

impl fmt::Display for Refused {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Refused {}

pub fn is_refusal(error: &anyhow::Error) -> bool {
    error.is::<Refused>()
        || error.is::<hopguard_config::Error>()
        || matches!(error.downcast_ref(), Some(hopguard_dataplane::Error::Unfit(_)))
}

pub fn exit_code(error: &anyhow::Error) -> u8 {
    if is_refusal(error) { 2 } else { 1 }
}

/// Whoever read our output has had enough, as `head` does. Other I/O errors carry a context.
pub fn is_closed_pipe(error: &anyhow::Error) -> bool {
    error.chain().count() == 1
        && error.downcast_ref::<io::Error>().is_some_and(|error| error.kind() == io::ErrorKind::BrokenPipe)
}
