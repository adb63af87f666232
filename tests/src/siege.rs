//! The lab under a flood.

use std::path::Path;
use std::process::Command;
use std::thread::sleep;
use std::time::{Duration, Instant};

use serde_json::Value;

use crate::{BIRD_CONFIG, Flood, Folder, Guard, LAB_LINK, LAB_SESSIONS, RawSocket, Scene, Side, binary};

/// What the router's CPU is taken to handle, behind either forwarder.
const ROUTER_RATE: u32 = 20_000;

#[derive(Clone, Copy)]
pub enum Forwarder {
    Hopguard,
    /// hopguard with a looped capture joined to its wire, which floods as fast as the worker can poll.
    HopguardSaturated,
    Fifo,
}

/// How the sessions fared, as FRR saw it from outside.
pub struct Siege {
    pub frames: u64,
    pub seconds: f64,
    pub bgp_drops: u64,
    pub bfd_drops: u64,
    pub all_up: bool,
    /// hopguard's.
    pub summary: Option<Value>,
}

impl Siege {
    /// Floods BIRD for `seconds`, and flushes both sides' ARP and ND caches halfway.
    pub fn lay(forwarder: Forwarder, seconds: u64) -> Self {
        let (scene, folder) = (Scene::default(), Folder::default());
        let (mut guard, mut _fifo) = (None, None);
        match forwarder {
            Forwarder::Hopguard => {
                guard = Some(Guard::start_in(
                    &scene.inside,
                    &format!("rates.total = {ROUTER_RATE}\n{LAB_LINK}{LAB_SESSIONS}"),
                ))
            }
            Forwarder::HopguardSaturated => {
                let link = flooded_link(&folder.capture("flood.pcap", &Scene::attack()[..1024]));
                guard =
                    Some(Guard::start_in(&scene.inside, &format!("rates.total = {ROUTER_RATE}\n{link}{LAB_SESSIONS}")));
            }
            Forwarder::Fifo => {
                let ports = ["net_af_packet0,iface=wire0,framecnt=32768", "net_tap0,iface=hg0,mac=02:00:00:00:00:01"];
                let fifo =
                    scene.inside.spawn(Command::new(binary("fifo")).args(ports).arg(format!("--rate={ROUTER_RATE}")));
                _fifo.insert(fifo).await_log("running", 1);
            }
        }
        let (bird, frr) = scene.peer(Side::Bird, BIRD_CONFIG);
        let (bgp_before, bfd_before) = (frr.bgp_drops(), frr.bfd_drops());
        let duration = Duration::from_secs(seconds);
        let flood = Flood::start(RawSocket::sender(&scene.outside, "eth0"), Scene::attack(), 0, 2 * duration);
        let received = |guard: &Option<Guard>| guard.as_ref().map(|guard| guard.counter("/received"));
        let (began, before) = (Instant::now(), received(&guard));
        sleep(duration / 2);
        scene.flush_neighbours();
        sleep(duration / 2);
        let all_up = [bird.established(), frr.established(), bird.bfd_up(), frr.bfd_up()] == [2; 4];
        let (bgp_drops, bfd_drops) = (frr.bgp_drops() - bgp_before, frr.bfd_drops() - bfd_before);
        let (sent, _) = flood.stop();
        let frames = received(&guard).zip(before).map_or(sent, |(now, before)| now - before);
        let seconds = began.elapsed().as_secs_f64();
        Self { frames, seconds, bgp_drops, bfd_drops, all_up, summary: guard.as_mut().map(Guard::stop) }
    }
}

/// The lab's link, with `capture` looped onto its wire as fast as the worker can poll.
pub(crate) fn flooded_link(capture: &Path) -> String {
    LAB_LINK.replace("af_packet:wire0", &flooded_wire(capture))
}

/// The device of `wire0`, with `capture` looped onto it.
pub fn flooded_wire(capture: &Path) -> String {
    // The fail-safe driver receives from both its devices, and sends on the first.
    format!(
        "net_failsafe0,dev(net_af_packet0,iface=wire0,framecnt=32768),dev(net_pcap0,rx_pcap={},infinite_rx=1)",
        capture.display()
    )
}
