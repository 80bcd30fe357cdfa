//! Links that can lead only to blocks of the right kind.

use std::marker::PhantomData;

use wirestack_cbox::sequence;
use wirestack_plugin::{Json, Reading, json};

use super::{Convert, FieldValue};
use crate::BlockRef;

/// A block type that a [`Link<I>`] may lead to.
pub trait Implements<I> {
    /// The block that is meant.
    fn block(&self) -> &BlockRef;
}

/// A link to a block that implements `I`, which is one of the [`interfaces`](crate::blocks::interfaces).
#[derive(Debug, Clone, PartialEq, Eq)]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
#[cfg_attr(feature = "serde", serde(transparent))]
pub struct Link<I> {
    /// A name, or an id.
    target: Json,
    #[cfg_attr(feature = "serde", serde(skip))]
    marker: PhantomData<fn() -> I>,
}

impl<I> Link<I> {
    /// A link to this block.
    pub fn to(block: &impl Implements<I>) -> Self {
        let target = match &block.block().0 {
            sequence::Link::Id(id) => json!(id),
            sequence::Link::Name(name) => json!(name),
        };
        Self { target, marker: PhantomData }
    }

    /// The name of the block that it leads to, or else its id.
    pub fn name(&self) -> String {
        self.target.as_str().map_or_else(|| self.target.to_string(), String::from)
    }
}

impl<I> FieldValue for Link<I> {}

impl<I> Convert for Link<I> {
    fn from_reading(reading: &Reading) -> Option<Self> {
        (!reading.value().is_null())
            .then(|| Self { target: reading.value().clone(), marker: PhantomData })
    }

    fn to_json(&self) -> Json {
        self.target.clone()
    }
}
