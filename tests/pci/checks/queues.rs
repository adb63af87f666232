//! The wire's RX queues.

use std::net::IpAddr;

use hopguard_packet::build::Packet;
use hopguard_tests::{SESSIONS, ip, number};

use crate::cable::Cables;
use crate::guard::{Guard, in_time};
use crate::machine::Machine;
use crate::model::Model;

pub fn rss(machine: &Machine) -> String {
    const FLOWS: u16 = 128;
    let guard = Guard::start(machine, &format!("dpdk.worker_cores = [0, 1]\n{SESSIONS}"), 1500);
    let cables = Cables::joined(machine);
    let queues = guard.counter("/links/0/wire/rx_queues");
    let has_rss = matches!(machine.model, Model::Vmxnet3 | Model::VirtioNetPci);
    assert_eq!(queues, if has_rss { 2 } else { 1 }, "RX queues");
    let used = machine.model.queues().min(queues);

    let by_thread = || -> Vec<u64> {
        guard.show()["threads"].as_array().expect("threads").iter().map(|thread| number(thread, "/received")).collect()
    };
    let workers_for = |packet: &dyn Fn(u16) -> Packet| {
        let before = by_thread();
        (0..FLOWS).for_each(|flow| cables.outside.send(&packet(flow).frame().padded()));
        assert_eq!(cables.inside.collect(FLOWS.into()).len(), usize::from(FLOWS), "frames at the router");
        by_thread().iter().zip(before).filter(|(now, before)| *now > before).count() as u64
    };
    let strangers: [fn(u16) -> IpAddr; 2] =
        [|host| [198, 18, 0, host as u8].into(), |host| [0x2001, 0xdb8, 0x300, host, 0, 0, 0, 1].into()];
    for (stranger, [peer, router]) in
        strangers.into_iter().zip([["192.0.2.2", "192.0.2.1"], ["2001:db8::2", "2001:db8::1"]])
    {
        let (peer, router) = (ip(peer), ip(router));
        assert_eq!(workers_for(&|flow| Packet::tcp(stranger(flow), router, 40_000, 22)), used, "for many senders");
        assert_eq!(workers_for(&|flow| Packet::tcp(peer, router, 40_000 + flow, 179)), 1, "for one sender's ports");
        // Each worker has a TX queue of its own for transit.
        assert_eq!(workers_for(&|flow| Packet::tcp(stranger(flow), stranger(255), 40_000, 22)), used, "for transit");
    }
    (0..FLOWS).for_each(|flow| {
        cables.inside.send(&Packet::tcp(strangers[0](flow), ip("192.0.2.2"), 22, 22).frame().padded())
    });
    assert_eq!(cables.outside.collect(FLOWS.into()).len(), usize::from(FLOWS), "frames from the router");
    guard.stop();
    match (queues, used) {
        (1, _) => "the driver has no RSS, so one queue takes everything".into(),
        (_, 1) => format!("{queues} queues start, but QEMU fills only the first"),
        _ => format!("{queues} queues, chosen by addresses alone"),
    }
}

/// More frames than a queue holds arrive while the process is stopped.
pub fn overflow(machine: &Machine) -> String {
    const SENT: u64 = 6000;
    let guard = Guard::start(machine, SESSIONS, 1500);
    let cables = Cables::joined(machine);
    let frame = Packet::tcp(ip("192.0.2.2"), ip("192.0.2.1"), 40_000, 179).frame().padded();
    guard.signal("STOP");
    in_time("hopguard has stopped", || {
        machine.shell.run("cut -d' ' -f3 /proc/$(cat /tmp/pid)/task/*/stat | sort -u") == "T"
    });
    (0..SENT).for_each(|_| cables.outside.send(&frame));
    std::thread::sleep(std::time::Duration::from_secs(1));
    guard.signal("CONT");

    let counts = |report: &_| ["/classes/trusted", "/nic_missed"].map(|pointer| number(report, pointer));
    let mut seen = [0; 2];
    let is_settled = hopguard_tests::within(hopguard_tests::PATIENCE, || {
        seen = counts(&guard.show());
        seen[0] + seen[1] >= SENT
    });
    assert!(is_settled, "of {SENT} frames, {seen:?} are received and in nic_missed");
    let [received, missed] = counts(&guard.stop());
    assert_eq!(received + missed, SENT, "{received} received and {missed} in nic_missed");
    // QEMU's other models leave frames in the cable until there is room.
    assert_eq!(missed > 0, machine.model == Model::Vmxnet3, "{missed} in nic_missed");
    match missed {
        0 => format!("this model cannot overflow: all {SENT} frames waited in the cable"),
        _ => format!("of {SENT} frames, {received} received and {missed} in nic_missed"),
    }
}
