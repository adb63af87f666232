//! The GTSM rules, without DPDK: examples of each, and seeded properties.

mod claims;
mod compat;
mod conformance;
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

use hopguard_config::Machine;
use hopguard_gtsm::{BurstVerdicts, Classifier, LinkId, Outcome, Table, Verdict};
use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Heads, Spare};
use hopguard_tests::{SESSIONS, ip};

fn table(config: &str) -> Table {
    Table::new(
        hopguard_config::parse(config, "test", &Machine::default()).unwrap_or_else(|error| panic!("{error}")).rules,
    )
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
