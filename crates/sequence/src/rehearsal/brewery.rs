//! The model that a rehearsal runs against.

use std::{collections::BTreeSet, time::Duration};

use super::{Rehearsal, TICK};
use crate::{
    Action, Argument, Blocks, Fault, Instruction, Link, Model, Now, Observation, Role, Seconds,
    Setup, Status, Timestamp, Value, Variables,
};

/// How far a plotted line may stray from the model, in °C.
const PLOT_TOLERANCE: f64 = 0.01;

pub(super) struct Brewery {
    setup: Setup,
    pub(super) variables: Variables,
    pub(super) time: Duration,
    start: Timestamp,
    rate: f64,
    loops: Vec<Loop>,
    /// The other sequences that the script can reach.
    sequences: Vec<usize>,
    series: Vec<(usize, Vec<(Duration, f64)>)>,
}

/// A setpoint that matters to the script, with its sensor and its profiles, as indexes of blocks.
struct Loop {
    setpoint: usize,
    sensor: Option<usize>,
    profiles: Vec<usize>,
}

fn links(values: impl IntoIterator<Item = Value>) -> impl Iterator<Item = Link> {
    values
        .into_iter()
        .filter_map(|value| if let Value::Link(link) = value { Some(link) } else { None })
}

fn targets<'a>(script: impl IntoIterator<Item = &'a Instruction>) -> Vec<Link> {
    links(
        script
            .into_iter()
            .flat_map(Instruction::arguments)
            .filter_map(|argument: Argument| argument.value().cloned()),
    )
    .collect()
}

fn linked(variables: &Variables) -> Vec<Link> {
    links(variables.iter().map(|(_, value)| value.clone())).collect()
}

/// The blocks that can be reached from `pending` by following links.
fn reachable(setup: &Setup, mut pending: Vec<Link>) -> BTreeSet<usize> {
    let mut found = BTreeSet::new();
    while let Some(link) = pending.pop() {
        let Some(index) = setup.position(&link).filter(|index| found.insert(*index)) else {
            continue;
        };
        match &setup.blocks[index].model {
            Model::Setpoint { sensor: link, .. } | Model::Profile { target: link, .. } => {
                pending.push(link.clone())
            }
            Model::Sequence { engine, variables } => {
                pending.extend(targets(engine.instructions().iter().flatten()));
                pending.push(variables.clone());
            }
            Model::Variables(variables) => pending.extend(linked(variables)),
            _ => {}
        }
    }
    found
}

impl Brewery {
    pub(super) fn new(rehearsal: &Rehearsal, script: &[Instruction]) -> Self {
        let mut setup = rehearsal.setup.clone();
        for block in &mut setup.blocks {
            if let Model::Sensor(reading) = &mut block.model {
                reading.get_or_insert(rehearsal.ambient);
            }
        }
        let later = links(rehearsal.changes.iter().filter_map(|change| change.2.clone())).collect();
        let reached =
            reachable(&setup, [targets(script), linked(&rehearsal.variables), later].concat());
        let model = |index: usize| &setup.blocks[index].model;
        let all = || 0..setup.blocks.len();
        let loop_of = |setpoint: usize| {
            let Model::Setpoint { sensor, .. } = model(setpoint) else { return None };
            let sensor = setup.position(sensor);
            let drives = |index: &usize| matches!(model(*index), Model::Profile { target, .. } if setup.position(target) == Some(setpoint));
            let matters = reached.contains(&setpoint)
                || sensor.is_some_and(|sensor| reached.contains(&sensor));
            matters.then(|| Loop { setpoint, sensor, profiles: all().filter(drives).collect() })
        };
        let mut loops: Vec<_> = all().filter_map(loop_of).collect();
        // Where setpoints share a sensor, one that the script names goes first, and so wins.
        loops.sort_by_key(|control| !reached.contains(&control.setpoint));
        let sequences = reached
            .iter()
            .copied()
            .filter(|&index| matches!(model(index), Model::Sequence { .. }))
            .collect();
        let plotted = reached
            .iter()
            .filter(|&&index| matches!(model(index), Model::Sensor(_) | Model::Setpoint { .. }));
        let series = plotted.map(|&index| (index, Vec::new())).collect();
        let Rehearsal { start, rate, .. } = *rehearsal;
        Self {
            setup,
            variables: rehearsal.variables.clone(),
            time: Duration::ZERO,
            start,
            rate,
            loops,
            sequences,
            series,
        }
    }

    fn utc(&self) -> Timestamp {
        Timestamp(self.start.0.saturating_add(self.time.as_secs() as u32))
    }

    pub(super) fn now(&self) -> Now {
        Now::new(self.time, Some(self.utc()))
    }

    /// The blocks as the script sees them, or as the sequence at index `own` does.
    pub(super) fn view(&mut self, own: Option<usize>) -> View<'_> {
        View { brewery: self, own }
    }

    /// Updates the other sequences, and returns when one of them next needs an update.
    pub(super) fn update_others(&mut self) -> Option<Duration> {
        let mut due = Vec::new();
        for index in self.sequences.clone() {
            let block = &self.setup.blocks[index];
            let Model::Sequence { engine, .. } = &block.model else { continue };
            let mut engine = engine.clone();
            engine.set_enabled(block.is_enabled);
            let mut has_moved = false;
            for _ in 0..=engine.instructions().len() {
                engine.update(self.now(), &mut self.view(Some(index)));
                if engine.status() != Status::Next {
                    break;
                }
                has_moved = true;
            }
            due.extend(if has_moved || engine.status() == Status::Restart {
                Some(TICK)
            } else {
                engine.remaining()
            });
            let block = &mut self.setup.blocks[index];
            block.is_enabled = engine.is_enabled();
            if let Model::Sequence { engine: kept, .. } = &mut block.model {
                *kept = engine;
            }
        }
        due.into_iter().min()
    }

    fn reading(&self, sensor: Option<usize>) -> Option<f64> {
        if let Model::Sensor(reading) = self.setup.blocks[sensor?].model { reading } else { None }
    }

    /// The enabled profiles of a loop, each as its points and how far it is into them.
    fn profiles<'a>(
        &'a self,
        control: &'a Loop,
    ) -> impl Iterator<Item = (&'a [(Seconds, f64)], i64)> {
        let blocks = control.profiles.iter().map(|&index| &self.setup.blocks[index]);
        blocks.filter(|block| block.is_enabled).filter_map(|block| match &block.model {
            Model::Profile { start, points, .. } => {
                Some((&points[..], i64::from(self.utc().0) - i64::from(start.0)))
            }
            _ => None,
        })
    }

    fn setting(&self, control: &Loop) -> Option<f64> {
        let block = &self.setup.blocks[control.setpoint];
        let Model::Setpoint { setting, .. } = block.model else { return None };
        block.is_enabled.then(|| {
            self.profiles(control)
                .find_map(|(points, age)| Model::interpolate(points, age))
                .unwrap_or(setting)
        })
    }

    /// Each sensor that a setpoint draws, with its reading and its goal.
    fn drawn(&self) -> Vec<(usize, f64, f64)> {
        let mut drawn: Vec<(usize, f64, f64)> = Vec::new();
        for control in &self.loops {
            if let (Some(sensor), Some(reading), Some(goal)) =
                (control.sensor, self.reading(control.sensor), self.setting(control))
                && drawn.iter().all(|taken| taken.0 != sensor)
            {
                drawn.push((sensor, reading, goal));
            }
        }
        drawn
    }

    /// How long the temperatures will stay as they are, or `None` if for ever.
    pub(super) fn next_change(&self) -> Option<Duration> {
        if self.rate > 0.0 && self.drawn().iter().any(|(_, reading, goal)| reading != goal) {
            return Some(TICK);
        }
        let steady_for = |(points, age): (&[(Seconds, f64)], i64)| {
            let next = points.iter().position(|point| i64::from(point.0.0) > age)?;
            let is_flat = next.checked_sub(1).is_none_or(|last| points[last].1 == points[next].1);
            // It stops a tick short, since a step takes its goal from where it ends.
            let left = (i64::from(points[next].0.0) - age - 1).max(1);
            Some(if is_flat { Duration::from_secs(left.unsigned_abs()) } else { TICK })
        };
        self.loops.iter().flat_map(|control| self.profiles(control)).filter_map(steady_for).min()
    }

    pub(super) fn advance(&mut self, step: Duration) {
        self.sample();
        self.time += step;
        let reach = self.rate * step.as_secs_f64();
        for (sensor, reading, goal) in self.drawn() {
            let next = if (goal - reading).abs() <= reach * 1.000_001 {
                goal
            } else {
                reading + reach.copysign(goal - reading)
            };
            self.setup.blocks[sensor].model = Model::Sensor(Some(next));
        }
        self.sample();
    }

    /// Extends each line, keeping only its corners.
    fn sample(&mut self) {
        for slot in 0..self.series.len() {
            let index = self.series[slot].0;
            let setting =
                || self.setting(self.loops.iter().find(|control| control.setpoint == index)?);
            let new = (self.time, self.reading(Some(index)).or_else(setting).unwrap_or(f64::NAN));
            let line = &mut self.series[slot].1;
            if let [.., first, middle] = line[..] {
                let seconds = |point: (Duration, f64)| (point.0 - first.0).as_secs_f64();
                let expected = first.1 + (middle.1 - first.1) * seconds(new) / seconds(middle);
                let is_gap = [first, middle, new].iter().all(|point| point.1.is_nan());
                if is_gap
                    || middle == new
                    || (expected - new.1).abs() < PLOT_TOLERANCE / seconds(new).max(1.0)
                {
                    line.pop();
                }
            }
            line.push(new);
        }
    }

    pub(super) fn into_series(mut self) -> Vec<(String, Vec<(Duration, f64)>)> {
        self.sample();
        self.series
            .into_iter()
            .map(|(index, line)| (self.setup.blocks[index].name().into(), line))
            .collect()
    }
}

pub(super) struct View<'a> {
    brewery: &'a mut Brewery,
    own: Option<usize>,
}

impl Blocks for View<'_> {
    fn observe(&self, target: &Link, role: Role) -> Option<Observation> {
        let brewery = &*self.brewery;
        let index = brewery.setup.position(target)?;
        let block = Some(&brewery.setup.blocks[index]).filter(|block| block.can(role))?;
        let mut seen = Observation { is_enabled: block.is_enabled, ..Observation::default() };
        match &block.model {
            Model::Sensor(reading) => seen.value = reading.filter(|_| block.is_enabled),
            Model::Setpoint { .. } => {
                let control = brewery.loops.iter().find(|control| control.setpoint == index)?;
                (seen.value, seen.setting) =
                    (brewery.reading(control.sensor), brewery.setting(control));
            }
            Model::Profile { start, points, .. } => {
                seen.end = points.last().map(|last| Timestamp(start.0.saturating_add(last.0.0)))
            }
            Model::Digital(state) => (seen.state, seen.desired_state) = (*state, *state),
            Model::Sequence { engine, .. } => seen.status = engine.status(),
            _ => {}
        }
        Some(seen)
    }

    fn act(&mut self, target: &Link, action: Action) {
        let Some(index) = self.brewery.setup.position(target) else { return };
        let block = &mut self.brewery.setup.blocks[index];
        match (action, &mut block.model) {
            (Action::Enable(on), _) => block.is_enabled = on,
            (Action::Set(new), Model::Setpoint { setting, .. }) => *setting = new,
            (Action::Switch(new), Model::Digital(state)) => *state = new,
            (Action::StartProfile(now), Model::Profile { start, .. }) => *start = now,
            (Action::StartSequence, Model::Sequence { engine, .. }) => engine.skip_to(0),
            _ => {}
        }
    }

    fn variables(&self) -> Result<&Variables, Fault> {
        let setup = &self.brewery.setup;
        if !setup.supports_variables() {
            return Err(Fault::VariablesNotSupported);
        }
        let Some(Model::Sequence { variables, .. }) = self.own.map(|own| &setup.blocks[own].model)
        else {
            return Ok(&self.brewery.variables);
        };
        match setup.find(variables).map(|block| &block.model) {
            Some(Model::Variables(variables)) => Ok(variables),
            _ => Err(Fault::UndefinedVariable),
        }
    }

    fn is_self(&self, target: &Link) -> bool {
        self.own.is_some() && self.brewery.setup.position(target) == self.own
    }
}
