//! Fields as typed keys. The block types that give them are in [`blocks`](crate::blocks).
//!
//! They serve both generations of firmware. A field that the controller's firmware lacks is an
//! [`Error::Input`] at run time.
//!
//! A wrong name does not compile.
//!
//! ```compile_fail,E0599
//! # use wirestack_driver_cbox::{Client, Safety, blocks::*, typed::*};
//! # async fn f(spark: Client) {
//! spark.get(Pid::named("Heat").kq()).await;
//! # }
//! ```
//!
//! Nor does setting a measurement.
//!
//! ```compile_fail,E0308
//! # use wirestack_driver_cbox::{Client, Safety, blocks::*, typed::*};
//! # async fn f(spark: Client) {
//! spark.set(Pid::named("Heat").active(), true, Safety::Checked).await;
//! # }
//! ```
//!
//! Nor does a link to a block of the wrong kind.
//!
//! ```compile_fail,E0277
//! # use wirestack_driver_cbox::{Client, Safety, blocks::*, typed::*};
//! # async fn f(spark: Client) {
//! spark.set(Pid::named("Heat").input_id(), Link::to(&Pid::named("Cool")), Safety::Checked).await;
//! # }
//! ```

mod link;
mod values;

use std::{fmt, marker::PhantomData};

pub use link::{Implements, Link};
pub(crate) use values::sealed::Convert;
pub use values::{FieldValue, Millibars, Milliliters, Ohms, PerDegree, Volts};
pub use wirestack_cbox::sequence::{Delta, Temperature, Timestamp};
use wirestack_cbox::{BlockType, TempUnit};
pub use wirestack_core::typed::{Keys, ReadOnly, Writable};
use wirestack_core::{Error, Result, Safety, text::quoted, typed::SetError};
pub use wirestack_plugin::Json;

use crate::{Block, BlockRef, Client};

/// One field of one block, with its type hidden.
#[derive(Debug, Clone)]
struct Field {
    block: BlockRef,
    kind: BlockType,
    path: &'static str,
}

impl Field {
    /// Another type of block could have a field of the same name, with another meaning.
    fn check(&self, block: &Block) -> Result<()> {
        if block.payload.kind() == self.kind {
            return Ok(());
        }
        let wanted = block.translator.schema().type_name(self.kind);
        Err(Error::input(format!(
            "{} is a {}, not a {wanted}",
            quoted(&block.name()),
            block.type_name()
        )))
    }
}

/// A field of a block whose value is a `T`. `A` is [`ReadOnly`] or [`Writable`].
pub struct Key<T, A = ReadOnly> {
    field: Field,
    marker: PhantomData<fn() -> (T, A)>,
}

impl<T, A> Key<T, A> {
    pub(crate) fn new(block: &BlockRef, kind: i32, path: &'static str) -> Self {
        Self {
            field: Field { block: block.clone(), kind: BlockType(kind), path },
            marker: PhantomData,
        }
    }
}

impl<T: FieldValue, A> Key<T, A> {
    /// The field's value in a block that has been read already.
    ///
    /// # Errors
    /// If the block is of another type, or its firmware lacks the field.
    pub fn value_in(&self, block: &Block) -> Result<T> {
        self.field.check(block)?;
        let translator = block.translator.clone().with_unit(TempUnit::Celsius);
        let reading = Block { translator, ..block.clone() }.field(self.field.path)?;
        // A constraint that is absent is off, with zeros. An absent measurement is never a zero.
        let absent =
            || T::zero().filter(|_| reading.value().is_null() && self.field.path.contains('/'));
        let value = T::from_reading(&reading).or_else(absent);
        value.ok_or_else(|| {
            Error::damaged(format!("`{}` has no usable value: {reading}", self.field.path))
        })
    }
}

impl<T, A> Clone for Key<T, A> {
    fn clone(&self) -> Self {
        Self { field: self.field.clone(), marker: PhantomData }
    }
}

impl<T, A> fmt::Debug for Key<T, A> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.field.fmt(f)
    }
}

impl<T: FieldValue, A> Keys<BlockRef, Block> for Key<T, A> {
    type Values = T;

    fn places(&self) -> Vec<BlockRef> {
        vec![self.field.block.clone()]
    }

    fn decode(&self, found: &mut impl Iterator<Item = Block>) -> Result<T> {
        self.value_in(&found.next().ok_or_else(|| Error::input("a block is missing"))?)
    }
}

/// New values for some fields of one block, which [`Client::set_all`] writes in one request.
#[derive(Debug, Clone, Default)]
pub struct Patch(Vec<(Field, Json)>);

impl Patch {
    /// A patch of no field.
    pub fn new() -> Self {
        Self::default()
    }

    /// Adds a field.
    #[must_use]
    pub fn with<T: FieldValue>(mut self, key: Key<T, Writable>, value: impl Into<T>) -> Self {
        self.0.push((key.field, value.into().to_json()));
        self
    }
}

impl Client {
    /// Reads one key, or a tuple or `Vec` of keys. Each block is read once.
    ///
    /// ```
    /// use wirestack_driver_cbox::{Client, blocks::{Pid, TempSensorMock}};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> wirestack_driver_cbox::Result<()> {
    /// let spark = Client::open("cbox+sim://")?;
    /// let keys = (TempSensorMock::named("Beer Sensor").value(), Pid::named("Heat PID").enabled());
    /// let (beer, is_heating_on) = spark.get(keys).await?;
    /// assert!(beer.is_some() && is_heating_on);
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// If a block is missing or of another type, or any read fails.
    pub async fn get<K: Keys<BlockRef, Block>>(&self, keys: K) -> Result<K::Values> {
        let places = keys.places();
        let mut blocks: Vec<Block> = Vec::new();
        for place in &places {
            let earlier =
                places.iter().position(|other| other == place).and_then(|at| blocks.get(at));
            blocks.push(match earlier {
                Some(block) => block.clone(),
                None => self.read(place.clone()).await?,
            });
        }
        keys.decode(&mut blocks.into_iter())
    }

    /// Sets one field, touches no other, and returns what the controller now holds.
    ///
    /// ```
    /// use wirestack_driver_cbox::{Client, Safety, blocks::Pid, typed::PerDegree};
    ///
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> wirestack_driver_cbox::Result<()> {
    /// let spark = Client::open("cbox+sim://")?;
    /// let gain = spark.set(Pid::named("Heat PID").kp(), PerDegree(12.5), Safety::Checked).await?;
    /// assert_eq!(gain, PerDegree(12.5));
    /// # Ok(()) }
    /// ```
    ///
    /// # Errors
    /// As for [`patch`](Self::patch). [`Error::code`] gives the controller's code for a refusal.
    pub async fn set<T: FieldValue>(
        &self,
        key: Key<T, Writable>,
        value: impl Into<T>,
        safety: Safety,
    ) -> Result<T, SetError<T>> {
        match self.set_all(Patch::new().with(key.clone(), value), safety).await {
            Ok(block) => Ok(key.value_in(&block).map_err(Error::unconfirmed)?),
            Err(error) => Err(SetError::with_held(error, self.get(key)).await),
        }
    }

    /// Sets several fields of one block at once, and returns the block as it is now.
    ///
    /// # Errors
    /// As for [`patch`](Self::patch). [`Error::Input`] if the fields are none, or of several blocks.
    pub async fn set_all(&self, Patch(fields): Patch, safety: Safety) -> Result<Block> {
        let Some((first, _)) = fields
            .first()
            .filter(|(first, _)| fields.iter().all(|(field, _)| field.block == first.block))
        else {
            return Err(Error::input("a patch needs one or more fields, all of the same block"));
        };
        let block = first.block.clone();
        let assign = |current: &Block, data: &mut Json| {
            for (field, value) in fields {
                field.check(current)?;
                *field.path.split('/').fold(&mut *data, |node, step| &mut node[step]) = value;
            }
            Ok(())
        };
        let (translator, patch) = self.make_patch(block, assign).await?;
        self.write_with(translator, patch, safety).await
    }
}
