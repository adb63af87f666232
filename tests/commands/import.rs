mod bird;
mod frr;
mod residue;

use std::path::Path;

use hopguard_config::Machine;
use hopguard_gtsm::DangerousPolicy;
use hopguard_tests::Folder;

use crate::{Ran, in_repository, run};

fn import(daemon: &str, path: &Path, router: &str) -> Ran {
    let ran = if router.is_empty() {
        run(&[&"import", &daemon, &path])
    } else {
        run(&[&"import", &daemon, &path, &"--router", &router])
    };
    assert!(!ran.out.contains("SECRET") && !ran.err.contains("SECRET"), "a password was copied");
    ran
}

fn import_text(daemon: &str, text: &str, router: &str) -> Ran {
    import(daemon, &Folder::default().write("router.conf", text), router)
}

/// A router with an address of each family.
fn import_dual(daemon: &str, text: &str) -> Ran {
    import_text(daemon, text, "192.0.2.1,2001:db8::1")
}

/// Each enforced session, as "protocols peer floor".
fn floors(ran: &Ran) -> Vec<String> {
    let enforced = sessions(ran).into_iter().filter(|session| !session.ends_with("monitored"));
    enforced
        .filter_map(|session| Some(format!("{}{}", session.split_once(" [")?.0, session.split_once(']')?.1)))
        .collect()
}

#[track_caller]
fn assert_quietly_gives(daemon: &str, text: &str, expected: &[&str]) {
    let ran = import_dual(daemon, text).ok();
    assert!(floors(&ran) == expected && !ran.err.contains("warning"), "{text:?}\ngave {:?}\n{}", floors(&ran), ran.err);
}

/// Only `expected` is enforced, and a warning names `line`.
#[track_caller]
fn assert_warns_and_gives(daemon: &str, text: &str, line: usize, expected: &[&str]) {
    let ran = import_dual(daemon, text).ok();
    let has_warned = ran.err.contains(&format!("router.conf:{line}: "));
    assert!(floors(&ran) == expected && has_warned, "{text:?}\ngave {:?}\n{}", floors(&ran), ran.err);
}

/// Each session that the output puts to work, as "protocols peer locals floor".
pub fn sessions(ran: &Ran) -> Vec<String> {
    let config =
        hopguard_config::parse(&ran.out, "the output", &Machine::default()).unwrap_or_else(|error| panic!("{error}"));
    let describe = |session: &hopguard_gtsm::Session| {
        let services: Vec<String> = session.policy.services.iter().map(ToString::to_string).collect();
        let monitored = if session.policy.dangerous == DangerousPolicy::Monitor { " monitored" } else { "" };
        format!("{} {} {:?} {}{monitored}", services.join("+"), session.peer, session.locals, session.policy.min_ttl)
    };
    config.rules.sessions.iter().map(describe).collect()
}

#[test]
fn frr_gives_each_protected_peer_the_floor_that_its_daemon_enforces() {
    let ran = import("frr", &in_repository("tests/commands/data/frr.conf"), "").ok();
    let expected = [
        "bgp 192.0.2.2 [192.0.2.1] 255",
        "bgp 192.0.2.3 [192.0.2.1] 253",
        "bgp 2001:db8::2 [2001:db8::1] 255",
        "bfd 192.0.2.4 [192.0.2.1] 255",
        "bgp 192.0.2.130 [192.0.2.1] 255 monitored",
        "bgp+tcp/1790 203.0.113.5 [198.51.100.1] 251",
        "bgp fe80::/10 [fe80::/10] 255",
        "bgp 192.0.2.128/25 [192.0.2.1] 255",
        "bgp 198.18.0.2 [198.18.0.1] 255",
        "bfd 192.0.2.2 [192.0.2.1] 255",
        "bfd-multihop 203.0.113.5 [198.51.100.1] 250",
        "bfd-multihop 203.0.113.7 [198.51.100.1] 254",
        "ldp 198.51.100.7 [198.51.100.1] 253",
    ];
    assert_eq!(sessions(&ran), expected);
    for left_out in ["192.0.2.4", "192.0.2.3", "203.0.113.6", "198.51.100.8", "198.51.100.9"] {
        assert!(ran.out.contains(&format!("# peer = \"{left_out}\"")), "{left_out} is missing from:\n{}", ran.out);
    }
    for warning in [
        "frr.conf:33: bgp-203.0.113.6 is left as a comment",
        "--router",
        "frr.conf:50: ldp-198.51.100.7 is named by its LSR-ID",
    ] {
        assert!(ran.err.contains(warning), "no {warning:?} in: {}", ran.err);
    }
    let told = import("frr", &in_repository("tests/commands/data/frr.conf"), "198.51.100.1").ok();
    assert!(told.err.contains("--router leaves out the router's own 192.0.2.1, 2001:db8::1"), "{}", told.err);
    assert!(sessions(&told).contains(&"bgp 203.0.113.6 [198.51.100.1] 254".into()));
}

#[test]
fn bird_gives_each_protected_peer_the_floor_that_it_enforces() {
    let ran = import("bird", &in_repository("tests/commands/data/bird.conf"), "").ok();
    let expected = [
        "bgp 192.0.2.2 [192.0.2.1] 255",
        "bfd 192.0.2.2 [192.0.2.1] 255",
        "bgp+tcp/1790 203.0.113.3 [192.0.2.1] 253",
        "bgp 203.0.113.4 [192.0.2.1] 192",
        "bgp 203.0.113.5 [192.0.2.1] 192",
        "bgp 192.0.2.6 [192.0.2.1] 255",
        "bgp 192.0.2.128/25 [192.0.2.1] 255",
        "bgp fe80::2 [fe80::/10] 255",
        "bfd 192.0.2.9 [192.0.2.1] 255",
        "bgp 198.51.100.2 [198.51.100.1] 255",
    ];
    assert_eq!(sessions(&ran), expected);
    assert!(
        ["192.0.2.7", "203.0.113.3", "203.0.113.9"]
            .iter()
            .all(|peer| ran.out.contains(&format!("# peer = \"{peer}\""))),
        "{}",
        ran.out
    );
    assert!(
        !ran.out.contains("192.0.2.98") && !ran.out.contains("192.0.2.99") && !ran.err.contains("warning"),
        "{}{}",
        ran.out,
        ran.err
    );
}

#[test]
fn frr_commands_count_as_the_daemon_applies_them() {
    let imported = |lines: &str| {
        import_text(
            "frr",
            &format!("router bgp 1\n neighbor G peer-group\n neighbor G ttl-security hops 3\n{lines}"),
            "192.0.2.1",
        )
        .ok()
    };
    assert_eq!(
        sessions(&imported(" nei 192.0.2.2 remote 2\n nei 192.0.2.2 ttl-sec hops 2")),
        ["bgp 192.0.2.2 [192.0.2.1] 254"]
    );
    let joined_later = imported(" neighbor 192.0.2.2 ttl-security hops 1\n neighbor 192.0.2.2 peer-group G");
    assert!(sessions(&joined_later) == ["bgp 192.0.2.2 [192.0.2.1] 253"] && joined_later.err.contains("router.conf:5"));
    let refused = imported(" neighbor 192.0.2.2 ebgp-multihop 5\n neighbor 192.0.2.2 ttl-security hops 1");
    assert!(sessions(&refused).is_empty() && refused.err.contains("router.conf:5"));
}

#[test]
fn a_floor_that_accepts_any_ttl_is_not_enforced() {
    let ran = import_text(
        "bird",
        "protocol bgp a { local as 1; neighbor 192.0.2.2 as 2; multihop 255; ttl security; }",
        "192.0.2.1",
    )
    .ok();
    assert!(sessions(&ran).is_empty() && ran.out.contains("accepts any TTL"));
}

#[test]
fn peers_that_look_the_same_on_the_wire_are_merged_so_that_none_is_cut_off() {
    let peer = |vrf: &str, hops: u8| {
        format!(
            "router bgp 1 vrf {vrf}\n neighbor 192.0.2.2 remote-as 2\n neighbor 192.0.2.2 ttl-security hops {hops}\n"
        )
    };
    let ran = import_text("frr", &(peer("red", 1) + &peer("blue", 2)), "192.0.2.1").ok();
    assert_eq!(sessions(&ran), ["bgp 192.0.2.2 [192.0.2.1] 254"]);
    assert!(ran.err.contains("router.conf:5") && ran.err.contains("lower TTL floor"), "{}", ran.err);

    let unnumbered = "router bgp 1\n neighbor a interface remote-as 2\n neighbor a ttl-security hops 1\n neighbor b interface remote-as 3\n";
    assert_eq!(sessions(&import_text("frr", unnumbered, "").ok()), ["bgp fe80::/10 [fe80::/10] 255 monitored"]);
}

#[test]
fn what_cannot_be_resolved_is_a_warning_with_its_line() {
    let cases = [
        ("bird", "\nprotocol bgp a { local as 1; neighbor PEER as 2; ttl security; }", "router.conf:2"),
        (
            "bird",
            "\nprotocol bgp a { local as 1; neighbor 192.0.2.2 as 2; multihop FAR; ttl security; }",
            "router.conf:2",
        ),
        ("bird", "\nprotocol bgp a from missing { neighbor 192.0.2.2 as 2; }", "router.conf:2"),
        ("bird", "\ninclude \"missing.conf\";", "router.conf:2"),
        ("frr", "router bgp 1\n neighbor 192.0.2.2 peer-group MISSING", "router.conf:2"),
        ("frr", "router bgp 1\n neighbor 192.0.2.2 ttl-security hops many", "router.conf:2"),
    ];
    for (daemon, text, place) in cases {
        let ran = import_text(daemon, text, "192.0.2.1").ok();
        assert!(
            sessions(&ran).is_empty()
                && ran.err.lines().any(|line| line.starts_with("warning") && line.contains(place)),
            "{text}: {}",
            ran.err
        );
    }
}

#[test]
fn a_broken_or_endless_bird_file_is_refused() {
    import_text("bird", "include \"router.conf\";", "").refused(&["includes itself"]);
    import_text("bird", "protocol bgp a {\n password \"SECRET", "").refused(&["router.conf:2", "never closed"]);
    import_text("bird", "protocol bgp a {", "").refused(&["router.conf:1", "never closed"]);
    let folder = Folder::default();
    let files: Vec<_> = (0..20)
        .map(|depth| folder.write(&format!("{depth}.conf"), format!("include \"{}.conf\";", depth + 1)))
        .collect();
    import("bird", &files[0], "").refused(&["deeper than the limit of 16"]);
}

#[test]
fn a_name_stays_a_name() {
    let ran = import_text(
        "frr",
        "router bgp 1\n neighbor a\"\\\u{202e} interface remote-as 2\n neighbor a\"\\\u{202e} ttl-security hops 1\n",
        "",
    )
    .ok();
    assert!(sessions(&ran).len() == 1 && !ran.out.contains('\u{202e}'));
}
