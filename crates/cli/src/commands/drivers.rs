//! `wirestack drivers`

use wirestack_plugin::{Endpoint, Key, Record, Result, cli::Ui};

pub(super) fn run(ui: &Ui) -> Result<()> {
    let section = |title: &str, keys: &[Key]| {
        for (index, (key, help)) in keys.iter().enumerate() {
            ui.line(format_args!("  {:<16}{key:<15}{help}", if index == 0 { title } else { "" }));
        }
    };
    for spec in wirestack_plugin::drivers()?.into_iter().map(|driver| driver.spec()) {
        if ui.is_json() {
            let object = |keys: &[Key]| {
                keys.iter().fold(Record::default(), |record, (key, help)| record.with(key, *help))
            };
            ui.record(
                &Record::default()
                    .with("name", spec.name())
                    .with("summary", spec.summary())
                    .with("transports", spec.transports())
                    .with(
                        "options",
                        object(&[Endpoint::COMMON_KEYS, spec.endpoint_keys()].concat()),
                    )
                    .with("record_options", object(spec.record_keys()))
                    .with("simulator_options", object(spec.simulator_keys())),
            );
            continue;
        }
        ui.line(format_args!("{}: {}", spec.name(), spec.summary()));
        ui.line(format_args!("  {:<16}{}", "transports", spec.transports().join(", ")));
        section("endpoint", spec.endpoint_keys());
        section("decode, encode", spec.record_keys());
        section("simulator", spec.simulator_keys());
        ui.line("");
    }
    if !ui.is_json() {
        ui.line("every driver");
        section("endpoint", Endpoint::COMMON_KEYS);
    }
    Ok(())
}
