//! The `plot` part of a map, in its three generations.

use serde_json::Value;
use wirestack_core::{Error, Result, text::quoted};

use super::{Channel, Waveform, too_large};
use crate::{RegisterMap, number::Scalar};

/// The switch has one byte.
const MAX_PLOTS: usize = 8;

impl Waveform {
    /// Each plot, or what is wrong with it.
    pub(crate) fn all_of(section: &Value, map: &RegisterMap) -> Vec<Result<Self>> {
        let plots = section["plots"].as_array().or(section["fmt"].as_array());
        let plots = plots.into_iter().flatten().take(MAX_PLOTS);
        (0..).zip(plots).map(|(index, plot)| Self::parse(index, plot, section, map)).collect()
    }

    fn parse(index: u8, plot: &Value, section: &Value, map: &RegisterMap) -> Result<Self> {
        let (format, labels) = format_and_labels(plot)?;
        let (counter, letters) = format.split_once('.').unwrap_or((format, ""));
        let (counter, step) = parse_counter(counter)?;
        let (counter_label, labels) =
            labels.split_first().ok_or_else(|| Error::input("it has no labels"))?;
        let switch =
            section["mask"].as_str().ok_or_else(|| Error::input("`plot.mask` is missing"))?;
        let switch = map.resolve(switch)?;
        if switch.size() != 1 {
            return Err(Error::input("`plot.mask` must name a register of one byte"));
        }
        let list = match plot["cfg_reg"].as_str() {
            Some(name) => Some(map.resolve(name)?),
            // Older maps do not name it, but all call it so.
            None => {
                let usual = format!("dbg_raw[{index}]");
                map.registers().iter().find(|register| register.name() == usual).cloned()
            }
        };
        let mut waveform = Self {
            index,
            switch,
            counter_label: (*counter_label).into(),
            counter,
            step,
            channels: Vec::new(),
            sample_size: 0,
            list,
            ranges: None,
            formulas: formulas(plot.get("cal").unwrap_or(&section["cal"][usize::from(index)])),
        };
        if plot["cfg_reg"].is_string() {
            waveform.sample_registers(map, labels)?;
        } else {
            waveform.sample_letters(letters, labels)?;
        }
        waveform.checked()
    }

    /// Takes the layout of an older map, such as `iBiiff`. A digit is a field's width with padding.
    fn sample_letters(&mut self, letters: &str, labels: &[&str]) -> Result<()> {
        let mut letters = letters.chars().filter(|c| !c.is_whitespace() && *c != ',').peekable();
        while let Some(letter) = letters.next() {
            let scalar = Scalar::from_letter(letter)
                .ok_or_else(|| Error::input(format!("{letter:?} is no letter of a number")))?;
            let width = letters.next_if(char::is_ascii_digit).and_then(|digit| digit.to_digit(10));
            let number = self.channels.len();
            let label = labels
                .get(number)
                .map_or_else(|| format!("channel {}", number + 1), |label| (*label).into());
            self.channels.push(Channel { label, scalar, place: self.sample_size });
            self.sample_size += scalar.size.max(width.unwrap_or(0) as usize);
            if self.sample_size > super::MAX_PACKET {
                return Err(too_large());
            }
        }
        Ok(())
    }
}

/// The format, such as `H1` or `I1.iif`, and the labels, of which the first is the counter's.
fn format_and_labels(plot: &Value) -> Result<(&str, Vec<&str>)> {
    let texts = |list| Value::as_array(list).into_iter().flatten().filter_map(Value::as_str);
    let format = plot.get("x_fmt").or(plot.get("fmt")).unwrap_or(plot);
    let found = match format {
        // From October 2025: the format and then the labels, or the labels apart.
        Value::Array(_) => {
            texts(format).next().map(|first| (first, texts(format).skip(1).collect()))
        }
        Value::String(format) if plot["label"].is_array() => {
            Some((format.as_str(), texts(&plot["label"]).collect()))
        }
        // Before that: `I1.if - N, position, speed`.
        Value::String(whole) => whole
            .split_once('-')
            .map(|(format, labels)| (format, labels.split(',').map(str::trim).collect())),
        _ => None,
    };
    let found = found.map(|(format, labels)| (format.trim(), labels));
    found.ok_or_else(|| Error::input("it needs a format and labels"))
}

fn parse_counter(format: &str) -> Result<(Scalar, Option<u32>)> {
    let invalid = || Error::input(format!("the counter {} should be like H1", quoted(format)));
    let mut chars = format.chars();
    let letter = chars.next().filter(|letter| "BHI".contains(*letter));
    let scalar = letter.and_then(Scalar::from_letter).ok_or_else(invalid)?;
    match chars.as_str() {
        "" => Ok((scalar, None)),
        step => Ok((scalar, Some(step.parse().ok().filter(|&step| step > 0).ok_or_else(invalid)?))),
    }
}

/// They are an object by name, or in older maps a list of `name: formula`.
fn formulas(section: &Value) -> Vec<String> {
    let named = section.as_object().into_iter().flatten().map(|(name, _)| name.as_str());
    let listed = section.as_array().into_iter().flatten();
    named
        .chain(listed.filter_map(|line| line.as_str()?.split(':').next()))
        .map(String::from)
        .collect()
}
