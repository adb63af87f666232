//! Typed access to TOML values that remembers where each one is.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};

use hopguard_packet::{Address, Prefix};

use super::syntax::not_utf8;
use super::{HOMES, Read};
use crate::document::{Entry, Item};
use crate::error::Problem;
use crate::shown::is_control;
use crate::{limits, parse_address, parse_prefix};

/// How many candidates a suggestion is chosen from. Each costs the product of its length and the word's.
pub(super) const MAX_CANDIDATES: usize = 1000;

/// The candidate that `word` is most likely a slip for.
pub fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    let lower = |text: &str| text.chars().take(limits::NAME_BYTES).flat_map(char::to_lowercase).collect::<String>();
    let word = lower(word);
    let score = |candidate: &str| {
        let candidate = lower(candidate);
        let is_part = word.len() >= 3 && (candidate.contains(&word) || word.contains(&candidate));
        strsim::normalized_damerau_levenshtein(&word, &candidate).max(if is_part { 0.6 } else { 0.0 })
    };
    let scored = candidates.into_iter().take(MAX_CANDIDATES).map(|candidate| (score(candidate), candidate));
    let best = scored.max_by(|a, b| a.0.total_cmp(&b.0));
    best.filter(|(score, _)| *score >= 0.6).map(|(_, candidate)| candidate)
}

/// "did you mean", or failing that the choices.
pub(super) fn advice<'a>(word: &str, choices: impl IntoIterator<Item = &'a str> + Clone) -> String {
    suggestion(word, choices.clone()).map_or_else(
        || format!("choose from: {}", choices.into_iter().take(20).collect::<Vec<_>>().join(", ")),
        |near| format!("did you mean `{near}`?"),
    )
}

/// A table whose keys are all known.
pub(super) struct Section<'a> {
    table: Item<'a>,
    /// The [`bit`] of each key. Most keys that are asked for are absent, and this tells so without a search.
    present: u64,
}

/// One of 64 bits, chosen by the key's first letter and length.
fn bit(key: &str) -> u64 {
    1 << ((usize::from(key.bytes().next().unwrap_or(0)) + 5 * key.len()) % 64)
}

impl<'a> Section<'a> {
    pub(super) fn new(table: Item<'a>, place: impl Display, keys: &[&str]) -> Read<Self> {
        let mut present = 0;
        let entries = table.entries().inspect(|entry| present |= bit(entry.key));
        let unknown = entries.filter(|entry| !keys.contains(&entry.key));
        let Some(Entry { key: name, key_span, .. }) = unknown.min_by_key(|entry| entry.key_span.start) else {
            return Ok(Self { table, present });
        };
        let help = match (name, HOMES.iter().find(|(_, keys)| keys.contains(&name))) {
            _ if name.contains(char::REPLACEMENT_CHARACTER) => return Err(not_utf8(key_span)),
            (_, Some((home, _))) => format!("`{name}` belongs under {home}"),
            ("neighbor" | "neighbour" | "remote", _) if keys.contains(&"peer") => "did you mean `peer`?".into(),
            _ => advice(name, keys.iter().copied()),
        };
        Err(Problem::new(key_span, format!("unknown key `{name}` {place}")).help(help))
    }

    #[inline]
    pub(super) fn get(&self, key: &'a str) -> Option<Value<'a>> {
        if self.present & bit(key) == 0 {
            return None;
        }
        self.table.get(key).map(|value| Value { key, value })
    }

    pub(super) fn missing(&self, key: &str, example: &str) -> Problem {
        Problem::new(self.table.span(), format!("`{key}` is missing"))
            .help(format!("add a line such as {key} = {example}"))
    }

    /// Overwrites `setting` if the key is there.
    pub(super) fn set<T>(&self, key: &'a str, setting: &mut T, read: impl FnOnce(Value<'a>) -> Read<T>) -> Read<()> {
        if let Some(value) = self.get(key) {
            *setting = read(value)?;
        }
        Ok(())
    }

    pub(super) fn section(&self, key: &'a str, place: &str, keys: &[&str]) -> Read<Option<Self>> {
        self.get(key).map(|value| value.section(place, keys)).transpose()
    }

    /// The tables of `[[key]]`.
    pub(super) fn repeated(&self, key: &'a str) -> Read<impl Iterator<Item = Value<'a>> + use<'a>> {
        match self.get(key) {
            Some(list) if !list.value.is_array() => Err(list
                .problem(format!("`{key}` is a list of tables"))
                .help(format!("write [[{key}]], with double brackets"))),
            list => Ok(list.into_iter().flat_map(Value::items)),
        }
    }
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    key: &'a str,
    value: Item<'a>,
}

impl<'a> Value<'a> {
    pub(super) fn span(self) -> Range<usize> {
        self.value.span()
    }

    pub(super) fn problem(self, message: impl Into<String>) -> Problem {
        Problem::new(self.span(), message)
    }

    fn wrong_type(self, wanted: &str) -> Problem {
        let found = self.value.type_name();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.problem(format!("`{}` takes {wanted}, not {article} {found}", self.key))
    }

    pub(super) fn section(self, place: impl Display, keys: &[&str]) -> Read<Section<'a>> {
        Section::new(self.table()?, place, keys)
    }

    /// The value of `key`, if this is a table that has it.
    pub(super) fn get(self, key: &'a str) -> Option<Self> {
        self.value.get(key).map(|value| Self { key, value })
    }

    /// The keys and values of a table whose keys are the user's own, in the file's order.
    pub(super) fn entries(self) -> Read<impl Iterator<Item = (&'a str, Self)>> {
        Ok(self.table()?.entries().map(|Entry { key, value, .. }| (key, Self { key, value })))
    }

    fn table(self) -> Read<Item<'a>> {
        Some(self.value)
            .filter(|value| value.is_table())
            .ok_or_else(|| self.wrong_type("a table, under a heading in single brackets"))
    }

    /// The items of a list. A lone value is a list of one.
    pub(super) fn items(self) -> impl Iterator<Item = Self> {
        let lone = Some(self.value).filter(|value| !value.is_array());
        lone.into_iter().chain(self.value.items()).map(move |value| Self { value, ..self })
    }

    /// From one item to [`limits::LIST_ITEMS`], without repeats.
    pub(super) fn list<T: PartialEq>(self, read: impl Fn(Self) -> Read<T>) -> Read<Vec<T>> {
        if !(1..=limits::LIST_ITEMS).contains(&self.items().count()) {
            return Err(self.problem(format!("`{}` takes from 1 to {} items", self.key, limits::LIST_ITEMS)));
        }
        let mut list = Vec::new();
        for item in self.items() {
            list.extend(Some(read(item)?).filter(|item| !list.contains(item)));
        }
        Ok(list)
    }

    pub(super) fn text(self) -> Read<&'a str> {
        let text = self.value.as_str().ok_or_else(|| self.wrong_type("text in quotes"))?.trim();
        if text.bytes().all(|byte| matches!(byte, b' '..=b'~')) {
            return Ok(text);
        }
        if text.contains(char::REPLACEMENT_CHARACTER) {
            return Err(not_utf8(self.span()));
        }
        if text.contains(is_control) {
            return Err(self.problem(format!("`{}` cannot hold control characters", self.key)));
        }
        Ok(text)
    }

    pub(super) fn name(self) -> Read<&'a str> {
        let name = self.text()?;
        if !(1..=limits::NAME_BYTES).contains(&name.len()) {
            return Err(self.problem(format!("a name is from 1 to {} bytes long", limits::NAME_BYTES)));
        }
        Ok(name)
    }

    pub(super) fn boolean(self) -> Read<bool> {
        self.value.as_bool().ok_or_else(|| self.wrong_type("true or false"))
    }

    pub(super) fn number<T: TryFrom<i64> + PartialOrd + Display>(self, range: RangeInclusive<T>) -> Read<T> {
        let (digits, radix) = self.value.as_integer().ok_or_else(|| self.wrong_type("a whole number"))?;
        let number = i64::from_str_radix(digits, radix).ok().and_then(|n| T::try_from(n).ok());
        number
            .filter(|number| range.contains(number))
            .ok_or_else(|| self.problem(format!("`{}` must be from {} to {}", self.key, range.start(), range.end())))
    }

    /// One of `choices` by name, in any case.
    pub(super) fn choice<T: Copy + Display>(self, choices: &[T]) -> Read<T> {
        let text = self.text()?;
        choices.iter().copied().find(|choice| choice.to_string().eq_ignore_ascii_case(text)).ok_or_else(|| {
            let names: Vec<String> = choices.iter().map(T::to_string).collect();
            let help = advice(text, names.iter().map(String::as_str));
            self.problem(format!("\"{text}\" is not a value of `{}`", self.key)).help(help)
        })
    }

    pub(super) fn address(self) -> Read<Address> {
        parse_address(self.text()?).map_err(|message| self.problem(message))
    }

    pub(super) fn prefix(self) -> Read<Prefix> {
        parse_prefix(self.text()?).map_err(|message| self.problem(message))
    }
}
