//! Registers as typed keys.
//!
//! A map is read at run time, so that is when a key's name and type are checked against it.
//!
//! A value of another type does not compile.
//!
//! ```compile_fail,E0308
//! # use wirestack_driver_cdnet::{Client, Key, Safety};
//! # async fn f(motor: Client) {
//! motor.set(Key::<i32>::at(0x20), 1.5, Safety::Checked).await;
//! # }
//! ```
//!
//! Nor does setting a key that was declared read-only.
//!
//! ```compile_fail,E0308
//! # use wirestack_driver_cdnet::{Client, Key, Safety};
//! # async fn f(motor: Client) {
//! motor.set(Key::<i32>::named("position").read_only(), 1, Safety::Checked).await;
//! # }
//! ```

use std::marker::PhantomData;

use wirestack_cdnet::Register;
pub use wirestack_core::typed::{Keys, ReadOnly, Writable};
use wirestack_core::{Error, Result, Safety, text::quoted, typed::SetError};

use crate::Client;

/// What a register can hold: an integer, a float, or an array of one of those.
pub trait RegisterValue: sealed::Bytes {}

mod sealed {
    pub trait Bytes: Sized {
        /// As a map names it, such as `f32[3]`.
        fn type_name() -> String;
        fn from_bytes(bytes: &[u8]) -> Option<Self>;
        /// It is `None` for a number that is not finite.
        fn to_bytes(&self) -> Option<Vec<u8>>;
    }
}

macro_rules! numbers {
    ($($type:ty),+) => {$(
        impl RegisterValue for $type {}

        impl sealed::Bytes for $type {
            fn type_name() -> String {
                stringify!($type).into()
            }

            fn from_bytes(bytes: &[u8]) -> Option<Self> {
                bytes.try_into().ok().map(Self::from_le_bytes)
            }

            fn to_bytes(&self) -> Option<Vec<u8>> {
                (*self as f64).is_finite().then(|| self.to_le_bytes().into())
            }
        }
    )+};
}

numbers!(u8, i8, u16, i16, u32, i32, u64, i64, f32, f64);

impl<T: RegisterValue, const N: usize> RegisterValue for [T; N] {}

impl<T: RegisterValue, const N: usize> sealed::Bytes for [T; N] {
    fn type_name() -> String {
        format!("{}[{N}]", T::type_name())
    }

    fn from_bytes(bytes: &[u8]) -> Option<Self> {
        let items = bytes.chunks(size_of::<T>().max(1)).map(T::from_bytes);
        items.collect::<Option<Vec<_>>>()?.try_into().ok()
    }

    fn to_bytes(&self) -> Option<Vec<u8>> {
        Some(self.iter().map(T::to_bytes).collect::<Option<Vec<_>>>()?.concat())
    }
}

#[derive(Debug, Clone, Copy)]
enum Location {
    Offset(u16),
    Name(&'static str),
}

/// Where a [`Key`] leads, and the type that it expects there.
#[derive(Debug, Clone)]
pub struct Place {
    location: Location,
    type_name: String,
}

/// A register whose value is a `T`. Declare each once, as a constant.
#[derive(Debug, Clone, Copy)]
pub struct Key<T, A = Writable> {
    location: Location,
    marker: PhantomData<fn() -> (T, A)>,
}

impl<T: RegisterValue> Key<T> {
    /// The register at this offset. If the client's map has anything there, the types must agree.
    pub const fn at(offset: u16) -> Self {
        Self { location: Location::Offset(offset), marker: PhantomData }
    }

    /// The register of this name in the client's map, or a part such as `gains[1]`.
    pub const fn named(name: &'static str) -> Self {
        Self { location: Location::Name(name), marker: PhantomData }
    }

    /// Keeps it from being set. A map does not say which registers are read-only.
    pub const fn read_only(self) -> Key<T, ReadOnly> {
        Key { location: self.location, marker: PhantomData }
    }
}

impl<T: RegisterValue, A> Key<T, A> {
    fn place(&self) -> Place {
        Place { location: self.location, type_name: T::type_name() }
    }
}

fn value_of<T: RegisterValue>(bytes: Option<Vec<u8>>) -> Result<T> {
    let value = bytes.and_then(|bytes| T::from_bytes(&bytes));
    value.ok_or_else(|| Error::damaged(format!("the bytes are no {}", T::type_name())))
}

impl<T: RegisterValue, A> Keys<Place, Vec<u8>> for Key<T, A> {
    type Values = T;

    fn places(&self) -> Vec<Place> {
        vec![self.place()]
    }

    fn decode(&self, found: &mut impl Iterator<Item = Vec<u8>>) -> Result<T> {
        value_of(found.next())
    }
}

/// Whether `wanted` is `known` itself, or one of its parts.
fn is_within(wanted: &Register, known: &Register) -> bool {
    (known.span() == wanted.span() && known.type_name() == wanted.type_name())
        || known.parts().any(|part| is_within(wanted, &part))
}

impl Client {
    /// Reads one key, or a tuple or `Vec` of keys. Registers that lie close share a request.
    ///
    /// ```
    /// use wirestack_driver_cdnet::{Client, Key};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> wirestack_driver_cdnet::Result<()> {
    /// let motor = Client::open("cdnet+sim://")?;
    /// let (magic, _version) = motor.get((Key::<u16>::named("magic_code"), Key::<u16>::at(2))).await?;
    /// assert_eq!(magic, 0xcdcd);
    /// assert!(motor.get(Key::<f32>::named("magic_code")).await.is_err());
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Error::Input`] if a key disagrees with the map, or else if any read fails.
    pub async fn get<K: Keys<Place, Vec<u8>>>(&self, keys: K) -> Result<K::Values> {
        let registers =
            keys.places().iter().map(|place| self.locate(place)).collect::<Result<Vec<_>>>()?;
        keys.decode(&mut self.read_each(&registers).await?.into_iter())
    }

    /// Sets a key as [`write`](Self::write) does, and returns what the node now holds.
    ///
    /// ```
    /// use wirestack_driver_cdnet::{Client, Key, Safety};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> wirestack_driver_cdnet::Result<()> {
    /// let motor = Client::open("cdnet+sim://")?;
    /// assert_eq!(motor.set(Key::<i32>::at(0x20), -1500, Safety::Checked).await?, -1500);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Error::Different`] or [`Error::OutcomeUnknown`] if it was sent and not confirmed. Any other
    /// error means that nothing was written.
    pub async fn set<T: RegisterValue>(
        &self,
        key: Key<T, Writable>,
        value: T,
        safety: Safety,
    ) -> Result<T, SetError<T>> {
        let register = self.locate(&key.place())?;
        let data = value.to_bytes().ok_or_else(|| Error::input("the number is not finite"))?;
        self.guard_hidden_action(&register, safety)?;
        match self.write_register(&register, &data).await {
            Ok((held, _)) => Ok(value_of(Some(held)).map_err(Error::unconfirmed)?),
            Err(error) => Err(SetError::with_held(error, self.get(key)).await),
        }
    }

    fn locate(&self, Place { location, type_name }: &Place) -> Result<Register> {
        let mismatch = |known: &Register| {
            let (name, offset) = (quoted(known.name()), known.offset());
            Error::input(format!(
                "the key is a {type_name}, but the map has {name}, a {} at {offset:#x}",
                known.type_name()
            ))
        };
        let offset = match *location {
            Location::Offset(offset) => offset,
            Location::Name(name) => {
                let known = self.map.resolve(name)?;
                return if known.type_name() == *type_name {
                    Ok(known)
                } else {
                    Err(mismatch(&known))
                };
            }
        };
        let wanted = self.map.resolve(&format!("{offset:#x}:{type_name}"))?;
        let overlaps = |known: &&Register| {
            known.span().start < wanted.span().end && wanted.span().start < known.span().end
        };
        let mut there = self.map.registers().iter().filter(overlaps);
        match there.clone().next() {
            Some(first) if !there.any(|known| is_within(&wanted, known)) => Err(mismatch(first)),
            _ => Ok(wanted),
        }
    }
}
