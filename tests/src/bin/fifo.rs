//! A plain forwarder between two DPDK devices: one queue, first in, first out, as deep as hopguard's
//! Trusted lane. It is the control that shows what the lanes are for.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::{Duration, Instant};

use clap::Parser;
use dpdk::{Device, Eal, Layout, Mempool, PortSettings, Queues, Socket, free_all, ring};

const DEPTH: usize = 8192;
const BURST: usize = 64;
const NAP: Duration = Duration::from_micros(25);

#[derive(Parser)]
struct Args {
    /// A DPDK device string
    wire: String,
    /// A DPDK device string
    router: String,
    /// Packets a second toward the router
    #[arg(long, default_value_t = 1e12)]
    rate: f64,
    /// Stop once the wire has been empty and the queue has drained
    #[arg(long)]
    once: bool,
}

fn main() {
    let args = Args::parse();
    dpdk::tame_signals(|cause| format!("{cause}\n"));
    let stop = Arc::new(AtomicBool::new(false));
    signal_hook::flag::register(signal_hook::consts::SIGTERM, Arc::clone(&stop)).expect("a signal handler");
    let cores = nix::sched::sched_getaffinity(nix::unistd::Pid::from_raw(0)).expect("this thread's cores");
    let eal_args = "--no-pci --no-huge -m256 --no-shconf --no-telemetry --iova-mode=va";
    let eal = Eal::init(&eal_args.split(' ').map(String::from).collect::<Vec<_>>()).expect("the EAL");
    nix::sched::sched_setaffinity(nix::unistd::Pid::from_raw(0), &cores).expect("this thread's cores");
    let pool = Mempool::new(eal, 3 * DEPTH, 2048, Layout::ForDma, Socket::ANY).expect("a pool");
    let open = |devargs: &str| {
        let settings =
            PortSettings { rx_queues: 1, tx_queues: 1, rx_descriptors: 1024, tx_descriptors: 1024, mtu: 1500 };
        let (port, Queues { mut rx, mut tx }) =
            Device::open(eal, devargs).and_then(|device| device.start(settings, pool)).expect("a port");
        let _ = port.receive_everything();
        (rx.remove(0), tx.remove(0))
    };
    let ((mut from_wire, mut to_wire), (mut from_router, mut to_router)) = (open(&args.wire), open(&args.router));
    let (mut producer, mut consumer) = ring(eal, DEPTH, Socket::ANY).expect("a ring");
    println!("running");

    thread::scope(|scope| {
        let receiver = scope.spawn(|| {
            let (_lcore, mut burst) = (eal.enter(), Vec::with_capacity(BURST));
            while !stop.load(Ordering::Relaxed) {
                match from_wire.receive(&mut burst, BURST) {
                    0 if args.once => break,
                    0 => thread::sleep(NAP),
                    _ => drop(producer.enqueue(&mut burst, BURST)),
                }
                free_all(&mut burst);
            }
        });
        let (mut inward, mut outward) = (Vec::with_capacity(BURST), Vec::with_capacity(BURST));
        let (began, mut sent) = (Instant::now(), 0);
        while !stop.load(Ordering::Relaxed) && (!receiver.is_finished() || consumer.waiting() + inward.len() != 0) {
            consumer.dequeue(&mut inward, BURST);
            let due = (began.elapsed().as_secs_f64() * args.rate) as usize - sent;
            let moved = to_router.send(&mut inward, due);
            sent += moved;
            from_router.receive(&mut outward, BURST);
            if moved + to_wire.send(&mut outward, BURST) == 0 {
                thread::sleep(NAP);
            }
        }
    });
}
