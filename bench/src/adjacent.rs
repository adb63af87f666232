//! An adjacent session's latency while another session floods the Trusted lane against `rates.total`.
//!
//! "Inside" is `adjacent_latency`, with a saturated worker that spins. "Outside" is the round trip from a source that
//! shares the scheduler's core, so there the threads sleep.

use std::thread::sleep;
use std::time::Duration;

use hopguard_packet::build::Packet;
use hopguard_tests::ip;
use hopguard_tests::pushed::Trial;

use crate::Args;
use crate::case::{Case, Fate, await_connections};
use crate::program::Program;
use crate::rig::Rig;
use crate::samples::{self, Samples};
use crate::setting::{self, LOOP_FRAMES, PEERS_PORT, Peers, ROUTER_V4, SESSIONS, TOTAL_RATE, v4_peer};

/// Twenty times what the router takes, and slow enough to leave the scheduler most of the core that it shares.
const PUSHED_RATE: f64 = 1e6;
const LENGTH: Duration = Duration::from_millis(500);
/// The flood's own first burst finds nothing waiting, so the appliance counts it too. This makes that under 1%.
const INSIDE_LENGTH: Duration = Duration::from_secs(4);

/// A name, the flooding peer, and its floor, at which it sends.
const FLOODERS: [(&str, &str, u8); 2] =
    [("an adjacent peer", "192.0.2.9", 255), ("a multi-hop peer", "198.51.100.1", 192)];

/// The appliance's own p50 and p99, if it reports them, under a loop that saturates its worker.
fn from_inside(case: &Case, program: &Program) -> [Option<f64>; 2] {
    let hopguard = case.start(program, &case.config(program, "dpdk.idle = 'spin'"));
    sleep(INSIDE_LENGTH);
    let summary = hopguard.stop();
    ["p50_us", "p99_us"].map(|quantile| summary["adjacent_latency"][quantile].as_f64())
}

/// The pusher's p50 and p99, and the probes that it lost.
fn from_outside(args: &Args, program: &Program, sessions: &str, flood: &[Vec<u8>]) -> [Option<f64>; 3] {
    let mut rig = Rig::start(program, sessions, args.ring, &[flood.to_vec()]);
    rig.pusher.send_as_router(&setting::routers_data());
    await_connections(&rig.guard, program);
    let outcome = rig.run(Trial::steady(0, PUSHED_RATE, (PUSHED_RATE * LENGTH.as_secs_f64()) as u64));
    rig.stop();
    let delays = Samples(outcome.delays.iter().map(|delay| delay.as_secs_f64() * 1e6).collect());
    let [p50, p99] = [0.5, 0.99].map(|share| (!delays.0.is_empty()).then(|| delays.quantile(share)));
    [p50, p99, Some(outcome.probes_lost() as f64)]
}

pub fn latency(args: &Args) -> String {
    let mut rows = Vec::new();
    for (name, peer, floor) in FLOODERS {
        let others = setting::sessions(Peers::V4, SESSIONS);
        let sessions = format!("{TOTAL_RATE}\n{others}[[session]]\npeer = '{peer}'\nmin_ttl = {floor}\n");
        let flood =
            setting::loop_of(|random| Packet::tcp(ip(peer), ROUTER_V4, random.u16(1024..), 179).ttl(floor).frame());
        let honest = Packet::tcp(v4_peer(0).into(), ROUTER_V4, PEERS_PORT, 179).frame().padded();
        let mixed = [&[honest], &flood[..LOOP_FRAMES - 1]].concat();
        let case = Case::new(name, sessions.clone(), &mixed, Fate::Delivered("trusted")).established();
        for program in args.programs() {
            let mut columns = <[Samples; 6]>::default();
            for _ in 0..args.rounds {
                let ((inside, outside), stolen) = setting::with_stolen_time(|| {
                    (from_inside(&case, program), from_outside(args, program, &sessions, &flood))
                });
                let values = inside.into_iter().chain(outside).chain([Some(stolen)]);
                columns.iter_mut().zip(values).for_each(|(column, value)| column.0.extend(value));
            }
            let [times @ .., lost, stolen] = columns;
            let name = if program.is_ours() { name.to_owned() } else { format!("the same, {}", program.name()) };
            let times = times.map(|time| if time.0.is_empty() { "–".into() } else { format!("{time:.0}") });
            rows.push([&[name][..], &times, &[lost.0.iter().sum::<f64>().to_string(), stolen.to_string()]].concat());
        }
    }
    samples::table(
        &["flooded by", "inside: p50, µs", "p99", "outside: p50", "p99", "probes lost", "CPU stolen, %"],
        rows,
    )
}
