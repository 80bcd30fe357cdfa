//! Sequence instructions and variables, between their typed forms and protobuf.

use prost::Message;
use wirestack_core::{Error, Result};
use wirestack_sequence::{
    Analog, Argument, Delta, DigitalState, Instruction, Kind, Link, Name, Opcode, Seconds,
    Temperature, Timestamp, Value, Variables,
};

use crate::{
    BlockId, Translator, TypedBlock,
    json::{check_size, scale},
    proto::blox::{sequence, variables},
    schema::{self, Field, MessageType},
    wire::{self, Wire, malformed},
};

const RAW: &str = "__raw__";
const VAR: &str = "__var__";

fn prefixed<'a>(message: &'a MessageType, prefix: &str, key: &str) -> Result<&'a Field> {
    let found = message.fields.iter().find(|field| field.name.strip_prefix(prefix) == Some(key));
    found.ok_or_else(|| Error::input(format!("the schema has no field {prefix}{key}")))
}

impl Translator {
    /// The typed form of an instruction, with links by name and values unrounded.
    pub fn instruction(&self, encoded: &sequence::Instruction) -> Result<Instruction> {
        self.read_instruction(
            self.item_of::<sequence::Block>("instructions")?,
            &encoded.encode_to_vec(),
        )
    }

    /// The protobuf form of an instruction. It fails on an unknown block, or beyond a limit.
    pub fn encode_instruction(&self, instruction: &Instruction) -> Result<sequence::Instruction> {
        let bytes =
            self.write_instruction(self.item_of::<sequence::Block>("instructions")?, instruction)?;
        Message::decode(&bytes[..]).map_err(Error::input)
    }

    /// The typed form of a Variables block. Entries of no known kind are left out.
    pub fn variables(&self, block: &variables::Block) -> Result<Variables> {
        let container = self.schema().message(self.item_of::<variables::Block>("variables")?);
        let mut found = Vec::new();
        for (name, entry) in &block.variables {
            if let Some((tag, value)) = wire::last(&entry.encode_to_vec(), |_| true)?
                && let Some(field) =
                    container.position(tag).map(|position| &container.fields[position])
                && let Some(kind) = Kind::ALL.iter().find(|kind| kind.name() == field.name)
            {
                found.push((Name::unchecked(name), self.read_value(*kind, field, value)?));
            }
        }
        Ok(found.into_iter().collect())
    }

    /// The content of a patch that sets these variables, or with `None` removes them.
    pub fn encode_variables(&self, changes: &[(Name, Option<Value>)]) -> Result<variables::Block> {
        let container = self.schema().message(self.item_of::<variables::Block>("variables")?);
        let mut block = variables::Block::default();
        for (name, value) in changes {
            let mut entry = Vec::new();
            match value {
                Some(value) => self
                    .write_value(container.field(value.kind().name())?, value, &mut entry)
                    .map_err(|error| error.at(name))?,
                None => Wire::Varint(1).put(container.field("empty")?.tag, &mut entry),
            }
            block
                .variables
                .insert(name.to_string(), Message::decode(&entry[..]).map_err(Error::input)?);
        }
        Ok(block)
    }

    /// The message type of the items in a block's list or map.
    fn item_of<B: TypedBlock>(&self, name: &str) -> Result<usize> {
        let info = self
            .schema()
            .block(B::TYPE)
            .ok_or_else(|| Error::input(format!("the schema has no block with {name}")))?;
        inner(self.schema().message(info.message).field(name)?)
    }

    pub(crate) fn read_instruction(&self, index: usize, bytes: &[u8]) -> Result<Instruction> {
        let choices = self.schema().message(index);
        let chosen = wire::last(bytes, |_| true)?
            .and_then(|(tag, value)| Some((&choices.fields[choices.position(tag)?], value)));
        let (field, value) =
            chosen.ok_or_else(|| Error::damaged("an instruction has an unknown opcode"))?;
        let (opcode, bytes, message) =
            (field.name.parse::<Opcode>()?, value.bytes()?, self.schema().message(inner(field)?));
        if opcode == Opcode::Comment {
            let text = message.field("text")?.tag;
            return Ok(Instruction::Comment(
                wire::last(bytes, |tag| tag == text)?.map_or(Ok(""), |text| text.1.text())?.into(),
            ));
        }
        let argument = |&(key, kind): &(&str, Kind)| {
            let (raw, var) = (prefixed(message, RAW, key)?, prefixed(message, VAR, key)?);
            match wire::last(bytes, |tag| tag == raw.tag || tag == var.tag)? {
                Some((tag, name)) if tag == var.tag => {
                    Ok(Argument::Variable(Name::unchecked(name.text()?)))
                }
                found => self
                    .read_value(kind, raw, found.map_or(raw.zero(), |found| found.1))
                    .map(Argument::Value),
            }
        };
        opcode
            .with(opcode.parameters().iter().map(argument).collect::<Result<Vec<_>>>()?)
            .ok_or_else(malformed)
    }

    pub(crate) fn write_instruction(
        &self,
        index: usize,
        instruction: &Instruction,
    ) -> Result<Vec<u8>> {
        let field = self.schema().message(index).field(instruction.opcode().name())?;
        let (message, mut parts) = (self.schema().message(inner(field)?), Vec::new());
        if let Instruction::Comment(text) = instruction
            && !text.is_empty()
        {
            let (tag, mut part) = (message.field("text")?.tag, Vec::new());
            Wire::Bytes(text.as_bytes()).put(tag, &mut part);
            parts.push((tag, part));
        }
        for ((key, _), argument) in
            instruction.opcode().parameters().iter().zip(instruction.arguments())
        {
            let (target, mut part) = (
                prefixed(message, if argument.value().is_some() { RAW } else { VAR }, key)?,
                Vec::new(),
            );
            match &argument {
                Argument::Value(value) => self.write_value(target, value, &mut part)?,
                Argument::Variable(name) => {
                    check_size(target, name.as_str().len())
                        .map_err(|error| error.at(format_args!("the name `${name}`")))?;
                    Wire::Bytes(name.as_str().as_bytes()).put(target.tag, &mut part);
                }
            }
            parts.push((target.tag, part));
        }
        parts.sort();
        let mut out = Vec::new();
        Wire::Bytes(&parts.into_iter().flat_map(|part| part.1).collect::<Vec<_>>())
            .put(field.tag, &mut out);
        Ok(out)
    }

    fn read_value(&self, kind: Kind, field: &Field, value: Wire<'_>) -> Result<Value> {
        let raw = field.integer(value)? as i64;
        let (whole, scaled) = (raw as u32, raw as f64 / field.scale());
        Ok(match kind {
            Kind::Digital => DigitalState(whole).into(),
            Kind::Analog => Analog(scaled).into(),
            Kind::Temperature => Temperature::from_celsius(scaled).into(),
            Kind::Delta => Delta::from_celsius(scaled).into(),
            Kind::Timestamp => Timestamp(whole).into(),
            Kind::Duration => Seconds(whole).into(),
            Kind::Link => Link::to(whole, self.names().name(BlockId(whole))).into(),
            _ => return Err(malformed()),
        })
    }

    fn write_value(&self, field: &Field, value: &Value, out: &mut Vec<u8>) -> Result<()> {
        let number = match value {
            Value::Digital(DigitalState(whole))
            | Value::Timestamp(Timestamp(whole))
            | Value::Duration(Seconds(whole)) => f64::from(*whole),
            Value::Analog(Analog(number)) => *number,
            Value::Temperature(temperature) => temperature.celsius(),
            Value::Delta(delta) => delta.celsius(),
            Value::Link(link) => self.names().resolve(link)?.0.into(),
            other => {
                return Err(Error::input(format!(
                    "the schema has no place for a {}",
                    other.kind()
                )));
            }
        };
        scale(field, number, self.unit())?.put(field.tag, out);
        Ok(())
    }
}

fn inner(field: &Field) -> Result<usize> {
    match field.kind {
        schema::Kind::Message(index) => Ok(index),
        _ => Err(Error::input(format!("the schema's `{}` is not a message", field.name))),
    }
}
