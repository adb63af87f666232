//! What `check` says of sessions that cannot work as written.

use hopguard_tests::Folder;

use crate::{Ran, run};

const V4: &str = "peer = '192.0.2.2'\nlocal = '192.0.2.1'";
const V6: &str = "peer = '2001:db8::2'\nlocal = '2001:db8::1'";
const LINK_LOCAL: &str = "peer = 'fe80::2'";

fn check(config: &str) -> Ran {
    run(&[&"check", &"--config", &Folder::default().write("hopguard.toml", config)]).ok()
}

fn session(protocol: &str, addresses: &str, more: &str) -> Ran {
    check(&format!("[[session]]\nname = 's'\nprotocol = {protocol}\n{addresses}\n{more}"))
}

#[test]
fn a_session_that_cannot_work_as_written_gets_a_warning() {
    let cases = [
        ("'ip/89'", V4, "", "hellos will not leave with TTL 255"),
        ("'ip/89'", LINK_LOCAL, "", "hellos will not leave with TTL 255"),
        ("['bgp', 'ip/103']", V4, "", "multicast"),
        ("'ip/88'", V4, "", "multicast"),
        ("'ip/2'", V4, "", "multicast"),
        ("'udp/520'", V4, "", "multicast"),
        ("'udp/646'", V4, "", "multicast"),
        ("'udp/6696'", LINK_LOCAL, "", "multicast"),
        ("'udp/646'", "peer = '192.0.2.2'\nlocal = '224.0.0.2'", "send = 'keep'", "usually have TTL 1"),
        ("'ip/103'", "peer = 'fe80::2'\nlocal = '::/0'", "send = 'keep'", "usually have TTL 1"),
        ("['bfd', 'udp/3785']", V6, "", "comes back at TTL 254"),
        ("'ip/17'", V6, "", "comes back at TTL 254"),
        ("'udp/3785'", V4, "min_ttl = 254", "address at both ends"),
        ("'bfd-multihop'", V4, "", "set `hops` or `min_ttl`"),
        ("'udp/4784'", V6, "", "multihop BFD"),
        ("'udp/7784'", V6, "", "S-BFD"),
        ("'micro-bfd'", V4, "vlan = 10", "untagged"),
        ("'vrrp'", V6, "", "fe80:: address"),
        ("'udp/521'", V6, "", "fe80:: address"),
        ("'bgp'", "peer = '2001:db8::2'\nlocal = 'fe80::1'", "", "one scope"),
        ("'bfd'", "peer = '169.254.0.2'\nlocal = '192.0.2.1'", "", "one scope"),
        ("'bgp'", "peer = '192.0.2.2'\nlocal = '0.0.0.0'", "", "leave `local` out"),
        ("'bgp'", "peer = '2001:db8::2'\nlocal = '::'", "", "leave `local` out"),
        ("'ip/58'", V4, "", "address family"),
        ("'msdp'", V6, "", "address family"),
        ("'bgp'", V6, "tunnel = '203.0.113.9'", "inside a tunnel"),
        ("'bgp'", V4, "min_ttl = 1", "accepts any TTL"),
        ("'bgp'", V4, "[router]\naddresses = ['192.0.2.2']", "must be the far end"),
    ];
    for (protocol, addresses, more, words) in cases {
        let err = session(protocol, addresses, more).err;
        assert!(err.starts_with("warning: session \"s\": ") && err.contains(words), "{protocol} {addresses}: {err}");
    }
}

#[test]
fn a_session_that_works_gets_none() {
    let cases = [
        ("['bgp', 'bfd', 'ldp', 'msdp', 'micro-bfd', 'vrrp']", V4, ""),
        ("['bgp', 'bfd', 'vrrp', 'udp/521', 'udp/646']", LINK_LOCAL, ""),
        ("'vrrp'", "peer = 'fe80::2'\nlocal = '2001:db8::1'", ""),
        ("'ip/89'", V4, "send = 'keep'"),
        ("'udp/3785'", V6, "min_ttl = 254"),
        ("'bfd-multihop'", V6, "hops = 3"),
        ("'bfd-multihop'", V4, "dangerous = 'monitor'"),
        ("'micro-bfd'", V4, "vlan = []"),
        ("'bgp'", V4, "tunnel = '203.0.113.9'\nsend = 'keep'"),
    ];
    for (protocol, addresses, more) in cases {
        assert_eq!(session(protocol, addresses, more).err, "", "{protocol} {addresses} {more}");
    }
}

#[test]
fn many_sessions_with_one_pitfall_share_a_warning() {
    let sessions: String = (2..60).map(|host| format!("[[session]]\npeer = '198.51.100.{host}'\n")).collect();
    let err = check(&format!("[defaults]\nprotocol = 'bfd-multihop'\nlocal = '192.0.2.1'\n{sessions}")).err;
    assert!(err.lines().count() == 1 && err.contains("198.51.100.2\", and 57 more like it"), "{err}");
}

#[test]
fn what_is_said_of_sending_names_its_exceptions() {
    let out = session("'bfd'", V4, "").out;
    for words in ["unicast packets in these sessions", "Multicast, BFD echo and", "only from ports 49152-65535"] {
        assert!(out.contains(words), "no {words:?} in: {out}");
    }
    assert!(!session("'bgp'", V4, "send = 'keep'").out.contains("leave with"));
    let second = format!("send = 'keep'\n[[session]]\nprotocol = 'bgp'\n{V6}");
    assert!(session("'bgp'", V4, &second).out.contains("in the sessions without send = \"keep\" leave"));
}

#[test]
fn a_transit_rate_is_shown_toward_a_tap_and_is_otherwise_said_to_have_no_effect() {
    let toward = |router: &str, addresses: &str| {
        check(&format!("rates.transit = 400000\n{addresses}\n[[link]]\nwire = 'net_null0'\nrouter = '{router}'"))
    };
    let addresses = "router.addresses = '192.0.2.1'";
    let tap = toward("tap:hg0", addresses);
    assert!(tap.out.contains("a tap gets at most 400,000 of transit") && !tap.err.contains("no effect"), "{}", tap.out);
    for idle in [toward("net_null1", addresses), toward("tap:hg0", "")] {
        assert!(idle.err.contains("rates.transit has no effect") && !idle.out.contains("400,000"), "{}", idle.err);
    }
}
