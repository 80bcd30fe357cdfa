//! What the typed calls of all drivers share.

use std::fmt;

use crate::{Error, Result};

/// Marks a key that can only be read.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct ReadOnly;

/// Marks a key that can be set.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub struct Writable;

/// What a client's `get` takes: one key, a tuple of up to eight, or a `Vec` of them.
///
/// A driver implements it for its key. `Place` is what the driver asks a device for, and `Raw` what
/// it gets back.
pub trait Keys<Place, Raw> {
    /// The value of one key, or a tuple or `Vec` of those.
    type Values;

    /// The place of each key, in order.
    fn places(&self) -> Vec<Place>;

    /// Takes one item of `found` for each place.
    ///
    /// # Errors
    /// If an item is missing, or is not of its key's type.
    fn decode(&self, found: &mut impl Iterator<Item = Raw>) -> Result<Self::Values>;
}

macro_rules! tuple_of_keys {
    ($($key:ident $index:tt),+) => {
        impl<Place, Raw, $($key: Keys<Place, Raw>),+> Keys<Place, Raw> for ($($key,)+) {
            type Values = ($($key::Values,)+);

            fn places(&self) -> Vec<Place> {
                [$(self.$index.places()),+].into_iter().flatten().collect()
            }

            fn decode(&self, found: &mut impl Iterator<Item = Raw>) -> Result<Self::Values> {
                Ok(($(self.$index.decode(found)?,)+))
            }
        }
    };
}

tuple_of_keys!(A 0, B 1);
tuple_of_keys!(A 0, B 1, C 2);
tuple_of_keys!(A 0, B 1, C 2, D 3);
tuple_of_keys!(A 0, B 1, C 2, D 3, E 4);
tuple_of_keys!(A 0, B 1, C 2, D 3, E 4, F 5);
tuple_of_keys!(A 0, B 1, C 2, D 3, E 4, F 5, G 6);
tuple_of_keys!(A 0, B 1, C 2, D 3, E 4, F 5, G 6, H 7);

impl<Place, Raw, K: Keys<Place, Raw>> Keys<Place, Raw> for Vec<K> {
    type Values = Vec<K::Values>;

    fn places(&self) -> Vec<Place> {
        self.iter().flat_map(K::places).collect()
    }

    fn decode(&self, found: &mut impl Iterator<Item = Raw>) -> Result<Self::Values> {
        self.iter().map(|key| key.decode(found)).collect()
    }
}

/// Why a typed `set` failed, with details that a program can act on. `?` turns it into an [`Error`].
#[derive(Debug, Clone, PartialEq)]
pub struct SetError<T> {
    error: Error,
    held: Option<T>,
    bound: Option<f64>,
}

impl<T> SetError<T> {
    /// The error itself.
    pub fn error(&self) -> &Error {
        &self.error
    }

    /// After an [`Error::Different`], the value that one more read found on the device.
    pub fn held(&self) -> Option<&T> {
        self.held.as_ref()
    }

    /// After an [`Error::Guarded`], the bound that the value passed, in the device's own unit.
    pub fn bound(&self) -> Option<f64> {
        self.bound
    }

    /// Adds the bound that was passed. It is for drivers.
    #[must_use]
    pub fn with_bound(self, bound: Option<f64>) -> Self {
        Self { bound, ..self }
    }

    /// Awaits `read` for the held value, if `error` says that there is another. It is for drivers.
    pub async fn with_held(error: Error, read: impl Future<Output = Result<T>>) -> Self {
        let held = if matches!(error, Error::Different(_)) { read.await.ok() } else { None };
        Self { error, held, bound: None }
    }
}

impl<T> From<Error> for SetError<T> {
    fn from(error: Error) -> Self {
        Self { error, held: None, bound: None }
    }
}

impl<T> From<SetError<T>> for Error {
    fn from(failure: SetError<T>) -> Self {
        failure.error
    }
}

impl<T> fmt::Display for SetError<T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.error.fmt(f)
    }
}

impl<T: fmt::Debug> std::error::Error for SetError<T> {}
