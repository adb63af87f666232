//! The kernel's own defences beside hopguard, each dropping a spoofed flood from the same veth.
//!
//! On a veth the sender's core also runs the receiving kernel, so the two cannot be timed apart. The
//! figure is all the CPU time spent for each frame that is sent and dropped.

use std::net::TcpListener;
use std::thread::sleep;
use std::time::Duration;

use hopguard_tests::{Flood, Folder, Guard, Namespace, RawSocket, eventually};
use hopguard_traffic::Mix;
use nix::sys::socket::setsockopt;
use nix::{libc, setsockopt_impl, sockopt_impl};

use crate::Args;
use crate::samples::{self, Samples};
use crate::setting::{self, LOOP_FRAMES, Peers, SESSIONS, v4_peer};
use crate::xdp::Xdp;

sockopt_impl!(MinTtl, SetOnly, libc::IPPROTO_IP, libc::IP_MINTTL, libc::c_int);

const FLOOD: Duration = Duration::from_millis(700);

enum Defence {
    /// The frames are for another MAC address, and die on arrival.
    SendingAlone,
    Xdp(Xdp),
    Nftables,
    MinTtl {
        _listener: TcpListener,
    },
    Hopguard(Guard),
}

struct Bench {
    name: &'static str,
    defence: Defence,
    outside: Namespace,
    inside: Namespace,
}

impl Bench {
    fn new(name: &'static str, set_up: impl FnOnce(&Namespace) -> Defence) -> Self {
        let (outside, inside) = (Namespace::default(), Namespace::default());
        outside.cable("eth0", &inside, "wire0");
        outside.silence("eth0");
        inside.silence("wire0");
        Self { name, defence: set_up(&inside), outside, inside }
    }

    /// How many frames it has dropped for their TTL.
    fn dropped(&self) -> Option<u64> {
        let after = |text: String, word: &str| {
            text.split_whitespace().skip_while(|before| *before != word).nth(1)?.parse().ok()
        };
        match &self.defence {
            Defence::SendingAlone => None,
            Defence::Xdp(xdp) => Some(xdp.dropped()),
            Defence::Nftables => after(self.inside.run("nft list counter netdev gtsm dropped"), "packets"),
            Defence::MinTtl { .. } => after(self.inside.run("nstat -asz TcpExtTCPMinTTLDrop"), "TcpExtTCPMinTTLDrop"),
            Defence::Hopguard(guard) => Some(guard.counter("/classes/dangerous")),
        }
    }

    fn own_cpu_time(&self) -> Duration {
        if let Defence::Hopguard(guard) = &self.defence { guard.process.cpu_time("") } else { Duration::ZERO }
    }

    /// Of spoofed, Trusted and Unknown frames in turn, it must drop the first kind.
    fn check(&self, mixed: &[Vec<u8>]) {
        let raw = RawSocket::sender(&self.outside, "eth0");
        // A socket's floor is for all comers, so IP_MINTTL drops the low-TTL strangers too.
        let kinds = if matches!(self.defence, Defence::MinTtl { .. }) { 2 } else { 1 };
        mixed.iter().for_each(|frame| raw.send(frame));
        eventually(&format!("{} agrees", self.name), || {
            self.dropped().is_none_or(|dropped| dropped == kinds * mixed.len() as u64 / 3)
        });
    }

    /// Nanoseconds of CPU time for each frame, and the share of them that it judged.
    fn measure(&self, frames: &[Vec<u8>]) -> (f64, f64) {
        let (dropped, own) = (self.dropped(), self.own_cpu_time());
        let flood = Flood::start(RawSocket::sender(&self.outside, "eth0"), frames.to_vec(), 0, FLOOD);
        sleep(FLOOD);
        let (sent, sending) = flood.stop();
        let own = self.own_cpu_time() - own;
        let judged = self.dropped().zip(dropped).map_or(sent, |(now, before)| now - before);
        ((sending + own).as_nanos() as f64 / judged as f64, judged as f64 / sent as f64)
    }
}

fn nftables(inside: &Namespace) -> Defence {
    let pairs: Vec<String> = (0..SESSIONS).map(|index| format!("{} . 192.0.2.1", v4_peer(index))).collect();
    let rules = format!(
        "table netdev gtsm {{
           counter dropped {{ }}
           set sessions {{ type ipv4_addr . ipv4_addr; size {SESSIONS}; elements = {{ {} }}; }}
           chain ingress {{
             type filter hook ingress device wire0 priority 0;
             ip ttl < 255 tcp dport 179 ip saddr . ip daddr @sessions counter name dropped drop
             ip ttl < 255 tcp sport 179 ip saddr . ip daddr @sessions counter name dropped drop
           }}
         }}\n",
        pairs.join(", ")
    );
    let folder = Folder::default();
    inside.run(&format!("nft -f {}", folder.write("rules", rules).display()));
    Defence::Nftables
}

fn min_ttl(inside: &Namespace) -> Defence {
    inside.run("ip link set wire0 address 02:00:00:00:00:01");
    inside.add_addresses("wire0", &["192.0.2.1/24"]);
    let listener = inside.enter(|| TcpListener::bind("192.0.2.1:179")).expect("a listener");
    setsockopt(&listener, MinTtl, &255).expect("IP_MINTTL");
    Defence::MinTtl { _listener: listener }
}

pub fn compare(args: &Args) -> String {
    let sessions = setting::sessions(Peers::V4, SESSIONS);
    let config = setting::parse(&sessions);
    let hopguard = |wire| {
        let config = setting::appliance("defaults.dangerous = 'drop'", &sessions, wire, "tap:hg0");
        move |inside: &Namespace| Defence::Hopguard(Guard::start_in(inside, &config))
    };
    let benches = [
        Bench::new("sending alone", |_| Defence::SendingAlone),
        Bench::new("XDP", |inside| {
            let xdp = Xdp::load();
            inside.run(&format!("ip link set wire0 xdpdrv pinned {}", xdp.pinned()));
            Defence::Xdp(xdp)
        }),
        Bench::new("nftables at ingress", nftables),
        Bench::new("`IP_MINTTL`", min_ttl),
        Bench::new("hopguard on af_packet", hopguard("af_packet:wire0")),
        Bench::new("hopguard on af_xdp", hopguard("af_xdp:wire0")),
    ];
    let mixed = setting::frames(&config, &[Mix::SpoofedV4, Mix::Trusted, Mix::Unknown], 300);
    benches.iter().for_each(|bench| bench.check(&mixed));

    let flood = setting::frames(&config, &[Mix::SpoofedV4], LOOP_FRAMES);
    let mut results = vec![(Samples::default(), Samples::default()); benches.len()];
    for _ in 0..args.rounds {
        for (bench, (times, shares)) in benches.iter().zip(&mut results) {
            let (time, share) = bench.measure(&flood);
            times.0.push(time);
            shares.0.push(100.0 * share);
        }
    }
    let row = |(bench, (times, shares)): (&Bench, &(Samples, Samples))| {
        vec![
            bench.name.to_owned(),
            format!("{times:.0}"),
            format!("{:.2}", times.over(&results[0].0)),
            format!("{:.0}%", shares.median()),
        ]
    };
    samples::table(
        &["defence", "CPU ns a frame, sender included", "÷ sending alone", "frames judged"],
        benches.iter().zip(&results).map(row),
    )
}
