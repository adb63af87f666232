//! The appliance's classifier, fragment buffer, learning and sending rule, driven by a capture's clock.

use std::collections::{BTreeSet, HashMap, HashSet, VecDeque};
use std::time::Duration;

use hopguard_capture::Record;
use hopguard_config::Config;
use hopguard_gtsm::{
    Action, Claim, Classifier, Established, Evidence, FragmentBuffer, Lane, LinkId, Listener, Reason, Release, Sender,
    Sent, Table, Verdict,
};
use hopguard_packet::{Address, Bytes, Frame, Heads, Ip, Prefix, Spare, Ttl};

/// Verdicts come out in frame order, so they queue behind a held fragment. A datagram that holds up
/// this many is timed out, whatever the capture's clock says.
const MAX_QUEUED: usize = 1 << 17;

#[derive(Clone, Copy, PartialEq, Eq, clap::ValueEnum)]
pub(super) enum Direction {
    /// From the router if the source is in router.addresses or a session's `local`
    Auto,
    /// All from the wire
    In,
    /// All from the router
    Out,
}

#[derive(Clone, Copy)]
pub(super) enum Ruling {
    In(Verdict, Claim),
    Out { sent: Option<Sent>, ttl: Option<Ttl> },
}

#[derive(Clone, Copy)]
pub(super) struct RuledFrame {
    pub(super) frame: u64,
    pub(super) ruling: Ruling,
}

/// A frame that outlives its record.
pub(super) struct Kept {
    /// How many frames were fed before it.
    position: u64,
    held: Vec<u8>,
    wire_len: usize,
}

impl Kept {
    pub(super) fn bytes(&self) -> Bytes<'_> {
        Bytes::partial(&self.held, self.wire_len)
    }
}

impl Frame for Kept {
    fn head(&self) -> Bytes<'_> {
        self.bytes()
    }
}

enum Slot {
    Ruled(Ruling),
    /// In the fragment buffer since then.
    Held(Duration),
}

/// What has been decided and not yet collected.
struct Results<'a> {
    table: &'a Table,
    /// What the capture's earlier frames from the router have taught.
    known: Established,
    listener: Listener,
    second: u32,
    queue: VecDeque<(u64, Slot)>,
    /// The position of the queue's front.
    collected: u64,
    delivered: Vec<Kept>,
    keeps_frames: bool,
}

impl Results<'_> {
    /// Notes a frame from the wire, as a worker does with one that it passes on.
    fn overhear(&mut self, frame: Bytes<'_>, verdict: Verdict) {
        if verdict.action.delivers() {
            let (frames, is_transit) = (&[frame], verdict.lane == Lane::Transit);
            let evidence = Evidence::new(self.table, &self.known, frames, self.second);
            self.listener.overhear(&evidence, (!is_transit).into(), is_transit.into());
        }
    }
}

impl Release<Kept> for Results<'_> {
    fn release(&mut self, verdict: Verdict, fragments: &mut Vec<Kept>) {
        let (_, claim) = self.table.claim_datagram(fragments, verdict, &self.known, self.second);
        for fragment in fragments.iter() {
            self.overhear(fragment.bytes(), verdict);
            self.queue[(fragment.position - self.collected) as usize].1 = Slot::Ruled(Ruling::In(verdict, claim));
        }
        if self.keeps_frames && verdict.action.delivers() {
            self.delivered.append(fragments);
        }
    }
}

pub(super) struct Engine<'a> {
    table: &'a Table,
    link: Option<LinkId>,
    direction: Direction,
    /// The router's addresses that the configuration spells out, and their lengths.
    written: (HashSet<Prefix>, BTreeSet<u8>),
    classifier: Classifier,
    spare: Spare,
    sender: Sender,
    fragments: FragmentBuffer<Kept>,
    timeout: Duration,
    /// Never runs backward, though captures do.
    now: Duration,
    /// The latest frame's own time.
    stamp: Duration,
    results: Results<'a>,
}

impl<'a> Engine<'a> {
    pub(super) fn new(
        table: &'a Table,
        config: &Config,
        link: Option<LinkId>,
        direction: Direction,
        keeps_frames: bool,
    ) -> Self {
        // Sessions share their lists of addresses, and each is read once.
        let lists: HashMap<_, _> =
            config.rules.sessions.iter().map(|session| (session.locals.as_ptr(), &*session.locals)).collect();
        // The whole link-local range is the default for a link-local peer, and holds that peer too.
        let locals = lists.into_values().flatten().filter(|local| **local != Prefix::link_local(local.family()));
        let written: HashSet<Prefix> = locals.chain(&config.rules.router_addresses).copied().collect();
        let lengths = written.iter().map(|prefix| prefix.length()).collect();
        Self {
            table,
            link,
            direction,
            written: (written, lengths),
            classifier: Classifier::default(),
            spare: Spare::default(),
            sender: Sender::default(),
            fragments: FragmentBuffer::new(config.fragments.limits),
            timeout: config.fragments.timeout,
            now: Duration::ZERO,
            stamp: Duration::ZERO,
            results: Results {
                table,
                known: Established::default(),
                listener: Listener::default(),
                second: 0,
                queue: VecDeque::new(),
                collected: 0,
                delivered: Vec::new(),
                keeps_frames,
            },
        }
    }

    pub(super) fn feed(&mut self, record: Record<'_>) {
        (self.now, self.stamp) = (self.now.max(record.time), record.time);
        self.results.second = self.now.as_secs() as u32;
        self.table.set_clock(self.results.second);
        let timeout = match self.results.queue.front() {
            Some((_, Slot::Held(since))) if self.results.queue.len() >= MAX_QUEUED => {
                self.timeout.min(self.now - *since)
            }
            _ => self.timeout,
        };
        self.fragments.expire(self.table, self.now, timeout, usize::MAX, &mut self.results);
        // A datagram that turned bad waits behind younger ones, whose time may never come.
        if self.results.queue.len() >= MAX_QUEUED && matches!(self.results.queue.front(), Some((_, Slot::Held(_)))) {
            self.fragments.clear(self.table, &mut self.results);
        }

        let position = self.results.collected + self.results.queue.len() as u64;
        let keep = || Kept { position, held: record.frame.held().to_vec(), wire_len: record.frame.wire_len() };
        let outer = (self.direction != Direction::In).then(|| Ip::outermost(record.frame)).flatten();
        if self.direction == Direction::Out || outer.is_some_and(|(_, ip)| self.is_written(ip.source)) {
            self.results.known.learn(self.table, record.frame, self.link, self.results.second);
            let sent = self.sender.inspect(self.table, record.frame, self.link);
            self.results
                .queue
                .push_back((record.number, Slot::Ruled(Ruling::Out { sent, ttl: outer.map(|(_, ip)| ip.ttl) })));
            if self.results.keeps_frames {
                let mut frame = keep();
                sent.inspect(|sent| _ = sent.apply(&mut frame.held));
                self.results.delivered.push(frame);
            }
            return;
        }
        let frames = &[record.frame];
        match self.classifier.judge(self.table, frames, &Heads::of(frames, &mut self.spare), self.link, || true) {
            hopguard_gtsm::BurstVerdicts { held: [(_, piece)], .. } => {
                self.results.queue.push_back((record.number, Slot::Held(self.now)));
                self.fragments.insert(self.table, keep(), piece, self.now, &mut self.results);
            }
            hopguard_gtsm::BurstVerdicts { verdicts, .. } => {
                let verdict = unless_snapped(verdicts[0], record.frame);
                let (_, claim) = self.table.claim(record.frame, verdict, &self.results.known, self.results.second);
                self.results.overhear(record.frame, verdict);
                self.results.queue.push_back((record.number, Slot::Ruled(Ruling::In(verdict, claim))));
                self.results.delivered.extend((self.results.keeps_frames && verdict.action.delivers()).then(keep));
            }
        }
    }

    /// The capture is over, so no datagram will be completed now.
    pub(super) fn finish(&mut self) {
        self.fragments.clear(self.table, &mut self.results);
    }

    /// The frames delivered since the last call, with the time at which they would have been.
    pub(super) fn delivered(&mut self) -> impl Iterator<Item = (Duration, Kept)> {
        self.results.delivered.drain(..).map(|frame| (self.stamp, frame))
    }

    /// The next verdict in frame order, if it is known.
    pub(super) fn next_ruled(&mut self) -> Option<RuledFrame> {
        let &(frame, Slot::Ruled(ruling)) = self.results.queue.front()? else { return None };
        self.results.queue.pop_front();
        self.results.collected += 1;
        Some(RuledFrame { frame, ruling })
    }

    fn is_written(&self, source: Address) -> bool {
        let (prefixes, lengths) = &self.written;
        lengths.iter().any(|length| prefixes.contains(&Prefix::around(source, *length)))
    }
}

/// The rules take a first fragment that ends within its headers to be hiding them. Where the capture is what ended
/// there, the appliance would have read on.
fn unless_snapped(mut verdict: Verdict, frame: Bytes<'_>) -> Verdict {
    let is_walked = || Ip::outermost(frame).is_some_and(|(_, ip)| ip.budget != 0);
    if verdict.reason == Reason::HiddenHeaders && frame.held().len() < frame.wire_len() && is_walked() {
        (verdict.session, verdict.reason) = (None, Reason::Snapped);
        (verdict.lane, verdict.action) = (Lane::Unknown, Action::Deliver);
    }
    verdict
}
