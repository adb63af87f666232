//! DPDK's `rte_acl` over IPv4 five-tuples, for the benchmark to compare with.

use std::ptr::NonNull;

use dpdk_sys as sys;
pub use sys::hg_acl_rule as Rule;

use crate::eal::{control, unique_name};
use crate::{Eal, Error, Socket};

/// An IPv4 header without options, and the two ports.
pub type Headers = [u8; 24];

/// The names and numbers of `enum rte_acl_classify_alg` on x86.
pub const ALGORITHMS: &[(&str, i32)] =
    &[("scalar", 1), ("SSE", 2), ("AVX2", 3), ("AVX-512 x16", 6), ("AVX-512 x32", 7)];

pub struct Acl(NonNull<sys::rte_acl_ctx>);

impl Acl {
    pub fn build(eal: Eal, rules: &[Rule]) -> Result<Self, Error> {
        Self::build_on(eal, rules, Socket::ANY)
    }

    pub fn build_on(_: Eal, rules: &[Rule], socket: Socket) -> Result<Self, Error> {
        control(|| {
            // SAFETY: the EAL is running, and it copies the name and no more rules than there are.
            let raw =
                unsafe { sys::hg_acl_build_on(unique_name().as_ptr(), rules.as_ptr(), rules.len() as u32, socket.0) };
            NonNull::new(raw).map(Self).ok_or_else(|| Error::last("build an ACL"))
        })
    }

    /// Whether this processor and this DPDK have the algorithm.
    pub fn set_algorithm(&mut self, algorithm: i32) -> bool {
        // SAFETY: the context is valid, and DPDK checks the number.
        control(|| unsafe { sys::hg_acl_set_algorithm(self.0.as_ptr(), algorithm) }) == 0
    }

    /// Writes each packet's matching rule's result, or zero.
    #[inline]
    pub fn classify(&self, packets: &[&Headers], results: &mut [u32]) {
        let count = packets.len().min(results.len()) as u32;
        // SAFETY: a reference is a pointer, the rules read only `Headers`, and DPDK writes `count`
        // results and nothing to `packets`.
        unsafe {
            sys::hg_acl_classify(self.0.as_ptr(), packets.as_ptr().cast_mut().cast(), results.as_mut_ptr(), count)
        };
    }
}

impl Drop for Acl {
    fn drop(&mut self) {
        // SAFETY: the context is valid and not used again.
        control(|| unsafe { sys::hg_acl_free(self.0.as_ptr()) });
    }
}
