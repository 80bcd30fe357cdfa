//! `wirestack read`

use futures_util::{StreamExt, stream};
use wirestack_plugin::{Error, Reading, Result, cli::Ui, select};

use super::Target;

#[derive(clap::Args)]
pub(crate) struct Read {
    #[command(flatten)]
    target: Target,
    /// Names or globs; `wirestack list` shows the names
    #[arg(required = true, value_name = "POINT")]
    points: Vec<String>,
}

impl Read {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let endpoint = self.target.endpoint()?;
        let device = endpoint.open()?;
        let mut points = Vec::new();
        for pattern in &self.points {
            match select(&*device, pattern).await {
                Ok(names) => points.extend(names),
                Err(error) => ui.error(Some(pattern), &error),
            }
        }
        let width = name_width(&points);
        let mut outcomes = stream::iter(&points)
            .map(|point| device.read(point))
            .buffered(endpoint.settings().window().into());
        // Once the device is unreachable, the remaining points fail without further tries.
        let mut unreachable = None;
        for point in points.iter().take_while(|_| !ui.is_closed()) {
            let outcome = match &unreachable {
                Some(error) => Some(Err(Error::clone(error))),
                None => outcomes.next().await,
            };
            let Some(outcome) = outcome else { break };
            show(ui, point, width, &outcome);
            unreachable = outcome.err().filter(|error| matches!(error, Error::Unreachable(..)));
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
        Ok(reading) => {
            ui.emit(&Reading::report(point, outcome), format_args!("{point:width$}  {reading}"))
        }
        Err(error) => ui.error(Some(point), error),
    }
}
