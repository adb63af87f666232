//! Shows Linux each case twice: as it was sent, and as `hopguard replay` lets it through.

use hopguard_packet::build::Frame;
use hopguard_tests::{Folder, hopguard, succeed};
use serde_json::Value;

use super::linux::Linux;

/// Only the sessions under test drop, so a packet that gets the default policy, or the lax peers', is delivered.
const SESSIONS: &str = "
router.addresses = ['192.0.2.1', '2001:db8::1', '2001:db8::100']
defaults = { protocol = ['bgp', 'bfd'], tcp_resets = 'unknown' }
session = [
    { peer = '192.0.2.2', dangerous = 'drop' },
    { peer = '2001:db8::2', dangerous = 'drop', local = '2001:db8::1' },
    { peer = '192.0.2.3', dangerous = 'monitor' },
    { peer = '2001:db8::3', dangerous = 'monitor', protocol = ['bgp', 'ip/4', 'ip/41'] },
]
";

const LOW_TTL: u8 = 60;

#[derive(Clone, Copy, PartialEq)]
enum Sender {
    Remote,
    Adjacent,
}

struct Case {
    name: String,
    sender: Sender,
    frames: Vec<Vec<u8>>,
}

#[derive(Default)]
pub struct Sweep(Vec<Case>);

impl Sweep {
    /// Adds what `build` makes of a low TTL and a fresh fragment identifier. It must not reach a socket.
    pub fn forged(&mut self, name: &str, build: impl Fn(u8, u32) -> Vec<Frame>) {
        self.add(name, Sender::Remote, build(LOW_TTL, self.0.len() as u32));
    }

    /// Adds a forged case, and its twin at 255, which must get as far as it does without hopguard.
    pub fn twins(&mut self, name: &str, build: impl Fn(u8, u32) -> Vec<Frame>) {
        self.forged(name, &build);
        self.add(name, Sender::Adjacent, build(255, self.0.len() as u32));
    }

    fn add(&mut self, name: &str, sender: Sender, frames: Vec<Frame>) {
        self.0.push(Case { name: name.to_owned(), sender, frames: frames.iter().map(Frame::padded).collect() });
    }

    /// Checks every case under each `fragments.mode`. Returns the forged ones that reach a socket without hopguard.
    pub fn run(&self, modes: &[&str]) -> Vec<&str> {
        let unguarded = Linux::start().hears(self.0.iter().map(|case| case.frames.clone()).collect());
        let mut faults = Vec::new();
        for mode in modes {
            let verdicts = self.replay(mode);
            let delivered = self.0.iter().zip(&verdicts).map(|(case, verdicts)| {
                let judged = case.frames.iter().zip(verdicts);
                judged.filter(|(_, verdict)| verdict["action"] == "deliver").map(|(frame, _)| frame.clone()).collect()
            });
            for (at, is_heard) in Linux::start().hears(delivered.collect()).into_iter().enumerate() {
                let Case { name, sender, .. } = &self.0[at];
                if is_heard != (*sender == Sender::Adjacent && unguarded[at]) {
                    let reasons: Vec<_> =
                        verdicts[at].iter().filter_map(|verdict| verdict["reason"].as_str()).collect();
                    faults.push(format!("{mode}: {} {name}: {reasons:?}", if is_heard { "let in" } else { "lost" }));
                }
            }
        }
        assert!(faults.is_empty(), "{} faults in {} cases:\n{}", faults.len(), self.0.len(), faults.join("\n"));
        let heard = self.0.iter().zip(unguarded).filter(|(case, is_heard)| *is_heard && case.sender == Sender::Remote);
        heard.map(|(case, _)| &*case.name).collect()
    }

    /// Each case's verdicts, frame by frame.
    fn replay(&self, mode: &str) -> Vec<Vec<Value>> {
        let folder = Folder::default();
        let capture = folder.capture("sweep.pcap", self.0.iter().flat_map(|case| &case.frames));
        let config = folder.write("hopguard.toml", format!("fragments.mode = '{mode}'{SESSIONS}"));
        let options = ["--direction", "in", "--format", "jsonl", "--config"];
        let output = succeed(hopguard().arg("replay").arg(capture).args(options).arg(config));
        let mut verdicts = output.lines().map(|line| serde_json::from_str(line).unwrap());
        self.0.iter().map(|case| case.frames.iter().map(|_| verdicts.next().unwrap()).collect()).collect()
    }
}
