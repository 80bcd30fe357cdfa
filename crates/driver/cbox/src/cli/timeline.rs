//! Printing and drawing what happened in a rehearsal.

use std::{path::Path, time::Duration};

use wirestack_cbox::{
    TempUnit,
    sequence::{DigitalState, Ending, Instruction, Script, Step, Temperature, Timeline},
};
use wirestack_core::{Result, duration};
use wirestack_plugin::{
    Record,
    cli::{Plot, Ui},
};

/// So many rounds of a loop are shown: at the start, and again after a variable has changed.
const ROUNDS: usize = 3;

/// The part of a timeline that is worth reading.
pub(super) struct Shown<'a> {
    script: &'a Script,
    instructions: &'a [Instruction],
    timeline: &'a Timeline,
    steps: Vec<&'a (Duration, Step)>,
    hidden_rounds: usize,
}

impl<'a> Shown<'a> {
    pub(super) fn new(
        script: &'a Script,
        instructions: &'a [Instruction],
        timeline: &'a Timeline,
    ) -> Self {
        let mut shown =
            Self { script, instructions, timeline, steps: Vec::new(), hidden_rounds: 0 };
        let mut round = 1;
        let mut last_index = None;
        for entry @ (_, step) in &timeline.steps {
            match step {
                Step::Instruction(index) if last_index.replace(index) >= Some(index) => {
                    round += 1;
                    shown.hidden_rounds += usize::from(round > ROUNDS);
                }
                Step::Variable(..) => round = 1,
                _ => {}
            }
            // A fault or a note that is new matters in any round.
            let is_news = || {
                matches!(step, Step::Fault(_) | Step::Note(_))
                    && shown.steps.iter().all(|(_, earlier)| earlier != step)
            };
            if round <= ROUNDS || is_news() {
                shown.steps.push(entry);
            }
        }
        shown
    }

    pub(super) fn print(&self, ui: &Ui) {
        let print = |record: Record, time: Duration, line: Option<usize>, text: String| {
            let place = line.map(|line| format!("line {line}")).unwrap_or_default();
            ui.emit(
                &record.with("time", time.as_secs()).with("line", line).with("text", text.as_str()),
                format_args!("{:>12}  {place:<9} {text}", duration::display(time)),
            );
        };
        ui.batch(|| {
            for (time, step) in &self.steps {
                let (kind, line, text) = match step {
                    Step::Instruction(index) => (
                        "instruction",
                        self.script.line_of(*index),
                        self.instructions[*index].to_string(),
                    ),
                    Step::Variable(name, Some(value)) => {
                        ("variable", None, format!("${name} becomes {value}"))
                    }
                    Step::Variable(name, None) => ("variable", None, format!("${name} is removed")),
                    Step::Fault(fault) => ("fault", None, fault.to_string()),
                    Step::Note(text) => ("note", None, text.clone()),
                    _ => continue,
                };
                print(Record::new(kind), *time, line, text);
            }
        });
        let Timeline { ending, duration, index, .. } = self.timeline;
        if self.hidden_rounds > 0 {
            let text = format!("{} more rounds of the loop are not shown", self.hidden_rounds);
            print(Record::new("note"), *duration, None, text);
        }
        let reason = match ending {
            Ending::Finished => "finished",
            Ending::Stuck => "stuck",
            Ending::Failed(_) => "error",
            _ => "limit",
        };
        print(
            Record::new("end").with("reason", reason),
            *duration,
            self.script.line_of(*index),
            ending.to_string(),
        );
    }

    /// A loop is drawn for as long as it is printed.
    pub(super) fn draw(&self, ui: &Ui, path: &Path, title: &str, unit: TempUnit) -> Result<()> {
        let end = match self.steps.last() {
            Some((time, _)) if self.hidden_rounds > 0 => *time,
            _ => self.timeline.duration,
        };
        let seconds = |time: &Duration| time.as_secs() as i64;
        let mut chart = Plot::new(title, &format!("°{unit}"));
        for (name, line) in &self.timeline.series {
            let degrees = |celsius| Temperature::from_celsius(celsius).degrees(unit);
            chart.add(
                name,
                until(line, end).iter().map(|(time, celsius)| (seconds(time), degrees(*celsius))),
            );
        }
        for (time, step) in &self.steps {
            match step {
                // Other instructions take no time, so the waits are where one step gives way to the next.
                Step::Instruction(index)
                    if self.instructions[*index].opcode().name().starts_with("WAIT") =>
                {
                    let line = self.script.line_of(*index).unwrap_or_default();
                    chart.mark(seconds(time), &format!("line {line}"));
                }
                Step::Switch(name, state) => {
                    let state = if *state == DigitalState::INACTIVE { "off" } else { "on" };
                    chart.mark(seconds(time), &format!("{name} {state}"));
                }
                _ => {}
            }
        }
        if self.timeline.series.is_empty() {
            ui.warn("the script touches no sensor or setpoint, so the plot has no temperatures");
        }
        chart.save(path, |time| duration::display(Duration::from_secs(time.unsigned_abs())))?;
        ui.note(format_args!("plotted the temperatures in {}", path.display()));
        Ok(())
    }
}

/// The corners of a line up to `end`, with the point at which it gets there.
fn until(line: &[(Duration, f64)], end: Duration) -> Vec<(Duration, f64)> {
    let (before, after) = line.split_at(line.partition_point(|(time, _)| *time <= end));
    let last = before.last().zip(after.first()).map(|(from, to)| {
        (end, from.1 + (to.1 - from.1) * (end - from.0).div_duration_f64(to.0 - from.0))
    });
    before.iter().copied().chain(last).collect()
}
