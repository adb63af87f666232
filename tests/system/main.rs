//! The running appliance, on real DPDK drivers, kernels and routing daemons. These need root, and run one
//! at a time. They count packets; none of them times anything.

mod clients;
mod control;
mod dashboard;
mod deaths;
mod diagnosis;
mod down;
mod drivers;
mod echo;
mod edge;
mod floods;
mod forwarded;
mod import;
mod isolation;
mod kernel;
mod lab;
mod lifecycle;
mod links;
mod manual;
mod matrix;
mod overlay;
mod overload;
mod pushed;
mod refusals;
mod restarts;
mod survival;
mod undeclared;
mod way_back;

use std::path::Path;

use hopguard_config::Machine;
use hopguard_packet::build::Packet;
use hopguard_packet::tcp_flag;
use hopguard_tests::{SESSIONS, ip};
use hopguard_traffic::{Generator, Mix};

const MARK: &[u8] = b"numbered";

fn link(wire: &str, router: &str) -> String {
    format!("\n[[link]]\nwire = '{wire}'\nrouter = '{router}'\n")
}

fn reading(capture: &Path) -> String {
    format!("net_pcap0,rx_pcap={}", capture.display())
}

fn looping(capture: &Path) -> String {
    reading(capture) + ",infinite_rx=1"
}

fn writing(capture: &Path) -> String {
    format!("net_pcap1,tx_pcap={}", capture.display())
}

fn traffic(mix: Mix, count: usize) -> Vec<Vec<u8>> {
    let config = hopguard_config::parse(SESSIONS, "test", &Machine::default()).unwrap();
    let mut generator = Generator::new(&config.rules, 1);
    (0..count).map(|_| generator.frame(mix).unwrap().padded()).collect()
}

/// A Trusted packet of session "v4" that ends with `number`.
fn numbered(number: u32) -> Packet {
    Packet::segment(
        ip("192.0.2.2"),
        ip("192.0.2.1"),
        [40_000, 179],
        tcp_flag::ACK,
        &[MARK, &number.to_be_bytes()].concat(),
    )
}

/// The numbers among `frames`, in order of arrival.
fn numbers(frames: &[Vec<u8>]) -> Vec<u32> {
    let number = |frame: &Vec<u8>| {
        frame.split_last_chunk().filter(|(rest, _)| rest.ends_with(MARK)).map(|(_, last)| u32::from_be_bytes(*last))
    };
    frames.iter().filter_map(number).collect()
}
