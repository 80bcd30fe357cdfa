//! Errors and warnings that point into a script.

use std::{fmt, ops::Range};

use unicode_width::UnicodeWidthStr;
use wirestack_core::text::printable;

/// How many characters are shown before the place, and from it on.
const SHOWN: usize = 120;

/// Something wrong with a script. `Display` gives one line, and [`render`](Self::render) the whole.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Diagnostic {
    is_error: bool,
    line: usize,
    column: usize,
    message: String,
    help: Option<String>,
    /// The line before, at and after the place.
    excerpt: [String; 3],
}

impl Diagnostic {
    /// An error at the bytes `span` of `source`, which is the line numbered `line`.
    pub(crate) fn error(line: usize, source: &str, span: Range<usize>, message: &str) -> Self {
        let (message, help) = split_advice(message);
        let (before, marked, after) =
            (&source[..span.start], &source[span.clone()], &source[span.end..]);
        let column = before.chars().count() + 1;
        let shown = |text: &str, skip: usize| {
            printable(
                &text.chars().skip(skip).take(SHOWN).collect::<String>().replace('\t', "    "),
            )
            .into_owned()
        };
        let excerpt =
            [shown(before, column.saturating_sub(SHOWN + 1)), shown(marked, 0), shown(after, 0)];
        Self {
            is_error: true,
            line,
            column,
            message: message.into(),
            help: help.map(String::from),
            excerpt,
        }
    }

    pub(crate) fn into_warning(self) -> Self {
        Self { is_error: false, ..self }
    }

    /// Whether it is an error, not a warning.
    pub fn is_error(&self) -> bool {
        self.is_error
    }

    /// `error` or `warning`.
    pub fn severity(&self) -> &'static str {
        if self.is_error { "error" } else { "warning" }
    }

    /// The line, counted from 1.
    pub fn line(&self) -> usize {
        self.line
    }

    /// The column, counted in characters from 1.
    pub fn column(&self) -> usize {
        self.column
    }

    /// What is wrong.
    pub fn message(&self) -> &str {
        &self.message
    }

    /// What to do about it.
    pub fn help(&self) -> Option<&str> {
        self.help.as_deref()
    }

    /// Lays it out as a compiler does, with the place underlined. The result is safe for a terminal.
    pub fn render(&self, file: &str) -> String {
        let Self { line, column, excerpt: [before, marked, after], .. } = self;
        let gutter = " ".repeat(line.to_string().len());
        let underline = " ".repeat(before.width()) + &"^".repeat(marked.width().max(1));
        let mut text = format!(
            "{}: {}\n{gutter}--> {}:{line}:{column}\n{gutter} |\n{line} | {before}{marked}{after}\n{gutter} | {underline}\n",
            self.severity(),
            printable(&self.message),
            printable(file),
        );
        if let Some(help) = &self.help {
            text += &format!("{gutter} = help: {}\n", printable(help));
        }
        text
    }
}

/// Splits a message at its first `"; "` outside backticks.
fn split_advice(message: &str) -> (&str, Option<&str>) {
    let outside = |at: &usize| message[..*at].matches('`').count().is_multiple_of(2);
    match message.match_indices("; ").map(|(at, _)| at).find(outside) {
        Some(at) => (&message[..at], Some(&message[at + 2..])),
        None => (message, None),
    }
}

impl fmt::Display for Diagnostic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "line {}, column {}: {}", self.line, self.column, self.message)?;
        self.help.iter().try_for_each(|help| write!(f, "; {help}"))
    }
}
