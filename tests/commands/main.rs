//! The commands that need no running appliance, through the real binary.

mod audit;
mod captures;
mod check;
mod configuration;
mod cost;
mod docs;
mod forwarding;
mod honest;
mod import;
mod imports;
mod monitor_all;
mod overlaps;
mod replay;
mod services;

use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::process::{Output, Stdio};

use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, hopguard, ip};
use serde_json::Value;

const CONFIG: &str = r#"[router]
addresses = ["192.0.2.1", "2001:db8::1"]

[[session]]
name = "v4"
protocol = "bgp"
peer = "192.0.2.2"

[[session]]
name = "v6"
protocol = "bgp"
peer = "2001:db8::2"
"#;

struct Ran {
    code: i32,
    out: String,
    err: String,
}

impl Ran {
    #[track_caller]
    fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{}", self.err);
        self
    }

    /// Exit status 2, with each of `words` in the message.
    #[track_caller]
    fn refused(&self, words: &[&str]) {
        assert_eq!(self.code, 2, "{}{}", self.out, self.err);
        words.iter().for_each(|word| assert!(self.err.contains(word), "no {word:?} in: {}", self.err));
    }

    fn lines(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).unwrap()).collect()
    }
}

impl From<Output> for Ran {
    fn from(output: Output) -> Self {
        let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8_lossy(&bytes).into_owned());
        Self { code: output.status.code().expect("an exit, not a signal"), out, err }
    }
}

fn run_with(stdin: Stdio, args: &[&dyn AsRef<OsStr>]) -> Ran {
    hopguard().args(args).stdin(stdin).output().unwrap().into()
}

fn run(args: &[&dyn AsRef<OsStr>]) -> Ran {
    run_with(Stdio::null(), args)
}

fn replay(capture: &Path, config: &str, more: &[&str]) -> Ran {
    let folder = Folder::default();
    let config = folder.write("hopguard.toml", config);
    let mut args: Vec<&dyn AsRef<OsStr>> = vec![&"replay", &capture, &"--config", &config];
    args.extend(more.iter().map(|arg| arg as &dyn AsRef<OsStr>));
    run(&args)
}

fn bgp(from: &str, to: &str, ttl: u8) -> Packet {
    Packet::segment(ip(from), ip(to), [40_000, 179], hopguard_packet::tcp_flag::ACK, &[0xff; 100]).ttl(ttl)
}

fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("..").join(path)
}
