//! A larger lab: a router at a network's edge, with every kind of neighbour, under every flood from its first moment.
//!
//! ```text
//!   far              outside              inside
//!   FRR ═══════════  FRR ── eth0 ═══ wire0 ── hopguard ── hg0 ── BIRD
//!   a login's client                 floods ──┘                  port 22
//! ```

mod floods;
mod health;
mod login;

use std::time::Duration;

pub use self::health::Health;
use self::login::Login;
use crate::siege::flooded_link;
use crate::{Bird, Folder, Frr, Guard, Namespace, PATIENCE, Scene, eventually, ip, succeed, within};

const SESSIONS: &str = include_str!("../lab/edge/hopguard.toml");
const ROUTER_CONFIG: &str = include_str!("../lab/edge/router.conf");
const UPSTREAM_CONFIG: &str = include_str!("../lab/edge/upstream.conf");
const FAR_CONFIG: &str = include_str!("../lab/edge/far.conf");

/// One family's part of the addresses in `lab/edge`.
struct Addresses {
    length: u8,
    /// On the wire's two subnets: the one with GTSM, and the one without.
    router: [&'static str; 2],
    upstream: [&'static str; 2],
    /// The upstream, as the far namespace sees it.
    gateway: &'static str,
    multihop: &'static str,
    /// The login comes from here, which is in no session.
    operator: &'static str,
    /// In the prefix session.
    member: &'static str,
    /// Where transit would go.
    behind: &'static str,
    /// The one with GTSM. The far FRR needs a route to it, since it reaches no peer by a default.
    subnet: &'static str,
    strangers: &'static str,
}

const FAMILIES: [Addresses; 2] = [
    Addresses {
        length: 24,
        router: ["192.0.2.1", "198.51.100.1"],
        upstream: ["192.0.2.2", "198.51.100.2"],
        gateway: "203.0.113.1",
        multihop: "203.0.113.2",
        operator: "203.0.113.3",
        member: "192.0.2.130",
        behind: "198.19.0.1",
        subnet: "192.0.2.0/24",
        strangers: "198.18.0.0/16",
    },
    Addresses {
        length: 64,
        router: ["2001:db8::1", "2001:db8:1::1"],
        upstream: ["2001:db8::2", "2001:db8:1::2"],
        gateway: "2001:db8:2::1",
        multihop: "2001:db8:2::2",
        operator: "2001:db8:2::3",
        member: "2001:db8::130",
        behind: "2001:db8:100::1",
        subnet: "2001:db8::/64",
        strangers: "2001:2::/48",
    },
];

pub struct Edge {
    logins: Vec<Login>,
    pub bird: Bird,
    upstream: Frr,
    far: Frr,
    pub guard: Guard,
    /// What `guard` was started with.
    config: String,
    pub scene: Scene,
    far_side: Namespace,
    _capture: Folder,
}

impl Edge {
    /// Starts the floods, and then brings up every session and a login under them. hopguard, and with it the
    /// floods, ends by itself if it is left running for well over `stay` after that.
    pub fn start(stay: Duration) -> Self {
        let (scene, far_side, capture) = (Scene::default(), Namespace::default(), Folder::default());
        let config = format!("{SESSIONS}{}", flooded_link(&capture.capture("floods.pcap", floods::frames())));
        let limit = (stay + 3 * PATIENCE).as_secs().to_string();
        let guard = Guard::launch(&config, &["--duration", &limit], |run| scene.inside.spawn(run));
        connect(&scene, &far_side);
        let upstream = Frr::start(&scene.outside, UPSTREAM_CONFIG, &["bgpd", "bfdd", "ospfd", "ospf6d"]);
        let far = Frr::start(&far_side, FAR_CONFIG, &["bgpd", "bfdd"]);
        let bird = Bird::start(&scene.inside, ROUTER_CONFIG);
        let mut edge =
            Self { logins: Vec::new(), bird, upstream, far, guard, config, scene, far_side, _capture: capture };
        let is_up = within(PATIENCE, || edge.health().is_all_up());
        assert!(
            is_up,
            "the sessions did not come up under the floods:\n{}\n{}",
            edge.health(),
            edge.bird.ask("show protocols")
        );
        edge.log_in();
        edge
    }

    /// A new login cannot be told from the SYNs to its port, so a service lets it in. That is then taken away,
    /// which leaves the login only what hopguard has learned of it.
    fn log_in(&mut self) {
        let operators = FAMILIES.map(|family| family.operator);
        self.reload(&format!("{}[[service]]\nname = 'operator'\nfrom = {operators:?}\n", self.config));
        let open = |family: &Addresses| Login::open(&self.far_side, &self.scene.inside, ip(family.router[0]));
        self.logins = FAMILIES.iter().map(open).collect();
        eventually("the router has answered both logins", || self.echoes().iter().all(|keys| *keys > 0));
        self.reload(&self.config);
    }

    fn reload(&self, config: &str) {
        self.guard.rewrite(config);
        succeed(&mut self.guard.command(&["reload"]));
    }

    pub fn health(&self) -> Health {
        Health::of(&self.bird, &self.upstream, &self.far)
    }

    /// How many keys each family's login has had echoed.
    pub fn echoes(&self) -> [u64; 2] {
        [0, 1].map(|family| self.logins[family].echoes())
    }
}

/// Addresses and routes, once `hg0` exists.
fn connect(Scene { outside, inside }: &Scene, far: &Namespace) {
    outside.run("ip link set eth0 address 02:00:00:00:00:02");
    outside.cable("far0", far, "eth0");
    outside.set("net/ipv4/ip_forward", "1");
    outside.set("net/ipv6/conf/all/forwarding", "1");
    for family in &FAMILIES {
        let hosts = [
            (inside, "hg0", &family.router[..]),
            (outside, "eth0", &family.upstream),
            (outside, "far0", &[family.gateway]),
            (far, "eth0", &[family.multihop, family.operator]),
        ];
        for (namespace, interface, addresses) in hosts {
            for address in addresses {
                namespace.add_addresses(interface, &[&format!("{address}/{}", family.length)]);
            }
        }
        inside.run(&format!("ip route add default via {}", family.upstream[0]));
        // The router's answers to strangers cross hopguard, which must learn nothing from them, and end here.
        outside.run(&format!("ip route add blackhole {}", family.strangers));
        far.run(&format!("ip route add {} via {} src {}", family.subnet, family.gateway, family.operator));
    }
}
