//! From a batch's hashes to its items: the one step that goes frame by frame.
//!
//! The hashes are bounded for all frames at once, so that no frame needs a check of its own.

use std::marker::PhantomData;

use crate::table::index::Level;
use crate::vector::{Array, Block, Vector, prefetch};

/// The only item of a level that can have a frame's key. An IPv4 item has one block, so its second is ignored.
pub(super) type Item<'a> = &'a [Block; 2];

pub(super) const NO_ITEM: Item<'static> = &[[0; 16]; 2];

/// Space for [`Hashes`].
#[derive(Clone, Copy, Default)]
pub(super) struct Numbers {
    buckets: Array,
    homes: Array,
}

/// Each frame's bucket and home in a level.
pub(super) struct Hashes<'a, 'n, V> {
    vector: PhantomData<V>,
    level: &'a Level,
    numbers: &'n Numbers,
}

impl<'a, 'n, V: Vector> Hashes<'a, 'n, V> {
    #[inline(always)]
    pub(super) fn new(level: &'a Level, bucket: V, home: V, numbers: &'n mut Numbers) -> Self {
        let [last_bucket, last_home] = level.last();
        bucket.min(bucket.splat(last_bucket)).store(&mut numbers.buckets);
        home.min(home.splat(last_home)).store(&mut numbers.homes);
        Self { vector: PhantomData, level, numbers }
    }

    /// Applies the pilots, and starts loading the items.
    #[inline(always)]
    pub(super) fn fetch(&self, items: &mut [Item<'a>]) {
        let (pilots, blocks) = (self.level.pilots(), self.level.blocks());
        // Loading each number from memory is much cheaper than extracting it, as the compiler would.
        let Numbers { buckets, homes } = std::hint::black_box(self.numbers);
        for (at, item) in items[..V::WIDTH].iter_mut().enumerate() {
            // SAFETY: `new` held both numbers to `Level::last`, up to which there are pilots, and two blocks
            // wherever a pilot leads.
            *item = unsafe {
                let pilot = *pilots.get_unchecked(buckets.0[at] as usize);
                &*blocks.as_ptr().add((homes.0[at] + u32::from(pilot)) as usize).cast()
            };
            prefetch(item.as_ptr());
        }
    }
}
