//! Configurations that are huge, or that are small but multiply. Each is read, or refused at a limit, under a cap on memory.

use std::net::Ipv4Addr;

use hopguard_tests::Folder;

use crate::Ran;

fn capped(folder: &Folder, text: &str, args: &[&str]) -> Ran {
    folder.write("input", text);
    super::capped(folder, 256, &[args, &["input"]].concat(), |_| {})
}

fn import(daemon: &str, text: &str, router: &str) -> Ran {
    capped(&Folder::default(), text, &["import", daemon, "--all", "--router", router])
}

fn check(text: &str) -> Ran {
    capped(&Folder::default(), text, &["check", "--config"])
}

/// A line for each of the first `count` addresses of 198.18.0.0/15.
fn each(count: u32, line: impl Fn(Ipv4Addr, u32) -> String) -> String {
    (1..=count).map(|number| line(Ipv4Addr::from(0xc612_0000 + number), number)).collect()
}

#[track_caller]
fn assert_counts(ran: Ran, count: &str) {
    let last = ran.ok().err.lines().last().unwrap().to_owned();
    assert!(last.starts_with(count), "{last}");
}

#[test]
fn templates_do_not_multiply_what_they_inherit() {
    let heirs = |kind| each(20_000, |_, number| format!("template {kind} t{number} from t0 {{}}\n"));
    let neighbours = each(20_000, |peer, _| format!("neighbor {peer};"));
    let bfd =
        format!("template bfd t0 {{ {neighbours} }}\n{}protocol bfd from t9 {{ neighbor 192.0.2.2; }}", heirs("bfd"));
    assert_counts(import("bird", &bfd, "192.0.2.1"), "1 session enforced");
    let doubts = format!("template bgp t0 {{ {} }}\n{}", "multihop UNSET;".repeat(20_000), heirs("bgp"));
    assert!(import("bird", &doubts, "192.0.2.1").ok().err.contains("19000 more warnings"));
}

#[test]
fn includes_that_multiply_take_no_memory_or_meet_a_limit() {
    let folder = Folder::default();
    let include =
        |pattern: &str, times| capped(&folder, &format!("include \"{pattern}\";\n").repeat(times), &["import", "bird"]);
    folder.write("set", format!("define A = [{}1];", "1,".repeat(10_000)));
    assert_counts(include("set", 300), "0 sessions");
    folder.write("comment", "#".repeat(1 << 20));
    include("comment", 100).refused(&["64 MiB"]);
    (0..30).for_each(|number| drop(folder.write(&format!("folder{number}/empty"), "")));
    include(&"*/../".repeat(10), 1).refused(&["limit of 500000 file names"]);
}

#[test]
fn many_vrfs_interfaces_and_neighbours_cost_their_sum() {
    let text = each(20_000, |own, number| {
        format!(
            "interface e{number}\n ip address {own}/32\nrouter bgp 1 vrf v{number}\n neighbor 192.0.2.2 remote-as 2\n neighbor 192.0.2.2 update-source e{number}\n{}",
            if number % 2 == 0 { " neighbor 192.0.2.2 ttl-security hops 1\n" } else { "" }
        )
    });
    assert_counts(import("frr", &text, "198.18.0.0/15"), "10,000 sessions enforced, 10000 monitored");
}

#[test]
fn a_long_name_is_not_copied_for_each_peer() {
    let (name, peer) = ("n".repeat(1 << 20), "{ local as 1; neighbor 192.0.2.2 as 2; ttl security;");
    let twins = format!("protocol bgp {peer} }}\n").repeat(2000);
    assert_counts(
        import("bird", &format!("protocol bgp {name} {peer} multihop 2; }}\n{twins}"), "192.0.2.1"),
        "1 session",
    );
}

#[test]
fn peers_times_router_addresses_meet_a_limit() {
    let router = each(3000, |own, _| format!("{own},")) + "192.0.2.1";
    let peers = each(3000, |_, number| format!(" neighbor 198.19.{}.{} remote-as 2\n", number / 256, number % 256));
    import("frr", &format!("router bgp 1\n{peers}"), &router).refused(&["limit of 2000000 pairs", "--router"]);
}

#[test]
fn an_error_is_short_and_cheap_however_long_its_line_or_its_file() {
    let long = "a".repeat(4 << 20);
    let cases = [
        (format!("[[session]]\npeer = '{long}'"), "input:2:8"),
        (format!("[group.{long}]\n[[session]]\ngroup = '{}'", &long[..128]), "input:3:9"),
        (format!("'''{}''' = 1", "\n".repeat(4 << 20)), "input:1:1"),
    ];
    for (text, place) in cases {
        let ran = check(&text);
        assert!(ran.err.len() < 2000, "{:.300}", ran.err);
        ran.refused(&[place]);
    }
}

#[test]
fn groups_and_sessions_do_not_copy_the_lists_that_they_inherit() {
    let (locals, protocols) = (each(64, |own, _| format!("'{own}',")), each(64, |_, port| format!("'tcp/{port}',")));
    let groups = each(100_000, |_, number| format!("[group.g{number}]\n"));
    let sessions =
        each(10_000, |_, number| format!("[[session]]\npeer = '198.19.{}.{}'\n", number / 256, number % 256));
    let ran = check(&format!("[defaults]\nlocal = [{locals}]\nprotocol = [{protocols}]\n{groups}{sessions}")).ok();
    assert!(ran.out.contains("10,000 sessions"), "{:.300}", ran.out);
}

/// About 8 MiB of `part` between `start` and `end`. Each `*` becomes a number of its own.
fn filled(start: &str, part: &str, end: &str) -> String {
    let count = (8 << 20) / part.replace('*', "fffff").len();
    let parts: String = match part.split_once('*') {
        Some((before, after)) => (0..count).map(|number| format!("{before}{number:x}{after}")).collect(),
        None => part.repeat(count),
    };
    format!("{start}{parts}{end}")
}

const BAD_END: &str = "[rates]\ntotal = 0\n";

#[test]
fn millions_of_small_parts_are_refused_at_a_limit_or_at_their_slip() {
    let cases = [
        (filled("", "*=1\n", ""), "limit of 1000 keys in one table", "input:1001:1"),
        (filled("", "[*]\n", ""), "limit of 1000 keys in one table", "input:1001:2"),
        (filled("", "*.a.a.a=1\n", ""), "limit of 1000 keys in one table", "input:1001:1"),
        (filled("a=[", "1,", "]"), "limit of 1000000 items in one list", "input:1:2000004"),
        (filled("session=[", "{a=1},", "]"), "limit of 1000000 items in one list", "input:1:6000010"),
        (filled("\na=", "1.", ""), "limit of 2000 words and marks", "input:2:1"),
        (filled("a=", "[", ""), "max recursion depth", "input:1:83"),
        (filled("", "=\n", ""), "keys cannot be empty", "input:1:1"),
        (filled("", "\n", "oops"), "key with no value", "input:8388609:5"),
        (filled("", "[[session]]\na=1\n", ""), "524288 sessions is more than the limit of 250000", "input:500001:1"),
    ];
    for (text, cause, place) in cases {
        check(&text).refused(&[cause, place]);
    }
}

#[test]
fn a_long_file_is_refused_at_its_last_line_in_little_memory() {
    let lists = [("[router]\naddresses=[", "'::',"), ("[dpdk]\neal_args=[", "'a',")];
    let lists = lists.map(|(start, item)| filled(start, item, "]\n"));
    for text in lists.into_iter().chain([filled("[group]\n", "*.hops=1\n", "")]) {
        check(&format!("{text}{BAD_END}")).refused(&["`total` must be", &format!(":{}:9", text.lines().count() + 2)]);
    }
}

#[test]
fn the_most_sessions_open_in_little_memory_as_blocks_or_as_one_list() {
    let defaults = "[defaults]\nlocal = '2001:db8::1'\nprotocol = 'bgp'\n";
    let peer = |number: u32| format!("peer = '2001:db8:1::{:x}:{:x}'", number >> 16, number & 0xffff);
    let blocks = each(250_000, |_, number| format!("[[session]]\n{}\n", peer(number)));
    let list = format!("session = [{}]\n", each(250_000, |_, number| format!("{{ {} }}, ", peer(number))));
    for sessions in [blocks, list] {
        let ran = check(&format!("{sessions}{defaults}")).ok();
        assert!(ran.out.contains("250,000 sessions"), "{:.300}", ran.out);
    }
}

#[test]
fn a_long_value_in_the_defaults_is_not_read_again_for_each_session() {
    let padding = " ".repeat(4 << 20);
    let defaults = format!("[defaults]\nprotocol = 'bgp'\ngroup = '{padding}g'\npeer = '{padding}192.0.2.2'\n");
    let session = |own, number| format!("[[session]]\nname = '{number}'\nlocal = '192.0.2.1'\ntunnel = '{own}'\n");
    check(&format!("[group.g]\n{defaults}{}{BAD_END}", each(50_000, session))).refused(&["`total` must be"]);
}
