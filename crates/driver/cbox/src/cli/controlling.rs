//! The `wirestack sequence` commands that talk to a controller.

use std::{
    io::{IsTerminal, stdin},
    path::Path,
};

use wirestack_cbox::sequence::{Context, Model, Name, Script, Status, Value, Variables};
use wirestack_core::{Error, Result, Safety, duration, text};
use wirestack_plugin::{Json, Record, cli::Ui, files};

use super::scripts::{assignment, load, report, variables_of};
use crate::{Client, SequenceState};

pub(super) fn status_record(block: &str, state: &SequenceState) -> Record {
    Record::default()
        .with("block", block)
        .with("enabled", state.is_enabled)
        .with("status", state.status.to_string())
        .with("error", state.fault.map_or("NONE".into(), |fault| fault.to_string()))
        .with("activeInstruction", state.index)
        .with("instruction", state.instructions.get(state.index).map(ToString::to_string))
        .with("length", state.instructions.len())
        .with("elapsed", state.elapsed.as_secs_f64())
}

pub(super) fn status_line(state: &SequenceState) -> String {
    let (count, status) = (
        state.instructions.len(),
        state.fault.map_or(state.status.to_string(), |fault| format!("ERROR {fault}")),
    );
    match state.instructions.get(state.index) {
        Some(active) => {
            let elapsed =
                duration::display(std::time::Duration::from_secs(state.elapsed.as_secs()));
            format!("{status} at line {} of {count}, for {elapsed}: {active}", state.index + 1)
        }
        None => format!("{status} after all {count} instructions"),
    }
}

pub(super) async fn push(ui: &Ui, client: &Client, block: &str, file: &Path) -> Result<()> {
    let script = load(file)?;
    if !script.errors().is_empty() {
        report(ui, file, &script.check(&Context::new()));
        return Ok(());
    }
    let setup = client.setup().await?;
    let found = script
        .check(&Context::new().with_setup(&setup).with_variables(variables_of(&setup, block)?));
    if ui.safety() == Safety::Force {
        found.iter().for_each(|found| ui.warn(found));
    } else if report(ui, file, &found) > 0 {
        ui.note("nothing was sent; --force sends a script whose only faults are its blocks and variables");
        return Ok(());
    }
    let instructions = script.instructions()?;
    let is_cut_short =
        |now: SequenceState| now.status == Status::Wait && !now.keeps_position(&instructions);
    if stdin().is_terminal() && client.sequence(block).await.is_ok_and(is_cut_short) {
        ui.confirm("restart the running sequence from its first line")?;
    }
    let (state, is_kept) = client.push_sequence(block, &instructions, ui.safety()).await?;
    let position = if is_kept {
        "the position is kept"
    } else {
        "the position is reset to the first instruction"
    };
    ui.emit(
        &status_record(block, &state).with("kept", is_kept),
        format_args!("pushed {} instructions; {position}", state.instructions.len()),
    );
    if !ui.is_json() {
        ui.line(status_line(&state));
    }
    Ok(())
}

/// A comment from a controller may hold a line break, which would make an instruction of its rest.
fn lines(state: &SequenceState) -> Vec<String> {
    state
        .instructions
        .iter()
        .map(|instruction| text::printable(&instruction.to_string()).into_owned())
        .collect()
}

pub(super) async fn pull(ui: &Ui, client: &Client, block: &str, file: Option<&Path>) -> Result<()> {
    let lines = lines(&client.sequence(block).await?);
    match file {
        Some(file) => files::write(
            file,
            lines.iter().map(|line| format!("{line}\n")).collect::<String>().as_bytes(),
        )?,
        None if ui.is_json() => {
            ui.record(&Record::default().with("block", block).with("instructions", lines))
        }
        None => lines.iter().for_each(|line| ui.line(line)),
    }
    Ok(())
}

pub(super) async fn vars(
    ui: &Ui,
    client: &Client,
    block: &str,
    set: &[String],
    remove: &[String],
) -> Result<()> {
    let mut variables = client.variables(block).await?;
    let mut changes = Vec::new();
    for typed in set {
        let (name, value) = assignment(ui, typed, |name| variables.get(name).map(Value::kind))?;
        let similar = text::nearest(name.as_str(), variables.iter().map(|(name, _)| name.as_str()));
        if let (None, Some(similar)) = (variables.get(&name), similar.first()) {
            ui.warn(format_args!("`${name}` is a new variable, and `${similar}` keeps its value"));
        }
        changes.push((name, Some(value)));
    }
    for name in remove.iter().map(|name| Name::unchecked(name.trim_start_matches('$'))) {
        if variables.get(&name).is_none() {
            ui.warn(text::unknown(
                "variable",
                name.as_str(),
                variables.iter().map(|(name, _)| name.as_str()),
            ));
        }
        changes.push((name, None));
    }
    if let Some((_, (twice, _))) = changes
        .iter()
        .enumerate()
        .find(|(index, (name, _))| changes[..*index].iter().any(|(other, _)| other == name))
    {
        return Err(Error::input(format!(
            "the variable {} is given twice",
            text::quoted(twice.as_str())
        )));
    }
    if !changes.is_empty() {
        variables = client.set_variables(block, &changes, ui.safety()).await?;
        if let Err(error) = check_users(ui, client, &changes).await {
            ui.warn(format_args!("the sequences were not checked: {error}"));
        }
    }
    show_variables(
        ui,
        &variables,
        client.translator().await.map(|translator| translator.unit()).unwrap_or_default(),
    );
    Ok(())
}

/// Warns of the errors in each sequence that uses a changed variable.
async fn check_users(ui: &Ui, client: &Client, changes: &[(Name, Option<Value>)]) -> Result<()> {
    let setup = client.setup().await?;
    let sequences =
        setup.blocks().iter().filter(|block| matches!(block.model(), Model::Sequence { .. }));
    for name in sequences.map(|block| block.name()) {
        let script = Script::parse(&lines(&client.sequence(name).await?).join("\n"));
        if changes.iter().any(|(changed, _)| script.kind_of(changed).is_some()) {
            let context =
                Context::new().with_setup(&setup).with_variables(variables_of(&setup, name)?);
            if let Some(error) = script.check(&context).iter().find(|found| found.is_error()) {
                ui.warn(format_args!("{} will stop at {error}", text::quoted(name)));
            }
        }
    }
    Ok(())
}

fn show_variables(ui: &Ui, variables: &Variables, unit: crate::TempUnit) {
    let describe = |(name, value): (&Name, &Value)| {
        let bare: Json = match value {
            Value::Analog(number) => number.0.into(),
            Value::Temperature(temperature) => temperature.degrees(unit).into(),
            Value::Delta(delta) => delta.degrees(unit).into(),
            Value::Duration(seconds) => seconds.0.into(),
            other => other.to_string().into(),
        };
        Record::default()
            .with("name", name.as_str())
            .with("type", value.kind().name())
            .with("value", bare)
            .with("text", value.clone().rounded(unit).to_string())
    };
    match variables.iter().map(describe).collect::<Vec<_>>() {
        rows if rows.is_empty() => ui.note("there are no variables"),
        rows => ui.table(&["name", "type", "text"], &rows),
    }
}
