//! Objects as typed keys. The keys themselves are in [`objects`](crate::objects).
//!
//! A wrong name does not compile.
//!
//! ```compile_fail,E0425
//! # use wirestack_driver_rct::{Client, Ratio, Safety, objects};
//! # async fn f(inverter: Client) {
//! inverter.get(objects::BATTERY_SCO).await;
//! # }
//! ```
//!
//! Nor does a bare number for a ratio.
//!
//! ```compile_fail,E0308
//! # use wirestack_driver_rct::{Client, Ratio, Safety, objects};
//! # async fn f(inverter: Client) {
//! inverter.set(objects::POWER_MNG_SOC_MAX, 90.0, Safety::Checked).await;
//! # }
//! ```
//!
//! Nor does setting what is not a setting, short of [`Key::forced`].
//!
//! ```compile_fail,E0308
//! # use wirestack_driver_rct::{Client, Ratio, Safety, objects};
//! # async fn f(inverter: Client) {
//! inverter.set(objects::BATTERY_SOC, Ratio::from_percent(90.0), Safety::Checked).await;
//! # }
//! ```

use std::{fmt, marker::PhantomData};

pub use wirestack_core::typed::{Keys, ReadOnly, Writable};
use wirestack_core::{Error, Result, Safety, typed::SetError};
use wirestack_rct::{Object, Oid, Table, Value};

use crate::{Client, client::number_of, guards};

/// An object whose value is a `T`. `A` is [`ReadOnly`] or [`Writable`].
pub struct Key<T, A = ReadOnly> {
    oid: Oid,
    marker: PhantomData<fn() -> (T, A)>,
}

impl<T, A> Key<T, A> {
    pub(crate) const fn new(oid: u32) -> Self {
        Self { oid: Oid(oid), marker: PhantomData }
    }

    /// The object's id.
    pub const fn oid(self) -> Oid {
        self.oid
    }

    /// The object's name, for the calls that take one.
    pub fn name(self) -> &'static str {
        Table::builtin().by_oid(self.oid).map_or("", Object::name)
    }

    /// Lets an object be set that is not known to be a safe setting. That also takes [`Safety::Force`].
    pub const fn forced(self) -> Key<T, Writable> {
        Key::new(self.oid.0)
    }
}

impl<T, A> Clone for Key<T, A> {
    fn clone(&self) -> Self {
        *self
    }
}

impl<T, A> Copy for Key<T, A> {}

impl<T, A> fmt::Debug for Key<T, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.name())
    }
}

impl<T: TryFrom<Value, Error = Error>, A> Keys<Oid, Value> for Key<T, A> {
    type Values = T;

    fn places(&self) -> Vec<Oid> {
        vec![self.oid]
    }

    fn decode(&self, found: &mut impl Iterator<Item = Value>) -> Result<T> {
        found.next().ok_or_else(|| Error::input("a value is missing"))?.try_into()
    }
}

impl Client {
    /// Reads one key, or a tuple or `Vec` of keys. As many go at once as the window allows.
    ///
    /// ```
    /// use wirestack_driver_rct::{Client, enums::PowerMngSocStrategy, objects::*};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> wirestack_driver_rct::Result<()> {
    /// let inverter = Client::open("rct+sim://")?;
    /// let (cycles, strategy) = inverter.get((BATTERY_CYCLES, POWER_MNG_SOC_STRATEGY)).await?;
    /// assert_eq!((cycles, strategy), (412, PowerMngSocStrategy::Internal));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If any read fails. An object that the firmware lacks gives [`Error::Timeout`].
    pub async fn get<K: Keys<Oid, Value>>(&self, keys: K) -> Result<K::Values> {
        let objects =
            keys.places().into_iter().map(|oid| self.object_of(oid)).collect::<Result<Vec<_>>>()?;
        let reads: Vec<_> = objects.into_iter().map(|object| self.read_object(object)).collect();
        keys.decode(&mut futures_util::future::try_join_all(reads).await?.into_iter())
    }

    /// Sets a key with the checks of [`write`](Self::write), and returns what the inverter now holds.
    ///
    /// ```
    /// use wirestack_driver_rct::{Client, Ratio, Safety, objects::POWER_MNG_SOC_MAX};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> wirestack_driver_rct::Result<()> {
    /// let inverter = Client::open("rct+sim://")?;
    /// inverter.set(POWER_MNG_SOC_MAX, Ratio::from_percent(90.0), Safety::Checked).await?;
    ///
    /// let refused = inverter.set(POWER_MNG_SOC_MAX, Ratio::from_fraction(90.0), Safety::Checked).await;
    /// assert_eq!(refused.unwrap_err().bound(), Some(1.0));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// [`Error::Different`] or [`Error::OutcomeUnknown`] if it was sent and not confirmed. Any other
    /// error means that nothing was sent.
    pub async fn set<T: TryFrom<Value, Error = Error> + Into<Value>>(
        &self,
        key: Key<T, Writable>,
        value: T,
        safety: Safety,
    ) -> Result<T, SetError<T>> {
        let object = self.object_of(key.oid)?;
        let value = value.into();
        match self.write_object(object, &value, safety).await {
            Ok(held) => Ok(T::try_from(held).map_err(Error::unconfirmed)?),
            Err(error @ Error::Guarded(_)) => {
                Err(SetError::from(error).with_bound(self.passed_bound(object, &value).await))
            }
            Err(error) => Err(SetError::with_held(error, self.get(key)).await),
        }
    }

    /// The owner's row, with its bounds, unless that has another type than the key.
    fn object_of(&self, oid: Oid) -> Result<&Object> {
        let builtin = Table::builtin()
            .by_oid(oid)
            .ok_or_else(|| Error::input(format!("{oid} is no built-in object")))?;
        Ok(self
            .table()
            .by_oid(oid)
            .filter(|own| own.data_type() == builtin.data_type())
            .unwrap_or(builtin))
    }

    async fn passed_bound(&self, object: &Object, value: &Value) -> Option<f64> {
        let number = number_of(value)?;
        let (min, max) =
            guards::limited(object, self.limit_for(object, number).await.ok()?).bounds();
        min.filter(|min| number < *min).or(max.filter(|max| number > *max))
    }
}
