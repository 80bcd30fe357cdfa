//! `wirestack cdnet export` and `import`

use std::{
    io::IsTerminal,
    path::{Path, PathBuf},
};

use wirestack_cdnet::{RegisterMap, SavedSettings};
use wirestack_core::{Result, Safety, text::quoted};
use wirestack_plugin::{
    Record,
    cli::{Interrupt, Ui},
    files,
};

use super::Bus;
use crate::{Caution, Change, ImportOptions, saved::no_save_register};

const NO_MAP: &str =
    "without a `map`, only the registers that all firmware shares are known; add ?map=FILE";

#[derive(clap::Args)]
pub(super) struct Export {
    #[command(flatten)]
    bus: Bus,
    /// The file: in cdbus_gui's format if its name ends in .mpk, and otherwise JSON; - is standard output
    file: PathBuf,
}

impl Export {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let client = self.bus.open()?;
        if *client.map() == RegisterMap::default() {
            ui.warn(NO_MAP);
        }
        let saved = client.export().await?;
        if self.file == Path::new("-") {
            saved.to_json().lines().for_each(|line| ui.line(line));
            return Ok(());
        }
        guard_against_loss(&self.file, &saved, ui.safety())?;
        let is_mpk = self.file.extension().is_some_and(|own| own.eq_ignore_ascii_case("mpk"));
        files::write(&self.file, &if is_mpk { saved.to_mpk() } else { saved.to_json().into() })?;
        let count = saved.entries().count();
        ui.emit(
            &Record::new("exported").with("registers", count),
            format_args!("saved {count} values to {}", self.file.display()),
        );
        Ok(())
    }
}

/// A newer export may replace an older one, but not one of more registers, nor a file such as the map.
fn guard_against_loss(path: &Path, new: &SavedSettings, safety: Safety) -> Result<()> {
    let old = path.is_file().then(|| files::read(path)).transpose()?.unwrap_or_default();
    let is_kept = |(key, _): (&str, &str)| new.entries().any(|(own, _)| own == key);
    if old.is_empty() || SavedSettings::from_bytes(&old).is_ok_and(|old| old.entries().all(is_kept))
    {
        return Ok(());
    }
    safety.guard(format_args!(
        "{} holds something that this export lacks, which would be lost",
        path.display()
    ))
}

#[derive(clap::Args)]
pub(super) struct Import {
    #[command(flatten)]
    bus: Bus,
    /// A file of `export` or of cdbus_gui
    file: PathBuf,
    /// Show the differences, and write nothing
    #[arg(long)]
    dry_run: bool,
    /// Have the node save its settings afterwards; otherwise a reboot undoes the import
    #[arg(long)]
    save: bool,
    /// Also write these registers, or these kinds: address, baud, actions, motion
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    include: Vec<String>,
    /// Leave these registers alone
    #[arg(long, value_name = "NAME", value_delimiter = ',')]
    exclude: Vec<String>,
}

impl Import {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let client = self.bus.open()?;
        let saved = SavedSettings::from_bytes(&files::read(&self.file)?);
        let saved = saved.map_err(|error| error.at(self.file.display()))?;
        if self.save && client.map().save_register().is_none() {
            return Err(no_save_register());
        }
        if *client.map() == RegisterMap::default() {
            ui.warn(NO_MAP);
        }
        let options =
            self.include.iter().fold(ImportOptions::default(), |all, name| all.including(name));
        let options = self.exclude.iter().fold(options, |all, name| all.excluding(name));
        let import = client.plan_import(&saved, &options, ui.safety()).await;
        let import =
            import.map_err(
                |error| if error.is_input() { error.at(self.file.display()) } else { error },
            )?;
        for key in import.unknown_keys() {
            ui.warn(format_args!("{} is not in the map, and is passed over", quoted(key)));
        }
        // Live values differ in every file, and would bury the rest.
        let is_news = |change: &&Change| {
            change.left_alone != Some(Caution::ReadOnly) || change.key == "conf_ver"
        };
        let rows: Vec<_> = import.changes().iter().filter(is_news).map(row).collect();
        if !rows.is_empty() {
            ui.table(&["register", "node", "file", "action"], &rows);
        }
        let count = import.changes().iter().filter(|change| change.left_alone.is_none()).count();
        let version = import.changes().iter().find(|change| change.key == "conf_ver");
        if let Some(Change { held, wanted, .. }) = version {
            ui.warn(format_args!(
                "the file is from firmware {wanted}, and the node has {held}; the map must be the node's, or values go to the wrong registers"
            ));
        }
        if self.dry_run {
            ui.note(format_args!("{count} values would be written; nothing was changed"));
            return Ok(());
        }
        if version.is_some() && std::io::stdin().is_terminal() {
            ui.confirm(format_args!("write {count} values of other firmware"))?;
        }
        let interrupt = Interrupt::catch()?;
        import.apply(&interrupt.stop()).await?;
        if self.save {
            let place = "the settings are written, but may not be saved";
            client.save_settings().await.map_err(|error| error.after_change(place))?;
        }
        let ending = if self.save { "and saved them" } else { "and did not save them" };
        ui.emit(
            &Record::new("imported").with("written", count).with("saved", self.save),
            format_args!("wrote and confirmed {count} values, {ending}"),
        );
        Ok(())
    }
}

fn row(change: &Change) -> Record {
    let action = change.left_alone.map_or("write".into(), |caution| format!("leave ({caution})"));
    Record::new("difference")
        .with("register", change.key.as_str())
        .with("node", change.held.as_str())
        .with("file", change.wanted.as_str())
        .with("action", action)
        .with("left_alone", change.left_alone.map(Caution::name))
}
