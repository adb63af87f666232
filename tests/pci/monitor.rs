//! QEMU's monitor, which pulls cables and cards.

use std::io::{Read, Write};
use std::os::unix::net::UnixStream;

use hopguard_tests::PATIENCE;

const PROMPT: &[u8] = b"(qemu) ";

pub struct Monitor(UnixStream);

impl Monitor {
    pub fn new(socket: UnixStream) -> Self {
        socket.set_read_timeout(Some(PATIENCE)).expect("a socket");
        let monitor = Self(socket);
        monitor.read_to_prompt();
        monitor
    }

    pub fn ask(&self, command: &str) -> String {
        writeln!(&self.0, "{command}").expect("QEMU's monitor");
        // The first line is the echo.
        self.read_to_prompt().split_once('\n').map(|(_, answer)| answer.trim().to_owned()).unwrap_or_default()
    }

    /// Runs a command that says nothing unless it fails.
    #[track_caller]
    pub fn run(&self, command: &str) {
        assert_eq!(self.ask(command), "", "QEMU refused `{command}`");
    }

    fn read_to_prompt(&self) -> String {
        let (mut text, mut buffer) = (Vec::new(), [0; 4096]);
        while !text.ends_with(PROMPT) {
            let length = (&self.0).read(&mut buffer).expect("an answer from QEMU");
            assert_ne!(length, 0, "QEMU has ended");
            text.extend(&buffer[..length]);
        }
        String::from_utf8_lossy(&text[..text.len() - PROMPT.len()]).into_owned()
    }
}
