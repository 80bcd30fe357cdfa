//! One device, one client and one line, from a seed.

use std::{
    collections::{BTreeMap, HashSet},
    sync::{
        Arc, Mutex,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::{
    task::JoinSet,
    time::{Instant, sleep, timeout},
};
use wirestack_core::{Error, Result, Safety, sync::lock};
use wirestack_middleware::Settings;
use wirestack_plugin::{Device, Endpoint, Outcomes, Reading};
use wirestack_transport::{FaultKind, Transport, sim::Host};

use crate::{
    Cell, Fault, Incident, Report, Subject, line::Line, observed::Observed, report::CallKind,
};

/// The lengths of time below are counted in timeouts.
const HANG: u32 = 1800;
/// Longer than any write stays on the line.
const DRAIN: u32 = 10;
/// A write can wait behind others that are held too, so a fault can show this many delays later.
const DELAYS_IN_A_ROW: u32 = 3;

#[derive(Debug, Clone, Copy)]
pub(crate) struct Tempo {
    pub(crate) timeout: Duration,
    pub(crate) calls_per_task: u32,
}

/// A write of a new value whose error said that nothing was changed.
struct Denied {
    cell: usize,
    value: f64,
    start: Instant,
    error: Error,
}

/// The devices of one program, by their URLs.
struct Devices {
    open: Mutex<BTreeMap<String, Arc<dyn Device>>>,
    transport: Arc<dyn Transport>,
    settings: Settings,
}

impl Devices {
    fn new(transport: Arc<dyn Transport>, settings: Settings) -> Self {
        Self { open: Mutex::default(), transport, settings }
    }

    fn of(&self, cell: &Cell) -> Arc<dyn Device> {
        let open = || {
            let endpoint = cell.url.parse::<Endpoint>()?.with_settings(self.settings.clone());
            endpoint.with_transport(self.transport.clone()).open()
        };
        let mut devices = lock(&self.open);
        let device = devices.entry(cell.url.clone()).or_insert_with(|| {
            open().unwrap_or_else(|error| panic!("cannot open {}: {error}", cell.url)).into()
        });
        device.clone()
    }
}

pub(crate) struct Episode<S: Subject> {
    subject: Arc<S>,
    seed: u64,
    tempo: Tempo,
    cells: Vec<Cell>,
    host: Host<Observed<S>>,
    line: Arc<Line>,
    devices: Devices,
    denied: Mutex<Vec<Denied>>,
    report: Mutex<Report>,
    is_over: AtomicBool,
}

/// Whether an error's kind promises that the device was left as it was.
fn denies_change(error: &Error) -> bool {
    !matches!(error, Error::Different(_) | Error::OutcomeUnknown(_))
}

impl<S: Subject> Episode<S> {
    pub(crate) async fn play(subject: Arc<S>, seed: u64, tempo: Tempo) -> Report {
        let mut rng = Rng::with_seed(seed);
        let cells = subject.cells();
        assert!(!cells.is_empty(), "a subject needs cells");
        let host = Host::new(Observed::new(subject.clone(), cells.len()));
        let line = Arc::new(Line::new(
            Arc::new(host.clone()),
            subject.longest_delay(tempo.timeout),
            &mut rng,
        ));
        let settings = Settings::default()
            .with_timeout(tempo.timeout)
            .with_seed(seed)
            .with_window(rng.u16(1..=4));
        let episode = Arc::new(Self {
            devices: Devices::new(line.clone(), settings),
            denied: Mutex::default(),
            report: Mutex::default(),
            is_over: AtomicBool::new(false),
            subject,
            seed,
            tempo,
            cells,
            host,
            line,
        });

        let users: JoinSet<_> = (0..episode.cells.len())
            .map(|cell| episode.clone().use_cells(cell, rng.fork()))
            .collect();
        let actor = tokio::spawn(episode.clone().act(rng.fork()));
        let mut disturbances = JoinSet::new();
        disturbances.spawn(episode.clone().reboot(rng.fork()));
        if episode.subject.has_other_client() {
            disturbances.spawn(episode.clone().play_other_client(rng.fork()));
        }
        users.join_all().await;
        episode.is_over.store(true, Ordering::Relaxed);
        actor.await.expect("no panic in an action");
        disturbances.shutdown().await;

        sleep(tempo.timeout * DRAIN).await;
        episode.check_denials();
        episode.check_recovery().await;
        lock(&episode.report).clone()
    }

    /// Counts a fault of a call that began at `start` and has just ended.
    fn count(&self, fault: Fault, cell: Option<usize>, start: Instant, detail: &str) {
        self.count_incident(self.incident(fault, cell, start, Instant::now()), detail);
    }

    fn incident(
        &self,
        fault: Fault,
        cell: Option<usize>,
        start: Instant,
        end: Instant,
    ) -> Incident {
        let margin = self.subject.longest_delay(self.tempo.timeout) * DELAYS_IN_A_ROW
            + self.subject.allowed_age();
        let injected = self.line.injected(start, margin, end);
        Incident { fault, cell, is_repeated_value: false, injected }
    }

    fn count_incident(&self, incident: Incident, detail: &str) {
        let is_doubled = incident.hits(FaultKind::Duplicate).any(|write| write.is_outward);
        let excuse = match incident.fault {
            Fault::Hang | Fault::Leak | Fault::WrongKind => None,
            Fault::DoneTwice if is_doubled => Some("the line itself repeated a request"),
            _ => self.subject.excuse(&incident),
        };
        let point = incident.cell.map_or("the action", |cell| &self.cells[cell].point);
        let detail = format!("{point}: {detail}");
        lock(&self.report).count_fault(incident.fault, excuse, self.seed, &detail);
    }

    /// Makes a call, and now and then cancels it.
    async fn call<T>(&self, rng: &mut Rng, call: impl Future<Output = T>) -> Option<T> {
        let start = Instant::now();
        let is_cancelled = rng.u8(..20) == 0;
        let limit = match is_cancelled {
            true => self.tempo.timeout.mul_f64(2.0 * rng.f64()) / (1 << rng.u8(..12)),
            false => self.tempo.timeout * HANG,
        };
        let outcome = timeout(limit, call).await.ok();
        if outcome.is_none() {
            lock(&self.report).count_unfinished_call();
            if !is_cancelled {
                self.count(Fault::Hang, None, start, "a call did not end");
            }
        }
        outcome
    }

    /// Reads every cell, and writes the one that is this task's own.
    async fn use_cells(self: Arc<Self>, own: usize, mut rng: Rng) {
        let count = self.cells.len() as u32;
        let mut used = HashSet::new();
        let mut confirmed = Vec::new();
        for _ in 0..self.tempo.calls_per_task {
            let cell = rng.usize(..self.cells.len());
            match (rng.u8(..16), self.cells[own].max) {
                // The value that the cell holds, or the one before: an old answer would confirm it.
                (0, Some(_)) if !confirmed.is_empty() => {
                    let value = confirmed[confirmed.len().saturating_sub(rng.usize(1..=2))];
                    self.write(own, value, false, &mut rng).await;
                }
                (0..4, Some(max)) => {
                    // No two cells get the same value, and none gets its index, which it may start with.
                    let value = rng.u32(1..(max / count).max(2)) * count + own as u32;
                    if used.insert(value) && self.write(own, value, true, &mut rng).await {
                        confirmed.push(value);
                    }
                }
                (4, _) => self.read_round(cell, &mut rng).await,
                _ => self.read(cell, &mut rng).await,
            }
            // Reads of pushed values take no time, so the pause has to let the device move on.
            let longest_pause = Duration::from_millis(3) + self.subject.allowed_age() / 8;
            sleep(longest_pause.mul_f64(rng.f64())).await;
        }
    }

    async fn read(&self, cell: usize, rng: &mut Rng) {
        let start = Instant::now();
        let device = self.devices.of(&self.cells[cell]);
        if let Some(outcome) = self.call(rng, device.read(&self.cells[cell].point)).await {
            self.judge_read(cell, &outcome, start);
        }
    }

    /// Reads all the cells of the device that has this one.
    async fn read_round(&self, cell: usize, rng: &mut Rng) {
        let start = Instant::now();
        let device = self.devices.of(&self.cells[cell]);
        let cells: Vec<_> = (0..self.cells.len())
            .filter(|&other| self.cells[other].url == self.cells[cell].url)
            .collect();
        let points: Vec<_> = cells.iter().map(|&cell| self.cells[cell].point.as_str()).collect();
        let round = async {
            let mut outcomes = Outcomes::read(&*device, &points, &self.devices.settings).await;
            for &cell in &cells {
                let (_, outcome) = outcomes.next().await.expect("an outcome for each point");
                self.judge_read(cell, &outcome, start);
            }
        };
        self.call(rng, round).await;
    }

    fn judge_read(&self, cell: usize, outcome: &Result<Reading>, start: Instant) {
        lock(&self.report).count_call(CallKind::Read, outcome.is_ok());
        let age = self.subject.allowed_age();
        let fault = match outcome.as_ref().map(Reading::number) {
            Ok(Some(value)) => self.host.with(|seen, _| seen.judge(cell, value, start, age)),
            Ok(None) => Some(Fault::AlteredValue),
            Err(error) => (!denies_change(error)).then_some(Fault::WrongKind),
        };
        if let Some(fault) = fault {
            self.count(fault, Some(cell), start, &format!("{outcome:?}"));
        }
    }

    /// Returns whether the write was confirmed. Only for a value that `is_new` can the cell's
    /// history show that this very write was carried out.
    async fn write(&self, cell: usize, value: u32, is_new: bool, rng: &mut Rng) -> bool {
        let start = Instant::now();
        let device = self.devices.of(&self.cells[cell]);
        let text = value.to_string();
        let write = device.write(&self.cells[cell].point, &text, Safety::Force);
        let Some(outcome) = self.call(rng, write).await else { return false };
        lock(&self.report).count_call(CallKind::Write, outcome.is_ok());
        let value = f64::from(value);
        let fault = self.host.with(|seen, _| match &outcome {
            Ok(_) => {
                seen.judge(cell, value, start, Duration::ZERO).map(|_| Fault::FalseConfirmation)
            }
            Err(Error::Different(_)) => {
                seen.has_kept(cell, value, Instant::now()).then_some(Fault::FalseDifference)
            }
            Err(_) => None,
        });
        if let Some(fault) = fault {
            let incident = self.incident(fault, Some(cell), start, Instant::now());
            let incident = Incident { is_repeated_value: !is_new, ..incident };
            self.count_incident(incident, &format!("writing {value} gave {outcome:?}"));
        }
        match outcome {
            Ok(_) => return true,
            Err(error) if is_new && denies_change(&error) => {
                lock(&self.denied).push(Denied { cell, value, start, error });
            }
            Err(_) => {}
        }
        false
    }

    /// This waits for the end, since the line can deliver a write long after its call has failed.
    fn check_denials(&self) {
        for Denied { cell, value, start, error } in lock(&self.denied).drain(..) {
            if let Some(time) = self.host.with(|seen, _| seen.took(cell, value)) {
                let incident = self.incident(Fault::FalseDenial, Some(cell), start, time);
                self.count_incident(incident, &format!("writing {value} gave {error:?}"));
            }
        }
    }

    async fn act(self: Arc<Self>, mut rng: Rng) {
        let done = || self.host.with(|seen, _| self.subject.actions_done(&mut seen.simulator));
        while !self.is_over.load(Ordering::Relaxed) {
            let start = Instant::now();
            let before = done();
            let Some((cell, value)) = self.subject.action(before) else { return };
            let device = self.devices.of(&cell);
            let outcome =
                self.call(&mut rng, device.write(&cell.point, &value, Safety::Force)).await;
            if let Some(outcome) = &outcome {
                lock(&self.report).count_call(CallKind::Action, outcome.is_ok());
            }
            sleep(self.tempo.timeout * DRAIN).await;
            let fault = match (done() - before, &outcome) {
                (2.., _) => Fault::DoneTwice,
                (0, Some(Ok(_))) => Fault::FalseConfirmation,
                (1, Some(Err(error))) if denies_change(error) => Fault::FalseDenial,
                _ => continue,
            };
            self.count(fault, None, start, &format!("{outcome:?}"));
        }
    }

    async fn reboot(self: Arc<Self>, mut rng: Rng) {
        loop {
            sleep(self.tempo.timeout * rng.u32(5..100)).await;
            self.host.with(|seen, wire| {
                self.subject.reboot(&mut seen.simulator, wire);
                seen.look(wire);
            });
        }
    }

    async fn play_other_client(self: Arc<Self>, mut rng: Rng) {
        let devices = Devices::new(Arc::new(self.host.clone()), self.devices.settings.clone());
        loop {
            let cell = &self.cells[rng.usize(..self.cells.len())];
            let _ = devices.of(cell).read(&cell.point).await;
            sleep(self.tempo.timeout.mul_f64(rng.f64() / 4.0)).await;
        }
    }

    /// On a sound line to a new device, everything must work again.
    async fn check_recovery(&self) {
        self.line.mend();
        self.host.with(|seen, wire| {
            seen.simulator = self.subject.simulator();
            wire.hang_up();
        });
        sleep(self.tempo.timeout * DRAIN + self.subject.allowed_age()).await;
        let start = Instant::now();
        let reads =
            self.cells.iter().map(async |cell| self.devices.of(cell).read(&cell.point).await);
        let outcomes = timeout(self.tempo.timeout * HANG, join_all(reads)).await;
        let is_busy = self.cells.iter().any(|cell| self.devices.of(cell).stats().in_flight > 0);
        if is_busy || !outcomes.as_ref().is_ok_and(|outcomes| outcomes.iter().all(Result::is_ok)) {
            self.count(Fault::Leak, None, start, &format!("afterwards, reads gave {outcomes:?}"));
        }
    }
}
