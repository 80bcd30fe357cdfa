//! Reading a script, reporting its mistakes, and `wirestack sequence fmt`.

use std::path::{Path, PathBuf};

use wirestack_cbox::{
    TempUnit,
    sequence::{Diagnostic, Script},
};
use wirestack_core::Result;
use wirestack_plugin::{Record, cli::Ui, files};

pub(super) fn load(file: &Path) -> Result<Script> {
    files::parse(file, |text| Ok(Script::parse(text)))
}

/// Prints what a check found, fails the command if there are errors, and returns their number.
pub(super) fn report(ui: &Ui, file: &Path, found: &[Diagnostic]) -> usize {
    let file = file.display().to_string();
    for found in found {
        if ui.is_json() {
            let place = Record::new(found.severity())
                .with("file", file.as_str())
                .with("line", found.line())
                .with("column", found.column());
            ui.record(&place.with("message", found.message()).with("help", found.help()));
        } else {
            found.render(&file).lines().chain([""]).for_each(|line| ui.note(line));
        }
    }
    let errors = found.iter().filter(|found| found.is_error()).count();
    if errors > 0 {
        ui.fail();
    }
    errors
}

#[derive(clap::Args)]
pub(super) struct Fmt {
    /// The script; - is standard input
    file: PathBuf,
    /// Replace the file
    #[arg(long, conflicts_with = "check")]
    write: bool,
    /// Print nothing, and exit 1 unless the file is in the official form
    #[arg(long)]
    check: bool,
    /// Convert temperatures to C or F [default: F if the script is all in F, or else C]
    #[arg(long)]
    units: Option<TempUnit>,
}

impl Fmt {
    pub(super) fn run(&self, ui: &Ui) -> Result<()> {
        let source = files::parse(&self.file, |text| Ok(text.to_owned()))?;
        let script = Script::parse(&source);
        if report(ui, &self.file, script.errors()) > 0 {
            return Ok(());
        }
        let formatted =
            self.units.map_or_else(|| script.format(), |unit| script.format_in(unit))?;
        if self.check {
            if source.lines().ne(formatted.lines()) {
                let line = source
                    .lines()
                    .zip(formatted.lines())
                    .take_while(|(old, new)| old == new)
                    .count()
                    + 1;
                ui.note(format_args!(
                    "{}:{line}: not in the official form; `sequence fmt --write` mends it",
                    self.file.display()
                ));
                ui.fail();
            }
        } else if self.write && self.file != Path::new("-") {
            files::write(&self.file, formatted.as_bytes())?;
        } else if ui.is_json() {
            ui.record(
                &Record::default().with("instructions", formatted.lines().collect::<Vec<_>>()),
            );
        } else {
            ui.batch(|| formatted.lines().for_each(|line| ui.line(line)));
        }
        Ok(())
    }
}
