//! The GTSM rules, without DPDK: examples of each, and seeded properties.

mod claims;
mod compat;
mod conformance;
mod forwarding;
mod fragments;
mod generate;
mod hiding;
mod overload;
mod page;
mod properties;
mod receiving;
mod reference;
mod sending;
mod table;

use std::io::Write;
use std::net::IpAddr;
use std::sync::{Arc, LazyLock};

use hopguard_config::Machine;
use hopguard_gtsm::{
    BurstVerdicts, Classifier, Established, Evidence, LinkId, Listener, Outcome, Rules, Table, Verdict,
};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Heads, Spare, ethertype};
use hopguard_tests::{SESSIONS, ip};

fn table(config: &str) -> Table {
    Table::new(
        hopguard_config::parse(config, "test", &Machine::default()).unwrap_or_else(|error| panic!("{error}")).rules,
    )
}

/// A table that has heard from the hosts that the reference has.
fn table_of(rules: Rules) -> Table {
    static KNOWN: LazyLock<Established> = LazyLock::new(Established::default);
    let (table, answers) = (Table::new(Arc::new(rules)), reference::HEARD.map(|host| answer_for(host).padded()));
    Listener::default().overhear(&Evidence::new(&table, &KNOWN, &answers, 0), 0b11, 0);
    table
}

/// A host's ARP reply or neighbour advertisement.
fn answer_for(host: &str) -> Frame {
    match ip(host) {
        IpAddr::V4(v4) => {
            let parts: [&[u8]; 4] = [&[0, 1, 8, 0, 6, 4, 0, 2], &[2; 6], &v4.octets(), &[0; 10]];
            Frame::new(ethertype::ARP, parts.concat())
        }
        IpAddr::V6(v6) => Packet::icmp(ip(host), router_for(host), 136, 0, &v6.octets()).frame(),
    }
}

/// The shared sessions, and one for 192.0.2.3 named "x" with `keys`.
fn with_session(keys: &str) -> Table {
    table(&format!("{SESSIONS}[[session]]\nname = 'x'\nprotocol = 'bgp'\npeer = '192.0.2.3'\n{keys}"))
}

/// The router's address in the family of `other`.
fn router_for(other: &str) -> IpAddr {
    ip(if other.contains(':') { "2001:db8::1" } else { "192.0.2.1" })
}

fn bgp(from: &str) -> Packet {
    Packet::tcp(ip(from), router_for(from), 40_000, 179)
}

/// One for each instruction set that this processor has. It names them past the harness, which hides a test's output.
fn classifiers() -> Vec<Classifier> {
    let classifiers: Vec<_> = Classifier::available().collect();
    let names: Vec<_> = classifiers.iter().map(Classifier::instructions).collect();
    std::io::stderr().write_all(format!("(on {}) ", names.join(", ")).as_bytes()).unwrap();
    classifiers
}

/// A burst's verdicts, as a worker that has time gets them.
fn read_all<'a>(
    classifier: &'a mut Classifier,
    table: &Table,
    frames: &[impl hopguard_packet::Frame],
    link: Option<LinkId>,
) -> BurstVerdicts<'a> {
    classifier.judge(table, frames, &Heads::of(frames, &mut Spare::default()), link, || true)
}

/// "class lane action reason session", with "-" for no session.
fn describe(table: &Table, verdict: Verdict) -> String {
    let action = if verdict.action.delivers() { "deliver" } else { "drop" };
    format!(
        "{} {} {action} {} {}",
        verdict.class(),
        verdict.lane,
        verdict.reason,
        verdict.session.map_or("-", |id| table.name(id))
    )
}

/// The verdict on a frame from link 0, on which the plain and the burst path must agree.
#[track_caller]
fn judge(table: &Table, frame: Frame) -> String {
    let frames = [frame.padded()];
    let verdict = read_all(&mut Classifier::default(), table, &frames, Some(LinkId(0))).verdicts[0];
    assert_eq!(table.classify(frames[0][..].into(), Some(LinkId(0))), Outcome::Judged(verdict));
    describe(table, verdict)
}
