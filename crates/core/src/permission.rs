//! Permissions that a caller has to spell out.

use crate::{Error, Result};

/// Whether a write is held to the driver's safety checks.
#[derive(Debug, Clone, Copy, Default, PartialEq, Eq)]
pub enum Safety {
    /// Refuse what is not known to be safe.
    #[default]
    Checked,
    /// Send it anyway, as `--force` does. Types and sizes are still checked.
    Force,
}

impl Safety {
    /// Fails with [`Error::Guarded`] for the reason given, unless forced.
    pub fn guard(self, reason: impl std::fmt::Display) -> Result<()> {
        match self {
            Self::Checked => Err(Error::Guarded(reason.to_string())),
            Self::Force => Ok(()),
        }
    }
}

/// Consent to an action that cannot be undone, as `--yes` gives it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Irreversible;
