//! Polling one device: when each point is due, and what is done with what it gives.

use std::{
    collections::{BTreeMap, HashSet},
    time::Duration,
};

use tokio::time::{Instant, timeout};
use wirestack_core::{Error, Result};
use wirestack_plugin::{Point, Poller, Reading};

use super::{
    Task,
    survey::{self, Survey},
};
use crate::{board::Outputs, lock, metrics, source::Source, status::Status};

/// How often the nameplate is read, since an update of the firmware can pass between two polls.
const NAMEPLATE_EVERY: Duration = Duration::from_secs(15 * 60);
const NAMEPLATE_RETRY: Duration = Duration::from_secs(60);

pub(super) struct Rounds<'a> {
    task: &'a Task,
    source: &'a Source,
    /// There is one for each interval that the configuration gives.
    schedules: BTreeMap<Duration, Schedule>,
    survey: Survey,
    /// What the last survey warned of, so that the next does not repeat it.
    survey_faults: Vec<Error>,
    nameplate_due: Instant,
    is_down: bool,
}

struct Schedule {
    poller: Poller,
    due: Instant,
    /// How long the last round took in which something was read.
    took: Duration,
    /// Whether anything was read in its last round.
    was_answered: bool,
}

fn new_poller(source: &Source) -> Poller {
    Poller::new([""; 0], source.endpoint.settings())
}

impl<'a> Rounds<'a> {
    pub(super) fn new(task: &'a Task, delay: Duration) -> Self {
        let source = &task.entry.source;
        let due =
            Instant::now() + Duration::from_nanos_u128(delay.as_nanos() % source.every.as_nanos());
        let own_intervals = source.tailored.values().filter_map(|tailoring| tailoring.every);
        let schedule = || Schedule {
            poller: new_poller(source),
            due,
            took: Duration::ZERO,
            was_answered: true,
        };
        let mut rounds = Self {
            task,
            source,
            schedules: own_intervals
                .chain([source.every])
                .map(|every| (every, schedule()))
                .collect(),
            survey: Survey::new(source),
            survey_faults: Vec::new(),
            nameplate_due: Instant::now(),
            is_down: false,
        };
        rounds.follow(&survey::plain_names(source));
        rounds.status().is_complete = !rounds.survey.is_due();
        rounds
    }

    fn status(&self) -> std::sync::MutexGuard<'a, Status> {
        lock(&self.task.entry.status)
    }

    pub(super) fn due(&self) -> Instant {
        self.schedules.values().map(|schedule| schedule.due).min().unwrap_or_else(Instant::now)
    }

    /// Makes the round that is due.
    pub(super) async fn run_next(&mut self) {
        let every = self.advance();
        let is_reachable = !self.survey.is_due() || self.make_survey().await;
        let has_answered = is_reachable && self.read(every).await;
        self.spread_news(every, has_answered);
        self.status().polls += 1;
        self.note_health();
        // The values of known points go out now, without waiting for the requests below.
        self.task.board.mark_changed(&self.task.entry);
        if !self.is_down {
            self.describe_new_points().await;
            self.read_nameplate().await;
        }
        for slot in self.status().points.values_mut() {
            slot.was_looked_up |= slot.fresh().is_some();
        }
    }

    /// When one schedule loses or finds the device, the others ask at once. Otherwise a point that
    /// is seldom polled would keep a dead device up, or stay away long after it is back.
    fn spread_news(&mut self, every: Duration, has_answered: bool) {
        let Some(own) = self.schedules.get_mut(&every) else { return };
        if std::mem::replace(&mut own.was_answered, has_answered) == has_answered {
            return;
        }
        for other in self.schedules.values_mut().filter(|other| other.was_answered != has_answered)
        {
            other.due = other.due.min(Instant::now());
        }
    }

    /// Reads a point again without waiting for its interval.
    pub(super) fn hasten(&mut self, point: &str) {
        if let Some(schedule) = self.schedules.get_mut(&self.source.interval(point)) {
            schedule.due = schedule.due.min(Instant::now());
        }
    }

    /// Gives up the device's values, since nothing is known of the state that the driver is in.
    pub(super) fn recover_from_panic(&mut self) {
        tracing::error!("its driver panicked; polling starts again");
        let error = Error::damaged("its driver panicked");
        let mut status = self.status();
        status.fail_all(&error);
        status.last_error = Some((Instant::now(), error.to_string()));
    }

    /// Moves the schedule that is due on to its next time, and returns its interval.
    fn advance(&mut self) -> Duration {
        let next = self.schedules.iter_mut().min_by_key(|(_, schedule)| schedule.due);
        let Some((&every, schedule)) = next else { return self.source.every };
        let missed = schedule.due.elapsed().as_nanos() / every.as_nanos();
        let missed = u32::try_from(missed).unwrap_or(u32::MAX - 1);
        schedule.due += every * (missed + 1);
        self.status().missed_polls += u64::from(missed);
        every
    }

    /// Polls exactly these points from now on.
    fn follow(&mut self, names: &[String]) {
        let mut status = self.status();
        let wanted: HashSet<_> = names.iter().collect();
        status.points.retain(|name, _| wanted.contains(name));
        for (rank, name) in names.iter().enumerate() {
            status.points.entry(name.clone()).or_default().rank = rank;
        }
        drop(status);
        for (&every, schedule) in &mut self.schedules {
            let own = names.iter().filter(|name| self.source.interval(name) == every);
            schedule.poller.set_points(own);
        }
        self.set_shelf_lives();
    }

    fn set_shelf_lives(&self) {
        // The schedules take turns, so one round may have to wait for all the others.
        let busy = self.schedules.values().map(|schedule| schedule.took).sum();
        for (name, slot) in &mut self.status().points {
            let every = self.source.interval(name);
            slot.shelf_life = self.schedules[&every].poller.shelf_life(every.max(busy));
        }
    }

    /// Returns false if the device is out of reach, so that reading is pointless.
    async fn make_survey(&mut self) -> bool {
        let faults = match self.survey.make(self.source, &*self.task.device).await {
            Ok(findings) => {
                self.follow(&findings.names);
                self.take_descriptions(&findings.names, &findings.listed);
                self.status().is_complete = findings.is_complete;
                findings.faults
            }
            Err(error) => vec![error],
        };
        for fault in &faults {
            // That a lost device is lost has been said, but a fault of the configuration is news.
            if !self.survey_faults.contains(fault) && (!self.is_down || fault.is_input()) {
                tracing::warn!("{fault}");
            }
            self.status().last_error = Some((Instant::now(), fault.to_string()));
        }
        let unreachable = faults.iter().find(|fault| matches!(fault, Error::Unreachable(..)));
        unreachable.inspect(|error| self.status().fail_all(error));
        let is_reachable = unreachable.is_none();
        self.survey_faults = faults;
        is_reachable
    }

    fn take_descriptions(&self, names: &[String], listed: &[Point]) {
        let listed = survey::by_name(listed);
        for name in names {
            if let Some(point) = listed.get(name.as_str()) {
                self.take_description(name, point);
            }
        }
    }

    fn take_description(&self, name: &str, point: &Point) {
        let tailoring = self.source.tailoring(name);
        let is_new = self.status().points.get(name).is_some_and(|slot| slot.described.is_none());
        if let Some(doubt) = tailoring.doubt(point).filter(|_| is_new) {
            tracing::warn!("{name}: {doubt}");
        }
        let point = self.task.board.share(tailoring.point(point));
        self.status().describe(name, point);
    }

    /// Returns whether anything was read.
    async fn read(&mut self, every: Duration) -> bool {
        let Self { task, source, .. } = *self;
        let Some(schedule) = self.schedules.get_mut(&every) else { return false };
        let outputs = *lock(&task.board.outputs);
        let start = Instant::now();
        let mut has_answered = false;
        let mut warned = None;
        let take = |name: &str, outcome: Result<Reading>| {
            let outcome = outcome.and_then(|reading| source.tailoring(name).reading(reading));
            let status = &mut *lock(&task.entry.status);
            let Some(slot) = status.points.get_mut(name) else { return };
            match &outcome {
                Ok(reading) => {
                    has_answered = true;
                    let is_new = slot.fresh().is_none();
                    let is_chosen = !slot.described.as_deref().is_some_and(Point::is_default);
                    if is_new && is_chosen && is_of_no_use(reading, outputs) {
                        tracing::warn!(
                            "{name} gives neither a metric nor an entity; `wirestack list` shows what else there is"
                        );
                    }
                }
                // A lost device fails all its points alike, which is worth one line.
                Err(error) if warned.as_ref() != Some(error) => {
                    // A wrong name may show only once the device can be reached.
                    if slot.error().is_none_or(|earlier| error.is_input() && !earlier.is_input()) {
                        tracing::warn!("{name}: {error}");
                        warned = Some(error.clone());
                    }
                    status.last_error = Some((Instant::now(), format!("{name}: {error}")));
                }
                Err(_) => {}
            }
            slot.record(outcome);
        };
        schedule.poller.round(&*task.device, take).await;
        if has_answered {
            schedule.took = start.elapsed();
            self.set_shelf_lives();
        }
        has_answered
    }

    fn note_health(&mut self) {
        let status = self.status();
        let is_down = !status.is_up() && status.last_error.is_some();
        if self.is_down && !is_down {
            tracing::info!("it answers again");
            self.nameplate_due = Instant::now();
        }
        self.is_down = is_down;
    }

    async fn describe_new_points(&self) {
        let undescribed = || -> Vec<_> {
            let status = self.status();
            let slots = status.points.iter();
            let slots =
                slots.filter(|(_, slot)| slot.described.is_none() && slot.fresh().is_some());
            slots.map(|(name, _)| name.clone()).collect()
        };
        // One list can cost a device as little as one description.
        if let names @ [_, _, ..] = &undescribed()[..] {
            self.take_descriptions(names, &self.task.device.list().await.unwrap_or_default());
        }
        for name in undescribed() {
            let point = match self.task.device.describe(&name).await {
                Ok(point) => point,
                // The driver can read it, and knows no more of it than its name.
                Err(Error::Input(_)) => Point::new(&name, ""),
                Err(_) => return,
            };
            self.take_description(&name, &point);
        }
    }

    async fn read_nameplate(&mut self) {
        if Instant::now() < self.nameplate_due || !self.status().is_up() {
            return;
        }
        // A value's shelf life has room for one timeout, so this cannot make values stale.
        let limit = self.source.endpoint.settings().timeout();
        let read = timeout(limit, self.task.device.nameplate()).await.ok().and_then(Result::ok);
        self.nameplate_due =
            Instant::now() + if read.is_some() { NAMEPLATE_EVERY } else { NAMEPLATE_RETRY };
        let mut status = self.status();
        let nameplate = Some(read.or(status.nameplate.clone()).unwrap_or_default());
        if status.nameplate != nameplate {
            status.nameplate = nameplate;
            status.revision += 1;
        }
    }
}

fn is_of_no_use(reading: &Reading, outputs: Outputs) -> bool {
    let value = reading.value();
    let has_numbers = reading.number().is_some() || !metrics::parts(value).is_empty();
    let fits_an_entity = !value.is_array() && !value.is_object();
    !(value.is_null() || (outputs.has_http && has_numbers) || (outputs.has_mqtt && fits_an_entity))
}
