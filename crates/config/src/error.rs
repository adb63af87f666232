use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Element, Level, Origin, Renderer, Snippet};

use crate::shown::{printable, shortened};

/// Why a file was refused, ready to show: the cause, the line it is on, and the fix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Error(String);

impl Error {
    pub(crate) fn new(message: impl AsRef<str>) -> Self {
        Self(printable(message.as_ref()))
    }
}

impl fmt::Display for Error {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

impl std::error::Error for Error {}

/// An error at a place in the text.
#[derive(Debug)]
pub(crate) struct Problem {
    span: Range<usize>,
    message: String,
    help: Option<String>,
    other: Option<(Range<usize>, &'static str)>,
}

impl Problem {
    pub(crate) fn new(span: Range<usize>, message: impl Into<String>) -> Self {
        Self { span, message: message.into(), help: None, other: None }
    }

    pub(crate) fn help(self, help: impl Into<String>) -> Self {
        Self { help: Some(help.into()), ..self }
    }

    /// Points at a second place too.
    pub(crate) fn see(self, span: Range<usize>, label: &'static str) -> Self {
        Self { other: Some((span, label)), ..self }
    }

    pub(crate) fn render(&self, text: &str, path: &str) -> Error {
        let path = printable(path);
        let title = Level::ERROR.no_name().primary_title(printable(&shortened(&self.message)));
        let mut report = title.element(excerpt(text, &path, &self.span, None));
        if let Some((span, label)) = &self.other {
            report = report.element(excerpt(text, &path, span, Some(label)));
        }
        if let Some(help) = &self.help {
            report = report.element(Level::HELP.message(printable(&shortened(help))));
        }
        let lines: Vec<String> = Renderer::plain().render(&[report]).lines().map(printable).collect();
        Error(lines.join("\n"))
    }
}

/// The line of `text` that holds the byte at `offset`, without its ending.
pub(crate) fn line_around(text: &str, offset: usize) -> Range<usize> {
    let (before, after) = text.split_at(text.floor_char_boundary(offset));
    before.rfind('\n').map_or(0, |at| at + 1)..before.len() + after.find('\n').unwrap_or(after.len())
}

/// Shows the line on which `span` starts. The renderer's cost follows all that it is given, so it gets
/// that line alone, or only the position of one that is too long to read.
fn excerpt<'a>(text: &'a str, path: &'a str, span: &Range<usize>, label: Option<&'a str>) -> Element<'a> {
    const MAX_LINE_BYTES: usize = 4096;
    let line = line_around(text, span.start);
    let number = 1 + text[..line.start].bytes().filter(|byte| *byte == b'\n').count();
    let [start, end] = [span.start, span.end].map(|at| text.floor_char_boundary(at.clamp(line.start, line.end)));
    if line.len() > MAX_LINE_BYTES {
        return Origin::path(path).line(number).char_column(1 + text[line.start..start].chars().count()).into();
    }
    let kind = if label.is_some() { AnnotationKind::Context } else { AnnotationKind::Primary };
    let mark = kind.span(start - line.start..end - line.start).label(label);
    Snippet::source(&text[line]).line_start(number).path(path).annotation(mark).into()
}
