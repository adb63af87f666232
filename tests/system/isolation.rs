//! No flood costs a Trusted frame.

use std::fs;
use std::path::PathBuf;
use std::process::Command;

use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, Guard, Namespace, Process, RawSocket, binary, ip, number, read_capture, succeed};
use hopguard_traffic::Mix;
use nix::sys::signal::Signal;
use serde_json::Value;

use crate::{SESSIONS, link, looping, numbered, numbers, reading, traffic, writing};

const TRUSTED: u32 = 1000;
/// Flood frames for each Trusted one.
const RATIO: usize = 200;
const ROUTER_RATE: u32 = 20_000;

/// Where a flood's frames wait beside the Trusted ones.
#[derive(Clone, Copy, PartialEq)]
enum Waits {
    Anywhere,
    ForATap,
    /// Its own policy or rate drops it.
    Nowhere,
}

/// Each kind of flood: a name, its frames, and settings that go before the sessions.
fn floods() -> Vec<(&'static str, Vec<Vec<u8>>, &'static str, Waits)> {
    let greedy = Packet::tcp(ip("2001:db8::2"), ip("2001:db8::1"), 40_000, 179).frame().bytes();
    vec![
        ("Dangerous", traffic(Mix::SpoofedV4, 1000), "rates.dangerous = 1000000000", Waits::Anywhere),
        ("Unknown", traffic(Mix::Unknown, 1000), "", Waits::Anywhere),
        ("expiring transit", traffic(Mix::Expiring, 1000), "", Waits::Anywhere),
        ("transit", traffic(Mix::Transit, 1000), "", Waits::ForATap),
        ("fragments", traffic(Mix::Fragments, 1000), "", Waits::Anywhere),
        ("fragments under verify", traffic(Mix::Fragments, 20_000), "fragments.mode = 'verify'", Waits::Nowhere),
        ("tunnels and header chains", traffic(Mix::Costly, 1000), "rates.dangerous = 1000000000", Waits::Anywhere),
        ("ARP", traffic(Mix::Arp, 1000), "", Waits::Anywhere),
        ("another session over its rate", vec![greedy], "", Waits::Nowhere),
    ]
}

fn mixed(folder: &Folder, flood: &[Vec<u8>]) -> PathBuf {
    let mut flood = flood.iter().cycle().cloned();
    folder.capture(
        "in.pcap",
        (0..TRUSTED).flat_map(|n| flood.by_ref().take(RATIO).chain([numbered(n).frame().bytes()]).collect::<Vec<_>>()),
    )
}

fn all() -> Vec<u32> {
    (0..TRUSTED).collect()
}

/// Holds the router to one frame a second until the whole capture is in, and then lets it go at `rates`. What
/// waited together then leaves by priority alone, however fast the machine is.
fn hold_then_release(config: &str, rates: &str, spawn: impl FnOnce(&mut Command) -> Process) -> Value {
    let mut guard = Guard::launch(&format!("rates.total = 1\n{config}"), &["--duration", "600"], spawn);
    guard.await_counter("/received", u64::from(TRUSTED) * (RATIO as u64 + 1));
    guard.rewrite(&format!("{rates}\n{config}"));
    succeed(&mut guard.command(&["reload"]));
    guard.stop()
}

/// The Trusted lane can hold the whole run, so its frames must not only arrive but overtake most of the flood.
#[track_caller]
fn assert_trusted_frames_came_first(name: &str, arrivals: &[Vec<u8>], flood_waited: bool) {
    assert_eq!(numbers(arrivals), all(), "{name}");
    let after = arrivals.iter().rev().take_while(|frame| numbers(std::slice::from_ref(*frame)).is_empty()).count();
    let before = arrivals.len() - after - all().len();
    assert!(!flood_waited || 2 * before < after, "{name}: {before} came before the last Trusted frame, {after} after");
}

#[test]
fn at_the_routers_rate_every_trusted_frame_arrives_first_and_in_order_where_a_fifo_loses_them() {
    for (name, flood, settings, waits) in floods() {
        let folder = Folder::default();
        let (input, output) = (mixed(&folder, &flood), folder.path("out.pcap"));
        let config = format!("{settings}{SESSIONS}rate = 100{}", link(&reading(&input), &writing(&output)));
        hold_then_release(&config, &format!("rates.total = {ROUTER_RATE}"), Process::spawn);
        assert_trusted_frames_came_first(name, &read_capture(&output), waits == Waits::Anywhere);

        let mut fifo = Command::new(binary("fifo"));
        assert!(
            Process::spawn(fifo.args([
                reading(&input),
                writing(&output),
                format!("--rate={ROUTER_RATE}"),
                "--once".into()
            ]))
            .wait()
            .success()
        );
        assert!(
            numbers(&read_capture(&output)).len() < all().len(),
            "{name}: a FIFO lost nothing, so this proves nothing"
        );
    }
}

#[test]
fn toward_a_tap_every_trusted_frame_arrives_first_and_in_order() {
    for (name, flood, settings, waits) in floods() {
        let (folder, namespace) = (Folder::default(), Namespace::default());
        namespace.tap("hg0");
        let tap = RawSocket::listener(&namespace, "hg0");
        let config = format!("{settings}{SESSIONS}rate = 100{}", link(&reading(&mixed(&folder, &flood)), "tap:hg0"));
        let summary = hold_then_release(&config, "", |command| namespace.spawn(command));
        assert_trusted_frames_came_first(name, &tap.arrivals(), waits != Waits::Nowhere);
        assert!(number(&summary, "/dropped") > 0, "{name}: the tap took everything, so this proves nothing");
    }
}

#[test]
fn the_scheduler_writes_to_a_tap_and_a_worker_never_does() {
    let (folder, namespace) = (Folder::default(), Namespace::default());
    let wire = looping(&folder.capture("in.pcap", traffic(Mix::Shuffled, 1000)));
    let guard = Guard::start_in(&namespace, &format!("{SESSIONS}{}", link(&wire, "tap:hg0")));
    guard.await_counter("/delivered", 10_000);
    let writes = |name: &str| -> u64 {
        let threads =
            fs::read_dir(format!("/proc/{}/task", guard.process.id())).unwrap().map(|entry| entry.unwrap().path());
        let mut named =
            threads.filter(|thread| fs::read_to_string(thread.join("comm")).is_ok_and(|own| own.trim() == name));
        let calls = fs::read_to_string(named.next().unwrap().join("io")).unwrap();
        calls.lines().find_map(|line| line.strip_prefix("syscw: ")).unwrap().parse().unwrap()
    };
    assert!(writes("scheduler") >= 10_000 && writes("worker-0") == 0);
}

#[test]
fn flooded_lanes_divide_the_total_rate_and_dangerous_gets_none_of_it() {
    let folder = Folder::default();
    let kinds = [Mix::Trusted, Mix::Arp, Mix::Unknown, Mix::SpoofedV4].map(|mix| traffic(mix, 64));
    let wire = looping(&folder.capture("in.pcap", kinds.concat()));
    let guard =
        Guard::start(&format!("rates = {{ total = 9000, dangerous = 1000000 }}{SESSIONS}{}", link(&wire, "net_null0")));
    let lanes = || {
        let report = guard.show();
        ["trusted", "on_link", "unknown", "dangerous"].map(|lane| number(&report, &format!("/lanes/{lane}/delivered")))
    };
    guard.await_counter("/delivered", 1000);
    let before = lanes();
    guard.await_counter("/lanes/on_link/delivered", before[1] + 1000);
    let after = lanes();
    let [trusted, on_link, unknown, dangerous] = [0, 1, 2, 3].map(|lane| after[lane] - before[lane]);
    let is_about = |count: u64, expected: u64| count.abs_diff(expected) < expected / 10;
    assert!(is_about(trusted, 7 * on_link) && is_about(unknown, on_link) && dangerous == 0, "{before:?} {after:?}");
}

#[test]
fn the_lanes_share_the_rate_for_fragments() {
    let folder = Folder::default();
    let fragment = Packet::udp(ip("203.0.113.9"), ip("192.0.2.1"), 53, 40_000, &[]).fragment(1, 8, 8, true);
    // An odd count, so that bursts start with each kind in turn.
    let frames = (0..101).map(|at| fragment.clone().ttl([60, 255][at % 2]).frame().padded());
    let wire = looping(&folder.capture("in.pcap", frames));
    let mut guard = Guard::start(&format!("rates.fragments = 2000{SESSIONS}{}", link(&wire, "net_null0")));
    guard.await_counter("/delivered", 2000);
    let summary = guard.stop();
    for lane in ["on_link", "unknown"] {
        assert!(
            4 * number(&summary, &format!("/lanes/{lane}/delivered")) > number(&summary, "/delivered"),
            "{summary}"
        );
    }
}

#[test]
fn each_rate_holds_its_own_traffic() {
    let folder = Folder::default();
    let frames = [Mix::SpoofedV4, Mix::Expiring, Mix::Arp, Mix::Trusted].map(|mix| traffic(mix, 64)).concat();
    let rates = "rates = { on_link = 300, unknown = 200 }\ndefaults.rate = 400";
    let fragments = looping(&folder.capture("fragments.pcap", traffic(Mix::Fragments, 64)));
    let cases = [
        (
            rates,
            looping(&folder.capture("in.pcap", frames)),
            vec![("dangerous", 100), ("unknown", 200), ("on_link", 300), ("trusted", 800)],
        ),
        ("rates.fragments = 500", fragments, vec![("unknown", 500)]),
    ];
    for (rates, wire, limits) in cases {
        let mut guard = Guard::start(&format!("{rates}{SESSIONS}{}", link(&wire, "net_null0")));
        limits.iter().for_each(|(lane, rate)| guard.await_counter(&format!("/lanes/{lane}/delivered"), *rate));
        let summary = guard.stop();
        for (lane, rate) in limits {
            let allowed = 128.0 + rate as f64 * summary["seconds"].as_f64().unwrap();
            assert!(number(&summary, &format!("/lanes/{lane}/delivered")) as f64 <= allowed, "{lane}: {summary}");
        }
    }
}

#[test]
fn a_router_port_that_stops_taking_frames_stalls_no_worker_and_exhausts_no_pool() {
    let folder = Folder::default();
    let frames = [Mix::Trusted, Mix::Shuffled, Mix::Arp, Mix::Fragments].map(|mix| traffic(mix, 500)).concat();
    let (wire, socket) = (looping(&folder.capture("in.pcap", frames)), folder.path("vhost.sock").display().to_string());
    let mut guard = Guard::start(&format!(
        "fragments.mode = 'verify'{SESSIONS}{}",
        link(&wire, &format!("net_vhost0,iface={socket}"))
    ));
    let mut router = Process::spawn(
        Command::new(binary("fifo")).args([&format!("net_virtio_user0,path={socket}"), "net_null0,no-rx=1"]),
    );
    guard.await_counter("/lanes/trusted/delivered", 10_000);

    router.signal(Signal::SIGSTOP);
    // Many times what the pool holds, so every lane is full and the worker has gone on receiving.
    guard.await_counter("/received", guard.counter("/received") + 1_000_000);
    guard.await_counter("/lanes/trusted/queued", 8192);
    let stalled = guard.counter("/delivered");
    guard.await_counter("/received", guard.counter("/received") + 1_000_000);
    assert_eq!((guard.counter("/delivered"), guard.counter("/links/0/wire/rx_no_mbuf")), (stalled, 0));

    router.signal(Signal::SIGCONT);
    guard.await_counter("/delivered", stalled + 20_000);
    guard.stop();
}

#[test]
fn under_a_flood_of_low_fragments_memory_stays_flat_and_clean_datagrams_complete() {
    let folder = Folder::default();
    let parts = numbered(0).fragments(1, 16);
    // More than the buffer holds comes between a datagram's two parts.
    let flood: Vec<_> = (2..12_002).map(|id| numbered(0).ttl(60).fragment(id, 16, 16, true).frame().padded()).collect();
    let frames = [&[parts[0].frame().padded()], &flood[..6000], &[parts[1].frame().padded()], &flood[6000..]].concat();
    let settings = "fragments = { mode = 'verify', timeout_ms = 60000 }\ndpdk.overload = 'read'";
    let mut guard = Guard::start(&format!(
        "{settings}{SESSIONS}{}",
        link(&looping(&folder.capture("in.pcap", &frames)), "net_null0")
    ));
    guard.await_counter("/received", 500_000);
    let before = guard.process.kilobytes("VmRSS");
    guard.await_counter("/received", guard.counter("/received") + 3_000_000);
    let after = guard.process.kilobytes("VmRSS");
    assert!(after <= before + 1024, "{before} KiB grew to {after} KiB");
    let summary = guard.stop();
    let completed = (number(&summary, "/received") + 6000) / frames.len() as u64;
    assert_eq!(number(&summary, "/lanes/trusted/delivered"), 2 * completed);
}
