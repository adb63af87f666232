//! The lab, narrated: BIRD and FRR peer through hopguard, and then a flood arrives.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::Parser;
use hopguard_tests::{
    BIRD_CONFIG, Flood, Guard, LAB_LINK, LAB_SESSIONS, RawSocket, Scene, Side, binary, succeed, within,
};

#[derive(Parser)]
struct Args {
    /// How long the flood lasts
    #[arg(long, default_value_t = 20)]
    seconds: u64,
}

fn main() {
    let duration = Duration::from_secs(Args::parse().seconds);
    let stop = Arc::new(AtomicBool::new(false));
    for signal in [signal_hook::consts::SIGINT, signal_hook::consts::SIGTERM] {
        signal_hook::flag::register(signal, Arc::clone(&stop)).expect("a signal handler");
    }
    println!(
        "FRR (192.0.2.2) -- eth0 == wire0 -- hopguard -- hg0 -- BIRD (192.0.2.1)\n\nBringing up BGP and BFD on both families..."
    );
    let scene = Scene::default();
    let guard = Guard::start_in(&scene.inside, &format!("rates.total = 20000\n{LAB_LINK}{LAB_SESSIONS}"));
    let (bird, frr) = scene.peer(Side::Bird, BIRD_CONFIG);
    println!("\n{}{}", bird.ask("show protocols"), bird.ask("show route"));
    println!(
        "To watch from another terminal:\n  sudo {} top --socket {}",
        binary("hopguard").display(),
        guard.socket().display()
    );
    println!("  sudo nsenter --net={} tcpdump -ni hg0\n", scene.inside.path());

    println!("Flooding for {} s with spoofed SYNs, resets and BFD, and strangers' SYNs...", duration.as_secs());
    let flood = Flood::start(RawSocket::sender(&scene.outside, "eth0"), Scene::attack(), 0, duration);
    if within(duration, || stop.load(Ordering::Relaxed)) {
        return;
    }
    println!("{} frames were sent.\n\n{}", flood.stop().0, succeed(&mut guard.command(&["show"])));
    println!(
        "BGP: {} of 2 established, {} drops. BFD: {} of 2 up, {} drops.",
        frr.established(),
        frr.bgp_drops(),
        frr.bfd_up(),
        frr.bfd_drops()
    );
}
