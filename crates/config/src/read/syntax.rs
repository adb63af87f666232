//! Why a text is not TOML, in terms of how it came to be so.

use std::ops::Range;

use crate::document::Refusal;
use crate::error::{Problem, line_around};
use crate::paste;

/// How much of a line, or of the file, is searched for a likely cause.
const SEARCHED_BYTES: usize = 1 << 20;

pub(super) fn not_utf8(span: Range<usize>) -> Problem {
    Problem::new(span, "this text is not UTF-8").help("save the file as UTF-8 or UTF-16")
}

pub(super) fn explain(refusal: Refusal, text: &str) -> Problem {
    match refusal {
        Refusal::NotToml(span, message) => not_toml(span, &message, text),
        Refusal::OverLimit(span, limit, what) => Problem::new(span, format!("more than the limit of {limit} {what}"))
            .help("no configuration has so many; check that this is the right file"),
        Refusal::TooLong => Problem::new(0..0, "the text is longer than the limit of 2 GiB"),
    }
}

fn not_toml(span: Range<usize>, message: &str, text: &str) -> Problem {
    // What is left open is found only at the end of the file.
    let span = span.start.min(text.trim_end().len())..span.end;
    let line = searched(&text[line_around(text, span.start)]);
    let problem = Problem::new(span.clone(), format!("this is not TOML: {message}"));
    if is_undecoded(line) {
        // In some code pages, part of a character reads as a backslash or a bracket.
        not_utf8(span)
    } else if line.contains(char::REPLACEMENT_CHARACTER) {
        problem.help("this line is also not UTF-8; save the file as UTF-8 or UTF-16")
    } else if paste::is_fence(line) || line.trim_end().ends_with("```") {
        Problem::new(span, "this is a Markdown code fence, not TOML")
            .help("remove the opening and the closing fence, and any text outside them")
    } else if let Some(help) = residue(line).or_else(|| slip(line)) {
        problem.help(help)
    } else if let Some(earlier) = searched(&text[..span.start]).lines().position(is_undecoded) {
        problem.help(format!(
            "line {} is not UTF-8, which may be the cause; save the file as UTF-8 or UTF-16",
            earlier + 1
        ))
    } else if searched(text).lines().any(paste::is_fence) {
        problem.help("the file has a Markdown code fence; keep only what is inside it")
    } else {
        problem
    }
}

fn searched(text: &str) -> &str {
    &text[..text.floor_char_boundary(SEARCHED_BYTES)]
}

/// Whether a line is in a legacy code page, apart from its comment.
fn is_undecoded(line: &str) -> bool {
    !line.starts_with('#') && line.split(" #").next().is_some_and(|code| code.contains(char::REPLACEMENT_CHARACTER))
}

/// What copying brought along.
fn residue(line: &str) -> Option<&'static str> {
    let starts = |marks: &[&str]| marks.iter().any(|mark| line.trim_start().starts_with(mark));
    let holds = |marks: &[&str]| marks.iter().any(|mark| line.contains(mark));
    let first = line.split_whitespace().next().unwrap_or_default();
    let is_numbered = first.trim_end_matches([':', '|', '.']).parse::<u32>().is_ok();
    Some(match () {
        () if holds(&["\x1b$", "\x1b(J"]) => "this line is in ISO-2022, not UTF-8; save the file as UTF-8 or UTF-16",
        () if paste::after_pager(line).is_some() => "this is a pager's prompt; remove it",
        () if holds(&["\x1b", "\x08", "^["]) => "the line holds a terminal's escape sequence or backspace; remove it",
        () if paste::split_prompt(line).is_some() => "this is a shell's prompt; remove the line",
        () if starts(&["cat ", "EOF"]) => "this is part of a shell command; keep only the text that it writes",
        () if starts(&["<<<<<<<", "=======", ">>>>>>>"]) => "this marks a merge conflict; keep one side of it",
        () if starts(&["+", "- ", "-[", "---", "@@", "diff "]) => "this is a mark of a diff or a list; remove it",
        () if starts(&[">"]) => "remove the > that quotes each line",
        () if starts(&["...", "\u{2026}"]) => "this stands for lines that were left out; fill them in, or remove it",
        () if starts(&["`"]) => "remove Markdown's backticks",
        () if starts(&["<"]) || holds(&["&quot;", "&#"]) => "this is HTML; copy the text as the page shows it",
        () if is_numbered => "remove the line numbers",
        () => return None,
    })
}

/// What a word processor or a habit from another format did.
fn slip(line: &str) -> Option<&'static str> {
    let is_unquoted = |(_, value): (_, &str)| !value.contains(['"', '\'']) && value.contains(['.', ':']);
    Some(match () {
        () if line.contains(['\u{201c}', '\u{201d}', '\u{201e}', '\u{2018}', '\u{2019}', '\u{ab}']) => {
            "replace the curly quotes with straight ones (\")"
        }
        () if line.contains(|letter: char| letter.is_whitespace() && !letter.is_ascii()) => {
            "the line holds a no-break space or a wide one; replace it with a plain one"
        }
        () if line.contains(paste::is_invisible) => "the line holds an invisible character; type it again",
        () if line.contains(|letter| ('\u{ff01}'..='\u{ff5e}').contains(&letter)) => {
            "the line holds a full-width character; replace it with the plain one"
        }
        () if line.trim_start().starts_with(['/', ';', '!']) => "a comment starts with #",
        () if line.split_once('=').is_some_and(is_unquoted) => "put addresses in quotes, as in peer = \"192.0.2.2\"",
        () => return None,
    })
}
