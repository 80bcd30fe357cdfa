//! `wirestack rct …`

use std::{ops::RangeInclusive, path::PathBuf, time::Duration};

use clap::{Args, Parser};
use wirestack_core::{Error, Result, duration};
use wirestack_plugin::{
    Record,
    cli::{Command, Plot, Progress, Ui},
};
use wirestack_rct::WallTime;
use wirestack_transport::Listener;

use crate::{Client, Proxy, records, wall_clock};

/// RCT Power inverters: history, events and a proxy
#[derive(Parser)]
#[command(name = "rct", after_help = "Example:\n  wirestack rct events rct+sim://")]
enum Rct {
    /// Print a logged series as CSV or JSON, or plot it
    #[command(
        after_help = "Example:\n  wirestack rct history rct+sim:// logger.minutes_soc_log_ts --from 2d"
    )]
    History {
        /// The inverter, such as rct://inverter.local
        url: String,
        /// A time series; `wirestack list URL 'logger.*'` shows them
        object: String,
        #[command(flatten)]
        times: Times,
        /// Draw it as SVG instead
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
        /// Pass on writes, unchecked; queries of the logger always pass
        #[arg(long)]
        allow_writes: bool,
    },
}

wirestack_plugin::register_command!(Rct);

#[derive(Args)]
struct Times {
    /// The start on the inverter's wall clock, such as 2026-06-21 or 2026-06-21T14:30, or how long ago, such as 2d [default: a span that suits the series, or every event]
    #[arg(long, value_parser = wall_time)]
    from: Option<WallTime>,
    /// The end, written the same way; a date alone means its 00:00 [default: now]
    #[arg(long, value_parser = wall_time)]
    to: Option<WallTime>,
}

fn wall_time(text: &str) -> Result<WallTime> {
    match duration::parse(text) {
        // A bare number could be a year, a date or Unix time, so it is not taken for seconds.
        Ok(ago) if text.contains(char::is_alphabetic) => {
            Ok(WallTime(wall_clock().0.saturating_sub(ago.as_secs() as u32)))
        }
        _ if text.eq_ignore_ascii_case("now") => Ok(wall_clock()),
        _ => text
            .parse()
            .map_err(|error| Error::input(format!("{error}; an age is written like 7d"))),
    }
}

impl Times {
    /// The range, `default_length` seconds long if it has no start, and a bar that follows a query through it.
    fn resolve(
        &self,
        default_length: u32,
    ) -> (RangeInclusive<WallTime>, impl FnMut(WallTime) + use<>) {
        let to = self.to.unwrap_or_else(wall_clock);
        let from = self.from.unwrap_or(WallTime(to.0.saturating_sub(default_length)));
        let bar = Progress::new("reading the logger");
        (from..=to, move |reached: WallTime| {
            bar.set(to.0.saturating_sub(reached.0).into(), to.0.saturating_sub(from.0).into())
        })
    }
}

impl Command for Rct {
    async fn run(self, ui: &Ui) -> Result<()> {
        match self {
            Self::History { url, object, times, plot, csv: _ } => {
                history(ui, &Client::open(&url)?, &object, &times, plot).await
            }
            Self::Proxy { url, listen, cache, allow_writes } => {
                let proxy = Proxy::open(&url)?.with_cache(cache).allow_writes(allow_writes);
                let listener = Listener::bind(&listen).await?;
                let endpoint = format!("rct://{}", listener.address());
                ui.emit(&Record::default().with("endpoint", endpoint.as_str()), &endpoint);
                proxy.listen(listener).await;
                Ok(())
            }
            Self::Events { url, times } => {
                let (range, progress) = times.resolve(u32::MAX);
                let entries = Client::open(&url)?.event_log(range, progress).await?;
                ui.table(
                    &["time", "end", "code", "name", "detail"],
                    &entries.iter().map(records::log_entry).collect::<Vec<_>>(),
                );
                Ok(())
            }
        }
    }
}

async fn history(
    ui: &Ui,
    client: &Client,
    object: &str,
    times: &Times,
    plot: Option<PathBuf>,
) -> Result<()> {
    let spans = [("logger.day_", 31), ("logger.month_", 366), ("logger.year_", 7305)];
    let days = spans.iter().find(|(prefix, _)| object.starts_with(prefix)).map_or(1, |span| span.1);
    let (range, progress) = times.resolve(days * 86_400);
    let samples = client.history(object, range.clone(), progress).await?;
    let object = client.table().resolve(object)?;
    if samples.is_empty() {
        ui.warn(format_args!("nothing was logged from {} to {}", range.start(), range.end()));
    }
    if let Some(path) = &plot {
        let mut chart = Plot::new(object.name(), object.unit().unwrap_or_default());
        chart.add(
            object.name(),
            samples.iter().map(|sample| (sample.time.0.into(), sample.value.into())),
        );
        chart.save(path, |time| WallTime(time as u32).to_string()[..16].replace('T', " "))?;
        ui.note(format_args!("plotted {} points in {}", samples.len(), path.display()));
    }
    let rows = samples.iter().map(records::sample);
    ui.batch(|| {
        if ui.is_json() {
            rows.for_each(|row: Record| {
                ui.record(&row.with("point", object.name()).with("unit", object.unit()))
            });
        } else if plot.is_none() {
            ui.line("time,value");
            rows.for_each(|row| ui.csv(&["time", "value"], &row));
        }
    });
    Ok(())
}
