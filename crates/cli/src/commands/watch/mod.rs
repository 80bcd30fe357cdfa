//! `wirestack watch`

mod events;
mod table;

use std::{
    cell::{Cell, RefCell},
    time::Duration,
};

use tokio::time::{Instant, MissedTickBehavior, interval};
use wirestack_core::duration;
use wirestack_plugin::{
    Device, Endpoint, Error, Poller, Reading, Record, Result,
    cli::{Ui, timestamp},
};

use super::{Target, read::name_width};
use table::Table;

const REDRAW: Duration = Duration::from_millis(250);
const COLUMNS: [&str; 5] = ["time", "point", "value", "unit", "error"];

#[derive(clap::Args)]
pub(crate) struct Watch {
    #[command(flatten)]
    target: Target,
    /// Names or globs; `wirestack list` shows the names
    #[arg(required = true, value_name = "POINT")]
    points: Vec<String>,
    /// The time from one poll to the next
    #[arg(long, default_value = "5s", value_parser = period)]
    every: Duration,
    /// Stop after so many polls; the exit code is that of the last
    #[arg(long, value_parser = clap::value_parser!(u64).range(1..))]
    count: Option<u64>,
    /// Print CSV
    #[arg(long, conflicts_with = "json")]
    csv: bool,
    /// Also show the device's log, and whatever else it says unasked
    #[arg(long)]
    logs: bool,
}

fn period(text: &str) -> Result<Duration> {
    Some(duration::parse(text)?)
        .filter(|every| every.as_millis() > 0)
        .ok_or_else(|| Error::input("it must be at least 1ms"))
}

impl Watch {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let endpoint = self.target.endpoint()?;
        let device = endpoint.open()?;
        let events = match self.logs.then(|| device.events()) {
            Some(None) => return Err(Error::input("this driver reports no log and no events")),
            events => events.flatten(),
        };
        if !ui.is_live() || self.csv {
            let header = Cell::new(self.csv.then(|| COLUMNS.join(",")));
            let print_header = || header.take().into_iter().for_each(|header| ui.line(header));
            let row = |point: &str, outcome, _| {
                print_header();
                self.print_row(ui, point, &outcome);
            };
            let event = |record| {
                print_header();
                self.print_event(ui, record);
            };
            return tokio::select! {
                outcome = self.poll(ui, &endpoint, &*device, row) => outcome,
                never = events::follow(events, event) => match never {},
            };
        }
        let table = RefCell::new(Table::new(&self.target.url, self.every));
        let redraw = async {
            loop {
                tokio::time::sleep(REDRAW).await;
                table.borrow_mut().draw(ui);
            }
        };
        let update = |point: &str, outcome, shelf_life| {
            table.borrow_mut().update(point, outcome, Instant::now(), shelf_life);
        };
        let note =
            |record| table.borrow_mut().note(format!("{}  {}", timestamp(), events::line(&record)));
        let outcome = tokio::select! {
            outcome = self.poll(ui, &endpoint, &*device, update) => outcome,
            outcome = redraw => outcome,
            never = events::follow(events, note) => match never {},
        };
        table.borrow_mut().draw(ui);
        outcome
    }

    /// Hands `show` each outcome, with how long a value stays fresh.
    async fn poll(
        &self,
        ui: &Ui,
        endpoint: &Endpoint,
        device: &dyn Device,
        mut show: impl FnMut(&str, Result<Reading>, Duration),
    ) -> Result<()> {
        let mut poller = Poller::new(&self.points, endpoint.settings());
        let (mut ticks, mut has_failed) = (interval(self.every), false);
        ticks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        for round in (0..self.count.unwrap_or(u64::MAX)).take_while(|_| !ui.is_closed()) {
            ticks.tick().await;
            let (shelf_life, mut mistake) = (poller.shelf_life(self.every), None);
            has_failed = false;
            let take = |point: &str, outcome: Result<Reading>| match outcome {
                // Later on, an unknown point is one that the device has lost.
                Err(error) if round == 0 && error.is_input() => _ = mistake.get_or_insert(error),
                outcome => {
                    has_failed |= outcome.is_err();
                    show(point, outcome, shelf_life);
                }
            };
            poller.round(device, take).await;
            mistake.map_or(Ok(()), Err)?;
        }
        if has_failed {
            ui.fail();
        }
        Ok(())
    }

    /// In CSV, an event is a row whose point is its kind in brackets.
    fn print_event(&self, ui: &Ui, record: Record) {
        let (time, line) = (timestamp(), events::line(&record));
        if self.csv {
            let row =
                Record::default().with("time", time).with("point", format!("({})", record.kind()));
            ui.csv(&COLUMNS, &row.with("value", events::text(&record)));
        } else {
            ui.emit(&record.with("time", time.as_str()), format_args!("{time}  {line}"));
        }
    }

    fn print_row(&self, ui: &Ui, point: &str, outcome: &Result<Reading>) {
        let time = timestamp();
        let record = Reading::report(point, outcome).with("time", time.as_str());
        let width = name_width(&self.points);
        match outcome {
            _ if self.csv => ui
                .csv(&COLUMNS, &record.with("error", outcome.as_ref().err().map(Error::to_string))),
            Ok(reading) => ui.emit(&record, format_args!("{time}  {point:width$}  {reading}")),
            Err(error) => ui.emit(&record, format_args!("{time}  {point:width$}  error: {error}")),
        }
    }
}
