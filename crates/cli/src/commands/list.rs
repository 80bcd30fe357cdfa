//! `wirestack list`

use wirestack_core::text;
use wirestack_plugin::{Error, Point, Record, Result, cli::Ui, matching};

use super::Target;

#[derive(clap::Args)]
pub(crate) struct List {
    #[command(flatten)]
    target: Target,
    /// Only the points that match
    #[arg(default_value = "*")]
    glob: String,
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
        let record = |point: &Point| {
            Record::default()
                .with("point", point.name())
                .with("type", point.type_name())
                .with("unit", point.unit())
                .with("access", if point.is_writable() { "read-write" } else { "read" })
                .with("min", point.bounds().0)
                .with("max", point.bounds().1)
        };
        ui.table(
            &["point", "type", "unit", "access"],
            &found.into_iter().map(record).collect::<Vec<_>>(),
        );
        Ok(())
    }
}
