//! A TOML text as a tree of 20 bytes for each key and each value.
//!
//! The `toml` crate's own tree takes a hundred times the size of a text that is made of small parts. This one has the
//! same grammar and decoding, from `toml_parser`, and a property test holds its values and errors equal to that crate's.

mod build;
mod events;
mod nodes;
#[cfg(test)]
mod tests;

use std::ops::Range;

use toml_parser::{Expected, ParseError};

use self::build::Builder;
use self::nodes::{Body, Id, Nodes};

/// Why a text was not read.
#[derive(Debug, PartialEq, Eq)]
pub(crate) enum Refusal {
    NotToml(Range<usize>, String),
    /// At this place, the text has more of something than any configuration has.
    OverLimit(Range<usize>, usize, &'static str),
    /// The text is too long for the tree's offsets.
    TooLong,
}

impl From<ParseError> for Refusal {
    fn from(error: ParseError) -> Self {
        let name = |expected: &Expected| match expected {
            Expected::Literal("\n") => "newline".into(),
            Expected::Literal(text) => format!("`{text}`"),
            Expected::Description(text) => (*text).into(),
            _ => "something else".into(),
        };
        let cause = error.description();
        let message = match error.expected() {
            None => cause.into(),
            Some([]) => format!("{cause}, expected nothing"),
            Some(expected) => format!("{cause}, expected {}", expected.iter().map(name).collect::<Vec<_>>().join(", ")),
        };
        Self::NotToml(error.unexpected().map_or(0..0, range), message)
    }
}

fn range(span: toml_parser::Span) -> Range<usize> {
    span.start()..span.end()
}

pub(crate) struct Document<'a>(Nodes<'a>);

impl<'a> Document<'a> {
    pub(crate) fn parse(text: &'a str) -> Result<Self, Refusal> {
        Self::parse_in_steps(text, events::STEP)
    }

    fn parse_in_steps(text: &'a str, step: usize) -> Result<Self, Refusal> {
        /// After a bad or repeated key or value, so many events are still read for a slip in the grammar, which is
        /// reported instead.
        const EVENTS_AFTER_REFUSAL: usize = 500_000;
        if i32::try_from(text.len()).is_err() {
            return Err(Refusal::TooLong);
        }
        let mut builder = Builder::new(text);
        let (mut built, mut events_after) = (Ok(()), 0);
        let read = events::read(text, step, |events| {
            match built {
                Ok(()) => built = events.iter().try_for_each(|event| builder.take(event)),
                Err(_) => events_after += events.len(),
            }
            events_after < EVENTS_AFTER_REFUSAL
        });
        match read {
            Err(Refusal::NotToml(..)) => read,
            _ => built.and(read),
        }?;
        builder.finish().map(Self)
    }

    pub(crate) fn root(&self) -> Item<'_> {
        Item { nodes: &self.0, id: Id::ROOT }
    }
}

/// A value in a [`Document`].
#[derive(Clone, Copy)]
pub(crate) struct Item<'a> {
    nodes: &'a Nodes<'a>,
    id: Id,
}

/// A key of a table, and its value.
pub(crate) struct Entry<'a> {
    pub(crate) key: &'a str,
    pub(crate) key_span: Range<usize>,
    pub(crate) value: Item<'a>,
}

impl<'a> Item<'a> {
    fn body(self) -> Body {
        self.nodes[self.id].body
    }

    /// Where the value is written. For a table under a heading, that is the heading.
    pub(crate) fn span(self) -> Range<usize> {
        self.nodes[self.id].span()
    }

    pub(crate) fn type_name(self) -> &'static str {
        self.body().type_name()
    }

    pub(crate) fn is_table(self) -> bool {
        matches!(self.body(), Body::Table { .. })
    }

    pub(crate) fn is_array(self) -> bool {
        matches!(self.body(), Body::Array { .. })
    }

    pub(crate) fn as_str(self) -> Option<&'a str> {
        matches!(self.body(), Body::String(_)).then(|| self.nodes.text(self.id))
    }

    pub(crate) fn as_bool(self) -> Option<bool> {
        if let Body::Boolean(value) = self.body() { Some(value) } else { None }
    }

    /// The digits of an integer, and their radix.
    pub(crate) fn as_integer(self) -> Option<(&'a str, u32)> {
        if let Body::Integer { radix, .. } = self.body() {
            Some((self.nodes.text(self.id), radix.into()))
        } else {
            None
        }
    }

    /// The value of `key`, if this is a table that has it.
    pub(crate) fn get(self, key: &str) -> Option<Self> {
        self.nodes.find(self.id, key).map(|key| Self { id: self.nodes.value_of(key), ..self })
    }

    /// A table's entries, in the order in which the text first names them. Any other value has none.
    pub(crate) fn entries(self) -> impl Iterator<Item = Entry<'a>> {
        let nodes = self.nodes;
        nodes.keys(self.id).map(move |key| Entry {
            key: nodes.text(key),
            key_span: nodes[key].span(),
            value: Self { nodes, id: nodes.value_of(key) },
        })
    }

    /// An array's items. Any other value has none.
    pub(crate) fn items(self) -> impl Iterator<Item = Self> {
        self.nodes.items(self.id).map(move |id| Self { id, ..self })
    }
}
