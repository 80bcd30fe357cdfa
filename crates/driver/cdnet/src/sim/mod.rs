//! A simulated bus: nodes of mixed dialects, a baud rate, loss, and either bridge in front.
//!
//! Frames wait for the line as they do under arbitration, so none collide. Every client is a station
//! on the bus, and hears the others.

mod device;
mod firmware;
mod flash;
mod motor;

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use wirestack_cdbus::Link;
use wirestack_cdnet::{Baud, Dialect, Frame, FrameDecoder, Mac, RegisterMap};
use wirestack_core::{Error, Result, text};
use wirestack_plugin::{Key, Options, files};
use wirestack_transport::{
    cdbus::Bridge,
    sim::{Inbox, Peer, Simulator, Wire},
};

use crate::options::{dialect, is_wrapped};
pub use device::Device;
use device::{Common, Model};
use firmware::Firmware;

pub(crate) const KEYS: &[Key] = &[
    (
        "nodes",
        "MAC:DIALECT for each node, with :l1 for level 1 only, :crc for the CRC command, or :esp for an ESP32 (0d:v0,21:v1,30:v0:l1,fe:v2)",
    ),
    ("map", "a register map for the nodes to have, with its plots and quick exchange"),
    ("shuttle", "a position to which the motors go back and forth"),
    ("loop-rate", "the passes of the control loop in a second (5000)"),
    ("private", "FIRST-LAST, offsets that no read or write may touch"),
    ("group", "a MAC that all nodes also listen to"),
    ("dialect", "the dialect of the usual node at fe (v2)"),
    ("baud", "the speed of the bus (115200)"),
    ("loss", "the chance that a frame on the bus is lost (0)"),
    ("seed", "fixes which are lost"),
    ("bridge", "none, transparent or wrapped"),
    ("wrapped", "true is short for bridge=wrapped"),
    ("echo", "true if clients hear themselves"),
];

/// Frames that may wait for the line. Past that they are lost, as from a full adapter.
const MAX_WAITING: usize = 1024;

#[derive(Debug, Clone, Copy, PartialEq)]
enum Sender {
    Client(Peer),
    Device(usize),
}

/// The bus with everything on it.
#[derive(Debug)]
pub struct Bus {
    devices: Vec<Device>,
    /// The bridge as a node of its own.
    bridge: Option<Device>,
    link: Link,
    echoes: bool,
    baud: u32,
    loss: f64,
    rng: fastrand::Rng,
    inbox: Inbox<FrameDecoder, Frame<'static>>,
    /// Each with the time at which its last byte arrives.
    line: VecDeque<(Duration, Sender, Frame<'static>)>,
}

impl Bus {
    /// A bus with options such as `"loss=0.1"`; `wirestack drivers` lists them.
    pub fn new(options: &[&str]) -> Result<Self> {
        Self::from_options(&Options::checked(options, KEYS)?)
    }

    pub(crate) fn from_options(options: &Options) -> Result<Self> {
        let baud = options.parse("baud", text::integer)?.unwrap_or(115_200).max(1);
        let usual = format!("0d:v0,21:v1,30:v0:l1,fe:{}", dialect(options)?.unwrap_or(Dialect::V2));
        let map: RegisterMap =
            options.parse("map", |path| files::parse(path, str::parse))?.unwrap_or_default();
        let loop_rate = options.parse("loop-rate", text::integer::<u16>)?.unwrap_or(5000);
        let common = Arc::new(Common {
            firmware: Firmware::new(&map),
            baud,
            private: options.parse("private", offsets)?.unwrap_or_default(),
            group: options.parse("group", str::parse)?,
            loops_per_second: loop_rate.max(1).into(),
            shuttle: options.parse("shuttle", text::integer)?,
        });
        let nodes = (1..).zip(options.get("nodes").unwrap_or(&usual).split(','));
        let devices = nodes
            .map(|(serial, node)| Ok(Device::new(model("motor", serial, node)?, common.clone())))
            .collect::<Result<_>>();
        let kind = options.choice("bridge", &["none", "transparent", "wrapped"])?;
        let (link, bridge) = match is_wrapped(options)? {
            true => (Link::Wrapped, Some("55:v0")),
            false => (Link::Bus, (kind == "transparent").then_some("ff:v2")),
        };
        Ok(Self {
            devices: devices.map_err(|error| error.at("option `nodes`"))?,
            bridge: bridge
                .map(|node| model("cdbus bridge", 0, node))
                .transpose()?
                .map(|model| Device::new(model, common)),
            link,
            echoes: options.flag("echo")?,
            baud,
            loss: options.parse("loss", text::chance)?.unwrap_or(0.0),
            rng: fastrand::Rng::with_seed(options.parse("seed", text::integer)?.unwrap_or(0)),
            inbox: Inbox::new(FrameDecoder::new(link), |frame, _| Some(frame.into_owned())),
            line: VecDeque::new(),
        })
    }

    /// The first node at a MAC.
    pub fn device(&mut self, mac: Mac) -> Option<&mut Device> {
        self.devices.iter_mut().find(|device| device.mac() == mac)
    }

    fn transmit(&mut self, sender: Sender, frame: Frame<'static>, now: Duration) {
        let start = self.line.back().map_or(now, |last| last.0.max(now));
        if self.line.len() < MAX_WAITING {
            self.line.push_back((
                start + Duration::from_secs(10) * frame.size() as u32 / self.baud,
                sender,
                frame,
            ));
        }
    }

    /// Passes a client's frame to the bus, or to the bridge itself.
    fn take(&mut self, peer: Peer, frame: Frame<'static>, wire: &mut Wire) {
        let for_bus = match self.link {
            Link::Wrapped => frame.unwrapped(true).map(Frame::into_owned),
            _ => Some(frame.clone())
                .filter(|_| self.bridge.is_none() || wire.baud() != Some(Bridge::CONFIG_BAUD)),
        };
        if let Some(frame) = for_bus {
            self.transmit(Sender::Client(peer), frame, wire.now());
        } else if let Some(bridge) = &mut self.bridge {
            bridge.receive(&frame, wire.now());
            let mut bytes = Vec::new();
            while bridge.poll(wire.now(), 0).is_some_and(|answer| answer.encode(&mut bytes).is_ok())
            {
            }
            wire.send(peer, bytes);
        }
    }

    fn arrive(&mut self, time: Duration, sender: Sender, frame: &Frame<'_>, wire: &mut Wire) {
        let mut bytes = Vec::new();
        let encoded = if self.link == Link::Wrapped {
            frame.encode_wrapped(false, &mut bytes)
        } else {
            frame.encode(&mut bytes)
        };
        if encoded.is_err() || self.rng.f64() < self.loss {
            return;
        }
        for peer in self.inbox.peers().filter(|&peer| self.echoes || sender != Sender::Client(peer))
        {
            wire.send(peer, bytes.clone());
        }
        let rates = [Some(self.baud), wire.baud()];
        for (index, device) in self.devices.iter_mut().enumerate() {
            let (Baud::Single(rate) | Baud::Dual(_, rate)) = device.baud(time);
            if sender != Sender::Device(index) && rates.contains(&Some(rate)) {
                device.receive(frame, time);
            }
        }
    }

    fn let_devices_speak(&mut self, now: Duration) {
        for index in 0..self.devices.len() {
            while let Some(frame) = self.devices[index].poll(now, self.line.len()) {
                self.transmit(Sender::Device(index), frame, now);
            }
        }
    }
}

/// Reads a node such as `fe:v2` or `30:v0:l1`.
fn model(name: &'static str, serial: usize, node: &str) -> Result<Model> {
    let (mac, dialect, traits) = match &node.trim().split(':').collect::<Vec<_>>()[..] {
        [mac, dialect, traits @ ..]
            if traits.iter().all(|word| ["l1", "crc", "esp"].contains(word)) =>
        {
            (mac.parse()?, dialect.parse()?, traits.to_vec())
        }
        _ => return Err(Error::input(format!("{} should be like fe:v2", text::quoted(node)))),
    };
    let is_esp = traits.contains(&"esp");
    let has_crc = is_esp || traits.contains(&"crc");
    Ok(Model {
        name,
        serial,
        mac,
        dialect,
        is_level_1_only: traits.contains(&"l1"),
        is_esp,
        has_crc,
    })
}

fn offsets(range: &str) -> Result<Range<usize>> {
    let (first, last) =
        range.split_once('-').ok_or_else(|| Error::input("write it like 0x294-0x3fd"))?;
    Ok(text::integer::<u16>(first)?.into()..usize::from(text::integer::<u16>(last)?) + 1)
}

impl Simulator for Bus {
    fn connect(&mut self, peer: Peer, wire: &mut Wire) {
        self.inbox.connect(peer);
        self.wake(wire);
    }

    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        for frame in self.inbox.receive(peer, bytes, wire) {
            self.take(peer, frame, wire);
        }
        self.wake(wire);
    }

    fn disconnect(&mut self, peer: Peer) {
        self.inbox.disconnect(peer);
    }

    fn wake(&mut self, wire: &mut Wire) {
        let now = wire.now();
        for (peer, frame) in self.inbox.wake(wire) {
            self.take(peer, frame, wire);
        }
        while let Some((time, sender, frame)) = self.line.pop_front_if(|next| next.0 <= now) {
            self.arrive(time, sender, &frame, wire);
            self.let_devices_speak(time);
        }
        self.let_devices_speak(now);
        let arrival = self.line.front().map(|next| next.0);
        if let Some(time) = self.devices.iter().filter_map(Device::deadline).chain(arrival).min() {
            wire.wake_at(time);
        }
    }
}
