//! `wirestack discover`

use std::time::Duration;

use futures_util::future::join_all;
use wirestack_core::duration;
use wirestack_plugin::{Record, Result, cli::Ui};

#[derive(clap::Args)]
pub(crate) struct Discover {
    /// How long to listen for answers
    #[arg(long, alias = "timeout", default_value = "2s", value_parser = duration::parse)]
    wait: Duration,
}

impl Discover {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let drivers = wirestack_plugin::drivers()?;
        let mut records = Vec::new();
        for (driver, outcome) in drivers
            .iter()
            .zip(join_all(drivers.iter().map(|driver| driver.discover(self.wait))).await)
        {
            let name = driver.spec().name();
            match outcome {
                Ok(devices) => records.extend(devices.into_iter().map(|found| {
                    Record::default()
                        .with("driver", name)
                        .with("endpoint", found.endpoint)
                        .with("model", found.model)
                        .with("id", found.id)
                })),
                Err(error) => ui.error(None, &error.at(name)),
            }
        }
        if records.is_empty() {
            ui.note("no devices found");
        } else {
            ui.table(&["endpoint", "model", "id"], &records);
        }
        Ok(())
    }
}
