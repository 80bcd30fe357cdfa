//! The content of a block, by reflection. It shares no code with the client's JSON, so each checks the other.

use std::sync::LazyLock;

use prost_reflect::{
    DescriptorPool, DynamicMessage, FieldDescriptor, MessageDescriptor, ReflectMessage, Value,
};
use wirestack_cbox::{BlockType, Mask, Schema};

fn pool(descriptors: &[u8]) -> DescriptorPool {
    DescriptorPool::decode(descriptors).expect("the built-in descriptors are tested")
}

/// The message of a block type in the schema of 2026, or else in that of 2024.
pub(super) fn descriptor(kind: BlockType, has_presence: bool) -> Option<MessageDescriptor> {
    static MASKED: LazyLock<DescriptorPool> = LazyLock::new(|| pool(Schema::DESCRIPTORS));
    static PRESENCE: LazyLock<DescriptorPool> =
        LazyLock::new(|| pool(Schema::PRESENCE_DESCRIPTORS));
    let pool = if has_presence { &PRESENCE } else { &MASKED };
    pool.get_message_by_name(Schema::builtin().block(kind)?.message_name())
}

fn option(field: &FieldDescriptor, extension: &str, name: &str) -> Option<Value> {
    let options = field.options();
    Some(
        options
            .get_extension(&field.parent_pool().get_extension_by_name(extension)?)
            .as_message()?
            .get_field_by_name(name)?
            .into_owned(),
    )
}

/// Whether a field has a flag of `proto/options.proto`, such as `stored`.
pub(super) fn has(field: &FieldDescriptor, flag: &str) -> bool {
    option(field, "wirestack.field", flag) == Some(Value::Bool(true))
}

/// Whether the firmware's decoder would have room for it.
pub(super) fn fits(message: &DynamicMessage) -> bool {
    message.fields().all(|(field, value)| value_fits(&field, value))
}

fn value_fits(field: &FieldDescriptor, value: &Value) -> bool {
    let within = |name, size: usize| {
        option(field, "wirestack.limit", name)
            .and_then(|limit| limit.as_u32())
            .is_none_or(|limit| limit == 0 || size <= limit as usize)
    };
    match value {
        Value::Message(inner) => fits(inner),
        Value::List(items) => {
            within("count", items.len()) && items.iter().all(|item| value_fits(field, item))
        }
        Value::String(text) => within("bytes", text.len()),
        Value::Bytes(bytes) => within("bytes", bytes.len()),
        Value::U32(number) => within("bits", (32 - number.leading_zeros()) as usize),
        _ => true,
    }
}

/// Copies the writable fields that `mask` covers.
pub(super) fn apply(
    held: &mut DynamicMessage,
    written: &DynamicMessage,
    mask: &Mask,
    path: &mut Vec<u32>,
) {
    for field in held.descriptor().fields() {
        path.push(field.number());
        if mask.includes(path)
            && !field.is_map()
            && !has(&field, "readonly")
            && (!has(&field, "ignored") || field.name().ends_with(super::presence::LEGACY))
        {
            if written.has_field(&field) {
                held.set_field(&field, written.get_field(&field).into_owned())
            } else {
                held.clear_field(&field)
            }
        } else if !mask.excludes(path) && !has(&field, "readonly") && !field.is_list() {
            match (held.get_field_mut(&field), &*written.get_field(&field)) {
                (Value::Message(held), Value::Message(written)) => apply(held, written, mask, path),
                (Value::Map(held), Value::Map(written)) => {
                    if *mask == Mask::All {
                        held.clear();
                    }
                    held.extend(written.clone());
                    let is_set = |entry: &DynamicMessage| {
                        entry.fields().any(|(member, _)| member.name() != "empty")
                    };
                    held.retain(|_, entry| entry.as_message().is_some_and(is_set));
                }
                _ => {}
            }
        }
        path.pop();
    }
}

/// Drops every field that lacks `flag`.
pub(super) fn keep_only(message: &mut DynamicMessage, flag: &str) {
    let unwanted: Vec<_> =
        message.fields().map(|(field, _)| field).filter(|field| !has(field, flag)).collect();
    unwanted.iter().for_each(|field| message.clear_field(field));
}

/// Turns a list of constraints in the old form into the present one, as the firmware does.
pub(super) fn upgrade_constraints(block: &mut DynamicMessage) {
    let old = block.take_field_by_name("constrainedBy");
    let list = old.as_ref().and_then(|old| {
        Some(old.as_message()?.get_field_by_name("constraints")?.as_list()?.to_vec())
    });
    for (field, value) in list
        .iter()
        .flatten()
        .filter_map(Value::as_message)
        .filter_map(|entry| entry.fields().next())
    {
        let (name, member) = match field.name() {
            name @ ("min" | "max") => (name, "value"),
            "mutex" => ("mutexed", "mutexId"),
            name => (name, "duration"),
        };
        let constraints =
            block.get_field_by_name_mut("constraints").and_then(Value::as_message_mut);
        let Some(Value::Message(new)) = constraints.and_then(|all| all.get_field_by_name_mut(name))
        else {
            continue;
        };
        match value {
            Value::Message(whole) => *new = whole.clone(),
            value => drop(new.try_set_field_by_name(member, value.clone())),
        }
        let _ = new.try_set_field_by_name("enabled", Value::Bool(true));
    }
}

/// Reading and setting fields by name, where the block has them.
pub(super) trait Fields {
    fn number(&self, name: &str) -> Option<i64>;
    fn set(&mut self, name: &str, number: i64);

    fn flag(&self, name: &str) -> bool {
        self.number(name).is_some_and(|number| number != 0)
    }

    fn link(&self, name: &str) -> u32 {
        self.number(name).unwrap_or(0) as u32
    }
}

impl Fields for DynamicMessage {
    fn number(&self, name: &str) -> Option<i64> {
        match *self.get_field_by_name(name)? {
            Value::Bool(flag) => Some(flag.into()),
            Value::I32(number) | Value::EnumNumber(number) => Some(number.into()),
            Value::U32(number) => Some(number.into()),
            Value::U64(number) => Some(number.cast_signed()),
            _ => None,
        }
    }

    fn set(&mut self, name: &str, number: i64) {
        match self.get_field_by_name_mut(name) {
            Some(Value::Bool(flag)) => *flag = number != 0,
            Some(Value::I32(held) | Value::EnumNumber(held)) => {
                *held = number.clamp(i32::MIN.into(), i32::MAX.into()) as i32
            }
            Some(Value::U32(held)) => *held = number as u32,
            Some(Value::U64(held)) => *held = number.cast_unsigned(),
            _ => {}
        }
    }
}
