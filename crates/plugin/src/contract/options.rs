//! Named options, from a URL's query or from `-o`.

use wirestack_core::text;

use crate::{Error, Result};

/// An option's name, and a line of help.
pub type Key = (&'static str, &'static str);

/// Options by name.
#[derive(Debug, Clone, Default, PartialEq, Eq)]
pub struct Options(Vec<(String, String)>);

impl Options {
    /// Reads texts of the form `KEY=VALUE`.
    pub fn from_pairs(pairs: impl IntoIterator<Item = impl AsRef<str>>) -> Result<Self> {
        let mut options = Self::default();
        for pair in pairs {
            let pair = pair.as_ref();
            let (key, value) = pair.split_once('=').ok_or_else(|| {
                Error::input(format!("the option {} should be KEY=VALUE", text::quoted(pair)))
            })?;
            let key = key.trim().to_ascii_lowercase();
            if options.get(&key).is_some() {
                return Err(Error::input(format!(
                    "the option {} is given twice",
                    text::quoted(&key)
                )));
            }
            options.0.push((key, value.trim().into()));
        }
        Ok(options)
    }

    /// Reads texts of the form `KEY=VALUE`, and fails on an option that is not among `known`.
    pub fn checked(
        pairs: impl IntoIterator<Item = impl AsRef<str>>,
        known: &[Key],
    ) -> Result<Self> {
        let options = Self::from_pairs(pairs)?;
        options.check(known).map(|()| options)
    }

    /// Adds an option, or replaces its value.
    #[must_use]
    pub fn with(mut self, key: &str, value: &str) -> Self {
        self.0.retain(|(name, _)| name != key);
        self.0.push((key.into(), value.into()));
        self
    }

    /// Fails on an option that is not among `known`.
    pub fn check(&self, known: &[Key]) -> Result<()> {
        match self.0.iter().find(|(key, _)| known.iter().all(|(name, _)| name != key)) {
            Some((key, _)) => {
                Err(text::unknown("option", key, known.iter().map(|(name, _)| *name)))
            }
            None => Ok(()),
        }
    }

    /// The text of an option.
    pub fn get(&self, key: &str) -> Option<&str> {
        self.0.iter().find(|(name, _)| name == key).map(|(_, value)| value.as_str())
    }

    /// An option read by `parse`, such as [`text::integer`]. An error names the option.
    pub fn parse<T>(&self, key: &str, parse: impl FnOnce(&str) -> Result<T>) -> Result<Option<T>> {
        self.get(key)
            .map(parse)
            .transpose()
            .map_err(|error| error.at(format_args!("option `{key}`")))
    }

    /// An option that is one of `choices` in any case, or the first of them if it is absent.
    pub fn choice(&self, key: &str, choices: &[&'static str]) -> Result<&'static str> {
        let find = |typed: &str| {
            let found = choices.iter().find(|choice| choice.eq_ignore_ascii_case(typed));
            found.ok_or_else(|| text::unknown("value", typed, choices.iter().copied()))
        };
        Ok(self.parse(key, find)?.or(choices.first()).copied().unwrap_or_default())
    }

    /// A true-or-false option, false if it is absent.
    pub fn flag(&self, key: &str) -> Result<bool> {
        Ok(self.parse(key, text::boolean)?.unwrap_or(false))
    }
}
