//! Finds BGP, BFD, LDP and MSDP sessions in captured traffic, and whether they are ready for GTSM.
//!
//! A capture may hold a spoofed flood. A spoofer can add low TTLs but never high ones, so no
//! conclusion here rests on a low TTL unless it is the only one and the other side is answering.

mod conclusion;
mod observe;
mod propose;

use std::collections::BTreeMap;

use hopguard_gtsm::Protocol;
use hopguard_packet::{Address, Bytes, Vlans};

pub use crate::conclusion::Conclusion;
use crate::observe::{Observation, Weight};
pub use crate::propose::propose;

/// The most pairs of addresses that are remembered. When it is reached, the half with the least
/// evidence of being real is forgotten.
pub const MAX_PAIRS: usize = 50_000;

/// How many packets of one kind were seen, and at what TTLs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Ttls {
    pub packets: u64,
    pub lowest: u8,
    pub highest: u8,
    /// How many had the highest.
    pub at_highest: u64,
}

impl Ttls {
    fn add(&mut self, ttl: u8) {
        if self.packets == 0 || ttl > self.highest {
            (self.highest, self.at_highest) = (ttl, 0);
        }
        self.lowest = if self.packets == 0 { ttl } else { self.lowest.min(ttl) };
        self.at_highest += u64::from(ttl == self.highest);
        self.packets += 1;
    }
}

/// What one side of a session sent.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Direction {
    /// What the daemon itself sends once connected. Only this decides the conclusion: the kernel sends
    /// the other kinds, at TTLs of its own.
    pub established: Ttls,
    /// Opening and closing a TCP connection.
    pub handshakes: Ttls,
    pub resets: Ttls,
    /// Errors about the other side's packets, from whoever sent them.
    pub icmp_errors: Ttls,
    /// TCP whose flags were not captured.
    pub unsorted: Ttls,
    /// It behaved as if it heard the other side: established TCP, or BFD that is not down.
    answered: bool,
    mac: [u8; 6],
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
struct Key {
    /// The lower address first.
    ends: [Address; 2],
    service: Protocol,
    /// Untagged unless the addresses are link-local.
    vlans: Vlans,
}

#[derive(Clone, Copy, Default)]
struct Pair {
    /// From each end of the key.
    from: [Direction; 2],
    /// The ports of the connection that last sent a FIN.
    closing: Option<[u16; 2]>,
    latest: u64,
}

impl Pair {
    /// Greater is likelier to be real.
    fn evidence(&self) -> (usize, bool, u64, u64) {
        let packets: u64 = self.from.iter().map(|side| side.established.packets).sum();
        let sides = self.from.iter().filter(|side| side.established.packets != 0).count();
        (sides, self.from.iter().any(|side| side.established.highest == u8::MAX), packets.min(8), self.latest)
    }
}

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Session {
    pub service: Protocol,
    pub ends: [Address; 2],
    /// Set only between link-local addresses, which are other hosts on each VLAN.
    pub vlans: Vlans,
    /// What each end sent.
    pub from: [Direction; 2],
    pub conclusions: [Conclusion; 2],
    pub notes: Vec<String>,
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    pub frames: u64,
    pub sessions: Vec<Session>,
    /// Packets between addresses that show too little of a session to be listed, as floods and scans do.
    pub stray_packets: u64,
}

#[derive(Default)]
pub struct Audit {
    pairs: BTreeMap<Key, Pair>,
    frames: u64,
    stray_packets: u64,
}

/// Up to this many pairs are listed though nothing confirms them. More than that is a flood.
const MAX_UNCONFIRMED: usize = 20;

impl Audit {
    pub fn observe(&mut self, frame: Bytes<'_>) {
        self.frames += 1;
        let Some(Observation { service, from, to, vlans, ttl, ports, weight, mac }) = Observation::of(frame) else {
            return;
        };
        let vlans = if from.is_link_local() { vlans } else { Vlans::UNTAGGED };
        let key = Key { ends: [from.min(to), from.max(to)], service, vlans };
        if self.pairs.len() >= MAX_PAIRS && !self.pairs.contains_key(&key) {
            self.forget_the_weakest();
        }
        let pair = self.pairs.entry(key).or_default();
        pair.latest = self.frames;
        let connection = Some([ports[0].min(ports[1]), ports[0].max(ports[1])]);
        let side = &mut pair.from[usize::from(from > to)];
        match weight {
            Weight::Open if pair.closing == connection => pair.closing = None,
            Weight::Close => pair.closing = connection,
            _ => {}
        }
        let kind = match weight {
            Weight::Unsorted => &mut side.unsorted,
            // A closed socket's last acknowledgements are the kernel's.
            Weight::Acknowledgement if pair.closing == connection => &mut side.handshakes,
            Weight::Open | Weight::Close => &mut side.handshakes,
            Weight::Reset => &mut side.resets,
            Weight::IcmpError => &mut side.icmp_errors,
            Weight::Acknowledgement | Weight::Message | Weight::Unanswered => {
                side.answered |= weight != Weight::Unanswered;
                side.mac = if ttl >= side.established.highest { mac } else { side.mac };
                &mut side.established
            }
        };
        kind.add(ttl);
    }

    fn forget_the_weakest(&mut self) {
        let mut evidence: Vec<_> = self.pairs.values().map(Pair::evidence).collect();
        let median = *evidence.select_nth_unstable(MAX_PAIRS / 2).1;
        self.pairs.retain(|_, pair| {
            let is_kept = pair.evidence() >= median;
            self.stray_packets += if is_kept { 0 } else { packets(&pair.from) };
            is_kept
        });
    }

    pub fn finish(self) -> Findings {
        let session = |(key, pair): (&Key, &Pair)| {
            let conclusions = [0, 1].map(|side| Conclusion::of(key.service, &pair.from[side], &pair.from[1 - side]));
            let mut session = Session {
                service: key.service,
                ends: key.ends,
                vlans: key.vlans,
                from: pair.from,
                conclusions,
                notes: Vec::new(),
            };
            let twin = conclusion::other_bfd(key.service).and_then(|service| self.pairs.get(&Key { service, ..*key }));
            session.notes = conclusion::notes(&session, twin.map(|twin| &twin.from));
            session
        };
        let is_confirmed = |session: &Session| {
            session.from.iter().all(|side| side.established.packets != 0)
                || session.conclusions.contains(&Conclusion::Ready)
        };
        let mut sessions: Vec<Session> = self.pairs.iter().map(session).collect();
        let mut stray_packets = self.stray_packets;
        if sessions.iter().filter(|session| !is_confirmed(session)).count() > MAX_UNCONFIRMED {
            stray_packets += sessions
                .extract_if(.., |session| !is_confirmed(session))
                .map(|session| packets(&session.from))
                .sum::<u64>();
        }
        Findings { frames: self.frames, sessions, stray_packets }
    }
}

fn packets(sides: &[Direction; 2]) -> u64 {
    sides
        .iter()
        .flat_map(|side| [side.established, side.handshakes, side.resets, side.icmp_errors, side.unsorted])
        .map(|kind| kind.packets)
        .sum()
}
