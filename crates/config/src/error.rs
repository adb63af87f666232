use std::fmt;
use std::ops::Range;

use annotate_snippets::{AnnotationKind, Level, Renderer, Snippet};

use crate::printable;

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
        let within = |span: &Range<usize>| span.start.min(text.len())..span.end.min(text.len());
        let mut snippet =
            Snippet::source(text).path(printable(path)).annotation(AnnotationKind::Primary.span(within(&self.span)));
        if let Some((span, label)) = &self.other {
            snippet = snippet.annotation(AnnotationKind::Context.span(within(span)).label(*label));
        }
        let mut report = Level::ERROR.no_name().primary_title(printable(&self.message)).element(snippet);
        if let Some(help) = &self.help {
            report = report.element(Level::HELP.message(printable(help)));
        }
        let lines: Vec<String> = Renderer::plain().render(&[report]).lines().map(printable).collect();
        Error(lines.join("\n"))
    }
}
