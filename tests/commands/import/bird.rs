//! What BIRD's own files hold, from 1.6 to 3. `tests/system/import.rs` holds the importer against the daemon.

use super::{assert_quietly_gives, assert_warns_and_gives, import_dual};

const PEERS: [&str; 2] = ["198.51.100.2", "2001:db8:f::2"];

fn protocol(options: &str) -> String {
    format!("protocol bgp north {{\n local as 64500; ttl security on;\n {options}\n}}\n")
}

#[test]
fn listen_gives_every_session_its_port_wherever_it_stands() {
    for peer in PEERS {
        let north = protocol(&format!("neighbor {peer} as 64501;"));
        for listen in ["listen bgp port 1179;", "define P = 1179; listen bgp dual address :: port (P);"] {
            for text in [format!("{listen}\n{north}"), format!("{north}{listen}")] {
                assert_quietly_gives("bird", &text, &[&format!("bgp+tcp/1179 {peer} 255")]);
            }
        }
        assert_quietly_gives("bird", &format!("listen bgp v6only;\n{north}"), &[&format!("bgp {peer} 255")]);
        assert_warns_and_gives("bird", &format!("listen bgp port UNSET;\n{north}"), 1, &[]);
    }
}

#[test]
fn every_option_of_neighbor_and_local_is_read_in_any_order() {
    for peer in PEERS {
        let cases = [
            (format!("neighbor {peer} onlink as 64501; interface \"port1\";"), "bgp", 255),
            (format!("neighbor {peer} % 'port1.7' as 64501 onlink;"), "bgp", 255),
            (format!("neighbor {peer} external; neighbor onlink; onlink yes;"), "bgp", 255),
            (format!("neighbor {peer} onlink internal; direct; local role peer;"), "bgp", 255),
            (format!("neighbor {peer} internal port 1790; local port 1791;"), "tcp/1791+tcp/1790", 192),
        ];
        for (options, protocols, floor) in cases {
            assert_quietly_gives("bird", &protocol(&options), &[&format!("{protocols} {peer} {floor}")]);
        }
    }
    let range =
        "neighbor range fe80::/64 onlink external; interface range \"port*\"; strict bind; neighbors { table n; };";
    assert_quietly_gives("bird", &protocol(range), &["bgp fe80::/64 255"]);
}

#[test]
fn filters_sets_and_other_options_pass_quietly() {
    let rest = "log syslog { error, fatal }; debug protocols { states }; timeformat protocol iso long;
        roa4 table bgp_roas; ipv6 sadr table bgp_sources; attribute int bgp_weight;
        define BGP_BOGONS = [ 198.18.0.0/15{15,24}, 2001:db8::/32{ 32, 48 } ];
        function bgp_ok(int a; int b) prefix set bgp_nets; int bgp_ttl; { return true; }
        protocol kernel bgp_out { ipv4 { export all; }; } protocol static { route 192.0.2.0/24 via 192.0.2.9 bfd no; }\n";
    let options = "neighbor 192.0.2.2 as 64501; import where net ~ [ 192.0.2.0/24{24,32} ]; gateway direct; next hop self;
        disable after cease { cease }; keys { key { id 1; secret \"SECRET\"; }; }; ipv4 { export filter { accept; }; };";
    assert_quietly_gives("bird", &format!("{rest}{}", protocol(options)), &["bgp 192.0.2.2 255"]);
}

#[test]
fn an_option_that_is_not_understood_leaves_its_peer_unenforced() {
    let options = [
        "multi hop 3;",
        "multihop 3 4;",
        "multihop 0;",
        "ttl security tx only;",
        "description \"far\" multihop 3;",
        "neighbor 192.0.2.3 as 64502;",
        "include \"hops.inc\";",
    ];
    let south = "protocol bgp south { local as 64500; neighbor 192.0.2.9 as 64509; ttl security; }";
    for option in options {
        let north = protocol(&format!("neighbor 192.0.2.2 as 64501; {option}"));
        assert_warns_and_gives("bird", &format!("{north}{south}"), 3, &["bgp 192.0.2.9 255"]);
    }
}

#[test]
fn a_range_is_not_enforced_while_a_peer_that_may_be_in_it_is_unknown() {
    let text =
        protocol("neighbor range 192.0.2.128/25 external;") + "protocol bgp { local as 1; neighbor UNSET as 2; }";
    assert_warns_and_gives("bird", &text, 5, &[]);
}

#[test]
fn twins_are_merged_when_one_names_an_address_inside_the_routers_prefix() {
    let far = protocol("neighbor 198.51.100.2 as 2; source address 192.0.2.1; multihop 3;");
    let ran = super::import_text("bird", &(protocol("neighbor 198.51.100.2 as 2;") + &far), "192.0.2.0/28").ok();
    assert_eq!(super::floors(&ran), ["bgp 198.51.100.2 253"]);
}

#[test]
fn a_statement_that_may_hide_a_protocol_is_refused() {
    let north = protocol("neighbor 192.0.2.2 as 64501;");
    for text in [
        format!("router id 192.0.2.1\n{north}"),
        format!("Weiter? {north}"),
        north.replace("bgp north", "bpg north"),
        north.replace("north", "north south"),
        format!("multihop 3;\n{north}"),
    ] {
        import_dual("bird", &text).refused(&["router.conf:1", "not understood"]);
    }
}
