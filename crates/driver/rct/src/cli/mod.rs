//! `wirestack rct …`

mod battery;
mod history;

use std::{path::PathBuf, time::Duration};

use clap::Parser;
use wirestack_core::{Result, duration};
use wirestack_plugin::{
    Endpoint, Record,
    cli::{Command, Ui},
};
use wirestack_transport::Listener;

use crate::{
    Client, Partial, Proxy,
    battery::{Battery, Status},
    records,
};
use history::Times;

/// RCT Power inverters: battery control, history, events and a proxy
#[derive(Parser)]
#[command(name = "rct", after_help = "Example:\n  wirestack rct events rct+sim://")]
enum Rct {
    /// Hold, charge or discharge the battery for a while, and hand it back
    #[command(after_help = "Example:\n  wirestack rct battery rct+sim:// hold --for 1s --yes")]
    Battery(battery::Arguments),
    /// List the voltage and temperature of every battery cell
    #[command(after_help = "Example:\n  wirestack rct cells rct+sim://")]
    Cells {
        /// The inverter, such as rct://inverter.local
        url: String,
    },
    /// List the other inverters of a plant, with the addresses for ?plant=
    #[command(after_help = "Example:\n  wirestack rct followers rct+sim://")]
    Followers {
        /// The leading inverter, such as rct://inverter.local
        url: String,
    },
    /// Save the inverter's settings to its flash, so that they outlast a reboot
    #[command(after_help = "Example:\n  wirestack rct save rct+sim://")]
    Save {
        /// The inverter, such as rct://inverter.local
        url: String,
    },
    /// Print logged series as CSV or JSON, or plot them
    #[command(
        after_help = "Example:\n  wirestack rct history rct+sim:// logger.minutes_soc_log_ts --from 2d"
    )]
    History {
        /// The inverter, such as rct://inverter.local
        url: String,
        /// One or more time series; `wirestack list URL 'logger.*'` shows them
        #[arg(required = true, value_name = "OBJECT")]
        objects: Vec<String>,
        #[command(flatten)]
        times: Times,
        /// Draw them as SVG instead
        #[arg(long, value_name = "FILE.svg")]
        plot: Option<PathBuf>,
        /// Print CSV, which is the default
        #[arg(long)]
        csv: bool,
    },
    /// List the faults and changes in the inverter's event table
    #[command(after_help = "Example:\n  wirestack rct events rct+sim:// --from 7d")]
    Events {
        /// The inverter, such as rct://inverter.local
        url: String,
        #[command(flatten)]
        times: Times,
    },
    /// Share one connection among programs; the first line of output is the endpoint for them
    #[command(
        after_help = "Example:\n  wirestack rct proxy rct+sim:// --listen 127.0.0.1:8899 --cache 1s"
    )]
    Proxy {
        /// The inverter, such as rct://inverter.local
        url: String,
        /// Where to listen, as HOST:PORT; a port alone means loopback
        #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:8899")]
        listen: String,
        /// Answer a read from memory for this long; any write empties the cache
        #[arg(long, default_value = "0s", value_parser = duration::parse)]
        cache: Duration,
        /// Pass on writes without guards, and repeat lost ones of settings; queries of the logger always pass
        #[arg(long)]
        allow_writes: bool,
        /// Do not send a zero byte to a client that is silent for 2 s; evcc needs that byte
        #[arg(long)]
        no_greeting: bool,
    },
}

wirestack_plugin::register_command!(Rct);

impl Command for Rct {
    async fn run(self, ui: &Ui) -> Result<()> {
        match self {
            Self::Battery(arguments) => arguments.run(ui).await,
            Self::Cells { url } => cells(ui, &Client::open(&url)?).await,
            Self::Followers { url } => followers(ui, &Client::open(&url)?).await,
            Self::Save { url } => save(ui, &url.parse()?).await,
            Self::History { url, objects, times, plot, csv: _ } => {
                history::series(ui, &Client::open(&url)?, &objects, &times, plot).await
            }
            Self::Events { url, times } => history::events(ui, &Client::open(&url)?, &times).await,
            Self::Proxy { url, listen, cache, allow_writes, no_greeting } => {
                let proxy = Proxy::open(&url)?
                    .with_cache(cache)
                    .allow_writes(allow_writes)
                    .with_greeting(!no_greeting);
                let listener = Listener::bind(&listen).await?;
                let endpoint = format!("rct://{}", listener.address());
                ui.emit(&Record::default().with("endpoint", endpoint.as_str()), &endpoint);
                proxy.listen(listener).await;
                Ok(())
            }
        }
    }
}

async fn cells(ui: &Ui, client: &Client) -> Result<()> {
    let Partial { rows: modules, error } = client.modules().await?;
    let mut rows = Vec::new();
    for module in &modules {
        for (cell, number) in module.cells.iter().zip(1..) {
            let place = Record::default()
                .with("tower", module.tower)
                .with("module", module.number)
                .with("serial", module.serial.as_str())
                .with("cell", number);
            rows.push(
                place
                    .with("millivolts", cell.millivolts)
                    .with("celsius", cell.celsius)
                    .with("status", cell.status),
            );
        }
    }
    ui.table(&["tower", "module", "serial", "cell", "millivolts", "celsius", "status"], &rows);
    let millivolts = || modules.iter().flat_map(|module| &module.cells).map(|cell| cell.millivolts);
    match millivolts().min().zip(millivolts().max()) {
        Some((low, high)) => {
            ui.note(format_args!("lowest {low} mV, highest {high} mV, spread {} mV", high - low))
        }
        None => ui.note("the inverter names no battery module"),
    }
    error.map_or(Ok(()), Err)
}

async fn followers(ui: &Ui, client: &Client) -> Result<()> {
    let Partial { rows, error } = client.followers().await?;
    for (index, follower) in rows.iter().enumerate() {
        if index > 0 && !ui.is_json() {
            ui.line("");
        }
        ui.details(
            &records::plant_device(follower)
                .with("option", format!("?plant={}", follower.address.0)),
        );
    }
    if rows.is_empty() && error.is_none() {
        ui.note("the inverter has no followers");
    }
    error.map_or(Ok(()), |error| Err(error.at("the list may be incomplete")))
}

async fn save(ui: &Ui, endpoint: &Endpoint) -> Result<()> {
    let client = Client::from_endpoint(endpoint)?;
    if Battery::configured(client.clone(), endpoint.options()).status().await? != Status::Automatic
    {
        ui.safety()
            .guard("the battery is taken over, and saving would make that outlast a reboot")?;
    }
    client.save_settings().await?;
    ui.emit(
        &Record::new("save").with("requested", true),
        "the inverter has taken the request to save; it never reports the result",
    );
    Ok(())
}
