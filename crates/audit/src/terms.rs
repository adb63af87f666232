//! What a session must allow so that nothing its peer sent in the capture is Dangerous.

use hopguard_gtsm::{IcmpErrors, MplsModel, TcpResets};
use hopguard_packet::Address;

use crate::observe::Way;
use crate::tally::{Direction, Ttls};

/// Resets and ICMP errors answer other packets. This many more than those is a flood, and loosens nothing.
const FLOOD: u64 = 100;

/// The keys that a session needs beside its floor.
#[derive(Clone, Copy, Debug, Default)]
#[non_exhaustive]
pub struct Terms {
    pub tunnel: Option<Address>,
    pub mpls: MplsModel,
    pub tcp_resets: TcpResets,
    pub icmp_errors: IcmpErrors,
    /// Why no keys would do.
    pub objection: Option<&'static str>,
}

impl Terms {
    pub(crate) fn of(floor: u8, sent: &Direction, other: &Direction) -> Self {
        let prompts = other.packets() + sent.established.packets;
        let is_needed = |kind: Ttls| kind.any_below(floor) && kind.packets <= prompts + FLOOD;
        // A tunnel's sender chooses the TTL inside it, so it is believed only if the other side tunnels too.
        let tunnel = match (sent.way, other.way) {
            (Some(Way::Tunnel(source)), Some(Way::Tunnel(_))) if other.talks() => Some(source),
            _ => None,
        };
        let objection = match sent.way {
            Some(Way::Several) => Some("its packets came both in and outside a tunnel, or in several tunnels"),
            Some(Way::Tunnel(_)) if tunnel.is_none() => {
                Some("it came in a tunnel, whose sender chooses the TTL, and the router was not seen to answer in one")
            }
            _ if sent.own_handshake.below(floor).is_some() => {
                Some("it opens or closes connections below its floor, and those packets would be Dangerous")
            }
            _ if sent.unsorted.any_below(floor) || sent.portless.below(floor).is_some() => {
                Some("the snap length hides what some of its packets with a low TTL are")
            }
            _ => None,
        };
        Self {
            tunnel,
            mpls: sent.label_below(floor).map_or(MplsModel::Both, |_| MplsModel::Pipe),
            tcp_resets: if is_needed(sent.resets) { TcpResets::Unknown } else { TcpResets::Check },
            icmp_errors: match sent.other_error.below(floor) {
                _ if !is_needed(sent.icmp_errors) => IcmpErrors::Check,
                None => IcmpErrors::AllowPmtu,
                Some(_) => IcmpErrors::Unknown,
            },
            objection,
        }
    }
}
