//! The fixed JSON that stands around the value of a field.

use wirestack_sequence::TempUnit;

use super::{Field, Form, Kind, Shape};

/// It is made once, so that it is not pieced together for every block.
#[derive(Debug, Clone, Default)]
pub(crate) struct FieldText {
    /// The key and the start of any wrapping, in Celsius and in Fahrenheit.
    openings: [String; 2],
    key_len: usize,
    closing: Closing,
    /// Whether the field is one number, flag or enum that every whole reply shows.
    pub(crate) is_simple: bool,
}

#[derive(Debug, Clone, Copy, Default)]
enum Closing {
    #[default]
    None,
    Plain,
    Readonly,
}

impl FieldText {
    pub(super) fn of(field: &Field) -> Self {
        let key = format!(r#""{}":"#, field.name);
        let opening = |user| match &field.form {
            Form::Quantity(unit) => {
                format!(r#"{key}{{"__bloxtype":"Quantity","unit":"{}","value":"#, unit.name(user))
            }
            Form::Link(target) => format!(r#"{key}{{"__bloxtype":"Link","type":"{target}","id":"#),
            _ => key.clone(),
        };
        Self {
            openings: [TempUnit::Celsius, TempUnit::Fahrenheit].map(opening),
            key_len: key.len(),
            closing: match field.form {
                Form::Quantity(_) if field.meaning.readonly => Closing::Readonly,
                Form::Quantity(_) | Form::Link(_) => Closing::Plain,
                _ => Closing::None,
            },
            is_simple: field.shape == Shape::Single
                && matches!(field.kind, Kind::Bool | Kind::Integer(..) | Kind::Enum(_))
                && !field.meaning.ignored
                && !field.meaning.omit_if_zero,
        }
    }

    #[inline]
    pub(crate) fn put_key_and_wrapping(&self, user: TempUnit, out: &mut Vec<u8>) {
        out.extend_from_slice(self.key_and_wrapping(user).as_bytes());
    }

    #[inline]
    pub(crate) fn put_closing(&self, out: &mut Vec<u8>) {
        match self.closing {
            Closing::None => {}
            Closing::Plain => out.push(b'}'),
            Closing::Readonly => out.extend_from_slice(br#","readonly":true}"#),
        }
    }

    #[inline]
    fn key_and_wrapping(&self, user: TempUnit) -> &str {
        &self.openings[usize::from(user != TempUnit::Celsius)]
    }

    #[inline]
    pub(crate) fn wrapping(&self, user: TempUnit) -> &str {
        &self.key_and_wrapping(user)[self.key_len..]
    }
}
