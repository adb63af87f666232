use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::process::Command;
use std::thread;

use nix::sched::{CloneFlags, setns, unshare};

use crate::{Process, succeed};

/// A network namespace with no name, so that it vanishes with its last user however a test ends.
pub struct Namespace(File);

impl Default for Namespace {
    fn default() -> Self {
        let create = || {
            unshare(CloneFlags::CLONE_NEWNET).expect("root, to make a network namespace; scripts/test uses sudo");
            // Addresses should work at once, and nothing should speak unless spoken to.
            for setting in ["accept_dad", "router_solicitations"] {
                fs::write(format!("/proc/sys/net/ipv6/conf/default/{setting}"), "0").expect("IPv6");
            }
            for interface in ["all", "default"] {
                fs::write(format!("/proc/sys/net/ipv4/conf/{interface}/rp_filter"), "0").expect("IPv4");
            }
            File::open("/proc/thread-self/ns/net").expect("the new namespace")
        };
        let namespace = Self(thread::spawn(create).join().expect("a network namespace"));
        namespace.run("ip link set lo up");
        namespace
    }
}

impl Namespace {
    /// For `nsenter --net=` and `ip link ... netns`.
    pub fn path(&self) -> String {
        format!("/proc/{}/fd/{}", std::process::id(), self.0.as_raw_fd())
    }

    /// Runs `work` on a thread in the namespace. Sockets and processes that it makes stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let inside = || {
            setns(&self.0, CloneFlags::CLONE_NEWNET).expect("entry to the namespace");
            work()
        };
        thread::scope(|scope| scope.spawn(inside).join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    }

    pub fn spawn(&self, command: &mut Command) -> Process {
        self.enter(|| Process::spawn(command))
    }

    /// Runs a command line, split at spaces, that must succeed.
    pub fn run(&self, line: &str) -> String {
        let mut words = line.split_whitespace();
        let mut command = Command::new(words.next().expect("a command"));
        self.enter(|| succeed(command.args(words)))
    }

    pub fn set(&self, sysctl: &str, value: &str) {
        self.enter(|| fs::write(format!("/proc/sys/{sysctl}"), value)).expect("that sysctl");
    }

    /// A veth pair from here to `other`, both ends up. Frames on it are whole and carry their checksums,
    /// as on a real wire.
    pub fn cable(&self, ours: &str, other: &Self, theirs: &str) {
        self.run(&format!("ip link add {ours} numtxqueues 1 numrxqueues 1 type veth peer name {theirs} numtxqueues 1 numrxqueues 1 netns {}", other.path()));
        for (namespace, end) in [(self, ours), (other, theirs)] {
            namespace.run(&format!("ethtool -K {end} tx off tso off gso off txvlan off tx-vlan-stag-hw-insert off"));
            namespace.run(&format!("ip link set {end} up"));
        }
    }

    /// Keeps the kernel from speaking on an interface that is only a wire.
    pub fn silence(&self, interface: &str) {
        self.set(&format!("net/ipv6/conf/{interface}/disable_ipv6"), "1");
        self.run(&format!("ip link set {interface} arp off"));
    }

    /// A tap for DPDK to take over, so that a socket can listen on it from the first frame.
    pub fn tap(&self, name: &str) {
        self.run(&format!("ip tuntap add {name} mode tap multi_queue"));
        self.silence(name);
        self.run(&format!("ip link set {name} address 02:00:00:00:00:01 up"));
    }

    pub fn add_addresses(&self, interface: &str, addresses: &[&str]) {
        addresses.iter().for_each(|address| drop(self.run(&format!("ip address add {address} dev {interface}"))));
    }
}
