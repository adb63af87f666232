//! What a hostile or huge capture costs `audit` and `replay`, under a cap on memory.

mod configurations;

use std::io::{BufWriter, Write};
use std::net::Ipv4Addr;
use std::process::{Command, Stdio};
use std::time::Duration;

use hopguard_capture::Writer;
use hopguard_tests::{Folder, binary};

use crate::captures::{block, pcapng, plain};
use crate::{CONFIG, Ran, bgp};

const AUDIT: &[&str] = &["audit", "-", "--emit-config", "--all", "--router", "198.18.0.0/15"];
const REPLAY: &[&str] = &["replay", "-", "--config", "hopguard.toml"];

/// Runs in `folder` with at most `megabytes` of data. What `feed` writes is its standard input.
fn capped(folder: &Folder, megabytes: u64, args: &[&str], feed: impl FnOnce(&mut dyn Write) + Send) -> Ran {
    let mut command = Command::new("prlimit");
    command.arg(format!("--data={}", megabytes << 20)).arg(binary("hopguard")).args(args).current_dir(folder.root());
    let mut child = command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
    let mut stdin = BufWriter::with_capacity(1 << 16, child.stdin.take().unwrap());
    std::thread::scope(|scope| {
        scope.spawn(move || feed(&mut stdin));
        Ran::from(child.wait_with_output().unwrap())
    })
}

fn frames(frames: impl Iterator<Item = Vec<u8>> + Send) -> impl FnOnce(&mut dyn Write) + Send {
    |sink| {
        let mut writer = Writer::new(sink).unwrap();
        frames.for_each(|frame| writer.write(Duration::ZERO, frame[..].into()).unwrap());
    }
}

fn with_config(config: &str) -> Folder {
    let folder = Folder::default();
    folder.write("hopguard.toml", config);
    folder
}

#[test]
fn interfaces_without_end_are_refused_at_a_limit() {
    let empty_comments = [1, 0, 0, 0].repeat(100_000);
    for (interface, count) in [(block(1, &[1, 0], &[]), 700_000), (block(1, &[1, 0], &empty_comments), 1000)] {
        for args in [AUDIT, REPLAY] {
            let ran = capped(&with_config(CONFIG), 256, args, |sink| {
                sink.write_all(&pcapng(&[], &[])).unwrap();
                assert!((0..count).any(|_| sink.write_all(&interface).is_err()), "it was all read");
            });
            ran.refused(&["limit of 65536 interfaces, or of 8388608 bytes"]);
        }
    }
}

#[test]
fn a_claimed_length_of_four_gigabytes_costs_nothing() {
    let whole = bgp("192.0.2.2", "192.0.2.1", 255);
    let folder = with_config(&format!("{CONFIG}[fragments]\nmode = 'verify'"));
    for packet in [whole.fragment(1, 0, 64, true), whole] {
        let mut file = plain(101, &[packet.bytes()]);
        file[36..40].fill(0xff);
        for args in [AUDIT, &[REPLAY, &["--output", "out.pcap"]].concat()] {
            capped(&folder, 64, args, |sink| sink.write_all(&file).unwrap()).ok();
        }
    }
    assert_eq!(std::fs::read(folder.path("out.pcap")).unwrap()[36..40], [0xff; 4]);
}

#[test]
fn ten_times_as_many_sources_as_are_remembered_fit_in_bounded_memory() {
    let template = bgp("2001:2::", "2001:db8::1", 250).frame().bytes();
    let flood = (0..500_000u32).map(|index| [&template[..34], &index.to_be_bytes(), &template[38..]].concat());
    let ran = capped(&Folder::default(), 64, AUDIT, frames(flood)).ok();
    assert!(ran.err.contains("500,000 packets to routing ports are in no confirmed session"), "{}", ran.err);
}

#[test]
fn one_peer_with_sessions_without_end_is_cut_short_at_a_limit() {
    let locals = (0..20_000).map(|index| Ipv4Addr::from_bits(0xc612_0001 + index).to_string());
    let talk = locals.flat_map(|local| [bgp("192.0.2.2", &local, 255), bgp(&local, "192.0.2.2", 255)]);
    let ran = capped(&Folder::default(), 256, AUDIT, frames(talk.map(|packet| packet.frame().bytes()))).ok();
    assert!(ran.err.contains("192.0.2.2 has more than the limit of 4096 sessions"), "{}", ran.err);
    assert!(ran.err.contains("4,096 sessions enforced"), "{}", ran.err);
}

#[test]
fn a_fragment_that_waits_while_the_clock_stands_still_holds_up_no_more_than_the_limit() {
    let (good, low) = (bgp("192.0.2.2", "192.0.2.1", 255), bgp("192.0.2.2", "192.0.2.1", 9));
    // The first datagram turns bad after the second, and so waits behind it.
    let fragments = [good.fragment(1, 0, 32, true), low.fragment(2, 0, 32, true), low.fragment(1, 32, 32, true)];
    let ran = capped(&with_config(&format!("{CONFIG}[fragments]\nmode = 'verify'")), 48, REPLAY, |sink| {
        let mut writer = Writer::new(sink).unwrap();
        for (micros, packet) in (0..).zip(fragments) {
            writer.write(Duration::from_micros(micros), packet.frame().bytes()[..].into()).unwrap();
        }
        let other = good.cut(20).frame().bytes();
        (0..1_400_000).for_each(|_| writer.write(Duration::ZERO, other[..].into()).unwrap());
    });
    assert!(ran.ok().out.contains("1,400,000 trusted, 0 unknown, 3 dangerous"));
}
