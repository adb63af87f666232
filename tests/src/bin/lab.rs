//! The lab, narrated: BIRD and FRR peer through hopguard, under every flood at once.

use std::process::ExitCode;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::Parser;
use hopguard_tests::{Edge, Health, binary, succeed, within};

const PLAN: &str = "\
FRR, far == FRR, upstream == hopguard == BIRD

The wire is flooded as fast as the worker can poll:
  from afar    every peer spoofed, random UDP, SYNs to 179 and 22, expiring transit, strangers' GRE
  on the link  a DHCP storm, an ARP storm, one member's BGP at TTL 255

Bringing up under that, in both families: OSPF, adjacent BGP and BFD with GTSM, BGP without GTSM,
multi-hop BGP with BFD, and a login on port 22...";

#[derive(Parser)]
struct Args {
    /// How long the floods go on once everything is up
    #[arg(long, default_value_t = 20)]
    seconds: u32,
}

fn main() -> ExitCode {
    let duration = Duration::from_secs(Args::parse().seconds.into());
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop)).expect("a signal handler");
    }
    let is_stopped_in_half = || within(duration / 2, || stop.load(Ordering::Relaxed));

    println!("{PLAN}");
    let edge = Edge::start(duration);
    println!("\n{}", edge.bird.ask("show protocols"));
    println!("To watch from another terminal:");
    println!("  sudo {} top --socket {}", binary("hopguard").display(), edge.guard.socket().display());
    println!("  sudo nsenter --net={} tcpdump -ni hg0\n", edge.scene.inside.path());

    println!("Everything is up. The floods go on for {} s...", duration.as_secs());
    let (before, echoes) = (edge.health(), edge.echoes());
    if is_stopped_in_half() {
        return ExitCode::SUCCESS;
    }
    println!("Flushing the ARP and ND caches.");
    edge.scene.flush_neighbours();
    if is_stopped_in_half() {
        return ExitCode::SUCCESS;
    }

    println!("\n{}", succeed(&mut edge.guard.command(&["show"])));
    let health = edge.health().since(before);
    let [v4, v6] = [0, 1].map(|family| edge.echoes()[family] - echoes[family]);
    println!("{health}Login: {v4} keys echoed over IPv4, {v6} over IPv6.");
    if health == Health::UNHARMED { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
