//! Runs `toml_parser` over a text some thousands of tokens at a time.
//!
//! That parser wants all its tokens in a slice, at 24 bytes each, and cannot be paused. So each round parses a window of
//! tokens, and keeps the events up to the last *cut*: a comma, or the end of a line outside all brackets. The next window
//! starts at the cut, after made-up tokens that lead the parser into the same brackets.

use toml_parser::lexer::{Token, TokenKind};
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{ParseError, Source};

use super::{Refusal, range};
use crate::limits;

/// The new tokens in each window.
pub(super) const STEP: usize = 1 << 14;
/// For brackets within brackets, and for the parts of a dotted key.
pub(super) const MAX_DEPTH: u32 = 80;
/// What the parser makes of a window's last few tokens may be due to those that are missing.
const UNSURE_TOKENS: usize = 8;

/// Gives `take` the events of `text` until it returns false, or until the first error in the grammar.
pub(super) fn read(text: &str, step: usize, mut take: impl FnMut(&[Event]) -> bool) -> Result<(), Refusal> {
    let source = Source::new(text);
    let mut tokens = without_idle_lines(source);
    let (mut window, mut events): (Vec<Token>, Vec<Event>) = (Vec::new(), Vec::new());
    let mut brackets = Vec::new();
    let mut made_up = 0;
    loop {
        window.extend(tokens.by_ref().take(step));
        let is_last = window.last().is_some_and(|token| token.kind() == TokenKind::Eof);
        let unsure = &window[made_up.max(window.len().saturating_sub(UNSURE_TOKENS))];
        let sure_before = if is_last { usize::MAX } else { unsure.span().start() };
        if let Some(error) = parse(source, &window, &mut events)
            && error.unexpected().is_none_or(|span| span.start() < sure_before)
        {
            return Err(error.into());
        }
        // The made-up tokens are followed by the comma of the cut, which the last round has dealt with.
        let comma = events.iter().position(|event| made_up == 0 || event.kind() == EventKind::ValueSep);
        let events = &events[comma.map_or(0, |at| at + usize::from(made_up != 0))..];
        if is_last {
            take(events);
            return Ok(());
        }
        if let Some(cut) = last_cut(events, sure_before, &mut brackets) {
            if !take(&events[..=cut]) {
                return Ok(());
            }
            let cut = events[cut].span();
            let done = made_up + window[made_up..].partition_point(|token| token.span().start() < cut.start());
            let lead = lead_into(&brackets);
            made_up = lead.len();
            window.splice(..done + usize::from(brackets.is_empty()), lead);
        }
        if window.len() - made_up > limits::TOKENS {
            let start = window[made_up..].iter().find(|token| !is_filler(token.kind()));
            let span = range(start.unwrap_or(&window[made_up]).span());
            return Err(Refusal::OverLimit(span, limits::TOKENS, "words and marks in one key or value"));
        }
    }
}

fn is_filler(kind: TokenKind) -> bool {
    matches!(kind, TokenKind::Comma | TokenKind::Whitespace | TokenKind::Comment | TokenKind::Newline)
}

/// The tokens, without the blank lines and comment lines that may stand by the million between two cuts.
fn without_idle_lines(source: Source<'_>) -> impl Iterator<Item = Token> {
    let mut starts_line = false;
    source.lex().filter(move |token| {
        let mut error = None::<ParseError>;
        match (token.kind(), starts_line) {
            (TokenKind::Whitespace, true) => return false,
            (TokenKind::Comment, true) => source.get(token).into_iter().for_each(|raw| raw.decode_comment(&mut error)),
            // Only a lone carriage return is not a proper ending.
            (TokenKind::Newline, true) => return source.input().as_bytes()[token.span().end() - 1] != b'\n',
            (kind, _) => {
                starts_line = kind == TokenKind::Newline;
                return true;
            }
        }
        error.is_some()
    })
}

/// Replaces `events` with those of `window` that matter, and returns the first error.
fn parse(source: Source<'_>, window: &[Token], events: &mut Vec<Event>) -> Option<ParseError> {
    events.clear();
    let mut keep = |event: Event| {
        if !matches!(event.kind(), EventKind::Whitespace | EventKind::Comment | EventKind::KeySep | EventKind::Error) {
            events.push(event);
        }
    };
    let mut error = None;
    let mut validated = ValidateWhitespace::new(&mut keep, source);
    parse_document(window, &mut RecursionGuard::new(&mut validated, MAX_DEPTH), &mut error);
    error
}

/// The position of the last cut that ends by the offset `end`. `brackets` are those that are open before `events`, and
/// become those that are open at the cut.
fn last_cut(events: &[Event], end: usize, brackets: &mut Vec<EventKind>) -> Option<usize> {
    let (mut depth, mut cut) = (brackets.len(), None);
    for (at, event) in events.iter().enumerate().take_while(|(_, event)| event.span().end() < end) {
        match event.kind() {
            EventKind::ArrayOpen | EventKind::InlineTableOpen => depth += 1,
            EventKind::ArrayClose | EventKind::InlineTableClose => depth -= 1,
            EventKind::ValueSep => cut = Some(at),
            EventKind::Newline if depth == 0 => cut = Some(at),
            _ => {}
        }
    }
    for event in &events[..cut?] {
        match event.kind() {
            kind @ (EventKind::ArrayOpen | EventKind::InlineTableOpen) => brackets.push(kind),
            EventKind::ArrayClose | EventKind::InlineTableClose => drop(brackets.pop()),
            _ => {}
        }
    }
    cut
}

/// Tokens after which the parser is inside `brackets`, and expects a comma.
fn lead_into(brackets: &[EventKind]) -> Vec<Token> {
    if brackets.is_empty() {
        return Vec::new();
    }
    let opened = brackets.iter().map(|kind| if *kind == EventKind::ArrayOpen { "[" } else { "{k=" });
    let text = format!("k={}0", opened.collect::<String>());
    Source::new(&text).lex().filter(|token| token.kind() != TokenKind::Eof).collect()
}
