//! `dpdk-testpmd` on a looped capture: the limit that receiving alone sets.

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::Duration;

use hopguard_tests::Process;
use serde_json::Value;

use crate::race::Contender;
use crate::setting::{self, CORE, LOOP_FRAMES};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Mode {
    /// Receive and free.
    RxOnly,
    /// Forward to a null port.
    Io,
}

impl Mode {
    pub fn name(self) -> &'static str {
        if self == Self::Io { "io" } else { "rxonly" }
    }
}

pub struct Testpmd {
    process: Process,
    asked: usize,
}

impl Testpmd {
    /// Tuned with hopguard's burst size and cache, and without hugepages its packed buffers too.
    pub fn start(mode: Mode, capture: &Path) -> Self {
        let mut command = Command::new("stdbuf");
        command.args([
            "-oL",
            "dpdk-testpmd",
            "-l",
            &format!("0,{CORE}"),
            "--no-pci",
            "--no-telemetry",
            "--iova-mode=va",
        ]);
        let huge = setting::has_hugepages();
        command.args(if huge { &["--in-memory"][..] } else { &["--no-huge", "-m512", "--no-shconf"] });
        command.args([
            "--vdev",
            &setting::looped(capture),
            "--vdev",
            "net_null0,no-rx=1",
            "--",
            "-i",
            "--no-flush-rx",
            "--no-mlockall",
        ]);
        command
            .args([format!("--forward-mode={}", mode.name()), format!("--total-num-mbufs={}", LOOP_FRAMES + 16_384)]);
        command.args(["--burst=64", "--mbcache=256"]);
        command.args(if huge { &[][..] } else { &["--mp-alloc=anon", "--no-iova-contig"] });
        let mut process = Process::spawn(&mut command);
        process.await_log("testpmd>", 1);
        process.type_line("start");
        Self { process, asked: 0 }
    }
}

impl Contender for Testpmd {
    fn process(&mut self) -> &mut Process {
        &mut self.process
    }

    fn frames(&mut self) -> u64 {
        self.asked += 1;
        self.process.type_line("show port stats 0");
        // The CPU time is read next, so the answer must be seen at once.
        while self.process.log().matches("RX-errors").count() < self.asked {
            assert!(self.process.is_running(), "testpmd ended");
            sleep(Duration::from_micros(200));
        }
        let log = self.process.log();
        log.rsplit("RX-packets:")
            .next()
            .and_then(|rest| rest.split_whitespace().next()?.parse().ok())
            .expect("a packet count")
    }

    fn finish(self: Box<Self>) -> Value {
        Value::Null
    }
}
