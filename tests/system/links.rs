//! Link state, lost devices, and what drivers have to say.

use std::io::{Read, Write};
use std::os::unix::net::{UnixDatagram, UnixStream};
use std::process::Command;
use std::sync::mpsc;

use hopguard_tests::{
    Folder, Guard, LAB_LINK, Namespace, PATIENCE, Process, RawSocket, Scene, binary, eventually, succeed,
};
use nix::sys::signal::Signal;
use serde_json::{Value, json};

use crate::{SESSIONS, link, numbered, numbers};

fn has_carrier(namespace: &Namespace, interface: &str) -> bool {
    namespace.run(&format!("ip link show {interface}")).contains("LOWER_UP")
}

#[track_caller]
fn await_carrier(namespace: &Namespace, interface: &str, wanted: bool) {
    eventually(&format!("{interface}'s carrier is {wanted}"), || has_carrier(namespace, interface) == wanted);
}

/// A field of the wire and of the router port.
fn of_ports(guard: &Guard, field: &str) -> Value {
    let link = &guard.show()["links"][0];
    json!([link["wire"][field], link["router"][field]])
}

fn in_the_lab(scene: &Scene) -> Guard {
    let guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{LAB_LINK}"));
    await_carrier(&scene.inside, "hg0", true);
    guard
}

#[test]
fn between_two_interfaces_a_cut_on_either_side_reaches_the_other_and_frames_cross_afterwards() {
    for driver in ["af_packet", "af_xdp"] {
        let (scene, router) = (Scene::default(), Namespace::default());
        router.cable("eth0", &scene.inside, "router0");
        let ports = link(&format!("{driver}:wire0"), "af_packet:router0");
        let mut guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{ports}"));
        assert_eq!(of_ports(&guard, "passes_state"), json!([true, true]));
        for (cut, other, role, held) in
            [(&router, &scene.outside, "router port", [true, false]), (&scene.outside, &router, "wire", [false, true])]
        {
            cut.run("ip link set eth0 down");
            await_carrier(other, "eth0", false);
            guard.process.await_log(&format!("the {role} is down"), 1);
            assert_eq!(of_ports(&guard, "held_down"), json!(held));
            assert!(succeed(&mut guard.command(&["show"])).contains("held down"));
            let ups = guard.process.log().matches(" is up").count();
            cut.run("ip link set eth0 up");
            await_carrier(other, "eth0", true);
            guard.process.await_log(" is up", ups + 2);
        }
        let ends = [&scene.outside, &router].map(|namespace| RawSocket::listener(namespace, "eth0"));
        for (from, to) in [(&ends[0], &ends[1]), (&ends[1], &ends[0])] {
            eventually("a frame crosses", || {
                from.send(&numbered(1).frame().bytes());
                numbers(&to.arrivals()).contains(&1)
            });
        }
    }
}

#[test]
fn when_both_sides_were_cut_the_link_comes_back_whichever_is_mended_first() {
    let scene = Scene::default();
    let guard = in_the_lab(&scene);
    let await_held = |held: [bool; 2]| eventually("the hold moves", || of_ports(&guard, "held_down") == json!(held));
    scene.outside.run("ip link set eth0 down");
    await_held([false, true]);
    scene.inside.run("ip link set hg0 down");
    scene.outside.run("ip link set eth0 up");
    await_held([true, false]);
    scene.outside.run("ip link set eth0 down");
    scene.inside.run("ip link set hg0 up");
    await_held([false, false]);
    scene.outside.run("ip link set eth0 up");
    await_carrier(&scene.outside, "eth0", true);
    await_carrier(&scene.inside, "hg0", true);
}

#[test]
fn a_hold_ends_with_a_stop_or_with_the_start_after_a_kill() {
    let scene = Scene::default();
    for signal in [Signal::SIGKILL, Signal::SIGTERM] {
        let mut guard = in_the_lab(&scene);
        await_carrier(&scene.outside, "eth0", true);
        scene.inside.run("ip link set hg0 down");
        await_carrier(&scene.outside, "eth0", false);
        guard.process.signal(signal);
        guard.process.wait();
        assert_eq!(has_carrier(&scene.outside, "eth0"), signal == Signal::SIGTERM);
    }
}

#[test]
fn a_change_is_passed_on_only_after_several_checks_have_seen_it() {
    // Each check also feeds systemd's watchdog.
    let (scene, folder) = (Scene::default(), Folder::default());
    let systemd = UnixDatagram::bind(folder.path("notify")).unwrap();
    let mut guard = Guard::launch(&format!("{SESSIONS}{LAB_LINK}"), &[], |command| {
        scene.inside.spawn(command.env("NOTIFY_SOCKET", folder.path("notify")))
    });
    let (sender, checks) = mpsc::channel();
    systemd.set_read_timeout(Some(PATIENCE)).unwrap();
    std::thread::spawn(move || while systemd.recv(&mut [0; 64]).is_ok() && sender.send(()).is_ok() {});
    for (state, up, readings) in [("down", false, 3), ("up", true, 5)] {
        await_carrier(&scene.outside, "eth0", !up);
        checks.try_iter().count();
        scene.inside.run(&format!("ip link set hg0 {state}"));
        await_carrier(&scene.outside, "eth0", up);
        // The main thread answers only between checks.
        guard.show();
        assert!(checks.try_iter().count() >= readings - 1, "going {state}");
    }
    guard.stop();
}

#[test]
fn an_interface_that_the_host_uses_is_not_taken_down_and_the_call_is_tried_again() {
    let scene = Scene::default();
    let mut guard = in_the_lab(&scene);
    scene.inside.add_addresses("wire0", &["198.51.100.1/24"]);
    scene.inside.run("ip link set hg0 down");
    guard.process.await_log("cannot set the wire down, and will try again each second: this host has an IP", 1);
    assert!(has_carrier(&scene.outside, "eth0"));
    scene.inside.run("ip address flush dev wire0");
    await_carrier(&scene.outside, "eth0", false);
    guard.stop();

    scene.inside.add_addresses("wire0", &["198.51.100.1/24"]);
    let guard = in_the_lab(&scene);
    assert!(guard.process.log().contains("the wire af_packet:wire0 cannot be taken down, as this host has an IP"));
    assert_eq!(of_ports(&guard, "passes_state"), json!([false, true]));
}

#[test]
fn a_vhost_port_says_that_it_cannot_pass_a_cut_on_and_its_own_cut_is_passed_on() {
    let (scene, folder) = (Scene::default(), Folder::default());
    let socket = folder.path("vhost.sock").display().to_string();
    let ports = link("af_packet:wire0", &format!("net_vhost0,iface={socket}"));
    let mut guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{ports}"));
    assert!(guard.process.log().contains("a cut of the wire will not be passed on: the router port net_vhost0"));
    assert_eq!(of_ports(&guard, "passes_state"), json!([true, false]));
    assert!(succeed(&mut guard.command(&["show"])).contains("a cut of the wire is not passed on"));

    let virtio = format!("net_virtio_user0,path={socket}");
    let router = Process::spawn(Command::new(binary("fifo")).args([&virtio, "net_null0,no-rx=1"]));
    guard.process.await_log("the router port is up", 1);
    await_carrier(&scene.outside, "eth0", true);
    drop(router);
    await_carrier(&scene.outside, "eth0", false);
    assert!(guard.process.log().contains("the router port is down"));
    guard.stop();
}

#[test]
fn a_device_that_is_removed_ends_the_process_and_is_named() {
    for (wire, removed, words) in [
        ("af_packet:wire0", "wire0", "the wire af_packet:wire0 was removed"),
        ("af_xdp:wire0", "wire0", "the wire af_xdp:wire0 was removed"),
        ("af_packet:wire0", "hg0", "the router port tap:hg0 was removed"),
    ] {
        let scene = Scene::default();
        let mut guard = Guard::start_in(&scene.inside, &format!("{SESSIONS}{}", link(wire, "tap:hg0")));
        assert!(!guard.process.log().contains("DPDK:"), "a healthy start is quiet");
        // Another interface of the same name is no use to the port.
        guard.process.signal(Signal::SIGSTOP);
        scene.inside.run(&format!("ip link delete {removed}"));
        scene.inside.tap(removed);
        guard.process.signal(Signal::SIGCONT);
        assert_eq!(guard.process.wait().code(), Some(1));
        assert!(guard.process.log().contains(words));
    }
}

#[test]
fn a_drivers_errors_reach_the_log_but_cannot_fill_it() {
    let folder = Folder::default();
    let socket = folder.path("vhost.sock");
    let mut guard =
        Guard::start(&format!("{SESSIONS}{}", link(&format!("net_vhost0,iface={}", socket.display()), "net_null0")));
    assert!(!guard.process.log().contains("DPDK:"), "a healthy start is quiet");
    // A client that speaks some other protocol, and keeps trying.
    for _ in 0..100 {
        let mut client = UnixStream::connect(&socket).unwrap();
        client.set_read_timeout(Some(PATIENCE)).unwrap();
        client.write_all(b"hello, port\n").unwrap();
        assert_eq!(client.read(&mut [0]).unwrap(), 0);
    }
    guard.process.await_log("invalid msg size", 1);
    guard.stop();
    let log = guard.process.log();
    assert!(log.matches("DPDK:").count() <= 25 && log.contains("more of DPDK's errors were left out"));
}
