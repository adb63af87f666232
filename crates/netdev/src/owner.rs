//! How the name of what owns an interface is kept in the kernel.

pub(crate) const TAP_ALIAS: &str = "made by hopguard for ";

pub(crate) fn tap_alias(owner: &str) -> String {
    format!("{TAP_ALIAS}{}", shortened(owner))
}

/// FNV-1a.
pub(crate) fn hash(owner: &str) -> u32 {
    owner.bytes().fold(0x811c_9dc5, |hash, byte| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193))
}

/// An owner's name as the kernel can store it: a long one is its end, after a hash of the whole.
pub(crate) fn shortened(owner: &str) -> String {
    const MOST_BYTES: usize = 200;
    if owner.len() <= MOST_BYTES {
        return owner.into();
    }
    format!("{:08x}...{}", hash(owner), &owner[owner.ceil_char_boundary(owner.len() - MOST_BYTES + 11)..])
}
