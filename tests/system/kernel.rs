//! Linux as the judge of what reaches a socket, however it is wrapped or cut, and the ports on its interfaces.

mod interfaces;
mod linux;
mod sockets;
mod sweep;
mod ways;

use std::collections::BTreeSet;
use std::net::UdpSocket;

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{ethertype, protocol};
use hopguard_tests::{Guard, Namespace, RawSocket, Scene, eventually, ip};

use crate::link;

const PAIRS: [[&str; 2]; 2] = [["192.0.2.2", "192.0.2.1"], ["2001:db8::2", "2001:db8::1"]];
const LAST: &str = "the last";

type Wrap = fn(Packet) -> Frame;

const SESSIONS: &str = "
fragments.mode = 'verify'
router.addresses = ['192.0.2.1', '2001:db8::1']
defaults = { protocol = 'bfd', dangerous = 'drop' }
session = [{ peer = '192.0.2.2' }, { peer = '2001:db8::2' }]
";

/// Named ways to send one datagram with `ttl` on the frame that the attacker supplies. The name, which
/// ends with the TTL, is the payload.
fn wrappings(ttl: u8) -> Vec<(String, Vec<Frame>)> {
    let mut all = Vec::new();
    for [peer, router] in PAIRS {
        let mut add = |name: &str, wrap: &dyn Fn(Packet, u32) -> Vec<Frame>| {
            let name = format!("{peer} {name} at {ttl}");
            let datagram = Packet::udp(ip(peer), ip(router), 49_152, 3784, format!("{name:<88}").as_bytes());
            let id = u32::from(ttl) << 8 | all.len() as u32;
            all.push((name, wrap(datagram, id)));
        };
        let whole: [(&str, Wrap); 9] = [
            ("plain", |packet| packet.frame()),
            ("priority tag", |packet| packet.frame().vlan(0xe000)),
            ("two priority tags", |packet| packet.frame().vlan(0).vlan(0)),
            ("802.1ad priority tags", |packet| packet.frame().vlan(0).tag(ethertype::QINQ, 0).vlan(0)),
            ("SNAP", |packet| packet.frame().snap()),
            ("label", |packet| packet.frame().label(0, 255)),
            ("options", |packet| packet.with_options().frame()),
            ("eight lots of options", |packet| (0..8).fold(packet, |packet, _| packet.with_options()).frame()),
            ("AH", |packet| packet.extension(protocol::AH).frame()),
        ];
        whole.iter().for_each(|(name, wrap)| add(name, &|packet, _| vec![wrap(packet.ttl(ttl))]));
        for chain in [&[0][..], &[43], &[44], &[60, 44, 43, 0]].iter().filter(|_| peer.contains(':')) {
            add(&format!("extension headers {chain:?}"), &|packet, _| {
                vec![chain.iter().fold(packet.ttl(ttl), |packet, kind| packet.extension(*kind)).frame()]
            });
        }
        for order in [[0, 1, 2], [0, 2, 1], [1, 0, 2], [1, 2, 0], [2, 0, 1], [2, 1, 0]] {
            for own in 0..3 {
                let part =
                    |parts: &[Packet], at: usize| parts[at].clone().ttl(if at == own { ttl } else { 255 }).frame();
                add(&format!("fragments {order:?}, part {own}"), &|packet, id| {
                    order.map(|at| part(&packet.fragments(id, 32), at)).into()
                });
            }
        }
        add("a tiny first fragment", &|packet, id| {
            vec![packet.clone().ttl(ttl).fragment(id, 0, 8, true).frame(), packet.fragment(id, 8, 88, false).frame()]
        });
        add("a tagged tail, planted early", &|packet, id| {
            vec![
                packet.clone().ttl(ttl).fragment(id, 48, 48, false).frame().vlan(0),
                Packet::udp(ip(peer), ip(router), 1, 9, &[]).frame(),
                packet.fragment(id, 0, 48, true).frame(),
            ]
        });
    }
    all
}

/// Gives `interface` the router's addresses, sends every wrapping at both TTLs, and returns what a socket got.
fn received(outside: &Namespace, inside: &Namespace, interface: &str) -> BTreeSet<String> {
    inside.add_addresses(interface, &["192.0.2.1/24", "2001:db8::1/64"]);
    let (socket, wire) = (inside.enter(|| UdpSocket::bind("[::]:3784")).unwrap(), RawSocket::sender(outside, "eth0"));
    socket.set_nonblocking(true).unwrap();
    let (mut names, mut buffer) = (BTreeSet::new(), [0; 200]);
    // Trusted frames keep their order, so once this one is in, any that was let through before it is too.
    let mut settle = |mark: &str| {
        eventually("the socket hears a plain packet", || {
            wire.send(
                &Packet::udp(ip("2001:db8::2"), ip("2001:db8::1"), 49_152, 3784, mark.as_bytes()).frame().padded(),
            );
            while let Ok(length) = socket.recv(&mut buffer) {
                names.insert(String::from_utf8_lossy(&buffer[..length]).trim().to_owned());
            }
            names.remove(mark)
        });
    };
    for ttl in [60, 255] {
        settle(&format!("{LAST} before {ttl}"));
        wrappings(ttl).iter().flat_map(|(_, frames)| frames).for_each(|frame| wire.send(&frame.padded()));
    }
    settle(LAST);
    names.into_iter().filter(|name| !name.starts_with(LAST)).collect()
}

#[test]
fn no_wrapping_that_linux_accepts_gets_a_low_ttl_past_the_appliance() {
    let (outside, inside) = (Namespace::default(), Namespace::default());
    outside.cable("eth0", &inside, "wire0");
    inside.run("ip link set wire0 address 02:00:00:00:00:01");
    let (low, twins): (BTreeSet<_>, BTreeSet<_>) =
        received(&outside, &inside, "wire0").into_iter().partition(|name| name.ends_with("at 60"));
    assert!(low.len() >= 50 && low.len() == twins.len(), "unguarded, Linux took only {low:#?}");

    let scene = Scene::default();
    let guard = Guard::start_in(
        &scene.inside,
        &format!("{SESSIONS}{}mac = '02:00:00:00:00:01'", link("af_xdp:wire0", "tap:hg0")),
    );
    assert_eq!(received(&scene.outside, &scene.inside, "hg0"), twins);
    assert_eq!(guard.counter("/lanes/dangerous/delivered"), 0);
}

#[test]
fn no_wrapping_and_no_way_to_be_transit_leads_around_the_guard() {
    let devices = ways::Devices::Common;
    println!("{}", ways::sweep(devices, |frames| ways::router::hear(devices, frames, |_, _| (Vec::new(), ()))));
}
