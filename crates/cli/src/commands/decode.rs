//! `wirestack decode`

use std::io::{ErrorKind, Read};

use wirestack_core::{hex, text};
use wirestack_plugin::{Json, Record, Result, cli::Ui, files};

use super::Conversion;

pub(super) fn run(conversion: &Conversion, ui: &Ui) -> Result<()> {
    let (driver, options) = conversion.driver()?;
    let mut decoder = driver.decoder(&options)?;
    let mut input = files::open(&conversion.file)?;
    let (mut buffer, mut hex) = (vec![0; 64 << 10], conversion.hex.then(HexText::default));
    while !ui.is_closed() {
        let len = match input.read(&mut buffer) {
            Err(error) if error.kind() == ErrorKind::Interrupted => continue,
            read => read.map_err(|error| files::unreadable(&conversion.file, &error))?,
        };
        let bytes = match &mut hex {
            Some(hex) => {
                hex.feed(&buffer[..len]).map_err(|error| error.at(conversion.file.display()))?
            }
            None => &buffer[..len],
        };
        ui.batch(|| decoder.feed(bytes, |record| show(ui, &record)));
        if len == 0 {
            decoder.finish(|record| show(ui, &record));
            break;
        }
    }
    Ok(())
}

/// Turns a stream of hex text, in any encoding, into bytes.
#[derive(Default)]
struct HexText {
    reader: text::Reader,
    parser: hex::Parser,
    bytes: Vec<u8>,
}

impl HexText {
    /// An empty `input` marks the end.
    fn feed(&mut self, input: &[u8]) -> Result<&[u8]> {
        let mut digits = String::new();
        self.reader.feed(input, input.is_empty(), &mut digits)?;
        self.bytes.clear();
        self.parser.feed(&digits, &mut self.bytes)?;
        if input.is_empty() {
            self.parser.finish()?;
        }
        Ok(&self.bytes)
    }
}

fn show(ui: &Ui, record: &Record) {
    if ui.is_json() {
        return ui.record(record);
    }
    let mut line = record.kind().to_owned();
    for (key, value) in
        record.fields().filter(|(key, value)| *key != "kind" && !value.is_null() && *value != "")
    {
        line += &match value {
            Json::String(word) if !word.contains([' ', '"']) => format!(" {key}={word}"),
            value => format!(" {key}={value}"),
        };
    }
    ui.line(line);
}
