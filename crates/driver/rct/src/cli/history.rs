//! `wirestack rct history` and `wirestack rct events`

use std::{
    collections::BTreeMap,
    ops::RangeInclusive,
    path::{Path, PathBuf},
};

use clap::Args;
use wirestack_core::{Error, Result, duration, text};
use wirestack_plugin::{
    Record,
    cli::{Plot, Progress, Ui},
};
use wirestack_rct::{Object, Sample, WallTime};

use crate::{Client, history::Period, records};

const DAY: u32 = 86_400;

#[derive(Clone, Copy)]
enum Moment {
    At(WallTime),
    SecondsAgo(u32),
}

#[derive(Args)]
pub(super) struct Times {
    /// The start on the inverter's wall clock, such as 2026-06-21 or 2026-06-21T14:30, or how long ago, such as 2d [default: a span that suits the series, or every event]
    #[arg(long, value_parser = moment)]
    from: Option<Moment>,
    /// The end, written the same way; a date alone means its 00:00 [default: now]
    #[arg(long, value_parser = moment)]
    to: Option<Moment>,
}

fn moment(text: &str) -> Result<Moment> {
    match duration::parse(text) {
        // A bare number could be a year, a date or Unix time, so it is not taken for seconds.
        Ok(ago) if text.contains(char::is_alphabetic) => {
            Ok(Moment::SecondsAgo(ago.as_secs().try_into().unwrap_or(u32::MAX)))
        }
        _ if text.eq_ignore_ascii_case("now") => Ok(Moment::SecondsAgo(0)),
        _ => text
            .parse()
            .map(Moment::At)
            .map_err(|error| Error::input(format!("{error}; an age is written like 7d"))),
    }
}

impl Times {
    /// The range, `default_length` seconds long if it has no start.
    async fn resolve(
        &self,
        client: &Client,
        default_length: u32,
    ) -> Result<RangeInclusive<WallTime>> {
        let now = match (self.from, self.to) {
            (None | Some(Moment::At(_)), Some(Moment::At(end))) => end,
            _ => client.clock().await?,
        };
        let place = |moment| match moment {
            Moment::At(time) => time,
            Moment::SecondsAgo(seconds) => WallTime(now.0.saturating_sub(seconds)),
        };
        let to = self.to.map_or(now, place);
        Ok(self.from.map_or(WallTime(to.0.saturating_sub(default_length)), place)..=to)
    }
}

/// A bar that follows a query back through a range.
fn progress(range: &RangeInclusive<WallTime>) -> impl FnMut(WallTime) + use<> {
    let (from, to) = (range.start().0, range.end().0);
    let bar = Progress::new("reading the logger");
    move |reached| bar.set(to.saturating_sub(reached.0).into(), to.saturating_sub(from).into())
}

pub(super) async fn events(ui: &Ui, client: &Client, times: &Times) -> Result<()> {
    let range = times.resolve(client, u32::MAX).await?;
    let entries = client.events_so_far(range.clone(), progress(&range)).await?;
    let rows: Vec<_> = entries.rows.iter().map(records::log_entry).collect();
    if !rows.is_empty() || entries.error.is_none() {
        ui.table(&["time", "end", "code", "name", "detail"], &rows);
    }
    entries.whole().map(drop)
}

struct Series {
    object: Object,
    samples: Vec<Sample>,
}

pub(super) async fn series(
    ui: &Ui,
    client: &Client,
    names: &[String],
    times: &Times,
    plot: Option<PathBuf>,
) -> Result<()> {
    let objects =
        names.iter().map(|name| client.resolve_series(name)).collect::<Result<Vec<_>>>()?;
    plot.as_deref().map(Plot::check_path).transpose()?;
    let usual_days = |object| match Period::of(object) {
        None => 1,
        Some(Period::Day) => 31,
        Some(Period::Month) => 366,
        Some(Period::Year) => 7305,
    };
    // The shortest, since years of a minute series would take very long.
    let range =
        times.resolve(client, objects.iter().map(usual_days).min().unwrap_or(1) * DAY).await?;
    let mut all = Vec::new();
    let mut failure = None;
    for (name, object) in names.iter().zip(objects) {
        let read = client.series(name, range.clone(), progress(&range)).await?;
        if read.rows.is_empty() && read.error.is_none() {
            ui.warn(format_args!(
                "{name}: nothing was logged from {} to {}",
                range.start(),
                range.end()
            ));
        }
        failure = failure.or(read.error);
        all.push(Series { object, samples: read.rows });
    }
    if failure.is_none() || all.iter().any(|series| !series.samples.is_empty()) {
        if let Some(path) = &plot {
            draw(&all, path)?;
            let count: usize = all.iter().map(|series| series.samples.len()).sum();
            ui.note(format_args!("plotted {count} points in {}", path.display()));
        }
        ui.batch(|| match (ui.is_json(), &plot) {
            (true, _) => print_json(ui, &all),
            (false, None) => print_csv(ui, &all),
            (false, Some(_)) => {}
        });
    }
    failure.map_or(Ok(()), Err)
}

fn print_json(ui: &Ui, all: &[Series]) {
    for Series { object, samples } in all {
        for sample in samples {
            ui.record(
                &records::sample(sample).with("point", object.name()).with("unit", object.unit()),
            );
        }
    }
}

fn heading(name: &str, unit: Option<&str>) -> String {
    unit.map_or_else(|| name.into(), |unit| format!("{name} ({unit})"))
}

/// One series has the columns `time` and `value`. Several have a column each, named with its unit.
fn print_csv(ui: &Ui, all: &[Series]) {
    if let [only] = all {
        ui.line("time,value");
        return only
            .samples
            .iter()
            .for_each(|sample| ui.csv(&["time", "value"], &records::sample(sample)));
    }
    let headings: Vec<_> =
        all.iter().map(|series| heading(series.object.name(), series.object.unit())).collect();
    let mut rows = BTreeMap::new();
    for (series, key) in all.iter().zip(&headings) {
        for sample in &series.samples {
            let row = rows
                .remove(&sample.time)
                .unwrap_or_else(|| Record::default().with("time", sample.time.to_string()));
            rows.insert(sample.time, row.with(key, text::widen(sample.value)));
        }
    }
    let keys: Vec<_> = ["time"].into_iter().chain(headings.iter().map(String::as_str)).collect();
    ui.csv(&keys, &keys.iter().fold(Record::default(), |header, key| header.with(key, *key)));
    rows.values().for_each(|row| ui.csv(&keys, row));
}

/// The unit in which people read a series, and the factor to it.
fn shown_unit(object: &Object) -> (Option<&str>, f64) {
    match object.unit() {
        Some("ratio") => (Some("%"), 100.0),
        Some("Wh") => (Some("kWh"), 0.001),
        unit => (unit, 1.0),
    }
}

fn draw(all: &[Series], path: &Path) -> Result<()> {
    let Some(first) = all.first().map(|series| &series.object) else { return Ok(()) };
    let period = Period::of(first)
        .filter(|period| all.iter().all(|series| Period::of(&series.object) == Some(*period)));
    let has_one_unit = all.iter().all(|series| series.object.unit() == first.unit());
    let title = if all.len() == 1 { first.name() } else { "History" };
    let mut chart = Plot::new(title, shown_unit(first).0.unwrap_or_default());
    if !has_one_unit {
        chart = chart.stacked();
    }
    let length = period.map(|period| match period {
        Period::Day => DAY,
        Period::Month => 30 * DAY,
        Period::Year => 365 * DAY,
    });
    if let Some(length) = length {
        chart = chart.with_bars(length / 5 * 4);
    }
    for Series { object, samples } in all {
        let (unit, factor) = shown_unit(object);
        // A day's bar stands over the tick of its date, and a longer period's over its middle.
        let place = |time: u32| match length {
            None => time,
            Some(DAY) => time - time % DAY,
            Some(length) => time.saturating_sub(length / 2),
        };
        let name = object.name().trim_start_matches("logger.").trim_end_matches("_log_ts");
        chart.add(
            &heading(name, unit),
            samples
                .iter()
                .map(|sample| (place(sample.time.0).into(), f64::from(sample.value) * factor)),
        );
    }
    chart.save(path, |time| {
        let time = WallTime(time.try_into().unwrap_or(0));
        period.map_or_else(|| time.to_string()[..16].replace('T', " "), |period| period.name(time))
    })
}
