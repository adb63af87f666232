//! Header fields by name, for a batch of frames at once.
//!
//! A field is given as its RFC draws it: the 32-bit word of the header, and the bits within it, counted from the
//! left. Everything here folds into a mask, a shift or a comparison.

use std::ops::Range;

use crate::vector::Vector;

/// The word that ends with the type field.
pub(super) mod ethernet {
    use super::Field;
    pub(crate) const TYPE: Field = Field::at(0, 16..32);
}

/// IEEE 802.1Q, from the end of the type field that announces it.
pub(super) mod tag {
    use super::Field;
    pub(crate) const VLAN: Field = Field::at(0, 4..16);
}

/// RFC 2516 §6.
pub(super) mod pppoe {
    use super::Field;
    pub(crate) const PROTOCOL: Field = Field::at(1, 16..32);
    pub(crate) const WORDS: usize = 2;
}

/// RFC 3032 §2.1.
pub(super) mod label {
    use super::Field;
    pub(crate) const VALUE: Field = Field::at(0, 0..20);
    pub(crate) const BOTTOM_OF_STACK: Field = Field::at(0, 23..24);
    pub(crate) const TTL: Field = Field::at(0, 24..32);
}

/// RFC 791 §3.1.
pub(super) mod ipv4 {
    use super::Field;
    pub(crate) const VERSION: Field = Field::at(0, 0..4);
    pub(crate) const HEADER_WORDS: Field = Field::at(0, 4..8);
    pub(crate) const TOTAL_LENGTH: Field = Field::at(0, 16..32);
    pub(crate) const MORE_FRAGMENTS: Field = Field::at(1, 18..19);
    pub(crate) const FRAGMENT_OFFSET: Field = Field::at(1, 19..32);
    pub(crate) const TTL: Field = Field::at(2, 0..8);
    pub(crate) const PROTOCOL: Field = Field::at(2, 8..16);
    pub(crate) const SOURCE: usize = 3;
    pub(crate) const DESTINATION: usize = 4;
    /// The length of a header without options.
    pub(crate) const WORDS: usize = 5;
}

/// RFC 8200 §3.
pub(super) mod ipv6 {
    use super::Field;
    pub(crate) const VERSION: Field = Field::at(0, 0..4);
    pub(crate) const PAYLOAD_LENGTH: Field = Field::at(1, 0..16);
    pub(crate) const NEXT_HEADER: Field = Field::at(1, 16..24);
    pub(crate) const HOP_LIMIT: Field = Field::at(1, 24..32);
    pub(crate) const SOURCE: usize = 2;
    pub(crate) const DESTINATION: usize = 6;
    pub(crate) const WORDS: usize = 10;
}

/// RFC 8200 §4.5. Every extension header starts with the same field.
pub(super) mod fragment {
    use super::Field;
    pub(crate) const NEXT_HEADER: Field = Field::at(0, 0..8);
    pub(crate) const OFFSET: Field = Field::at(0, 16..29);
    pub(crate) const MORE: Field = Field::at(0, 31..32);
    pub(crate) const WORDS: usize = 2;
}

/// RFC 9293 §3.1, and for the ports RFC 768.
pub(super) mod transport {
    use super::Field;
    pub(crate) const SOURCE_PORT: Field = Field::at(0, 0..16);
    pub(crate) const DESTINATION_PORT: Field = Field::at(0, 16..32);
    pub(crate) const TCP_RESET: Field = Field::at(3, 13..14);
    pub(crate) const TCP_LEN: u32 = 20;
    pub(crate) const UDP_LEN: u32 = 8;
}

/// RFC 792 and RFC 4443 §2.1.
pub(super) mod icmp {
    use super::Field;
    pub(crate) const TYPE: Field = Field::at(0, 0..8);
    pub(crate) const LEN: u32 = 8;
    /// The types of the echo request and its reply.
    pub(crate) const V4_ECHO: [u32; 2] = [8, 0];
    pub(crate) const V6_ECHO: [u32; 2] = [128, 129];
}

#[derive(Clone, Copy)]
pub(crate) struct Field {
    word: usize,
    /// The field's bits, when the word is read with its first byte highest.
    mask: u32,
}

impl Field {
    const fn at(word: usize, bits: Range<u32>) -> Self {
        Self { word, mask: u32::MAX >> bits.start & u32::MAX << (32 - bits.end) }
    }

    /// A word that has `value` in this field, and zero elsewhere.
    #[inline(always)]
    const fn holding(self, value: u32) -> u32 {
        value << self.mask.trailing_zeros()
    }
}

/// One header of each frame of a batch: a vector for each word, as it lies in memory, first byte lowest.
#[derive(Clone, Copy)]
pub(super) struct Header<'a, V>(pub(super) &'a [V]);

impl<V: Vector> Header<'_, V> {
    /// The header that starts so many words on.
    #[inline(always)]
    pub(super) fn after(self, words: usize) -> Self {
        Self(&self.0[words..])
    }

    #[inline(always)]
    pub(super) fn get(self, Field { word, mask }: Field) -> V {
        // A field within one byte reads the same in either byte order.
        let is_in_one_byte = mask.trailing_zeros() / 8 == mask.ilog2() / 8;
        let (word, mask) =
            if is_in_one_byte { (self.0[word], mask.swap_bytes()) } else { (self.0[word].swap_bytes(), mask) };
        word.right(mask.trailing_zeros()).and(mask >> mask.trailing_zeros())
    }

    #[inline(always)]
    pub(super) fn has(self, field: Field, value: u32) -> V::Mask {
        self.has_bits(field.word, field.mask, field.holding(value))
    }

    /// Two fields of one word, in one comparison.
    #[inline(always)]
    pub(super) fn has_both(self, (a, of_a): (Field, u32), (b, of_b): (Field, u32)) -> V::Mask {
        debug_assert_eq!(a.word, b.word);
        self.has_bits(a.word, a.mask | b.mask, a.holding(of_a) | b.holding(of_b))
    }

    /// One of two values that differ in a single bit, in one comparison.
    #[inline(always)]
    pub(super) fn has_either(self, field: Field, [a, b]: [u32; 2]) -> V::Mask {
        debug_assert!((a ^ b).is_power_of_two());
        self.has_bits(field.word, field.mask & !field.holding(a ^ b), field.holding(a & b))
    }

    #[inline(always)]
    fn has_bits(self, word: usize, mask: u32, bits: u32) -> V::Mask {
        self.0[word].and(mask.swap_bytes()).is(bits.swap_bytes())
    }
}
