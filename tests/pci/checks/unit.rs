//! The packaged unit, under real systemd, with all its confinement.

use hopguard_tests::SESSIONS;

use super::setup::{advice, follow};
use crate::cable::Cables;
use crate::guard::{CONFIG, Guard, SLEEPING, in_time};
use crate::machine::{Machine, Router};

const UNIT: &str = include_str!("../../../packaging/hopguard.service");
const UNITS: &str = "/etc/systemd/system";
const LOG: &str = "/tmp/unit.log";

pub fn with_an_iommu(machine: &Machine) -> String {
    serve(machine, "");
    serve(machine, "CapabilityBoundingSet=~CAP_SYS_ADMIN CAP_BPF CAP_PERFMON");
    "as packaged, and without CAP_SYS_ADMIN, CAP_BPF and CAP_PERFMON".into()
}

/// Debian builds its kernels without vfio's no-IOMMU mode, which leaves uio.
pub fn without_an_iommu(machine: &Machine) -> String {
    // A start names one card.
    for end in machine.cards() {
        let message = Guard::refusal(machine, 1500, &[end.address(), "no IOMMU", "intel_iommu=on", "uio_pci_generic"]);
        advice(&message).for_each(|command| follow(machine, command));
    }

    refuse(machine, "CapabilityBoundingSet=~CAP_SYS_ADMIN", "CAP_SYS_ADMIN");
    serve(machine, "");
    "runs as packaged on uio_pci_generic; a lack of CAP_SYS_ADMIN is named".into()
}

/// On Debian's own kernel. The wire is a veth, so the cards play no part.
pub fn cut(machine: &Machine) -> String {
    let (shell, service) = (&machine.shell, Service::install(machine, ""));
    shell.write(
        CONFIG,
        &format!("{SLEEPING}{SESSIONS}[[link]]\nwire = 'af_xdp:near'\nrouter = 'tap:hg0'\nwhen_down = 'cut'"),
    );
    let run = |commands: &str| {
        let (succeeded, output) = shell.type_in(commands);
        assert!(succeeded, "`{commands}` failed in the guest:\n{output}");
        output
    };
    shell.run("modprobe -a veth cls_bpf");
    run("ip netns add peer
         ip link add near numtxqueues 1 numrxqueues 1 type veth peer name far numtxqueues 1 numrxqueues 1 netns peer
         ip link set near up; ip -n peer link set far up; ip -n peer address add 192.0.2.2/24 dev far");
    assert!(service.start(), "the unit did not start");
    // A ping that goes around the guard is answered toward the tap, so the router's own count shows it.
    let is_reached = || {
        let echoes = || run("grep '^Icmp: [0-9]' /proc/net/snmp | cut -d' ' -f2");
        let before = echoes();
        run("ip netns exec peer /busybox ping -c1 -W2 192.0.2.1 || true");
        echoes() != before
    };
    run("ip address add 192.0.2.1/24 dev hg0
         ip -n peer neighbour add 192.0.2.1 lladdr $(cat /sys/class/net/hg0/address) dev far");
    assert!(is_reached(), "nothing crosses the running unit");
    run("systemctl reload hopguard; systemctl stop hopguard; test $(cat /sys/class/net/hg0/carrier) = 1");
    assert!(!is_reached(), "the stopped unit left the wire open");
    run("systemctl start hopguard; systemctl kill --signal=KILL hopguard");
    assert!(!is_reached(), "the killed unit left the wire open");
    run("hopguard detach");
    assert!(is_reached(), "detach left the wire cut");
    assert!(!shell.read(LOG).contains("without a trial") && !run("ip link show near").contains("xdp"));
    run("ip link delete near; ip netns delete peer");
    "cut after a stop and after a kill, until detach".into()
}

fn serve(machine: &Machine, drop_in: &str) {
    let service = Service::install(machine, drop_in);
    assert!(service.start(), "the unit did not start");
    if machine.router == Router::Tap {
        machine.extend_tap();
    }
    Cables::joined(machine);
    machine.shell.run("systemctl reload hopguard; systemctl stop hopguard");
    assert_eq!(machine.shell.run("systemctl show --value --property Result hopguard"), "success");
}

fn refuse(machine: &Machine, drop_in: &str, lacking: &str) {
    let service = Service::install(machine, drop_in);
    assert!(!service.start(), "the unit started without {lacking}");
    assert!(machine.shell.read(LOG).contains(lacking), "the message does not name {lacking}");
}

/// It is stopped when dropped. If that is because of a panic, its log is printed.
struct Service<'a>(&'a Machine);

impl<'a> Service<'a> {
    fn install(machine: &'a Machine, drop_in: &str) -> Self {
        let shell = &machine.shell;
        shell.write(CONFIG, &format!("{SLEEPING}{SESSIONS}{}", machine.link(1500)));
        shell.write(&format!("{UNITS}/hopguard.service"), UNIT);
        // There is no journal, and a failure is to be seen, not retried.
        let own = format!("[Service]\nStandardOutput=append:{LOG}\nRestart=no\n{drop_in}");
        shell.write(&format!("{UNITS}/hopguard.service.d/lab.conf"), &own);
        shell.run(&format!(
            ": >{LOG}
             [ -p /run/start-systemd ] || exit 0
             for target in sysinit basic; do printf '[Unit]\\nDefaultDependencies=no\\n' >{UNITS}/$target.target; done
             echo >/run/start-systemd; rm /run/start-systemd"
        ));
        in_time("systemd runs", || shell.attempt("systemctl daemon-reload").is_some_and(|(succeeded, _)| succeeded));
        Self(machine)
    }

    fn start(&self) -> bool {
        self.0.shell.attempt("systemctl start hopguard").expect("an answer from the guest").0
    }
}

impl Drop for Service<'_> {
    fn drop(&mut self) {
        let script = format!("systemctl status hopguard || true; systemctl stop hopguard; tail -n 30 {LOG}");
        let (_, logs) = self.0.shell.attempt(&script).unwrap_or_default();
        if std::thread::panicking() {
            eprintln!("--- the unit, and the end of its log\n{logs}");
        }
    }
}
