//! Starting, stopping and failing.

use std::fs::{self, File};
use std::os::unix::net::UnixDatagram;
use std::os::unix::process::CommandExt;
use std::process::Command;

use hopguard_tests::{
    Folder, Guard, LAB_LINK, PATIENCE, Process, RawSocket, Scene, binary, eventually, number, read_capture, succeed,
};
use hopguard_traffic::Mix;
use hopguard_traffic::scenario::{Flood, Honest};
use nix::sys::signal::Signal;

use crate::{SESSIONS, link, looping, reading, traffic, writing};

const NOBODY: u32 = 65_534;

/// The binary as another user, who may not be able to reach the build folder.
fn as_nobody(folder: &Folder) -> Command {
    fs::copy(binary("hopguard"), folder.path("hopguard")).unwrap();
    let mut command = Command::new(folder.path("hopguard"));
    command.uid(NOBODY).gid(NOBODY).current_dir("/").env_clear().env("TMPDIR", folder.root());
    command
}

#[test]
fn the_demo_runs_for_any_user_and_ends_with_every_honest_kind_unharmed() {
    let folder = Folder::default();
    let output = as_nobody(&folder).args(["demo", "--duration", "1"]).output().unwrap();
    let [out, err] = [output.stdout, output.stderr].map(|bytes| String::from_utf8(bytes).unwrap());
    assert!(output.status.success() && err.is_empty(), "{err}");
    let counts = |row: &str, name: &str| -> [u64; 2] {
        let cells: Vec<&str> = row.strip_prefix(name).expect(&out).split_whitespace().collect();
        [cells[0], cells[3]].map(|count| count.replace(',', "").parse().unwrap())
    };
    for flood in Flood::COMMON {
        let row = out.lines().find(|line| line.starts_with(flood.name())).expect(&out);
        let [offered, arrived] = counts(row, flood.name());
        assert!(arrived < offered, "{out}");
    }
    for (row, kind) in out.lines().rev().zip(Honest::COMMON.iter().rev()) {
        let [offered, arrived] = counts(row, kind.name());
        assert!(offered > 0 && arrived == offered, "{out}");
    }
}

#[test]
fn two_instances_run_side_by_side_on_one_core_and_either_signal_drains_them() {
    let folder = Folder::default();
    let input = folder.capture("in.pcap", [traffic(Mix::Trusted, 3000), traffic(Mix::Unknown, 500)].concat());
    let start = |name: &str| {
        let config = format!("rates.total = 5000{SESSIONS}{}", link(&reading(&input), &writing(&folder.path(name))));
        let core = nix::sched::sched_getcpu().unwrap().to_string();
        let on_one_core = |command: &mut Command| {
            Process::spawn(
                Command::new("taskset")
                    .current_dir(command.get_current_dir().unwrap())
                    .args(["-c", &core])
                    .arg(command.get_program())
                    .args(command.get_args()),
            )
        };
        Guard::launch(&config, &["--duration", "600"], on_one_core)
    };
    for (mut guard, name, signal) in
        [(start("a.pcap"), "a.pcap", Signal::SIGINT), (start("b.pcap"), "b.pcap", Signal::SIGTERM)]
    {
        guard.await_counter("/received", 3500);
        guard.process.signal(signal);
        let summary = guard.summary();
        assert_eq!(
            (number(&summary, "/lanes/trusted/delivered"), &summary["threads"][0]["core"]),
            (3000, &summary["threads"][1]["core"])
        );
        assert_eq!(read_capture(&folder.path(name)).len() as u64, number(&summary, "/delivered"));
    }
}

#[test]
fn what_is_missing_is_named_with_its_fix() {
    let (folder, scene) = (Folder::default(), Scene::default());
    scene.inside.run("ip link set wire0 mtu 9000");
    let capture = folder.capture("in.pcap", traffic(Mix::Trusted, 1));
    let cases = [
        (false, String::new(), "has no [[link]]"),
        (false, link("ffff:ff:1f.7", "net_null0"), "no such PCI device; `dpdk-devbind.py --status`"),
        (false, link("af_xdp:eth9", "net_null0"), "no interface eth9"),
        (false, link("net_pcap0,rx_pcap=/no/such.pcap", "net_null0"), "cannot read /no/such.pcap"),
        (false, link(&reading(&capture), &writing(&capture)), "would be overwritten"),
        (false, link("net_nothing0", "net_null0"), "driver for it is installed"),
        (false, link("af_packet:wire0", "net_null0") + "mtu = 9000", "carries an MTU of at most"),
        (
            false,
            link("net_null1", "net_null0") + "[fragments]\nmax_fragments = 500000\n[dpdk]\neal_args = ['--in-memory']",
            "vm.nr_hugepages=",
        ),
        (true, link(&reading(&capture), "tap:hg0"), "needs root or CAP_NET_ADMIN"),
        (true, link("af_packet:wire0", "net_null0"), "needs root or CAP_NET_RAW"),
    ];
    for (is_nobody, link, words) in cases {
        let mut command = if is_nobody { as_nobody(&folder) } else { Command::new(binary("hopguard")) };
        command
            .args(["run", "--duration", "0", "--config"])
            .arg(folder.write("hopguard.toml", format!("{SESSIONS}{link}")));
        command.args((!is_nobody).then(|| format!("--socket={}", folder.path("control.sock").display())));
        let mut process = scene.inside.spawn(&mut command);
        assert!(
            process.wait().code() == Some(2) && process.log().contains(words),
            "no {words:?} in: {}",
            process.log()
        );
    }
}

#[test]
fn the_wires_link_state_is_passed_on_and_the_tap_keeps_its_addresses() {
    let scene = Scene::default();
    let mut guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{LAB_LINK}"));
    scene.inside.add_addresses("hg0", &["2001:db8::1/64"]);
    for (state, flag, up) in [("down", "NO-CARRIER", false), ("up", "LOWER_UP", true)] {
        scene.outside.run(&format!("ip link set eth0 {state}"));
        eventually(&format!("the tap shows {flag}"), || scene.inside.run("ip link show hg0").contains(flag));
        assert_eq!(guard.show()["links"][0]["wire"]["up"], up);
    }
    assert!(scene.inside.run("ip address show hg0").contains("2001:db8::1/64"));
    guard.stop();
}

#[test]
fn a_second_instance_is_refused_before_it_can_disturb_the_first() {
    let scene = Scene::default();
    let first = Guard::start_in(&scene.inside, &format!("{SESSIONS}{}", link("af_xdp:wire0", "tap:hg0")));
    for (wire, router) in [("af_xdp:wire0", "tap:hg1"), ("net_null0", "tap:hg0")] {
        first.folder.write("second.toml", format!("{SESSIONS}{}", link(wire, router)));
        let mut command = Command::new(binary("hopguard"));
        let mut second = scene.inside.spawn(command.current_dir(first.folder.root()).args([
            "run",
            "--config",
            "second.toml",
            "--socket",
            "other.sock",
        ]));
        assert!(
            second.wait().code() == Some(2) && second.log().contains("another hopguard is serving this interface"),
            "{}",
            second.log()
        );
    }
    RawSocket::sender(&scene.outside, "eth0").send(&traffic(Mix::Trusted, 1)[0]);
    first.await_counter("/lanes/trusted/delivered", 1);
}

#[test]
fn a_new_tap_takes_the_mac_address_that_peers_know() {
    let scene = Scene::default();
    let _guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{}", link("af_xdp:wire0", "tap:hg0")));
    let mac = |interface: &str| {
        scene.inside.run(&format!("ip -brief link show {interface}")).split_whitespace().nth(2).map(String::from)
    };
    assert_eq!(mac("hg0"), mac("wire0"));
}

#[test]
fn a_worker_that_hangs_ends_the_process_with_an_error() {
    // The pcap driver blocks for good on a pipe that has a writer and no data.
    let folder = Folder::default();
    let pipe = folder.path("pipe");
    succeed(Command::new("mkfifo").arg(&pipe));
    let mut writer = File::options().read(true).write(true).open(&pipe).unwrap();
    std::io::Write::write_all(&mut writer, &fs::read(folder.capture("in.pcap", traffic(Mix::Trusted, 200))).unwrap())
        .unwrap();
    let mut guard = Guard::start(&format!("{SESSIONS}{}", link(&reading(&pipe), "net_null0")));
    assert_eq!(guard.process.wait().code(), Some(1));
    assert!(
        guard.process.log().contains("worker-0 on core") && guard.process.log().contains("has hung"),
        "{}",
        guard.process.log()
    );
}

#[test]
fn systemd_hears_that_it_is_ready_alive_and_stopping() {
    let folder = Folder::default();
    let systemd = UnixDatagram::bind(folder.path("notify")).unwrap();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    let config =
        format!("{SESSIONS}{}", link(&looping(&folder.capture("in.pcap", traffic(Mix::SpoofedV4, 64))), "net_null0"));
    let mut guard =
        Guard::launch(&config, &[], |command| Process::spawn(command.env("NOTIFY_SOCKET", folder.path("notify"))));
    let mut messages = std::iter::repeat_with(|| {
        let mut message = [0; 64];
        let length = systemd.recv(&mut message).unwrap();
        String::from_utf8_lossy(&message[..length]).trim().to_owned()
    });
    assert_eq!(messages.by_ref().take(2).collect::<Vec<_>>(), ["READY=1", "WATCHDOG=1"]);
    guard.process.signal(Signal::SIGTERM);
    assert_eq!(messages.find(|message| message != "WATCHDOG=1").unwrap(), "STOPPING=1");
    guard.summary();
}
