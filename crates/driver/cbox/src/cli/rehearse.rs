//! `wirestack sequence run`

use std::{
    path::{Path, PathBuf},
    time::Duration,
};

use wirestack_cbox::{
    TempUnit,
    sequence::{
        Context, Delta, Ending, Instruction, Rehearsal, Script, Step, Temperature, Timeline,
        Timestamp,
    },
};
use wirestack_core::{Error, Result, duration, text};
use wirestack_plugin::{
    Record,
    cli::{Plot, Ui},
};

use super::scripts::{Check, assignment, load, report, warn_if_unused};
use crate::now;

#[derive(clap::Args)]
pub(super) struct Run {
    #[command(flatten)]
    input: Check,
    /// Change a variable part way, as in 10m:mash=68C; with nothing after the = it is removed
    #[arg(long, value_name = "TIME:NAME=VALUE")]
    at: Vec<String>,
    /// How fast temperatures follow their setpoints, as in 0.5C/min or 2F/h
    #[arg(long, default_value = "1C/min", value_parser = rate)]
    rate: Delta,
    /// Where sensors with no known reading start
    #[arg(long, default_value = "20C", allow_hyphen_values = true)]
    ambient: Temperature,
    /// The time at the start [default: now]
    #[arg(long)]
    start: Option<Timestamp>,
    /// When to give up
    #[arg(long, default_value = "90d", value_parser = duration::parse)]
    limit: Duration,
    /// Also draw the temperatures
    #[arg(long, value_name = "FILE.svg")]
    plot: Option<PathBuf>,
    /// The unit of the plot: C or F
    #[arg(long, default_value = "C")]
    units: TempUnit,
}

/// The change in a minute.
fn rate(typed: &str) -> Result<Delta> {
    let (step, per) = typed.split_once('/').unwrap_or((typed, "min"));
    let per = duration::parse(per).or_else(|_| duration::parse(&format!("1{per}")))?;
    let degrees = |temperature: Temperature| {
        Delta::new(temperature.degrees(temperature.unit()), temperature.unit())
    };
    let step = text::number(step)
        .map(Delta::from_celsius)
        .or_else(|_| step.parse())
        .or_else(|_| step.parse().map(degrees))?;
    match step.celsius() * 60.0 / per.as_secs_f64() {
        rate if rate.is_finite() && rate >= 0.0 => Ok(Delta::from_celsius(rate)),
        _ => Err(Error::input("write a rate like 0.5C/min")),
    }
}

impl Run {
    pub(super) async fn run(&self, ui: &Ui) -> Result<()> {
        let (file, script) = (&self.input.file, load(&self.input.file)?);
        let setup = self
            .input
            .setup()
            .await?
            .ok_or_else(|| Error::input("a rehearsal needs blocks; add --against BACKUP"))?;
        let variables = self.input.variables(ui, &script, Some(&setup))?;
        let mut rehearsal = Rehearsal::new(setup.clone(), self.start.unwrap_or_else(now))
            .with_variables(variables.clone())
            .with_rate(self.rate)
            .with_ambient(self.ambient)
            .with_limit(self.limit);
        let mut changes = Vec::new();
        for typed in &self.at {
            let (time, change) = typed.split_once(':').ok_or_else(|| {
                Error::input(format!("{} should be TIME:NAME=VALUE", text::quoted(typed)))
            })?;
            let (name, value) = match change.strip_suffix('=').or(change.strip_suffix("=empty")) {
                Some(name) => (name.parse()?, None),
                None => assignment(ui, change, |name| script.kind_of(name))
                    .map(|(name, value)| (name, Some(value)))?,
            };
            warn_if_unused(ui, &script, &name);
            let time = duration::parse(time)?;
            changes.push((time, typed));
            rehearsal = rehearsal.with_change(time, name, value);
        }
        if report(ui, file, &script.check(&Context::new())) > 0 {
            return Ok(());
        }
        ui.note(format_args!(
            "temperatures follow their setpoints at {:.3} °C/min; --rate changes that",
            self.rate.celsius()
        ));
        let instructions = script.instructions()?;
        let timeline = rehearsal.run(&instructions);
        show(ui, &script, &instructions, &timeline);
        for (_, typed) in changes.iter().filter(|(time, _)| *time > timeline.duration) {
            ui.warn(format_args!("the rehearsal ended before --at {typed}"));
        }
        if let Ending::Failed(_) = timeline.ending {
            let mut causes =
                script.check(&Context::new().with_setup(&setup).with_variables(variables));
            causes.retain(|cause| {
                cause.is_error() && Some(cause.line()) == script.line_of(timeline.index)
            });
            report(ui, file, &causes);
        }
        if timeline.ending != Ending::Finished {
            ui.fail();
        }
        self.plot.iter().try_for_each(|path| self.draw(ui, path, &timeline))
    }

    fn draw(&self, ui: &Ui, path: &Path, timeline: &Timeline) -> Result<()> {
        let title = self.input.file.file_name().unwrap_or_default().to_string_lossy();
        let mut chart = Plot::new(&title, &format!("°{}", self.units));
        for (name, line) in &timeline.series {
            chart.add(
                name,
                line.iter().map(|(time, celsius)| {
                    (time.as_secs() as i64, Temperature::from_celsius(*celsius).degrees(self.units))
                }),
            );
        }
        if timeline.series.is_empty() {
            ui.warn("the script touches no sensor or setpoint, so the plot is empty");
        }
        chart.save(path, |time| duration::display(Duration::from_secs(time.unsigned_abs())))?;
        ui.note(format_args!("plotted the temperatures in {}", path.display()));
        Ok(())
    }
}

fn show(ui: &Ui, script: &Script, instructions: &[Instruction], timeline: &Timeline) {
    let print =
        |kind: &str, time: Duration, line: Option<usize>, text: String, extra: Option<&str>| {
            let record = Record::new(kind)
                .with("time", time.as_secs())
                .with("line", line)
                .with("text", text.as_str());
            let place = line.map(|line| format!("line {line}")).unwrap_or_default();
            ui.emit(
                &extra.iter().fold(record, |record, reason| record.with("reason", *reason)),
                format_args!("{:>12}  {place:<9} {text}", duration::display(time)),
            );
        };
    ui.batch(|| {
        for (time, step) in &timeline.steps {
            match step {
                Step::Instruction(index) => print(
                    "instruction",
                    *time,
                    script.line_of(*index),
                    instructions[*index].to_string(),
                    None,
                ),
                Step::Variable(name, Some(value)) => {
                    print("variable", *time, None, format!("${name} becomes {value}"), None)
                }
                Step::Variable(name, None) => {
                    print("variable", *time, None, format!("${name} is removed"), None)
                }
                Step::Fault(fault) => print("fault", *time, None, fault.to_string(), None),
                _ => {}
            }
        }
    });
    let reason = match timeline.ending {
        Ending::Finished => "finished",
        Ending::Stuck => "stuck",
        Ending::Failed(_) => "error",
        _ => "limit",
    };
    print(
        "end",
        timeline.duration,
        script.line_of(timeline.index),
        timeline.ending.to_string(),
        Some(reason),
    );
}
