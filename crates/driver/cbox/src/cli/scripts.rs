//! `wirestack sequence check` and `fmt`, and reading what they are given.

use std::path::{Path, PathBuf};

use wirestack_cbox::{
    Schema, TempUnit, Translator,
    sequence::{Block, Context, Diagnostic, Kind, Model, Name, Script, Setup, Value, Variables},
};
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};
use wirestack_plugin::{Record, cli::Ui, files};

use super::read_backup;
use crate::Client;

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

/// Reads `NAME=VALUE`. `expected` gives the kind that a bare number is to be read as.
pub(super) fn assignment(
    ui: &Ui,
    typed: &str,
    expected: impl Fn(&Name) -> Option<Kind>,
) -> Result<(Name, Value)> {
    let (name, value) = typed
        .split_once('=')
        .ok_or_else(|| Error::input(format!("{} should be NAME=VALUE", quoted(typed))))?;
    let name: Name = name.trim().trim_start_matches('$').parse()?;
    name.warning().iter().for_each(|warning| ui.warn(warning));
    let value = Value::infer(value, expected(&name))
        .map_err(|error| error.at(format_args!("variable `{name}`")))?;
    value.warning().iter().for_each(|warning| ui.warn(format_args!("`${name}`: {warning}")));
    Ok((name, value))
}

pub(super) fn warn_if_unused(ui: &Ui, script: &Script, name: &Name) {
    if script.kind_of(name).is_none() && script.errors().is_empty() {
        ui.warn(format_args!("the script does not use `${name}`"));
    }
}

/// The variables of a Variables block, or those that a Sequence block sees.
pub(super) fn variables_of(setup: &Setup, block: &str) -> Result<Variables> {
    let found = setup
        .find(&block.parse()?)
        .ok_or_else(|| text::unknown("block", block, setup.blocks().iter().map(Block::name)))?;
    let linked = match found.model() {
        Model::Sequence { variables, .. } => setup.find(variables).map(Block::model),
        model @ Model::Variables(_) => Some(model),
        _ => {
            return Err(Error::input(format!(
                "{} is a {}, not a Sequence or Variables block",
                quoted(block),
                found.type_name()
            )));
        }
    };
    Ok(if let Some(Model::Variables(variables)) = linked {
        variables.clone()
    } else {
        Variables::default()
    })
}

/// A script with what it is to run against.
#[derive(clap::Args)]
pub(super) struct Check {
    /// The script; - is standard input
    pub(super) file: PathBuf,
    /// A controller or a backup, whose blocks and variables the script is to use
    #[arg(long, value_name = "URL|BACKUP")]
    against: Option<String>,
    /// The Variables block to use, or a sequence that links to it [default: the one that fits best]
    #[arg(long, requires = "against")]
    block: Option<String>,
    /// A variable, such as mash=66C; it overrides one of the same name
    #[arg(long = "var", value_name = "NAME=VALUE")]
    variables: Vec<String>,
}

impl Check {
    pub(super) async fn setup(&self) -> Result<Option<Setup>> {
        let Some(against) = &self.against else { return Ok(None) };
        if against.contains("://") {
            return Client::open(against)?.setup().await.map(Some);
        }
        let backup = read_backup(against.as_ref())?;
        let (payloads, _) =
            backup.payloads(Schema::builtin()).map_err(|error| error.at(against))?;
        let setup = Translator::default().with_names(backup.names()).setup(&payloads);
        // A backup does not name its model, but its pins do.
        let has =
            |types: &[&str]| setup.blocks().iter().any(|block| types.contains(&block.type_name()));
        let supports_variables = has(&["Variables"]) || !has(&["Spark2Pins", "Spark3Pins"]);
        Ok(Some(setup.with_variable_support(supports_variables)))
    }

    pub(super) fn variables(
        &self,
        ui: &Ui,
        script: &Script,
        setup: Option<&Setup>,
    ) -> Result<Variables> {
        let candidates: Vec<_> = (setup.iter().flat_map(|setup| setup.blocks()))
            .filter_map(|block| {
                if let Model::Variables(variables) = block.model() {
                    Some((block.name(), variables))
                } else {
                    None
                }
            })
            .collect();
        let best = candidates.iter().rev().max_by_key(|(_, variables)| {
            variables.iter().filter(|(name, _)| script.kind_of(name).is_some()).count()
        });
        let mut variables = match (setup.zip(self.block.as_ref()), best) {
            (Some((setup, block)), _) => variables_of(setup, block)?,
            (None, Some((name, variables))) => {
                if candidates.len() > 1 {
                    ui.note(format_args!(
                        "using the variables of {}; --block picks others",
                        quoted(name)
                    ));
                }
                (*variables).clone()
            }
            (None, None) => Variables::default(),
        };
        for typed in &self.variables {
            let (name, value) = assignment(ui, typed, |name| script.kind_of(name))?;
            warn_if_unused(ui, script, &name);
            variables.patch([(name, Some(value))]);
        }
        Ok(variables)
    }

    pub(super) async fn run(&self, ui: &Ui) -> Result<()> {
        let (script, setup) = (load(&self.file)?, self.setup().await?);
        let context = Context::new().with_variables(self.variables(ui, &script, setup.as_ref())?);
        let found = script.check(&setup.iter().fold(context, Context::with_setup));
        let errors = report(ui, &self.file, &found);
        let count = |count: usize, what: &str| {
            format!("{count} {what}{}", if count == 1 { "" } else { "s" })
        };
        let verdict = script.instructions().ok().filter(|_| errors == 0).map_or_else(
            || count(errors, "error"),
            |all| format!("ok, {}", count(all.len(), "instruction")),
        );
        let warnings = Some(found.len() - errors)
            .filter(|&warnings| warnings > 0)
            .map(|warnings| format!(", {}", count(warnings, "warning")));
        ui.note(format_args!("{}: {verdict}{}", self.file.display(), warnings.unwrap_or_default()));
        Ok(())
    }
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
