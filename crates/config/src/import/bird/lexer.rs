//! BIRD's tokens, with comments removed and includes spliced in.

use std::fs;
use std::path::{Path, PathBuf};

use super::includes::Search;
use crate::import::{Place, terminal};
use crate::{Error, limits, shown};

/// Far above a large route server's, and low enough to end an include that multiplies itself.
const MAX_FILES: usize = 50_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A keyword, name, number or address. A string is `""`, since it may be a password.
    Word,
    Mark,
    /// Stands for an include that cannot be read. Its text says why.
    Missing,
}

pub(super) struct Token<'a> {
    pub(super) kind: Kind,
    pub(super) text: &'a str,
    pub(super) place: &'a Place,
}

type Sink<'a> = &'a mut dyn FnMut(Token<'_>) -> Result<(), Error>;

pub(super) fn read(path: &Path, sink: Sink<'_>) -> Result<(), Error> {
    Lexer { sink, open: Vec::new(), search: Search::default(), files: 0, bytes: 0 }.file(path)
}

struct Lexer<'a> {
    sink: Sink<'a>,
    /// The chain of includes that leads here.
    open: Vec<PathBuf>,
    search: Search,
    files: usize,
    bytes: u64,
}

impl Lexer<'_> {
    fn file(&mut self, path: &Path) -> Result<(), Error> {
        let text = terminal::read(path)?;
        let size = fs::metadata(path).map_or(0, |file| file.len());
        (self.files, self.bytes) = (self.files + 1, self.bytes + size.max(text.len() as u64));
        if !self.open.is_empty() && (self.files > MAX_FILES || self.bytes > limits::FILE_BYTES) {
            let (path, megabytes) = (path.display(), limits::FILE_BYTES >> 20);
            return Err(Error::new(format!(
                "with {path}, the includes pass the limit of {MAX_FILES} files or {megabytes} MiB"
            )));
        }
        self.open.push(fs::canonicalize(path).unwrap_or_else(|_| path.into()));
        let (mut rest, mut place) = (text.as_str(), Place::start_of(path));
        while !rest.is_empty() {
            let (token, after) = rest.split_at(self.token(rest, path, &place)?);
            place.line += token.bytes().filter(|byte| *byte == b'\n').count();
            rest = after;
        }
        self.open.pop();
        Ok(())
    }

    /// Reads what `text` starts with, and returns its length.
    fn token(&mut self, text: &str, path: &Path, place: &Place) -> Result<usize, Error> {
        let unclosed = |what| place.error(format!("this {what} is never closed; `bird -p` checks the file"));
        let until = |end: fn(char) -> bool| text.find(end).unwrap_or(text.len());
        let (kind, token, length) = match text.chars().next().unwrap_or_default() {
            '#' => return Ok(until(|next| matches!(next, '\n' | '\r'))),
            '/' if text.starts_with("/*") => return Ok(text[2..].find("*/").ok_or_else(|| unclosed("comment"))? + 4),
            first if first.is_whitespace() => return Ok(until(|next| !next.is_whitespace())),
            quote @ ('"' | '\'') => {
                let inner = quoted(text).ok_or_else(|| unclosed("quote"))?;
                (Kind::Word, if quote == '"' { "\"\"" } else { inner }, inner.len() + 2)
            }
            '{' if let Some(length) = length_range(text) => (Kind::Word, "{,}", length),
            first if is_word_character(first) => {
                let (word, after) = text.split_at(until(|next| !is_word_character(next)));
                if word == "include" && after.trim_start().starts_with('"') {
                    let after = after.trim_start();
                    let pattern = quoted(after).ok_or_else(|| unclosed("quote"))?;
                    self.include(pattern, path, place)?;
                    return Ok(text.len() - after.len() + pattern.len() + 2);
                }
                (Kind::Word, word, word.len())
            }
            first => (Kind::Mark, &text[..first.len_utf8()], first.len_utf8()),
        };
        (self.sink)(Token { kind, text: token, place }).map(|()| length)
    }

    /// Reads the files that `pattern` matches, relative to the including file, in sorted order.
    fn include(&mut self, pattern: &str, within: &Path, place: &Place) -> Result<(), Error> {
        if self.open.len() > limits::INCLUDE_DEPTH {
            return Err(place.error(format!("includes nest deeper than the limit of {}", limits::INCLUDE_DEPTH)));
        }
        let paths = self.search.files(within.parent().unwrap_or(Path::new("")), pattern, place)?;
        if paths.is_empty() {
            self.missing(place, format!("the include \"{}\" matches no file here", shown::shortened(pattern)))?;
        }
        for path in paths {
            if fs::canonicalize(&path).is_ok_and(|path| self.open.contains(&path)) {
                return Err(place.error(format!("{} includes itself; remove the loop", path.display())));
            }
            match fs::File::open(&path) {
                Ok(_) => self.file(&path)?,
                Err(error) => self.missing(place, format!("cannot read {} ({error})", path.display()))?,
            }
        }
        Ok(())
    }

    fn missing(&mut self, place: &Place, why: String) -> Result<(), Error> {
        (self.sink)(Token { kind: Kind::Missing, text: &format!("{why}, so any peers in it are missing"), place })
    }
}

/// What is between the quote that `text` starts with and the next on its line.
fn quoted(text: &str) -> Option<&str> {
    let (quote, inner) = (text.chars().next()?, &text[1..]);
    inner.find([quote, '\n']).filter(|end| inner[*end..].starts_with(quote)).map(|end| &inner[..end])
}

/// The length of the `{16,24}` that `text` starts with. It follows a prefix, and opens no block.
fn length_range(text: &str) -> Option<usize> {
    let end = 1 + text[1..].find(|next: char| !next.is_ascii_digit() && next != ',' && next != ' ')?;
    (text[end..].starts_with('}') && text[..end].contains(',')).then_some(end + 1)
}

fn is_word_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '.' | ':')
}
