//! DPDK's own classifiers as GTSM classifiers: each finds the session, and the TTL is compared afterwards.

use dpdk::acl::{Acl, Headers, Rule};
use dpdk::hash::{Hash, Key};
use dpdk::{Eal, Socket};
use hopguard_gtsm::{BURST, Class};
use hopguard_packet::{Bytes, protocol};

use crate::setting::{SESSIONS, v4_peer};

const ROUTER: u32 = 0xc000_0201;
const BGP: u16 = 179;

/// A class, and the session's index plus one or else zero.
pub type Answer = (Class, u32);

#[inline]
fn headers_of<'a>(burst: &[Bytes<'a>]) -> [&'a Headers; BURST] {
    let mut headers: [&Headers; BURST] = [&[0; 24]; BURST];
    for (headers, frame) in headers.iter_mut().zip(burst) {
        if let [_, _, _, _, _, _, _, _, _, _, _, _, 8, 0, ip @ ..] = frame.held() {
            *headers = ip.first_chunk().filter(|ip| ip[0] == 0x45).unwrap_or(headers);
        }
    }
    headers
}

#[inline]
fn judge(headers: &Headers, session: u32, min_ttl: u8) -> Answer {
    let known = if headers[8] >= min_ttl { Class::Trusted } else { Class::Dangerous };
    (if session == 0 { Class::Unknown } else { known }, session)
}

/// Two rules a session.
pub struct AclPeer {
    pub acl: Acl,
    min_ttl: Vec<u8>,
}

impl AclPeer {
    pub fn new(eal: Eal, memory: Socket) -> Self {
        let rule = |index: usize, source_ports, destination_ports| Rule {
            source: v4_peer(index).to_bits(),
            destination: ROUTER,
            source_ports,
            destination_ports,
            protocol: protocol::TCP,
            result: index as u32 + 1,
        };
        let (any, bgp) = ([0, u16::MAX], [BGP, BGP]);
        let rules: Vec<Rule> = (0..SESSIONS).flat_map(|index| [rule(index, any, bgp), rule(index, bgp, any)]).collect();
        Self { acl: Acl::build_on(eal, &rules, memory).expect("an ACL"), min_ttl: vec![255; SESSIONS + 1] }
    }

    #[inline]
    pub fn classify(&self, burst: &[Bytes<'_>], answers: &mut [Answer; BURST]) {
        let (headers, mut sessions) = (headers_of(burst), [0; BURST]);
        self.acl.classify(&headers, &mut sessions);
        for ((answer, headers), session) in answers.iter_mut().zip(headers).zip(sessions) {
            *answer = judge(headers, session, self.min_ttl[session as usize]);
        }
    }
}

#[derive(Clone, Copy, Default)]
struct Entry {
    session: u32,
    port: [u8; 2],
    protocol: u8,
    min_ttl: u8,
}

/// One key a session: its two addresses, hashed where they lie in the frame.
pub struct HashPeer {
    hash: Hash,
    /// By position plus one. The first is for a miss.
    entries: Vec<Entry>,
}

impl HashPeer {
    pub fn new(eal: Eal, memory: Socket) -> Self {
        // With this much room nearly every key is in its first bucket.
        let room = (2 * SESSIONS).next_power_of_two();
        let mut hash = Hash::new(eal, room as u32, memory).expect("a hash table");
        let mut entries = vec![Entry::default(); room + 1];
        for index in 0..SESSIONS {
            let key = (u64::from(v4_peer(index).to_bits()) << 32 | u64::from(ROUTER)).to_be_bytes();
            entries[hash.add(&key).expect("room for a key") + 1] =
                Entry { session: index as u32 + 1, port: BGP.to_be_bytes(), protocol: protocol::TCP, min_ttl: 255 };
        }
        Self { hash, entries }
    }

    #[inline]
    pub fn classify(&self, burst: &[Bytes<'_>], answers: &mut [Answer; BURST]) {
        let (headers, mut positions) = (headers_of(burst), [0; BURST]);
        let keys: [&Key; BURST] = headers.map(|headers| headers[12..].first_chunk().expect("two addresses"));
        self.hash.lookup_bulk(&keys, &mut positions);
        for ((answer, headers), position) in answers.iter_mut().zip(headers).zip(positions) {
            let entry = self.entries[(position + 1).max(0) as usize];
            let fits = headers[9] == entry.protocol && (headers[22..] == entry.port || headers[20..22] == entry.port);
            *answer = judge(headers, if fits { entry.session } else { 0 }, entry.min_ttl);
        }
    }
}
