//! The fast path: a burst is classified in stages, so that its table lookups overlap.
//!
//! Plain TCP and UDP take the stages. Every other frame, and every packet that the express index cannot
//! settle, gets [`Table::classify`]'s verdict. A property test holds every path equal to a reference.

#[cfg(target_arch = "x86_64")]
mod avx512;
mod keys;
mod portable;

use hopguard_packet::{Frame, Ttl, scratch};

use self::portable::Portable;
use crate::classify::MALFORMED;
use crate::{Lane, LinkId, Piece, Reason, Table, Verdict};

/// The most frames in a burst.
pub const BURST: usize = 64;

const TRUSTED: Verdict = Verdict::new(Reason::TtlOk, Lane::Trusted, Ttl(0));

enum Stages {
    Portable(Box<Portable>),
    #[cfg(target_arch = "x86_64")]
    Avx512(avx512::Avx512),
}

/// One worker's scratch space for classifying bursts.
pub struct Classifier {
    stages: Stages,
    verdicts: [Verdict; BURST],
    held: Vec<(usize, Piece)>,
    scratch: Vec<u8>,
}

/// The fastest that this processor can run.
impl Default for Classifier {
    fn default() -> Self {
        #[cfg(target_arch = "x86_64")]
        if let Some(vector) = avx512::Avx512::detect() {
            return Self::with(Stages::Avx512(vector));
        }
        Self::portable()
    }
}

impl Classifier {
    /// One that uses no vector instructions of its own.
    pub fn portable() -> Self {
        Self::with(Stages::Portable(Box::default()))
    }

    fn with(stages: Stages) -> Self {
        Self { stages, verdicts: [MALFORMED; BURST], held: Vec::with_capacity(BURST), scratch: scratch() }
    }

    /// "AVX-512" or "portable".
    pub fn instructions(&self) -> &'static str {
        if matches!(self.stages, Stages::Portable(_)) { "portable" } else { "AVX-512" }
    }

    /// Judges the first [`BURST`] of `frames`.
    #[inline]
    pub fn classify<F: Frame>(&mut self, table: &Table, frames: &[F], link: Option<LinkId>) -> Judged<'_> {
        let frames = &frames[..frames.len().min(BURST)];
        let mut unsettled = match &mut self.stages {
            Stages::Portable(stages) => stages.settle(table, frames, link, &mut self.verdicts),
            #[cfg(target_arch = "x86_64")]
            Stages::Avx512(stages) => stages.settle(table, frames, link, &mut self.verdicts),
        };
        self.held.clear();
        while unsettled != 0 {
            let index = unsettled.trailing_zeros() as usize;
            unsettled &= unsettled - 1;
            let mut piece = None;
            self.verdicts[index] = table.frame(frames[index].gather(&mut self.scratch), link, &mut piece);
            if let Some(piece) = &piece {
                self.held.push((index, *piece));
            }
        }
        Judged { verdicts: &self.verdicts[..frames.len()], held: &self.held, classifier: self }
    }
}

/// What a [`Classifier`] says of one burst.
#[derive(Clone, Copy)]
pub struct Judged<'a> {
    /// One for each frame. It means nothing for a frame that is `held`.
    pub verdicts: &'a [Verdict],
    /// The positions of the frames that are for the fragment buffer, in order.
    pub held: &'a [(usize, Piece)],
    classifier: &'a Classifier,
}

impl Judged<'_> {
    /// The frames that are handled alike, as one of their verdicts and a bit for each. A flood's burst
    /// is one group.
    #[inline]
    pub fn groups(self) -> impl Iterator<Item = (Verdict, u64)> {
        let mut left = u64::MAX.checked_shr((BURST - self.verdicts.len()) as u32).unwrap_or(0);
        std::iter::from_fn(move || {
            let model = *self.verdicts.get(left.trailing_zeros() as usize)?;
            let group = left
                & match &self.classifier.stages {
                    Stages::Portable(_) => self
                        .verdicts
                        .iter()
                        .rev()
                        .fold(0, |bits, verdict| bits << 1 | u64::from(verdict.is_like(model))),
                    #[cfg(target_arch = "x86_64")]
                    Stages::Avx512(stages) => stages.like(&self.classifier.verdicts, model),
                };
            left &= !group;
            Some((model, group))
        })
    }
}
