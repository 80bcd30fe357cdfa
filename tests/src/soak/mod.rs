//! Many tasks use one client on a bad line, in seeded virtual time. Every outcome is judged against
//! what the simulator really held.

mod subjects;

use std::{
    cell::{Cell, RefCell},
    collections::{BTreeMap, HashSet},
    time::Duration,
};

use fastrand::Rng;
use futures_util::future::join_all;
use tokio::time::{Instant, sleep, timeout};
use wirestack_driver_rct::Settings;
use wirestack_transport::sim::{Host, Peer, Simulator, Wire};

use subjects::Subject;

/// Each task writes one cell of the device, and reads them all.
const TASKS: usize = 8;
const CALLS_PER_TASK: u64 = 250;
const HANG: Duration = Duration::from_secs(3600);
/// Longer than any frame stays on the line.
const DRAIN: Duration = Duration::from_secs(60);

/// A driver under test.
#[derive(Debug, Clone, Copy, clap::ValueEnum)]
#[allow(missing_docs)]
pub enum Driver {
    Rct,
    Cbox,
    Cdnet,
}

impl Driver {
    /// Every one.
    pub const ALL: [Self; 3] = [Self::Rct, Self::Cbox, Self::Cdnet];
}

/// Something that should never happen.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub enum Fault {
    /// A read gave a value that its cell had held, but not during the call.
    OldValue,
    /// A read gave the value of another cell.
    OtherValue,
    /// A read gave a value that no cell ever held.
    AlteredValue,
    /// A write was confirmed, and its cell never held the value.
    FalseConfirmation,
    /// A request that is not safe to repeat was carried out twice.
    DoneTwice,
    /// A call took over an hour.
    Hang,
    /// After the faults had ended, a slot was still taken or a read failed.
    Leak,
}

/// The faults that only some episodes have, so that what they excuse stays zero in the others.
#[derive(Debug, Clone, Copy)]
struct Line {
    flips: bool,
    duplicates: bool,
    reorders: bool,
}

/// What happened in some episodes.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Tally {
    /// Reads, writes and actions.
    pub calls: u64,
    /// Those that succeeded.
    pub succeeded: u64,
    /// Faults, each with the limit of the protocol that explains it, if one does.
    pub faults: BTreeMap<(Option<&'static str>, Fault), u64>,
}

impl Tally {
    /// Whether every fault has its explanation.
    pub fn is_clean(&self) -> bool {
        self.faults.keys().all(|(excuse, _)| excuse.is_some())
    }
}

/// Runs episodes from `first_seed` on, prints what they found, and says whether all is well.
pub fn run(driver: Driver, first_seed: u64, calls: u64) -> bool {
    let (name, mut total) = (format!("{driver:?}").to_lowercase(), Tally::default());
    for seed in first_seed.. {
        let tally = episode(driver, seed);
        if !tally.is_clean() && total.is_clean() {
            println!(
                "FAILED; replay it with: cargo xtask soak --driver {name} --seed {seed} --requests 1"
            );
        }
        (total.calls, total.succeeded) =
            (total.calls + tally.calls, total.succeeded + tally.succeeded);
        tally
            .faults
            .into_iter()
            .for_each(|(key, count)| *total.faults.entry(key).or_default() += count);
        if total.calls >= calls {
            break;
        }
    }
    let unexplained: u64 = total
        .faults
        .iter()
        .filter(|((excuse, _), _)| excuse.is_none())
        .map(|(_, count)| count)
        .sum();
    println!("{name}: {} calls, {} succeeded, {unexplained} faults", total.calls, total.succeeded);
    for ((excuse, fault), count) in &total.faults {
        println!(
            "  {count:>7} {fault:?}{}",
            excuse.map(|excuse| format!(", apart: {excuse}")).unwrap_or_default()
        );
    }
    // A client that fails every call makes no mistakes either.
    total.is_clean() && total.succeeded * 2 > total.calls
}

/// One device, one client and one line, from a seed.
pub fn episode(driver: Driver, seed: u64) -> Tally {
    let runtime = tokio::runtime::Builder::new_current_thread()
        .enable_time()
        .start_paused(true)
        .build()
        .unwrap();
    runtime.block_on(async {
        match driver {
            Driver::Rct => Episode::<subjects::Rct>::play(seed).await,
            Driver::Cbox => Episode::<subjects::Cbox>::play(seed).await,
            Driver::Cdnet => Episode::<subjects::Cdnet>::play(seed).await,
        }
    })
}

/// A simulator, with every value that each cell has held and when it took it.
struct Observed<S: Subject> {
    device: S::Device,
    history: [Vec<(Instant, Option<i64>)>; TASKS],
}

impl<S: Subject> Observed<S> {
    fn look(&mut self, wire: &mut Wire) {
        for (cell, history) in self.history.iter_mut().enumerate() {
            let value = S::peek(&mut self.device, wire, cell);
            if history.last().is_none_or(|last| last.1 != value) {
                history.push((Instant::now(), value));
            }
        }
    }

    fn judge(&self, cell: usize, value: i64, since: Instant) -> Option<Fault> {
        let history = &self.history[cell];
        let during = history.partition_point(|(time, _)| *time < since).saturating_sub(1);
        let holds =
            |history: &[(Instant, Option<i64>)]| history.iter().any(|entry| entry.1 == Some(value));
        match () {
            () if holds(&history[during..]) => None,
            () if holds(history) => Some(Fault::OldValue),
            () if self.history.iter().any(|other| holds(other)) => Some(Fault::OtherValue),
            () => Some(Fault::AlteredValue),
        }
    }
}

impl<S: Subject> Simulator for Observed<S> {
    fn connect(&mut self, peer: Peer, wire: &mut Wire) {
        self.device.connect(peer, wire);
        self.look(wire);
    }

    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        self.device.receive(peer, bytes, wire);
        self.look(wire);
    }

    fn disconnect(&mut self, peer: Peer) {
        self.device.disconnect(peer);
    }

    fn wake(&mut self, wire: &mut Wire) {
        self.device.wake(wire);
        self.look(wire);
    }
}

struct Episode<S: Subject> {
    host: Host<Observed<S>>,
    client: S,
    line: Line,
    tally: RefCell<Tally>,
    is_over: Cell<bool>,
}

impl<S: Subject> Episode<S> {
    async fn play(seed: u64) -> Tally {
        let mut rng = Rng::with_seed(seed);
        let line = Line { flips: rng.bool(), duplicates: rng.bool(), reorders: rng.bool() };
        let optional =
            [("flip", line.flips), ("duplicate", line.duplicates), ("reorder", line.reorders)]
                .map(|(key, is_on)| format!("{key}={}", if is_on { 0.02 } else { 0.0 }));
        let faults = format!(
            "drop=0.03,delay=0.02,max-delay=3s,split=0.1,disconnect=0.002,seed={seed},{}",
            optional.join(",")
        );
        let host = Host::new(Observed::<S> { device: S::device(), history: Default::default() })
            .with_faults(faults.parse().ok());
        let client = S::connect(
            host.clone(),
            Settings::default().with_seed(seed).with_window(rng.u16(1..=4)),
        );
        let episode = Self { host, client, line, tally: RefCell::default(), is_over: false.into() };

        let (tasks, reboots) = (
            (0..TASKS).map(|cell| episode.use_cells(cell, rng.fork())).collect::<Vec<_>>(),
            rng.fork(),
        );
        let work = async {
            join_all(tasks).await;
            episode.is_over.set(true);
        };
        tokio::join!(biased; work, episode.act(), episode.reboot(reboots));
        episode.check_recovery().await;
        episode.tally.into_inner()
    }

    fn count(&self, cell: usize, fault: Fault) {
        let excuse = match fault {
            Fault::Hang | Fault::Leak => None,
            Fault::DoneTwice if self.line.duplicates => {
                Some("the line itself repeated the request")
            }
            _ => S::excuse(cell, fault, self.line),
        };
        *self.tally.borrow_mut().faults.entry((excuse, fault)).or_default() += 1;
    }

    /// Makes a call, and now and then cancels it.
    async fn call<T>(
        &self,
        rng: &mut Rng,
        call: impl Future<Output = wirestack_core::Result<T>>,
    ) -> Option<T> {
        let limit = if rng.u8(..20) == 0 {
            Duration::from_millis(rng.u64(..4000) >> rng.u8(..12))
        } else {
            HANG
        };
        let outcome = timeout(limit, call).await;
        if outcome.is_err() && limit == HANG {
            self.count(0, Fault::Hang);
        }
        let (value, mut tally) = (outcome.ok().and_then(Result::ok), self.tally.borrow_mut());
        (tally.calls, tally.succeeded) =
            (tally.calls + 1, tally.succeeded + u64::from(value.is_some()));
        value
    }

    async fn use_cells(&self, own: usize, mut rng: Rng) {
        let mut written = HashSet::new();
        for _ in 0..CALLS_PER_TASK {
            let (start, cell) = (Instant::now(), rng.usize(..TASKS));
            // No value is written twice, nor to two cells.
            let new = rng.i64(1..100_000) * TASKS as i64 + own as i64;
            if rng.u8(..4) == 0 && written.insert(new) {
                let is_confirmed = self.call(&mut rng, self.client.write(own, new)).await.is_some();
                if is_confirmed && self.host.with(|seen, _| seen.judge(own, new, start)).is_some() {
                    self.count(own, Fault::FalseConfirmation);
                }
            } else if let Some(value) = self.call(&mut rng, self.client.read(cell)).await
                && let Some(fault) = self.host.with(|seen, _| seen.judge(cell, value, start))
            {
                self.count(cell, fault);
            }
            sleep(Duration::from_millis(rng.u64(..3))).await;
        }
    }

    async fn act(&self) {
        let (mut rng, actions) =
            (Rng::with_seed(0), || self.host.with(|seen, _| S::actions(&mut seen.device)));
        while !self.is_over.get() {
            let before = actions();
            self.call(&mut rng, self.client.act(before)).await;
            sleep(DRAIN / 4).await;
            if actions() > before + 1 {
                self.count(0, Fault::DoneTwice);
            }
        }
    }

    async fn reboot(&self, mut rng: Rng) {
        while !self.is_over.get() {
            sleep(Duration::from_secs(rng.u64(10..200))).await;
            self.host.with(|seen, wire| {
                S::reboot(&mut seen.device, wire);
                seen.look(wire);
            });
        }
    }

    async fn check_recovery(&self) {
        sleep(DRAIN).await;
        self.host.clone().with_faults(None).with(|seen, wire| {
            seen.device = S::device();
            wire.hang_up();
        });
        sleep(DRAIN).await;
        let reads = timeout(HANG, join_all((0..TASKS).map(|cell| self.client.read(cell)))).await;
        if !reads.is_ok_and(|reads| reads.iter().all(Result::is_ok))
            || self.client.stats().in_flight > 0
        {
            self.count(0, Fault::Leak);
        }
    }
}
