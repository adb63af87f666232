//! Real BIRD and real FRR, each in a namespace.

use std::path::{Path, PathBuf};
use std::process::Command;

use nix::mount::{MsFlags, mount};
use nix::sched::{CloneFlags, unshare};
use nix::unistd::{User, chown};
use serde_json::Value;

use crate::{Folder, Namespace, Process, eventually};

fn output(command: &mut Command) -> String {
    command.output().map(|output| String::from_utf8_lossy(&output.stdout).into_owned()).unwrap_or_default()
}

pub struct Bird {
    process: Process,
    folder: Folder,
}

impl Bird {
    pub fn start(namespace: &Namespace, config: &str) -> Self {
        let folder = Folder::default();
        let mut command = Command::new("bird");
        command.arg("-f").arg("-c").arg(folder.write("bird.conf", config)).arg("-s").arg(folder.path("bird.ctl"));
        let bird = Self { process: namespace.spawn(&mut command), folder };
        eventually("BIRD answers", || bird.ask("show status").contains("up and running"));
        bird
    }

    pub fn ask(&self, question: &str) -> String {
        output(Command::new("birdc").arg("-s").arg(self.folder.path("bird.ctl")).arg(question))
    }

    pub fn established(&self) -> usize {
        self.ask("show protocols").matches("Established").count()
    }

    pub fn bfd_up(&self) -> usize {
        self.ask("show bfd sessions").matches(" Up ").count()
    }

    pub fn ospf_full(&self) -> usize {
        let protocols = self.ask("show protocols");
        let names = protocols.lines().filter(|line| line.contains(" OSPF ")).filter_map(|line| line.split(' ').next());
        names.map(|name| self.ask(&format!("show ospf neighbors {name}")).matches("Full/").count()).sum()
    }

    /// How often a full OSPF adjacency has been lost. The configuration must log OSPF's events.
    pub fn ospf_drops(&self) -> u64 {
        self.log().matches("changed state from Full").count() as u64
    }

    pub fn log(&self) -> String {
        self.process.log()
    }
}

/// Some daemons keep files in folders that no option moves. For this thread and its children, `folder`
/// takes their place, so that an FRR that really runs on this machine keeps its own.
fn redirect_state(folder: &Path) {
    let bind = |state: &str| mount(Some(folder), state, None::<&str>, MsFlags::MS_BIND, None::<&str>);
    let mut states = ["/var/run/frr", "/var/lib/frr"].into_iter().filter(|state| Path::new(state).is_dir());
    unshare(CloneFlags::CLONE_NEWNS)
        .and_then(|()| mount(None::<&str>, "/", None::<&str>, MsFlags::MS_REC | MsFlags::MS_PRIVATE, None::<&str>))
        .and_then(|()| states.try_for_each(bind))
        .expect("root, to make a mount namespace");
}

fn frr_program(daemon: &str) -> PathBuf {
    Path::new("/usr/lib/frr").join(daemon)
}

pub struct Frr {
    _daemons: Vec<Process>,
    folder: Folder,
}

impl Frr {
    pub fn start(namespace: &Namespace, config: &str, daemons: &[&str]) -> Self {
        let folder = Folder::default();
        let user = User::from_name("frr").ok().flatten().expect("FRR's user; scripts/test installs FRR");
        chown(folder.root(), Some(user.uid), Some(user.gid)).expect("root");
        let (empty, config) = (folder.write("vtysh.conf", ""), folder.write("frr.conf", config));
        let start = |daemon: &&str| {
            let mut command = Command::new(frr_program(daemon));
            // Options come and go between FRR's releases.
            let help = output(Command::new(frr_program(daemon)).arg("--help"));
            command.args(["--vty_port", "0", "--log", "stdout", "--log-level", "warnings"]);
            command.arg("--vty_socket").arg(folder.root());
            command
                .arg("--socket")
                .arg(folder.path("zserv.api"))
                .arg("--pid_file")
                .arg(folder.path(&format!("{daemon}.pid")));
            for (option, path) in [
                ("--config_file", empty.as_path()),
                ("--bfdctl", &folder.path("bfdd.sock")),
                ("--ctl_socket", folder.root()),
            ] {
                if help.contains(option) {
                    command.arg(option).arg(path);
                }
            }
            let process = namespace.enter(|| {
                redirect_state(folder.root());
                Process::spawn(&mut command)
            });
            eventually(&format!("{daemon} listens"), || folder.path(&format!("{daemon}.vty")).exists());
            process
        };
        // Where FRR has mgmtd, zebra is configured through it.
        let manager = ["mgmtd"].iter().filter(|daemon| frr_program(daemon).exists());
        let mut daemons: Vec<Process> = manager.chain(&["zebra"]).chain(daemons).map(start).collect();
        daemons.reverse();
        let frr = Self { _daemons: daemons, folder };
        crate::succeed(frr.vtysh().arg("--inputfile").arg(config));
        frr
    }

    fn vtysh(&self) -> Command {
        let mut command = Command::new("vtysh");
        command.arg("--vty_socket").arg(self.folder.root()).arg("--config_dir").arg(self.folder.root());
        command
    }

    pub fn ask(&self, question: &str) -> String {
        output(self.vtysh().args(["-c", question]))
    }

    fn json(&self, question: &str) -> Value {
        serde_json::from_str(&self.ask(&format!("{question} json"))).unwrap_or_default()
    }

    fn neighbours(&self) -> Vec<Value> {
        self.json("show bgp neighbors").as_object().map(|all| all.values().cloned().collect()).unwrap_or_default()
    }

    pub fn established(&self) -> usize {
        self.neighbours().iter().filter(|neighbour| neighbour["bgpState"] == "Established").count()
    }

    /// How often an established BGP session has gone down.
    pub fn bgp_drops(&self) -> u64 {
        self.neighbours().iter().filter_map(|neighbour| neighbour["connectionsDropped"].as_u64()).sum()
    }

    /// Over OSPFv2 and OSPFv3.
    pub fn ospf_full(&self) -> usize {
        ["ip ospf", "ipv6 ospf6"]
            .iter()
            .map(|ospf| self.ask(&format!("show {ospf} neighbor")).matches("Full/").count())
            .sum()
    }

    pub fn bfd_up(&self) -> usize {
        self.json("show bfd peers")
            .as_array()
            .map_or(0, |peers| peers.iter().filter(|peer| peer["status"] == "up").count())
    }

    /// How often a BFD session has gone down.
    pub fn bfd_drops(&self) -> u64 {
        self.json("show bfd peers counters")
            .as_array()
            .into_iter()
            .flatten()
            .filter_map(|peer| peer["session-down"].as_u64())
            .sum()
    }
}
