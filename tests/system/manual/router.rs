//! The manual's router: a packaged daemon on `eth0`, its peers, and a root shell.
//!
//! ```text
//!   far                outside                        inside
//!   203.0.113.2 ═════  upstream, customer ── eth0 ═══ eth0 ── BIRD or FRR
//! ```

use std::fs;
use std::process::Command;

use hopguard_tests::{Bird, Folder, Namespace, Process, binary, eventually};

const UPSTREAM: &str = include_str!("../../lab/manual/upstream.conf");
const CUSTOMER: &str = include_str!("../../lab/manual/customer.conf");
const PROMPT: &str = "exit status ";

#[derive(Clone, Copy)]
pub enum Daemon {
    Bird,
    Frr,
}

impl Daemon {
    pub fn name(self) -> &'static str {
        match self {
            Self::Bird => "bird",
            Self::Frr => "frr",
        }
    }

    pub fn other(self) -> Self {
        match self {
            Self::Bird => Self::Frr,
            Self::Frr => Self::Bird,
        }
    }

    fn config(self) -> &'static str {
        match self {
            Self::Bird => include_str!("../../lab/manual/bird.conf"),
            Self::Frr => include_str!("../../lab/manual/frr.conf"),
        }
    }

    /// At Debian's own paths. The shell's mounts hide those of a daemon that really runs on this machine.
    fn start(self) -> &'static str {
        match self {
            Self::Bird => "mount -t tmpfs none /etc/bird && cp bird.conf /etc/bird && mkdir /run/bird && bird",
            Self::Frr => {
                "sed -E 's/^(bgpd|bfdd)=no/\\1=yes/' /etc/frr/daemons >daemons && touch vtysh.conf &&
                 for state in /etc/frr /var/lib/frr /var/log /var/tmp; do [ ! -d $state ] || mount -t tmpfs none $state; done &&
                 cp daemons vtysh.conf frr.conf /etc/frr && /usr/lib/frr/frrinit.sh start"
            }
        }
    }
}

pub struct Router {
    pub daemon: Daemon,
    shell: Process,
    pub upstream: Bird,
    pub customer: Bird,
    pub inside: Namespace,
    pub outside: Namespace,
    pub far: Namespace,
    home: Folder,
}

impl Router {
    /// With every session up, and no hopguard.
    pub fn start(daemon: Daemon) -> Self {
        let [inside, outside, far] = [(); 3].map(|()| Namespace::default());
        connect(&inside, &outside, &far);
        let home = Folder::default();
        home.write(&format!("{}.conf", daemon.name()), daemon.config());
        // Whatever the shell starts ends with it, daemons too.
        let mut bash = Command::new("unshare");
        bash.args(["--mount", "--pid", "--fork", "--kill-child", "--mount-proc", "bash"]).current_dir(home.root());
        let path = format!("{}:/usr/sbin:/usr/bin", binary("hopguard").parent().unwrap().display());
        let shell = inside.spawn(bash.env_clear().env("PATH", path));
        let [upstream, customer] = [UPSTREAM, CUSTOMER].map(|config| Bird::start(&outside, config));
        let mut router = Self { daemon, shell, upstream, customer, inside, outside, far, home };
        router.run(&format!("mount -t tmpfs none /run && {}", daemon.start()));
        router.await_sessions();
        router
    }

    /// Whether the command succeeded, and what it printed.
    pub fn attempt(&mut self, command: &str) -> (bool, String) {
        let before = self.shell.log();
        self.shell.type_line(&format!("{command}\necho {PROMPT}$?"));
        self.shell.await_log(PROMPT, before.matches(PROMPT).count() + 1);
        let log = self.shell.log();
        let (output, status) = log[before.len()..].rsplit_once(PROMPT).unwrap();
        // The pages show BIRD's names for the sessions. FRR has none, so `import` makes them up.
        let names = [
            ("bgp-192.0.2.2", "upstream4"),
            ("bfd-192.0.2.2", "upstream4-bfd"),
            ("bgp-2001:db8::2", "upstream6"),
            ("bgp-192.0.2.3", "customer"),
        ];
        (status.starts_with('0'), names.iter().fold(output.into(), |text, (frr, bird)| text.replace(frr, bird)))
    }

    #[track_caller]
    pub fn run(&mut self, command: &str) -> String {
        let (succeeded, output) = self.attempt(command);
        assert!(succeeded, "`{command}` failed:\n{output}");
        output
    }

    pub fn edit(&self, change: impl FnOnce(&str) -> String) {
        self.home.write("hopguard.toml", change(&fs::read_to_string(self.home.path("hopguard.toml")).unwrap()));
    }

    /// A peer takes a while to notice that a session has gone. One that comes up anew shows that the path works.
    #[track_caller]
    pub fn restart_peers(&mut self) {
        for peer in [&self.upstream, &self.customer] {
            peer.ask("disable all");
            eventually("the peer's sessions are down", || peer.established() == 0);
            peer.ask("enable all");
        }
        self.await_sessions();
    }

    /// Waits until the peers have every session, and the router reaches a far host by its default routes.
    #[track_caller]
    pub fn await_sessions(&mut self) {
        eventually("the upstream has BGP in both families", || self.upstream.established() == 2);
        eventually("the upstream has BFD", || self.upstream.bfd_up() == 1);
        eventually("the customer has BGP", || self.customer.established() == 1);
        self.run("ping -c1 -w30 203.0.113.2 && ping -c1 -w30 2001:db8:2::2");
    }
}

impl Drop for Router {
    fn drop(&mut self) {
        // `unshare` ignores SIGTERM.
        self.shell.signal(nix::sys::signal::Signal::SIGKILL);
    }
}

fn connect(inside: &Namespace, outside: &Namespace, far: &Namespace) {
    outside.cable("eth0", inside, "eth0");
    outside.cable("far0", far, "eth0");
    // The frame builder's addresses.
    inside.run("ip link set eth0 address 02:00:00:00:00:01");
    outside.run("ip link set eth0 address 02:00:00:00:00:02");
    inside.add_addresses("eth0", &["192.0.2.1/24", "2001:db8::1/64"]);
    outside.add_addresses("eth0", &["192.0.2.2/24", "192.0.2.3/24", "2001:db8::2/64"]);
    outside.add_addresses("far0", &["203.0.113.1/24", "2001:db8:2::1/64"]);
    far.add_addresses("eth0", &["203.0.113.2/24", "2001:db8:2::2/64"]);
    outside.set("net/ipv4/ip_forward", "1");
    outside.set("net/ipv6/conf/all/forwarding", "1");
    for (host, gateways) in [(inside, ["192.0.2.2", "2001:db8::2"]), (far, ["203.0.113.1", "2001:db8:2::1"])] {
        for gateway in gateways {
            host.run(&format!("ip route add default via {gateway}"));
        }
    }
    // The router's answers to a flood end here.
    outside.run("ip route add blackhole 198.18.0.0/15");
}
