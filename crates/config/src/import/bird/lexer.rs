//! BIRD's tokens, with comments removed and includes spliced in.

use std::fs;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use crate::{Error, limits, text};

/// Far above a large route server's, and low enough to end an include that multiplies itself.
const MAX_FILES: usize = 50_000;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Kind {
    /// A keyword, name, number or address.
    Word,
    /// Its text is not kept, since it may be a password.
    Quoted,
    Mark,
}

pub(super) struct Token {
    pub(super) kind: Kind,
    pub(super) text: Box<str>,
    file: Rc<Path>,
    line: u32,
}

impl Token {
    pub(super) fn source(&self) -> String {
        format!("{}:{}", self.file.display(), self.line)
    }

    pub(super) fn is(&self, word: &str) -> bool {
        *self.text == *word
    }

    pub(super) fn words(tokens: &[Self]) -> Vec<&str> {
        tokens.iter().map(|token| &*token.text).collect()
    }
}

pub(super) fn read(path: &Path, warnings: &mut Vec<String>) -> Result<Vec<Token>, Error> {
    let mut lexer = Lexer { tokens: Vec::new(), warnings, open: Vec::new(), files: 0, bytes: 0 };
    lexer.file(path)?;
    Ok(lexer.tokens)
}

struct Lexer<'a> {
    tokens: Vec<Token>,
    warnings: &'a mut Vec<String>,
    /// The chain of includes that leads here.
    open: Vec<PathBuf>,
    files: usize,
    bytes: u64,
}

impl Lexer<'_> {
    fn file(&mut self, path: &Path) -> Result<(), Error> {
        let text = text::read(path)?;
        (self.files, self.bytes) = (self.files + 1, self.bytes + text.len() as u64);
        if self.files > MAX_FILES || self.bytes > limits::FILE_BYTES {
            let (path, megabytes) = (path.display(), limits::FILE_BYTES >> 20);
            return Err(Error::new(format!(
                "with {path}, the includes pass the limit of {MAX_FILES} files or {megabytes} MiB"
            )));
        }
        self.open.push(fs::canonicalize(path).unwrap_or_else(|_| path.into()));
        let file: Rc<Path> = path.into();
        let (mut rest, mut line) = (text.as_str(), 1);
        while let Some(first) = rest.chars().next() {
            let unclosed = |what| {
                Error::new(format!("{}:{line}: this {what} is never closed; `bird -p` checks the file", path.display()))
            };
            let token = |kind, text: &str| Token { kind, text: text.into(), file: Rc::clone(&file), line };
            let length = match first {
                '#' => rest.find('\n').unwrap_or(rest.len()),
                '/' if rest.starts_with("/*") => rest[2..].find("*/").ok_or_else(|| unclosed("comment"))? + 4,
                '"' | '\'' => {
                    let inner = &rest[1..];
                    let inner = inner
                        .find([first, '\n'])
                        .filter(|end| inner[*end..].starts_with(first))
                        .map(|end| &inner[..end]);
                    let inner = inner.ok_or_else(|| unclosed("quote"))?;
                    if first == '\'' {
                        self.tokens.push(token(Kind::Word, inner));
                    } else if let Some(include) = self.tokens.pop_if(|last| last.is("include")) {
                        self.include(&include, inner)?;
                    } else {
                        self.tokens.push(token(Kind::Quoted, "\"\""));
                    }
                    inner.len() + 2
                }
                _ if first.is_whitespace() => first.len_utf8(),
                _ if is_word_character(first) => {
                    let length = rest.find(|next| !is_word_character(next)).unwrap_or(rest.len());
                    self.tokens.push(token(Kind::Word, &rest[..length]));
                    length
                }
                _ => {
                    self.tokens.push(token(Kind::Mark, &rest[..first.len_utf8()]));
                    first.len_utf8()
                }
            };
            line += rest[..length].matches('\n').count() as u32;
            rest = &rest[length..];
        }
        self.open.pop();
        Ok(())
    }

    /// Reads the files that `pattern` matches, relative to the including file, in sorted order.
    fn include(&mut self, at: &Token, pattern: &str) -> Result<(), Error> {
        if self.open.len() > limits::INCLUDE_DEPTH {
            return Err(Error::new(format!(
                "{}: includes nest deeper than the limit of {}",
                at.source(),
                limits::INCLUDE_DEPTH
            )));
        }
        let folder = glob::Pattern::escape(&at.file.parent().unwrap_or(Path::new("")).to_string_lossy());
        // BIRD's `**` is a plain `*`, and does not descend.
        let mut whole = Path::new(&folder).join(pattern).to_string_lossy().into_owned();
        while whole.contains("**") {
            whole = whole.replace("**", "*");
        }
        let options = glob::MatchOptions { require_literal_leading_dot: true, ..glob::MatchOptions::new() };
        let paths: Vec<PathBuf> =
            glob::glob_with(&whole, options).into_iter().flatten().flatten().filter(|path| path.is_file()).collect();
        if paths.is_empty() {
            self.warnings.push(format!(
                "{}: the include \"{pattern}\" matches no file here, so any peers in it are missing",
                at.source()
            ));
        }
        for path in paths {
            if fs::canonicalize(&path).is_ok_and(|path| self.open.contains(&path)) {
                return Err(Error::new(format!(
                    "{}: {} includes itself; remove the loop",
                    at.source(),
                    path.display()
                )));
            }
            match fs::File::open(&path) {
                Ok(_) => self.file(&path)?,
                Err(error) => self.warnings.push(format!(
                    "{}: cannot read {}, so any peers in it are missing: {error}",
                    at.source(),
                    path.display()
                )),
            }
        }
        Ok(())
    }
}

fn is_word_character(character: char) -> bool {
    character.is_ascii_alphanumeric() || matches!(character, '_' | '.' | ':')
}
