//! `wirestack read`

use wirestack_plugin::{Outcomes, Reading, Result, Selector, cli::Ui};

use super::Target;

#[derive(clap::Args)]
pub(crate) struct Read {
    #[command(flatten)]
    target: Target,
    /// Names or globs; `wirestack list` shows the names
    #[arg(required = true, value_name = "POINT")]
    points: Vec<String>,
    /// Show the values that are built into the firmware, not those in use
    #[arg(long)]
    defaults: bool,
}

impl Read {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let endpoint = self.target.endpoint()?;
        let device = endpoint.open()?;
        let mut points = Vec::new();
        let mut selector = Selector::new(&*device);
        for pattern in &self.points {
            match selector.select(pattern).await {
                Ok(names) => points.extend(names),
                Err(error) => ui.error(Some(pattern), &error),
            }
        }
        let width = name_width(&points);
        if self.defaults {
            for point in points.iter().take_while(|_| !ui.is_closed()) {
                let outcome = device.read_default(point).await;
                show(ui, point, width, &outcome);
                if outcome.is_err_and(|error| error.is_transient()) {
                    ui.note("the remaining points were not read");
                    break;
                }
            }
            return Ok(());
        }
        let points: Vec<_> = points.iter().map(String::as_str).collect();
        let mut outcomes = Outcomes::read(&*device, &points, endpoint.settings()).await;
        while !ui.is_closed()
            && let Some((point, outcome)) = outcomes.next().await
        {
            show(ui, point, width, &outcome);
        }
        Ok(())
    }
}

pub(super) fn name_width(points: impl IntoIterator<Item = impl AsRef<str>>) -> usize {
    points.into_iter().map(|point| point.as_ref().chars().count().min(60)).max().unwrap_or(0)
}

pub(super) fn show(ui: &Ui, point: &str, width: usize, outcome: &Result<Reading>) {
    match outcome {
        Ok(reading) if !ui.is_json() && reading.value().is_object() => {
            ui.line(point);
            format!("{:#}", reading.value()).lines().for_each(|line| ui.line(line));
        }
        Ok(reading) if ui.is_live() => {
            ui.line(format_args!("{point:width$}  {}", reading.rounded()))
        }
        Ok(reading) => {
            ui.emit(&Reading::report(point, outcome), format_args!("{point:width$}  {reading}"))
        }
        Err(error) => ui.error(Some(point), error),
    }
}
