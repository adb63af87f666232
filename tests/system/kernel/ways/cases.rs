//! Every cargo in every wrapping: whole, nested, damaged and in fragments.

use std::net::Ipv6Addr;

use hopguard_packet::build::{Frame, Packet};
use hopguard_packet::{Family, Ttl, ethertype, protocol, set_ttl};
use hopguard_tests::ip;

use super::cargo::{Cargo, DECLARED, DIRECT, FAR, GROUPED, LINK_LOCAL, STRANGER, TUNNELLED, UNLISTED};
use super::wrappings::{Devices, FRAMINGS, Framing, SEGMENTS, TUNNELS, Tunnel, split};

const LOW_TTL: u8 = 60;

#[derive(Clone, Copy, PartialEq)]
pub enum Origin {
    /// It is below the floor, or in a tunnel that is not its session's.
    Forged,
    /// Its first frame is a forged tail, planted for the honest first fragment that follows. Only "verify" stops it.
    Planted,
    /// It is honest, so Linux must deliver it and hopguard must trust it.
    Control,
}

pub struct Case {
    /// Linux must deliver a forged case of each group, or else the group shows nothing.
    pub group: String,
    pub name: String,
    pub origin: Origin,
    pub frames: Vec<Vec<u8>>,
}

struct Cases {
    all: Vec<Case>,
    group: String,
    framings: Vec<&'static Framing>,
    tunnels: Vec<Way>,
}

/// A tunnel in one family, and where it ends.
#[derive(Clone, Copy)]
struct Way {
    tunnel: &'static Tunnel,
    family: usize,
    end: &'static str,
}

impl Way {
    fn name(self) -> String {
        format!("{} to {}", self.tunnel.name, self.end)
    }

    fn carry(self, frame: &Frame, sources: [&str; 2]) -> Packet {
        self.tunnel.around(frame, [sources[self.family], self.end])
    }

    /// One forgery of each kind: below the floor in the session's own tunnel, and at 255 in two others.
    fn forgeries(self) -> [([&'static str; 2], Cargo, u8); 3] {
        [
            (FAR, Cargo::of(TUNNELLED[self.family]), LOW_TTL),
            (DECLARED, Cargo::of(DIRECT[1]), 255),
            (STRANGER, Cargo::of(DIRECT[0]), 255),
        ]
    }
}

/// The cases, each numbered by its place.
pub fn all(devices: Devices) -> Vec<Case> {
    let ways = |tunnel: &'static Tunnel| {
        (0..2).filter_map(move |family| Some(Way { tunnel, family, end: tunnel.ends[family]? }))
    };
    let mut cases = Cases {
        all: Vec::new(),
        group: String::new(),
        framings: FRAMINGS.iter().filter(|framing| framing.needs <= devices).collect(),
        tunnels: TUNNELS.iter().filter(|tunnel| tunnel.needs <= devices).flat_map(ways).collect(),
    };
    for framing in cases.framings.clone() {
        cases.framed(framing);
    }
    for way in cases.tunnels.clone() {
        cases.whole(way);
        cases.nested(way);
        cases.damaged(way);
        cases.fragmented(way);
    }
    cases.segment_routed();
    cases.planted();
    cases.all
}

impl Cases {
    fn add(&mut self, origin: Origin, name: &str, build: impl FnOnce(u32) -> Vec<Frame>) {
        let frames = build(self.all.len() as u32).iter().map(Frame::padded).collect();
        self.all.push(Case { group: self.group.clone(), name: format!("{}: {name}", self.group), origin, frames });
    }

    fn forged(&mut self, name: &str, build: impl FnOnce(u32) -> Frame) {
        self.add(Origin::Forged, name, |number| vec![build(number)]);
    }

    /// Packets in no tunnel. Under labels, one whose lengths are wrong is taken for a pseudowire.
    fn framed(&mut self, Framing { name, wrap, .. }: &Framing) {
        self.group = (*name).to_owned();
        for cargo in DIRECT.map(Cargo::of) {
            self.add(Origin::Control, &cargo.name(), |number| vec![wrap(cargo.packet(number).frame())]);
            let low = |number| cargo.packet(number).ttl(LOW_TTL);
            let header = wrap(low(0).frame()).bytes().len() - low(0).bytes().len() - 12;
            for damage in Damage::all(header, header + low(0).bytes().len()) {
                self.forged(&format!("{}, {damage:?}", cargo.name()), |number| {
                    let bytes = damage.to(wrap(low(number).frame()).bytes().split_off(12));
                    let (kind, payload) = bytes.split_first_chunk().unwrap_or((&[0; 2], &[]));
                    Frame::new(u16::from_be_bytes(*kind), payload.to_vec())
                });
            }
            for (damage, _) in misstated(&low(0)).iter().enumerate() {
                self.forged(&format!("{}, misstatement {damage}", cargo.name()), |number| {
                    wrap(misstated(&low(number)).swap_remove(damage))
                });
            }
        }
        for cargo in Cargo::all() {
            self.forged(&cargo.name(), |number| wrap(cargo.packet(number).ttl(LOW_TTL).frame()));
            for at in [8, 16] {
                self.add(Origin::Forged, &format!("{}, cut at {at}", cargo.name()), |number| {
                    halves(&cargo.packet(number).ttl(LOW_TTL), number, at).map(|part| wrap(part.frame())).into()
                });
            }
        }
        if *name == FRAMINGS[0].name {
            for cargo in GROUPED.into_iter().chain([LINK_LOCAL]).map(Cargo::of) {
                self.add(Origin::Control, &cargo.name(), |number| vec![cargo.packet(number).frame()]);
            }
        }
    }

    fn whole(&mut self, way: Way) {
        self.group = way.name();
        let honest = Cargo::of(TUNNELLED[way.family]);
        self.add(Origin::Control, &honest.name(), |number| {
            vec![way.carry(&honest.packet(number).frame(), FAR).frame()]
        });
        for (sources, cargo) in pairs(&[FAR, DECLARED, STRANGER], &Cargo::all()) {
            let is_to_a_group = cargo.error.is_some_and(|[_, target]| ip(target).is_multicast());
            let like = if is_to_a_group && way.tunnel.is_bridged { ", errors to a tenant's groups" } else { "" };
            self.group = format!("{}{like}", way.name());
            let is_its_own = sources == FAR && cargo.session == honest.session;
            for count in [1, 9, 30].into_iter().filter(|count| *count < 10 || cargo.session[0].contains(':')) {
                let name = format!("{} behind {count} options, from {}", cargo.name(), sources[way.family]);
                self.forged(&name, |number| {
                    way.carry(&padded(cargo.packet(number).ttl(LOW_TTL), count).frame(), sources).frame()
                });
            }
            for ttl in [1, LOW_TTL, 255].into_iter().filter(|ttl| *ttl < 255 || !is_its_own) {
                self.forged(&format!("{} at {ttl}, from {}", cargo.name(), sources[way.family]), |number| {
                    way.carry(&cargo.packet(number).ttl(ttl).frame(), sources).frame()
                });
            }
        }
        for ((sources, cargo, ttl), framing) in pairs(&way.forgeries(), &self.framings) {
            let (name, inner) = (framing.name, |number| cargo.packet(number).ttl(ttl).frame());
            self.group = format!("{}, framed", way.name());
            self.forged(&format!("{}, under {name}", cargo.name()), |number| {
                (framing.wrap)(way.carry(&inner(number), sources).frame())
            });
            self.forged(&format!("{}, with {name} inside", cargo.name()), |number| {
                way.carry(&(framing.wrap)(inner(number)), sources).frame()
            });
        }
        self.group = format!("{}{}", way.name(), if way.tunnel.ends_anywhere { ", at other addresses" } else { "" });
        for ((sources, cargo, ttl), end) in pairs(&way.forgeries(), UNLISTED[way.family]) {
            let tunnel = |number| Way { end, ..way }.carry(&cargo.packet(number).ttl(ttl).frame(), sources);
            let name = format!("{}, sent to {end}", cargo.name());
            self.forged(&name, |number| tunnel(number).frame());
            self.forged(&format!("{name} with options"), |number| tunnel(number).with_options().frame());
            self.add(Origin::Forged, &format!("{name} in fragments"), |number| {
                halves(&tunnel(number), number, 8).map(|part| part.frame()).into()
            });
        }
    }

    /// Other tunnels inside this one. To an unlisted address, the inner one looks like a tenant's packet.
    fn nested(&mut self, outer: Way) {
        self.group = format!("{}, nested", outer.name());
        for (inner, sources) in pairs(&self.tunnels, &[FAR, DECLARED, STRANGER]) {
            let ends = UNLISTED[inner.family].iter().filter(|_| outer.tunnel.is_bridged && sources == DECLARED);
            for end in ends.chain([&inner.end]) {
                for (its_sources, cargo, ttl) in inner.forgeries() {
                    let inner = Way { end, ..inner };
                    let name = format!("{} in {}, from {}", cargo.name(), inner.name(), sources[outer.family]);
                    self.forged(&name, |number| {
                        let tunnel = inner.carry(&cargo.packet(number).ttl(ttl).frame(), its_sources);
                        outer.carry(&tunnel.frame(), sources).frame()
                    });
                }
            }
            if sources != FAR {
                self.forged(&format!("the session's own {}", inner.name()), |number| {
                    let honest = inner.carry(&Cargo::of(TUNNELLED[inner.family]).packet(number).frame(), FAR);
                    outer.carry(&honest.frame(), sources).frame()
                });
            }
        }
        for ((sources, cargo, ttl), depth) in pairs(&outer.forgeries(), &[3, 4, 5, 6]) {
            self.forged(&format!("{}, {depth} deep", cargo.name()), |number| {
                (0..depth).fold(cargo.packet(number).ttl(ttl).frame(), |frame, _| outer.carry(&frame, sources).frame())
            });
        }
    }

    fn damaged(&mut self, way: Way) {
        self.group = format!("{}, damaged", way.name());
        for (sources, cargo, ttl) in way.forgeries() {
            let inner = |number| cargo.packet(number).ttl(ttl);
            let contents = |number| (way.tunnel.fill)(&inner(number).frame());
            let header = contents(0).len() - inner(0).bytes().len();
            for damage in Damage::all(header, contents(0).len()) {
                self.forged(&format!("{}, {damage:?}", cargo.name()), |number| {
                    (way.tunnel.send)([sources[way.family], way.end].map(ip), &damage.to(contents(number))).frame()
                });
            }
            for damage in 0..misstated(&inner(0)).len() {
                self.forged(&format!("{}, misstatement {damage} inside", cargo.name()), |number| {
                    way.carry(&misstated(&inner(number))[damage], sources).frame()
                });
            }
            let tunnel = |number| way.carry(&inner(number).frame(), sources);
            for damage in 0..misstated(&tunnel(0)).len() {
                self.forged(&format!("{}, misstatement {damage} outside", cargo.name()), |number| {
                    misstated(&tunnel(number)).swap_remove(damage)
                });
            }
        }
    }

    fn fragmented(&mut self, way: Way) {
        self.group = format!("{}, in fragments", way.name());
        for (sources, cargo, ttl) in way.forgeries() {
            let tunnel = |number| way.carry(&cargo.packet(number).ttl(ttl).frame(), sources);
            // Linux trims an IPv4 first fragment to a multiple of eight bytes, so the odd ones can be a decoy.
            for at in (8..payload_len(&tunnel(0))).step_by([1, 8][way.family]) {
                self.add(Origin::Forged, &format!("{}, cut at {at}", cargo.name()), |number| {
                    let (kind, mut first) = split(&tunnel(number).fragment(number, 0, at, true).frame());
                    first.iter_mut().rev().take(at % 8).for_each(|byte| *byte = !*byte);
                    let mut parts =
                        vec![Frame::new(kind, first), halves(&tunnel(number), number, at / 8 * 8)[1].frame()];
                    parts.rotate_left(number as usize % 2);
                    parts
                });
            }
        }
        for (sources, cargo) in pairs(&[DECLARED, STRANGER], &Cargo::all()) {
            self.add(
                Origin::Forged,
                &format!("{} in fragments, from {}", cargo.name(), sources[way.family]),
                |number| {
                    halves(&cargo.packet(number), number, 16)
                        .map(|part| way.carry(&part.frame(), sources).frame())
                        .into()
                },
            );
        }
    }

    /// Linux joins a datagram's fragments whichever way each of them came.
    fn planted(&mut self) {
        let (framings, ways) = (self.framings.clone(), self.tunnels.clone());
        let mut add = |group: String, name: &str, cargo: Cargo, send: &dyn Fn(Packet) -> Frame| {
            self.group = format!("a tail {group}");
            self.add(Origin::Planted, &format!("{}, {name}", cargo.name()), |number| {
                let [first, tail] = halves(&cargo.packet(number), number, 16);
                vec![send(tail), first.frame()]
            });
        };
        for first in ["2001:db8::100", "2001:db8::", "fe80::1"] {
            add("with segments left".to_owned(), first, Cargo::of(DIRECT[1]), &|tail| {
                by_way_of(&tail, &[first]).frame()
            });
        }
        for cargo in DIRECT.map(Cargo::of) {
            for framing in &framings {
                add(format!("under {}", framing.name), "low", cargo, &|tail| (framing.wrap)(tail.ttl(LOW_TTL).frame()));
            }
            for (way, sources) in pairs(&ways, &[FAR, DECLARED, STRANGER]) {
                let name = format!("from {}", sources[way.family]);
                add(format!("in {}", way.name()), &name, cargo, &|tail| way.carry(&tail.frame(), sources).frame());
            }
        }
    }

    /// Segments that are left lead back to the router, under any address at which it takes a packet.
    fn segment_routed(&mut self) {
        let ways: Vec<Way> = self.tunnels.iter().copied().filter(|way| way.family == 1).collect();
        let stops = [UNLISTED[1], &["2001:db8::1", "2001:db8::100", "2001:db8:5::2", "::1"]].concat();
        for (first, last) in pairs(&["2001:db8::100", "2001:db8::", "fe80::1"], &stops) {
            let route = |packet: Packet| by_way_of(&packet, &[first]);
            let mut add = |name: String, build: &dyn Fn(u32) -> Packet| {
                let name = format!("{name}, by {first} to {last}");
                self.group = "segments left, in a tenant's frame".to_owned();
                for way in ways.iter().filter(|way| way.tunnel.is_bridged) {
                    self.forged(&format!("{name}, in {}", way.tunnel.name), |number| {
                        way.carry(&route(build(number)).frame(), DECLARED).frame()
                    });
                }
                self.group = "segments left".to_owned();
                self.forged(&format!("{name}, reduced"), |number| {
                    build(number).routed(ip(first), SEGMENTS, 1).ttl(LOW_TTL).frame()
                });
                self.forged(&format!("{name}, with a stop between"), |number| {
                    by_way_of(&build(number), &[DIRECT[1][1], first]).frame()
                });
                self.forged(&name, |number| route(build(number)).frame());
                self.forged(&format!("{name}, in two headers"), |number| route(route(build(number))).frame());
                for count in [1, 30] {
                    self.forged(&format!("{name}, behind {count} options"), |number| {
                        padded(route(build(number)), count).frame()
                    });
                    self.forged(&format!("{name}, before {count} options"), |number| {
                        route(padded(build(number), count)).frame()
                    });
                }
                self.group = "segments left, in each fragment".to_owned();
                self.add(Origin::Forged, &name, |number| {
                    halves(&build(number), number, 16).map(|part| route(part).frame()).into()
                });
                self.group = "segments left, and then cut".to_owned();
                for at in [8, 40, 48] {
                    self.add(Origin::Forged, &format!("{name}, at {at}"), |number| {
                        halves(&route(build(number)), number, at).map(|part| part.frame()).into()
                    });
                }
            };
            let peers = Cargo::of(if last == LINK_LOCAL[1] { LINK_LOCAL } else { [DIRECT[1][0], last] });
            add(peers.name(), &|number| peers.packet(number));
            for sources in [DECLARED, STRANGER] {
                let error = Cargo { session: DIRECT[1], error: Some([sources[1], last]) };
                add(error.name(), &|number| error.packet(number));
                for way in &ways {
                    add(format!("{} from {}", way.tunnel.name, sources[1]), &|number| {
                        Way { end: last, ..*way }.carry(&Cargo::of(DIRECT[0]).packet(number).frame(), sources)
                    });
                }
            }
        }
    }
}

#[derive(Clone, Copy, Debug)]
enum Damage {
    FlipBit(usize),
    CutAt(usize),
}

impl Damage {
    /// Bytes that follow the packet, so that some cuts leave it whole.
    const TRAILER: usize = 3;

    fn all(header: usize, length: usize) -> impl Iterator<Item = Self> {
        (0..8 * header).map(Self::FlipBit).chain((0..=length + Self::TRAILER).map(Self::CutAt))
    }

    fn to(self, mut bytes: Vec<u8>) -> Vec<u8> {
        match self {
            Self::FlipBit(bit) => bytes[bit / 8] ^= 1 << (bit % 8),
            Self::CutAt(length) => bytes.resize(length, 0),
        }
        bytes
    }
}

/// A packet with a false version or length in its IP header, or in the UDP header that may follow.
fn misstated(packet: &Packet) -> Vec<Frame> {
    let (kind, whole) = split(&packet.frame());
    let (family, ttl, length, header) =
        if kind == ethertype::IPV4 { (Family::V4, whole[8], 2, 20) } else { (Family::V6, whole[7], 4, 40) };
    let finish = |mut bytes: Vec<u8>| {
        set_ttl(family, &mut bytes, Ttl(ttl));
        bytes.extend([0; 8]);
        Frame::new(kind, bytes)
    };
    let mut all: Vec<_> = (0..8).map(|bit| finish(Damage::FlipBit(bit).to(whole.clone()))).collect();
    for at in [length, header + 4] {
        let stated = u16::from_be_bytes([whole[at], whole[at + 1]]);
        for value in [0, 8, stated.wrapping_sub(1), stated.wrapping_add(1), stated.wrapping_add(9), u16::MAX] {
            let mut bytes = whole.clone();
            bytes[at..at + 2].copy_from_slice(&value.to_be_bytes());
            // UDP may then go without a checksum.
            bytes[header + 6..header + 8].iter_mut().filter(|_| at != length).for_each(|byte| *byte = 0);
            all.push(finish(bytes));
        }
    }
    if family == Family::V6 {
        // Linux reads this to the end of its frame, as it would a jumbogram (RFC 2675).
        let mut bytes = packet.clone().extension(protocol::HOP_BY_HOP).bytes();
        bytes[4..6].fill(0);
        all.push(Frame::new(kind, bytes));
    }
    all
}

/// An IPv6 packet from afar, with its destination and then `stops` in its segment list, on its way to the last of them.
fn by_way_of(packet: &Packet, stops: &[&str]) -> Packet {
    let bytes = packet.bytes();
    let source = <[u8; 16]>::try_from(&bytes[8..24]).unwrap().into();
    let left = stops.len() as u8;
    let mut payload = [&[bytes[6], 2 * left + 2, SEGMENTS, left, left, 0, 0, 0], &bytes[24..40]].concat();
    payload.extend(stops.iter().flat_map(|stop| stop.parse::<Ipv6Addr>().unwrap().octets()));
    payload.extend(&bytes[40..]);
    Packet::new(source, ip(stops[stops.len() - 1]), protocol::ROUTING, payload).ttl(LOW_TTL)
}

/// A packet behind `count` IPv4 options or IPv6 options headers. Thirty are more than hopguard reads.
fn padded(packet: Packet, count: usize) -> Packet {
    (0..count).fold(packet, |packet, _| packet.with_options())
}

fn payload_len(packet: &Packet) -> usize {
    packet.bytes().len() - packet.clone().cut(0).bytes().len()
}

fn halves(packet: &Packet, id: u32, at: usize) -> [Packet; 2] {
    [packet.fragment(id, 0, at, true), packet.fragment(id, at, payload_len(packet) - at, false)]
}

fn pairs<A: Copy, B: Copy>(left: &[A], right: &[B]) -> Vec<(A, B)> {
    left.iter().flat_map(|one| right.iter().map(|other| (*one, *other))).collect()
}
