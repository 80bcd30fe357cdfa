//! The live table.

use std::{collections::VecDeque, time::Duration};

use console::{Term, style, truncate_str};
use tokio::time::Instant;
use wirestack_core::{duration, text::printable};
use wirestack_plugin::{Error, Reading, Result, cli::Ui};

const BARS: [char; 8] = ['▁', '▂', '▃', '▄', '▅', '▆', '▇', '█'];
const HISTORY: usize = 24;
/// How many of the latest events stand below the values.
const EVENTS: usize = 8;
const MAX_VALUE_WIDTH: usize = 32;

pub(super) struct Table {
    title: String,
    rows: Vec<Row>,
    events: VecDeque<String>,
    shelf_life: Duration,
    lines_drawn: usize,
}

#[derive(Default)]
struct Row {
    point: String,
    last: Option<(Instant, Reading)>,
    error: Option<Error>,
    history: VecDeque<Option<f64>>,
}

impl Table {
    pub(super) fn new(url: &str, every: Duration) -> Self {
        let title = format!("{}, every {}", printable(url), duration::display(every));
        Self { title, rows: Vec::new(), events: VecDeque::new(), shelf_life: every, lines_drawn: 0 }
    }

    pub(super) fn note(&mut self, event: String) {
        if self.events.len() == EVENTS {
            self.events.pop_front();
        }
        self.events.push_back(printable(&event).into());
    }

    pub(super) fn update(
        &mut self,
        point: &str,
        outcome: Result<Reading>,
        now: Instant,
        shelf_life: Duration,
    ) {
        self.shelf_life = shelf_life;
        let index = self.rows.iter().position(|row| row.point == point).unwrap_or_else(|| {
            // A glob has a row only until it can be expanded.
            self.rows.retain(|row| {
                outcome.is_err() || row.last.is_some() || !row.point.contains(['*', '?'])
            });
            self.rows.push(Row { point: point.into(), ..Row::default() });
            self.rows.len() - 1
        });
        let row = &mut self.rows[index];
        if row.history.len() == HISTORY {
            row.history.pop_front();
        }
        row.history.push_back(outcome.as_ref().ok().and_then(Reading::number));
        match outcome {
            Ok(reading) => (row.last, row.error) = (Some((now, reading.rounded())), None),
            Err(error) => row.error = Some(error),
        }
    }

    /// Draws over what it drew last. Nothing wraps or scrolls, so that the count of lines holds.
    pub(super) fn draw(&mut self, ui: &Ui) {
        let (height, width) = Term::stdout().size();
        let mut lines = self.lines(Instant::now());
        let events = self.events.len().min(usize::from(height) / 3);
        let room = usize::from(height).max(4) - 1 - events;
        if lines.len() > room {
            let hidden = lines.split_off(room - 1).len();
            lines.push(format!("… and {hidden} more"));
        }
        lines.extend(self.events.iter().skip(self.events.len() - events).cloned());
        let mut screen = "\x1b[A".repeat(self.lines_drawn);
        for line in &lines {
            screen +=
                &format!("\r{}\x1b[K\n", truncate_str(line, usize::from(width).max(2) - 1, "…"));
        }
        ui.raw((screen + "\x1b[J").as_bytes());
        self.lines_drawn = lines.len();
    }

    fn lines(&self, now: Instant) -> Vec<String> {
        let is_fresh = |row: &Row| {
            row.error.is_none()
                && row.last.as_ref().is_some_and(|(time, _)| now - *time <= self.shelf_life)
        };
        let mut cells = vec![["POINT", "VALUE", "UNIT", "AGE", "TREND"].map(String::from).to_vec()];
        cells.extend(self.rows.iter().map(|row| row.cells(now, is_fresh(row))));
        let mut lines = Ui::align(&cells);
        lines[0] = style(&lines[0]).bold().to_string();
        for (line, _) in lines[1..].iter_mut().zip(&self.rows).filter(|(_, row)| !is_fresh(row)) {
            *line = style(&line).red().to_string();
        }
        lines.insert(0, self.title.clone());
        lines
    }
}

impl Row {
    fn cells(&self, now: Instant, is_fresh: bool) -> Vec<String> {
        let (time, reading) = self.last.as_ref().map(|(time, reading)| (*time, reading)).unzip();
        let value = reading.map(|reading| match reading.label() {
            Some(label) => format!("{} ({label})", reading.text()),
            None => reading.text(),
        });
        let value = match value {
            Some(value) if is_fresh => {
                truncate_str(&printable(&value), MAX_VALUE_WIDTH, "…").into()
            }
            Some(_) => "stale".into(),
            None => "none".into(),
        };
        let age = time.map(|time| duration::display(Duration::from_secs((now - time).as_secs())));
        let trend = self.error.as_ref().map_or_else(|| sparkline(&self.history), Error::to_string);
        vec![
            self.point.clone(),
            value,
            reading.and_then(Reading::unit).unwrap_or_default().into(),
            age.unwrap_or_default(),
            trend,
        ]
    }
}

/// A round without a number leaves a gap.
fn sparkline(history: &VecDeque<Option<f64>>) -> String {
    let (low, high) = history
        .iter()
        .flatten()
        .fold((f64::MAX, f64::MIN), |(low, high), &number| (low.min(number), high.max(number)));
    let bar = |number: f64| {
        BARS[if high > low {
            (((number - low) / (high - low) * 7.0).round() as usize).min(7)
        } else {
            3
        }]
    };
    history.iter().map(|number| number.map_or(' ', bar)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_is_shown_only_while_it_is_fresh() {
        let (start, second) = (Instant::now(), Duration::from_secs(1));
        let mut table = Table::new("x://", second);
        let row = |table: &Table, after: u32| {
            console::strip_ansi_codes(&table.lines(start + second * after)[2])
                .split_whitespace()
                .collect::<Vec<_>>()
                .join(" ")
        };
        for value in [1, 3, 2] {
            table.update("a", Ok(Reading::new(value).with_unit("V")), start, second * 4);
        }
        assert_eq!([row(&table, 4), row(&table, 5)], ["a 2 V 4s ▁█▅", "a stale V 5s ▁█▅"]);
        table.update("a", Err(Error::damaged("\x1b[2Jgone")), start, second * 4);
        assert_eq!(row(&table, 1), "a stale V 1s \\u{1b}[2Jgone");
    }
}
