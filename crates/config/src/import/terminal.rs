//! A router's configuration as a terminal showed it, without colours, erased text or prompts.
//!
//! Nothing here guesses. Residue that is not recognised stays in its line, which is then not understood.

use std::path::Path;

use anstyle_parse::{DefaultCharAccumulator, Params, Parser, Perform};

use super::Place;
use crate::{Error, paste, text};

/// Wider than any terminal. It bounds the cost of an edit that moves every cell.
const MAX_COLUMNS: usize = 1024;

/// Lines end with LF as in the file, so that they keep their numbers. A CR parts pieces of one line
/// that were written over each other, and are each read as a line.
pub(super) fn read(path: &Path) -> Result<String, Error> {
    let text = text::decode(path)?;
    let ending = if text.trim_end().contains('\n') { '\n' } else { '\r' };
    let mut shown = String::with_capacity(text.len());
    // The line of a pager's prompt that nothing has followed.
    let mut unanswered = None;
    for (index, line) in text.split(ending).enumerate() {
        let line = line.trim_end_matches('\r');
        let start = shown.len();
        let mut keep =
            |piece: &str| split_at_prompts(piece).for_each(|part| shown.extend([without_prompts(part), "\r"]));
        if line.bytes().all(|byte| matches!(byte, b'\t' | b' '..=b'~')) {
            keep(line);
        } else {
            let row = Row::showing(line);
            match row.state {
                State::Followed => row.pieces.split('\r').for_each(keep),
                State::Lost => line.split('\r').for_each(keep),
                State::ScrolledBack => {
                    let what = "a pager was scrolled back here, so lines are out of order; save the configuration again, straight to a file";
                    return Err(Place::start_of(path).at(index + 1).error(what));
                }
            }
        }
        shown.pop();
        shown.push('\n');
        if !shown[start..].trim().is_empty() {
            unanswered = None;
        } else if paste::promises_more(line) {
            unanswered = Some(index + 1);
        }
    }
    let what =
        "the text ends at a pager's prompt, so lines are missing; save the configuration again, straight to a file";
    unanswered.map_or(Ok(shown), |line| Err(Place::start_of(path).at(line).error(what)))
}

/// A pager that wraps a long line can leave its prompt in the middle, even of a comment.
fn split_at_prompts(line: &str) -> impl Iterator<Item = &str> {
    let prompts = || line.match_indices("--More--").map(|(at, _)| at).filter(|at| !line[..*at].ends_with(['-', '<']));
    [0].into_iter().chain(prompts()).zip(prompts().chain([line.len()])).map(|(start, end)| &line[start..end])
}

fn without_prompts(mut line: &str) -> &str {
    while let Some(rest) = paste::after_pager(line) {
        line = rest;
    }
    const LOG_HEADINGS: &[&str] = &["Script started on ", "Script done on ", "=~=~=~=~="];
    let (is_aside, rest) = match paste::split_prompt(line) {
        Some((prompt, typed)) if prompt.contains("(config") => return typed,
        Some((_, typed)) => (true, typed),
        None => (paste::is_fence(line) || LOG_HEADINGS.iter().any(|heading| line.starts_with(heading)), line),
    };
    if is_aside && !may_be_configuration(rest) { "" } else { rest }
}

/// Tells a line that ran into a prompt from a command such as `show running-config` or `cat bird.conf`.
fn may_be_configuration(text: &str) -> bool {
    const FRR: &[&str] = &["neighbor", "no", "router", "bgp", "bfd", "peer", "profile", "minimum-ttl", "mpls"];
    let first = text.split_whitespace().next().unwrap_or_default().trim_start_matches(['`', '~']);
    let code = text.split('#').next().unwrap_or_default().trim_end();
    let is_abbreviated = first.len() >= 3 && FRR.iter().any(|command| command.starts_with(first));
    FRR.contains(&first)
        || is_abbreviated
        || code.ends_with([';', '{', '}'])
        || text.contains("/*")
        || text.contains("*/")
}

#[derive(Clone, Copy, Default, PartialEq)]
enum State {
    #[default]
    Followed,
    /// What the terminal showed is not known.
    Lost,
    ScrolledBack,
}

/// One row of a terminal.
#[derive(Default)]
struct Row {
    cells: Vec<char>,
    cursor: usize,
    /// What stood on the row when the cursor was last sent to its start. Unless that is then erased it
    /// is kept, because a stray CR may as well be the end of a line.
    behind: Vec<char>,
    /// What is finished, with a CR after each piece.
    pieces: String,
    printed: usize,
    state: State,
}

impl Row {
    fn showing(line: &str) -> Self {
        let (mut row, mut parser) = (Self::default(), Parser::<DefaultCharAccumulator>::new());
        line.bytes().for_each(|byte| parser.advance(&mut row, byte));
        row.return_to_start();
        row.pieces.extend(&row.behind);
        // A sequence that is left open has swallowed text, and swallows this too.
        let printed = row.printed;
        parser.advance(&mut row, b' ');
        if row.printed == printed {
            row.state = State::Lost;
        }
        row
    }

    fn return_to_start(&mut self) {
        let cells = std::mem::take(&mut self.cells);
        match cells.iter().rposition(|cell| *cell != ' ') {
            Some(last) => {
                self.pieces.extend(self.behind.iter().chain(&['\r']));
                self.behind = cells[..=last].to_vec();
            }
            None if cells.len() >= self.behind.len() => self.behind.clear(),
            None => {}
        }
        self.cursor = 0;
    }

    /// Further right than this, only the number of spaces would differ.
    fn move_to(&mut self, column: usize) {
        self.cursor = column.min(self.cells.len() + 1);
        self.cells.resize(self.cells.len().max(self.cursor), ' ');
    }

    fn erase_rest(&mut self) {
        self.cells.truncate(self.cursor);
        if self.cursor == 0 {
            self.behind.clear();
        }
    }
}

impl Perform for Row {
    fn print(&mut self, character: char) {
        self.printed += 1;
        if paste::is_invisible(character) {
            return;
        }
        match self.cells.get_mut(self.cursor) {
            // Underlined by overstriking.
            Some(cell) if character == '_' && *cell != ' ' => {}
            Some(cell) => *cell = character,
            None => self.cells.push(character),
        }
        self.cursor += 1;
    }

    fn execute(&mut self, control: u8) {
        match control {
            b'\x08' => self.cursor = self.cursor.saturating_sub(1),
            b'\t' | b'\x0b' | b'\x0c' => self.print(' '),
            b'\r' => self.return_to_start(),
            _ => {}
        }
    }

    /// The control sequences of ECMA-48 that move the cursor or erase. The others only change the look.
    fn csi_dispatch(&mut self, parameters: &Params, intermediates: &[u8], _: bool, action: u8) {
        let number = usize::from(parameters.iter().flatten().next().copied().unwrap_or(0));
        let (count, cursor, width) = (number.max(1), self.cursor, self.cells.len());
        let ahead = cursor..width.min(cursor + count);
        match (action, number) {
            _ if !intermediates.is_empty() => {}
            (b'C', _) => self.move_to(cursor + count),
            (b'D', _) => self.move_to(cursor.saturating_sub(count)),
            (b'G', 0 | 1) | (b'A' | b'B' | b'E' | b'F' | b'H' | b'd' | b'f', _) => self.return_to_start(),
            (b'G', _) => self.move_to(number - 1),
            (b'K' | b'J', 0) => self.erase_rest(),
            (b'K', 2) => {
                self.cursor = 0;
                self.erase_rest();
            }
            (b'K' | b'X' | b'P' | b'@', _) if width > MAX_COLUMNS => self.state = State::Lost,
            (b'K', _) => self.cells[..width.min(cursor + 1)].fill(' '),
            (b'X', _) => self.cells[ahead].fill(' '),
            (b'P', _) => drop(self.cells.drain(ahead)),
            (b'@', _) => drop(self.cells.splice(cursor..cursor, std::iter::repeat_n(' ', count.min(MAX_COLUMNS)))),
            (b'L' | b'T', _) => self.state = State::ScrolledBack,
            _ => {}
        }
    }

    fn esc_dispatch(&mut self, intermediates: &[u8], _: bool, action: u8) {
        match (intermediates, action) {
            ([], b'M') => self.state = State::ScrolledBack,
            // The keypad's mode, the end of a title, and the choice of a character set.
            ([], b'=' | b'>' | b'\\') | ([b'(' | b')'], _) => {}
            // A stray escape takes the next character with it, which may be a digit of a hop count.
            _ if self.state == State::Followed => self.state = State::Lost,
            _ => {}
        }
    }
}
