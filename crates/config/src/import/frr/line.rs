//! One command, and what came of reading it.

use std::ops::RangeInclusive;
use std::str::FromStr;

use hopguard_packet::Prefix;

use super::vocabulary;
use crate::import::{Place, mentions};
use crate::parse_address;

/// FRR reads no longer line.
const MAX_BYTES: usize = 4096;

pub(super) enum Reading {
    /// It changed a session's settings.
    Set,
    Harmless,
    /// It closed the outermost block.
    Exit,
    /// Its effect is known, and is perhaps not what was meant.
    Warning(&'static str),
    NotUnderstood,
}

impl Reading {
    /// For a setting whose value is `None` if it cannot be read.
    pub(super) fn of(set: Option<()>) -> Self {
        set.map_or(Self::NotUnderstood, |()| Self::Set)
    }
}

pub(super) struct Line<'a> {
    pub(super) text: &'a str,
    /// Without a leading `no`, and with keywords spelled out.
    pub(super) words: Vec<&'a str>,
    pub(super) negated: bool,
    pub(super) place: Place,
}

impl<'a> Line<'a> {
    /// `None` for a comment or a blank line.
    pub(super) fn new(text: &'a str, place: Place) -> Option<Self> {
        let text = Some(text.trim()).filter(|text| !text.is_empty() && !text.starts_with(['!', '#']))?;
        let mut words: Vec<&str> = text[..text.floor_char_boundary(MAX_BYTES)].split_whitespace().collect();
        let negated = words.first() == Some(&"no");
        words.drain(..usize::from(negated));
        vocabulary::expand(&mut words);
        Some(Self { text, words, negated, place })
    }

    /// The VRF or view that it names, unless that is the default one.
    pub(super) fn vrf(&self) -> Option<&'a str> {
        let pair = self.words.windows(2).find(|pair| matches!(pair[0], "vrf" | "view"));
        pair.map(|pair| pair[1]).filter(|name| *name != "default")
    }

    /// The one neighbour that it seems to be about.
    pub(super) fn neighbour(&self) -> Option<&'a str> {
        let mut keywords = (0..self.words.len()).filter(|at| mentions(self.words[*at], &["eighbor"]));
        let only = keywords.next().filter(|_| keywords.next().is_none() && self.text.len() <= MAX_BYTES)?;
        self.words.get(only + 1).copied()
    }

    /// The setting that it asks for: `Some(None)` under `no`, and `None` if `value` cannot be read.
    pub(super) fn setting<T>(&self, value: Option<T>) -> Option<Option<T>> {
        if self.negated { Some(None) } else { value.map(Some) }
    }

    /// Whether a second command has run into it, as when a line ending is lost.
    pub(super) fn is_garbled(&self) -> bool {
        if self.text.len() > MAX_BYTES {
            return mentions(self.text, vocabulary::SETTINGS);
        }
        let command = || self.words.iter().take_while(|word| !vocabulary::FREE_TEXT.contains(word));
        let misplaced = |(at, word): (usize, &&str)| match *word {
            _ if at != 0 && vocabulary::NAME_A_POLICY.contains(&self.words[at - 1]) => false,
            "ttl-security" | "ebgp-multihop" => at != 0 && (at, self.words[0]) != (2, "neighbor"),
            "minimum-ttl" => at != 0,
            _ => false,
        };
        !matches!(self.words[..], ["do" | "show", ..]) && command().enumerate().any(misplaced)
    }

    /// Whether it holds what is left of a control sequence.
    pub(super) fn has_residue(&self) -> bool {
        self.text.contains(|letter: char| "[^\\\u{fffd}".contains(letter) || letter.is_control() && letter != '\t')
    }

    /// No command starts as the rest of a number or an address does, or as FRR's error messages do.
    pub(super) fn may_amend_the_last(&self) -> bool {
        self.text.starts_with(|first: char| first.is_ascii_digit() || ".:/%".contains(first))
    }
}

/// The number that `words` consist of.
pub(super) fn number<T: FromStr + PartialOrd>(words: &[&str], range: RangeInclusive<T>) -> Option<T> {
    let [word] = words else { return None };
    word.parse().ok().filter(|number| range.contains(number))
}

/// A prefix as FRR takes it, host bits and all.
pub(super) fn network(text: &str) -> Option<Prefix> {
    let (address, length) = text.split_once('/')?;
    let address = parse_address(address).ok()?;
    Some(Prefix::around(address, number(&[length], 0..=address.family().width())?))
}
