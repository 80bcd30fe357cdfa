//! `wirestack encode`

use wirestack_core::hex;
use wirestack_plugin::{Error, Record, Result, cli::Ui, files};

use super::Conversion;

pub(super) fn run(conversion: &Conversion, ui: &Ui) -> Result<()> {
    let (driver, options) = conversion.driver()?;
    let mut encoder = driver.encoder(&options)?;
    // The output may go to a device, so nothing is printed unless every record is sound.
    let frames = files::parse(&conversion.file, |source| {
        let (mut records, mut frames) =
            (serde_json::Deserializer::from_str(source).into_iter::<Record>(), Vec::new());
        while let Some(record) = records
            .next()
            .transpose()
            .map_err(|error| Error::input(format!("not a JSON record: {error}")))?
        {
            // Skipping these lets the output of `decode` be piped in.
            if record.kind() != "error" {
                let line = || source[..records.byte_offset()].lines().count();
                frames.push(
                    encoder
                        .encode(&record)
                        .map_err(|error| error.at(format_args!("line {}", line())))?,
                );
            }
        }
        Ok(frames)
    })?;
    ui.batch(|| {
        frames.iter().for_each(|frame| {
            if conversion.hex { ui.line(hex::encode(frame)) } else { ui.raw(frame) }
        })
    });
    Ok(())
}
