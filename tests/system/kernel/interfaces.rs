//! Ports on kernel interfaces: what they lose, and what they need.

use std::process::Command;

use hopguard_tests::{
    Folder, Guard, Namespace, Process, RawSocket, SESSIONS, Scene, binary, eventually, hopguard, number,
};
use nix::sys::signal::Signal;

use crate::{link, numbered};

/// More than any of the kernel's rings holds.
const FLOOD: u64 = 40_000;

/// Overflows the wire's queue twice while nothing reads it. Each frame must be received or missed, and not both.
fn overflow(inside: &Namespace, wire: &str, sender: &RawSocket) {
    let mut guard = Guard::start_in(inside, &format!("{SESSIONS}{}", link(wire, "net_null0")));
    assert_eq!(guard.counter("/nic_missed"), 0, "{wire} began with another's loss");
    let (frame, mut missed) = (numbered(1).frame().padded(), 0);
    for round in 1..=2 {
        guard.process.signal(Signal::SIGSTOP);
        (0..FLOOD).for_each(|_| sender.send(&frame));
        guard.process.signal(Signal::SIGCONT);
        eventually(&format!("{wire} accounts for every frame"), || {
            guard.counter("/received") + guard.counter("/nic_missed") >= round * FLOOD
        });
        let before = std::mem::replace(&mut missed, guard.counter("/nic_missed"));
        assert!(missed > before, "{wire} did not overflow");
    }
    guard.process.signal(Signal::SIGTERM);
    assert!(guard.process.wait().success());
    let summary = serde_json::from_slice(&std::fs::read(guard.folder.path("summary.json")).unwrap()).unwrap();
    assert_eq!(
        ["/received", "/nic_missed", "/links/0/wire/rx_missed", "/links/0/router/rx_missed"]
            .map(|counter| number(&summary, counter)),
        [2 * FLOOD - missed, missed, missed, 0],
        "{wire}"
    );
}

fn overflow_a_veth(wire: &str) {
    let scene = Scene::default();
    scene.outside.silence("eth0");
    overflow(&scene.inside, wire, &RawSocket::sender(&scene.outside, "eth0"));
}

#[test]
fn what_af_packet_has_no_room_for_is_missed() {
    overflow_a_veth("af_packet:wire0");
}

#[test]
fn what_af_xdp_has_no_room_for_is_missed() {
    overflow_a_veth("af_xdp:wire0");
}

#[test]
fn what_pcap_on_an_interface_has_no_room_for_is_missed() {
    overflow_a_veth("net_pcap0,iface=wire0");
}

#[test]
fn what_a_tap_has_no_room_for_is_missed_and_a_restart_counts_from_zero() {
    let namespace = Namespace::default();
    namespace.tap("wire0");
    for _ in 0..2 {
        overflow(&namespace, "tap:wire0", &RawSocket::sender(&namespace, "wire0"));
    }
}

/// Runs `command`, which ends in hopguard, on a link that it must refuse. Returns what it said.
fn refusal(command: &mut Command, wire: &str, spawn: impl FnOnce(&mut Command) -> Process) -> String {
    let folder = Folder::default();
    let config = folder.write("hopguard.toml", format!("{SESSIONS}{}", link(wire, "net_null0")));
    command.args(["run", "--duration", "0", "--config"]).arg(config).arg("--socket").arg(folder.path("control.sock"));
    let mut process = spawn(command);
    assert_eq!(process.wait().code(), Some(2), "{}", process.log());
    process.log()
}

#[test]
fn af_xdp_refuses_queues_that_it_cannot_take_and_runs_after_the_command_that_it_names() {
    let (outside, inside) = (Namespace::default(), Namespace::default());
    let peer = format!("peer name eth0 numtxqueues 1 numrxqueues 1 netns {}", outside.path());
    inside.run(&format!("ip link add wire0 numtxqueues 64 numrxqueues 64 type veth {peer}"));
    for (namespace, end) in [(&outside, "eth0"), (&inside, "wire0")] {
        namespace.silence(end);
        namespace.run(&format!("ip link set {end} up"));
    }
    let said = refusal(&mut hopguard(), "af_xdp:wire0", |command| inside.spawn(command));
    assert!(said.contains("64 receive queues"), "{said}");
    inside.run(said.split('`').find_map(|part| part.strip_prefix("sudo ")).unwrap());

    let guard = Guard::start_in(&inside, &format!("{SESSIONS}{}", link("af_xdp:wire0", "net_null0")));
    RawSocket::sender(&outside, "eth0").send(&numbered(1).frame().padded());
    guard.await_counter("/lanes/trusted/delivered", 1);
}

/// Runs its further arguments under `unshare -Urn`, beside a veth pair, with so many KiB that may be locked.
fn in_a_user_namespace(lockable: usize) -> Command {
    let script = format!(
        "ulimit -l {lockable} && ip link add wire0 type veth peer name eth0 && ip address add 192.0.2.2/24 dev eth0 && \
         ip link set wire0 up && ip link set eth0 up && exec \"$@\""
    );
    let mut command = Command::new("unshare");
    command.args(["-Urn", "bash", "-c", &script, "bash"]);
    command
}

#[test]
fn in_a_user_namespace_af_packet_makes_do_with_the_memory_that_it_may_lock() {
    let confined = |command: &mut Command| {
        let folder = command.get_current_dir().unwrap();
        Process::spawn(
            in_a_user_namespace(1024).current_dir(folder).arg(command.get_program()).args(command.get_args()),
        )
    };
    let mut guard = Guard::launch(&format!("{SESSIONS}{}", link("af_packet:wire0", "net_null0")), &[], confined);
    assert!(guard.process.log().contains("has room for 256 frames"), "{}", guard.process.log());
    let mut ping = Command::new("nsenter");
    ping.args(["-n", "-t", &guard.process.id().to_string(), "ping", "-b", "-i0.1", "-w60", "192.0.2.255"]);
    let _ping = Process::spawn(&mut ping);
    guard.await_counter("/received", 3);
    guard.stop();
}

#[test]
fn in_a_user_namespace_what_cannot_work_is_named_with_its_fix() {
    for (lockable, wire, words) in [
        (64, "af_packet:wire0", "may lock 64 KiB; raise `ulimit -l`"),
        (1024, "net_af_packet0,iface=wire0", "lower framecnt, raise `ulimit -l`"),
        (1024, "af_xdp:wire0", "or use af_packet:wire0"),
    ] {
        let said = refusal(in_a_user_namespace(lockable).arg(binary("hopguard")), wire, Process::spawn);
        assert!(said.contains(words) && !said.contains("is installed"), "{said}");
    }
}
