//! Fields that a firmware has and the schema lacks. They are carried along as bytes.

use std::collections::BTreeMap;

use wirestack_core::{Result, hex};

use super::{Difference, Translator};
use crate::{
    Mask, Payload,
    schema::Kind,
    wire::{self, Wire},
};

/// Begins the path of such a field, which goes on with its tag.
pub(super) const UNNAMED: char = '#';

impl Translator {
    /// The top-level fields that `is_chosen` picks by their kind in the schema, each as its bytes.
    fn parts(
        &self,
        block: &Payload,
        is_chosen: impl Fn(Option<Kind>) -> bool,
    ) -> BTreeMap<u32, Vec<u8>> {
        let mut parts = BTreeMap::<_, Vec<u8>>::new();
        if let (Some(info), Ok(content)) = (self.schema.block(block.kind()), block.bytes()) {
            let message = self.schema.message(info.message);
            // What follows any damage cannot be carried along.
            let _ = wire::for_each(&content, |tag, value| {
                if is_chosen(message.position(tag).map(|position| message.fields[position].kind)) {
                    value.put(tag, parts.entry(tag).or_default());
                }
                Ok(())
            });
        }
        parts
    }

    pub(super) fn unnamed_changes(&self, held: &Payload, wanted: &Payload) -> Vec<Difference> {
        let held = self.parts(held, |kind| kind.is_none());
        let mask = wanted.mask();
        let difference = |(tag, new): (u32, Vec<u8>)| {
            let old = held.get(&tag).cloned().unwrap_or_else(|| zeroed(&new));
            let [held, sent] = [&old, &new].map(|bytes| hex::encode(bytes).into());
            (old != new && mask.includes(&[tag])).then(|| Difference {
                path: format!("{UNNAMED}{tag}"),
                sent,
                held,
            })
        };
        self.parts(wanted, |kind| kind.is_none()).into_iter().filter_map(difference).collect()
    }

    /// `block` with the unnamed fields of `raw`, which is the block as its firmware gave it. That
    /// includes those inside any list or message which the two agree on.
    pub(crate) fn with_unnamed(&self, block: &Payload, raw: &Payload) -> Result<Payload> {
        let mut parts = self.parts(raw, |kind| matches!(kind, None | Some(Kind::Message(_))));
        let whole = block.clone().with_mask(Mask::All);
        let changes = self.changes(raw, &whole);
        let edited = self.patch_of(
            &whole,
            &changes.iter().map(|change| change.path.as_str()).collect::<Vec<_>>(),
        )?;
        parts.retain(|tag, _| edited.mask().excludes(&[*tag]));
        block.overlaid(&patch(block, parts))
    }

    /// `wanted` with a zero for each field that the schema lacks, that `held` has, and that it has not.
    ///
    /// # Errors
    /// If the content of `wanted` is not protobuf.
    pub fn clearing_unnamed(&self, wanted: &Payload, held: &Payload) -> Result<Payload> {
        let own = self.parts(wanted, |kind| kind.is_none());
        let mut zeros = self.parts(held, |kind| kind.is_none());
        zeros.retain(|tag, _| !own.contains_key(tag));
        zeros.values_mut().for_each(|part| *part = zeroed(part));
        if zeros.is_empty() { Ok(wanted.clone()) } else { wanted.overlaid(&patch(wanted, zeros)) }
    }
}

fn patch(block: &Payload, parts: BTreeMap<u32, Vec<u8>>) -> Payload {
    let mask = Mask::Inclusive(parts.keys().map(|&tag| vec![tag]).collect());
    Payload::from_bytes(block.kind(), &parts.into_values().flatten().collect::<Vec<_>>())
        .with_mask(mask)
}

/// The same field with the value zero.
fn zeroed(part: &[u8]) -> Vec<u8> {
    let mut bytes = Vec::new();
    if let Ok(Some((tag, value))) = wire::last(part, |_| true) {
        let zero = match value {
            Wire::Varint(_) => Wire::Varint(0),
            Wire::Fixed32(_) => Wire::Fixed32(0),
            Wire::Fixed64(_) => Wire::Fixed64(0),
            Wire::Bytes(_) => Wire::Bytes(&[]),
        };
        zero.put(tag, &mut bytes);
    }
    bytes
}
