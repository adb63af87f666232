//! Preparing a machine, by the docs and by the messages.

use crate::cable::Cables;
use crate::guard::Guard;
use crate::machine::{End, Machine, Router, WIRE};

const DEPLOYMENT: &str = include_str!("../../../docs/deployment.md");
const TAP_EXAMPLE: &str = include_str!("../../../config/tap.toml");
const INLINE_EXAMPLE: &str = include_str!("../../../config/inline.toml");

/// From no hugepages, no vfio and the kernel's own driver, to the example configuration running.
pub fn documented_steps(machine: &Machine) -> String {
    let section = DEPLOYMENT.split_once("## A NIC for DPDK").expect("that section").1;
    let steps = section.split("```").nth(1).and_then(|block| block.strip_prefix("sh")).expect("its commands");
    [End::Wire, End::Router].into_iter().for_each(|end| give_to_linux(machine, end));
    machine.shell.run("echo 0 >/proc/sys/vm/nr_hugepages; rmmod vfio_pci");
    machine.cards().iter().for_each(|end| follow(machine, &steps.replace(WIRE, end.address())));

    let (name, example) = match machine.router {
        Router::Pci => ("inline", INLINE_EXAMPLE.replace("0000:03:00.1", End::Router.address())),
        Router::Tap => ("tap", TAP_EXAMPLE.to_owned()),
    };
    machine.shell.run("/usr/bin/ip link set lo up");
    let guard = Guard::start_with(machine, &example);
    Cables::joined(machine);
    guard.stop();
    format!("config/{name}.toml runs")
}

pub fn too_few_hugepages(machine: &Machine) -> String {
    machine.shell.run("echo 8 >/proc/sys/vm/nr_hugepages");
    mend(machine, &Guard::refusal(machine, 1500, &["hugepages"]))
}

pub fn unbound_device(machine: &Machine) -> String {
    let end = *machine.cards().last().expect("a card");
    machine.bind(end, "");
    Guard::refusal(machine, 1500, &[end.address(), "no driver", "--bind=vfio-pci"]);
    give_to_linux(machine, end);
    mend(machine, &Guard::refusal(machine, 1500, &[end.address(), machine.model.kernel_driver()]))
}

fn give_to_linux(machine: &Machine, end: End) {
    let driver = machine.model.kernel_driver();
    machine.shell.run(&format!("modprobe {driver}"));
    machine.bind(end, driver);
    // Otherwise the override would keep any other driver from it.
    machine.shell.run(&format!("echo >/sys/bus/pci/devices/{}/driver_override", end.address()));
}

/// Runs the first command that `message` gives, after which frames must cross.
fn mend(machine: &Machine, message: &str) -> String {
    let command = advice(message).next().unwrap_or_else(|| panic!("no command in: {message}"));
    follow(machine, command);
    let guard = Guard::start(machine, "", 1500);
    Cables::joined(machine);
    guard.stop();
    format!("mended by `{command}`")
}

/// The commands that a message gives.
pub fn advice(message: &str) -> impl Iterator<Item = &str> {
    message.split('`').skip(1).step_by(2).filter(|text| text.contains("sudo "))
}

#[track_caller]
pub fn follow(machine: &Machine, commands: &str) {
    let (succeeded, output) = machine.shell.type_in(commands);
    assert!(succeeded, "`{commands}` failed:\n{output}");
}
