//! Checking the values of a TOML file, so that each error gets its line and its key.

use std::ops::Range;

use serde::de::DeserializeOwned;
use toml::Spanned;
use wirestack_core::{
    Error, Result,
    text::{printable, quoted},
};

const MAX_NAME: usize = 128;

/// A text with its place in the file.
pub(super) type Text = Spanned<String>;

pub(super) struct Checker<'a> {
    source: &'a str,
}

impl<'a> Checker<'a> {
    pub(super) fn new(source: &'a str) -> Self {
        Self { source }
    }

    pub(super) fn deserialize<T: DeserializeOwned>(&self) -> Result<T> {
        toml::from_str(self.source).map_err(|error| self.unreadable(&error))
    }

    pub(super) fn place(&self, span: &Range<usize>, key: &str) -> String {
        let line = self.source.bytes().take(span.start).filter(|&byte| byte == b'\n').count() + 1;
        if key.is_empty() {
            format!("line {line}")
        } else {
            format!("line {line}, key {}", quoted(key))
        }
    }

    pub(super) fn check<T>(
        &self,
        key: &str,
        value: &Text,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<T> {
        parse(value.get_ref()).map_err(|error| error.at(self.place(&value.span(), key)))
    }

    pub(super) fn optional<T>(
        &self,
        key: &str,
        value: Option<&Text>,
        parse: impl FnOnce(&str) -> Result<T>,
    ) -> Result<Option<T>> {
        value.map(|value| self.check(key, value, parse)).transpose()
    }

    fn unreadable(&self, error: &toml::de::Error) -> Error {
        let span = error.span().unwrap_or_default();
        let start = self.source.floor_char_boundary(span.start);
        let line_end = self.source[start..].find('\n').map_or(self.source.len(), |end| start + end);
        // The key of an item in a list may be some lines up.
        let mut lines = self.source[..line_end]
            .lines()
            .rev()
            .take_while(|line| !line.trim_start().starts_with('['));
        let key = lines.find_map(|line| line.split_once('=')).map_or("", |(key, _)| key.trim());
        // What does not look like a key may be a pasted secret.
        let key = if key.chars().all(|c| c.is_ascii_lowercase() || c == '_') { key } else { "" };
        let line = self.source[..line_end].lines().next_back().unwrap_or_default();
        let first_word = line.trim_start().split([' ', '\t', '=', ':']).next().unwrap_or_default();
        let message = match first_word.to_ascii_lowercase().as_str() {
            "password" => {
                "a password does not belong here; use `password_file` or `password_env`".into()
            }
            _ if self.source[start..line_end].contains(['“', '”', '‘', '’']) => {
                "these quotes are curly; write straight ones".into()
            }
            _ if self.source[start..line_end].contains('\u{a0}') => {
                "there is a no-break space; write a plain one".into()
            }
            "[device]" | "[device.point]" if error.message().contains("expected a sequence") => {
                format!("write [{first_word}], with double brackets").into()
            }
            "every" if error.message().contains("expected a string") => {
                "write the time with its unit, in quotes, such as \"60s\"".into()
            }
            "scale" if error.message().contains("expected f64") => {
                "write a number without quotes, such as 0.001".into()
            }
            _ => printable(error.message().trim()),
        };
        Error::input(message).at(self.place(&span, key))
    }
}

pub(super) fn name(text: &str) -> Result<String> {
    match text.trim().is_empty() || text.len() > MAX_NAME || printable(text) != text {
        true => Err(Error::input(format!("it takes 1 to {MAX_NAME} bytes of printable text"))),
        false => Ok(text.into()),
    }
}

/// Replaces each `${NAME}` with that variable of the environment.
pub(super) fn with_environment(text: &str) -> Result<String> {
    substitute(text, |name| std::env::var(name).ok())
}

fn substitute(mut text: &str, lookup: impl Fn(&str) -> Option<String>) -> Result<String> {
    let mut filled = String::new();
    while let Some((before, rest)) = text.split_once("${") {
        let (name, after) =
            rest.split_once('}').ok_or_else(|| Error::input("a `${` has no `}` after it"))?;
        let value = lookup(name).filter(|value| !value.is_empty()).ok_or_else(|| {
            Error::input(format!("the environment variable {} is not set", quoted(name)))
        })?;
        filled += before;
        filled += &value;
        text = after;
    }
    Ok(filled + text)
}

#[test]
fn a_variable_is_filled_in_once_and_must_be_set() {
    let fill = |text| substitute(text, |name| (name == "A").then(|| "${A}!".into()));
    assert_eq!(fill("x://${A}:$1/${A}").unwrap(), "x://${A}!:$1/${A}!");
    assert!(fill("${B}").unwrap_err().to_string().contains("`B` is not set"));
    assert!(fill("${A").is_err());
}
