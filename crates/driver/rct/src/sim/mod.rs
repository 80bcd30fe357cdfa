//! A simulated inverter with a battery, and a follower in its plant.

mod battery;
mod day;
mod logger;
mod unit;

use std::time::Duration;

use wirestack_core::{Result, text};
use wirestack_plugin::{Key, Options};
use wirestack_rct::{
    Command, Frame, FrameDecoder, Message, Oid, PlantAddress, Table, Value, WallTime,
};
use wirestack_transport::sim::{Inbox, Peer, Simulator, Wire};

use unit::Unit;

/// The plant address of the follower.
pub const FOLLOWER: PlantAddress = PlantAddress(2);

/// `net.package`, which some inverters write to their clients once a second.
const NET_PACKAGE: Oid = Oid(0x3AA5_65FC);
const TICK: Duration = Duration::from_secs(1);

pub(crate) const KEYS: &[Key] = &[
    ("copy", "copy every request and answer to every client, as real inverters do (false)"),
    ("unsolicited", "send a WRITE once a second (false)"),
    ("lose-writes", "the chance that a write is lost (0)"),
    ("wrong-lengths", "give long responses a wrong length (false)"),
    ("time", "the wall-clock time to start at (now)"),
    ("towers", "how many battery towers there are, 1 or 2 (1)"),
    ("seed", "fixes which writes are lost (0)"),
];

/// The simulator. Run it in a [`Host`](wirestack_transport::sim::Host).
#[derive(Debug)]
pub struct Inverter {
    leader: Unit,
    follower: Unit,
    inbox: Inbox<FrameDecoder, Frame<'static>>,
    /// When the next periodic answers are due, if any are registered.
    next_tick: Option<Duration>,
    started: WallTime,
    copies: bool,
    unsolicited: bool,
    lose_writes: f64,
    wrong_lengths: bool,
    rng: fastrand::Rng,
    requests: u64,
}

impl Inverter {
    /// An inverter with the options that `wirestack drivers` lists, such as `["copy=true"]`.
    pub fn new(options: &[&str]) -> Result<Self> {
        Self::from_options(&Options::checked(options, KEYS)?)
    }

    pub(crate) fn from_options(options: &Options) -> Result<Self> {
        let started = options.parse("time", str::parse)?.unwrap_or_else(crate::wall_clock);
        Ok(Self {
            requests: 0,
            leader: Unit::new(None, started, options.choice("towers", &["1", "2"])? == "2"),
            follower: Unit::new(Some(FOLLOWER), started, false),
            inbox: Inbox::new(FrameDecoder::default(), |message, _| match message {
                Message::Frame(frame) => Some(frame.into_owned()),
                _ => None,
            }),
            next_tick: None,
            started,
            copies: options.flag("copy")?,
            unsolicited: options.flag("unsolicited")?,
            lose_writes: options.parse("lose-writes", text::chance)?.unwrap_or(0.0),
            wrong_lengths: options.flag("wrong-lengths")?,
            rng: fastrand::Rng::with_seed(options.parse("seed", text::integer)?.unwrap_or(0)),
        })
    }

    /// Makes the leader answer with `payload` for an object, whether or not that fits its type.
    pub fn set(&mut self, oid: Oid, payload: impl Into<Vec<u8>>) {
        self.leader.stored.insert(oid, payload.into());
    }

    /// What was last written or set for an object of the leader.
    pub fn stored(&self, oid: Oid) -> Option<Value> {
        Table::builtin().by_oid(oid)?.data_type().decode(self.leader.stored.get(&oid)?).ok()
    }

    /// How many writes to an object the leader has carried out.
    pub fn writes(&self, oid: Oid) -> u64 {
        self.leader.writes.get(&oid).copied().unwrap_or(0)
    }

    /// How many frames it has received.
    pub fn requests(&self) -> u64 {
        self.requests
    }

    fn now(&self, wire: &Wire) -> WallTime {
        WallTime(self.started.0.saturating_add(wire.now().as_secs() as u32))
    }

    fn handle(&mut self, peer: Peer, request: &Frame<'_>, wire: &mut Wire) {
        let now = self.now(wire);
        self.requests += 1;
        if self.copies {
            let bytes = self.bytes(request);
            for other in self.inbox.peers().filter(|&other| other != peer) {
                wire.send(other, bytes.clone());
            }
        }
        let unit = match request.address() {
            None => &mut self.leader,
            Some(FOLLOWER) => &mut self.follower,
            Some(_) => return,
        };
        unit.advance(now);
        let oid = request.oid();
        let Some(object) = Table::builtin().by_oid(oid) else { return };
        let payload = match request.command() {
            Command::Read => unit.read(object, now),
            Command::ReadPeriodically => {
                unit.register(oid);
                unit.read(object, now)
            }
            command if !command.is_write() => return,
            _ if object.data_type().is_logged() => match request.payload().try_into() {
                Ok(time) => {
                    logger::page(object, WallTime(u32::from_be_bytes(time)), self.started, now)
                }
                Err(_) => return,
            },
            _ if self.rng.f64() < self.lose_writes => return,
            _ => return unit.write(object, request.payload()),
        };
        let command =
            if object.data_type().is_logged() { Command::LongResponse } else { Command::Response };
        let bytes = self.bytes(
            &Frame::new(command, oid, payload).with_address(request.address()).long_if_needed(),
        );
        if self.copies { wire.broadcast(&bytes) } else { wire.send(peer, bytes) }
    }

    fn bytes(&mut self, frame: &Frame<'_>) -> Vec<u8> {
        let mut bytes = vec![0];
        // Nothing is sent for a payload that no frame holds.
        let _ = if self.wrong_lengths && frame.command() == Command::LongResponse {
            let length = frame.payload().len() + 4;
            frame.encode_declaring(
                if self.rng.bool() { length.saturating_sub(16) } else { length + 300 },
                &mut bytes,
            )
        } else {
            frame.encode(&mut bytes)
        };
        bytes
    }

    fn keep_ticking(&mut self, wire: &mut Wire) {
        if self.unsolicited
            || !self.leader.periodic.is_empty()
            || !self.follower.periodic.is_empty()
        {
            wire.wake_at(*self.next_tick.get_or_insert(wire.now() + TICK));
        }
    }
}

impl Simulator for Inverter {
    fn connect(&mut self, peer: Peer, wire: &mut Wire) {
        self.inbox.connect(peer);
        self.keep_ticking(wire);
    }

    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        for request in self.inbox.receive(peer, bytes, wire) {
            self.handle(peer, &request, wire);
        }
        self.keep_ticking(wire);
    }

    fn disconnect(&mut self, peer: Peer) {
        self.inbox.disconnect(peer);
    }

    fn wake(&mut self, wire: &mut Wire) {
        for (peer, request) in self.inbox.wake(wire) {
            self.handle(peer, &request, wire);
        }
        if self.next_tick.take_if(|time| *time <= wire.now()).is_none() {
            return self.keep_ticking(wire);
        }
        let now = self.now(wire);
        let mut frames = [self.leader.tick(now), self.follower.tick(now)].concat();
        if self.unsolicited {
            frames.push(Frame::new(Command::Write, NET_PACKAGE, vec![1; 36]));
        }
        frames.iter().for_each(|frame| wire.broadcast(&self.bytes(frame)));
        self.keep_ticking(wire);
    }
}
