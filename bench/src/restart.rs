//! A planned restart between real routers, on af_xdp and a tap.

use std::net::UdpSocket;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, sleep};
use std::time::{Duration, Instant};

use hopguard_tests::{BIRD_CONFIG, LAB_SESSIONS, Scene, Side, eventually};
use nix::sys::signal::Signal;

use crate::Args;
use crate::program::Program;
use crate::samples::{self, Samples};

/// Long enough for an evicted neighbour to be found again, and for BFD to give up.
const AFTERMATH: Duration = Duration::from_millis(2500);

/// The longest time during `restart` in which no probe made the round trip to the router.
fn gap(scene: &Scene, restart: impl FnOnce()) -> Duration {
    let router = scene.inside.enter(|| UdpSocket::bind("192.0.2.1:7")).expect("a socket");
    let peer = scene.outside.enter(|| UdpSocket::bind("192.0.2.2:0")).expect("a socket");
    [&router, &peer].iter().for_each(|socket| socket.set_nonblocking(true).expect("a socket"));
    let is_over = AtomicBool::new(false);
    let probe = || {
        let (mut latest, mut longest) = (Instant::now(), Duration::ZERO);
        while !is_over.load(Ordering::Relaxed) {
            let _ = peer.send_to(b"?", "192.0.2.1:7");
            while let Ok((_, from)) = router.recv_from(&mut [0]) {
                let _ = router.send_to(b"!", from);
            }
            longest = longest.max(latest.elapsed());
            while peer.recv(&mut [0]).is_ok() {
                latest = Instant::now();
            }
            sleep(Duration::from_millis(2));
        }
        longest
    };
    thread::scope(|scope| {
        let prober = scope.spawn(probe);
        let restarted = std::panic::catch_unwind(std::panic::AssertUnwindSafe(restart));
        sleep(AFTERMATH);
        is_over.store(true, Ordering::Relaxed);
        restarted.and(prober.join()).unwrap_or_else(|panic| std::panic::resume_unwind(panic))
    })
}

fn measure(program: &Program, rounds: u32) -> (Samples, u32) {
    let (scene, mut gaps, mut noticed) = (Scene::default(), Samples::default(), 0);
    let config = format!("{LAB_SESSIONS}[[link]]\nwire = 'af_xdp:wire0'\nrouter = 'tap:hg0'\n");
    let mut guard = program.start_in(&scene.inside, &config);
    let (bird, frr) = scene.peer(Side::Bird, BIRD_CONFIG);
    for _ in 0..rounds {
        // Both ends start slowly, and then agree on the faster rate.
        eventually("BFD is at its full rate", || bird.ask("show bfd sessions").matches("0.900").count() == 2);
        let before = frr.bfd_drops();
        let restart = || guard.relaunch(Signal::SIGTERM, |ours| scene.inside.enter(|| program.spawn(ours)));
        gaps.0.push(gap(&scene, restart).as_secs_f64());
        noticed += u32::from(frr.bfd_drops() != before);
    }
    (gaps, noticed)
}

pub fn compare(args: &Args) -> String {
    let row = |program: &Program| {
        let (gaps, noticed) = measure(program, args.rounds);
        vec![program.name().into(), format!("{gaps:.2}"), format!("{noticed} of {}", args.rounds)]
    };
    samples::table(&["a planned restart", "gap, s", "BFD at 3 × 300 ms went down"], args.programs().map(row))
}
