//! The importers, held against the daemons' own view of the same files.

use std::collections::BTreeSet;
use std::fs;
use std::io::{Read, Write};
use std::net::{IpAddr, SocketAddr};
use std::path::Path;

use hopguard_config::{Draft, Error, Proposal, Standing, import};
use hopguard_gtsm::Protocol;
use hopguard_packet::Prefix;
use hopguard_tests::{Bird, Folder, Frr, Namespace, PATIENCE, eventually, ip, within};
use serde_json::Value;
use socket2::{Domain, Socket, Type};

/// Every peer of a configuration, before any two are merged.
fn imported(read: fn(&Path, &[Prefix]) -> Result<Draft, Error>, text: &str) -> Vec<Proposal> {
    read(&Folder::default().write("router.conf", text), &[]).unwrap().proposals
}

/// The lowest TTL that the importer takes the daemon to accept.
fn floor(session: &Proposal) -> u8 {
    match &session.standing {
        Standing::Enforced => session.min_ttl.0,
        Standing::Unprotected(_) => 1,
        other => panic!("{} is {other:?}", session.name),
    }
}

/// "protocol peer floor" for each session.
fn view(sessions: &[Proposal]) -> BTreeSet<String> {
    sessions.iter().map(|session| format!("{} {} {}", session.services[0], session.peer, floor(session))).collect()
}

/// What bgpd and bfdd say of their peers, in the form of [`view`].
fn frr_view(frr: &Frr) -> BTreeSet<String> {
    let json = |question| serde_json::from_str::<Value>(&frr.ask(question)).unwrap_or_default();
    let (running, mut view) = (frr.ask("show running-config"), BTreeSet::new());
    for (peer, state) in json("show bgp neighbors json").as_object().into_iter().flatten() {
        // Some releases show a count of hops without GTSM too.
        let is_secured = |name: &str| running.contains(&format!("neighbor {name} ttl-security"));
        let has_gtsm = is_secured(peer) || state["peerGroup"].as_str().is_some_and(is_secured);
        let hops = state["externalBgpNbrMaxHopsAway"].as_u64().or(state["internalBgpNbrMaxHopsAway"].as_u64());
        view.insert(format!("bgp {peer} {}", hops.filter(|_| has_gtsm).map_or(1, |hops| 256 - hops)));
    }
    for state in json("show bfd peers json").as_array().into_iter().flatten() {
        let protocol = if state["multihop"] == true { "bfd-multihop" } else { "bfd" };
        let floor = state["minimum-ttl"].as_u64().unwrap_or(255);
        view.insert(format!("{protocol} {} {floor}", state["peer"].as_str().unwrap()));
    }
    view
}

#[test]
fn frr_gives_each_peer_the_floor_that_the_import_does() {
    let (namespace, folder) = (Namespace::default(), Folder::default());
    namespace.add_addresses("lo", &["192.0.2.1/32", "2001:db8::1/128"]);
    let frr = Frr::start(&namespace, "", &["bgpd", "bfdd", "ldpd"]);
    // Unlike `vtysh -f`, this goes on when a line is refused, as FRR does when it starts.
    let load = |text: &str| frr.ask(&format!("copy {} running-config", folder.write("case.conf", text).display()));
    let mut text = String::new();
    for case in [include_str!("import/blocks.conf"), include_str!("import/order.conf"), include_str!("import/bfd.conf")]
    {
        load(case);
        text += case;
        let ours = view(&imported(import::frr, &text));
        assert!(ours.len() >= 10);
        within(PATIENCE / 6, || frr_view(&frr) == ours);
        assert_eq!(frr_view(&frr), ours);
        assert_eq!(view(&imported(import::frr, &frr.ask("show running-config"))), ours);
    }

    // ldpd shows a floor for no neighbour, but it does write out what it made of the file.
    let ldp = include_str!("import/ldp.conf");
    load(ldp);
    let mut written = imported(import::frr, &frr.ask("show running-config"));
    written.retain(|session| session.name.starts_with("ldp"));
    assert_eq!(view(&written), view(&imported(import::frr, ldp)));
    assert!(written.len() == 3 && written.iter().all(|session| format!("{:?}", session.locals) == "[192.0.2.1]"));
}

/// A connection to BIRD on which its OPEN has been read, and so its floor has been set.
struct Probe {
    socket: Socket,
    peer: IpAddr,
}

impl Probe {
    fn open(peers: &Namespace, session: &Proposal) -> Self {
        // The peer, or a member of the range.
        let peer = ip(&session.peer.network().to_string());
        let router = ip(if peer.is_ipv4() { "192.0.2.1" } else { "2001:db8::1" });
        peers.add_addresses("wire", &[&format!("{peer}/{}", if peer.is_ipv4() { 24 } else { 64 })]);
        let connect = |protocol: &Protocol| {
            let far = SocketAddr::new(router, protocol.port()?);
            let socket = peers.enter(|| Socket::new(Domain::for_address(far), Type::STREAM, None)).ok()?;
            let probe = Self { socket, peer };
            probe.set_ttl(255);
            probe.socket.set_read_timeout(Some(PATIENCE)).ok()?;
            probe.socket.bind(&SocketAddr::new(peer, 0).into()).ok()?;
            probe.socket.connect(&far.into()).ok()?;
            (probe.next_message()? == 1).then_some(probe)
        };
        let mut probe = None;
        eventually(&format!("BIRD accepts {}", session.name), || {
            probe = session.services.iter().find_map(connect);
            probe.is_some()
        });
        probe.unwrap()
    }

    fn set_ttl(&self, ttl: u8) {
        let set = if self.peer.is_ipv4() { Socket::set_ttl_v4 } else { Socket::set_unicast_hops_v6 };
        set(&self.socket, ttl.into()).unwrap();
    }

    /// The type of BIRD's next message.
    fn next_message(&self) -> Option<u8> {
        let mut header = [0; 19];
        (&self.socket).read_exact(&mut header).ok()?;
        let mut body = vec![0; usize::from(u16::from_be_bytes([header[16], header[17]])) - header.len()];
        (&self.socket).read_exact(&mut body).ok().map(|()| header[18])
    }
}

/// How many segments the kernel has dropped for being below a socket's floor.
fn dropped_for_their_ttl(namespace: &Namespace) -> u64 {
    let counters = namespace.enter(|| fs::read_to_string("/proc/thread-self/net/netstat")).unwrap();
    let mut rows = counters.lines().map(str::split_whitespace);
    let mut columns = rows.next().unwrap().zip(rows.next().unwrap());
    columns.find(|(name, _)| *name == "TCPMinTTLDrop").unwrap().1.parse().unwrap()
}

#[test]
fn bird_hears_each_peer_at_the_imported_floor_and_not_below_it() {
    const NOTIFICATION: u8 = 3;
    let (router, peers, text) = (Namespace::default(), Namespace::default(), include_str!("import/bird.conf"));
    router.cable("wire", &peers, "wire");
    router.add_addresses("wire", &["192.0.2.1/24", "2001:db8::1/64"]);
    let bird = Bird::start(&router, text);
    let (bgp, bfd): (Vec<_>, Vec<_>) =
        imported(import::bird, text).into_iter().partition(|session| matches!(session.services[0], Protocol::Tcp(_)));
    assert_eq!(bgp.len(), bird.ask("show protocols").matches(" BGP ").count());

    for session in &bgp {
        let (probe, floor) = (Probe::open(&peers, session), floor(session));
        let dropped = dropped_for_their_ttl(&router);
        probe.set_ttl((floor - 1).max(1));
        (&probe.socket).write_all(&[0; 19]).unwrap();
        if floor > 1 {
            let what = format!("{} is dropped below {floor}", session.name);
            eventually(&what, || dropped_for_their_ttl(&router) > dropped);
        }
        // TCP sends the bad message again, and BIRD answers it.
        probe.set_ttl(floor);
        assert_eq!(probe.next_message(), Some(NOTIFICATION), "{} at {floor}", session.name);
        probe.set_ttl(255);
    }

    let describe = |row: &str| {
        let (peer, rest) = row.split_once(' ').filter(|(peer, _)| peer.parse::<IpAddr>().is_ok())?;
        Some(if rest.contains(" wire ") { format!("bfd {peer} 255") } else { format!("bfd-multihop {peer} 1") })
    };
    let theirs = || bird.ask("show bfd sessions").lines().filter_map(describe).collect::<BTreeSet<_>>();
    within(PATIENCE / 6, || theirs() == view(&bfd));
    assert_eq!((theirs(), bfd.len()), (view(&bfd), 5));
}
