//! Tokens gathered into statements. Only the one being read is kept, so filters and prefix lists take no memory.

use super::lexer::{Kind, Token};
use crate::Error;
use crate::import::Place;

/// Far more than any statement that bears on a session has. One that is cut here ends in [`CUT`].
const MAX_WORDS: usize = 256;
const CUT: &str = "\u{2026}";

/// The words before a `;` or a `{`.
pub(super) struct Statement<'a> {
    pub(super) words: Vec<&'a str>,
    pub(super) place: &'a Place,
}

pub(super) enum Event<'a> {
    TopLevel(Statement<'a>),
    /// Directly inside the braces of the last top-level statement.
    Option(Statement<'a>),
    /// Further inside.
    Nested(Statement<'a>),
    /// The last top-level statement has ended.
    Closed,
    /// An include that cannot be read, and why.
    Missing(&'a Place, &'a str),
}

#[derive(Default)]
pub(super) struct Statements {
    /// The words so far, end to end, and where each ends.
    text: String,
    ends: Vec<usize>,
    start: Option<Place>,
    depth: usize,
    /// The outermost `{` that is open.
    opened: Option<Place>,
}

impl Statements {
    pub(super) fn push(
        &mut self,
        Token { kind, text, place }: Token<'_>,
        mut read: impl FnMut(Event<'_>) -> Result<(), Error>,
    ) -> Result<(), Error> {
        match (kind, text) {
            (Kind::Missing, why) => return read(Event::Missing(place, why)),
            (Kind::Mark, "{") => {
                self.start.get_or_insert_with(|| place.clone());
                self.opened.get_or_insert_with(|| place.clone());
                self.end_statement(&mut read)?;
                self.depth += 1;
            }
            (Kind::Mark, "}") if self.depth == 0 => {
                return Err(place.error("this } closes nothing; `bird -p` checks the file"));
            }
            (Kind::Mark, "}" | ";") => {
                self.end_statement(&mut read)?;
                self.depth -= usize::from(text == "}");
                if self.depth == 0 {
                    self.opened = None;
                    read(Event::Closed)?;
                }
            }
            _ if self.ends.len() > MAX_WORDS => {}
            _ => {
                self.start.get_or_insert_with(|| place.clone());
                self.text += if self.ends.len() == MAX_WORDS { CUT } else { text };
                self.ends.push(self.text.len());
            }
        }
        Ok(())
    }

    fn end_statement(&mut self, read: impl FnOnce(Event<'_>) -> Result<(), Error>) -> Result<(), Error> {
        let Some(place) = &self.start.take() else { return Ok(()) };
        let starts = [0].into_iter().chain(self.ends.iter().copied());
        let words = starts.zip(&self.ends).map(|(start, end)| &self.text[start..*end]).collect();
        read(match self.depth {
            0 => Event::TopLevel(Statement { words, place }),
            1 => Event::Option(Statement { words, place }),
            _ => Event::Nested(Statement { words, place }),
        })?;
        self.text.clear();
        self.ends.clear();
        Ok(())
    }

    pub(super) fn finish(self) -> Result<(), Error> {
        let (place, what) = match (self.opened, self.start) {
            (Some(place), _) => (place, "this { is never closed"),
            (None, Some(place)) => (place, "this statement has no closing semicolon"),
            (None, None) => return Ok(()),
        };
        Err(place.error(format!("{what}; is this BIRD's configuration? `bird -p` checks it")))
    }
}
