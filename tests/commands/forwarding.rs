//! The keys that say what a router forwards, as `check`, `import` and `audit` treat them.

use hopguard_packet::build::Packet;
use hopguard_packet::wrapping::udp::Overlay;
use hopguard_tests::{Folder, ip};

use crate::{CONFIG, Ran, bgp, replay, run};

fn check(config: &str) -> Ran {
    run(&[&"check", &"--config", &Folder::default().write("hopguard.toml", config)])
}

#[test]
fn a_bad_key_is_refused_with_its_line() {
    let service = |keys: &str| format!("[[service]]\nname = 'a'\n{keys}");
    let session = |key: &str| format!("[[session]]\npeer = '192.0.2.2'\nlocal = '192.0.2.1'\n{key}");
    let cases = [
        ("[router]\nsubnets = '192.0.2.1/24'".into(), [":2:", "192.0.2.0/24"]),
        ("[router]\nunresolved = 'shared'".into(), [":2:", "did you mean `share`"]),
        ("[router]\nunresolved = 'share'".into(), [":2:", "subnets = ["]),
        ("[router]\nopens = 'vxlna'".into(), [":2:", "did you mean `vxlan`"]),
        ("[router]\nopens = 'gre'".into(), [":2:", "always opened"]),
        ("[router]\nopens = 'vxlan/0'".into(), [":2:", "1 to 65535"]),
        ("[router]\nopens = ['vxlan',\n'geneve/4789']".into(), [":2:", "both have port 4789"]),
        (service("transit = true\nrate = 5"), [":4:", "remove `rate`"]),
        (service("protocol = 'tcp/9-8'"), [":3:", "the lower first"]),
        (service("protocol = 'ethertype/0800'"), [":3:", "reads through"]),
        (service("protocol = 'ethertype/42'"), [":3:", "from 0600 up"]),
        (service("protocol = 'ethertype/88b8'\nto = '192.0.2.1'"), [":4:", "no IP address"]),
        (service("builtin = true"), [":3:", "no built-in service"]),
        (service("protocol = 'udp/1-99'\n[[service]]\nname = 'b'\nprotocol = 'udp/5-9'"), [":5:", "can never match"]),
        ("[[service]]\nname = 'stp'\nbuiltin = true\nto = '192.0.2.1'".into(), [":4:", "takes only `rate`"]),
        (session("protocol = 'tcp/1-9'"), [":4:", "only a [[service]]"]),
        (session("protocol = 'bgp'\nelsewhere = 'drop'"), [":5:", "ignore"]),
    ];
    cases.iter().for_each(|(config, words)| check(config).refused(words));
}

#[test]
fn check_says_what_is_forwarded_and_what_that_assumes() {
    let keys = "[router]\nsubnets = '192.0.2.0/24'\nunresolved = 'share'\nopens = ['VXLAN', 'vxlan/8472']";
    let nat = "[[service]]\nname = 'nat'\nprotocol = 'tcp/32768-65535'\nto = '192.0.2.1'\ntransit = true";
    let Ran { out, err, .. } = check(&format!("{}elsewhere = 'ignore'\n{nat}", CONFIG.replace("[router]", keys))).ok();
    for words in [
        "(192.0.2.0/24), only hosts",
        "(vxlan, vxlan/8472)",
        "other VRFs",
        "tcp/32768-65535  any to 192.0.2.1  transit",
    ] {
        assert!(out.contains(words), "no {words:?} in: {out}");
    }
    assert_eq!(err, "");
    assert!(check(nat).ok().err.contains("nothing is transit until"));
}

#[test]
fn a_service_with_a_new_built_ins_name_is_the_operators_own_unless_it_says_otherwise() {
    let folder = Folder::default();
    let udp = |port| Packet::udp(ip("203.0.113.9"), ip("192.0.2.1"), 40_000, port, &[]).ttl(60).frame().padded();
    let capture = folder.capture("in.pcap", [udp(520), udp(9)]);
    for (keys, services, warns) in [("", ["rip", "rip"], true), ("builtin = true", ["rip", "udp"], false)] {
        let config = format!("{CONFIG}[[service]]\nname = 'rip'\nrate = 5\n{keys}");
        let lines = replay(&capture, &config, &["--format", "jsonl"]).ok().lines();
        assert_eq!(lines.iter().map(|line| &line["service"]).collect::<Vec<_>>(), services);
        assert_eq!(check(&config).ok().err.contains("add builtin = true"), warns);
    }
}

#[test]
fn import_writes_the_subnets_that_the_file_shows() {
    let folder = Folder::default();
    let text = "interface eth0\n ip address 192.0.2.1/24\n ipv6 address 2001:db8::1/126\n ipv6 address fe80::1/64\n\
                interface lo\n ip address 198.51.100.1/32\n";
    let out = run(&[&"import", &"frr", &folder.write("frr.conf", text), &"--router", &"192.0.2.1"]).ok().out;
    assert!(out.contains("\nsubnets = [\"192.0.2.0/24\", \"2001:db8::/126\"]\n"), "{out}");
}

#[test]
fn what_audit_writes_for_a_session_in_vxlan_trusts_it_and_no_stranger() {
    let in_vxlan = |inner: Packet, from, to| {
        let data = Overlay::Vxlan.wrap(&inner.frame().bridged(), 0).unwrap();
        Packet::udp(ip(from), ip(to), 50_000, 8472, &data).ttl(60).frame().pppoe().padded()
    };
    let heard = |far_end| in_vxlan(bgp("198.51.100.2", "198.51.100.1", 255), far_end, "192.0.2.1");
    let answer = Packet::segment(ip("198.51.100.1"), ip("198.51.100.2"), [179, 40_000], 0x10, &[0xff; 19]);
    let talk = [heard("203.0.113.9"), in_vxlan(answer, "192.0.2.1", "203.0.113.9")];
    let folder = Folder::default();
    let capture = folder.capture("talk.pcap", talk.iter().cycle().take(20).cloned());
    let config = run(&[&"audit", &capture, &"--emit-config", &"--router", &"192.0.2.1,198.51.100.1"]).ok().out;
    assert!(config.contains("\nopens = [\"vxlan/8472\"]\n"), "{config}");

    let capture = folder.capture("in.pcap", [heard("203.0.113.9"), heard("203.0.113.66")]);
    let lines = replay(&capture, &config, &["--format", "jsonl"]).ok().lines();
    assert_eq!(lines.iter().map(|line| &line["reason"]).collect::<Vec<_>>(), ["ttl_ok", "tunnelled"]);
}
