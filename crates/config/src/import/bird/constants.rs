//! `define`, as far as addresses and numbers need it.

use hashbrown::HashMap;
use hopguard_packet::{Address, Prefix};

use super::lexer::Token;
use crate::parse_address;

const MAX_PARENTHESES: usize = 32;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Value {
    Number(u32),
    Address(Address),
    Prefix(Prefix),
    Boolean(bool),
}

#[derive(Default)]
pub(super) struct Constants(HashMap<String, Value>);

impl Constants {
    /// Constants of other types, such as sets, stay unknown.
    pub(super) fn define(&mut self, name: &str, tokens: &[Token]) {
        let words = Token::words(tokens);
        let mut rest = &words[..];
        if let Some(value) = self.sum(&mut rest, 0).filter(|_| rest.is_empty()) {
            self.0.insert(name.to_owned(), value);
        }
    }

    /// Takes one value from the front of `words`: a literal, a constant, or a sum in parentheses.
    pub(super) fn value(&self, words: &mut &[&str]) -> Option<Value> {
        self.term(words, 0)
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
