//! `wirestack write`

use wirestack_core::text::quoted;
use wirestack_plugin::{Error, Result, cli::Ui};

use super::{
    Target,
    read::{name_width, show},
};

#[derive(clap::Args)]
pub(crate) struct Write {
    #[command(flatten)]
    target: Target,
    /// All are checked before the first is sent; it stops at the first failure
    #[arg(required = true, value_name = "POINT=VALUE")]
    assignments: Vec<String>,
}

impl Write {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let device = self.target.endpoint()?.open()?;
        let mut writes = Vec::new();
        for assignment in &self.assignments {
            let (point, value) = assignment.split_once('=').ok_or_else(|| {
                Error::input(format!("{} should be POINT=VALUE", quoted(assignment)))
            })?;
            writes.push((point.trim(), value));
        }
        for (point, value) in &writes {
            if let Err(error) = device.check_write(point, value, ui.safety()).await {
                ui.error(Some(point), &error);
                return Ok(());
            }
        }
        let width = name_width(writes.iter().map(|(point, _)| point));
        for (index, (point, value)) in writes.iter().enumerate() {
            let outcome = device.write(point, value, ui.safety()).await;
            show(ui, point, width, &outcome);
            if outcome.is_err() {
                writes[index + 1..]
                    .iter()
                    .for_each(|(point, _)| ui.note(format_args!("{point}: not attempted")));
                break;
            }
            ui.changed();
        }
        Ok(())
    }
}
