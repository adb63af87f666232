//! Copies a sample of frames for `hopguard capture`.
//!
//! The threads fill a page of fixed size that the reader swaps for an empty one. Nobody waits: a
//! thread that finds the page full or in use takes no sample.

use std::sync::Mutex;
use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use dpdk::Mbuf;
use hopguard_config::limits;
use hopguard_gtsm::{Class, LinkId, Sent, SessionId, Table, Verdict};

const PAGE_FRAMES: usize = 128;

/// Which frames to sample. Frames from the router have no class.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Filter {
    pub class: Option<Class>,
    pub session: Option<String>,
    pub snap_len: usize,
}

#[derive(Debug)]
#[non_exhaustive]
pub struct Sample {
    /// Since the appliance started.
    pub time: Duration,
    pub link: LinkId,
    /// For a frame from the wire.
    pub verdict: Option<Verdict>,
    /// For a session's frame from the router.
    pub sent: Option<Sent>,
    /// Empty if it has none.
    pub session: String,
    pub bytes: Vec<u8>,
    pub wire_len: usize,
}

struct Page {
    samples: Vec<Sample>,
    used: usize,
}

pub struct Sampler {
    filter: Filter,
    filling: Mutex<Page>,
    is_full: AtomicBool,
    /// The reader's.
    spare: Mutex<Page>,
}

impl Sampler {
    pub(crate) fn new(filter: Filter) -> Self {
        let blank = |_| Sample {
            time: Duration::ZERO,
            link: LinkId(0),
            verdict: None,
            sent: None,
            session: String::with_capacity(limits::NAME_BYTES + 64),
            bytes: Vec::with_capacity(filter.snap_len),
            wire_len: 0,
        };
        let page = || Mutex::new(Page { samples: (0..PAGE_FRAMES).map(blank).collect(), used: 0 });
        Self { filling: page(), spare: page(), is_full: AtomicBool::new(false), filter }
    }

    /// Passes the samples taken since the last call to `read`.
    pub fn collect<T>(&self, read: impl FnOnce(&[Sample]) -> T) -> T {
        let Ok(mut spare) = self.spare.lock() else { return read(&[]) };
        spare.used = 0;
        // Never a blocking lock: unlocking would then cost a worker a system call.
        if let Ok(mut filling) = self.filling.try_lock() {
            std::mem::swap(&mut *spare, &mut *filling);
            self.is_full.store(false, Relaxed);
        }
        read(&spare.samples[..spare.used])
    }

    #[cold]
    pub(crate) fn inbound<'a>(
        &self,
        link: LinkId,
        frames: impl Iterator<Item = (&'a Mbuf, Verdict)>,
        table: &Table,
        now: u64,
    ) {
        let wanted = frames.filter(|(_, verdict)| self.filter.class.is_none_or(|class| class == verdict.class()));
        self.take(link, wanted.map(|(mbuf, verdict)| (mbuf, verdict.session, Some(verdict), None)), table, now);
    }

    #[cold]
    pub(crate) fn outbound(&self, link: LinkId, mbuf: &Mbuf, sent: Option<Sent>, table: &Table, now: u64) {
        if self.filter.class.is_none() {
            self.take(link, [(mbuf, sent.map(|sent| sent.session), None, sent)].into_iter(), table, now);
        }
    }

    fn take<'a>(
        &self,
        link: LinkId,
        frames: impl Iterator<Item = (&'a Mbuf, Option<SessionId>, Option<Verdict>, Option<Sent>)>,
        table: &Table,
        now: u64,
    ) {
        if self.is_full.load(Relaxed) {
            return;
        }
        // By name each time, since a reload renumbers sessions.
        let only = self.filter.session.as_deref().map(|name| table.id(name));
        let mut frames =
            frames.filter(|(_, session, ..)| only.is_none_or(|only| only.is_some() && only == *session)).peekable();
        let Some(Ok(mut page)) = frames.peek().map(|_| self.filling.try_lock()) else { return };
        let Page { samples, used } = &mut *page;
        for (sample, (mbuf, session, verdict, sent)) in samples[*used..].iter_mut().zip(frames) {
            (sample.time, sample.link, sample.verdict, sample.sent) = (Duration::from_nanos(now), link, verdict, sent);
            sample.session.clear();
            sample.session.push_str(session.map_or("", |id| table.name(id)));
            sample.bytes.clear();
            for segment in mbuf.segments() {
                sample
                    .bytes
                    .extend_from_slice(&segment[..segment.len().min(self.filter.snap_len - sample.bytes.len())]);
            }
            sample.wire_len = mbuf.frame_len();
            *used += 1;
        }
        self.is_full.store(*used == PAGE_FRAMES, Relaxed);
    }
}
