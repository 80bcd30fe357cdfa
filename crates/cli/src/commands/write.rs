//! `wirestack write`

use std::{
    io::{self, IsTerminal},
    time::Duration,
};

use wirestack_core::text::quoted;
use wirestack_plugin::{
    Device, Error, Result,
    cli::{Interrupt, Ui},
};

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
        let consequences: Vec<_> =
            writes.iter().filter_map(|(point, value)| device.consequence(point, value)).collect();
        // Scripts that write these points have never needed --yes.
        if !consequences.is_empty() && io::stdin().is_terminal() {
            ui.confirm(consequences.join(", and "))?;
        }
        let interrupt = (!consequences.is_empty()).then(Interrupt::catch).transpose()?;
        let width = name_width(writes.iter().map(|(point, _)| point));
        for (index, (point, value)) in writes.iter().enumerate() {
            let outcome = match interrupt.as_ref().map(|interrupt| interrupt.stop().check()) {
                Some(Err(interrupted)) => Err(interrupted),
                _ => device.write(point, value, ui.safety()).await,
            };
            show(ui, point, width, &outcome);
            if outcome.is_err() {
                writes[index + 1..]
                    .iter()
                    .for_each(|(point, _)| ui.note(format_args!("{point}: not attempted")));
                break;
            }
            ui.changed();
        }
        if device.is_in_control() {
            watch_over(&*device, interrupt.map_or_else(Interrupt::catch, Ok)?, ui).await?;
        }
        Ok(())
    }
}

/// Stays until the state that a write began has ended, since nobody else would end it.
async fn watch_over(device: &dyn Device, interrupt: Interrupt, ui: &Ui) -> Result<()> {
    ui.note("staying until this ends; Ctrl-C hands back at once");
    while device.is_in_control() && !interrupt.stop().is_requested() && ui.exit_code() == 0 {
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
    device.hand_back().await
}
