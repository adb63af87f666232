//! `define`, as far as addresses and numbers need it.

use hashbrown::HashMap;
use hopguard_packet::{Address, Prefix};

use crate::parse_address;

const MAX_PARENTHESES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
enum Value {
    Number(u32),
    Address(Address),
    Prefix(Prefix),
    Boolean(bool),
}

#[derive(Default)]
pub(super) struct Constants(HashMap<String, Value>);

impl Constants {
    /// Constants of other types, such as sets, stay unknown.
    pub(super) fn define(&mut self, name: &str, words: &[&str]) {
        match whole(words, |words| self.sum(words, 0)) {
            Some(value) => self.0.insert(name.to_owned(), value),
            None => self.0.remove(name),
        };
    }

    /// Like the next two, takes one value from the front of `words`: a literal, a constant, or a sum in
    /// parentheses.
    pub(super) fn address(&self, words: &mut &[&str]) -> Option<Address> {
        if let Value::Address(address) = self.term(words, 0)? { Some(address) } else { None }
    }

    pub(super) fn prefix(&self, words: &mut &[&str]) -> Option<Prefix> {
        match self.term(words, 0)? {
            Value::Address(address) => Some(address.into()),
            Value::Prefix(prefix) => Some(prefix),
            Value::Number(_) | Value::Boolean(_) => None,
        }
    }

    pub(super) fn positive<T: TryFrom<u32>>(&self, words: &mut &[&str]) -> Option<T> {
        if let Value::Number(number @ 1..) = self.term(words, 0)? { number.try_into().ok() } else { None }
    }

    /// An option with no value is on.
    pub(super) fn switch(&self, words: &[&str]) -> Option<bool> {
        if words.is_empty() {
            return Some(true);
        }
        match whole(words, |words| self.term(words, 0))? {
            Value::Boolean(on) => Some(on),
            Value::Number(number) => Some(number != 0),
            Value::Address(_) | Value::Prefix(_) => None,
        }
    }

    fn term(&self, words: &mut &[&str], depth: usize) -> Option<Value> {
        let word = *words.split_off_first()?;
        if word == "(" && depth < MAX_PARENTHESES {
            return self.sum(words, depth + 1).filter(|_| words.split_off_first() == Some(&")"));
        }
        let number = word.strip_prefix("0x").map_or_else(|| word.parse().ok(), |hex| u32::from_str_radix(hex, 16).ok());
        let value = match word {
            "on" | "yes" | "true" => Value::Boolean(true),
            "off" | "no" | "false" => Value::Boolean(false),
            _ => number
                .map(Value::Number)
                .or_else(|| parse_address(word).ok().map(Value::Address))
                .or_else(|| self.0.get(word).copied())?,
        };
        match (value, *words) {
            (Value::Address(address), ["/", length, rest @ ..]) => {
                *words = rest;
                let Value::Number(length) = self.term(&mut &[*length][..], depth)? else {
                    return None;
                };
                Some(Value::Prefix(Prefix::around(address, length.try_into().ok()?)))
            }
            _ => Some(value),
        }
    }

    fn sum(&self, words: &mut &[&str], depth: usize) -> Option<Value> {
        let product = |words: &mut &[&str]| {
            chain(words, &[("*", u32::checked_mul), ("/", u32::checked_div)], |words| self.term(words, depth))
        };
        chain(words, &[("+", u32::checked_add), ("-", u32::checked_sub)], product)
    }
}

/// What `take` reads from `words`, if it leaves none.
pub(super) fn whole<T>(mut words: &[&str], take: impl FnOnce(&mut &[&str]) -> Option<T>) -> Option<T> {
    take(&mut words).filter(|_| words.is_empty())
}

type Operator = (&'static str, fn(u32, u32) -> Option<u32>);

/// Operands joined by `operators`, from left to right.
fn chain(
    words: &mut &[&str],
    operators: &[Operator],
    operand: impl Fn(&mut &[&str]) -> Option<Value>,
) -> Option<Value> {
    let mut value = operand(words)?;
    while let Some((_, apply)) = operators.iter().find(|(mark, _)| words.first() == Some(mark)) {
        words.split_off_first();
        let (Value::Number(left), Value::Number(right)) = (value, operand(words)?) else {
            return None;
        };
        value = Value::Number(apply(left, right)?);
    }
    Some(value)
}
