//! What an audit found.

use hopguard_gtsm::Protocol;
use hopguard_packet::{Address, Vlans};

use crate::conclusion::Conclusion;
use crate::tally::Direction;
use crate::terms::Terms;

#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Session {
    pub service: Protocol,
    /// VRRP's second is usually its group, and BFD echo may have one address at both.
    pub ends: [Address; 2],
    /// Set only for link-local addresses, which are other hosts on each VLAN.
    pub vlans: Vlans,
    /// What each end sent.
    pub from: [Direction; 2],
    pub conclusions: [Conclusion; 2],
    pub notes: Vec<String>,
    /// Another VLAN may have such a session between these addresses.
    pub(crate) has_namesake: bool,
}

impl Session {
    /// The ends that can send.
    pub fn senders(&self) -> impl Iterator<Item = usize> + use<> {
        0..if self.is_to_group() || self.ends[0] == self.ends[1] { 1 } else { 2 }
    }

    /// What the other end must allow in order to enforce this one's floor.
    pub fn terms(&self, side: usize) -> Terms {
        Terms::of(self.conclusions[side].floor(), &self.from[side], &self.from[1 - side])
    }

    pub fn is_echo(&self) -> bool {
        self.service == Protocol::BFD_ECHO
    }

    pub(crate) fn is_to_group(&self) -> bool {
        self.ends[1].is_group()
    }

    /// It is more than a flood or a scan from afar could make.
    pub(crate) fn is_confirmed(&self) -> bool {
        let is_near_echo = self.is_echo() && self.from.iter().any(|side| side.established.highest >= u8::MAX - 1);
        self.from.iter().all(Direction::talks) || self.conclusions.contains(&Conclusion::Ready) || is_near_echo
    }
}

#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Findings {
    pub frames: u64,
    pub sessions: Vec<Session>,
    /// Packets between addresses that show too little of a session to be listed, as floods and scans do.
    pub stray_packets: u64,
}
