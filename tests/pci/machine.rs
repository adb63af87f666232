//! The emulated machine, and the namespaces that its cables end in.
//!
//! ```text
//!   outside           the guest                               inside
//!   eth0 ═══ wire NIC ── hopguard ──┬── router NIC ═════════════ hg0    Router::Pci
//!                                   └── tap ── Linux's own NIC ═ hg0    Router::Tap
//! ```

use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::Command;

use clap::ValueEnum;
use hopguard_tests::{Folder, Namespace, Process, Scene, binary, eventually};

use crate::model::Model;
use crate::monitor::Monitor;
use crate::shell::Shell;

/// The address in the docs and the packaged configuration, so that those can run as they are.
pub const WIRE: &str = "0000:03:00.0";
const ROUTER: &str = "0000:02:00.0";
/// The docs' arguments for the IOMMU, then what makes an emulated kernel quick and patient.
const KERNEL_ARGUMENTS: &str = "intel_iommu=on iommu=pt console=ttyS0 quiet panic=-1 ipv6.disable_ipv6=1 \
    no_timer_check tsc=reliable nowatchdog mitigations=off init_on_alloc=0 cryptomgr.notests rodata=off";

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
pub enum Router {
    Pci,
    Tap,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum End {
    Wire,
    Router,
}

impl End {
    /// In QEMU, and in `show --json`.
    pub fn name(self) -> &'static str {
        if self == Self::Wire { "wire" } else { "router" }
    }

    pub fn address(self) -> &'static str {
        if self == Self::Wire { WIRE } else { ROUTER }
    }
}

pub struct Machine {
    pub model: Model,
    pub has_iommu: bool,
    pub router: Router,
    pub shell: Shell,
    pub monitor: Monitor,
    pub scene: Scene,
    /// The inside of the other kind of router.
    spare: Namespace,
    pub qemu: Process,
}

impl Machine {
    pub fn boot(files: &Path, model: Model, has_iommu: bool) -> Self {
        let (folder, home) = (Folder::default(), Namespace::default());
        let mut qemu = home.spawn(&mut command(files, &folder, model, has_iommu));
        let mut connect = |name| {
            let mut socket = None;
            eventually("QEMU listens", || {
                assert!(qemu.is_running(), "QEMU did not start");
                socket = UnixStream::connect(folder.path(name)).ok();
                socket.is_some()
            });
            socket.expect("a socket")
        };
        let (port, monitor) = (connect("shell"), Monitor::new(connect("monitor")));
        let plug = |tap: &str, name: &str, mac: &str| {
            let namespace = Namespace::default();
            home.run(&format!("ip link set {tap} netns {} name {name}", namespace.path()));
            namespace.run(&format!("ip link set {name} address {mac} mtu 9200 txqueuelen 20000 addrgenmode none"));
            namespace.run(&format!("ip link set {name} up"));
            namespace
        };
        let (peer, router) = ("02:00:00:00:00:02", "02:00:00:00:00:01");
        let scene = Scene { outside: plug("wire", "eth0", peer), inside: plug("router", "hg0", router) };
        let spare = plug("linux", "hg0", router);
        let shell = Shell::new(port);
        shell.run(
            "modprobe -a tun sch_ingress cls_matchall act_mirred vfio-pci vfio_iommu_type1
             mkdir -p /etc/systemd/system/hopguard.service.d",
        );
        let machine = Self { model, has_iommu, router: Router::Pci, shell, monitor, scene, spare, qemu };
        [End::Wire, End::Router].into_iter().for_each(|end| machine.bind(end, machine.usual_driver()));
        machine.shell.run("modprobe virtio_net; /usr/bin/ip link set eth0 mtu 9200 promisc on arp off up");
        machine
    }

    /// Whether it answers and has all its cards, whatever a failed check has done.
    pub fn is_whole(&self) -> bool {
        let script = format!("cd /sys/bus/pci/devices; [ -e {WIRE}/config ]; [ -e {ROUTER}/config ]");
        self.shell.attempt(&script).is_some_and(|(succeeded, _)| succeeded)
    }

    /// Undoes what the last check did, and makes `router` the inside.
    pub fn prepare(&mut self, router: Router) {
        if std::mem::replace(&mut self.router, router) != router {
            std::mem::swap(&mut self.scene.inside, &mut self.spare);
        }
        self.scene.outside.run("ip address flush eth0");
        self.scene.inside.run("ip address flush hg0");
        self.shell.run(
            "echo 512 >/proc/sys/vm/nr_hugepages
             [ ! -e /sys/class/net/hg0 ] || /usr/bin/ip link delete hg0",
        );
        for end in [End::Wire, End::Router] {
            self.bind(end, self.usual_driver());
            self.monitor.run(&format!("set_link {} on", end.name()));
        }
    }

    /// vfio takes no card that lacks an IOMMU, so the check must then find a driver.
    fn usual_driver(&self) -> &'static str {
        if self.has_iommu { "vfio-pci" } else { "" }
    }

    /// The ends that are PCI devices.
    pub fn cards(&self) -> &'static [End] {
        if self.router == Router::Pci { &[End::Wire, End::Router] } else { &[End::Wire] }
    }

    /// A `[[link]]` for these ports.
    pub fn link(&self, mtu: usize) -> String {
        let router = if self.router == Router::Pci { ROUTER } else { "tap:hg0" };
        format!("\n[[link]]\nname = 'lab'\nwire = '{WIRE}'\nrouter = '{router}'\nmtu = {mtu}\n")
    }

    /// Gives a card to `driver`, or to none if that is empty.
    pub fn bind(&self, end: End, driver: &str) {
        let address = end.address();
        self.shell.run(&format!(
            "cd /sys/bus/pci/devices/{address}
             [ -z '{driver}' ] || [ ! driver -ef /sys/bus/pci/drivers/{driver} ] || exit 0
             [ ! -e driver ] || echo {address} >driver/unbind
             echo {driver} >driver_override
             [ -z '{driver}' ] || echo {address} >/sys/bus/pci/drivers/{driver}/bind"
        ));
    }

    /// Joins the guest's tap to the inside, frame for frame, which a bridge would not do.
    pub fn extend_tap(&self) {
        self.shell.run(
            "/usr/sbin/tc qdisc delete dev eth0 ingress 2>/dev/null || true
             /usr/sbin/tc qdisc delete dev hg0 ingress 2>/dev/null || true
             printf 'qdisc add dev %s ingress\\nfilter add dev %s ingress matchall action mirred egress redirect dev %s\\n' \
                 eth0 eth0 hg0 hg0 hg0 eth0 | /usr/sbin/tc -batch -",
        );
    }

    /// Puts a card back into its empty slot.
    pub fn insert(&self, end: End) {
        self.monitor.run(&format!("device_add {}", card(self.model, end, self.has_iommu)));
        let path = format!("/sys/bus/pci/devices/{}/vendor", end.address());
        eventually("the guest finds the card", || !self.shell.read(&path).is_empty());
    }
}

fn card(model: Model, end: End, has_iommu: bool) -> String {
    let name = end.name();
    format!("{},id={name}-card,netdev={name},bus={name}-slot,romfile=", model.device(has_iommu))
}

fn command(files: &Path, folder: &Folder, model: Model, has_iommu: bool) -> Command {
    // QEMU's options double a comma in a value.
    let value = |path: &Path| path.display().to_string().replace(',', ",,");
    let fetched = files.join("root/usr");
    let program = [fetched.join("bin/qemu-system-x86_64")].into_iter().find(|path| path.exists());
    let mut qemu = Command::new(program.unwrap_or("qemu-system-x86_64".into()));
    let libraries = fetched.join("lib/x86_64-linux-gnu");
    qemu.env("LD_LIBRARY_PATH", &libraries).env("QEMU_MODULE_DIR", libraries.join("qemu"));
    qemu.arg("-L").arg(fetched.join("share/qemu")).arg("-L").arg(fetched.join("share/seabios"));
    qemu.args(
        "-nodefaults -no-reboot -display none -machine q35 -accel tcg -cpu max,la57=off -smp 2 -m 2560".split(' '),
    );
    qemu.arg("-kernel").arg(files.join("kernel")).arg("-initrd").arg(files.join("initrd.cpio"));
    qemu.args(["-append", KERNEL_ARGUMENTS, "-serial", "file:/dev/stdout"]);
    qemu.args(["-serial", &format!("unix:{},server=on", value(&folder.path("shell")))]);
    qemu.args(["-monitor", &format!("unix:{},server=on,wait=off", value(&folder.path("monitor")))]);
    if has_iommu {
        qemu.args(["-device", "intel-iommu,intremap=on"]);
    }
    let build = binary("hopguard");
    for (tag, path) in
        [("host", Path::new("/usr")), ("fetched", &fetched), ("build", build.parent().expect("a folder"))]
    {
        let options = "security_model=none,readonly=on,multidevs=remap";
        qemu.args(["-virtfs", &format!("local,path={},mount_tag={tag},{options}", value(path))]);
    }
    // A slot each gives every card an IOMMU group and a bus of its own, numbered in this order.
    for (slot, (name, queues)) in (1..).zip([("linux", 1), ("router", model.queues()), ("wire", model.queues())]) {
        qemu.args(["-device", &format!("pcie-root-port,id={name}-slot,chassis={slot}")]);
        qemu.args([
            "-netdev",
            &format!("tap,id={name},ifname={name},queues={queues},vnet_hdr=off,script=no,downscript=no"),
        ]);
    }
    qemu.args(["-device", "virtio-net-pci,netdev=linux,bus=linux-slot,romfile="]);
    for end in [End::Wire, End::Router] {
        qemu.args(["-device", &card(model, end, has_iommu)]);
    }
    qemu
}
