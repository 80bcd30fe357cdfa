//! One vector, and what it demands of a driver.

use serde::Deserialize;
use wirestack_core::{hex, text};

use crate::{Driver, Error, Json, Options, Record, Result};

const SEEDED_SPLITS: u64 = 4;
/// The keys that set up or switch on a check, and then those that are only for people.
const KEYS: [&str; 12] = [
    "hex", "text", "options", "records", "encodes", "damaged", "clean", "name", "origin", "source",
    "note", "comment",
];

#[derive(Deserialize)]
pub(super) struct Vector {
    #[serde(default)]
    pub(super) name: String,
    hex: Option<String>,
    text: Option<String>,
    #[serde(default)]
    options: Record,
    records: Vec<Record>,
    #[serde(default)]
    encodes: bool,
    #[serde(default)]
    damaged: bool,
    #[serde(default)]
    clean: bool,
    #[serde(flatten)]
    others: Record,
}

impl Vector {
    /// Says what is wrong with each key that means nothing.
    pub(super) fn unknown_keys(&self) -> impl Iterator<Item = Error> {
        let unknown = self.others.fields().filter(|(key, _)| !KEYS.contains(key));
        unknown.map(|(key, _)| text::unknown("key", key, KEYS))
    }

    pub(super) fn check(&self, driver: &dyn Driver) -> Result<()> {
        let bytes = match (&self.hex, &self.text) {
            (Some(digits), None) => hex::decode(digits)?,
            (None, Some(text)) => text.clone().into_bytes(),
            _ => return Err(Error::input("it needs either `hex` or `text`")),
        };
        let pair = |(key, value): (&str, &Json)| {
            format!("{key}={}", value.as_str().map_or_else(|| value.to_string(), String::from))
        };
        let options =
            Options::checked(self.options.fields().map(pair), driver.spec().record_keys())?;
        let decode = |next_size: &mut dyn FnMut() -> usize| {
            let (mut decoder, mut records, mut rest) =
                (driver.decoder(&options)?, Vec::new(), &bytes[..]);
            while !rest.is_empty() {
                let (piece, tail) = rest.split_at(next_size().min(rest.len()));
                decoder.feed(piece, |record| records.push(record));
                rest = tail;
            }
            decoder.finish(|record| records.push(record));
            Ok::<_, Error>(records)
        };

        let whole = decode(&mut || usize::MAX)?;
        self.compare(&whole).map_err(Error::Damaged)?;
        if decode(&mut || 1)? != whole {
            return Err(Error::damaged("fed byte by byte, it gives other records"));
        }
        for seed in 0..SEEDED_SPLITS {
            let mut rng = fastrand::Rng::with_seed(seed);
            if decode(&mut || rng.usize(1..=4 << (2 * seed)))? != whole {
                return Err(Error::damaged(format!(
                    "split with seed {seed}, it gives other records"
                )));
            }
        }
        if self.encodes {
            let mut encoder = driver.encoder(&options)?;
            let encoded = self
                .records
                .iter()
                .map(|record| encoder.encode(record))
                .collect::<Result<Vec<_>>>()?
                .concat();
            if encoded != bytes {
                return Err(Error::damaged(format!("it encodes to {}", hex::encode(&encoded))));
            }
        }
        Ok(())
    }

    fn compare(&self, found: &[Record]) -> Result<(), String> {
        let (errors, sound): (Vec<_>, Vec<_>) =
            found.iter().partition(|record| record.kind() == "error");
        if self.damaged && errors.is_empty() {
            return Err("no error record came out".into());
        }
        if let Some(error) = errors.first().filter(|_| self.clean) {
            return Err(format!("it should be clean, and gives {error}"));
        }
        if sound.len() != self.records.len() {
            let cause = errors.first().map(|error| format!(", and {error}")).unwrap_or_default();
            return Err(format!(
                "expected {} records, found {}{cause}",
                self.records.len(),
                sound.len()
            ));
        }
        let mut pairs = self.records.iter().zip(sound).enumerate();
        pairs.try_for_each(|(index, (wanted, found))| {
            agree(
                &wanted.clone().into(),
                &found.clone().into(),
                false,
                &format!("records[{index}]"),
            )
        })
    }
}

/// Below the key `data`, `exact` forbids extra keys.
fn agree(wanted: &Json, found: &Json, exact: bool, path: &str) -> Result<(), String> {
    match (wanted, found) {
        (Json::Object(wanted), Json::Object(found)) => {
            if let Some(extra) = found.keys().find(|key| exact && !wanted.contains_key(*key)) {
                return Err(format!("{path}.{extra} is extra"));
            }
            wanted.iter().try_for_each(|(key, wanted)| {
                let found = found.get(key).ok_or_else(|| format!("{path}.{key} is missing"))?;
                agree(wanted, found, exact || key == "data", &format!("{path}.{key}"))
            })
        }
        (Json::Array(wanted), Json::Array(found)) if wanted.len() == found.len() => {
            wanted.iter().zip(found).enumerate().try_for_each(|(index, (wanted, found))| {
                agree(wanted, found, exact, &format!("{path}[{index}]"))
            })
        }
        _ if wanted == found => Ok(()),
        _ => match (wanted.as_f64(), found.as_f64()) {
            (Some(a), Some(b))
                if (wanted.is_f64() || found.is_f64())
                    && (a - b).abs() <= (1e-6 * a.abs()).max(1e-9) =>
            {
                Ok(())
            }
            _ => Err(format!("{path} is {found}, not {wanted}")),
        },
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn comparison_is_loose_only_where_the_format_says() {
        let same = |wanted, found| agree(&wanted, &found, false, "").is_ok();
        assert!(same(json!({"a": 1.0}), json!({"a": 1.000_000_1, "b": 2})));
        assert!(!same(json!({"a": 1.0}), json!({"a": 1.000_01})));
        assert!(!same(json!({"a": 4_000_000_000u32}), json!({"a": 4_000_000_001u32})));
        assert!(!same(json!({"a": null}), json!({})));
        assert!(!same(json!({"data": {"x": {}}}), json!({"data": {"x": {"b": 2}}})));
        assert!(!same(json!([1]), json!([1, 2])));
    }
}
