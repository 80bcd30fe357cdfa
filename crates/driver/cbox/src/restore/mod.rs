//! Making a controller match a file, by changing only what differs.
//!
//! A [`Target`] says which of the controller's blocks is to become what. A [`Route`] lists the
//! requests that get there, and the `run` module sends them. A rollback is a route back to the
//! earlier state.

mod route;
mod run;
mod sequences;
mod target;

use std::{collections::BTreeSet, fmt, sync::Arc};

use wirestack_cbox::{Backup, BlockId, Difference, Firmware, ReadMode, Rules};
use wirestack_core::{Error, Irreversible, Result, Safety, Stop, text::quoted};

use crate::{Block, Client, backup::Snapshot};
use route::Route;
use run::Runner;
use target::Target;

/// Which blocks an [apply](Client::plan_apply) looks at, and whether it deletes.
#[derive(Clone, Default)]
pub struct ApplyOptions {
    prunes: bool,
    filter: Option<Filter>,
}

type Filter = Arc<dyn Fn(&str) -> bool + Send + Sync>;

impl ApplyOptions {
    /// Says whether to remove what the file lacks: blocks, variables, and the values of fields.
    #[must_use]
    pub fn pruning(self, prunes: bool) -> Self {
        Self { prunes, ..self }
    }

    /// Leaves alone every block whose name `filter` does not pass.
    #[must_use]
    pub fn only(self, filter: impl Fn(&str) -> bool + Send + Sync + 'static) -> Self {
        Self { filter: Some(Arc::new(filter)), ..self }
    }

    fn takes(&self, name: &str) -> bool {
        self.filter.as_ref().is_none_or(|filter| filter(name))
    }
}

impl fmt::Debug for ApplyOptions {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("ApplyOptions").field("prunes", &self.prunes).finish_non_exhaustive()
    }
}

/// What happens to a block.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum ChangeKind {
    /// It is new.
    Create,
    /// It goes.
    Delete,
    /// It gets another name.
    Rename,
    /// Some of its fields are written.
    Write,
}

/// One way in which a block differs from what is wanted.
#[derive(Debug, Clone)]
#[non_exhaustive]
pub struct Change {
    /// What happens.
    pub kind: ChangeKind,
    /// The block as it is to be, or as it is if it goes.
    pub block: Block,
    /// The fields that differ. For a rename, that is `id`.
    pub fields: Vec<FieldChange>,
}

/// A field with its present value and its wanted one, as block JSON has them.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct FieldChange {
    /// The path of the field.
    pub path: String,
    /// What it is; null for nothing.
    pub from: wirestack_plugin::Json,
    /// What it is to be.
    pub to: wirestack_plugin::Json,
}

impl From<Difference> for FieldChange {
    fn from(difference: Difference) -> Self {
        Self { path: difference.path, from: difference.held, to: difference.sent }
    }
}

/// What separates the blocks of one file from those of another, as [`Client::diff`] finds it.
///
/// # Errors
/// If either file is faulty.
pub fn diff(from: &Backup, to: &Backup, options: &ApplyOptions) -> Result<Vec<Change>> {
    // The later schema can name nearly all that the earlier one can.
    let schema = Some(to.schema()).filter(|schema| schema.rules() != Rules::Masked);
    let held = Snapshot::of_backup(from, &schema.unwrap_or_else(|| from.schema()))?;
    let target = Target::of_apply(to, &held, &options.clone().pruning(true))?;
    Ok(Route::new(&held, &target)?.changes)
}

/// A restore or an apply that has been checked and not begun. [`Client::plan_restore`] and
/// [`Client::plan_apply`] make one.
#[derive(Debug)]
pub struct Restore {
    job: Job,
    changes: Vec<Change>,
    warnings: Vec<String>,
    stop: Stop,
}

#[derive(Debug)]
struct Job {
    client: Client,
    backup: Backup,
    /// `None` for a restore.
    options: Option<ApplyOptions>,
    safety: Safety,
    firmware: Firmware,
}

impl Job {
    fn target(&self, held: &Snapshot) -> Result<Target> {
        let target = match &self.options {
            Some(options) => Target::of_apply(&self.backup, held, options)?,
            None => Target::of_restore(&self.backup, held)?,
        };
        target.check(held, &self.firmware)?;
        Ok(target)
    }

    fn name(&self) -> &'static str {
        if self.options.is_some() { "apply" } else { "restore" }
    }
}

impl Client {
    /// Checks a whole backup against this controller, and changes nothing.
    ///
    /// A restore gives the controller just the file's user blocks, with the file's ids, and with
    /// each sequence at the file's position. What is right already is not touched.
    pub async fn plan_restore(&self, backup: &Backup, safety: Safety) -> Result<Restore> {
        self.plan(backup, None, safety).await
    }

    /// Checks a file against this controller, and changes nothing.
    ///
    /// An apply finds blocks by their names, keeps their ids, and leaves the positions and timers
    /// of sequences alone. Links in the file may lead to any block that stays.
    pub async fn plan_apply(
        &self,
        backup: &Backup,
        options: &ApplyOptions,
        safety: Safety,
    ) -> Result<Restore> {
        self.plan(backup, Some(options.clone()), safety).await
    }

    /// What separates this controller from a file: all that a [pruning](ApplyOptions::pruning) apply
    /// would change. The positions of sequences do not count.
    pub async fn diff(&self, backup: &Backup, options: &ApplyOptions) -> Result<Vec<Change>> {
        let held = self.snapshot().await?;
        let target = Target::of_apply(backup, &held, &options.clone().pruning(true))?;
        Ok(Route::new(&held, &target)?.changes)
    }

    async fn plan(
        &self,
        backup: &Backup,
        options: Option<ApplyOptions>,
        safety: Safety,
    ) -> Result<Restore> {
        let firmware = self.handshake().await?.firmware;
        let job = Job { client: self.clone(), backup: backup.clone(), options, safety, firmware };
        let held = self.snapshot().await?;
        let target = job.target(&held)?;
        let route = Route::new(&held, &target)?;
        self.session.lock().guard_writes(safety)?;
        let warnings = [target.warnings, route.warnings].concat();
        Ok(Restore { job, changes: route.changes, warnings, stop: Stop::default() })
    }
}

fn deleted(changes: &[Change]) -> impl Iterator<Item = &Block> {
    changes.iter().filter(|change| change.kind == ChangeKind::Delete).map(|change| &change.block)
}

impl Restore {
    /// All that will change. It is empty if the controller matches the file.
    pub fn changes(&self) -> &[Change] {
        &self.changes
    }

    /// The blocks that will be deleted.
    pub fn deletes(&self) -> impl Iterator<Item = &Block> {
        deleted(&self.changes)
    }

    /// The blocks that will be created or written. Enabled sequences come last, so that they find
    /// their targets.
    pub fn steps(&self) -> impl Iterator<Item = Block> {
        let is_step =
            |change: &&Change| matches!(change.kind, ChangeKind::Create | ChangeKind::Write);
        self.changes.iter().filter(is_step).map(|change| change.block.clone())
    }

    /// What in the file is passed over or repaired, whether it is from another controller, and each
    /// sequence that would move, start or stop.
    pub fn warnings(&self) -> &[String] {
        &self.warnings
    }

    /// Lets [`apply`](Self::apply) be ended early. It then finishes its step, and rolls back.
    #[must_use]
    pub fn with_stop(self, stop: Stop) -> Self {
        Self { stop, ..self }
    }

    /// Hands the present state to `save`, and only if that succeeds changes and verifies.
    ///
    /// On a failure it puts the present state back, and fails with [`Error::Refused`]. If that fails
    /// too, the error is [`Error::OutcomeUnknown`], and what `save` got is the way back. `progress`
    /// gets the steps done and their number.
    pub async fn apply(
        self,
        _: Irreversible,
        save: impl FnOnce(&Backup) -> Result<()>,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<()> {
        let Job { client, safety, .. } = &self.job;
        // Sequences will have moved on since the plan was made.
        let before = client.snapshot().await?;
        let target = self.job.target(&before)?;
        let route = Route::new(&before, &target)?;
        let approved: BTreeSet<BlockId> = self.deletes().map(Block::id).collect();
        if let Some(new) = deleted(&route.changes).find(|block| !approved.contains(&block.id()))
            && self.job.options.is_some()
        {
            let name = quoted(&new.name());
            return Err(Error::refused(
                None,
                format!("{name} is new since the plan; nothing was changed"),
            ));
        }
        self.stop.check().map_err(|error| error.at("nothing was changed"))?;
        save(&before.to_backup(&client.handshake().await?))?;

        let mut runner = Runner::new(client, *safety, self.stop);
        let Err(failure) = runner.follow(&route, &target, &mut progress).await else {
            return Ok(());
        };
        let job = self.job.name();
        Err(match runner.roll_back(&before, &mut progress).await {
            Ok(remarks) => {
                let remarks: String = remarks.iter().map(|remark| format!("; {remark}")).collect();
                Error::refused(
                    None,
                    format!("the {job} failed, and was rolled back: {failure}{remarks}"),
                )
            }
            Err(second) => Error::OutcomeUnknown(format!(
                "the {job} failed: {failure}; and so did the rollback: {second}"
            )),
        })
    }
}

/// A payload of a plan as a [`Block`].
fn dressed(payload: &wirestack_cbox::Payload, translator: &wirestack_cbox::Translator) -> Block {
    Block { payload: payload.clone(), mode: ReadMode::Stored, translator: translator.clone() }
}
