//! What a script is checked or rehearsed against, and `wirestack sequence check`.

use std::path::PathBuf;

use wirestack_cbox::{
    Translator,
    sequence::{
        Argument, Block, Context, Instruction, Kind, Link, Model, Name, Script, Setup, Value,
        Variables,
    },
};
use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};
use wirestack_plugin::cli::Ui;

use super::{
    read_backup,
    scripts::{load, report},
    variables::assignment,
};
use crate::{Client, now};

fn content(block: &Block) -> Option<&Variables> {
    if let Model::Variables(variables) = block.model() { Some(variables) } else { None }
}

fn find<'a>(setup: &'a Setup, block: &str) -> Result<&'a Block> {
    let found = setup.find(&block.parse()?);
    found.ok_or_else(|| text::unknown("block", block, setup.blocks().iter().map(Block::name)))
}

/// A Variables block itself, or the one that a Sequence block links to.
fn variables_block<'a>(setup: &'a Setup, block: &'a Block) -> Result<Option<&'a Block>> {
    match block.model() {
        Model::Sequence { variables, .. } => Ok(setup.find(variables)),
        Model::Variables(_) => Ok(Some(block)),
        _ => Err(Error::input(format!(
            "{} is a {}, not a Sequence or Variables block",
            quoted(block.name()),
            block.type_name()
        ))),
    }
}

/// The variables of a Variables block, or those that a Sequence block sees.
pub(super) fn variables_of(setup: &Setup, block: &str) -> Result<Variables> {
    let linked = variables_block(setup, find(setup, block)?)?;
    Ok(linked.and_then(content).cloned().unwrap_or_default())
}

/// The script of a Sequence block.
fn script_of(block: &Block) -> Option<impl Iterator<Item = &Instruction>> {
    let Model::Sequence { engine, .. } = block.model() else { return None };
    Some(engine.instructions().iter().flatten())
}

fn aims_at<'a>(mut script: impl Iterator<Item = &'a Instruction>, block: &Block) -> bool {
    let link = Argument::Value(Value::Link(Link::Name(block.name().into())));
    script.any(|line| line.arguments().contains(&link))
}

/// The place of a script among a controller's blocks.
pub(super) struct Surroundings<'a> {
    script: &'a Script,
    setup: Option<&'a Setup>,
    /// The Sequence block that it is for, if that can be told.
    pub(super) own_block: Option<&'a Block>,
    pub(super) variables_block: Option<&'a Block>,
    pub(super) variables: Variables,
}

impl Surroundings<'_> {
    /// The kind that the script, or else a sequence that shares its variables, takes a variable as.
    pub(super) fn kind_of(&self, name: &Name) -> Option<Kind> {
        let shared = self.variables_block.map(Block::name);
        let shares = |block: &&Block| {
            let linked = self.setup.and_then(|setup| variables_block(setup, block).ok()?);
            let is_own = self.own_block.is_some_and(|own| own.name() == block.name());
            !is_own && shared.is_some() && linked.map(Block::name) == shared
        };
        let blocks = self.setup.iter().flat_map(|setup| setup.blocks()).filter(shares);
        let in_others = blocks.filter_map(script_of).flatten().find_map(|line| {
            let wanted = Argument::Variable(name.clone());
            let place = line.arguments().iter().position(|argument| *argument == wanted)?;
            Some(line.opcode().parameters()[place].1)
        });
        self.script.kind_of(name).or(in_others)
    }

    pub(super) fn warn_if_unused(&self, ui: &Ui, name: &Name) {
        if self.kind_of(name).is_none() && self.script.errors().is_empty() {
            ui.warn(format_args!("the script does not use `${name}`"));
        }
    }
}

/// A script with what it is to run against.
#[derive(clap::Args)]
pub(super) struct Check {
    /// The script; - is standard input
    pub(super) file: PathBuf,
    /// A controller or a backup, whose blocks and variables the script is to use
    #[arg(long, value_name = "URL|BACKUP")]
    against: Option<String>,
    /// The Sequence block that the script is for, or its Variables block [default: the one that fits best]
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
        let (payloads, _) = backup.payloads(&backup.schema()).map_err(|error| error.at(against))?;
        let setup = Translator::new(backup.schema()).with_names(backup.names()).setup(&payloads);
        // A backup does not name its model, but its pins do.
        let has =
            |types: &[&str]| setup.blocks().iter().any(|block| types.contains(&block.type_name()));
        let supports_variables = has(&["Variables"]) || !has(&["Spark2Pins", "Spark3Pins"]);
        Ok(Some(setup.with_variable_support(supports_variables)))
    }

    /// A sequence is taken for the script's own if it has the file's name, or the same opcodes, or if
    /// both its script and this one aim at it.
    fn own_block<'a>(&self, script: &Script, setup: &'a Setup) -> Option<&'a Block> {
        let new = script.instructions().ok()?;
        let is_step = |line: &&Instruction| !matches!(line, Instruction::Comment(_));
        let stem = self.file.file_stem()?;
        let is_own = |block: &&Block| {
            let Some(old) = script_of(block).map(Vec::from_iter) else { return false };
            let old_opcodes = old.iter().copied().filter(is_step).map(Instruction::opcode);
            let is_aimed_at = aims_at(new.iter(), block);
            match is_aimed_at {
                true => aims_at(old.iter().copied(), block),
                false => {
                    stem.eq_ignore_ascii_case(block.name())
                        || old_opcodes.eq(new.iter().filter(is_step).map(Instruction::opcode))
                }
            }
        };
        match setup.blocks().iter().filter(is_own).collect::<Vec<_>>()[..] {
            [only] => Some(only),
            _ => None,
        }
    }

    /// The Variables block that has the most of the names that the script uses or `typed` sets.
    fn best_variables<'a>(
        ui: &Ui,
        script: &Script,
        setup: &'a Setup,
        typed: &[String],
    ) -> Option<&'a Block> {
        let is_typed = |name: &Name| typed.iter().any(|text| text.contains(&format!("{name}=")));
        let fit = |block: &&Block| {
            let names = content(block).into_iter().flat_map(Variables::iter);
            names.filter(|(name, _)| script.kind_of(name).is_some() || is_typed(name)).count()
        };
        let candidates: Vec<_> =
            setup.blocks().iter().filter(|block| content(block).is_some()).collect();
        let best = candidates.iter().copied().rev().max_by_key(fit)?;
        if candidates.len() > 1 {
            ui.note(format_args!(
                "using the variables of {}; --block picks others",
                quoted(best.name())
            ));
        }
        Some(best)
    }

    /// `changes` are further assignments that the command was given.
    pub(super) fn surroundings<'a>(
        &self,
        ui: &Ui,
        script: &'a Script,
        setup: Option<&'a Setup>,
        changes: &[String],
    ) -> Result<Surroundings<'a>> {
        let named =
            setup.zip(self.block.as_ref()).map(|(setup, block)| find(setup, block)).transpose()?;
        let own_block = named
            .filter(|block| script_of(block).is_some())
            .or_else(|| self.own_block(script, setup?));
        let variables_block = match (setup, named) {
            (Some(setup), Some(named)) => variables_block(setup, named)?,
            (Some(setup), None) => {
                Self::best_variables(ui, script, setup, &[&self.variables, changes].concat())
            }
            (None, _) => None,
        };
        let variables = variables_block.and_then(content).cloned().unwrap_or_default();
        let mut found = Surroundings { script, setup, own_block, variables_block, variables };
        for typed in &self.variables {
            let (name, value) = assignment(ui, typed, |name| found.kind_of(name))?;
            found.warn_if_unused(ui, &name);
            found.variables.patch([(name, Some(value))]);
        }
        Ok(found)
    }

    pub(super) async fn run(&self, ui: &Ui) -> Result<()> {
        let (script, setup) = (load(&self.file)?, self.setup().await?);
        let variables = self.surroundings(ui, &script, setup.as_ref(), &[])?.variables;
        let context = Context::new().with_variables(variables).with_now(now());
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
