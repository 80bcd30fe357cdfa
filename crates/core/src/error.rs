//! The error type of every wirestack crate.

use std::{fmt::Display, io, time::Duration};

/// A result with wirestack's [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong. The variants are the distinctions that a caller acts on.
#[derive(Debug, Clone, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The caller's input was wrong. Nothing was changed.
    #[error("{0}")]
    Input(String),
    /// A safety check stopped the request. Nothing was changed, and
    /// [`Safety::Force`](crate::Safety::Force) lifts the check.
    #[error("{0}")]
    Guarded(String),
    /// No connection could be made, so the request never left.
    #[error("{1}")]
    Unreachable(io::ErrorKind, String),
    /// The connection broke, perhaps after the request left.
    #[error("{1}")]
    Link(io::ErrorKind, String),
    /// An attempt got no answer within this time.
    #[error("no answer within {}", crate::duration::display(*.0))]
    Timeout(Duration),
    /// The reply failed its checksum, or made no sense.
    #[error("{0}")]
    Damaged(String),
    /// The device said no.
    #[error("{message}")]
    #[non_exhaustive]
    Refused {
        /// The device's own code for the reason, where it gave one.
        code: Option<u32>,
        /// The reason in words.
        message: String,
    },
    /// A write was read back, and the device holds another value.
    #[error("{0}")]
    Different(String),
    /// The device may or may not have carried out the request.
    #[error("outcome unknown: {0}")]
    OutcomeUnknown(String),
}

impl Error {
    /// An [`Error::Input`].
    pub fn input(message: impl Display) -> Self {
        Self::Input(message.to_string())
    }

    /// An [`Error::Damaged`].
    pub fn damaged(message: impl Display) -> Self {
        Self::Damaged(message.to_string())
    }

    /// An [`Error::Refused`].
    pub fn refused(code: impl Into<Option<u32>>, message: impl Display) -> Self {
        Self::Refused { code: code.into(), message: message.to_string() }
    }

    /// The name of this error in JSON: `input`, `link`, `timeout`, `damaged`, `refused`,
    /// `different` or `unknown`.
    pub fn kind(&self) -> &'static str {
        match self {
            Self::Input(_) | Self::Guarded(_) => "input",
            Self::Unreachable(..) | Self::Link(..) => "link",
            Self::Timeout(_) => "timeout",
            Self::Damaged(_) => "damaged",
            Self::Refused { .. } => "refused",
            Self::Different(_) => "different",
            Self::OutcomeUnknown(_) => "unknown",
        }
    }

    /// The device's own code for a refusal, if it gave one.
    pub fn code(&self) -> Option<u32> {
        if let Self::Refused { code, .. } = self { *code } else { None }
    }

    /// Whether the fault is the caller's.
    pub fn is_input(&self) -> bool {
        matches!(self, Self::Input(_) | Self::Guarded(_))
    }

    /// Whether the line is at fault, so that the same request might work next time.
    pub fn is_transient(&self) -> bool {
        matches!(self, Self::Unreachable(..) | Self::Link(..) | Self::Timeout(_) | Self::Damaged(_))
    }

    /// What this failure of a read-back means for the write before it: [`Error::OutcomeUnknown`].
    #[must_use]
    pub fn unconfirmed(self) -> Self {
        Self::OutcomeUnknown(format!("the write was sent but could not be confirmed: {self}"))
    }

    /// What this failure means for a job that has already changed the device. Only
    /// [`Error::Different`] and [`Error::OutcomeUnknown`] admit a change, so any other kind becomes
    /// the latter. `done` says what was done.
    #[must_use]
    pub fn after_change(self, done: impl Display) -> Self {
        match self {
            Self::Different(_) | Self::OutcomeUnknown(_) => self.at(done),
            _ => Self::OutcomeUnknown(format!("{done}: {self}")),
        }
    }

    /// Puts the place of the fault, such as a file and line, before the message.
    #[must_use]
    pub fn at(mut self, place: impl Display) -> Self {
        match &mut self {
            Self::Input(message)
            | Self::Guarded(message)
            | Self::Unreachable(_, message)
            | Self::Link(_, message)
            | Self::Damaged(message)
            | Self::Refused { message, .. }
            | Self::Different(message)
            | Self::OutcomeUnknown(message) => *message = format!("{place}: {message}"),
            Self::Timeout(_) => {}
        }
        self
    }
}

impl From<io::Error> for Error {
    fn from(error: io::Error) -> Self {
        Self::Link(error.kind(), format!("the connection broke: {error}"))
    }
}
