//! `wirestack sequence run`

use std::{path::PathBuf, time::Duration};

use wirestack_cbox::{
    TempUnit,
    sequence::{
        Block, Context, Delta, Ending, Link, Name, Rehearsal, Role, Setup, Temperature, Timestamp,
        Variables,
    },
};
use wirestack_core::{
    Error, Result, duration,
    text::{self, quoted},
};
use wirestack_plugin::cli::{Plot, Ui};

use super::{
    against::{Check, Surroundings},
    scripts::{load, report},
    time,
    timeline::Shown,
    variables::assignment,
};

#[derive(clap::Args)]
pub(super) struct Run {
    #[command(flatten)]
    input: Check,
    /// Part way, change a variable (10m:mash=68C, or 10m:mash= to remove it), give a sensor a reading (1h:Kettle=100C), or skip (5m:skip)
    #[arg(long, value_name = "TIME:WHAT")]
    at: Vec<String>,
    /// An external sensor that something keeps writing, so that it does not time out
    #[arg(long, value_name = "SENSOR")]
    feed: Vec<String>,
    /// How fast temperatures follow their setpoints, as in 0.5C/min or 2F/h
    #[arg(long, default_value = "1C/min", value_parser = rate)]
    rate: Delta,
    /// Where sensors with no known reading start
    #[arg(long, default_value = "20C", allow_hyphen_values = true)]
    ambient: Temperature,
    /// The time at the start
    #[arg(long, default_value = "now", value_parser = time)]
    start: Timestamp,
    /// When to give up
    #[arg(long, default_value = "90d", value_parser = duration::parse)]
    limit: Duration,
    /// Also draw the temperatures, with the steps and switches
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

fn link(block: &Block) -> Link {
    Link::Name(block.name().into())
}

fn sensor<'a>(setup: &'a Setup, name: &str) -> Result<&'a Block> {
    let sensors = || setup.blocks().iter().filter(|block| block.can(Role::Sensor));
    let found = sensors().find(|block| block.name() == name.trim());
    found.ok_or_else(|| text::unknown("sensor", name, sensors().map(Block::name)))
}

/// A rehearsal that is being put together.
struct Plan<'a> {
    rehearsal: Rehearsal,
    /// The variables for the check. One that is defined only part way counts as defined.
    variables: Variables,
    /// Each `--at` with its time.
    events: Vec<(Duration, &'a str)>,
}

impl<'a> Plan<'a> {
    fn with_event(
        mut self,
        ui: &Ui,
        typed: &'a str,
        setup: &Setup,
        around: &Surroundings<'_>,
    ) -> Result<Self> {
        let (time, what) = typed.split_once(':').ok_or_else(|| {
            Error::input(format!("{} should be TIME:NAME=VALUE, or TIME:skip", quoted(typed)))
        })?;
        let time = duration::parse(time)?;
        self.events.push((time, typed));
        let (subject, value) = what.split_once('=').unwrap_or((what, ""));
        let as_variable = subject.trim().trim_start_matches('$').parse::<Name>();
        let is_variable = as_variable.as_ref().is_ok_and(|name| around.kind_of(name).is_some());
        self.rehearsal = match sensor(setup, subject) {
            _ if what.trim().eq_ignore_ascii_case("skip") => self.rehearsal.with_skip(time),
            Ok(sensor) if !is_variable => {
                self.rehearsal.with_reading(time, link(sensor), value.parse()?)
            }
            Err(unknown) if subject.trim().contains(' ') => return Err(unknown),
            _ if what.contains('=') && matches!(value, "" | "empty") => {
                around.warn_if_unused(ui, &as_variable.clone()?);
                self.rehearsal.with_change(time, as_variable?, None)
            }
            _ => {
                let (name, value) = assignment(ui, what, |name| around.kind_of(name))?;
                around.warn_if_unused(ui, &name);
                if self.variables.get(&name).is_none_or(|first| first.kind() != value.kind()) {
                    self.variables.patch([(name.clone(), Some(value.clone()))]);
                }
                self.rehearsal.with_change(time, name, Some(value))
            }
        };
        Ok(self)
    }
}

impl Run {
    fn plan(&self, ui: &Ui, setup: &Setup, around: &Surroundings<'_>) -> Result<Plan<'_>> {
        let mut rehearsal = Rehearsal::new(setup.clone(), self.start)
            .with_variables(around.variables.clone())
            .with_rate(self.rate)
            .with_ambient(self.ambient)
            .with_limit(self.limit)
            .passing_waits(true);
        if let Some(block) = around.variables_block {
            rehearsal = rehearsal.with_variables_block(link(block));
        }
        if let Some(block) = around.own_block {
            ui.note(format_args!("the script takes the place of that in {}", quoted(block.name())));
            rehearsal = rehearsal.with_own_block(link(block));
        }
        for name in &self.feed {
            rehearsal = rehearsal.with_fed_sensor(link(sensor(setup, name)?));
        }
        let plan = Plan { rehearsal, variables: around.variables.clone(), events: Vec::new() };
        self.at.iter().try_fold(plan, |plan, typed| plan.with_event(ui, typed, setup, around))
    }

    pub(super) async fn run(&self, ui: &Ui) -> Result<()> {
        let file = &self.input.file;
        let script = load(file)?;
        let setup = self.input.setup().await?;
        let setup =
            setup.ok_or_else(|| Error::input("a rehearsal needs blocks; add --against BACKUP"))?;
        self.plot.as_deref().map_or(Ok(()), Plot::check_path)?;
        let around = self.input.surroundings(ui, &script, Some(&setup), &self.at)?;
        let Plan { rehearsal, variables, events } = self.plan(ui, &setup, &around)?;
        let context =
            Context::new().with_setup(&setup).with_variables(variables).with_now(self.start);
        // Any other error fails the command, but the timeline still shows what it would lead to.
        report(ui, file, &script.check(&context));
        let Ok(instructions) = script.instructions() else { return Ok(()) };

        ui.note(format_args!(
            "temperatures follow their setpoints at {:.3} °C/min; --rate changes that",
            self.rate.celsius()
        ));
        let timeline = rehearsal.run(&instructions);
        let shown = Shown::new(&script, &instructions, &timeline);
        shown.print(ui);
        for (_, typed) in events.iter().filter(|(time, _)| *time > timeline.duration) {
            ui.warn(format_args!("the rehearsal ended before --at {typed}"));
        }
        if timeline.ending != Ending::Finished {
            ui.fail();
        }
        let title = file.file_name().unwrap_or_default().to_string_lossy();
        self.plot.iter().try_for_each(|path| shown.draw(ui, path, &title, self.units))
    }
}
