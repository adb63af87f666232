//! Tables of fixed size under a secret key, which threads share without locks.

mod key;
pub(crate) mod marks;
mod set;

pub(crate) use self::key::{Key, KeyHash};
pub(crate) use self::marks::Marks;
pub(crate) use self::set::{HINT_BITS, Owner, Set, State, WAYS};
