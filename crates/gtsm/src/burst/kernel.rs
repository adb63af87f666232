//! The stages, compiled once for each kind of processor.

use super::stages::Stages;
use crate::vector::portable::Portable;
#[cfg(target_arch = "x86_64")]
use crate::vector::{avx2::Avx2, avx512::Avx512};

pub(crate) enum Kernel {
    Portable(Stages<Portable>),
    #[cfg(target_arch = "x86_64")]
    Avx2(Stages<Avx2>),
    #[cfg(target_arch = "x86_64")]
    Avx512(Stages<Avx512>),
}

/// Evaluates `$body` on whichever stages a kernel has, compiled with their instructions.
macro_rules! dispatch {
    ($kernel:expr, |$stages:ident| $body:expr) => {
        match $kernel {
            Kernel::Portable($stages) => $stages.any.run(
                #[inline(always)]
                move || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx2($stages) => $stages.any.run(
                #[inline(always)]
                move || $body,
            ),
            #[cfg(target_arch = "x86_64")]
            Kernel::Avx512($stages) => $stages.any.run(
                #[inline(always)]
                move || $body,
            ),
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
