//! Cables and cards that go away.

use hopguard_tests::SESSIONS;

use crate::cable::Cables;
use crate::guard::{Guard, in_time};
use crate::machine::{End, Machine, Router};

pub fn cable(machine: &Machine) -> String {
    let guard = Guard::start(machine, SESSIONS, 1500);
    Cables::joined(machine);
    // None of these drivers can take its link down, which hopguard must admit.
    for end in machine.cards() {
        let warning = format!("{} cannot be taken down", end.address());
        assert!(guard.log().contains(&warning), "no warning that {warning}");
        assert_eq!(guard.show()["links"][0][end.name()]["passes_state"], false);
    }
    for end in [End::Wire, End::Router] {
        for is_up in [false, true] {
            let role = if end == End::Wire { "wire" } else { "router port" };
            let state = format!("the {role} is {}", if is_up { "up" } else { "down" });
            // A NIC is slow to come up at the start, and hopguard is slower to believe it.
            in_time("the last change is logged", || is_up || last_change(&guard, role) != Some(false));
            if machine.cards().contains(&end) {
                machine.monitor.run(&format!("set_link {} {}", end.name(), if is_up { "on" } else { "off" }));
            } else {
                machine.shell.run(&format!("/usr/bin/ip link set hg0 {}", if is_up { "up" } else { "down" }));
            }
            in_time(&format!("the log says that {state}"), || last_change(&guard, role) == Some(is_up));
            in_time(&format!("show says that {state}"), || guard.show()["links"][0][end.name()]["up"] == is_up);
            if (end, machine.router) == (End::Wire, Router::Tap) {
                let carrier = u8::from(is_up).to_string();
                in_time("the tap's carrier follows", || machine.shell.read("/sys/class/net/hg0/carrier") == carrier);
            }
        }
        Cables::joined(machine);
    }
    guard.stop();
    match machine.router {
        Router::Pci => "logged and shown; neither NIC can pass it on, as the log warns".into(),
        Router::Tap => "logged and shown; the tap's carrier follows the wire".into(),
    }
}

/// Whether the last that the log says of a port is that it is up.
fn last_change(guard: &Guard<'_>, role: &str) -> Option<bool> {
    guard.log().rsplit_once(&format!("the {role} is ")).map(|(_, rest)| rest.starts_with("up"))
}

pub fn unplug(machine: &Machine) -> String {
    for end in machine.cards().iter().copied() {
        let guard = Guard::start(machine, SESSIONS, 1500);
        Cables::joined(machine);
        let card = format!("{}-card", end.name());
        machine.monitor.run(&format!("device_del {card}"));
        assert_eq!(guard.wait(), 1, "the exit status");
        let log = guard.log();
        let last = log.lines().last().expect("a message");
        assert!(last.contains(end.address()) && last.contains("removed"), "the message does not say what happened");
        drop(guard);
        in_time("the card is out", || !machine.monitor.ask("info pci").contains(&card));
        Guard::refusal(machine, 1500, &[end.address(), "no such PCI device"]);
        machine.insert(end);
        machine.bind(end, "vfio-pci");
    }
    let guard = Guard::start(machine, SESSIONS, 1500);
    Cables::joined(machine);
    guard.stop();
    "status 1, naming the card; frames cross again once it is back".into()
}
