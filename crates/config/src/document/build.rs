//! From the parser's events to the tree, under TOML's rules on what may be defined twice or added to.

use std::borrow::Cow;

use toml_datetime::Datetime;
use toml_parser::decoder::ScalarKind;
use toml_parser::parser::{Event, EventKind};
use toml_parser::{ParseError, Raw, Span};

use super::events::MAX_DEPTH;
use super::nodes::{Body, Id, Nodes, Origin};
use super::{Refusal, range};
use crate::limits;

type Built<T = ()> = Result<T, Refusal>;

/// One part of a dotted key.
struct Key<'a> {
    name: Cow<'a, str>,
    span: Span,
}

impl Key<'_> {
    fn duplicate(&self) -> Refusal {
        Refusal::NotToml(range(self.span), "duplicate key".into())
    }

    fn cannot_extend(&self, type_name: &str) -> Refusal {
        Refusal::NotToml(range(self.span), format!("cannot extend value of type {type_name} with a dotted key"))
    }
}

/// Where a dotted key stands.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Place {
    Heading,
    Line,
    InlineTable,
}

/// An array or an inline table that is not closed yet.
struct Open {
    id: Id,
    /// How many of [`Builder::keys`] are from outside it.
    outer_keys: usize,
    /// How many of its items are not strings.
    other_items: usize,
}

pub(super) struct Builder<'a> {
    source: &'a str,
    nodes: Nodes<'a>,
    /// The table of the latest heading.
    table: Id,
    /// Where the latest heading opened.
    heading: Span,
    /// The key of the latest heading if that is a `[[heading]]`, whose table joins its array once it is complete.
    array_key: Vec<Key<'a>>,
    open: Vec<Open>,
    /// The parts of the keys whose values are not complete yet, the outermost first.
    keys: Vec<Key<'a>>,
}

impl<'a> Builder<'a> {
    pub(super) fn new(source: &'a str) -> Self {
        Self {
            source,
            nodes: Nodes::new(source),
            table: Id::ROOT,
            heading: Span::default(),
            array_key: Vec::new(),
            open: Vec::new(),
            keys: Vec::new(),
        }
    }

    /// Takes the next event of a text whose grammar is right so far.
    pub(super) fn take(&mut self, event: &Event) -> Built {
        let span = event.span();
        if self.nodes.len() > limits::KEYS_AND_VALUES {
            return Err(Refusal::OverLimit(range(span), limits::KEYS_AND_VALUES, "keys and values"));
        }
        match event.kind() {
            EventKind::SimpleKey => {
                let (mut name, mut error) = (Cow::Borrowed(""), None::<ParseError>);
                self.raw(event).decode_key(&mut name, &mut error);
                self.keys.push(Key { name, span });
                error.map_or(Ok(()), |error| Err(error.into()))
            }
            EventKind::KeyValSep => self.limit_key(),
            EventKind::Scalar => {
                let value = self.scalar(event)?;
                self.place(value)
            }
            EventKind::ArrayOpen => self.open(span, Body::Array { last: None, has_headings: false }),
            EventKind::InlineTableOpen => self.open(span, Body::table(Origin::Inline)),
            EventKind::ArrayClose | EventKind::InlineTableClose => self.close(span),
            EventKind::StdTableOpen | EventKind::ArrayTableOpen => {
                self.heading = span;
                self.end_table()
            }
            EventKind::StdTableClose => {
                self.limit_key()?;
                self.start_table(self.heading.append(span))
            }
            EventKind::ArrayTableClose => {
                self.limit_key()?;
                self.table = self.nodes.add(self.heading.append(span), Body::table(Origin::Heading));
                self.array_key.append(&mut self.keys);
                Ok(())
            }
            _ => Ok(()),
        }
    }

    pub(super) fn finish(mut self) -> Built<Nodes<'a>> {
        self.end_table()?;
        Ok(self.nodes)
    }

    fn raw(&self, event: &Event) -> Raw<'a> {
        Raw::new_unchecked(&self.source[range(event.span())], event.encoding(), event.span())
    }

    fn scalar(&mut self, event: &Event) -> Built<Id> {
        let (span, mut text, mut error) = (event.span(), Cow::Borrowed(""), None::<ParseError>);
        let kind = self.raw(event).decode_scalar(&mut text, &mut error);
        if let Some(error) = error {
            return Err(error.into());
        }
        let body = match kind {
            ScalarKind::String => Body::String(self.nodes.keep(span, &text)),
            ScalarKind::Integer(radix) => {
                Body::Integer { digits: self.nodes.keep(span, &text), radix: radix.value() as u8 }
            }
            ScalarKind::Float => Body::Float,
            ScalarKind::Boolean(value) => Body::Boolean(value),
            ScalarKind::DateTime => {
                text.parse::<Datetime>().map_err(|error| Refusal::NotToml(range(span), error.to_string()))?;
                Body::Datetime
            }
        };
        Ok(self.nodes.add(span, body))
    }

    fn open(&mut self, span: Span, body: Body) -> Built {
        self.open.push(Open { id: self.nodes.add(span, body), outer_keys: self.keys.len(), other_items: 0 });
        Ok(())
    }

    fn close(&mut self, span: Span) -> Built {
        let Some(Open { id, .. }) = self.open.pop() else { return Ok(()) };
        self.nodes[id].set_end(span.end());
        self.place(id)
    }

    /// Where the latest key starts in `keys`.
    fn key_start(&self) -> usize {
        self.open.last().map_or(0, |open| open.outer_keys)
    }

    fn limit_key(&self) -> Built {
        match &self.keys[self.key_start()..] {
            parts if parts.len() <= MAX_DEPTH as usize => Ok(()),
            _ => Err(Refusal::NotToml(0..0, "recursion limit".into())),
        }
    }

    /// Puts a complete value under the latest key, or without one in the open array.
    fn place(&mut self, value: Id) -> Built {
        let (parent, place) = self.open.last().map_or((self.table, Place::Line), |open| (open.id, Place::InlineTable));
        let start = self.key_start();
        let Some((key, path)) = self.keys[start..].split_last() else { return self.add_item(value) };
        let table = descend(&mut self.nodes, parent, path, place)?;
        let is_dotted = matches!(self.nodes[table].body, Body::Table { origin: Origin::Dotted, .. });
        if (!path.is_empty() && !is_dotted) || self.nodes.find(table, &key.name).is_some() {
            return Err(key.duplicate());
        }
        insert(&mut self.nodes, table, key, value)?;
        self.keys.truncate(start);
        Ok(())
    }

    fn add_item(&mut self, item: Id) -> Built {
        let Some(array) = self.open.last_mut() else { return Ok(()) };
        array.other_items += usize::from(!matches!(self.nodes[item].body, Body::String(_)));
        if array.other_items > limits::OTHER_ITEMS {
            return Err(Refusal::OverLimit(self.nodes[item].span(), limits::OTHER_ITEMS, "items in one list"));
        }
        self.nodes.append(array.id, item);
        Ok(())
    }

    /// Starts the table of a `[heading]`.
    fn start_table(&mut self, heading: Span) -> Built {
        let Some((key, path)) = self.keys.split_last() else { return Ok(()) };
        let nodes = &mut self.nodes;
        let parent = descend(nodes, Id::ROOT, path, Place::Heading)?;
        if let Some(known) = nodes.find(parent, &key.name) {
            self.table = nodes.value_of(known);
            let Body::Table { origin: origin @ Origin::Implied, .. } = &mut nodes[self.table].body else {
                return Err(key.duplicate());
            };
            *origin = Origin::Heading;
            nodes[self.table].set_span(heading);
            nodes[known].set_span(key.span);
            nodes[known].body = Body::Key(nodes.keep(key.span, &key.name));
        } else {
            self.table = nodes.add(heading, Body::table(Origin::Heading));
            insert(nodes, parent, key, self.table)?;
        }
        self.keys.clear();
        Ok(())
    }

    /// Adds the table of a `[[heading]]` to its array.
    fn end_table(&mut self) -> Built {
        let Some((key, path)) = self.array_key.split_last() else { return Ok(()) };
        let nodes = &mut self.nodes;
        let parent = descend(nodes, Id::ROOT, path, Place::Heading)?;
        let array = if let Some(known) = nodes.find(parent, &key.name) {
            nodes.value_of(known)
        } else {
            let heading = nodes[self.table].span();
            let heading = Span::new_unchecked(heading.start, heading.end);
            let array = nodes.add(heading, Body::Array { last: None, has_headings: true });
            insert(nodes, parent, key, array)?;
            array
        };
        if !matches!(nodes[array].body, Body::Array { has_headings: true, .. }) {
            return Err(key.duplicate());
        }
        nodes.append(array, self.table);
        self.array_key.clear();
        Ok(())
    }
}

/// Adds a key that `table` lacks.
fn insert(nodes: &mut Nodes<'_>, table: Id, key: &Key<'_>, value: Id) -> Built {
    if let Body::Table { keys: limits::TABLE_KEYS, origin, .. } = nodes[table].body
        && !may_be_groups(nodes, table, origin)
    {
        return Err(Refusal::OverLimit(range(key.span), limits::TABLE_KEYS.into(), "keys in one table"));
    }
    nodes.insert(table, key.span, &key.name, value);
    Ok(())
}

/// Whether `table` is the only one that takes any number of keys. An inline table is under no key until it is closed.
fn may_be_groups(nodes: &Nodes<'_>, table: Id, origin: Origin) -> bool {
    origin == Origin::Inline || nodes.find(Id::ROOT, "group").is_some_and(|key| nodes.value_of(key) == table)
}

/// The table that `path` leads to from `table`. Those that are missing on the way are made.
fn descend(nodes: &mut Nodes<'_>, mut table: Id, path: &[Key<'_>], place: Place) -> Built<Id> {
    for key in path {
        let Some(known) = nodes.find(table, &key.name) else {
            let origin = if place == Place::Heading { Origin::Implied } else { Origin::Dotted };
            let new = nodes.add(key.span, Body::table(origin));
            insert(nodes, table, key, new)?;
            table = new;
            continue;
        };
        let value = nodes.value_of(known);
        table = match &mut nodes[value].body {
            Body::Array { last: Some(last), has_headings: true } => *last,
            Body::Table { origin: Origin::Inline, .. } if place != Place::InlineTable => {
                return Err(key.cannot_extend("inline table"));
            }
            Body::Table { .. } if place == Place::Heading => value,
            Body::Table { origin: origin @ (Origin::Implied | Origin::Dotted), .. } => {
                *origin = Origin::Dotted;
                value
            }
            Body::Table { .. } => return Err(key.duplicate()),
            other => return Err(key.cannot_extend(other.type_name())),
        };
    }
    Ok(table)
}
