//! What FRR's own files hold. `tests/system/import.rs` holds the importer against the daemons.

use super::{assert_quietly_gives, assert_warns_and_gives, floors, import_dual};

/// Six lines, which give two peers a floor of 255.
const GROUP: &str = "router bgp 64500
 neighbor edge peer-group
 neighbor edge remote-as 64501
 neighbor edge ttl-security hops 1
 neighbor 192.0.2.2 peer-group edge
 neighbor 2001:db8:f::2 peer-group edge
";
const FAR: &str = " neighbor 2001:db8:f::2 ttl-security hops 3\n";
const NEAR: &str = "bgp 192.0.2.2 255";

#[test]
fn no_sub_block_ends_router_bgp_with_or_without_its_exit_and_indentation() {
    let blocks = [
        (" segment-routing srv6\n  locator north\n", " exit\n"),
        (" address-family ipv4 unicast\n  route-map vpn export leak\n  import vrf red\n", " exit-address-family\n"),
        (" address-family ipv6 unicast\n  no route-map vpn import leak\n  label vpn export auto\n", " exit\n"),
        (" address-family l2vpn evpn\n  vni 10\n   rd 1:1\n", "  exit-vni\n exit-address-family\n"),
        (" address-family l2vpn evpn\n  vni 10\n  exit\n  vni 11\n", "  exit\n exit\n"),
        (" bmp targets noc\n  ip access-list noc\n  ipv6 access-list noc\n  bmp listener :: port 1\n", " exit\n"),
        (" vrf-policy red\n  rd 1:1\n  nexthop self\n", " exit-vrf-policy\n"),
        (" vnc nve-group red\n  prefix vn 192.0.2.0/24\n", " exit-vnc\n"),
        (" bgp route-map delay-timer 5\n neighbor edge rpki strict\n no segment-routing srv6\n", ""),
    ];
    for (block, exit) in blocks {
        for text in [format!("{GROUP}{block}{exit}{FAR}"), format!("{GROUP}{block}{FAR}")] {
            let flat = text.lines().map(str::trim).collect::<Vec<_>>().join("\n");
            for form in [text, flat] {
                assert_quietly_gives("frr", &form, &[NEAR, "bgp 2001:db8:f::2 253"]);
            }
        }
    }
}

#[test]
fn a_setting_outside_its_block_leaves_its_peer_unenforced() {
    for closer in [
        "exit",
        "end",
        "route-map vpn permit 10",
        "ip prefix-list a permit any",
        "bgp as-path access-list a permit .",
        "bfd",
        "vni 10",
    ] {
        assert_warns_and_gives("frr", &format!("{GROUP}{closer}\n{FAR}"), 8, &[NEAR]);
    }
}

#[test]
fn other_daemons_neighbors_and_peers_are_not_bgps() {
    let others = "router ospf\n neighbor 192.0.2.2 poll-interval 5\n timers throttle spf 1 2 3\nrouter rip\n neighbor 192.0.2.2
l2vpn a type vpls\n member pseudowire pw\n  neighbor lsr-id 192.0.2.2\nroute-map peer-group-in permit 1\n match peer 192.0.2.2
 description not for ttl-security peers\n call ebgp-multihop-in\nsegment-routing\n traffic-eng\n  pcep\n   pcc\n    peer one\n";
    assert_quietly_gives("frr", &format!("{GROUP}{others}"), &[NEAR, "bgp 2001:db8:f::2 255"]);
}

#[test]
fn a_line_that_is_not_understood_leaves_unenforced_all_that_it_may_be_for() {
    let cases: [(&str, &[&str]); 10] = [
        (" neighbor 2001:db8:f::2 ttl-security hops many", &[NEAR]),
        (" neighbor 2001:db8:f::2 ttl-security hops 3 ! far", &[NEAR]),
        (" neighbor 2001:db8:f::2 ttl-security hops 255", &[NEAR]),
        (" neighbor 2001:db8:f::2 minimum-hops 3", &[NEAR]),
        (" Neighbor 2001:db8:f::2 ttl-security hops 3", &[NEAR]),
        (" neighbor edge ttl-securty hops 3", &[]),
        (" neighbor 2001:db8:f:::2 ttl-security hops 3", &[]),
        (" neighbor 2001:db8::2 ttl-security hops 3", &[]),
        (" nieghbour 2001:db8:f::2 ttl-security hops 3", &[]),
        (" neighbor edge activate neighbor 192.0.2.2 ttl-security hops 3", &[]),
    ];
    for (line, expected) in cases {
        assert_warns_and_gives("frr", &format!("{GROUP}{line}\n"), 7, expected);
    }
    assert_warns_and_gives("frr", &format!("{GROUP} some-new-knob 5\n"), 7, &[NEAR, "bgp 2001:db8:f::2 255"]);
    assert_warns_and_gives("frr", &format!("{GROUP}{FAR}% Unknown command\n"), 8, &[NEAR]);
    let early = "router bgp 1\n neighbor 192.0.2.2 ttl-security hops 1\n neighbor 192.0.2.2 remote-as 2\n";
    assert_warns_and_gives("frr", early, 2, &[]);
    let early = GROUP.replacen(" neighbor", " neighbor edge ttl-security hops 1\n neighbor", 1);
    assert_warns_and_gives("frr", &early.replace("64501\n neighbor edge ttl-security hops 1", "64501"), 5, &[]);
}

#[test]
fn a_bfd_profile_sets_the_floor_just_where_the_hops_give_254() {
    let profile = "bfd\n profile slow\n  minimum-ttl 250\n exit\nexit\n";
    for peer in ["198.51.100.2", "2001:db8:f::2"] {
        for (hops, owner, floor) in [(2, peer, 250), (2, "far", 250), (3, peer, 253)] {
            let bgp = format!(
                "router bgp 1\n neighbor far peer-group\n neighbor far remote-as 2\n neighbor {peer} peer-group far
                 neighbor far ebgp-multihop {hops}\n neighbor {owner} bfd profile slow\n"
            );
            let right = format!("bfd-multihop {peer} {floor}");
            assert_quietly_gives("frr", &format!("{profile}{bgp}"), &[&right]);
            assert_quietly_gives("frr", &format!("{bgp}{profile}"), &[&right]);
            if hops == 2 {
                assert_warns_and_gives("frr", &bgp, 4, &[]);
                assert_warns_and_gives("frr", &format!("{}{bgp}", profile.replace("250", "25O")), 3, &[]);
            }
        }
    }
}

#[test]
fn a_doubt_in_bfd_or_ldp_spares_the_other_peers() {
    let bfd = "bfd\n peer 192.0.2.2\n peer 198.51.100.2 multihop\n  minimum-ttl two\n peer 198.51.100.3 multihop\n";
    assert_warns_and_gives("frr", bfd, 4, &["bfd 192.0.2.2 255", "bfd-multihop 198.51.100.3 254"]);
    let stray = "bfd\n peer 192.0.2.2\n peer 198.51.100.2 multihop\n exit\nexit\n minimum-ttl 250\n";
    assert_warns_and_gives("frr", stray, 6, &["bfd 192.0.2.2 255"]);
    let ldp = "mpls ldp\n neighbor 192.0.2.2 ttl-security hops 1\n neighbor 192.0.2.3 ttl-security hops 1\n neighbor 192.0.2.3 ttl-security hops x\n";
    assert_warns_and_gives("frr", ldp, 4, &["ldp 192.0.2.2 254"]);
}

#[test]
fn multihop_bfd_that_is_taken_out_of_its_comment_admits_what_its_daemon_does() {
    let frr = "router bgp 1\n neighbor 198.51.100.2 remote-as 2\n neighbor 198.51.100.2 ebgp-multihop\n neighbor 198.51.100.2 bfd\n";
    let bird = "protocol bfd { neighbor 198.51.100.2 local 192.0.2.1 multihop; }";
    for (daemon, text) in [("frr", frr), ("bird", bird)] {
        let mut ran = import_dual(daemon, text).ok();
        let (_, last) = ran.out.rsplit_once("# [[session]]").unwrap();
        ran.out = format!("router.addresses = ['192.0.2.1']\n[[session]]{}", last.replace("# ", ""));
        assert_eq!(floors(&ran), ["bfd-multihop 198.51.100.2 1"]);
    }
}

#[test]
fn an_ipv4_pair_on_an_unnumbered_interface_matters_only_without_v6only() {
    let text = |address: &str, options: &str| {
        format!(
            "interface port1\n ip address {address}\nrouter bgp 1\n neighbor edge peer-group\n neighbor edge remote-as 2
             neighbor port1 interface {options}\n neighbor port1 ttl-security hops 1\n"
        )
    };
    for options in ["v6only remote-as external", "v6only peer-group edge", "v6only\n neighbor port1 remote-as 2"] {
        assert_quietly_gives("frr", &text("192.0.2.1/31", options), &["bgp fe80::/10 255"]);
    }
    assert_quietly_gives("frr", &text("192.0.2.1/32", "remote-as 2"), &["bgp fe80::/10 255"]);
    assert_warns_and_gives("frr", &text("192.0.2.1/30", "remote-as 2"), 6, &["bgp fe80::/10 255"]);
}

#[test]
fn a_peer_without_gtsm_or_a_known_address_of_ours_is_spared_by_every_twin() {
    let protected = |vrf: &str, own: &str| {
        format!(
            "router bgp 1 vrf {vrf}\n neighbor 192.0.2.2 remote-as 2\n neighbor 192.0.2.2 ttl-security hops 1\n neighbor 192.0.2.2 update-source {own}\n"
        )
    };
    let text =
        protected("a", "192.0.2.1") + &protected("b", "192.0.2.3") + "router bgp 1\n neighbor 192.0.2.2 remote-as 2\n";
    let ran = super::import_text("frr", &text, "").ok();
    assert!(floors(&ran).is_empty() && super::sessions(&ran).len() == 2, "{}", ran.out);
}

#[test]
fn a_policy_may_be_named_like_a_setting() {
    let policies = " neighbor edge route-map ttl-security in\nip prefix-list ebgp-multihop seq 5 permit any\n";
    assert_quietly_gives("frr", &format!("{GROUP}{policies}"), &[NEAR, "bgp 2001:db8:f::2 255"]);
}
