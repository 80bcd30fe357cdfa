//! How the bytes of a register make a value.

use serde_json::Value;
use wirestack_core::{
    Error, Result, hex,
    text::{self, quoted},
};

use crate::number::{SCALARS, Scalar};

#[derive(Debug, Clone, PartialEq, Eq)]
pub(crate) enum Layout {
    /// Padded with zeros.
    Text,
    /// Shown as hex.
    Bytes,
    /// One element, or an array of them. An element is numbers, each with its width with padding.
    Numbers { element: Vec<(Scalar, usize)>, is_array: bool },
}

impl Layout {
    /// Reads a format of cdbus_gui, such as `H`, `[c]` or `{H,B2}`, for a register of `size` bytes.
    pub(crate) fn from_format(format: &str, size: usize) -> Result<Self> {
        let invalid = |why: &str| Error::input(format!("the format {} {why}", quoted(format)));
        let format = format.trim();
        let inner = [('[', ']'), ('{', '}')]
            .into_iter()
            .find_map(|(open, close)| format.strip_prefix(open)?.strip_suffix(close));
        if inner.unwrap_or(format) == "c" {
            return Ok(Self::Text);
        }
        let field = |field: &str| {
            let mut chars = field.trim().chars();
            let scalar = Scalar::from_letter(chars.next()?)?;
            let width = if chars.as_str().is_empty() {
                scalar.size
            } else {
                chars.as_str().parse::<u8>().ok()?.into()
            };
            (width >= scalar.size).then_some((scalar, width))
        };
        let element: Option<Vec<_>> = inner.unwrap_or(format).split(',').map(field).collect();
        let element = element
            .ok_or_else(|| invalid("is not letters of cbBhHiIqQfd, each with an optional width"))?;
        let width: usize = element.iter().map(|field| field.1).sum();
        if if inner.is_some() { !size.is_multiple_of(width) } else { size < width } {
            return Err(invalid(&format!(
                "takes {width} bytes, which does not fit a register of {size}"
            )));
        }
        // cdbus_gui shows as many as fit, with or without brackets.
        Ok(Self::Numbers { element, is_array: inner.is_some() || size >= 2 * width })
    }

    /// Reads a type such as `u8`, `f32[4]`, `str[16]` or `bytes[300]`, and gives its size too.
    pub(crate) fn from_name(typed: &str) -> Result<(Self, usize)> {
        let lower = typed.trim().to_ascii_lowercase();
        let (name, count) = match lower.strip_suffix(']').and_then(|rest| rest.split_once('[')) {
            Some((name, count)) => (name, Some(usize::from(text::integer::<u16>(count)?))),
            None => (lower.as_str(), None),
        };
        match (name, count, SCALARS.iter().find(|scalar| scalar.name == name)) {
            (_, _, Some(&scalar)) => Ok((
                Self::Numbers { element: vec![(scalar, scalar.size)], is_array: count.is_some() },
                scalar.size * count.unwrap_or(1),
            )),
            ("str", Some(count), _) => Ok((Self::Text, count)),
            ("bytes", Some(count), _) => Ok((Self::Bytes, count)),
            _ => Err(text::unknown(
                "type",
                typed,
                SCALARS.iter().map(|scalar| scalar.name).chain(["u8[N]", "str[N]", "bytes[N]"]),
            )),
        }
    }

    pub(crate) fn scalar(&self) -> Option<Scalar> {
        match self {
            Self::Numbers { element, is_array: false } if element.len() == 1 => Some(element[0].0),
            _ => None,
        }
    }

    /// Each number with its place within a register of `size` bytes. Text has none.
    pub(crate) fn numbers(&self, size: usize) -> Vec<(usize, Scalar)> {
        let element = match self {
            Self::Text => return Vec::new(),
            Self::Bytes => return (0..size).map(|place| (place, SCALARS[0])).collect(),
            Self::Numbers { element, .. } => element,
        };
        let mut next = 0;
        let fields = element.iter().cycle().take(element.len() * (size / width(element)));
        let place = |&(scalar, width)| {
            next += width;
            (next - width, scalar)
        };
        fields.map(place).collect()
    }

    /// An element of an array, or else a field of a struct: its place, its size and its layout.
    pub(crate) fn part(&self, size: usize, index: usize) -> Option<(usize, usize, Self)> {
        match self {
            Self::Numbers { element, is_array: true } => {
                let width = width(element);
                let one = Self::Numbers { element: element.clone(), is_array: false };
                (index < size / width).then(|| (index * width, width, one))
            }
            _ if self.scalar().is_some() => None,
            _ => {
                let (place, scalar) = *self.numbers(size).get(index)?;
                let field = Self::Numbers { element: vec![(scalar, scalar.size)], is_array: false };
                Some((place, scalar.size, field))
            }
        }
    }

    /// Whether it is an array of structs, which cdbus_gui shows as a row for each element.
    pub(crate) fn is_table(&self) -> bool {
        matches!(self, Self::Numbers { element, is_array: true } if element.len() > 1)
    }

    pub(crate) fn name(&self, size: usize) -> String {
        let Self::Numbers { element, is_array } = self else {
            return format!("{}[{size}]", if *self == Self::Text { "str" } else { "bytes" });
        };
        let names = element.iter().map(|field| field.0.name).collect::<Vec<_>>().join(",");
        let one = if element.len() > 1 { format!("({names})") } else { names };
        if *is_array { format!("{one}[{}]", size / width(element)) } else { one }
    }

    pub(crate) fn decode(&self, bytes: &[u8]) -> Value {
        let (element, is_array) = match self {
            Self::Text => {
                return String::from_utf8_lossy(
                    bytes.split(|&byte| byte == 0).next().unwrap_or_default(),
                )
                .into();
            }
            Self::Bytes => return hex::encode(bytes).into(),
            Self::Numbers { element, is_array } => (element, *is_array),
        };
        let one = |mut bytes: &[u8]| {
            let mut fields: Vec<_> = element
                .iter()
                .map(|(scalar, width)| {
                    Value::from(scalar.decode(bytes.split_off(..*width).unwrap_or(&[0; 8])))
                })
                .collect();
            if fields.len() == 1 { fields.remove(0) } else { fields.into() }
        };
        if is_array { bytes.chunks_exact(width(element)).map(one).collect() } else { one(bytes) }
    }

    /// Numbers are separated by commas, and may stand in brackets as they are shown.
    pub(crate) fn encode(&self, typed: &str, size: usize) -> Result<Vec<u8>> {
        let mut bytes = Vec::with_capacity(size);
        match self {
            Self::Text => bytes.extend(typed.bytes()),
            Self::Bytes => bytes = hex::decode(typed)?,
            Self::Numbers { element, .. } => {
                let wanted = element.len() * (size / width(element));
                let numbers: Vec<_> = match wanted {
                    1 => vec![typed.trim_matches(['[', ']'])],
                    _ => typed
                        .split(|c: char| ",[]".contains(c) || c.is_whitespace())
                        .filter(|number| !number.is_empty())
                        .collect(),
                };
                if numbers.len() != wanted {
                    return Err(Error::input(format!(
                        "it takes {wanted} numbers, and got {}",
                        numbers.len()
                    )));
                }
                for (number, (scalar, width)) in numbers.into_iter().zip(element.iter().cycle()) {
                    bytes.extend(
                        scalar.encode(number)?.into_iter().chain(std::iter::repeat(0)).take(*width),
                    );
                }
            }
        }
        if bytes.len() > size || (*self == Self::Bytes && bytes.len() < size) {
            return Err(Error::input(format!(
                "the value has {} bytes, and the register {size}",
                bytes.len()
            )));
        }
        bytes.resize(size, 0);
        Ok(bytes)
    }
}

fn width(element: &[(Scalar, usize)]) -> usize {
    element.iter().map(|field| field.1).sum()
}
