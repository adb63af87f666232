//! The stages, compiled once for each kind of processor.

use hopguard_packet::{BURST, Heads};

use super::stages::Stages;
use crate::vector::portable::Portable;
#[cfg(target_arch = "x86_64")]
use crate::vector::{avx2::Avx2, avx512::Avx512};
use crate::{LinkId, Table, Verdict};

pub(crate) enum Kernel {
    Portable(Stages<Portable>),
    #[cfg(target_arch = "x86_64")]
    Avx2(Stages<Avx2>),
    #[cfg(target_arch = "x86_64")]
    Avx512(Stages<Avx512>),
}

/// Makes the same call on whichever stages a kernel has.
macro_rules! dispatch {
    ($kernel:expr, $($call:tt)+) => {
        match $kernel {
            Kernel::Portable(stages) => stages.$($call)+,
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2(stages) => stages.$($call)+,
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512(stages) => stages.$($call)+,
        }
    };
}
pub(super) use dispatch;

impl Kernel {
    /// Those that this processor can run, the fastest first.
    pub(super) fn available() -> impl Iterator<Item = Self> {
        let kernels: [Option<Self>; _] = [
            #[cfg(target_arch = "x86_64")]
            Avx512::detect().map(Stages::new).map(Self::Avx512),
            #[cfg(target_arch = "x86_64")]
            Avx2::detect().map(Stages::new).map(Self::Avx2),
        ];
        kernels.into_iter().flatten().chain(std::iter::once_with(Self::portable))
    }

    pub(crate) fn portable() -> Self {
        Self::Portable(Stages::new(Portable::default()))
    }

    /// See [`Stages::settle`]. Never inlined, so that the largest stage is compiled here alone and not in every caller's crate.
    #[inline(never)]
    pub(super) fn settle(
        &mut self,
        table: &Table,
        heads: &Heads<'_>,
        count: usize,
        link: Option<LinkId>,
        out: &mut [Verdict; BURST],
    ) -> u64 {
        dispatch!(self, settle(table, heads, count, link, out))
    }

    pub(super) fn instructions(&self) -> &'static str {
        match self {
            Self::Portable(_) => "portable",
            #[cfg(target_arch = "x86_64")]
            Self::Avx2(_) => "AVX2",
            #[cfg(target_arch = "x86_64")]
            Self::Avx512(_) => "AVX-512",
        }
    }
}
