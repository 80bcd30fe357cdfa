//! The `wirestack sequence` commands that talk to a controller.

use std::{
    io::{IsTerminal, stdin},
    path::Path,
    time::Duration,
};

use wirestack_cbox::sequence::{
    Argument, Context, Instruction, Name, Opcode, Placement, Status, Value, Variables,
};
use wirestack_core::{Error, Result, Safety, duration, text};
use wirestack_plugin::{Json, Record, cli::Ui, files};

use super::{
    against::variables_of,
    scripts::{load, report},
};
use crate::{Client, SequenceState, TempUnit, now};

/// Where a sequence is, with the values of its variables.
pub(super) struct Progress {
    state: SequenceState,
    variables: Variables,
    unit: TempUnit,
}

fn whole_seconds(time: Duration) -> String {
    duration::display(Duration::from_secs(time.as_secs()))
}

impl Progress {
    /// Variables that cannot be read show as undefined, which is what the sequence sees.
    pub(super) async fn of(client: &Client, state: SequenceState) -> Self {
        let variables = match state.variables {
            Some(block) => client.variables(block).await.unwrap_or_default(),
            None => Variables::default(),
        };
        let unit = client.translator().await.map(|translator| translator.unit());
        Self { state, variables, unit: unit.unwrap_or_default() }
    }

    /// Each variable that the script uses, once, with its value as it is written.
    fn used(&self) -> Vec<(Name, Option<String>)> {
        let mut used: Vec<(Name, _)> = Vec::new();
        for argument in self.state.instructions.iter().flat_map(Instruction::arguments) {
            if let Argument::Variable(name) = argument
                && used.iter().all(|(known, _)| *known != name)
            {
                let value = self.variables.get(&name).map(|value| value.clone().rounded(self.unit));
                used.push((name, value.map(|value| value.to_string())));
            }
        }
        used
    }

    /// How long an instruction has yet to wait, if it waits only for time.
    fn wait(&self, instruction: &Instruction, elapsed: Duration) -> Option<Duration> {
        let value = match instruction.arguments().pop()? {
            Argument::Value(value) => value,
            Argument::Variable(name) => self.variables.get(&name)?.clone(),
        };
        match value {
            Value::Duration(length) => Some(Duration::from(length).saturating_sub(elapsed)),
            Value::Timestamp(end) => {
                Some(Duration::from_secs(end.0.saturating_sub(now().0).into()))
            }
            _ => None,
        }
    }

    fn remaining(&self) -> Option<Duration> {
        self.wait(self.state.instructions.get(self.state.index)?, self.state.elapsed)
    }

    /// The time left in this and all later timed waits. Other waits only add to it.
    fn remaining_in_all(&self) -> Duration {
        let later = self.state.instructions.iter().skip(self.state.index + 1);
        let timed = later.filter(|line| matches!(line, Instruction::WaitDuration { .. }));
        timed.filter_map(|line| self.wait(line, Duration::ZERO)).chain(self.remaining()).sum()
    }

    pub(super) fn record(&self, block: &str) -> Record {
        let state = &self.state;
        let variables =
            self.used().into_iter().map(|(name, value)| (name.to_string(), Json::from(value)));
        Record::default()
            .with("block", block)
            .with("enabled", state.is_enabled)
            .with("status", state.status.to_string())
            .with("error", state.fault.map_or("NONE".into(), |fault| fault.to_string()))
            .with("activeInstruction", state.index)
            .with("instruction", state.instructions.get(state.index).map(ToString::to_string))
            .with("length", state.instructions.len())
            .with("elapsed", state.elapsed.as_secs_f64())
            .with("remaining", self.remaining().map(|time| time.as_secs_f64()))
            .with("remainingInAll", self.remaining_in_all().as_secs_f64())
            .with("variables", Json::Object(variables.collect()))
    }

    pub(super) fn line(&self) -> String {
        let state = &self.state;
        let count = state.instructions.len();
        let status = state.fault.map_or(state.status.to_string(), |fault| format!("ERROR {fault}"));
        let Some(active) = state.instructions.get(state.index) else {
            return format!("{status} after all {count} instructions");
        };
        let left = self.remaining().map(|time| format!(", {} left", whole_seconds(time)));
        format!(
            "{status} at line {} of {count}, for {}{}: {active}",
            state.index + 1,
            whole_seconds(state.elapsed),
            left.unwrap_or_default()
        )
    }

    /// Prints the line, and below it the variables and the time to the end.
    pub(super) fn show(&self, ui: &Ui, block: &str) {
        ui.emit(&self.record(block), self.line());
        if ui.is_json() {
            return;
        }
        for (name, value) in self.used() {
            ui.line(format_args!("  ${name} = {}", value.as_deref().unwrap_or("undefined")));
        }
        if self.remaining_in_all() > self.remaining().unwrap_or_default() {
            ui.line(format_args!(
                "  at least {} to its end",
                whole_seconds(self.remaining_in_all())
            ));
        }
    }
}

/// What a push does if the sequence would start over, or lose its place.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub(super) enum IfRunning {
    /// Go ahead
    Restart,
    /// Change nothing, and exit 1
    Fail,
}

fn has_begun(state: &SequenceState) -> bool {
    state.index > 0 || !state.elapsed.is_zero()
}

/// What it means for a sequence to go back to its first line, unless that does no harm.
fn harm_of_restart(state: &SequenceState) -> Option<String> {
    let line = state.index + 1;
    match (state.is_enabled, state.index >= state.instructions.len()) {
        (true, true) => Some("run the finished sequence again from its first line".into()),
        (true, false) => Some(format!("restart the running sequence, which is at line {line}")),
        (false, false) if has_begun(state) => {
            Some(format!("lose the paused sequence's place at line {line}"))
        }
        (false, _) => None,
    }
}

/// Warns of each changed line that lies before the position which a push has kept. Both states are
/// the controller's own, so neither rounding nor the way of writing a link makes a difference.
fn warn_of_passed_changes(ui: &Ui, before: &SequenceState, after: &SequenceState) {
    let is_step = |line: &&Instruction| !matches!(line, Instruction::Comment(_));
    let passed = before.instructions.iter().take(before.index).filter(is_step);
    let pairs = passed.zip(after.instructions.iter().filter(is_step));
    let mut ahead = after.instructions.iter().skip(after.index);
    let consequence = match ahead.any(|line| line.opcode() == Opcode::Restart) {
        true => "takes effect after the next RESTART",
        false => "is not carried out unless the sequence begins anew",
    };
    for (_, line) in pairs.filter(|(old, new)| old != new) {
        let line = line.rounded(TempUnit::Celsius);
        ui.warn(format_args!(
            "the sequence is already past `{line}`, so that change {consequence}"
        ));
    }
}

pub(super) async fn push(
    ui: &Ui,
    client: &Client,
    block: &str,
    file: &Path,
    if_running: Option<IfRunning>,
) -> Result<()> {
    let script = load(file)?;
    if !script.errors().is_empty() {
        report(ui, file, &script.check(&Context::new()));
        return Ok(());
    }
    let setup = client.setup().await?;
    let context = Context::new().with_setup(&setup).with_now(now());
    let found = script.check(&context.with_variables(variables_of(&setup, block)?));
    let has_no_variables =
        client.sequence(block).await.is_ok_and(|state| state.variables.is_none());
    if has_no_variables && found.iter().any(|found| found.to_string().contains("is undefined")) {
        ui.note("this sequence has no Variables block; write the name of one to its `variablesId`");
    }
    if ui.safety() == Safety::Force {
        found.iter().for_each(|found| ui.warn(found));
    } else if report(ui, file, &found) > 0 {
        ui.note("nothing was sent; --force sends a script whose only faults are its blocks and variables");
        return Ok(());
    }
    let instructions = script.instructions()?;
    let before = client.sequence(block).await.ok();
    let placement = before.as_ref().map(|before| before.placement(&instructions));
    let harm =
        before.as_ref().filter(|_| placement == Some(Placement::Lost)).and_then(harm_of_restart);
    match (harm, if_running) {
        (Some(harm), Some(IfRunning::Fail)) => {
            return Err(Error::refused(None, format!("this would {harm}; nothing was sent")));
        }
        (Some(harm), None) if stdin().is_terminal() => _ = ui.confirm(harm)?,
        (Some(harm), None) => {
            ui.warn(format_args!("this will {harm}; --if-running fail prevents that"))
        }
        _ => {}
    }

    let (state, is_kept) = client.push_sequence(block, &instructions, ui.safety()).await?;
    if let Some(before) = before.as_ref().filter(|_| is_kept) {
        warn_of_passed_changes(ui, before, &state);
    }
    let is_timed =
        |before: &SequenceState| before.status != Status::End && !before.elapsed.is_zero();
    let lost_time = before.filter(|before| placement != Some(Placement::Kept) && is_timed(before));
    let position = match (is_kept, &lost_time) {
        (true, None) => "the position is kept".into(),
        (true, Some(before)) => {
            format!(
                "the position is kept, but its timer restarts after {}",
                whole_seconds(before.elapsed)
            )
        }
        (false, _) => "the position is reset to the first instruction".to_owned(),
    };
    let progress = Progress::of(client, state).await;
    ui.emit(
        &progress.record(block).with("kept", is_kept).with("timerRestarted", lost_time.is_some()),
        format_args!("pushed {} instructions; {position}", instructions.len()),
    );
    if !ui.is_json() {
        ui.line(progress.line());
    }
    Ok(())
}

/// `start` or `stop`.
pub(super) async fn reset(
    ui: &Ui,
    client: &Client,
    block: &str,
    enabled: bool,
) -> Result<SequenceState> {
    let before = client.sequence(block).await?;
    if stdin().is_terminal() && has_begun(&before) && before.index < before.instructions.len() {
        ui.confirm(format_args!("lose the sequence's place at line {}", before.index + 1))?;
    }
    client.reset_sequence(block, enabled, ui.safety()).await
}

/// A comment from a controller may hold a line break, which would make an instruction of its rest.
pub(super) fn lines(state: &SequenceState) -> Vec<String> {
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
