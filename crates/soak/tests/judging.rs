//! The soak test can fail: each way of breaking a small driver is found, and called what it is.

use std::sync::atomic::{AtomicU32, Ordering};

use wirestack_plugin::{
    Device, Driver, Endpoint, Error, Reading, Result, Safety, Spec, async_trait,
    codec::{Delimited, text},
    middleware::{Client, Protocol, Request, Route},
    transport::sim::{Inbox, Peer, Simulator, Wire},
};
use wirestack_soak::{Cell, Fault, Report, Soak, Subject};

/// The cell that counts the writes to it, and so stands for an action.
const COUNTER: u32 = 4;

/// A request and its reply are both an id, a cell and a value, where 0 asks for the value.
type Words = [u32; 3];

/// Each line says its words twice, in place of a checksum.
fn line([id, cell, value]: Words) -> String {
    format!("{id} {cell} {value} {id} {cell} {value}\n")
}

fn words(line: &[u8]) -> Option<Words> {
    let numbers = str::from_utf8(line).ok()?.split(' ').map(|word| word.parse().ok());
    let numbers: Vec<u32> = numbers.collect::<Option<_>>()?;
    let (first, second) = numbers.split_first_chunk()?;
    (first == second).then_some(*first)
}

struct Gadget {
    inbox: Inbox<Delimited, Words>,
    cells: [u32; 5],
}

impl Simulator for Gadget {
    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        for [id, cell, value] in self.inbox.receive(peer, bytes, wire) {
            let held = &mut self.cells[cell as usize];
            match (cell, value) {
                (_, 0) => {}
                (COUNTER, _) => *held += 1,
                _ => *held = value,
            }
            wire.send(peer, line([id, cell, *held]));
        }
    }
}

#[derive(Debug, Clone)]
struct Call {
    words: Words,
    is_repeatable: bool,
}

impl Request for Call {
    fn is_repeatable(&self) -> bool {
        self.is_repeatable
    }

    fn is_write(&self) -> bool {
        self.words[2] != 0
    }
}

#[derive(Clone)]
struct Toy;

impl Protocol for Toy {
    type Request = Call;
    type Message = u32;
    type Key = u32;
    type Decoder = Delimited;

    fn decoder(&mut self) -> Delimited {
        Delimited::lines()
    }

    fn key(&mut self, call: &Call) -> Option<u32> {
        Some(call.words[0])
    }

    fn encode(&mut self, call: &Call, _: Option<&u32>, out: &mut Vec<u8>) -> Result<()> {
        out.extend(line(call.words).bytes());
        Ok(())
    }

    fn route(&mut self, line: &[u8]) -> Route<u32, u32> {
        words(line).map_or(Route::Ignore, |[id, _, value]| Route::Reply(id, value))
    }
}

wirestack_plugin::register!(Toy);

impl Driver for Toy {
    fn spec(&self) -> Spec {
        Spec::new("toy", "a test")
    }

    /// The target names the flaw.
    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        let client = endpoint.client(self, Toy)?;
        Ok(Box::new(Flawed { client, flaw: endpoint.target().into(), ids: 0.into() }))
    }
}

struct Flawed {
    client: Client<Toy>,
    flaw: String,
    ids: AtomicU32,
}

impl Flawed {
    async fn call(&self, point: &str, value: u32) -> Result<Reading> {
        let id = if self.flaw == "no-ids" { 0 } else { self.ids.fetch_add(1, Ordering::Relaxed) };
        let is_repeatable = value == 0 || self.flaw == "repeats";
        let call = Call { words: [id, text::integer(point)?, value], is_repeatable };
        self.client.request(call).await.map(Reading::new)
    }
}

#[async_trait]
impl Device for Flawed {
    async fn read(&self, point: &str) -> Result<Reading> {
        self.call(point, 0).await
    }

    async fn write(&self, point: &str, value: &str, _: Safety) -> Result<Reading> {
        if self.flaw == "never-acts" && point == COUNTER.to_string() {
            return Err(Error::input("there is no such point"));
        }
        match (self.call(point, text::integer(value)?).await, self.flaw.as_str()) {
            (Err(_), "confirms") => Ok(Reading::new(value)),
            (Err(_), "denies") => Err(Error::refused(None, "no")),
            (Err(_), "differs") => Err(Error::Different("another value".into())),
            (outcome, _) => outcome,
        }
    }
}

struct WithFlaw(&'static str);

impl WithFlaw {
    fn cell(&self, cell: u32) -> Cell {
        Cell::new(format!("toy://{}", self.0), cell.to_string())
    }
}

impl Subject for WithFlaw {
    type Simulator = Gadget;

    fn simulator(&self) -> Gadget {
        Gadget { inbox: Inbox::new(Delimited::lines(), |line, _| words(line)), cells: [0; 5] }
    }

    fn cells(&self) -> Vec<Cell> {
        (0..COUNTER).map(|cell| self.cell(cell).writable_up_to(1_000_000)).collect()
    }

    fn held(&self, device: &mut Gadget, _: &mut Wire, cell: usize) -> Option<f64> {
        Some(device.cells[cell].into())
    }

    fn action(&self, _: u64) -> Option<(Cell, String)> {
        Some((self.cell(COUNTER), "1".into()))
    }

    fn actions_done(&self, device: &mut Gadget) -> u64 {
        device.cells[COUNTER as usize].into()
    }
}

fn soak(flaw: &'static str) -> Report {
    Soak::new(WithFlaw(flaw)).run(12_000)
}

#[test]
fn a_sound_driver_passes_and_a_seed_replays_the_run() {
    let report = soak("none");
    assert!(report.passed(), "{report}");
    assert_eq!(report, soak("none"));
}

#[test]
fn each_flaw_is_found() {
    for (flaw, fault) in [
        ("no-ids", Fault::OtherValue),
        ("repeats", Fault::DoneTwice),
        ("confirms", Fault::FalseConfirmation),
        ("denies", Fault::FalseDenial),
        ("differs", Fault::FalseDifference),
    ] {
        let report = soak(flaw);
        assert!(!report.passed() && report.unexcused(fault) > 0, "{flaw}: {report}");
    }
}

#[test]
fn an_action_that_always_fails_does_not_pass_for_a_tested_one() {
    let report = soak("never-acts");
    assert!(!report.passed() && report.to_string().contains("Action succeeded"), "{report}");
}
