//! The order in which each peer's packets came, which the tallies do not keep.
//!
//! A spoofer's packets come beside the peer's Trusted ones, and those of a peer that is cut off come in their place.
//! The workers send a [`Note`] of every Trusted packet and of a sample of the others, and the main thread keeps
//! the history.

mod note;
mod peer;

use std::collections::BTreeMap;

use hopguard_gtsm::{Class, Protocol, SessionId, Table};
use hopguard_packet::{Address, Transport, Ttl};

pub(crate) use self::note::Note;
use self::peer::Peer;
pub(crate) use self::peer::{QUIET_SECONDS, REPLACED_SECONDS, Run, Symptom, is_near};
use crate::observe::inbox::Inbox;

/// How many notes an RX queue can send between two looks.
pub(crate) const NOTES: usize = 2048;
/// More peers than this in one session with nothing Trusted are a spoofer's inventions.
const MOST_STRANGERS: usize = 16;
/// Over all sessions. A multi-hop prefix lets a spoofer make Trusted ones too.
const MOST_PEERS: usize = 1 << 16;
const PRUNING_SECONDS: u32 = 10;

/// A peer, or one protocol of it, whose Trusted packets have been replaced.
pub(crate) struct CutOff {
    pub(crate) address: Address,
    pub(crate) protocol: Protocol,
    pub(crate) symptom: Symptom,
    pub(crate) run: Run,
    /// Of its latest Trusted packet.
    pub(crate) trusted_ttl: Option<Ttl>,
}

#[derive(Default)]
pub(crate) struct History {
    pub(crate) rx_queues: Vec<Inbox<Option<Note>>>,
    peers: BTreeMap<(SessionId, Address, Protocol), Peer>,
    /// How many of each session's peers have sent nothing Trusted.
    strangers: BTreeMap<SessionId, usize>,
    /// The second since which no Trusted packet has been missed.
    watched_since: u32,
    pruned_at: u32,
}

impl History {
    pub(crate) fn gather(&mut self, table: &Table, now: u32) {
        // Whatever was missed may have been the packet that shows a peer to be alive.
        if self.rx_queues.iter_mut().any(Inbox::is_full) || self.peers.len() > MOST_PEERS {
            return self.restart(now);
        }
        let mut notes: Vec<Note> = self.rx_queues.iter_mut().flat_map(Inbox::drain).flatten().collect();
        notes.sort_by_key(|note| note.time);
        notes.iter().for_each(|note| self.add(note, table));
        if now >= self.pruned_at + PRUNING_SECONDS {
            self.prune(now);
        }
    }

    /// Forgets everything, the notes that wait included.
    pub(crate) fn restart(&mut self, now: u32) {
        self.rx_queues.iter_mut().flat_map(Inbox::drain).for_each(drop);
        // Zero stands for "since the start".
        self.watched_since = now.max(1);
        self.peers.clear();
        self.strangers.clear();
    }

    /// In order of address.
    pub(crate) fn cut_off(&self, session: SessionId, now: u32) -> Vec<CutOff> {
        let from_first = self.peers.range((session, Address::v4(0), Protocol::Tcp(0))..);
        let is_real = |peer: &Peer| peer.trusted_ttl().is_some() || !self.has_too_many_strangers(session);
        let cut_off = |(&(_, address, protocol), peer): (&_, &Peer)| {
            let (symptom, run) = peer.cut_off_by(protocol, self.watched_since, now).filter(|_| is_real(peer))?;
            Some(CutOff { address, protocol, symptom, run, trusted_ttl: peer.trusted_ttl() })
        };
        from_first.take_while(|((of, ..), _)| *of == session).filter_map(cut_off).collect()
    }

    fn has_too_many_strangers(&self, session: SessionId) -> bool {
        self.strangers.get(&session).is_some_and(|count| *count > MOST_STRANGERS)
    }

    fn add(&mut self, note: &Note, table: &Table) {
        let Some(session) = table.session(note.session).filter(|session| session.peer.contains(note.peer)) else {
            return;
        };
        let protocols = &session.policy.services;
        let Some(&protocol) = protocols.iter().find(|protocol| carries(note.transport, **protocol)) else { return };
        let key = (note.session, note.peer, protocol);
        if note.reason.class() == Class::Trusted {
            if self.peers.get(&key).is_some_and(|peer| peer.trusted_ttl().is_none()) {
                self.strangers.entry(note.session).and_modify(|count| *count -= 1);
            }
            self.peers.entry(key).or_default().note_trusted(note);
        } else if let Some(symptom) = Symptom::of(note, session.policy.min_ttl) {
            if !self.peers.contains_key(&key) {
                // The tallies say all there is of a session's only peer, while it has sent nothing Trusted.
                if (session.peer.is_host() && protocols.len() == 1) || self.has_too_many_strangers(note.session) {
                    return;
                }
                *self.strangers.entry(note.session).or_default() += 1;
            }
            self.peers.entry(key).or_default().note_symptom(symptom, note);
        }
    }

    fn prune(&mut self, now: u32) {
        self.peers.retain(|(session, ..), peer| {
            let is_forgotten = peer.is_forgotten(now);
            if is_forgotten && peer.trusted_ttl().is_none() {
                self.strangers.entry(*session).and_modify(|count| *count -= 1);
            }
            !is_forgotten
        });
        self.pruned_at = now;
    }
}

/// Whether a packet that is known to be a session's is of this one among its protocols.
fn carries(transport: Transport, wanted: Protocol) -> bool {
    match transport {
        Transport::Ports { protocol, source, destination } => {
            protocol == wanted.protocol() && wanted.port().is_none_or(|port| port == source || port == destination)
        }
        Transport::Portless { protocol } => protocol == wanted.protocol(),
        Transport::PortsHidden { .. } | Transport::Hidden => false,
    }
}
