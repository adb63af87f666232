//! Users' text, made fit to show.

use std::borrow::Cow;

/// `text` without its middle, if it is too long for a message.
pub(crate) fn shortened(text: &str) -> Cow<'_, str> {
    const END_BYTES: usize = 250;
    if text.len() <= 2 * END_BYTES {
        return text.into();
    }
    let (start, end) = (text.floor_char_boundary(END_BYTES), text.ceil_char_boundary(text.len() - END_BYTES));
    format!("{}...{}", &text[..start], &text[end..]).into()
}

/// A character that a terminal or a log reader would act on rather than show.
pub(crate) fn is_control(character: char) -> bool {
    character.is_control() || matches!(character, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}')
}

/// `text` on one line, with control characters spelled out.
pub fn printable(text: &str) -> String {
    let mut shown = String::with_capacity(text.len());
    for character in text.chars() {
        if is_control(character) {
            shown.extend(character.escape_default());
        } else {
            shown.push(character);
        }
    }
    shown
}
