//! `wirestack decode`

use std::io::{Cursor, ErrorKind, Read};

use wirestack_core::{hex, text};
use wirestack_plugin::{Error, Json, Record, Result, capture, cli::Ui, files};

use super::Conversion;

#[derive(clap::Args)]
pub(crate) struct Decode {
    #[command(flatten)]
    conversion: Conversion,
    /// In a pcap or pcapng file, only the connections to this TCP port
    #[arg(long)]
    port: Option<u16>,
}

/// Ends the input once nobody reads the output.
struct WhileWanted<'a, R>(&'a Ui, R);

impl<R: Read> Read for WhileWanted<'_, R> {
    fn read(&mut self, buffer: &mut [u8]) -> std::io::Result<usize> {
        if self.0.is_closed() { Ok(0) } else { self.1.read(buffer) }
    }
}

pub(super) fn run(Decode { conversion, port }: &Decode, ui: &Ui) -> Result<()> {
    let (driver, options) = conversion.driver()?;
    let mut decoder = driver.decoder(&options)?;
    let mut input = capture::unpacked(files::open(&conversion.file)?)
        .map_err(|error| files::unreadable(&conversion.file, &error))?;
    let mut start = Vec::new();
    input
        .by_ref()
        .take(4)
        .read_to_end(&mut start)
        .map_err(|error| files::unreadable(&conversion.file, &error))?;
    // Hex text may begin with the same blank lines as a pcapng file.
    let is_capture = !conversion.hex && capture::is_capture(&start);
    let mut input = Cursor::new(start).chain(input);
    if is_capture {
        match capture::decode(WhileWanted(ui, input), driver, &options, *port, |record| {
            show(ui, &record)
        }) {
            Err(error) if !ui.is_closed() => return Err(error.at(conversion.file.display())),
            Ok(count @ 1..) => ui.note(format_args!(
                "{count} TCP streams held no sound frame; --port shows the damage in one"
            )),
            _ => {}
        }
        return Ok(());
    } else if port.is_some() {
        return Err(Error::input("--port is for pcap and pcapng files, and this is neither"));
    }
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
