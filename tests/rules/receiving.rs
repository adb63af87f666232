use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{HEADER_BUDGET, ethertype, protocol, tcp_flag};
use hopguard_tests::ip;

use crate::{SESSIONS, bgp, judge, router_for, table, with_session};

const PEERS: [(&str, &str); 2] = [("192.0.2.2", "v4"), ("2001:db8::2", "v6")];
const STRANGER: &str = "203.0.113.9";
const STRANGER6: &str = "2001:db8:bad::9";
const UNKNOWN: &str = "unknown unknown deliver no_session -";

fn dangerous(reason: &str, session: &str) -> String {
    format!("dangerous dangerous deliver {reason} {session}")
}

fn trusted(session: &str) -> String {
    format!("trusted trusted deliver ttl_ok {session}")
}

fn via(source: &str, packet: &Packet) -> Packet {
    packet.inside(ip(source), router_for(source)).ttl(50)
}

fn sent_to(peer: &str) -> Packet {
    Packet::tcp(router_for(peer), ip(peer), 179, 40_000)
}

#[test]
fn a_sessions_packet_is_trusted_at_255_and_dangerous_below() {
    for (peer, name) in PEERS {
        let answer = Packet::tcp(ip(peer), router_for(peer), 179, 40_000);
        for packet in [bgp(peer), answer] {
            assert_eq!(judge(&table(SESSIONS), packet.frame()), trusted(name));
            assert_eq!(judge(&table(SESSIONS), packet.ttl(254).frame()), dangerous("low_ttl", name));
        }
    }
}

#[test]
fn nothing_is_checked_that_no_session_names() {
    let (peer, router) = (ip("192.0.2.2"), ip("192.0.2.1"));
    assert_eq!(judge(&table(""), bgp("192.0.2.2").ttl(60).frame()), UNKNOWN);
    for packet in [bgp(STRANGER), Packet::tcp(peer, router, 40_000, 22), Packet::udp(peer, router, 179, 179, &[])] {
        assert_eq!(judge(&table(SESSIONS), packet.ttl(60).frame()), UNKNOWN);
    }
}

#[test]
fn hops_count_as_frr_and_bird_count_them() {
    assert_eq!(judge(&with_session("hops = 3"), bgp("192.0.2.3").ttl(253).frame()), trusted("x"));
    assert_eq!(judge(&with_session("hops = 3"), bgp("192.0.2.3").ttl(252).frame()), dangerous("low_ttl", "x"));
}

#[test]
fn the_policy_decides_what_becomes_of_a_dangerous_packet() {
    let spoofed = || bgp("192.0.2.3").ttl(60).frame();
    assert_eq!(judge(&with_session("dangerous = 'drop'"), spoofed()), "dangerous dangerous drop low_ttl x");
    assert_eq!(judge(&with_session("dangerous = 'monitor'"), spoofed()), "dangerous unknown deliver low_ttl x");
}

#[test]
fn bfd_is_known_by_its_destination_port_alone() {
    let table = table("[[session]]\nname = 'x'\nprotocol = 'bfd'\npeer = '192.0.2.2'\nlocal = '192.0.2.1'");
    let udp = |from, to| Packet::udp(ip("192.0.2.2"), ip("192.0.2.1"), from, to, &[0; 24]).ttl(60).frame();
    assert_eq!(judge(&table, udp(49_152, 3784)), dangerous("low_ttl", "x"));
    assert_eq!(judge(&table, udp(3784, 53)), UNKNOWN);
}

#[test]
fn vrrp_is_a_sessions_in_its_multicast_group_too_and_micro_bfd_by_its_port() {
    for (peer, local, group) in [("192.0.2.2", "192.0.2.1", "224.0.0.18"), ("fe80::2", "fe80::1", "ff02::12")] {
        let table = table(&format!(
            "[[session]]\nname = 'x'\nprotocol = ['micro-bfd', 'vrrp']\npeer = '{peer}'\nlocal = '{local}'"
        ));
        let vrrp = |from, to| Packet::new(ip(from), ip(to), protocol::VRRP, vec![0; 16]);
        let bfd = |to| Packet::udp(ip(peer), ip(to), 49_152, 6784, &[0; 24]);
        for packet in [vrrp(peer, group), vrrp(peer, local), bfd(local)] {
            assert_eq!(judge(&table, packet.frame()), trusted("x"));
            assert_eq!(judge(&table, packet.ttl(254).frame()), dangerous("low_ttl", "x"));
        }
        for packet in [bfd(group), vrrp(local, group)] {
            assert_eq!(judge(&table, packet.frame()), "unknown on_link deliver on_link -");
        }
    }
}

#[test]
fn a_lenient_sessions_source_port_does_not_open_a_strict_sessions_daemon() {
    let table = table(&format!("{SESSIONS}[[session]]\nname = 'ldp'\nprotocol = 'ldp'\npeer = '192.0.2.2'\nhops = 9"));
    assert_eq!(
        judge(&table, Packet::tcp(ip("192.0.2.2"), ip("192.0.2.1"), 646, 179).ttl(250).frame()),
        dangerous("low_ttl", "v4")
    );
}

#[test]
fn tags_snap_options_and_extension_headers_hide_nothing() {
    let wrappings: [fn(Packet) -> Frame; 5] = [
        |packet| packet.frame().vlan(0),
        |packet| packet.frame().vlan(1).tag(ethertype::QINQ, 2).tag(ethertype::QINQ_LEGACY, 3),
        |packet| packet.frame().snap().vlan(7),
        |packet| packet.with_options().with_options().frame(),
        |packet| packet.extension(protocol::AH).frame(),
    ];
    for ((peer, name), wrap) in PEERS.into_iter().flat_map(|peer| wrappings.map(|wrap| (peer, wrap))) {
        assert_eq!(judge(&table(SESSIONS), wrap(bgp(peer))), trusted(name));
        assert_eq!(judge(&table(SESSIONS), wrap(bgp(peer).ttl(9))), dangerous("low_ttl", name));
    }
    assert_eq!(judge(&table(SESSIONS), bgp("2001:db8::2").extension(protocol::FRAGMENT).frame()), trusted("v6"));
}

#[test]
fn ports_that_cannot_be_read_are_dangerous_below_the_floor_and_never_trusted() {
    let too_long = (0..HEADER_BUDGET).fold(bgp("2001:db8::2"), |packet, _| packet.with_options());
    for (packet, name) in
        [(bgp("192.0.2.2").cut(2), "v4"), (bgp("2001:db8::2").with_options().cut(4), "v6"), (too_long, "v6")]
    {
        assert_eq!(judge(&table(SESSIONS), packet.frame()), "unknown on_link deliver on_link -");
        assert_eq!(judge(&table(SESSIONS), packet.ttl(60).frame()), dangerous("hidden_ports", name));
    }
}

#[test]
fn ethernet_padding_is_not_read_as_ports() {
    let mut frame = bgp("192.0.2.2").cut(0).bytes();
    frame.extend([0, 179, 0, 179]);
    assert_eq!(judge(&table(SESSIONS), Frame::new(ethertype::IPV4, frame)), "unknown on_link deliver on_link -");
}

#[test]
fn what_no_remote_sender_can_produce_has_the_on_link_lane() {
    let arp = Frame::arp_request([192, 0, 2, 2].into(), [192, 0, 2, 1].into());
    assert_eq!(judge(&table(SESSIONS), arp), "unknown on_link deliver not_ip -");
    let hello = Packet::new(ip("192.0.2.2"), ip("224.0.0.5"), 89, vec![0; 24]).ttl(1);
    for packet in [hello, bgp(STRANGER), Packet::udp(ip(STRANGER6), ip("fe80::1"), 1, 2, &[]).ttl(3)] {
        assert_eq!(judge(&table(SESSIONS), packet.frame()), "unknown on_link deliver on_link -");
    }
}

#[test]
fn neighbour_discovery_is_a_built_in_session() {
    let solicitation = Packet::icmp(ip("2001:db8::9"), ip("ff02::1:ff00:1"), 135, 0, &[0; 16]);
    assert_eq!(judge(&table(""), solicitation.frame()), "trusted on_link deliver neighbour_discovery nd");
    assert_eq!(judge(&table(""), solicitation.ttl(254).frame()), dangerous("low_ttl", "nd"));
}

#[test]
fn transit_needs_the_routers_addresses_and_a_ttl_that_will_not_expire() {
    let passing = |ttl| Packet::udp(ip(STRANGER), ip("198.51.100.80"), 1, 2, &[]).ttl(ttl).frame();
    assert_eq!(judge(&table(SESSIONS), passing(2)), "transit transit deliver transit -");
    assert_eq!(judge(&table(SESSIONS), passing(1)), "unknown unknown deliver expiring -");
    assert_eq!(judge(&table(""), passing(2)), UNKNOWN);
}

#[test]
fn an_icmp_error_is_judged_by_its_own_ttl_whoever_sends_it() {
    for ((peer, name), reporter) in PEERS.into_iter().zip([STRANGER, STRANGER6]) {
        let error = sent_to(peer).ttl(1).unreachable(ip(reporter));
        assert_eq!(judge(&table(SESSIONS), error.frame()), format!("trusted trusted deliver related_ttl_ok {name}"));
        for quote in [sent_to(peer), sent_to(peer).cut(2)] {
            assert_eq!(
                judge(&table(SESSIONS), quote.unreachable(ip(reporter)).ttl(60).frame()),
                dangerous("low_ttl_icmp_error", name)
            );
        }
        let other = Packet::tcp(router_for(peer), ip(peer), 22, 40_000).unreachable(ip(reporter));
        assert_eq!(judge(&table(SESSIONS), other.ttl(60).frame()), UNKNOWN);
    }
}

#[test]
fn every_icmpv6_type_below_128_is_an_error() {
    for kind in (0..=u8::MAX).filter(|kind| !(133..=137).contains(kind)) {
        let message = Packet::icmp(ip(STRANGER6), ip("2001:db8::1"), kind, 0, &sent_to("2001:db8::2").bytes());
        let right = if kind < 128 { dangerous("low_ttl_icmp_error", "v6") } else { UNKNOWN.into() };
        assert_eq!(judge(&table(SESSIONS), message.ttl(60).frame()), right, "type {kind}");
    }
}

#[test]
fn the_subnet_router_anycast_address_is_the_routers_unless_it_is_a_peers() {
    let to_anycast = |quote: &[u8]| Packet::icmp(ip(STRANGER6), ip("2001:db8::"), 1, 4, quote).ttl(60).frame();
    assert_eq!(
        judge(&table(SESSIONS), to_anycast(&sent_to("2001:db8::2").bytes())),
        dangerous("low_ttl_icmp_error", "v6")
    );
    let on_a_127 = table(&format!("{SESSIONS}[[session]]\nprotocol = 'bgp'\npeer = '2001:db8::'"));
    assert_eq!(judge(&on_a_127, to_anycast(&[])), "transit transit deliver transit -");
}

#[test]
fn a_quote_cannot_hide_behind_its_version_length_or_fragment_offset() {
    for (at, value) in [(0, 0x05), (3, 0), (7, 1)] {
        let mut quote = sent_to("192.0.2.2").bytes();
        quote[at] = value;
        let error = Packet::icmp(ip(STRANGER), ip("192.0.2.1"), 3, 3, &quote).ttl(60);
        assert_eq!(judge(&table(SESSIONS), error.frame()), dangerous("low_ttl_icmp_error", "v4"), "byte {at}");
    }
}

#[test]
fn low_related_messages_can_be_allowed_for_older_peers() {
    let error =
        |code| Packet::icmp(ip(STRANGER), ip("192.0.2.1"), 3, code, &sent_to("192.0.2.3").bytes()).ttl(60).frame();
    let reset = || Packet::segment(ip("192.0.2.3"), ip("192.0.2.1"), [179, 40_000], tcp_flag::RST, &[]).ttl(64).frame();
    assert_eq!(
        judge(&with_session("icmp_errors = 'allow-pmtu'"), error(4)),
        "unknown unknown deliver allowed_icmp_error x"
    );
    assert_eq!(judge(&with_session("icmp_errors = 'allow-pmtu'"), error(3)), dangerous("low_ttl_icmp_error", "x"));
    assert_eq!(
        judge(&with_session("icmp_errors = 'unknown'"), error(3)),
        "unknown unknown deliver allowed_icmp_error x"
    );
    assert_eq!(judge(&with_session(""), reset()), dangerous("low_ttl_reset", "x"));
    assert_eq!(judge(&with_session("tcp_resets = 'unknown'"), reset()), "unknown unknown deliver allowed_reset x");
}

#[test]
fn a_stranger_cannot_hide_an_icmp_error_or_a_tunnel_in_fragments_or_a_long_chain() {
    let error = sent_to("2001:db8::2").unreachable(ip(STRANGER6)).ttl(60);
    let hidden = [
        sent_to("192.0.2.2").unreachable(ip(STRANGER)).ttl(60).fragment(1, 0, 16, true),
        error.clone().with_options().with_options().fragment(1, 0, 8, true),
        (0..HEADER_BUDGET).fold(error, |packet, _| packet.with_options()),
        via(STRANGER, &bgp("192.0.2.2")).fragment(1, 0, 16, true),
    ];
    for packet in hidden {
        assert_eq!(judge(&table(SESSIONS), packet.frame()), dangerous("hidden_headers", "-"));
    }
}

#[test]
fn a_packet_on_another_link_or_vlan_than_its_sessions_is_dangerous() {
    let packet = || bgp("192.0.2.3").frame();
    assert_eq!(judge(&with_session("vlan = 100"), packet().vlan(100).vlan(0)), trusted("x"));
    assert_eq!(judge(&with_session("vlan = [10, 20]"), packet().vlan(20).vlan(10)), trusted("x"));
    for frame in [packet(), packet().vlan(101), packet().vlan(100).vlan(100)] {
        assert_eq!(judge(&with_session("vlan = 100"), frame), dangerous("wrong_vlan", "x"));
    }
    let links = "[[link]]\nname = 'a'\nwire = 'tap:a'\nrouter = 'tap:ra'\n[[link]]\nname = 'b'\nwire = 'tap:b'\nrouter = 'tap:rb'";
    assert_eq!(judge(&with_session(&format!("link = 'a'\n{links}")), packet()), trusted("x"));
    assert_eq!(judge(&with_session(&format!("link = 'b'\n{links}")), packet()), dangerous("wrong_link", "x"));
}

#[test]
fn the_longest_prefix_decides_and_then_the_binding() {
    let table = table(
        "defaults = { protocol = 'bgp', local = '192.0.2.1' }
         session = [{ name = 'lan', peer = '192.0.2.0/24' }, { name = 'here', peer = '192.0.2.0/24', vlan = 7 },
                    { name = 'host', peer = '192.0.2.9' }, { name = 'bfd', peer = '192.0.2.8', protocol = 'bfd' }]",
    );
    assert_eq!(judge(&table, bgp("192.0.2.9").frame().vlan(7)), trusted("host"));
    assert_eq!(judge(&table, bgp("192.0.2.8").frame().vlan(7)), trusted("here"));
    assert_eq!(judge(&table, bgp("192.0.2.8").frame().vlan(8)), trusted("lan"));
}

#[test]
fn of_sessions_that_overlap_the_stricter_decides_however_they_are_written() {
    for (peer, _) in PEERS {
        let (router, net) = (router_for(peer), if peer.contains(':') { "2001:db8::/64" } else { "192.0.2.0/24" });
        let others = (10..50)
            .map(|n| if peer.contains(':') { format!("'2001:db8::{n}', ") } else { format!("'192.0.2.{n}', ") });
        let (one, many) =
            (format!("local = '{router}'"), format!("local = [{}'{router}']", others.collect::<String>()));
        let overlaps = [
            [format!("protocol = 'bgp'\n{one}"), format!("protocol = 'bgp'\n{many}")],
            [format!("protocol = 'bgp'\n{one}"), format!("protocol = 'bgp'\nlocal = '{net}'")],
            [format!("protocol = 'bgp'\n{one}"), format!("protocol = 'ip/6'\n{one}")],
        ];
        for ([a, b], looser) in
            overlaps.iter().flat_map(|pair| ["min_ttl = 1", "dangerous = 'monitor'"].map(|key| (pair, key)))
        {
            for (loose, strict) in [(a, b), (b, a)] {
                let loose = format!("[[session]]\nname = 'loose'\npeer = '{peer}'\n{loose}\n{looser}\n");
                let strict = format!("[[session]]\nname = 'strict'\npeer = '{peer}'\n{strict}\n");
                for config in [format!("{loose}{strict}"), format!("{strict}{loose}")] {
                    let verdict = judge(&table(&config), bgp(peer).ttl(60).frame());
                    assert_eq!(verdict, dangerous("low_ttl", "strict"), "{config}");
                }
            }
        }
    }
}

#[test]
fn a_link_local_peer_on_another_vlan_is_another_host() {
    let table = table("[[session]]\nname = 'x'\nprotocol = 'bgp'\npeer = 'fe80::/10'\nvlan = 200");
    let packet = || Packet::tcp(ip("fe80::2"), ip("fe80::1"), 40_000, 179).frame();
    assert_eq!(judge(&table, packet().vlan(200)), trusted("x"));
    assert_eq!(judge(&table, packet().vlan(201)), "unknown on_link deliver on_link -");
}

#[test]
fn whatever_the_sending_rule_would_raise_is_dangerous_from_the_wire() {
    let error = bgp("192.0.2.2").unreachable(ip("192.0.2.1"));
    for packet in [sent_to("192.0.2.2"), sent_to("192.0.2.2").fragment(1, 8, 8, true), error] {
        assert_eq!(judge(&table(SESSIONS), packet.ttl(60).frame()), dangerous("own_side", "v4"));
    }
}

#[test]
fn a_tunnel_cannot_forge_a_sessions_ttl() {
    for ((peer, name), head) in PEERS.into_iter().flat_map(|peer| [(peer, STRANGER), (peer, STRANGER6)]) {
        let gre = |flags, inner: Frame| Packet::gre(ip(head), router_for(head), flags, &inner).ttl(50);
        let inner = || bgp(peer).frame();
        let tunnels = [
            via(head, &bgp(peer)),
            gre(0, inner()),
            gre(0xb000, inner()),
            gre(0x2000, inner().vlan(5).bridged()),
            gre(0, inner().label(16, 255)),
        ];
        for packet in tunnels {
            assert_eq!(judge(&table(SESSIONS), packet.frame()), dangerous("tunnelled", name));
        }
    }
}

#[test]
fn a_session_with_a_tunnel_accepts_only_that_tunnel() {
    let (table, packet) = (with_session(&format!("tunnel = '{STRANGER}'")), bgp("192.0.2.3"));
    assert_eq!(judge(&table, via(STRANGER, &packet).frame()), trusted("x"));
    assert_eq!(judge(&table, via(STRANGER, &packet.clone().ttl(254)).frame()), dangerous("low_ttl", "x"));
    assert_eq!(judge(&table, packet.frame()), dangerous("outside_tunnel", "x"));
    for [outer, inner] in [[STRANGER, "203.0.113.10"], ["203.0.113.10", STRANGER]] {
        assert_eq!(judge(&table, via(outer, &via(inner, &packet)).frame()), dangerous("tunnelled", "x"));
    }
}

#[test]
fn only_a_declared_tunnel_carries_transit() {
    let passing = Packet::udp(ip("198.51.100.2"), ip("198.51.100.80"), 1, 2, &[]);
    let (transit, undeclared) = ("transit transit deliver transit -", "unknown unknown deliver undeclared_tunnel -");
    let declared = table(&format!("router.tunnels = ['203.0.113.8/31']{SESSIONS}"));
    assert_eq!(judge(&table(SESSIONS), via(STRANGER, &passing).frame()), undeclared);
    assert_eq!(judge(&declared, via(STRANGER, &passing).frame()), transit);
    assert_eq!(judge(&with_session(&format!("tunnel = '{STRANGER}'")), via(STRANGER, &passing).frame()), transit);
    for [outer, inner] in [[STRANGER, "203.0.113.10"], ["203.0.113.10", STRANGER]] {
        assert_eq!(judge(&declared, via(outer, &via(inner, &passing)).frame()), undeclared);
    }
}

#[test]
fn other_inner_packets_are_unknown_and_never_on_link() {
    assert_eq!(judge(&table(SESSIONS), via(STRANGER, &bgp("198.51.100.2")).ttl(255).frame()), UNKNOWN);
    assert_eq!(judge(&table(SESSIONS), bgp(STRANGER).frame().label(16, 255)), UNKNOWN);
}

#[test]
fn a_session_for_the_tunnel_itself_does_not_vouch_for_a_flood_inside_it() {
    let table = table(&format!("{SESSIONS}[[session]]\nname = 'gre'\nprotocol = 'ip/47'\npeer = '192.0.2.3'"));
    let gre =
        |inner: Frame, ttl| judge(&table, Packet::gre(ip("192.0.2.3"), ip("192.0.2.1"), 0, &inner).ttl(ttl).frame());
    assert_eq!(gre(bgp(STRANGER).frame(), 255), UNKNOWN);
    assert_eq!(gre(bgp(STRANGER).frame(), 60), dangerous("low_ttl", "gre"));
    assert_eq!(gre(Frame::new(0, Vec::new()), 255), trusted("gre"));
}

#[test]
fn a_fifth_level_of_tunnel_is_dangerous() {
    let nested = |levels| (0..levels).fold(bgp(STRANGER), |packet, _| via(STRANGER, &packet)).frame();
    assert_eq!(judge(&table(SESSIONS), nested(4)), UNKNOWN);
    assert_eq!(judge(&table(SESSIONS), nested(5)), dangerous("tunnel_too_deep", "-"));
}

#[test]
fn the_mpls_model_picks_the_ttl() {
    let class = |model: &str, label, ttl| {
        let verdict = judge(
            &with_session(&format!("mpls = '{model}'")),
            bgp("192.0.2.3").ttl(ttl).frame().label(17, 1).label(16, label),
        );
        verdict.starts_with("trusted")
    };
    let outcomes = |model| [(255, 255), (250, 255), (255, 250)].map(|(label, ttl)| class(model, label, ttl));
    assert_eq!(outcomes("both"), [true, false, false]);
    assert_eq!(outcomes("pipe"), [true, true, false]);
    assert_eq!(outcomes("uniform"), [true, false, true]);
    assert_eq!(outcomes("deny"), [false; 3]);
}

#[test]
fn by_default_fragments_are_unknown_unless_the_first_is_dangerous() {
    let part = |offset, ttl| bgp("192.0.2.2").ttl(ttl).fragment(1, offset, 8, true).frame();
    assert_eq!(judge(&table(SESSIONS), part(0, 255)), "unknown on_link deliver fragment -");
    assert_eq!(judge(&table(SESSIONS), part(0, 60)), dangerous("low_ttl", "v4"));
    assert_eq!(judge(&table(SESSIONS), part(8, 60)), "unknown unknown deliver fragment -");
}

#[test]
fn drop_mode_drops_every_fragment_to_the_router_and_none_in_transit() {
    let table = table(&format!("fragments.mode = 'drop'\n{SESSIONS}"));
    assert_eq!(judge(&table, bgp("192.0.2.2").fragment(1, 8, 8, true).frame()), "unknown on_link drop fragment -");
    let passing = Packet::udp(ip(STRANGER), ip("198.51.100.80"), 1, 2, &[0; 32]).fragment(1, 8, 8, true);
    assert_eq!(judge(&table, passing.frame()), "transit transit deliver transit -");
}

#[test]
fn a_packet_that_hides_its_session_gets_the_strictest_policy_of_those_it_might_be_in() {
    let session = |name, port, policy| {
        format!("[[session]]\nname = '{name}'\nprotocol = 'tcp/{port}'\npeer = '192.0.2.3'\ndangerous = '{policy}'\n")
    };
    let mut sessions =
        [session("lax", 1, "monitor"), session("strict", 2, "drop"), session("usual", 3, "deprioritize")];
    for _ in 0..sessions.len() {
        sessions.rotate_left(1);
        let table = table(&format!("{SESSIONS}{}", sessions.concat()));
        assert_eq!(
            judge(&table, bgp("192.0.2.3").cut(2).ttl(60).frame()),
            "dangerous dangerous drop hidden_ports strict"
        );
    }
}

#[test]
fn an_error_cannot_pick_a_loose_session_by_either_port_of_its_quote() {
    let loose = "[[session]]\nprotocol = 'tcp/40000'\npeer = '192.0.2.3'\nmin_ttl = 1";
    let table = with_session(&format!("dangerous = 'drop'\n{loose}"));
    for [from, to] in [[179, 40_000], [40_000, 179]] {
        let error = Packet::tcp(ip("192.0.2.1"), ip("192.0.2.3"), from, to).unreachable(ip("203.0.113.9"));
        assert_eq!(judge(&table, error.ttl(60).frame()), "dangerous dangerous drop low_ttl_icmp_error x");
    }
}
