//! Typed access to TOML values that remembers where each one is.

use std::fmt::Display;
use std::ops::{Range, RangeInclusive};

use hopguard_packet::{Address, Prefix};
use toml::Spanned;
use toml::de::{DeTable, DeValue};

use super::syntax::not_utf8;
use super::{HOMES, Read};
use crate::error::Problem;
use crate::shown::is_control;
use crate::{limits, parse_address, parse_prefix};

/// The candidate that `word` is most likely a slip for.
pub fn suggestion<'a>(word: &str, candidates: impl IntoIterator<Item = &'a str>) -> Option<&'a str> {
    // The distance costs the product of the lengths, for each candidate.
    const MAX_CANDIDATES: usize = 1000;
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
    table: &'a DeTable<'a>,
    span: Range<usize>,
}

impl<'a> Section<'a> {
    pub(super) fn new(table: &'a DeTable<'a>, span: Range<usize>, place: &str, keys: &[&str]) -> Read<Self> {
        let unknown = table.keys().filter(|key| !keys.contains(&key.get_ref().as_ref()));
        let Some(key) = unknown.min_by_key(|key| key.span().start) else {
            return Ok(Self { table, span });
        };
        let name = key.get_ref().as_ref();
        let help = match (name, HOMES.iter().find(|(_, keys)| keys.contains(&name))) {
            _ if name.contains(char::REPLACEMENT_CHARACTER) => return Err(not_utf8(key.span())),
            (_, Some((home, _))) => format!("`{name}` belongs under {home}"),
            ("neighbor" | "neighbour" | "remote", _) if keys.contains(&"peer") => "did you mean `peer`?".into(),
            _ => advice(name, keys.iter().copied()),
        };
        Err(Problem::new(key.span(), format!("unknown key `{name}` {place}")).help(help))
    }

    pub(super) fn get(&self, key: &'a str) -> Option<Value<'a>> {
        self.table.get(key).map(|value| Value { key, value })
    }

    pub(super) fn missing(&self, key: &str, example: &str) -> Problem {
        Problem::new(self.span.clone(), format!("`{key}` is missing"))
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
    pub(super) fn repeated(&self, key: &'a str) -> Read<impl ExactSizeIterator<Item = Value<'a>> + use<'a>> {
        let items: &[_] = match self.get(key) {
            None => &[],
            Some(list) => list.value.get_ref().as_array().ok_or_else(|| {
                list.problem(format!("`{key}` is a list of tables"))
                    .help(format!("write [[{key}]], with double brackets"))
            })?,
        };
        Ok(items.iter().map(move |value| Value { key, value }))
    }
}

#[derive(Clone, Copy)]
pub(super) struct Value<'a> {
    key: &'a str,
    value: &'a Spanned<DeValue<'a>>,
}

impl<'a> Value<'a> {
    pub(super) fn span(self) -> Range<usize> {
        self.value.span()
    }

    pub(super) fn problem(self, message: impl Into<String>) -> Problem {
        Problem::new(self.span(), message)
    }

    fn wrong_type(self, wanted: &str) -> Problem {
        let found = self.value.get_ref().type_str();
        let article = if found.starts_with(['a', 'i']) { "an" } else { "a" };
        self.problem(format!("`{}` takes {wanted}, not {article} {found}", self.key))
    }

    pub(super) fn section(self, place: &str, keys: &[&str]) -> Read<Section<'a>> {
        Section::new(self.table()?, self.span(), place, keys)
    }

    /// The keys and values of a table whose keys are the user's own.
    pub(super) fn entries(self) -> Read<impl Iterator<Item = (&'a str, Self)>> {
        let entries = self.table()?.iter().map(|(key, value)| Self { key: key.get_ref(), value });
        Ok(entries.map(|entry| (entry.key, entry)))
    }

    fn table(self) -> Read<&'a DeTable<'a>> {
        self.value.get_ref().as_table().ok_or_else(|| self.wrong_type("a table, under a heading in single brackets"))
    }

    /// The items of a list. A lone value is a list of one.
    pub(super) fn items(self) -> impl ExactSizeIterator<Item = Self> {
        let items = self.value.get_ref().as_array().map_or(std::slice::from_ref(self.value), |array| &array[..]);
        items.iter().map(move |value| Self { value, ..self })
    }

    /// From one item to [`limits::LIST_ITEMS`], without repeats.
    pub(super) fn list<T: PartialEq>(self, read: impl Fn(Self) -> Read<T>) -> Read<Vec<T>> {
        if !(1..=limits::LIST_ITEMS).contains(&self.items().len()) {
            return Err(self.problem(format!("`{}` takes from 1 to {} items", self.key, limits::LIST_ITEMS)));
        }
        let mut list = Vec::new();
        for item in self.items() {
            list.extend(Some(read(item)?).filter(|item| !list.contains(item)));
        }
        Ok(list)
    }

    pub(super) fn text(self) -> Read<&'a str> {
        let text = self.value.get_ref().as_str().ok_or_else(|| self.wrong_type("text in quotes"))?.trim();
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
        self.value.get_ref().as_bool().ok_or_else(|| self.wrong_type("true or false"))
    }

    pub(super) fn number<T: TryFrom<i64> + PartialOrd + Display>(self, range: RangeInclusive<T>) -> Read<T> {
        let integer = self.value.get_ref().as_integer().ok_or_else(|| self.wrong_type("a whole number"))?;
        let number = i64::from_str_radix(integer.as_str(), integer.radix()).ok().and_then(|n| T::try_from(n).ok());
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
