//! A Linux router with live sockets toward its peer, which tells whether frames reached one of them.

use std::fs::File;
use std::io::{Read, Seek};
use std::net::{SocketAddr, TcpListener, TcpStream, UdpSocket};
use std::os::fd::AsRawFd;

use hopguard_packet::build::Packet;
use hopguard_tests::{Namespace, PATIENCE, RawSocket, ip};
use nix::sched::{CpuSet, sched_getcpu, sched_setaffinity};
use nix::sys::socket::{MsgFlags, recv, setsockopt, sockopt};
use nix::unistd::Pid;
use socket2::{Domain, Socket, Type};

use super::PAIRS;

/// The peer's port in each BGP connection, and the router's in each BFD session.
pub const EPHEMERAL: u16 = 49_152;
const MARKER_PORT: u16 = 9;

/// TCP counts these only once it has found the connection. Neither harms it, so one connection serves a whole sweep.
const TCP_COUNTERS: [&str; 2] = ["TCPSYNChallenge", "OutOfWindowIcmps"];

pub struct Linux {
    wire: RawSocket,
    netstat: File,
    tcp_count: u64,
    /// BFD's listener, and a connected socket of each family.
    udp: Vec<UdpSocket>,
    marker: UdpSocket,
    _connections: Vec<(Socket, TcpStream)>,
    _namespaces: [Namespace; 2],
}

impl Linux {
    pub fn start() -> Self {
        let (peer, router) = (Namespace::default(), Namespace::default());
        peer.cable("eth0", &router, "wire0");
        router.run("ip link set wire0 address 02:00:00:00:00:01");
        // Segment routing unwraps IP in IPv6 with no tunnel device, which not every kernel has.
        for setting in ["all/forwarding", "all/seg6_enabled", "wire0/seg6_enabled"] {
            router.set(&format!("net/ipv6/conf/{setting}"), "1");
        }
        router.add_addresses("wire0", &["192.0.2.1/24", "2001:db8::1/64 nodad", "2001:db8::100/64 nodad"]);
        peer.add_addresses("eth0", &["192.0.2.2/24", "2001:db8::2/64 nodad"]);

        let bind = |address: SocketAddr| router.enter(|| UdpSocket::bind(address)).unwrap();
        let (mut udp, mut connections) = (vec![bind((ip("::"), 3784).into())], Vec::new());
        for [far, near] in PAIRS.map(|pair| pair.map(ip)) {
            let bgp = SocketAddr::new(near, 179);
            let listener = router.enter(|| TcpListener::bind(bgp)).unwrap();
            let client = peer.enter(|| Socket::new(Domain::for_address(bgp), Type::STREAM, None)).unwrap();
            client.bind(&SocketAddr::new(far, EPHEMERAL).into()).unwrap();
            client.connect_timeout(&bgp.into(), PATIENCE).unwrap();
            connections.push((client, listener.accept().unwrap().0));

            let bfd = bind((near, EPHEMERAL).into());
            bfd.connect((far, 3784)).unwrap();
            match far.is_ipv4() {
                true => setsockopt(&bfd, sockopt::Ipv4RecvErr, &true).unwrap(),
                false => setsockopt(&bfd, sockopt::Ipv6RecvErr, &true).unwrap(),
            }
            udp.push(bfd);
        }
        let marker = bind((ip("192.0.2.1"), MARKER_PORT).into());
        marker.set_read_timeout(Some(PATIENCE)).unwrap();
        Self {
            wire: RawSocket::sender(&peer, "eth0"),
            netstat: router.enter(|| File::open("/proc/thread-self/net/netstat")).unwrap(),
            tcp_count: 0,
            udp,
            marker,
            _connections: connections,
            _namespaces: [peer, router],
        }
    }

    /// For each lot of frames, whether it brought a socket a segment, a datagram or an error.
    pub fn hears(mut self, lots: Vec<Vec<Vec<u8>>>) -> Vec<bool> {
        let ask = move || {
            // Linux keeps the order only of frames that were sent from one core.
            let mut core = CpuSet::new();
            core.set(sched_getcpu().unwrap()).and_then(|()| sched_setaffinity(Pid::from_raw(0), &core)).unwrap();
            lots.iter().map(|frames| self.hears_one(frames)).collect()
        };
        std::thread::spawn(ask).join().unwrap()
    }

    fn hears_one(&mut self, frames: &[Vec<u8>]) -> bool {
        frames.iter().for_each(|frame| self.wire.send(frame));
        // Twice, since what comes out of a tunnel joins the queue again.
        for _ in 0..2 {
            self.wire.send(&Packet::udp(ip("192.0.2.2"), ip("192.0.2.1"), 1, MARKER_PORT, &[0]).frame().padded());
            self.marker.recv(&mut [0]).expect("the marker");
        }
        let mut messages = 0;
        for socket in &self.udp {
            for queue in [MsgFlags::MSG_ERRQUEUE, MsgFlags::empty()] {
                while recv(socket.as_raw_fd(), &mut [0], queue | MsgFlags::MSG_DONTWAIT).is_ok() {
                    messages += 1;
                }
            }
        }
        let count = self.read_tcp_count();
        std::mem::replace(&mut self.tcp_count, count) != count || messages != 0
    }

    fn read_tcp_count(&mut self) -> u64 {
        let mut text = String::with_capacity(1 << 14);
        self.netstat.rewind().and_then(|()| self.netstat.read_to_string(&mut text)).unwrap();
        let mut lines = text.lines().map(|line| line.split(' '));
        let counters = lines.next().unwrap().zip(lines.next().unwrap());
        counters.filter(|(name, _)| TCP_COUNTERS.contains(name)).map(|(_, count)| count.parse::<u64>().unwrap()).sum()
    }
}
