//! While hopguard is down its link is cut, until the operator says otherwise.

use std::net::UdpSocket;
use std::process::Command;

use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, Guard, Namespace, RawSocket, Scene, eventually, hopguard, ip, succeed};
use nix::sys::signal::Signal;

use crate::{SESSIONS, link};

const SPOOFS: usize = 50;
const RUN: [&str; 5] = ["run", "--config", "hopguard.toml", "--socket", "other.sock"];

/// A wire whose interface the kernel would use, as on a real router.
fn scene() -> Scene {
    let scene = Scene { outside: Namespace::default(), inside: Namespace::default() };
    scene.outside.cable("eth0", &scene.inside, "wire0");
    scene.inside.run("ip link set wire0 address 02:00:00:00:00:01");
    scene
}

fn config(wire: &str) -> String {
    format!("defaults = {{ dangerous = 'drop' }}{}{}", SESSIONS.replace("'bgp'", "'bfd'"), link(wire, "tap:hg0"))
}

/// The router's BFD sockets, one in each family.
struct Listeners([UdpSocket; 2]);

impl Listeners {
    fn on(scene: &Scene, interface: &str) -> Self {
        scene.inside.add_addresses(interface, &["192.0.2.1/24", "2001:db8::1/64"]);
        let bind = |address| {
            let mut socket = None;
            eventually("the address is ready", || {
                socket = scene.inside.enter(|| UdpSocket::bind((ip(address), 3784))).ok();
                socket.is_some()
            });
            socket.inspect(|socket| socket.set_nonblocking(true).unwrap()).unwrap()
        };
        Self(["192.0.2.1", "2001:db8::1"].map(bind))
    }

    fn spoof(scene: &Scene, word: &str) {
        let wire = RawSocket::sender(&scene.outside, "eth0");
        for (peer, router) in [("192.0.2.2", "192.0.2.1"), ("2001:db8::2", "2001:db8::1")].repeat(SPOOFS) {
            wire.send(&Packet::udp(ip(peer), ip(router), 50_000, 3784, word.as_bytes()).ttl(60).frame().padded());
        }
    }

    /// Spoofs packets that must arrive. They keep their order, so any earlier one that got through would show first.
    #[track_caller]
    fn assert_only_now_open(&self, scene: &Scene) {
        Self::spoof(scene, "open");
        for socket in &self.0 {
            for _ in 0..SPOOFS {
                let mut word = [0; 4];
                eventually("the kernel has the wire again", || socket.recv(&mut word).is_ok());
                assert_eq!(&word, b"open", "a spoofed packet went around the guard");
            }
        }
    }
}

/// The exit status of a command in the router's namespace, and all that it printed.
fn attempt(scene: &Scene, command: &mut Command) -> (i32, String) {
    let mut process = scene.inside.spawn(command);
    (process.wait().code().unwrap(), process.log())
}

#[track_caller]
fn detach(scene: &Scene, args: &[&str]) -> String {
    let (status, words) = attempt(scene, hopguard().arg("detach").args(args));
    assert_eq!(status, 0, "{words}");
    words
}

fn kill(guard: &mut Guard) {
    guard.process.signal(Signal::SIGKILL);
    guard.process.wait();
}

fn is_cut(scene: &Scene, interface: &str) -> bool {
    scene.inside.run(&format!("tc filter show dev {interface} ingress")).contains("hopguard")
}

fn attachments(scene: &Scene, interface: &str) -> String {
    ["ip -details link show {}", "tc qdisc show dev {}", "tc filter show dev {} ingress"]
        .map(|command| scene.inside.run(&command.replace("{}", interface)))
        .concat()
}

#[test]
fn nothing_reaches_the_router_around_a_running_stopped_or_killed_guard_until_detach() {
    for wire in ["af_xdp:wire0", "af_packet:wire0", "net_af_packet0,iface=wire0"] {
        for signal in [Signal::SIGTERM, Signal::SIGKILL] {
            let scene = scene();
            eventually("the wire is up", || attachments(&scene, "wire0").contains("state UP"));
            let before = attachments(&scene, "wire0");
            let mut guard = Guard::start_in(&scene.inside, &config(wire));
            let listeners = Listeners::on(&scene, "hg0");
            Listeners::spoof(&scene, "live");
            guard.await_counter("/drops/dangerous_policy", 2 * SPOOFS as u64);
            let (status, words) = attempt(&scene, hopguard().arg("detach"));
            assert!(status == 2 && words.contains("a running hopguard serves wire0"), "{words}");

            guard.process.signal(signal);
            guard.process.wait();
            Listeners::spoof(&scene, "down");
            let stays = "wire0 stays cut until hopguard runs again, hg0 is deleted, or `hopguard detach wire0`";
            assert_eq!(guard.process.log().contains(stays), signal == Signal::SIGTERM);
            let (status, words) = attempt(&scene, &mut guard.command(&["show"]));
            assert!(status == 1 && words.contains(stays), "{words}");

            let words = detach(&scene, &[]);
            assert!(
                words.contains("wire0 is detached") && words.contains("hg0 stays, since this host uses it"),
                "{words}"
            );
            listeners.assert_only_now_open(&scene);
            eventually("the wire is as it was", || attachments(&scene, "wire0") == before);
            assert!(!detach(&scene, &[]).contains("wire0"));
        }
    }
}

#[test]
fn deleting_the_tap_gives_the_wires_interface_back() {
    for signal in [Signal::SIGTERM, Signal::SIGKILL] {
        let scene = scene();
        let mut guard = Guard::start_in(&scene.inside, &config("af_xdp:wire0"));
        let listeners = Listeners::on(&scene, "lo");
        guard.process.signal(signal);
        guard.process.wait();
        Listeners::spoof(&scene, "down");
        scene.inside.run("ip link delete hg0");
        listeners.assert_only_now_open(&scene);
    }
}

#[test]
fn an_interface_that_the_host_lives_on_is_cut_only_once_it_has_moved_off_or_the_file_says_so() {
    let scene = scene();
    let listeners = Listeners::on(&scene, "wire0");
    let mut guard = Guard::start_in(&scene.inside, &config("af_packet:wire0"));
    assert!(guard.process.log().contains("this host uses wire0, so frames reach it around the guard"));
    listeners.assert_only_now_open(&scene);
    scene.inside.add_addresses("hg0", &["192.0.2.1/24", "2001:db8::1/64"]);
    scene.inside.run("ip address flush dev wire0 scope global");
    guard.process.await_log("wire0 is cut from this host", 1);
    Listeners::spoof(&scene, "live");
    guard.stop();
    detach(&scene, &["wire0"]);
    listeners.assert_only_now_open(&scene);

    scene.inside.add_addresses("wire0", &["198.51.100.1/24"]);
    Guard::start_in(&scene.inside, &(config("af_packet:wire0") + "when_down = 'cut'")).stop();
    Listeners::spoof(&scene, "down");
    detach(&scene, &["hg0"]);
    listeners.assert_only_now_open(&scene);
}

#[test]
fn a_cut_that_cannot_be_made_is_a_warning_unless_the_file_asks_for_it() {
    let (scene, folder) = (scene(), Folder::default());
    scene.inside.run("tc qdisc add dev wire0 clsact");
    scene.inside.run("tc filter add dev wire0 ingress priority 1 protocol ip u32 match u32 0 0");
    eventually("the wire is up", || attachments(&scene, "wire0").contains("state UP"));
    let before = attachments(&scene, "wire0");

    let strict = folder.write("hopguard.toml", config("af_xdp:wire0") + "when_down = 'cut'");
    let (status, words) =
        attempt(&scene, hopguard().args(["run", "--socket"]).arg(folder.path("s")).arg("-c").arg(strict));
    assert!(status == 2 && words.contains("free priority 1") && words.contains("remove `when_down`"), "{words}");
    assert!(!scene.inside.run("ip link").contains("hg0"));
    assert_eq!(attachments(&scene, "wire0"), before);

    let mut guard = Guard::start_in(&scene.inside, &config("af_packet:wire0"));
    assert!(guard.process.log().contains("frames will reach this host through wire0 while hopguard is down"));
    guard.stop();
}

#[test]
fn detach_undoes_a_killed_guards_hold_and_leaves_the_operators_filters() {
    let scene = scene();
    let mut guard = Guard::start_in(&scene.inside, &config("af_xdp:wire0"));
    scene.inside.run("tc filter add dev wire0 egress priority 5 protocol ip u32 match u32 0 0");
    scene.inside.run("ip link set hg0 down");
    guard.process.await_log("holding the wire down", 1);
    kill(&mut guard);
    assert!(detach(&scene, &["wire0"]).contains("The tap hg0 is deleted"));
    assert!(scene.inside.run("ip link show wire0").contains(",UP"));
    assert!(scene.inside.run("tc filter show dev wire0 egress").contains("u32"));
    assert_eq!(detach(&scene, &[]), "Nothing of hopguard's is attached.\n");
}

#[test]
fn a_start_detaches_the_links_that_its_own_file_has_dropped_and_no_others() {
    let scene = scene();
    for at in [1, 2] {
        scene.outside.cable(&format!("eth{at}"), &scene.inside, &format!("wire{at}"));
    }
    let links = |at: usize| link(&format!("af_xdp:wire{at}"), &format!("tap:hg{at}"));
    Guard::start_in(&scene.inside, &links(2)).stop();
    let mut guard = Guard::start_in(&scene.inside, &(links(0) + &links(1)));
    guard.rewrite(&links(0));
    guard.restart(&scene.inside, Signal::SIGKILL);
    assert_eq!(["wire0", "wire1", "wire2"].map(|wire| is_cut(&scene, wire)), [true, false, true]);
    assert_eq!(["hg0", "hg1", "hg2"].map(|tap| scene.inside.run("ip link").contains(tap)), [true, false, true]);
    assert!(!attachments(&scene, "wire1").contains("xdp"));
}

#[test]
fn an_interface_is_the_same_under_any_name() {
    let scene = scene();
    scene.inside.run("ip link property add dev wire0 altname enp1");
    let mut guard = Guard::start_in(&scene.inside, &config("af_xdp:enp1"));
    assert!(is_cut(&scene, "wire0"), "{}", guard.process.log());

    let (status, words) = attempt(&scene, hopguard().current_dir(guard.folder.root()).args(RUN));
    assert!(status == 2 && words.contains("another hopguard") && !words.contains("stays"), "{words}");

    for (old, new) in [("wire0", "wireX"), ("hg0", "hgX")] {
        // Older kernels rename only what is down.
        for change in [format!("{old} down"), format!("{old} name {new}"), format!("{new} up")] {
            scene.inside.run(&format!("ip link set {change}"));
        }
    }
    let (status, words) = attempt(&scene, hopguard().arg("detach"));
    assert!(status == 2 && words.contains("serves wireX and hgX"), "{words}");
    kill(&mut guard);
    assert!(detach(&scene, &["enp1"]).contains("wireX is detached"));
}

#[test]
fn the_cut_holds_when_the_tap_moves_away_or_ends_with_the_process() {
    for (router, moves) in [("tap:hg0", true), ("net_tap0,iface=hg0", false)] {
        let (scene, elsewhere) = (scene(), Namespace::default());
        let mut guard = Guard::start_in(&scene.inside, &config("af_xdp:wire0").replace("tap:hg0", router));
        let listeners = Listeners::on(&scene, "lo");
        if moves {
            scene.inside.run(&format!("ip link set hg0 netns {}", elsewhere.path()));
            eventually("the cut lets go of the tap", || !attachments(&scene, "wire0").contains("tap="));
            assert!(elsewhere.enter(|| succeed(hopguard().arg("detach"))).contains("hg0 stays"));
        }
        guard.stop();
        Listeners::spoof(&scene, "down");
        detach(&scene, &[]);
        listeners.assert_only_now_open(&scene);
    }
}

#[test]
fn a_host_that_comes_to_use_an_af_packet_wire_gets_it_back() {
    let scene = scene();
    let mut guard = Guard::start_in(&scene.inside, &config("af_packet:wire0"));
    assert!(is_cut(&scene, "wire0"));
    let listeners = Listeners::on(&scene, "wire0");
    guard.process.await_log("this host uses wire0", 1);
    listeners.assert_only_now_open(&scene);

    scene.inside.run("ip address flush dev wire0 scope global");
    guard.process.await_log("wire0 is cut from this host", 1);
    kill(&mut guard);
    scene.inside.run("ip route add 198.51.100.0/24 dev wire0");
    let _guard = Guard::start_in(&scene.inside, &config("af_packet:wire0"));
    assert!(!is_cut(&scene, "wire0"));
}

#[test]
fn detach_keeps_a_tap_that_has_anything_of_the_operators_on_it() {
    // Each has its own namespace, since a move there would make the other's interface visible.
    let (scene, [moved, unseen]) = (scene(), [(); 2].map(|()| Namespace::default()));
    let uses = [
        "ip address add fe80::1/64 dev hg0".into(),
        "ip route add 198.51.100.0/24 dev hg1 table 7".into(),
        "ip route add 2001:db8:1::/48 via fe80::2 dev hg2".into(),
        "ip neighbour add 192.0.2.2 lladdr 02:00:00:00:00:02 dev hg3".into(),
        "ip link add upper link hg4 type macvlan".into(),
        format!("ip link add upper link hg5 netns {} type macvlan", unseen.path()),
    ];
    let links = (0..=uses.len()).map(|at| link(&format!("net_null{at}"), &format!("tap:hg{at}")));
    let mut guard =
        Guard::start_in(&scene.inside, &links.collect::<String>().replace("'\nrouter", ",no-rx=1'\nrouter"));
    uses.iter().for_each(|command| drop(scene.inside.run(command)));
    scene.inside.run(&format!("ip link set upper netns {}", moved.path()));
    unseen.run("ip link set upper up");
    kill(&mut guard);
    let words = detach(&scene, &[]);
    assert_eq!(words.matches("stays, since this host uses it").count(), uses.len(), "{words}");
    assert!(words.contains("The tap hg6 is deleted"), "{words}");
}

#[test]
fn detach_undoes_what_a_kill_left_on_the_routers_side() {
    let scene = scene();
    scene.outside.cable("eth1", &scene.inside, "wire1");
    let mut guard = Guard::start_in(&scene.inside, &link("af_xdp:wire0", "af_xdp:wire1"));
    scene.outside.run("ip link set eth0 down");
    guard.process.await_log("holding the router port down", 1);
    kill(&mut guard);
    detach(&scene, &["wire0"]);
    let left = attachments(&scene, "wire1");
    assert!(left.contains(",UP") && !left.contains("xdp") && !left.contains("hopguard"), "{left}");
}

#[test]
fn detach_finds_a_killed_guards_program_after_another_driver_or_without_a_cut() {
    for can_cut in [true, false] {
        let scene = scene();
        if !can_cut {
            scene.inside.run("tc qdisc add dev wire0 clsact");
            scene.inside.run("tc filter add dev wire0 ingress priority 1 protocol ip u32 match u32 0 0");
        }
        for wire in ["af_xdp:wire0", "af_packet:wire0"] {
            kill(&mut Guard::start_in(&scene.inside, &config(wire)));
        }
        assert!(attachments(&scene, "wire0").contains("prog/xdp"));
        detach(&scene, &[]);
        let left = attachments(&scene, "wire0");
        assert!(!left.contains("xdp") && !left.contains("hopguard"), "{left}");
    }
}

#[test]
fn a_start_that_fails_leaves_an_existing_tap_as_it_was() {
    let (scene, folder) = (scene(), Folder::default());
    scene.inside.run("ip tuntap add hg0 mode tap multi_queue");
    let before = scene.inside.run("ip link show hg0");
    let first = config("af_packet:wire0") + "mtu = 1400\nmac = '02:00:00:00:00:09'\n";
    folder.write("hopguard.toml", first + &link("net_null0", "tap:lo"));
    let (status, words) = attempt(&scene, hopguard().current_dir(folder.root()).args(RUN));
    assert!(status == 2 && words.contains("tap:lo: cannot take it over"), "{words}");
    assert_eq!(scene.inside.run("ip link show hg0"), before);
}
