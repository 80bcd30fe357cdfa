//! `wirestack cbox backup`, `restore` and `flash`.

use std::path::{Path, PathBuf};

use wirestack_core::{Error, Result, text::quoted};
use wirestack_plugin::{
    Record,
    cli::{Progress, Ui},
    files,
};

use super::{Controller, cbox::identity, read_backup};
use crate::{Client, now, records};

pub(super) async fn backup(ui: &Ui, client: &Client, file: &Path) -> Result<()> {
    let backup = client.backup().await?;
    for block in backup.blocks().iter().filter(|block| block["data"]["bytes"].is_string()) {
        ui.warn(format_args!(
            "block {} is saved as bytes, which only wirestack can restore: {}",
            block["id"], block["data"]["error"]
        ));
    }
    if file == Path::new("-") {
        ui.raw(backup.to_string().as_bytes());
        return Ok(());
    }
    files::write(file, backup.to_string().as_bytes())?;
    let (count, file) = (backup.blocks().len(), file.display().to_string());
    ui.emit(
        &Record::new("backup").with("blocks", count).with("file", file.as_str()),
        format_args!("saved {count} blocks to {file}"),
    );
    Ok(())
}

#[derive(clap::Args)]
pub(super) struct Restore {
    #[command(flatten)]
    controller: Controller,
    /// The backup
    file: PathBuf,
    /// Check the file and show the plan, and change nothing
    #[arg(long)]
    dry_run: bool,
    /// Where to save the present state first [default: before-restore-TIME.json in this folder]
    #[arg(long, value_name = "FILE")]
    save: Option<PathBuf>,
}

impl Restore {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let (client, backup) = (self.controller.open()?, read_backup(&self.file)?);
        let saved = self.unused_path()?;
        let in_file = |error: Error| {
            if matches!(error, Error::Input(_)) { error.at(self.file.display()) } else { error }
        };
        let plan = client.plan_restore(&backup, ui.safety()).await.map_err(in_file)?;
        plan.warnings().iter().for_each(|warning| ui.warn(warning));
        let mut steps: Vec<_> = plan.deletes().map(|block| identity("delete", block)).collect();
        steps.extend(plan.steps().map(|block| {
            identity(if block.id().is_system() { "write" } else { "create" }, &block)
        }));
        let count = |kind: &str| steps.iter().filter(|step| step.kind() == kind).count();
        let action = format!(
            "delete {} blocks, create {} and write {} system blocks",
            count("delete"),
            count("create"),
            count("write")
        );
        if self.dry_run {
            ui.table(&["kind", "id", "nid", "type"], &steps);
            ui.note(format_args!("a restore would {action}; nothing was changed"));
            return Ok(());
        }

        let consent = ui.confirm(action)?;
        let save = |present: &wirestack_cbox::Backup| {
            files::write(&saved, present.to_string().as_bytes())?;
            ui.note(format_args!("saved the present state to {}", saved.display()));
            ui.changed();
            Ok(())
        };
        let bar = Progress::new("restoring");
        let outcome = plan.apply(consent, save, move |done, total| bar.set(done, total)).await;
        if let Err(Error::OutcomeUnknown(cause)) = outcome {
            return Err(Error::OutcomeUnknown(format!(
                "{cause}; restoring {} brings back the earlier state",
                saved.display()
            )));
        }
        outcome?;
        let record = Record::new("restored")
            .with("blocks", count("create"))
            .with("saved", saved.display().to_string());
        ui.emit(&record, format_args!("restored and verified {} blocks", count("create")));
        Ok(())
    }

    /// An earlier file may be the only copy of a state, so none is replaced.
    fn unused_path(&self) -> Result<PathBuf> {
        match &self.save {
            Some(path) if path.exists() => {
                Err(Error::input(format!("{} exists; give --save a new name", path.display())))
            }
            Some(path) => Ok(path.clone()),
            None => {
                let stem = format!("before-restore-{}", now().to_string().replace(':', ""));
                let mut names = std::iter::once(format!("{stem}.json"))
                    .chain((2..).map(|number: u32| format!("{stem}-{number}.json")));
                Ok(names.find(|name| !Path::new(name).exists()).unwrap_or_default().into())
            }
        }
    }
}

pub(super) async fn flash(ui: &Ui, client: &Client, file: &str) -> Result<()> {
    let image = if file.contains("://") { None } else { Some(files::read(file.as_ref())?) };
    // A controller that is already waiting for firmware gives no handshake.
    if let Ok(handshake) = client.handshake().await {
        let (name, own) =
            (file.rsplit(['/', '\\']).next().unwrap_or(file), handshake.firmware.platform);
        let is_other = |word: &&str| ["photon", "p1", "esp32"].contains(word) && *word != own;
        if let Some(other) = name.split(|c: char| !c.is_ascii_alphanumeric()).find(is_other) {
            ui.safety().guard(format!(
                "{} is named for {other}, and this controller is {}",
                quoted(name),
                quoted(&own)
            ))?;
        }
    }
    let consent = ui.confirm("replace the firmware, and stop the controller meanwhile")?;
    let after = match image {
        Some(image) => {
            let bar = Progress::new("flashing");
            client.flash(&image, consent, move |done, total| bar.set(done, total)).await?
        }
        None => client.flash_url(file, consent).await?,
    };
    let line = format!(
        "updated: the controller now runs firmware {} of {}",
        after.firmware.version, after.firmware.date
    );
    ui.emit(&records::handshake(Record::new("flashed"), &after), line);
    Ok(())
}
