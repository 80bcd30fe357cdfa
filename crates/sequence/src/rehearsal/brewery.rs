//! The model that a rehearsal runs against.

use std::{
    collections::{BTreeMap, BTreeSet},
    fmt::Display,
    time::Duration,
};

use wirestack_core::{duration, text::quoted};

use super::{MAX_STEPS, Rehearsal, Step, TICK, reach::reached, view::View};
use crate::{
    DigitalState, Engine, Instruction, Link, Model, Now, Seconds, Setup, Status, Timestamp,
    Variables,
};

/// How far a plotted line may stray from the model, in °C.
const PLOT_TOLERANCE: f64 = 0.01;

/// Blocks are known by their indexes in the setup.
pub(super) struct Brewery {
    pub(super) setup: Setup,
    pub(super) variables: Variables,
    pub(super) variables_block: Option<usize>,
    pub(super) own_block: Option<usize>,
    /// What other sequences see of the script, and whether one has told it to start over.
    pub(super) own_status: Status,
    pub(super) is_restart_asked: bool,
    pub(super) time: Duration,
    pub(super) steps: Vec<(Duration, Step)>,
    start: Timestamp,
    rate: f64,
    pub(super) loops: Vec<Loop>,
    /// The other sequences that matter to the script.
    sequences: Vec<usize>,
    /// For each block that matters and can be claimed, those that can claim it.
    claimers: BTreeMap<usize, Vec<usize>>,
    /// When each external sensor will lose its reading.
    expiries: BTreeMap<usize, Duration>,
    /// The causes that have been noted, and that still hold.
    explained: BTreeSet<String>,
    series: Vec<(usize, Vec<(Duration, f64)>)>,
}

/// A setpoint that matters to the script, with its sensor and its PIDs.
pub(super) struct Loop {
    pub(super) setpoint: usize,
    pub(super) sensor: Option<usize>,
    /// Each with its output.
    pids: Vec<(usize, Option<usize>)>,
}

impl Loop {
    fn of(setup: &Setup, setpoint: usize) -> Option<Self> {
        let block = &setup.blocks[setpoint];
        let Model::Setpoint { sensor, .. } = &block.model else { return None };
        let pids = setup.blocks.iter().enumerate().filter_map(|(index, pid)| {
            let output = || pid.output().and_then(|link| setup.position(link));
            block.is(pid.input.as_ref()?).then(|| (index, output()))
        });
        Some(Self { setpoint, sensor: setup.position(sensor), pids: pids.collect() })
    }
}

impl Brewery {
    pub(super) fn new(rehearsal: &Rehearsal, script: &[Instruction]) -> Self {
        let mut setup = rehearsal.setup.clone();
        for block in &mut setup.blocks {
            if let Model::Sensor(reading) = &mut block.model {
                reading.get_or_insert(rehearsal.ambient);
            }
            block.timeout =
                block.timeout.filter(|_| !rehearsal.fed_sensors.iter().any(|fed| block.is(fed)));
        }
        let position = |link: &Option<Link>| setup.position(link.as_ref()?);
        let own_block = position(&rehearsal.own_block);
        let reached = reached(rehearsal, script, own_block);
        let matters = |control: &Loop| {
            reached.contains(&control.setpoint)
                || control.sensor.is_some_and(|sensor| reached.contains(&sensor))
        };
        let all_loops = (0..setup.blocks.len()).filter_map(|index| Loop::of(&setup, index));
        let mut loops: Vec<_> = all_loops.filter(matters).collect();
        // Where setpoints share a sensor, one that the script names goes first, and so wins.
        loops.sort_by_key(|control| !reached.contains(&control.setpoint));
        let reached_with = |wanted: fn(&Model) -> bool| {
            let blocks = &setup.blocks;
            reached.iter().copied().filter(move |&index| wanted(&blocks[index].model))
        };
        let claimable = reached_with(|model| matches!(model, Model::Digital(_)))
            .chain(loops.iter().map(|control| control.setpoint));
        let expiry = |index: usize| Some((index, setup.blocks[index].timeout?));
        let mut brewery = Self {
            variables: rehearsal.variables.clone(),
            variables_block: position(&rehearsal.variables_block),
            own_block,
            own_status: Status::Unknown,
            is_restart_asked: false,
            time: Duration::ZERO,
            steps: Vec::new(),
            start: rehearsal.start,
            rate: rehearsal.rate,
            sequences: reached_with(|model| matches!(model, Model::Sequence { .. }))
                .filter(|&index| own_block != Some(index))
                .collect(),
            claimers: claimable.map(|index| (index, setup.claimers(index).collect())).collect(),
            expiries: reached.iter().copied().filter_map(expiry).collect(),
            explained: BTreeSet::new(),
            series: reached_with(|model| {
                matches!(model, Model::Sensor(_) | Model::Setpoint { .. })
            })
            .map(|index| (index, Vec::new()))
            .collect(),
            loops,
            setup,
        };
        brewery.settle_claims();
        brewery
    }

    fn utc(&self) -> Timestamp {
        Timestamp(self.start.0.saturating_add(self.time.as_secs() as u32))
    }

    pub(super) fn now(&self) -> Now {
        Now::new(self.time, Some(self.utc()))
    }

    pub(super) fn record(&mut self, step: Step) {
        if self.steps.len() < MAX_STEPS {
            self.steps.push((self.time, step));
        }
    }

    pub(super) fn note(&mut self, text: impl Display) {
        self.record(Step::Note(text.to_string()));
    }

    fn name(&self, index: usize) -> String {
        quoted(self.setup.blocks[index].name())
    }

    /// The blocks as the script sees them, or as the sequence at index `other` does.
    pub(super) fn view(&mut self, other: Option<usize>) -> View<'_> {
        View { brewery: self, other }
    }

    /// Updates the other sequences, which may act on the script's `own` engine. It returns when one
    /// of them next needs an update.
    pub(super) fn update_others(&mut self, own: &mut Engine) -> Option<Duration> {
        self.own_status = own.status();
        if let Some(index) = self.own_block {
            self.setup.blocks[index].is_enabled = own.is_enabled();
        }
        let due = self.sequences.clone().into_iter().filter_map(|index| self.update(index)).min();
        if let Some(index) = self.own_block {
            own.set_enabled(self.setup.blocks[index].is_enabled);
        }
        if std::mem::take(&mut self.is_restart_asked) {
            own.skip_to(0);
        }
        due
    }

    fn update(&mut self, index: usize) -> Option<Duration> {
        let block = &self.setup.blocks[index];
        let Model::Sequence { engine, .. } = &block.model else { return None };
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
        let is_busy = has_moved || engine.status() == Status::Restart;
        let due = if is_busy { Some(TICK) } else { engine.remaining() };
        let block = &mut self.setup.blocks[index];
        block.is_enabled = engine.is_enabled();
        if let Model::Sequence { engine: kept, .. } = &mut block.model {
            *kept = engine;
        }
        due
    }

    pub(super) fn reading(&self, sensor: Option<usize>) -> Option<f64> {
        let block = &self.setup.blocks[sensor?];
        let Model::Sensor(reading) = block.model else { return None };
        reading.filter(|_| block.is_enabled)
    }

    pub(super) fn set_reading(&mut self, sensor: &Link, celsius: f64) {
        let Some(index) = self.setup.position(sensor) else { return };
        self.sample();
        let block = &mut self.setup.blocks[index];
        block.model = Model::Sensor(Some(celsius));
        self.expiries.extend(block.timeout.map(|timeout| (index, self.time + timeout)));
    }

    fn enabled_claimers(&self, target: usize) -> impl Iterator<Item = &Model> {
        let claimers = self.claimers.get(&target).into_iter().flatten();
        let blocks = claimers.map(|&index| &self.setup.blocks[index]);
        blocks.filter(|block| block.is_enabled).map(|block| &block.model)
    }

    /// The enabled profiles of a setpoint, each as its points and how far it is into them.
    fn profiles(&self, setpoint: usize) -> impl Iterator<Item = (&[(Seconds, f64)], i64)> {
        self.enabled_claimers(setpoint).filter_map(|model| match model {
            Model::Profile { start, points, .. } => {
                Some((&points[..], i64::from(self.utc().0) - i64::from(start.0)))
            }
            _ => None,
        })
    }

    fn profile_setting(&self, setpoint: usize) -> Option<f64> {
        self.profiles(setpoint).find_map(|(points, age)| Model::interpolate(points, age))
    }

    pub(super) fn is_claimed(&self, index: usize) -> bool {
        self.profile_setting(index).is_some()
            || self.enabled_claimers(index).any(|model| !matches!(model, Model::Profile { .. }))
    }

    fn is_released(&self, index: usize) -> bool {
        self.setup.blocks[index].was_claimed && !self.is_claimed(index)
    }

    /// Marks each block that is claimed now, and switches off each switch that has been let go of.
    pub(super) fn settle_claims(&mut self) {
        for index in self.claimers.keys().copied().collect::<Vec<_>>() {
            self.setup.blocks[index].was_claimed |= self.is_claimed(index);
            if self.is_released(index) {
                self.switch(index, DigitalState::INACTIVE);
            }
        }
    }

    pub(super) fn switch(&mut self, index: usize, new: DigitalState) {
        let block = &mut self.setup.blocks[index];
        if let Model::Digital(state) = &mut block.model
            && std::mem::replace(state, new) != new
        {
            let name = block.name().into();
            self.record(Step::Switch(name, new));
        }
    }

    pub(super) fn setting(&self, control: &Loop) -> Option<f64> {
        let block = &self.setup.blocks[control.setpoint];
        let Model::Setpoint { setting, .. } = block.model else { return None };
        let is_on = block.is_enabled && !self.is_released(control.setpoint);
        is_on.then(|| self.profile_setting(control.setpoint).unwrap_or(setting))
    }

    /// A setpoint without any PID stands for one that is controlled in some other way.
    fn has_working_pid(&self, control: &Loop) -> bool {
        let is_on = |index: usize| self.setup.blocks[index].is_enabled;
        control.pids.is_empty()
            || control.pids.iter().any(|&(pid, output)| is_on(pid) && output.is_none_or(is_on))
    }

    /// Each sensor that a setpoint draws, with its reading and its goal.
    fn drawn(&self) -> Vec<(usize, f64, f64)> {
        let mut drawn: Vec<(usize, f64, f64)> = Vec::new();
        for control in self.loops.iter().filter(|control| self.has_working_pid(control)) {
            if let (Some(sensor), Some(reading), Some(goal)) =
                (control.sensor, self.reading(control.sensor), self.setting(control))
                && drawn.iter().all(|taken| taken.0 != sensor)
            {
                drawn.push((sensor, reading, goal));
            }
        }
        drawn
    }

    /// Notes why a setpoint that the script names does nothing, once for as long as that lasts.
    pub(super) fn explain(&mut self) {
        let is_named = |control: &&Loop| self.series.iter().any(|line| line.0 == control.setpoint);
        let cause = |control: &Loop| {
            let name = || self.name(control.setpoint);
            if self.is_released(control.setpoint) {
                return Some(format!("{} is off until it is set: its claimer has let go", name()));
            }
            self.setting(control).filter(|_| !self.has_working_pid(control))?;
            let pids: Vec<_> = control.pids.iter().map(|&(pid, _)| self.name(pid)).collect();
            let pids = pids.join(", ");
            Some(format!(
                "{} heats and cools nothing: every PID is off, or its output ({pids})",
                name()
            ))
        };
        let causes: BTreeSet<_> = self.loops.iter().filter(is_named).filter_map(cause).collect();
        let earlier = std::mem::replace(&mut self.explained, causes.clone());
        causes.difference(&earlier).for_each(|cause| self.note(cause));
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
        let profiles = self.loops.iter().flat_map(|control| self.profiles(control.setpoint));
        let timeouts = self.expiries.values().map(|expiry| expiry.saturating_sub(self.time));
        profiles.filter_map(steady_for).chain(timeouts).min()
    }

    pub(super) fn advance(&mut self, step: Duration) {
        self.explain();
        self.sample();
        self.time += step;
        self.settle_claims();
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
        self.expire_sensors();
    }

    fn expire_sensors(&mut self) {
        let now = self.time;
        let expired: Vec<_> = self.expiries.extract_if(.., |_, expiry| *expiry <= now).collect();
        for (index, _) in expired {
            let block = &mut self.setup.blocks[index];
            block.model = Model::Disconnected;
            let timeout = duration::display(block.timeout.unwrap_or_default());
            let name = self.name(index);
            self.note(format_args!("{name} has timed out: nothing has written it for {timeout}"));
        }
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
