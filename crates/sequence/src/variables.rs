//! The content of a Variables block.

use std::{collections::BTreeMap, fmt, str::FromStr};

use wirestack_core::{Error, Result, text::quoted};

use crate::Value;

/// The name of a variable, without its `$`: up to 16 of `A-Za-z0-9_-`.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
pub struct Name(String);

impl Name {
    const MAX: usize = 16;

    /// A name as a controller gave it, which need not keep the rules.
    pub fn unchecked(name: impl Into<String>) -> Self {
        Self(name.into())
    }

    /// The name.
    pub fn as_str(&self) -> &str {
        &self.0
    }

    /// The warning for a name that the specification allows and the firmware cannot hold.
    pub fn warning(&self) -> Option<String> {
        (self.0.len() == Self::MAX).then(|| {
            format!(
                "{} has 16 characters, but the firmware keeps only 15; shorten it",
                quoted(&self.0)
            )
        })
    }
}

impl FromStr for Name {
    type Err = Error;

    fn from_str(name: &str) -> Result<Self> {
        let fault = match name.chars().find(|c| !c.is_ascii_alphanumeric() && !"_-".contains(*c)) {
            Some(c) => format!("holds {c:?}; use only letters, digits, `_` and `-`"),
            None if name.is_empty() => "is empty; write it like `$mash_temp`".into(),
            None if name.len() > Self::MAX => {
                format!("has {} characters, and the limit is 16; shorten it to 15", name.len())
            }
            None => return Ok(Self(name.into())),
        };
        Err(Error::input(format!("the variable name {} {fault}", quoted(name))))
    }
}

impl fmt::Display for Name {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&self.0)
    }
}

/// Values by name, with a counter that tells sequences when to look again.
#[derive(Debug, Clone, Default, PartialEq)]
pub struct Variables {
    values: BTreeMap<Name, Value>,
    version: u32,
}

impl Variables {
    /// Merges by key. `None` is the protocol's `empty`, which removes a key. The counter always moves.
    pub fn patch(&mut self, changes: impl IntoIterator<Item = (Name, Option<Value>)>) {
        for (name, value) in changes {
            match value {
                Some(value) => self.values.insert(name, value),
                None => self.values.remove(&name),
            };
        }
        self.version = self.version.wrapping_add(1);
    }

    /// One value.
    pub fn get(&self, name: &Name) -> Option<&Value> {
        self.values.get(name)
    }

    /// Every value, in order of name.
    pub fn iter(&self) -> impl Iterator<Item = (&Name, &Value)> {
        self.values.iter()
    }

    /// The counter.
    pub fn version(&self) -> u32 {
        self.version
    }
}

impl FromIterator<(Name, Value)> for Variables {
    fn from_iter<I: IntoIterator<Item = (Name, Value)>>(values: I) -> Self {
        Self { values: values.into_iter().collect(), version: 0 }
    }
}
