//! A Linux router that ends every tunnel it can, with the sockets of its sessions.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr, SocketAddr, SocketAddrV6, UdpSocket};
use std::os::fd::AsRawFd;

use hopguard_packet::build::Packet;
use hopguard_tests::{Folder, Namespace, PATIENCE, RawSocket, ip};
use nix::net::if_::if_nametoindex;
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::socket::{MsgFlags, recv, setsockopt, sockopt};
use nix::unistd::Pid;

use super::Devices;
use super::cargo::{BFD, DIRECT, EPHEMERAL, GROUPED, JOINED, LINK_LOCAL};

const MARKER_PORT: u16 = 9;
/// So few frames fill neither Linux's backlog nor a socket's buffer.
const BATCH: usize = 64;
/// What comes out of a tunnel joins the queue again, so a marker must pass once for each layer.
const MARKERS: usize = 8;

/// With `external`, a device takes any source and any network identifier.
const COMMON: &str = "
link add vxlan0 type vxlan external dstport 4789 udp6zerocsumrx
address add 192.0.2.1/24 broadcast + dev wire0
address add 2001:db8::1/64 dev wire0 nodad
address add 2001:db8::100/64 dev wire0 nodad
";

/// End.DX2 sends what it unwraps out of a device, so a veth brings that back.
const DEBIAN: &str = "
link add geneve0 type geneve external
link add geneve1 type geneve external dstport 6082 innerprotoinherit
link add gre1 type gre external
link add gretap1 type gretap external
link add ip6gre1 type ip6gre external
link add ipip1 type ipip external
link add ip6tnl1 type ip6tnl external
link add unwrapped0 up type veth peer name dx0
link set unwrapped0 up
fou add port 4754 ipproto 47
fou add port 4754 ipproto 47 -6
fou add port 6635 ipproto 137
fou add port 6635 ipproto 137 -6
route add 2001:db8:5::2/128 encap seg6local action End.DX2 oif unwrapped0 dev wire0
";

/// Sends `frames` to a new router, and returns the numbers that its sessions' sockets got. `attach` may add devices
/// that `ip` cannot make. It gets the names of the Ethernet ones, and returns the names of its own and what holds them.
pub fn hear<T>(
    devices: Devices,
    frames: &[&[u8]],
    attach: impl FnOnce(&Namespace, &[&str]) -> (Vec<String>, T),
) -> BTreeSet<u32> {
    let (peer, router) = (Namespace::default(), Namespace::default());
    [&peer, &router].iter().for_each(|namespace| namespace.set("net/ipv6/conf/all/disable_ipv6", "0"));
    peer.cable("eth0", &router, "wire0");
    let is_debian = devices == Devices::Debian;
    batch(&router, &[COMMON, if is_debian { DEBIAN } else { "" }].concat());

    let ethernet = &["wire0", "vxlan0", "geneve0", "gretap1", "dx0"][..if is_debian { 5 } else { 2 }];
    let raise = |name: &&str| format!("link set {name} address 02:00:00:00:00:01 up\n");
    batch(&router, &ethernet.iter().map(raise).collect::<String>());
    let (mut names, _holders) = attach(&router, ethernet);
    names.extend(
        ["geneve1", "gre1", "ip6gre1", "ipip1", "ip6tnl1"].iter().filter(|_| is_debian).map(|name| (*name).to_owned()),
    );
    names.extend(ethernet.iter().map(|name| (*name).to_owned()));
    let raise = |name| format!("link set {name} up\naddress add fe80::1/64 dev {name} nodad\n");
    batch(&router, &names.iter().map(raise).collect::<Vec<_>>().concat());
    router.set("net/ipv6/conf/all/forwarding", "1");
    for name in names.iter().map(String::as_str).chain(["all", "lo"]) {
        router.set(&format!("net/ipv6/conf/{name}/seg6_enabled"), "1");
    }
    if is_debian {
        router.set("net/mpls/platform_labels", "17");
        for name in names.iter().map(String::as_str).chain(["lo"]) {
            router.set(&format!("net/mpls/conf/{name}/input"), "1");
        }
        router.run("ip -family mpls route add 16 dev lo");
    }
    batch(&router, "route add default dev wire0\nroute add ::/0 dev wire0");
    let wire = RawSocket::sender(&peer, "eth0");
    router.enter(|| listen(&wire, &names, frames))
}

fn batch(namespace: &Namespace, commands: &str) {
    let folder = Folder::default();
    namespace.run(&format!("ip -force -batch {}", folder.write("commands", commands).display()));
}

fn listen(wire: &RawSocket, interfaces: &[String], frames: &[&[u8]]) -> BTreeSet<u32> {
    // Linux keeps the order only of frames that were sent from one core.
    let mut core = CpuSet::new();
    core.set(sched_getcpu().unwrap()).and_then(|()| sched_setaffinity(Pid::from_raw(0), &core)).unwrap();
    let (sockets, _members) = (sessions(), interfaces.iter().map(|name| join(name)).collect::<Vec<_>>());
    let [peer, router] = DIRECT[0].map(ip);
    let (marker, mark) =
        (UdpSocket::bind((router, MARKER_PORT)).unwrap(), Packet::udp(peer, router, 1, MARKER_PORT, &[0]));
    marker.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mark, mut numbers) = (mark.frame().padded(), BTreeSet::new());
    for frames in frames.chunks(BATCH) {
        frames.iter().for_each(|frame| wire.send(frame));
        for _ in 0..MARKERS {
            wire.send(&mark);
            marker.recv(&mut [0]).expect("the marker");
        }
        for socket in &sockets {
            for queue in [MsgFlags::MSG_ERRQUEUE, MsgFlags::empty()] {
                let mut number = [0; 4];
                while let Ok(length) = recv(socket.as_raw_fd(), &mut number, queue | MsgFlags::MSG_DONTWAIT) {
                    // An empty datagram has no room for a number. It differs from its neighbours only in UDP's length.
                    numbers.extend((length == number.len()).then(|| u32::from_be_bytes(number)));
                }
            }
        }
    }
    numbers
}

/// A listener on each session's local address, and a connected socket of each family, which hears errors.
fn sessions() -> Vec<UdpSocket> {
    let scoped = SocketAddrV6::new(LINK_LOCAL[1].parse().unwrap(), BFD, 0, if_nametoindex("wire0").unwrap());
    let locals = DIRECT.iter().chain(&GROUPED).map(|[_, local]| SocketAddr::new(ip(local), BFD));
    let mut sockets: Vec<_> = locals.chain([scoped.into()]).map(|local| UdpSocket::bind(local).unwrap()).collect();
    for [peer, local] in DIRECT.map(|pair| pair.map(ip)) {
        let socket = UdpSocket::bind((local, EPHEMERAL)).unwrap();
        socket.connect((peer, BFD)).unwrap();
        match peer {
            IpAddr::V4(_) => setsockopt(&socket, sockopt::Ipv4RecvErr, &true).unwrap(),
            IpAddr::V6(_) => setsockopt(&socket, sockopt::Ipv6RecvErr, &true).unwrap(),
        }
        sockets.push(socket);
    }
    sockets
}

/// Keeps an interface in every group that is swept.
fn join(interface: &str) -> [socket2::Socket; 2] {
    let index = if_nametoindex(interface).unwrap();
    let [v4, v6] =
        [Ipv4Addr::UNSPECIFIED.into(), ip("::")].map(|any| socket2::Socket::from(UdpSocket::bind((any, 0)).unwrap()));
    for group in JOINED.into_iter().chain(GROUPED.map(|[_, group]| group)).map(ip) {
        match group {
            IpAddr::V4(group) => {
                v4.join_multicast_v4_n(&group, &socket2::InterfaceIndexOrAddress::Index(index)).unwrap()
            }
            IpAddr::V6(group) => v6.join_multicast_v6(&group, index).unwrap(),
        }
    }
    [v4, v6]
}
