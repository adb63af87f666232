//! Whose share a frame draws on. These rules say what each part of its claim goes by, and the caller looks that up.

use super::origin::Origin;
use super::truth::{Rows, Truth};
use crate::{Action, BuiltinService, Claim, Class, Lane, Reason, Strand, Verdict};

/// What a frame's verdict says of it. A frame in the `unknown` lane is none of the first five.
#[derive(Clone, Copy, Default)]
pub(crate) struct Standing<B> {
    pub(crate) trusted: B,
    pub(crate) on_link: B,
    pub(crate) transit: B,
    pub(crate) dangerous: B,
    pub(crate) unread: B,
    /// It is Dangerous, but is handled as Unknown.
    pub(crate) monitored: B,
    pub(crate) expiring: B,
    pub(crate) punted: B,
    pub(crate) unresolved: B,
    pub(crate) malformed: B,
    pub(crate) unchecked_fragment: B,
    pub(crate) at_fragment_rate: B,
}

impl<B: Truth> Standing<B> {
    /// Adds `frames` that have been read, and have this verdict.
    #[inline(always)]
    pub(crate) fn add(&mut self, verdict: Verdict, frames: B) {
        let add = |to: &mut B| *to = *to | frames;
        match verdict.lane {
            Lane::Trusted => return add(&mut self.trusted),
            Lane::Transit => return add(&mut self.transit),
            Lane::Dangerous => return add(&mut self.dangerous),
            Lane::OnLink => add(&mut self.on_link),
            Lane::Unknown => {}
        }
        match verdict.reason {
            Reason::Expiring => add(&mut self.expiring),
            Reason::Punted => add(&mut self.punted),
            Reason::Unresolved => add(&mut self.unresolved),
            Reason::Malformed | Reason::Snapped => add(&mut self.malformed),
            Reason::Fragment => add(&mut self.unchecked_fragment),
            _ if verdict.class() == Class::Dangerous => add(&mut self.monitored),
            _ => {}
        }
        if verdict.action == Action::DeliverFragment {
            add(&mut self.at_fragment_rate);
        }
    }
}

/// All that these rules read. Of an unread frame, only the outermost packet counts.
#[derive(Clone, Copy)]
pub(crate) struct Claimant<B> {
    pub(crate) is: Standing<B>,
    /// The origin of the packet that was judged.
    pub(crate) origin: Origin<B>,
    /// The origin of the outermost packet, which only a label can wrap.
    pub(crate) outer: Origin<B>,
    pub(crate) has_session: B,
    pub(crate) has_ip: B,
    pub(crate) is_fragment: B,
    /// Its source is a declared tunnel's, or that of a peer whose honest packets can come below TTL 255.
    pub(crate) has_expected_source: B,
    pub(crate) is_rsvp: B,
    /// It is a tunnel in UDP that the router opens.
    pub(crate) is_udp_tunnel: B,
    pub(crate) is_tcp: B,
    pub(crate) has_bgp_port: B,
    pub(crate) is_to_bfd: B,
}

#[derive(Clone, Copy)]
pub(crate) enum Account {
    Session,
    Fixed(u32),
    /// The first custom service that fits, or else the one that [`Claimant::builtin_service`] gives.
    Service,
}

#[derive(Clone, Copy)]
pub(crate) enum Builtin {
    Named(BuiltinService),
    ByLinkLayer,
    ByProtocol,
}

/// What tells senders apart.
#[derive(Clone, Copy)]
pub(crate) enum Sender {
    Mac,
    Session,
    /// The whole source address of the packet that was judged.
    Address,
    /// The outermost source address, and of IPv6 only the /64, since a stranger can choose the rest.
    Network,
    Nothing,
}

impl<B: Truth> Claimant<B> {
    /// It is in [`Tier::Adjacent`](crate::Tier::Adjacent). Any other frame is in its lane's tier.
    #[inline(always)]
    pub(crate) fn is_adjacent(&self) -> B {
        self.is.trusted & self.origin.is_adjacent()
    }

    #[inline(always)]
    pub(crate) fn account(&self) -> Rows<B, 5, Account> {
        let rows = [
            (self.is.trusted, Account::Session),
            (self.is.monitored, Account::Fixed(BuiltinService::Monitor as u32)),
            (self.is.transit & self.outer.is_adjacent(), Account::Fixed(Claim::NEIGHBOURS_ACCOUNT)),
            (self.is.transit | self.is.dangerous, Account::Fixed(0)),
            (self.is.unread & self.outer.is_wrapped & !self.has_ip, Account::Fixed(BuiltinService::Other as u32)),
        ];
        Rows { rows, otherwise: Account::Service }
    }

    #[inline(always)]
    pub(crate) fn builtin_service(&self) -> Rows<B, 8, Builtin> {
        let rows = [
            (self.is.expiring, Builtin::Named(BuiltinService::Expiring)),
            (self.is.punted & self.is_rsvp, Builtin::Named(BuiltinService::Rsvp)),
            (self.is.punted, Builtin::Named(BuiltinService::Punted)),
            (self.is.unresolved, Builtin::Named(BuiltinService::Unresolved)),
            (self.is.malformed, Builtin::Named(BuiltinService::Malformed)),
            (self.is.unchecked_fragment | self.is_fragment, Builtin::Named(BuiltinService::Fragments)),
            (self.is_udp_tunnel, Builtin::Named(BuiltinService::Tunnel)),
            (!self.has_ip, Builtin::ByLinkLayer),
        ];
        Rows { rows, otherwise: Builtin::ByProtocol }
    }

    /// The bits that are added to the account. All that apply count.
    #[inline(always)]
    pub(crate) fn marks(&self) -> [(B, u32); 3] {
        let is_expected = self.has_ip & (self.outer.has_ttl_255 | self.has_expected_source);
        [
            (self.is.at_fragment_rate, Claim::FRAGMENT_ACCOUNT),
            (self.is.unread & is_expected, Claim::EXPECTED_ACCOUNT),
            (self.is.unread & self.outer.is_wrapped, Claim::LABELLED_ACCOUNT),
        ]
    }

    #[inline(always)]
    pub(crate) fn sender(&self) -> Rows<B, 4, Sender> {
        let rows = [
            (self.is.monitored & self.has_session, Sender::Session),
            (self.is_adjacent() | self.is.on_link, Sender::Mac),
            (self.is.trusted, Sender::Address),
            (self.is.dangerous | !self.has_ip, Sender::Nothing),
        ];
        Rows { rows, otherwise: Sender::Network }
    }

    /// It is established if it is in a connection that is known. An adjacent one then establishes its source MAC, and
    /// an on-link frame from such a MAC is established too.
    #[inline(always)]
    pub(crate) fn may_be_connected(&self) -> B {
        !self.is.transit
    }

    /// If it resets a connection that is known, that is closed.
    #[inline(always)]
    pub(crate) fn may_close(&self) -> B {
        !(self.is.dangerous | self.is.unread)
    }

    #[inline(always)]
    pub(crate) fn strand(&self, is_established: B) -> Rows<B, 3, Strand> {
        let rows = [
            (self.is.trusted & self.is_tcp & self.has_bgp_port, Strand::Bgp),
            (self.is.trusted & self.is_tcp, Strand::OtherTcp),
            // The monitored sessions are one account, so a forger who could open a strand would dilute them all.
            ((self.is.trusted | self.is.monitored & is_established) & self.is_to_bfd, Strand::Bfd),
        ];
        Rows { rows, otherwise: Strand::Other }
    }
}
