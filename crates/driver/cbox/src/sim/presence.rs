//! The firmware of 2026, which goes by the presence of fields.
//!
//! The rest of the simulator keeps each list in its `…Legacy` field, and is given a mask.

use prost_reflect::{DynamicMessage, FieldDescriptor, ReflectMessage, Value};
use wirestack_cbox::Mask;

use super::content::has;

pub(super) const LEGACY: &str = "Legacy";
const ITEMS: &str = "items";

/// Each wrapper of a list, with the field that held the list before.
fn lists(block: &DynamicMessage) -> Vec<(FieldDescriptor, FieldDescriptor)> {
    let message = block.descriptor();
    let with_legacy = |field: FieldDescriptor| {
        let legacy = message.get_field_by_name(&format!("{}{LEGACY}", field.name()))?;
        Some((field, legacy))
    };
    message.fields().filter_map(with_legacy).collect()
}

/// Takes the lists of a write out of their wrappers, and returns the mask of what it has.
pub(super) fn receive(written: &mut DynamicMessage) -> Mask {
    let mut addresses = Vec::new();
    let mut given = Vec::new();
    for (wrapper, legacy) in lists(written) {
        written.clear_field(&legacy);
        if let Some(Value::Message(list)) = written.take_field(&wrapper) {
            addresses.push(vec![legacy.number()]);
            given.extend(list.get_field_by_name(ITEMS).map(|items| (legacy, items.into_owned())));
        }
    }
    leaves(written, &[], &mut addresses);
    given.into_iter().for_each(|(legacy, items)| written.set_field(&legacy, items));
    Mask::Inclusive(addresses)
}

fn leaves(message: &DynamicMessage, parent: &[u32], found: &mut Vec<Vec<u32>>) {
    for (field, value) in message.fields() {
        let path = [parent, &[field.number()]].concat();
        match value {
            Value::Message(inner) => leaves(inner, &path, found),
            _ => found.push(path),
        }
    }
}

/// Makes a block into a reply: lists are wrapped, and only the `invalid` values are absent.
pub(super) fn send(block: &mut DynamicMessage, invalid: &[&str]) {
    for (wrapper, legacy) in lists(block) {
        if let (Some(items), Value::Message(list)) =
            (block.take_field(&legacy), block.get_field_mut(&wrapper))
        {
            list.set_field_by_name(ITEMS, items);
        }
    }
    fill(block);
    invalid.iter().for_each(|name| block.clear_field_by_name(name));
}

/// Makes every optional field present, and every constraint.
fn fill(message: &mut DynamicMessage) {
    let is_sent = |field: &FieldDescriptor| field.supports_presence() && !has(field, "unechoed");
    for field in message.descriptor().fields().filter(is_sent) {
        if let Value::Message(inner) = message.get_field_mut(&field) {
            fill(inner);
        }
    }
}

/// Keeps what a CHANGED read covers at the top level.
pub(super) fn keep_covered(block: &mut DynamicMessage) {
    for field in block.descriptor().fields() {
        if !has(&field, "readonly") || has(&field, "skip_changed") {
            block.clear_field(&field);
        }
    }
}
