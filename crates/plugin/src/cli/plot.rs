//! Charts over time, as SVG.

use std::{ops::Range, path::Path};

use plotters::{
    coord::{
        Shift,
        ranged1d::{DefaultFormatting, KeyPointHint},
        types::RangedCoordi64,
    },
    prelude::*,
};
use wirestack_core::text::printable;

use crate::{Error, Result, files};

const COLOURS: [RGBColor; 6] = [
    RGBColor(0, 114, 178),
    RGBColor(213, 94, 0),
    RGBColor(0, 158, 115),
    RGBColor(204, 121, 167),
    RGBColor(230, 159, 0),
    RGBColor(86, 180, 233),
];
/// Spacings of the time axis that people count in, in seconds.
const STEPS: [i64; 13] =
    [1, 10, 60, 300, 900, 1800, 3600, 7200, 10_800, 21_600, 43_200, 86_400, 172_800];
const MAX_TICKS: i64 = 8;
/// So many labels of marks fit side by side, each with so many characters.
const MAX_MARKS: i64 = 60;
const MAX_LABEL: usize = 56;
/// In pixels, for a stacked chart.
const PANEL_HEIGHT: u32 = 160;

/// A chart of one or more series.
#[derive(Debug, Clone)]
pub struct Plot {
    title: String,
    unit: String,
    series: Vec<(String, Vec<(i64, f64)>)>,
    /// The label of the horizontal axis, if that counts something other than seconds.
    counter: Option<String>,
    is_stacked: bool,
    /// The width of a group of bars, if the series are not drawn as lines.
    bar_width: Option<i64>,
    marks: Vec<(i64, String)>,
}

impl Plot {
    /// An empty chart, whose value axis is labelled `unit`.
    pub fn new(title: &str, unit: &str) -> Self {
        Self {
            title: printable(title).into(),
            unit: printable(unit).into(),
            series: Vec::new(),
            counter: None,
            is_stacked: false,
            bar_width: None,
            marks: Vec::new(),
        }
    }

    /// Makes the horizontal axis a count of this name, in place of seconds.
    #[must_use]
    pub fn over_counter(self, name: &str) -> Self {
        Self { counter: Some(printable(name).into()), ..self }
    }

    /// Gives each series a panel and a scale of its own, for series that differ in unit.
    #[must_use]
    pub fn stacked(self) -> Self {
        Self { is_stacked: true, ..self }
    }

    /// Draws each point as a bar from zero. The bars of one time share `width` seconds around it.
    #[must_use]
    pub fn with_bars(self, width: u32) -> Self {
        Self { bar_width: Some(width.into()), ..self }
    }

    /// Adds a line through points of seconds and value. A value that is not finite leaves a gap.
    pub fn add(&mut self, name: &str, points: impl IntoIterator<Item = (i64, f64)>) {
        self.series.push((printable(name).into(), points.into_iter().collect()));
    }

    /// Draws a labelled line across the chart at a time. Labels that would overlap are joined.
    pub fn mark(&mut self, time: i64, label: &str) {
        self.marks.push((time, printable(label).into()));
    }

    /// The marks in order, with at least `gap` between them.
    fn spaced_marks(&self, gap: i64) -> Vec<(i64, String)> {
        let mut marks = self.marks.clone();
        marks.sort_by_key(|(time, _)| *time);
        marks.dedup_by(|(time, label), (earlier, joined)| {
            let is_near = *time - *earlier <= gap;
            if is_near && !joined.ends_with('…') {
                let has_room = joined.len() + label.len() < MAX_LABEL;
                *joined += &format!(", {}", if has_room { label } else { "…" });
            }
            is_near
        });
        marks
    }

    /// Fails if [`save`](Self::save) could not use this name. Call it before a long recording.
    pub fn check_path(path: &Path) -> Result<()> {
        let is_named =
            |other: &&str| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(other));
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        if ["png", "jpg", "jpeg", "gif", "pdf"].iter().any(is_named) {
            Err(Error::input("a plot is SVG; end its name in .svg").at(path.display()))
        } else if folder.is_some_and(|folder| !folder.is_dir()) {
            Err(Error::input(format!("cannot write {}: there is no such folder", path.display())))
        } else {
            Ok(())
        }
    }

    /// Writes the chart, with the time axis labelled by `show_time`.
    pub fn save(&self, path: &Path, show_time: impl Fn(i64) -> String) -> Result<()> {
        Self::check_path(path)?;
        files::write(
            path,
            self.svg(&show_time)
                .map_err(|error| Error::input(format!("cannot draw the plot: {error}")))?
                .as_bytes(),
        )
    }

    fn svg(&self, show_time: &dyn Fn(i64) -> String) -> Drawn<String> {
        let per_panel = if self.is_stacked { 1 } else { self.series.len().max(1) };
        let count = self.series.len().div_ceil(per_panel).max(1);
        let height = (60 + PANEL_HEIGHT * count as u32).max(520);
        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (1100, height)).into_drawing_area();
        area.fill(&WHITE)?;
        let body = area.margin(12, 8, 16, 60).titled(&self.title, ("sans-serif", 22))?;
        for (index, panel) in body.split_evenly((count, 1)).iter().enumerate() {
            self.draw(
                panel,
                index * per_panel..self.series.len().min((index + 1) * per_panel),
                show_time,
            )?;
        }
        area.present()?;
        drop((body, area));
        Ok(svg)
    }

    /// Draws the series with these indices in one panel.
    fn draw(
        &self,
        panel: &DrawingArea<SVGBackend<'_>, Shift>,
        shown: Range<usize>,
        show_time: &dyn Fn(i64) -> String,
    ) -> Drawn<()> {
        let series = &self.series[shown.clone()];
        let times = || {
            let points = self.series.iter().flat_map(|(_, points)| points).map(|point| point.0);
            points.chain(self.marks.iter().map(|mark| mark.0))
        };
        let (start, end) = times().min().zip(times().max()).unwrap_or_default();
        let room = self.bar_width.unwrap_or(0);
        let (start, end) = (start - room, end + room);
        let values = || {
            let points = series.iter().flat_map(|(_, points)| points);
            // Beyond this, the span of the axis would overflow.
            points
                .map(|point| point.1)
                .filter(|value| value.abs() < 1e300)
                .chain(self.bar_width.map(|_| 0.0))
        };
        let (low, high) =
            values().reduce(f64::min).zip(values().reduce(f64::max)).unwrap_or((0.0, 1.0));
        // Bars fill the chart, so their legend needs room above them.
        let high = high + if room > 0 && series.len() > 1 { (high - low) * 0.2 } else { 0.0 };
        let margin = ((high - low) * 0.08).max(high.abs() * 0.01).max(0.01);
        let axis = TimeAxis {
            range: (start..end.max(start + 1)).into(),
            is_decimal: self.counter.is_some(),
        };
        let is_last = shown.end == self.series.len();

        let mut chart = ChartBuilder::on(panel)
            .margin_top(8)
            .x_label_area_size(if self.counter.is_some() { 44 } else { 32 })
            .y_label_area_size(90)
            .build_cartesian_2d(axis, low - margin..high + margin)?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 15))
            .x_label_formatter(&|time| show_time(*time))
            .x_desc(self.counter.as_deref().filter(|_| is_last).unwrap_or_default())
            .y_labels(if self.is_stacked { 5 } else { 11 })
            .y_desc(series.first().filter(|_| self.is_stacked).map_or(&self.unit, |only| &only.0))
            .draw()?;
        let ink = BLACK.mix(0.55);
        let font = ("sans-serif", 13).into_font().transform(FontTransform::Rotate270).color(&ink);
        for (time, label) in self.spaced_marks((end - start) / MAX_MARKS) {
            let foot = (time, low - margin);
            chart.draw_series([PathElement::new([foot, (time, high + margin)], BLACK.mix(0.3))])?;
            chart
                .draw_series([EmptyElement::at(foot) + Text::new(label, (4, -6), font.clone())])?;
        }
        let colours = COLOURS.iter().cycle().skip(shown.start);
        for (((name, points), colour), index) in series.iter().zip(colours).zip(0..) {
            if let Some(width) = self.bar_width {
                let style = colour.filled();
                let edge = |index: i64| width * index / series.len() as i64 - width / 2;
                let bar = |&(time, value): &(i64, f64)| {
                    Rectangle::new(
                        [(time + edge(index), 0.0), (time + edge(index + 1), value)],
                        style,
                    )
                };
                chart
                    .draw_series(points.iter().filter(|point| point.1.is_finite()).map(bar))?
                    .label(name)
                    .legend(move |(x, y)| Rectangle::new([(x, y - 5), (x + 20, y + 5)], style));
                continue;
            }
            let style = colour.stroke_width(2);
            let runs = points.split(|point| !point.1.is_finite()).filter(|run| !run.is_empty());
            chart.draw_series(
                runs.clone().filter(|run| run.len() == 1).map(|run| Circle::new(run[0], 3, style)),
            )?;
            chart
                .draw_series(runs.map(|run| PathElement::new(run, style)))?
                .label(name)
                .legend(move |(x, y)| PathElement::new([(x, y), (x + 20, y)], style));
        }
        if series.len() > 1 {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperLeft)
                .label_font(("sans-serif", 15))
                .background_style(WHITE.mix(0.85))
                .draw()?;
        }
        Ok(())
    }
}

type Drawn<T> = Result<T, Box<dyn std::error::Error>>;

/// Seconds, with ticks on whole minutes, hours or days; or a count, with ticks on round numbers.
struct TimeAxis {
    range: RangedCoordi64,
    is_decimal: bool,
}

impl Ranged for TimeAxis {
    type FormatOption = DefaultFormatting;
    type ValueType = i64;

    fn map(&self, value: &i64, limit: (i32, i32)) -> i32 {
        self.range.map(value, limit)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<i64> {
        let Range { start, end } = self.range.range();
        let least = (end - start) / MAX_TICKS + 1;
        let is_wide_enough = |step: &i64| *step >= least;
        let step = if self.is_decimal {
            let round = (0..19).flat_map(|power| [1, 2, 5].map(|digit| digit * 10_i64.pow(power)));
            round.into_iter().find(is_wide_enough).unwrap_or(least)
        } else {
            STEPS.into_iter().find(is_wide_enough).unwrap_or((least / 86_400 + 1) * 86_400)
        };
        (start.div_euclid(step)..=end.div_euclid(step))
            .map(|tick| tick * step)
            .filter(|&time| time >= start)
            .take(hint.max_num_points())
            .collect()
    }

    fn range(&self) -> Range<i64> {
        self.range.range()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn names_stay_text() {
        let mut plot = Plot::new("<script>\x07", "a&b");
        plot.add("</text>", [(0, 1.0), (60, f64::NAN), (120, 1.0)]);
        plot.add("other", [(0, 1.0)]);
        let svg = plot.svg(&|time| time.to_string()).unwrap();
        assert!(
            svg.contains("&lt;script&gt;\\u{7}")
                && svg.contains("a&amp;b")
                && svg.contains("&lt;/text&gt;")
        );
    }
}
