//! One address and protocol of a session: have other packets taken the place of its Trusted ones?

use hopguard_gtsm::{Protocol, Reason};
use hopguard_packet::{Transport, Ttl};

use super::note::{Note, Step};

/// Longer than BGP's usual hold time: what has not been seen for this long has stopped.
pub(crate) const QUIET_SECONDS: u32 = 180;
/// Longer than BGP's usual keepalive: Dangerous packets this much later than the last Trusted one have replaced it.
pub(crate) const REPLACED_SECONDS: u32 = 65;
/// BFD sends every second or faster, so its Trusted packets count as replaced this much sooner.
const BFD_REPLACED_SECONDS: u32 = 5;
/// No path grows by more hops than this.
const MOST_NEW_HOPS: u8 = 31;
/// The highest TTL that a host without GTSM starts from.
const HIGHEST_DEFAULT_TTL: u8 = 128;
/// A peer that retries sends no more than this at once, and this many more each second.
const RETRIES_AT_ONCE: u32 = 100;
const RETRIES_A_SECOND: u32 = 10;

/// Whether a packet below `min_ttl` started at 255, and only came a longer way.
pub(crate) fn is_near(ttl: u8, min_ttl: u8) -> bool {
    ttl > HIGHEST_DEFAULT_TTL && ttl.saturating_add(MOST_NEW_HOPS) >= min_ttl
}

/// A kind of packet that a peer sends when it is cut off. Of several, the first explains most.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Symptom {
    Misplaced,
    NearTtl,
    FarTtl,
    Resets,
    IcmpErrors,
}

impl Symptom {
    const ALL: [Self; 5] = [Self::Misplaced, Self::NearTtl, Self::FarTtl, Self::Resets, Self::IcmpErrors];

    pub(super) fn of(note: &Note, min_ttl: Ttl) -> Option<Self> {
        use Reason::{MplsDenied, OutsideTunnel, Tunnelled, WrongLink, WrongVlan};
        let is_near = is_near(note.ttl.0, min_ttl.0);
        match note.reason {
            Reason::LowTtl => Some(if is_near { Self::NearTtl } else { Self::FarTtl }),
            Reason::LowTtlReset | Reason::AllowedReset => Some(Self::Resets),
            Reason::LowTtlIcmpError | Reason::AllowedIcmpError => Some(Self::IcmpErrors),
            // A remote spoofer can come the wrong way too, but not with such a TTL.
            WrongLink | WrongVlan | Tunnelled | OutsideTunnel | MplsDenied => {
                (is_near || note.ttl >= min_ttl).then_some(Self::Misplaced)
            }
            _ => None,
        }
    }
}

/// The packets with one symptom since the peer's latest live Trusted one.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Run {
    count: u32,
    first_second: u32,
    last_second: u32,
    pub(crate) lowest_ttl: u8,
    pub(crate) highest_ttl: u8,
    pub(crate) last_reason: Reason,
    /// All have had the ports of the Trusted packets, which a blind spoofer does not know.
    is_on_connection: bool,
}

impl Run {
    fn is_flood(&self) -> bool {
        let seconds = self.last_second.saturating_sub(self.first_second);
        !self.is_on_connection && self.count > RETRIES_AT_ONCE + RETRIES_A_SECOND.saturating_mul(seconds)
    }
}

/// What the Trusted packets last showed.
#[derive(Clone, Copy)]
struct Connection {
    transport: Transport,
    /// Never [`Step::Acknowledges`], which goes on with the step before.
    step: Step,
    ttl: Ttl,
    second: u32,
}

#[derive(Default)]
pub(super) struct Peer {
    connection: Option<Connection>,
    runs: [Option<Run>; Symptom::ALL.len()],
    /// How long a run the connection has lately lived through. Such packets were not the peer's.
    outlived: [u32; Symptom::ALL.len()],
}

impl Peer {
    pub(super) fn trusted_ttl(&self) -> Option<Ttl> {
        self.connection.map(|connection| connection.ttl)
    }

    pub(super) fn is_forgotten(&self, now: u32) -> bool {
        let seconds = self.runs.iter().flatten().map(|run| run.last_second);
        seconds.chain(self.connection.map(|connection| connection.second)).all(|then| is_old(then, now))
    }

    pub(super) fn note_trusted(&mut self, note: &Note) {
        let before = self.connection.filter(|known| known.transport == note.transport).map(|known| known.step);
        let step = if note.step == Step::Acknowledges { before.unwrap_or(Step::Carries) } else { note.step };
        if step == Step::Carries {
            let is_new = self.connection.is_some_and(|known| known.step != Step::Carries);
            for (run, outlived) in self.runs.iter_mut().zip(&mut self.outlived) {
                let count = run.take().map_or(0, |run| run.count);
                *outlived = if is_new { 0 } else { count.max(*outlived / 2) };
            }
        }
        self.connection = Some(Connection { transport: note.transport, step, ttl: note.ttl, second: note.second() });
    }

    pub(super) fn note_symptom(&mut self, symptom: Symptom, note: &Note) {
        // Linux answers for a closed socket at its default TTL, even if the socket had GTSM.
        let is_closed = self.connection.is_some_and(|known| known.step == Step::Closes);
        if is_closed && symptom == Symptom::FarTtl && matches!(note.step, Step::Acknowledges | Step::Closes) {
            return;
        }
        let (ttl, second, slot) = (note.ttl.0, note.second(), &mut self.runs[symptom as usize]);
        let so_far = slot.filter(|run| !is_old(run.last_second, second));
        let is_on_connection = matches!(note.transport, Transport::Ports { .. })
            && self.connection.is_some_and(|known| known.transport == note.transport);
        *slot = Some(Run {
            count: so_far.map_or(1, |run| run.count.saturating_add(1)),
            first_second: so_far.map_or(second, |run| run.first_second),
            last_second: second,
            lowest_ttl: so_far.map_or(ttl, |run| run.lowest_ttl.min(ttl)),
            highest_ttl: so_far.map_or(ttl, |run| run.highest_ttl.max(ttl)),
            last_reason: note.reason,
            is_on_connection: is_on_connection && so_far.is_none_or(|run| run.is_on_connection),
        });
    }

    /// The run that has replaced the Trusted packets, if one has. None has been missed since `watched_since`.
    pub(super) fn cut_off_by(&self, protocol: Protocol, watched_since: u32, now: u32) -> Option<(Symptom, Run)> {
        let patience = if matches!(protocol, Protocol::UdpTo(_)) { BFD_REPLACED_SECONDS } else { REPLACED_SECONDS };
        let may_be_alive = |run: &Run| match self.connection {
            Some(known) => known.step == Step::Carries && run.last_second < known.second + patience,
            None => watched_since != 0 && run.last_second < watched_since + patience,
        };
        let lasting = |symptom: Symptom| {
            let run = self.runs[symptom as usize].filter(|run| !is_old(run.last_second, now) && !run.is_flood())?;
            // One packet may be a stray, unless it is all that a peer has sent, or it ends a handshake.
            let is_enough = match self.connection {
                None => !may_be_alive(&run) && !matches!(symptom, Symptom::Resets | Symptom::IcmpErrors),
                Some(known) => known.step == Step::Opens && run.is_on_connection,
            };
            (is_enough || run.count / 2 > self.outlived[symptom as usize]).then_some((symptom, run))
        };
        let is_steady = |run: &Run| run.lowest_ttl == run.highest_ttl;
        // Between two keepalives, a spoofer far away looks just like a peer that has restarted without GTSM.
        let lacks_gtsm = |run: &Run| is_steady(run) && (run.highest_ttl == 1 || !may_be_alive(run));
        let is_spoofed = self.runs[Symptom::FarTtl as usize].is_some_and(|run| run.is_flood() || !lacks_gtsm(&run));
        let is_peers = |(symptom, run): &(Symptom, Run)| match symptom {
            Symptom::FarTtl => !is_spoofed,
            _ => run.is_on_connection || (is_steady(run) && !is_spoofed),
        };
        Symptom::ALL.into_iter().filter_map(lasting).find(is_peers)
    }
}

fn is_old(then: u32, now: u32) -> bool {
    now.saturating_sub(then) > QUIET_SECONDS
}
