use std::fs;
use std::io::Read;
use std::process::Stdio;

use hopguard_tests::{Folder, hopguard, read_capture};
use serde_json::json;

use crate::{CONFIG, bgp, replay, run};

#[test]
fn each_frame_gets_one_line_and_the_output_holds_what_would_be_delivered() {
    let folder = Folder::default();
    let frames =
        [bgp("192.0.2.2", "192.0.2.1", 250), bgp("192.0.2.1", "192.0.2.2", 1), bgp("2001:db8::2", "2001:db8::1", 9)]
            .map(|packet| packet.frame().bytes());
    let (capture, output) = (folder.capture("in.pcap", &frames), folder.path("out.pcap"));
    let ran = replay(
        &capture,
        &format!("{CONFIG}dangerous = 'drop'"),
        &["--format", "jsonl", "--output", output.to_str().unwrap()],
    )
    .ok();
    assert_eq!(
        ran.out.lines().next().unwrap(),
        r#"{"frame":1,"direction":"in","class":"dangerous","lane":"dangerous","action":"deliver","reason":"low_ttl","session":"v4","ttl":250,"established":false,"service":null}"#
    );
    assert_eq!(
        ran.lines()[1],
        json!({"frame": 2, "direction": "out", "class": null, "lane": null, "action": "deliver", "reason": "ttl_raised", "session": "v4", "ttl": 1, "established": null, "service": null})
    );
    assert_eq!(ran.lines()[2]["action"], "drop");
    assert_eq!(read_capture(&output), [frames[0].clone(), bgp("192.0.2.1", "192.0.2.2", 255).frame().bytes()]);
    assert_eq!(replay(&capture, CONFIG, &["--format", "jsonl", "--direction", "in"]).lines()[1]["reason"], "own_side");
}

#[test]
fn held_fragments_keep_their_place_in_the_output() {
    let (folder, whole) = (Folder::default(), bgp("192.0.2.2", "192.0.2.1", 255));
    let packets = [
        whole.fragment(1, 0, 64, true),
        whole.fragment(2, 0, 64, true),
        whole.clone(),
        whole.fragment(2, 64, 56, false),
    ];
    let capture = folder.capture("in.pcap", packets.map(|packet| packet.frame().bytes()));
    let lines = replay(&capture, &format!("{CONFIG}[fragments]\nmode = 'verify'"), &["--format", "jsonl"]).ok().lines();
    let verdicts: Vec<String> =
        lines.iter().map(|line| format!("{} {}", line["frame"], line["reason"].as_str().unwrap())).collect();
    assert_eq!(verdicts, ["1 fragment_timeout", "2 ttl_ok", "3 ttl_ok", "4 ttl_ok"]);
}

#[test]
fn the_link_option_says_where_the_frames_arrived() {
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", [bgp("2001:db8::2", "2001:db8::1", 255).frame().bytes()]);
    let reason = |link| {
        replay(&capture, &format!("{CONFIG}link = 'ix'"), &["--format", "jsonl", "--link", link])
            .ok()
            .lines()[0]["reason"]
            .clone()
    };
    assert_eq!([reason("ix"), reason("other")], ["ttl_ok", "wrong_link"]);
}

#[test]
fn the_table_names_the_first_frames_of_each_dangerous_kind_and_who_would_be_cut_off() {
    let folder = Folder::default();
    let packets = [
        bgp("192.0.2.2", "192.0.2.1", 255),
        bgp("2001:db8::2", "2001:db8::1", 1),
        bgp("2001:db8::2", "2001:db8::1", 3),
    ];
    let out = replay(&folder.capture("in.pcap", packets.map(|packet| packet.frame().bytes())), CONFIG, &[]).ok().out;
    let out = out.split_whitespace().collect::<Vec<_>>().join(" ");
    for words in [
        "3 frames: 3 from the wire (1 trusted, 0 unknown, 2 dangerous",
        "v6 low_ttl 2 1-3 2, 3",
        "may cut them off (`hopguard audit` says more): v6.",
    ] {
        assert!(out.contains(words), "no {words:?} in: {out}");
    }
}

#[test]
fn an_input_is_never_overwritten() {
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", [bgp("192.0.2.2", "192.0.2.1", 255).frame().bytes()]);
    let before = fs::read(&capture).unwrap();
    replay(&capture, CONFIG, &["--output", capture.to_str().unwrap()]).refused(&["also an input"]);
    assert_eq!(fs::read(&capture).unwrap(), before);
}

#[test]
fn a_reader_that_stops_early_ends_it_quietly_and_the_output_file_is_still_whole() {
    let folder = Folder::default();
    let capture = folder.capture("in.pcap", vec![bgp("192.0.2.2", "192.0.2.1", 255).frame().bytes(); 20_000]);
    folder.write("hopguard.toml", CONFIG);
    for more in [&[][..], &["--output", "out.pcap"]] {
        let mut command = hopguard();
        command
            .current_dir(folder.root())
            .arg("replay")
            .arg(&capture)
            .args(["--config", "hopguard.toml", "--format", "jsonl"])
            .args(more);
        let mut child = command.stdout(Stdio::piped()).stderr(Stdio::piped()).spawn().unwrap();
        child.stdout.take().unwrap().read_exact(&mut [0; 10]).unwrap();
        let ended = child.wait_with_output().unwrap();
        assert_eq!((ended.status.code(), &ended.stderr[..]), (Some(0), &[][..]));
    }
    assert_eq!(read_capture(&folder.path("out.pcap")).len(), 20_000);
}

#[test]
fn each_generated_mix_gets_the_class_it_is_meant_to() {
    let folder = Folder::default();
    let config = format!("{CONFIG}[[session]]\nprotocol = 'bfd'\npeer = '198.51.100.0/24'\nvlan = [5, 6]");
    let (path, capture) = (folder.write("hopguard.toml", &config), folder.path("mix.pcap"));
    let dangerous = ["spoofed-v4", "spoofed-v6", "tagged", "prefix", "icmp-errors", "header-chains", "nested-tunnels"]
        .map(|mix| (mix, "dangerous"));
    let others = [
        ("trusted", "trusted"),
        ("transit", "transit"),
        ("unknown", "unknown"),
        ("expiring", "unknown"),
        ("arp", "unknown"),
        ("fragments", "unknown"),
        ("reflected", "unknown"),
    ];
    for (mix, class) in dangerous.into_iter().chain(others) {
        run(&[&"traffic", &mix, &"--config", &path, &"--output", &capture, &"--count", &"30"]).ok();
        let lines = replay(&capture, &config, &["--format", "jsonl"]).ok().lines();
        assert!(lines.len() == 30 && lines.iter().all(|line| line["class"] == class), "{mix}: {lines:?}");
    }
    run(&[&"traffic", &"prefix", &"--config", &folder.write("plain.toml", CONFIG), &"--output", &capture])
        .refused(&["whose peer is a prefix"]);
}
