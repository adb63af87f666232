//! The system tests' sweep of wrappings, with the guest's kernel as judge. Only the judge runs in the guest.

mod pppoe;
#[path = "../../system/kernel/ways/mod.rs"]
mod ways;

use std::path::Path;

use hopguard_tests::{Folder, binary, read_capture};

use crate::machine::Machine;
use ways::Devices;

const MODULES: &str = "veth vxlan geneve fou fou6 ip_gre ip6_gre ipip mpls_router pppoe";

pub fn sweep(machine: &Machine) -> String {
    ways::sweep(Devices::Debian, |frames| {
        // The guest sees the build's folder as /build.
        let shared = tempfile::NamedTempFile::new_in(binary("hopguard").parent().expect("a folder")).expect("a file");
        let folder = Folder::default();
        std::fs::copy(folder.capture("sweep.pcap", frames), &shared).expect("room for the capture");
        let name = shared.path().file_name().expect("a name").to_string_lossy();
        let script = format!("modprobe -a {MODULES}\n/build/pci-lab --files /build --hear /build/{name}");
        machine.shell.run(&script).split_whitespace().map(|number| number.parse().expect("a number")).collect()
    })
}

/// Runs in the guest. It prints the numbers of the cases in `capture` that reach a socket.
pub fn hear(capture: &Path) {
    let frames = read_capture(capture);
    let frames: Vec<&[u8]> = frames.iter().map(Vec::as_slice).collect();
    let numbers = ways::router::hear(Devices::Debian, &frames, |router, interfaces| {
        router.enter(|| interfaces.iter().map(|name| pppoe::attach(name)).unzip::<_, _, _, Vec<_>>())
    });
    println!("{}", numbers.iter().map(u32::to_string).collect::<Vec<_>>().join(" "));
}
