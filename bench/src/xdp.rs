//! The XDP peer: `peers/gtsm.bpf.c`, built with clang and driven with bpftool.

use std::fmt::Write;
use std::process::Command;

use hopguard_tests::{Folder, succeed};
use nix::mount::{MsFlags, mount, umount};

use crate::samples::Samples;
use crate::setting::{SESSIONS, v4_peer};

const DROP: &str = "1";

pub struct Xdp {
    folder: Folder,
}

fn compile(folder: &Folder, name: &str, source: &str) {
    let headers = format!("-I/usr/include/{}-linux-gnu", std::env::consts::ARCH);
    succeed(
        Command::new("clang")
            .args(["-O2", "-g", "-target", "bpf", &headers, "-c"])
            .arg(folder.write(&format!("{name}.bpf.c"), source))
            .arg("-o")
            .arg(folder.path(&format!("{name}.o"))),
    );
}

impl Xdp {
    /// Loads the program with the benchmark's IPv4 sessions.
    pub fn load() -> Self {
        let folder = Folder::default();
        compile(&folder, "gtsm", include_str!("../peers/gtsm.bpf.c"));
        compile(&folder, "empty", include_str!("../peers/empty.bpf.c"));
        std::fs::create_dir(folder.path("bpf")).expect("a folder");
        mount(Some("bpf"), &folder.path("bpf"), Some("bpf"), MsFlags::empty(), None::<&str>)
            .expect("root, to mount a BPF file system");
        let xdp = Self { folder };
        let mut commands = String::from("prog load gtsm.o bpf/gtsm pinmaps bpf\nprog load empty.o bpf/empty\n");
        for index in 0..SESSIONS {
            let [a, b, c, d] = v4_peer(index).octets();
            let _ =
                writeln!(commands, "map update pinned bpf/sessions key {a} {b} {c} {d} 192 0 2 1 value 0 179 6 255");
        }
        xdp.bpftool(&commands);
        xdp
    }

    pub fn pinned(&self) -> String {
        self.folder.path("bpf/gtsm").display().to_string()
    }

    /// Whether it drops each frame.
    pub fn drops(&self, frames: &[Vec<u8>]) -> Vec<bool> {
        self.run("gtsm", frames, 1).into_iter().map(|(is_dropped, _)| is_dropped).collect()
    }

    /// The time of a frame, less that of an empty program. The kernel runs each many times in a row, so its
    /// table entry is always in cache. It times them by the wall clock, so medians keep stolen time out.
    pub fn nanoseconds(&self, frames: &[Vec<u8>]) -> f64 {
        let time = |program| Samples(self.run(program, frames, 5000).iter().map(|(_, time)| *time).collect()).median();
        time("gtsm") - time("empty")
    }

    /// For each frame, whether it is dropped and the nanoseconds that takes.
    fn run(&self, program: &str, frames: &[Vec<u8>], repeat: u32) -> Vec<(bool, f64)> {
        let command = |(index, frame)| {
            self.folder.write(&format!("{index}.frame"), frame);
            format!("prog run pinned bpf/{program} data_in {index}.frame repeat {repeat}\n")
        };
        let output = self.bpftool(&frames.iter().enumerate().map(command).collect::<String>());
        let result = |line: &str| {
            let (verdict, rest) = line.strip_prefix("Return value: ")?.split_once(',')?;
            Some((verdict == DROP, rest.rsplit(' ').next()?.strip_suffix("ns")?.parse().ok()?))
        };
        let results: Vec<_> = output.lines().filter_map(result).collect();
        assert_eq!(results.len(), frames.len(), "bpftool said: {output}");
        results
    }

    pub fn dropped(&self) -> u64 {
        let dump = self.bpftool("map dump pinned bpf/dropped\n");
        dump.split("\"value\": ")
            .skip(1)
            .filter_map(|rest| rest.split(|c: char| !c.is_ascii_digit()).next()?.parse::<u64>().ok())
            .sum()
    }

    fn bpftool(&self, commands: &str) -> String {
        self.folder.write("commands", commands);
        succeed(Command::new("bpftool").args(["batch", "file", "commands"]).current_dir(self.folder.root()))
    }
}

impl Drop for Xdp {
    fn drop(&mut self) {
        let _ = umount(&self.folder.path("bpf"));
    }
}
