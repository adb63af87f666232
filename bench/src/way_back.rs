//! A router that sends into its tap as fast as one core can, toward a wire that takes everything.

use std::thread::sleep;
use std::time::Duration;

use hopguard_packet::build::Packet;
use hopguard_tests::{Flood, Namespace, RawSocket, SESSIONS, ip};

use crate::Args;
use crate::program::Program;
use crate::samples::{self, Samples};

const FLOOD: Duration = Duration::from_secs(1);

/// The frames that were sent, and those that reached the wire. `None` if the process did not survive.
fn measure(program: &Program) -> Option<[f64; 2]> {
    let router = Namespace::default();
    router.tap("hg0");
    let mut guard =
        program.start_in(&router, &format!("{SESSIONS}[[link]]\nwire = 'net_null0,no-rx=1'\nrouter = 'tap:hg0'"));
    let frame = Packet::udp(ip("198.51.100.7"), ip("203.0.113.7"), 5000, 5000, &[]).ttl(63).frame().padded();
    // The worker is idle, and the scheduler reads the tap.
    let core = guard.counter("/threads/0/core") as usize;
    let (sent, _) = Flood::start(RawSocket::sender(&router, "hg0"), vec![frame; 64], core, FLOOD).finish();
    sleep(FLOOD / 4);
    guard.process.is_running().then(|| [sent, guard.counter("/outbound/delivered")].map(|frames| frames as f64))
}

pub fn compare(args: &Args) -> String {
    let row = |program: &Program| {
        let survived: Vec<[f64; 2]> = (0..args.rounds).filter_map(|_| measure(program)).collect();
        let of = |figure: fn(&[f64; 2]) -> f64| match survived.is_empty() {
            true => "-".into(),
            false => format!("{:.2}", Samples(survived.iter().map(figure).collect())),
        };
        let (sent, share) =
            (of(|[sent, _]| sent / 1e6 / FLOOD.as_secs_f64()), of(|[sent, delivered]| delivered / sent));
        vec![program.name().into(), format!("{} of {}", survived.len(), args.rounds), sent, share]
    };
    samples::table(&["the way back", "survived", "sent, Mpps", "delivered ÷ sent"], args.programs().map(row))
}
