//! `wirestack init`

use std::{fmt::Write, path::PathBuf, time::Duration};

use futures_util::future::join_all;
use tokio::time::timeout;
use wirestack_core::text::printable;
use wirestack_plugin::{Endpoint, Error, Point, Record, Result, cli::Ui, files};

use super::draft::{Draft, Outputs, quote};

/// The hints are only a help, so a silent device is not waited for long.
const LIST_TIMEOUT: Duration = Duration::from_secs(4);

#[derive(clap::Args)]
pub(crate) struct Init {
    /// The devices, each as URL or NAME=URL
    #[arg(required = true, value_name = "URL")]
    urls: Vec<String>,
    /// Write to this file, and not to standard output
    #[arg(long, short, value_name = "FILE")]
    output: Option<PathBuf>,
    #[command(flatten)]
    outputs: Outputs,
}

impl Init {
    pub(crate) async fn run(self, ui: &Ui) -> Result<()> {
        let mut draft = Draft::new(&self.urls, &self.outputs);
        draft.gateway().await?;
        if let Some(path) = self.output.as_ref().filter(|path| path.is_file()) {
            ui.confirm(format_args!("replace {}", path.display()))?;
        }
        let lists = join_all(draft.devices.iter().map(|device| list(&device.url))).await;
        for (device, points) in draft.devices.iter_mut().zip(lists) {
            if let Err(error) = &points {
                ui.warn(format_args!("{}: its points are left out: {error}", device.name));
            }
            device.hints = hints(&points.unwrap_or_default());
        }
        let toml = draft.to_toml();
        match &self.output {
            Some(path) => {
                files::write(path, toml.as_bytes())?;
                let path = path.display().to_string();
                let record = Record::new("written").with("file", path.as_str());
                ui.emit(
                    &record,
                    format_args!("wrote {path}; run it with `wirestack serve {path}`"),
                );
            }
            None if ui.is_json() => ui.record(&Record::default().with("config", toml)),
            None => ui.raw(toml.as_bytes()),
        }
        Ok(())
    }
}

async fn list(url: &str) -> Result<Vec<Point>> {
    if url.contains("${") {
        return Err(Error::input("its address is read from the environment at the start"));
    }
    let device = url.parse::<Endpoint>()?.open()?;
    timeout(LIST_TIMEOUT, device.list()).await.unwrap_or(Err(Error::Timeout(LIST_TIMEOUT)))
}

/// The keys of a device's table as comments, with examples from its own points.
fn hints(points: &[Point]) -> String {
    let has_default_set = points.iter().any(Point::is_default);
    let polled: Vec<_> = points
        .iter()
        .filter(|point| if has_default_set { point.is_default() } else { !point.is_explicit() })
        .collect();
    let example = quote(polled.first().map_or("NAME", |point| point.name()));
    let mut hints = format!(
        "
# Without this list, the driver's default set is polled. `wirestack list URL` shows every point.
# points = [{example}]

# MQTT can write only the points that are listed here.
writable = [
"
    );
    for point in polled.iter().filter(|point| point.is_writable()) {
        let title = point.title().map(|title| format!("  # {}", printable(title)));
        let _ = writeln!(hints, "    # {},{}", quote(point.name()), title.unwrap_or_default());
    }
    hints
        + &format!(
            r#"]

# A table like this adds a point, or gives one its own title, unit, scale, class or interval.
# [[device.point]]
# name = {example}
# title = "My own title"
# every = "1m"
"#
        )
}
