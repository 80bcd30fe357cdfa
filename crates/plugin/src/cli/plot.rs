//! Line charts over time, as SVG.

use std::path::Path;

use plotters::{
    coord::{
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

/// A chart of one or more series.
#[derive(Debug, Clone)]
pub struct Plot {
    title: String,
    unit: String,
    series: Vec<(String, Vec<(i64, f64)>)>,
}

impl Plot {
    /// An empty chart, whose value axis is labelled `unit`.
    pub fn new(title: &str, unit: &str) -> Self {
        Self { title: printable(title).into(), unit: printable(unit).into(), series: Vec::new() }
    }

    /// Adds a line through points of seconds and value. A value that is not finite leaves a gap.
    pub fn add(&mut self, name: &str, points: impl IntoIterator<Item = (i64, f64)>) {
        self.series.push((printable(name).into(), points.into_iter().collect()));
    }

    /// Writes the chart, with the time axis labelled by `show_time`.
    pub fn save(&self, path: &Path, show_time: impl Fn(i64) -> String) -> Result<()> {
        let is_named =
            |other: &&str| path.extension().is_some_and(|own| own.eq_ignore_ascii_case(other));
        if ["png", "jpg", "jpeg", "gif", "pdf"].iter().any(is_named) {
            return Err(Error::input("a plot is SVG; end its name in .svg").at(path.display()));
        }
        files::write(
            path,
            self.svg(&show_time)
                .map_err(|error| Error::input(format!("cannot draw the plot: {error}")))?
                .as_bytes(),
        )
    }

    fn svg(&self, show_time: &dyn Fn(i64) -> String) -> Result<String, Box<dyn std::error::Error>> {
        let points = || {
            self.series.iter().flat_map(|(_, points)| points).filter(|point| point.1.is_finite())
        };
        let times = || self.series.iter().flat_map(|(_, points)| points).map(|point| point.0);
        let (start, end) = times().min().zip(times().max()).unwrap_or_default();
        let values = || points().map(|point| point.1);
        let (low, high) =
            values().reduce(f64::min).zip(values().reduce(f64::max)).unwrap_or((0.0, 1.0));
        let margin = ((high - low) * 0.08).max(high.abs() * 0.01).max(0.01);

        let mut svg = String::new();
        let area = SVGBackend::with_string(&mut svg, (1100, 520)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut chart = ChartBuilder::on(&area)
            .caption(&self.title, ("sans-serif", 22))
            .margin(16)
            .margin_right(60)
            .x_label_area_size(32)
            .y_label_area_size(80)
            .build_cartesian_2d(
                TimeAxis((start..end.max(start + 1)).into()),
                low - margin..high + margin,
            )?;
        chart
            .configure_mesh()
            .max_light_lines(0)
            .bold_line_style(BLACK.mix(0.1))
            .label_style(("sans-serif", 15))
            .x_label_formatter(&|time| show_time(*time))
            .y_desc(&self.unit)
            .draw()?;
        for ((name, points), colour) in self.series.iter().zip(COLOURS.iter().cycle()) {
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
        if self.series.len() > 1 {
            chart
                .configure_series_labels()
                .position(SeriesLabelPosition::UpperLeft)
                .label_font(("sans-serif", 15))
                .background_style(WHITE.mix(0.85))
                .draw()?;
        }
        area.present()?;
        drop((chart, area));
        Ok(svg)
    }
}

/// Seconds, with ticks on whole minutes, hours or days.
struct TimeAxis(RangedCoordi64);

impl Ranged for TimeAxis {
    type FormatOption = DefaultFormatting;
    type ValueType = i64;

    fn map(&self, value: &i64, limit: (i32, i32)) -> i32 {
        self.0.map(value, limit)
    }

    fn key_points<Hint: KeyPointHint>(&self, hint: Hint) -> Vec<i64> {
        let std::ops::Range { start, end } = self.0.range();
        let least = (end - start) / MAX_TICKS + 1;
        let step =
            STEPS.into_iter().find(|&step| step >= least).unwrap_or((least / 86_400 + 1) * 86_400);
        (start.div_euclid(step)..=end.div_euclid(step))
            .map(|tick| tick * step)
            .filter(|&time| time >= start)
            .take(hint.max_num_points())
            .collect()
    }

    fn range(&self) -> std::ops::Range<i64> {
        self.0.range()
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
