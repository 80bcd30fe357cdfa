//! `wirestack list`

use wirestack_core::text;
use wirestack_plugin::{Error, Point, PointKind, Record, Result, cli::Ui, json, matching};

use super::Target;

#[derive(clap::Args)]
pub(crate) struct List {
    #[command(flatten)]
    target: Target,
    /// Only the points that match
    #[arg(default_value = "*")]
    glob: String,
    /// Only the points with these words in their name, title, description or choices
    #[arg(long, value_name = "WORD")]
    search: Option<String>,
}

impl List {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let points = self.target.endpoint()?.open()?.list().await?;
        let mut found = matching(&points, &self.glob);
        if found.is_empty() {
            found = matching(&points, &self.glob.to_lowercase());
        }
        if points.is_empty() {
            ui.note("this device has no named points; `wirestack drivers` shows the options that can give it some");
        } else if found.is_empty() && self.glob.contains(['*', '?']) {
            return Err(Error::input(format!("no point matches {}", text::quoted(&self.glob))));
        } else if found.is_empty() {
            return Err(text::unknown("point", &self.glob, points.iter().map(Point::name)));
        }
        if let Some(words) = &self.search {
            found.retain(|point| mentions(point, words));
            if found.is_empty() {
                return Err(Error::input(format!("no point mentions {}", text::quoted(words))));
            }
        }
        let rows: Vec<_> = found
            .into_iter()
            .map(|point| if ui.is_json() { record(point) } else { row(point) })
            .collect();
        // Most devices fill only some of the columns that say what a point means.
        let meanings = ["kind", "title", "description", "choices"]
            .into_iter()
            .filter(|key| rows.iter().any(|row| row.get(key).is_some()));
        let keys: Vec<_> =
            ["point", "type", "unit", "access"].into_iter().chain(meanings).collect();
        ui.table(&keys, &rows);
        Ok(())
    }
}

fn mentions(point: &Point, words: &str) -> bool {
    let labels = point.choices().iter().map(|(_, label)| label.as_str());
    let texts = [Some(point.name()), point.title(), point.description()].into_iter().flatten();
    let all = texts.chain(labels).collect::<Vec<_>>().join(" ").to_lowercase();
    words.to_lowercase().split_whitespace().all(|word| all.contains(word))
}

fn record(point: &Point) -> Record {
    let choices: Vec<_> = point
        .choices()
        .iter()
        .map(|(value, label)| json!({"value": value, "label": label}))
        .collect();
    let restarts = match point.kind() {
        Some(PointKind::Counter(restart)) => Some(restart.name()),
        _ => None,
    };
    Record::default()
        .with("point", point.name())
        .with("type", point.type_name())
        .with("unit", point.unit())
        .with("access", if point.is_writable() { "read-write" } else { "read" })
        .with("min", point.bounds().0)
        .with("max", point.bounds().1)
        .with("title", point.title())
        .with("description", point.description())
        .with("choices", Some(choices).filter(|choices| !choices.is_empty()))
        .with("kind", point.kind().map(PointKind::name))
        .with("restarts", restarts)
        .with("resolution", point.resolution())
        .with("default", point.is_default())
}

/// The record, with its choices in a form for people.
fn row(point: &Point) -> Record {
    let choices: Vec<_> =
        point.choices().iter().map(|(value, label)| format!("{value}={label}")).collect();
    record(point).with("choices", Some(choices.join(", ")).filter(|text| !text.is_empty()))
}
