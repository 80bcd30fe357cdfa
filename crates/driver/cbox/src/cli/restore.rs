//! `wirestack cbox diff`, `apply` and `restore`.

use std::path::{Path, PathBuf};

use clap::Args;
use wirestack_cbox::{Backup, Difference};
use wirestack_core::{Error, Result};
use wirestack_plugin::{
    Point, Record,
    cli::{Interrupt, Progress, Ui},
    files, matching,
};

use super::{Controller, backup::unused_name, cbox::identity, read_backup};
use crate::{ApplyOptions, Change, ChangeKind, Client, FieldChange};

#[derive(Args)]
pub(super) struct Selection {
    /// Only the blocks whose names match; it can be given several times
    #[arg(long, value_name = "GLOB")]
    only: Vec<String>,
}

impl Selection {
    fn options(&self) -> ApplyOptions {
        if self.only.is_empty() {
            return ApplyOptions::default();
        }
        let globs = self.only.clone();
        ApplyOptions::default().only(move |name| {
            globs.iter().any(|glob| !matching(&[Point::new(name, "block")], glob).is_empty())
        })
    }
}

/// Names the file in an error that is its fault.
fn blame(file: &Path) -> impl Fn(Error) -> Error {
    move |error| if matches!(error, Error::Input(_)) { error.at(file.display()) } else { error }
}

fn kind_name(kind: ChangeKind) -> &'static str {
    match kind {
        ChangeKind::Create => "create",
        ChangeKind::Delete => "delete",
        ChangeKind::Rename => "rename",
        ChangeKind::Write => "write",
    }
}

fn with_field(record: Record, field: &FieldChange) -> Record {
    record
        .with("field", field.path.as_str())
        .with("from", field.from.clone())
        .with("to", field.to.clone())
}

/// A row for each field, and for each block that comes or goes.
fn rows(changes: &[Change]) -> Vec<Record> {
    let rows_of = |change: &Change| {
        let block = identity(kind_name(change.kind), &change.block);
        match &change.fields[..] {
            [] => vec![block],
            fields => fields.iter().map(|field| with_field(block.clone(), field)).collect(),
        }
    };
    changes.iter().flat_map(rows_of).collect()
}

/// The rows as lines for people.
fn lines(changes: &[Change]) -> Vec<String> {
    let cells = |row: Record| {
        let cell = |key| row.get(key).map(Difference::brief).unwrap_or_default();
        let what = match row.get("field") {
            Some(_) => format!("{}: {} -> {}", cell("field"), cell("from"), cell("to")),
            None => format!("({}, {})", cell("type"), cell("nid")),
        };
        vec![row.kind().into(), cell("id"), what]
    };
    Ui::align(&rows(changes).into_iter().map(cells).collect::<Vec<_>>())
}

#[derive(Args)]
pub(super) struct Diff {
    /// A controller, or a backup
    #[arg(value_name = "URL|FILE")]
    from: String,
    /// The backup to compare it with
    file: PathBuf,
    #[command(flatten)]
    selection: Selection,
}

impl Diff {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let to = read_backup(&self.file)?;
        let options = self.selection.options();
        let changes = match self.from.contains("://") {
            true => {
                Client::open(&self.from)?.diff(&to, &options).await.map_err(blame(&self.file))?
            }
            false => {
                let from = read_backup(self.from.as_ref())?;
                // On its own first, so that an error names the right file.
                crate::diff(&from, &from, &ApplyOptions::default())
                    .map_err(blame(self.from.as_ref()))?;
                crate::diff(&from, &to, &options).map_err(blame(&self.file))?
            }
        };
        if changes.is_empty() {
            ui.note("there are no differences");
            return Ok(());
        }
        match ui.is_json() {
            true => ui.table(&[], &rows(&changes)),
            false => ui.batch(|| lines(&changes).iter().for_each(|line| ui.line(line))),
        }
        ui.fail();
        Ok(())
    }
}

#[derive(Args)]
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

#[derive(Args)]
pub(super) struct Apply {
    #[command(flatten)]
    common: Restore,
    #[command(flatten)]
    selection: Selection,
    /// Also remove what the file lacks: blocks, variables, and the values of fields
    #[arg(long)]
    prune: bool,
}

impl Apply {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let Restore { controller, file, dry_run, .. } = &self.common;
        let (client, backup) = (controller.open()?, read_backup(file)?);
        let saved = self.common.path_to_save()?;
        let options = self.selection.options().pruning(self.prune);
        let plan = client.plan_apply(&backup, &options, ui.safety()).await.map_err(blame(file))?;
        let count = plan.changes().len();
        let is_needless = count == 0;
        let summary = show_plan(ui, &plan, *dry_run);
        if *dry_run {
            ui.note(format_args!("an apply would {summary}; nothing was changed"));
        } else if is_needless {
            ui.emit(&Record::new("applied").with("changes", 0), "the controller matches the file");
        } else {
            carry_out(ui, plan, &summary, &saved).await?;
            let record = Record::new("applied").with("changes", count);
            ui.emit(
                &record.with("saved", saved.display().to_string()),
                format_args!("applied and verified {count} changes"),
            );
        }
        Ok(())
    }
}

impl Restore {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let (client, backup) = (self.controller.open()?, read_backup(&self.file)?);
        let saved = self.path_to_save()?;
        let plan = client.plan_restore(&backup, ui.safety()).await.map_err(blame(&self.file))?;
        let summary = show_plan(ui, &plan, self.dry_run);
        if self.dry_run {
            ui.note(format_args!("a restore would {summary}; nothing was changed"));
            return Ok(());
        }
        let changes = plan.changes().len();
        carry_out(ui, plan, &summary, &saved).await?;
        let held = client.names().await.ok().filter(|names| !names.ids().is_empty());
        let ids = held.unwrap_or_else(|| backup.names()).ids();
        let count = ids.iter().filter(|id| !id.is_system()).count();
        let record = Record::new("restored").with("blocks", count).with("changes", changes);
        ui.emit(
            &record.with("saved", saved.display().to_string()),
            format_args!("restored and verified {count} blocks, with {changes} changes"),
        );
        Ok(())
    }

    /// An earlier file may be the only copy of a state, so none is replaced.
    fn path_to_save(&self) -> Result<PathBuf> {
        match &self.save {
            Some(path) if path.exists() => {
                Err(Error::input(format!("{} exists; give --save a new name", path.display())))
            }
            Some(path) => Ok(path.clone()),
            None => Ok(unused_name("before-restore")),
        }
    }
}

/// Prints the plan, as data for a dry run and otherwise as messages, and returns it in a few words.
fn show_plan(ui: &Ui, plan: &crate::Restore, is_data: bool) -> String {
    let changes = plan.changes();
    match (is_data, ui.is_json()) {
        (true, true) => ui.table(&[], &rows(changes)),
        (true, false) => ui.batch(|| lines(changes).iter().for_each(|line| ui.line(line))),
        (false, _) => lines(changes).iter().for_each(|line| ui.note(line)),
    }
    plan.warnings().iter().for_each(|warning| ui.warn(warning));
    let count = |kind| changes.iter().filter(|change| change.kind == kind).count();
    format!(
        "delete {} blocks, create {}, rename {} and write {}",
        count(ChangeKind::Delete),
        count(ChangeKind::Create),
        count(ChangeKind::Rename),
        count(ChangeKind::Write)
    )
}

async fn carry_out(ui: &Ui, plan: crate::Restore, summary: &str, saved: &Path) -> Result<()> {
    let consent = ui.confirm(summary)?;
    let interrupt = Interrupt::catch()?;
    let save = |present: &Backup| {
        files::write(saved, present.to_string().as_bytes())?;
        ui.note(format_args!("saved the present state to {}", saved.display()));
        ui.changed();
        Ok(())
    };
    let bar = Progress::new("writing");
    let plan = plan.with_stop(interrupt.stop());
    match plan.apply(consent, save, move |done, total| bar.set(done, total)).await {
        Err(Error::OutcomeUnknown(cause)) => Err(Error::OutcomeUnknown(format!(
            "{cause}; restoring {} brings back the earlier state",
            saved.display()
        ))),
        outcome => outcome,
    }
}
