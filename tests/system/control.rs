//! `reload`, `show`, `top`, `capture`, metrics and logs.

use std::fs;
use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;
use std::path::Path;
use std::process::{Command, Stdio};

use hopguard_packet::build::Packet;
use hopguard_packet::tcp_flag;
use hopguard_tests::{Folder, Guard, PATIENCE, Process, binary, eventually, ip, number, succeed, within};
use hopguard_traffic::Mix;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{SESSIONS, link, looping, numbered, traffic};

const EXTRA: &str = "[[session]]\nname = 'extra'\nprotocol = 'bgp'\npeer = '192.0.2.3'\n";

fn from(peer: &str, flags: u8, ttl: u8) -> Vec<u8> {
    Packet::segment(ip(peer), ip("192.0.2.1"), [40_000, 179], flags, &[]).ttl(ttl).frame().padded()
}

/// A flood with one Trusted frame and one from 192.0.2.3 in every loop.
fn flooded_link(folder: &Folder) -> String {
    let frames =
        [vec![numbered(0).frame().bytes(), from("192.0.2.3", tcp_flag::ACK, 254)], traffic(Mix::SpoofedV4, 8190)]
            .concat();
    link(&looping(&folder.capture("loop.pcap", frames)), "net_null0")
}

fn session(guard: &Guard, name: &str) -> Value {
    guard.show()["sessions"]
        .as_array()
        .unwrap()
        .iter()
        .find(|session| session["name"] == name)
        .cloned()
        .unwrap_or_default()
}

/// The exit status and the message of a command that must fail.
fn refusal(command: &mut Command) -> (Option<i32>, String) {
    let output = command.output().unwrap();
    (output.status.code(), String::from_utf8_lossy(&output.stderr).into_owned())
}

#[test]
fn two_hundred_reloads_under_a_flood_lose_no_trusted_frame_and_no_memory() {
    let folder = Folder::default();
    let filler: String =
        (0..500).map(|index| format!("[[session]]\nprotocol = 'bgp'\npeer = '2001:2::{index}'\n")).collect();
    let link = flooded_link(&folder);
    // The extra session goes first, so that each reload renumbers the others.
    let (addresses, sessions) = SESSIONS.split_at(SESSIONS.find("[[session]]").unwrap());
    let configs = ["", EXTRA].map(|extra| format!("{addresses}{extra}{sessions}{filler}{link}"));
    let mut guard = Guard::start(&configs[0]);
    let mut memory = Vec::new();
    for round in 1..=200 {
        guard.rewrite(&configs[round % 2]);
        succeed(&mut guard.command(&["reload"]));
        memory.push(guard.process.kilobytes("RssAnon"));
    }
    let peak = |rounds: &[u64]| *rounds.iter().max().unwrap();
    assert!(peak(&memory[150..]) <= peak(&memory[..50]) + 512, "{memory:?}");

    let summary = guard.stop();
    let loops = number(&summary, "/received").div_ceil(8192);
    assert_eq!(
        ["/reloads", "/lanes/trusted/delivered", "/sessions/1/trusted"].map(|counter| number(&summary, counter)),
        [200, loops, loops]
    );
}

#[test]
fn an_added_session_a_removed_one_and_a_new_rate_take_effect() {
    let folder = Folder::default();
    let link = flooded_link(&folder);
    let mut guard = Guard::start(&format!("{SESSIONS}{link}"));
    guard.await_counter("/classes/unknown", 1);

    guard.rewrite(&format!("rates.dangerous = 0{SESSIONS}{EXTRA}{link}"));
    guard.process.signal(Signal::SIGHUP);
    eventually("the new session judges", || session(&guard, "extra")["dangerous"].as_u64() > Some(0));
    eventually("the lane empties", || guard.counter("/lanes/dangerous/queued") == 0);
    let counts = || ["/classes/unknown", "/lanes/dangerous/delivered"].map(|counter| guard.counter(counter));
    let before = counts();
    guard.await_counter("/classes/trusted", guard.counter("/classes/trusted") + 100);
    assert_eq!(counts(), before);

    guard.rewrite(&format!("{SESSIONS}{link}"));
    succeed(&mut guard.command(&["reload"]));
    guard.await_counter("/classes/unknown", before[0] + 1);
    assert_eq!(session(&guard, "extra"), Value::Null);
}

#[test]
fn a_bad_file_or_a_change_that_needs_a_restart_leaves_the_old_configuration_running() {
    let folder = Folder::default();
    let config = format!("{SESSIONS}{}", flooded_link(&folder));
    let guard = Guard::start(&config);
    for (changed, words) in [
        (config.replace("peer", "pear"), "did you mean `peer`"),
        (format!("{config}mtu = 9000"), "changing link.mtu"),
        (format!("dpdk.idle = 'spin'{config}"), "changing dpdk.idle"),
    ] {
        guard.rewrite(&changed);
        let (code, message) = refusal(&mut guard.command(&["reload"]));
        assert!(code == Some(2) && message.contains(words) && message.contains("still running"), "{message}");
    }
    guard.await_counter("/classes/trusted", guard.counter("/classes/trusted") + 1);
    assert_eq!(guard.counter("/reloads"), 0);
}

#[test]
fn the_socket_is_private_and_no_client_can_block_it() {
    let folder = Folder::default();
    let mut guard = Guard::start(&format!("{SESSIONS}{}", flooded_link(&folder)));
    assert_eq!(fs::metadata(guard.socket()).unwrap().permissions().mode() & 0o777, 0o660);
    let connect = || UnixStream::connect(guard.socket()).unwrap();
    let _idle: Vec<_> = (0..200).map(|_| connect()).collect();
    for (request, words) in [(vec![b'x'; 8192], "too long"), (b"{\"what\":1}\n".to_vec(), "does not know this request")]
    {
        let (mut client, mut answer) = (connect(), String::new());
        client.write_all(&request).and_then(|()| client.read_to_string(&mut answer)).unwrap();
        assert!(answer.contains(words), "{answer}");
    }
    // A capture that nobody reads.
    let _stuck =
        guard.command(&["capture", "--count", "1000000000"]).stdout(Stdio::piped()).spawn().map(KilledOnDrop).unwrap();
    guard.await_counter("/classes/trusted", guard.counter("/classes/trusted") + 100);
    assert_eq!(number(&guard.stop(), "/lanes/trusted/dropped"), 0);
    assert!(!guard.socket().exists());
}

struct KilledOnDrop(std::process::Child);

impl Drop for KilledOnDrop {
    fn drop(&mut self) {
        let _ = self.0.kill().and_then(|()| self.0.wait());
    }
}

#[test]
fn a_live_socket_is_not_stolen_and_a_stale_one_is_replaced() {
    let folder = Folder::default();
    let mut first = Guard::start(&format!("{SESSIONS}{}", flooded_link(&folder)));
    let config = first.folder.path("hopguard.toml");
    let (code, message) = refusal(first.command(&["run", "--duration", "0"]).arg("--config").arg(&config));
    assert!(code == Some(2) && message.contains("another instance"), "{message}");
    first.show();

    first.process.signal(Signal::SIGKILL);
    first.process.wait();
    let (code, message) = refusal(&mut first.command(&["show"]));
    assert!(code == Some(1) && message.contains("is `hopguard run` running?"), "{message}");
    succeed(first.command(&["run", "--duration", "0"]).arg("--config").arg(&config));
}

#[test]
fn show_says_in_words_why_a_session_is_down() {
    let folder = Folder::default();
    let peers = [(3, tcp_flag::ACK, 1), (4, tcp_flag::ACK, 254), (5, tcp_flag::RST, 64)];
    let frames = peers.map(|(host, flags, ttl)| from(&format!("192.0.2.{host}"), flags, ttl));
    let sessions: String = peers
        .iter()
        .map(|(host, ..)| format!("[[session]]\nname = 'p{host}'\nprotocol = 'bgp'\npeer = '192.0.2.{host}'\n"))
        .collect();
    let guard = Guard::start(&format!(
        "{SESSIONS}{sessions}{}",
        link(&looping(&folder.capture("loop.pcap", frames)), "net_null0")
    ));
    guard.await_counter("/received", 1000);
    let shown = succeed(&mut guard.command(&["show"]));
    let answers = [
        "p3: Everything from this peer arrives at TTL 1, so it probably lacks GTSM",
        "p4: Everything from this peer arrives at TTL 254, so there is a hop in between",
        "p5: Only resets or ICMP errors are arriving, at TTL 64",
        "v4: Nothing has been seen in either direction",
    ];
    answers.iter().for_each(|answer| assert!(shown.contains(answer), "no {answer:?} in:\n{shown}"));
    assert!(
        number(&session(&guard, "p5"), "/low_ttl_resets") > 0 && number(&session(&guard, "p3"), "/low_ttl_resets") == 0
    );
    assert!(succeed(&mut guard.command(&["show", "--session", "p4"])).contains("set min_ttl = 254"));
    assert_eq!(refusal(&mut guard.command(&["show", "--session", "p9"])).0, Some(2));
}

#[test]
fn top_draws_in_terminals_of_any_size_and_quits_on_q() {
    let folder = Folder::default();
    let guard = Guard::start(&format!("{SESSIONS}{}", flooded_link(&folder)));
    for (rows, columns, words) in [(50, 160, "192.0.2.2"), (12, 44, "dangerous"), (2, 9, "hopguard")] {
        let line = format!(
            "stty rows {rows} cols {columns}; exec {} top --socket {}",
            binary("hopguard").display(),
            guard.socket().display()
        );
        let mut top = Process::spawn(Command::new("script").args(["-qfec", &line, "/dev/null"]));
        top.await_log(words, 1);
        top.type_line("jq");
        assert!(top.wait().success(), "{}", top.log());
    }
}

#[test]
fn top_ends_when_its_terminal_is_gone() {
    let folder = Folder::default();
    let guard = Guard::start(&format!("{SESSIONS}{}", flooded_link(&folder)));
    let (hopguard, socket, id) = (binary("hopguard"), guard.socket(), folder.path("top.pid"));
    let [hopguard, socket, id_file] = [&hopguard, &socket, &id].map(|path| path.display());
    let line = format!("echo -n $$ >{id_file}; stty rows 50 cols 160; exec {hopguard} top --socket {socket}");
    let mut terminal = Process::spawn(Command::new("script").args(["-qfec", &line, "/dev/null"]));
    terminal.await_log("192.0.2.2", 1);
    terminal.signal(Signal::SIGKILL);
    let id = fs::read_to_string(id).unwrap();
    let has_ended = within(PATIENCE, || fs::read_link(format!("/proc/{id}/exe")).is_err());
    assert!(has_ended, "it ran on until killed: {:?}", Command::new("kill").args(["-9", &id]).status());
}

#[test]
fn capture_writes_a_bounded_sample_that_tshark_reads_with_each_verdict() {
    let folder = Folder::default();
    let guard = Guard::start(&format!("{SESSIONS}{EXTRA}{}", flooded_link(&folder)));
    let filters = [
        (
            ["--class", "trusted"],
            "192.0.2.2\tdirection=in class=trusted lane=trusted action=deliver reason=ttl_ok ttl=255 session=v4\n",
        ),
        (
            ["--session", "extra"],
            "192.0.2.3\tdirection=in class=dangerous lane=dangerous action=deliver reason=low_ttl ttl=254 session=extra\n",
        ),
    ];
    for (filter, line) in filters {
        let sample = guard.command(&["capture", "--count", "5"]).args(filter).output().unwrap();
        assert!(sample.status.success());
        let mut tshark = Command::new("tshark");
        tshark
            .args(["-n", "-T", "fields", "-e", "ip.src", "-e", "frame.comment", "-r"])
            .arg(folder.write("sample.pcapng", sample.stdout));
        assert_eq!(succeed(&mut tshark), line.repeat(5));
    }
}

pub(crate) fn metrics_address(guard: &Guard) -> SocketAddr {
    guard.process.log().split("http://").nth(1).unwrap().split('/').next().unwrap().parse().unwrap()
}

pub(crate) fn scrape(guard: &Guard, request: &str) -> String {
    let mut stream = TcpStream::connect(metrics_address(guard)).unwrap();
    let mut page = String::new();
    stream
        .write_all(format!("{request} HTTP/1.1\r\n\r\n").as_bytes())
        .and_then(|()| stream.read_to_string(&mut page))
        .unwrap();
    page
}

#[test]
fn the_metrics_and_the_alert_rules_pass_promtool() {
    let folder = Folder::default();
    let config = format!(
        "metrics.listen = '127.0.0.1:0'{SESSIONS}{}{}",
        EXTRA.replace("extra", r#"a"b\c é"#),
        flooded_link(&folder)
    );
    let guard = Guard::start(&config);
    guard.await_counter("/classes/trusted", 2);
    let page = scrape(&guard, "GET /metrics");
    let metrics = page.split_once("\r\n\r\n").unwrap().1;
    assert!(metrics.contains(r#"hopguard_session_dangerous_packets_total{session="a\"b\\c é"}"#), "{metrics}");
    succeed(
        Command::new("promtool")
            .args(["check", "metrics"])
            .stdin(fs::File::open(folder.write("metrics", metrics)).unwrap()),
    );
    assert!(
        scrape(&guard, "GET /").starts_with("HTTP/1.1 404")
            && scrape(&guard, "POST /metrics").starts_with("HTTP/1.1 405")
    );

    let examples = Path::new(env!("CARGO_MANIFEST_DIR")).join("../config");
    succeed(Command::new("promtool").args(["test", "rules"]).arg(examples.join("alerts.test.yml")));
    let rules = fs::read_to_string(examples.join("alerts.yml")).unwrap();
    for name in rules
        .split(|letter: char| !letter.is_alphanumeric() && letter != '_')
        .filter(|word| word.starts_with("hopguard_"))
    {
        assert!(metrics.contains(&format!("# TYPE {name} ")), "an alert uses {name}, which is not served");
    }

    guard.rewrite(&format!("metrics.per_session = false\n{config}"));
    succeed(&mut guard.command(&["reload"]));
    assert!(!scrape(&guard, "GET /metrics").contains("session=\""));
}

#[test]
fn a_flood_makes_a_few_log_lines_and_they_can_be_json() {
    let folder = Folder::default();
    let mut guard =
        Guard::launch(&format!("{SESSIONS}{}", flooded_link(&folder)), &["--log-format", "json"], Process::spawn);
    guard.process.await_log("Dangerous traffic", 1);
    guard.await_counter("/classes/dangerous", guard.counter("/classes/dangerous") + 5_000_000);
    let lines: Vec<Value> = guard.process.log().lines().map(|line| serde_json::from_str(line).unwrap()).collect();
    let alarms: Vec<_> = lines.iter().filter(|line| line["message"] == "Dangerous traffic").collect();
    assert!(lines.len() < 8 && alarms[0]["sessions"] == "v4" && number(alarms[0], "/packets") > 0, "{lines:#?}");
}
