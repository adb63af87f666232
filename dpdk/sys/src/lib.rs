//! Raw bindings to the installed DPDK, and to the shim in `shim/`, which holds DPDK's inline
//! functions and everything that differs between its releases. Use the `dpdk` crate instead.

#![allow(non_camel_case_types, non_upper_case_globals)]

macro_rules! opaque {
    ($($name:ident),+) => {$(
        #[repr(C)]
        pub struct $name([u8; 0]);
    )+};
}

opaque!(rte_mbuf, rte_mempool, rte_ring, rte_acl_ctx, rte_hash);

include!(concat!(env!("OUT_DIR"), "/bindings.rs"));
