//! Captures as people make them, for `replay` and `audit` alike.

use std::fs::{self, File};
use std::io::{BufWriter, Write};
use std::process::Stdio;
use std::time::Duration;

use flate2::Compression;
use flate2::write::GzEncoder;
use hopguard_capture::Writer;
use hopguard_packet::build::{Frame, Packet};
use hopguard_tests::{Folder, hopguard, ip, read_capture};

use crate::{CONFIG, Ran, bgp, replay, run, run_with};

const ETHERNET: u32 = 1;

fn frames() -> Vec<Vec<u8>> {
    let conversation =
        [("192.0.2.2", "192.0.2.1", 255), ("192.0.2.1", "192.0.2.2", 255), ("2001:db8::2", "2001:db8::1", 64)];
    conversation.repeat(2).into_iter().map(|(from, to, ttl)| bgp(from, to, ttl).frame().bytes()).collect()
}

/// Written here, so that the product's own writer is not what its reader is tested with.
fn pcap(magic: u32, order: fn(u32) -> [u8; 4], link_type: u32, snap: usize, frames: &[Vec<u8>]) -> Vec<u8> {
    let version = if order(1)[0] == 1 { 0x0004_0002 } else { 0x0002_0004 };
    let mut file = [magic, version, 0, 0, snap as u32, link_type].map(order).concat();
    for frame in frames {
        let kept = &frame[..frame.len().min(snap)];
        file.extend([1, 999, kept.len() as u32, frame.len() as u32].map(order).concat());
        file.extend(kept);
    }
    file
}

pub fn plain(link_type: u32, frames: &[Vec<u8>]) -> Vec<u8> {
    pcap(0xa1b2_c3d4, u32::to_le_bytes, link_type, 65_535, frames)
}

pub fn snapped(length: usize, frames: &[Vec<u8>]) -> Vec<u8> {
    pcap(0xa1b2_c3d4, u32::to_le_bytes, ETHERNET, length, frames)
}

pub fn block(kind: u32, words: &[u32], data: &[u8]) -> Vec<u8> {
    let mut body = [words.iter().flat_map(|word| word.to_le_bytes()).collect(), data.to_vec()].concat();
    body.resize(body.len().next_multiple_of(4), 0);
    let length = (body.len() as u32 + 12).to_le_bytes();
    [&kind.to_le_bytes()[..], &length, &body, &length].concat()
}

/// Each frame comes with its interface.
pub fn pcapng(link_types: &[u32], frames: &[(u32, Vec<u8>)]) -> Vec<u8> {
    let mut file = block(0x0a0d_0d0a, &[0x1a2b_3c4d, 1, !0, !0], &[]);
    file.extend(link_types.iter().flat_map(|link_type| block(1, &[*link_type, 0], &[])));
    file.extend(
        frames.iter().flat_map(|(interface, frame)| {
            block(6, &[*interface, 0, 0, frame.len() as u32, frame.len() as u32], frame)
        }),
    );
    file
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = GzEncoder::new(Vec::new(), Compression::none());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn both(file: &[u8]) -> [Ran; 2] {
    let folder = Folder::default();
    let path = folder.write("capture", file);
    [replay(&path, CONFIG, &["--format", "jsonl"]), run(&[&"audit", &path, &"--format", &"jsonl"])]
}

fn results(file: &[u8]) -> [String; 2] {
    both(file).map(|ran| ran.ok().out)
}

#[test]
fn every_form_of_a_capture_gives_the_same_result() {
    let frames = frames();
    let each = |change: fn(&[u8]) -> Vec<u8>| frames.iter().map(|frame| change(frame)).collect::<Vec<_>>();
    let raw = each(|frame| frame[14..].to_vec());
    let offloaded = each(|frame| {
        let at = if frame[12] == 8 { 16 } else { 18 };
        [&frame[..at], &[0, 0], &frame[at + 2..]].concat()
    });
    let mixed: Vec<_> = (0..frames.len()).map(|at| (at as u32 % 2, [&frames, &raw][at % 2][at].clone())).collect();
    let forms = [
        ("big-endian", pcap(0xa1b2_c3d4, u32::to_be_bytes, ETHERNET, 65_535, &frames)),
        ("nanoseconds", pcap(0xa1b2_3c4d, u32::to_le_bytes, ETHERNET, 65_535, &frames)),
        ("big-endian nanoseconds", pcap(0xa1b2_3c4d, u32::to_be_bytes, ETHERNET, 65_535, &frames)),
        ("a short snap length", snapped(68, &frames)),
        ("pcapng with two interfaces", pcapng(&[ETHERNET, 101], &mixed)),
        ("SLL", plain(113, &each(|frame| [&[0, 0], frame].concat()))),
        ("SLL2", plain(276, &each(|frame| [&frame[12..14], &[0; 18], &frame[14..]].concat()))),
        ("raw IP", plain(101, &raw)),
        ("loopback", plain(0, &each(|frame| [&[2, 0, 0, 0], &frame[14..]].concat()))),
        ("gzip", gzip(&plain(ETHERNET, &frames))),
        ("segmentation offload", plain(ETHERNET, &offloaded)),
    ];
    let clean = results(&plain(ETHERNET, &frames));
    assert!(
        clean[0].contains("ttl_ok")
            && clean[0].contains("low_ttl")
            && clean[1].contains("\"ready\"")
            && clean[1].contains("not_255")
    );
    for (name, file) in forms {
        assert_eq!(results(&file), clean, "{name}");
    }
}

#[test]
fn a_snap_length_that_ends_within_the_headers_is_named_as_the_cause() {
    let snapped = |length| results(&snapped(length, &frames()));
    assert!(snapped(30)[0].contains("snapped") && !snapped(30)[0].contains(r#""reason":"malformed""#));
    assert!(snapped(64)[1].contains("The snap length cut the TCP flags off packets from 2001:db8::2"));
}

#[test]
fn a_first_fragment_is_not_blamed_for_what_the_snap_length_hides() {
    let error = bgp("192.0.2.1", "192.0.2.2", 255).unreachable(ip("203.0.113.9")).ttl(60);
    let frames = [64, 16].map(|length| error.fragment(1, 0, length, true).frame().bytes());
    let [replayed, _] = both(&snapped(50, &frames)).map(Ran::ok);
    let reasons: Vec<_> = replayed.lines().iter().map(|line| line["reason"].clone()).collect();
    assert_eq!(reasons, ["snapped", "hidden_headers"]);
}

#[test]
fn a_dash_is_standard_input() {
    let folder = Folder::default();
    let (path, config) =
        (folder.write("capture", gzip(&plain(ETHERNET, &frames()))), folder.write("hopguard.toml", CONFIG));
    let stdin = || Stdio::from(File::open(&path).unwrap());
    let piped = [
        run_with(stdin(), &[&"replay", &"-", &"--config", &config, &"--format", &"jsonl"]),
        run_with(stdin(), &[&"audit", &"-", &"--format", &"jsonl"]),
    ];
    assert_eq!(piped.map(|ran| ran.ok().out), results(&plain(ETHERNET, &frames())));
}

#[test]
fn a_last_record_that_is_cut_off_gives_the_results_so_far_and_a_warning() {
    let frames = frames();
    let so_far = results(&plain(ETHERNET, &frames[..5]));
    let as_pcapng = pcapng(&[ETHERNET], &frames.iter().map(|frame| (0, frame.clone())).collect::<Vec<_>>());
    for file in [plain(ETHERNET, &frames), as_pcapng, gzip(&plain(ETHERNET, &frames))] {
        for (ran, expected) in both(&file[..file.len() - 30]).into_iter().zip(&so_far) {
            assert!(ran.err.contains("warning: the capture is cut off after frame 5"), "{}", ran.err);
            assert_eq!(&ran.ok().out, expected);
        }
    }
}

#[test]
fn what_cannot_be_read_is_named() {
    let mut too_long = plain(ETHERNET, &frames());
    too_long[32..36].copy_from_slice(&u32::MAX.to_le_bytes());
    let files: [(&[u8], &str); 6] = [
        (&plain(127, &frames()), "IEEE802_11_RADIOTAP"),
        (&pcapng(&[127], &[(0, vec![0; 60])]), "IEEE802_11_RADIOTAP"),
        (&too_long, "longer than the limit"),
        (CONFIG.as_bytes(), "not a pcap or pcapng"),
        (&[0x28, 0xb5, 0x2f, 0xfd, 0], "zstd -dc"),
        (&[], "empty"),
    ];
    for (file, words) in files {
        both(file).iter().for_each(|ran| ran.refused(&[words]));
    }
}

/// The peak memory, in KiB, of a command that is piped `count` frames.
fn peak_memory(args: &[&str], count: u32, frame: impl Fn(u32) -> Vec<u8>) -> u64 {
    let folder = Folder::default();
    folder.write("hopguard.toml", format!("{CONFIG}[fragments]\nmode = 'verify'"));
    let mut child = hopguard()
        .current_dir(folder.root())
        .args(args)
        .stdin(Stdio::piped())
        .stdout(Stdio::null())
        .stderr(Stdio::null())
        .spawn()
        .unwrap();
    let mut writer = Writer::new(BufWriter::with_capacity(1 << 16, child.stdin.take().unwrap())).unwrap();
    (0..count).for_each(|index| {
        writer.write(Duration::from_micros(100 * u64::from(index)), frame(index)[..].into()).unwrap()
    });
    let pipe = writer.finish().unwrap();
    let status = fs::read_to_string(format!("/proc/{}/status", child.id())).unwrap();
    drop(pipe);
    assert!(child.wait().unwrap().success());
    status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap()
}

#[test]
fn a_gigabyte_replays_in_the_memory_of_a_hundred_megabytes() {
    let whole = Packet::segment(ip("192.0.2.2"), ip("192.0.2.1"), [40_000, 179], 0x10, &[0; 930]).ttl(60);
    let bytes = whole.frame().bytes();
    let frame = |index: u32| {
        if index.is_multiple_of(100) {
            whole.fragment(index / 100, 0, 944, true).frame().bytes()
        } else {
            bytes.clone()
        }
    };
    let [small, large] = [100_000, 1_000_000]
        .map(|count| peak_memory(&["replay", "-", "--config", "hopguard.toml", "--format", "jsonl"], count, frame));
    assert!(large <= small + 1024, "{small} KiB grew to {large} KiB");
}

#[test]
fn an_audit_stays_bounded_under_a_flood_of_random_sources() {
    let template = bgp("2001:2::", "2001:db8::1", 250).frame().bytes();
    let frame =
        |index: u32| [&template[..34], &index.wrapping_mul(2_654_435_761).to_be_bytes(), &template[38..]].concat();
    let [small, large] = [150_000, 600_000].map(|count| peak_memory(&["audit", "-"], count, frame));
    assert!(large <= small + small / 8, "{small} KiB grew to {large} KiB");
}

/// The headers that each link type may put before IPv4, IPv6, a label and something else.
fn link_headers() -> Vec<(u32, [Vec<u8>; 4])> {
    let after = |start: &[u8], kinds: &[Vec<u8>; 4]| kinds.each_ref().map(|kind| [start, kind].concat());
    let words = |words: [u16; 4]| words.map(|word| word.to_be_bytes().to_vec());
    let (ethertypes, protocols) = (words([0x0800, 0x86dd, 0x8847, 0x8035]), words([0x21, 0x57, 0x281, 0xc021]));
    let (ethernet, hdlc, ppp) =
        (after(&[0; 12], &ethertypes), after(&[0x0f, 0], &ethertypes), after(&[0xff, 3], &protocols));
    let compressed = [vec![0x21], vec![0x57], vec![2, 0x81], vec![0x23]];
    let snap = after(&[3, 0, 0x80, 0, 0, 0], &ethertypes);
    let nlpids = [vec![3, 0xcc], vec![3, 0x8e], snap[2].clone(), vec![3, 0x08]];
    let (dlci, junos, extended) = (&[0x18, 0x41], b"MGC\x00", b"MGC\x80\x00\x03\x03\x01\x01");
    let stripped = |order: fn(u32) -> [u8; 4]| [2, 6, 5, 10].map(|number| order(number).to_vec());
    vec![
        (104, hdlc.clone()),
        (112, after(&[0x8f, 0], &ethertypes)),
        (205, after(&[1], &hdlc)),
        (9, ppp.clone()),
        (9, protocols.clone()),
        (9, compressed.clone()),
        (9, after(&[0xff, 3, 0, 0x31, 0, 1], &ethernet)),
        (50, after(&[0xff, 3], &compressed)),
        (50, hdlc.clone()),
        (51, after(&[0x11, 0, 0, 1, 0, 200], &protocols)),
        (166, after(&[1, 3], &protocols)),
        (204, after(&[1], &ppp)),
        (107, after(dlci, &ethertypes)),
        (107, after(dlci, &nlpids)),
        (107, after(dlci, &snap)),
        (107, after(&[0x18, 0x40, 0x01, 3, 0], &[vec![0xcc], vec![0x8e], snap[2][2..].to_vec(), vec![0x83]])),
        (107, after(&[0x18, 0x40, 0x02, 0x05], &nlpids)),
        (107, after(&[0x18, 0x41, 3, 0xcf], &protocols)),
        (107, after(&[0x18, 0x41, 3, 0, 0x80, 0, 0x80, 0xc2, 0, 7], &ethernet)),
        (206, after(&[0, 0x18, 0x41], &nlpids)),
        (178, after(junos, &ethernet)),
        (178, after(extended, &ethernet)),
        (178, after(b"MGC\x03", &stripped(u32::to_le_bytes))),
        (178, after(b"MGC\x83\x00\x03\x03\x01\x01", &stripped(u32::to_be_bytes))),
        (167, after(junos, &ethernet)),
        (179, after(extended, &ppp)),
        (180, after(junos, &after(dlci, &nlpids))),
        (181, after(junos, &hdlc)),
    ]
}

#[test]
fn the_link_types_of_routers_are_read_and_written_as_ethernet() {
    let frames = [
        bgp("192.0.2.2", "192.0.2.1", 255).frame(),
        bgp("2001:db8::2", "2001:db8::1", 64).frame(),
        // A label whose first four bits look like IPv4's.
        bgp("192.0.2.2", "192.0.2.1", 255).frame().label(0x45000, 254),
        Frame::new(0x8035, vec![0x83; 40]),
    ]
    .map(|frame| frame.bytes());
    let (folder, expected) = (Folder::default(), results(&plain(ETHERNET, &frames)));
    let output = folder.path("out.pcap");
    for (link_type, headers) in link_headers() {
        let saved: Vec<_> =
            headers.iter().zip(&frames).map(|(header, frame)| [header, &frame[14..]].concat()).collect();
        let as_pcapng = pcapng(&[link_type], &saved.iter().map(|frame| (0, frame.clone())).collect::<Vec<_>>());
        assert_eq!(results(&as_pcapng), expected, "{link_type}: {headers:02x?}");

        let capture = folder.write("in.pcap", plain(link_type, &saved));
        let ran = replay(&capture, CONFIG, &["--format", "jsonl", "--output", output.to_str().unwrap()]);
        assert_eq!(ran.ok().out, expected[0], "{link_type}: {headers:02x?}");
        let written = read_capture(&output);
        assert!((0..3).all(|at| written[at][12..] == frames[at][12..]), "{link_type}: {written:02x?}");
    }
}

#[test]
fn a_frame_that_ends_within_its_link_header_is_malformed() {
    let headers = link_headers();
    let link_types: Vec<u32> = headers.iter().map(|(link_type, _)| *link_type).collect();
    let cuts: Vec<_> = (0..)
        .zip(&headers)
        .flat_map(|(interface, (_, [v4, ..]))| (0..=v4.len()).map(move |length| (interface, v4[..length].to_vec())))
        .collect();
    let [replayed, _] = both(&pcapng(&link_types, &cuts)).map(Ran::ok);
    let reasons: Vec<_> = replayed.lines().iter().map(|line| line["reason"].clone()).collect();
    assert_eq!(reasons, vec!["malformed"; cuts.len()]);
}
