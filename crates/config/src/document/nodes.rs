//! How the tree is stored: numbered nodes, which point into the text.

use std::hash::BuildHasher;
use std::iter::successors;
use std::num::NonZeroU32;
use std::ops::{Index, IndexMut, Range};

use hashbrown::{DefaultHashBuilder, HashTable};
use toml_parser::Span;

/// A table with more keys than this has them in the hash table too.
const FEW_KEYS: u16 = 16;
/// A block is a whole number of huge pages, which is what the program's allocator rounds it up to.
const BLOCK_NODES: usize = 1 << 19;

/// A node's position, counted from 1.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
pub(super) struct Id(NonZeroU32);

impl Id {
    pub(super) const ROOT: Self = Self(NonZeroU32::MIN);
}

/// A key or a value.
pub(super) struct Node {
    start: u32,
    end: u32,
    /// The children of an array or a table form a ring, so the last leads to the first. In a table, each key leads to
    /// its value, and that to the next key.
    next: Id,
    pub(super) body: Body,
}

const _: () = assert!(size_of::<Node>() == 20);

impl Node {
    pub(super) fn span(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    pub(super) fn set_span(&mut self, span: Span) {
        (self.start, self.end) = (span.start() as u32, span.end() as u32);
    }

    pub(super) fn set_end(&mut self, end: usize) {
        self.end = end as u32;
    }
}

#[derive(Clone, Copy)]
pub(super) enum Body {
    Key(Text),
    String(Text),
    Integer {
        digits: Text,
        radix: u8,
    },
    Float,
    Boolean(bool),
    Datetime,
    Array {
        last: Option<Id>,
        /// Whether its items are tables under `[[headings]]`, so that more may follow.
        has_headings: bool,
    },
    Table {
        last: Option<Id>,
        /// The count stops at its type's largest value.
        keys: u16,
        origin: Origin,
    },
}

impl Body {
    pub(super) fn table(origin: Origin) -> Self {
        Self::Table { last: None, keys: 0, origin }
    }

    pub(super) fn type_name(self) -> &'static str {
        match self {
            Self::Key(_) => "key",
            Self::String(_) => "string",
            Self::Integer { .. } => "integer",
            Self::Float => "float",
            Self::Boolean(_) => "boolean",
            Self::Datetime => "datetime",
            Self::Array { .. } => "array",
            Self::Table { .. } => "table",
        }
    }
}

/// How a table came to be, which decides what may add to it.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Origin {
    /// `[a]`.
    Heading,
    /// `a`, of `[a.b]`.
    Implied,
    /// `a`, of `a.b = 1`.
    Dotted,
    /// `a = {}`.
    Inline,
}

/// Where a node's decoded text is: in its span, or else at this position among the decoded ones.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) struct Text(u32);

impl Text {
    const WHOLE_SPAN: Self = Self(u32::MAX);
    const WITHIN_QUOTES: Self = Self(u32::MAX - 1);
}

/// A key of a table that has more than a few.
struct Hashed {
    hash: u32,
    table: Id,
    key: Id,
}

pub(super) struct Nodes<'a> {
    source: &'a str,
    /// All but the last hold [`BLOCK_NODES`]. One vector would take twice the memory while it grew.
    blocks: Vec<Vec<Node>>,
    len: usize,
    /// The texts that decoding changed, end to end.
    decoded: String,
    /// Where each decoded text starts, and where the last one ends.
    decoded_starts: Vec<u32>,
    hashed: HashTable<Hashed>,
    hasher: DefaultHashBuilder,
}

impl<'a> Nodes<'a> {
    /// A tree with only its root table. `source` is shorter than 4 GiB.
    pub(super) fn new(source: &'a str) -> Self {
        Self {
            source,
            blocks: vec![vec![Node { start: 0, end: 0, next: Id::ROOT, body: Body::table(Origin::Heading) }]],
            len: 1,
            decoded: String::new(),
            decoded_starts: vec![0],
            hashed: HashTable::new(),
            hasher: DefaultHashBuilder::default(),
        }
    }

    pub(super) fn len(&self) -> usize {
        self.len
    }

    /// Makes a node that is in no array or table yet.
    pub(super) fn add(&mut self, span: Span, body: Body) -> Id {
        let id = Id(NonZeroU32::MIN.saturating_add(self.len as u32));
        if self.len.is_multiple_of(BLOCK_NODES) {
            self.blocks.push(Vec::with_capacity(BLOCK_NODES));
        }
        let (start, end) = (span.start() as u32, span.end() as u32);
        self.blocks[self.len / BLOCK_NODES].push(Node { start, end, next: id, body });
        self.len += 1;
        id
    }

    /// Remembers that what is written at `span` stands for `text`.
    pub(super) fn keep(&mut self, span: Span, text: &str) -> Text {
        let written = &self.source[span.start()..span.end()];
        if std::ptr::eq(text, written) {
            Text::WHOLE_SPAN
        } else if written.len() == text.len() + 2 && written.get(1..=text.len()) == Some(text) {
            Text::WITHIN_QUOTES
        } else {
            self.decoded.push_str(text);
            self.decoded_starts.push(self.decoded.len() as u32);
            Text(self.decoded_starts.len() as u32 - 2)
        }
    }

    /// The decoded text of a key, a string or an integer.
    #[inline]
    pub(super) fn text(&self, id: Id) -> &str {
        let node = &self[id];
        let (Body::Key(text) | Body::String(text) | Body::Integer { digits: text, .. }) = node.body else { return "" };
        match text {
            Text::WHOLE_SPAN => &self.source[node.span()],
            Text::WITHIN_QUOTES => &self.source[node.start as usize + 1..node.end as usize - 1],
            Text(at) => {
                let starts = &self.decoded_starts[at as usize..];
                &self.decoded[starts[0] as usize..starts[1] as usize]
            }
        }
    }

    /// Makes `child` the last of an array or a table.
    pub(super) fn append(&mut self, parent: Id, child: Id) {
        if let Body::Array { last, .. } | Body::Table { last, .. } = &mut self[parent].body
            && let Some(before) = last.replace(child)
        {
            self[child].next = std::mem::replace(&mut self[before].next, child);
        }
    }

    /// Adds a key that `table` lacks.
    pub(super) fn insert(&mut self, table: Id, span: Span, name: &str, value: Id) {
        let text = self.keep(span, name);
        let key = self.add(span, Body::Key(text));
        self.append(table, key);
        self.append(table, value);
        let Body::Table { keys, .. } = &mut self[table].body else { return };
        *keys = keys.saturating_add(1);
        if *keys > FEW_KEYS + 1 {
            self.hash_key(table, key);
        } else if *keys > FEW_KEYS {
            self.keys(table).collect::<Vec<_>>().into_iter().for_each(|key| self.hash_key(table, key));
        }
    }

    fn hash_key(&mut self, table: Id, key: Id) {
        let hash = self.hash(table, self.text(key));
        self.hashed.insert_unique(widened(hash), Hashed { hash, table, key }, |known| widened(known.hash));
    }

    fn hash(&self, table: Id, name: &str) -> u32 {
        self.hasher.hash_one((table, name)) as u32
    }

    /// The key of `table` that has this name.
    pub(super) fn find(&self, table: Id, name: &str) -> Option<Id> {
        if matches!(self[table].body, Body::Table { keys: ..=FEW_KEYS, .. }) {
            // Decoding never lengthens a key, so most are passed over without a look at the text.
            return self.keys(table).find(|key| self[*key].span().len() >= name.len() && self.text(*key) == name);
        }
        let hash = self.hash(table, name);
        let is_it = |known: &Hashed| known.hash == hash && known.table == table && self.text(known.key) == name;
        self.hashed.find(widened(hash), is_it).map(|known| known.key)
    }

    pub(super) fn value_of(&self, key: Id) -> Id {
        self[key].next
    }

    pub(super) fn keys(&self, table: Id) -> impl Iterator<Item = Id> {
        let last = if let Body::Table { last, .. } = self[table].body { last } else { None };
        successors(last.map(|last| self[last].next), move |key| {
            let value = self.value_of(*key);
            (Some(value) != last).then(|| self[value].next)
        })
    }

    pub(super) fn items(&self, array: Id) -> impl Iterator<Item = Id> {
        let last = if let Body::Array { last, .. } = self[array].body { last } else { None };
        successors(last.map(|last| self[last].next), move |item| (Some(*item) != last).then(|| self[*item].next))
    }
}

/// The hash table reads both the lowest and the highest bits of a hash.
fn widened(hash: u32) -> u64 {
    u64::from(hash) << 32 | u64::from(hash)
}

impl Index<Id> for Nodes<'_> {
    type Output = Node;

    fn index(&self, id: Id) -> &Node {
        let at = id.0.get() as usize - 1;
        &self.blocks[at / BLOCK_NODES][at % BLOCK_NODES]
    }
}

impl IndexMut<Id> for Nodes<'_> {
    fn index_mut(&mut self, id: Id) -> &mut Node {
        let at = id.0.get() as usize - 1;
        &mut self.blocks[at / BLOCK_NODES][at % BLOCK_NODES]
    }
}
