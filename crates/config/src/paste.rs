//! What comes along when a configuration is copied from a terminal or a web page.

const MAX_PROMPT_BYTES: usize = 32;

/// A Markdown code fence.
pub(crate) fn is_fence(line: &str) -> bool {
    ["```", "~~~"].iter().any(|fence| line.trim_start().starts_with(fence))
}

/// A character that takes no room, and so cannot be seen.
pub(crate) fn is_invisible(character: char) -> bool {
    matches!(character, '\u{ad}' | '\u{200b}'..='\u{200f}' | '\u{2060}' | '\u{feff}')
}

/// What follows a pager's prompt at the start of `line`.
pub(crate) fn after_pager(line: &str) -> Option<&str> {
    let line = line.trim_start();
    let rest = after_more(line)
        .or_else(|| line.strip_prefix("(END)"))
        .or_else(|| after_line_range(line))
        .or_else(|| line.strip_prefix(':').filter(|rest| rest.chars().next().is_none_or(char::is_whitespace)))?;
    const HINTS: &[&str] = &[
        "(END)",
        "[Press space to continue, 'q' to quit.]",
        ", next page: Space, next line: Enter, quit: Control-C",
        "or (q)uit",
    ];
    Some(HINTS.iter().fold(rest, |rest, hint| rest.trim_start().strip_prefix(hint).unwrap_or(rest)))
}

/// Whether `line` holds a pager's prompt that says that more is to come.
pub(crate) fn promises_more(line: &str) -> bool {
    let is_prompt = |(at, _)| after_more(&line[at..line.ceil_char_boundary(at + MAX_PROMPT_BYTES)]).is_some();
    line.match_indices("--").any(is_prompt)
}

/// `--More--(60%)`, `---(more 60%)---`, `<--- More --->` and their like.
fn after_more(line: &str) -> Option<&str> {
    let word = line.trim_start_matches('<').strip_prefix("--")?.trim_start_matches(['-', ' ', '(']);
    let (_, rest) = word.split_at_checked(4).filter(|(word, _)| word.eq_ignore_ascii_case("more"))?;
    let rest = after_percentage(rest).trim_start_matches([' ', ')']).strip_prefix('-')?;
    Some(after_percentage(rest.trim_start_matches(['-', '>'])))
}

/// `lines 1-23/80 30%`, as `less -M` has it.
fn after_line_range(line: &str) -> Option<&str> {
    let last = after_digits(line.strip_prefix("lines ")?)?.strip_prefix('-')?;
    let rest = after_digits(last)?;
    Some(after_percentage(rest.strip_prefix('/').and_then(after_digits).unwrap_or(rest)))
}

fn after_percentage(text: &str) -> &str {
    let rest = after_digits(text.trim_start_matches([' ', '('])).and_then(|rest| rest.strip_prefix('%'));
    rest.map_or(text, |rest| rest.trim_start_matches(')'))
}

fn after_digits(text: &str) -> Option<&str> {
    Some(text.trim_start_matches(|letter: char| letter.is_ascii_digit())).filter(|rest| rest.len() < text.len())
}

/// A shell's or vtysh's prompt at the start of `line`, and what was typed at it.
pub(crate) fn split_prompt(line: &str) -> Option<(&str, &str)> {
    let (prompt, rest) = line.split_at(line.find(['#', '$'])?);
    let typed = Some(&rest[1..]).filter(|typed| typed.is_empty() || typed.starts_with(' '))?;
    let is_plain = prompt.chars().all(|letter| letter.is_alphanumeric() || "@:~/._-()".contains(letter));
    let is_bracketed = prompt.starts_with('[') && prompt.ends_with(']') && prompt.contains('@');
    let is_comment = prompt.is_empty() && rest.starts_with('#');
    ((is_plain || is_bracketed) && !is_comment).then_some((prompt, typed))
}
