//! The CDNET client against the simulated bus, and against nodes that the tests play by hand.

mod firmware;
mod maintenance;
mod quick;
mod registers;
mod rounds;
mod saved;
mod sockets;
mod waveforms;

use futures_util::FutureExt;
use tokio::io::{AsyncReadExt, AsyncWriteExt};
use wirestack_core::hex;
use wirestack_driver_cdnet::{
    Client, Event, Events, Settings,
    codec::{Frame, Mac},
    sim::{Bus, Device},
};
use wirestack_transport::{Stream, sim::Host};

const MOTOR_MAP: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../examples/motor.json5");

fn bus(options: &[&str]) -> Host<Bus> {
    Host::new(Bus::new(options).unwrap())
}

fn client(bus: &Host<Bus>, node: &str) -> Client {
    Client::new(bus.clone(), Settings::default().with_seed(1).with_retries(6))
        .with_node(node.parse().unwrap())
}

fn device<T>(bus: &Host<Bus>, mac: u8, action: impl FnOnce(&mut Device) -> T) -> T {
    bus.with(|bus, _| action(bus.device(Mac(mac)).unwrap()))
}

/// A bus whose nodes have the registers of the example map, and a client that knows them.
fn motor(options: &[&str], node: &str) -> (Host<Bus>, Client) {
    let bus = bus(&[&[format!("map={MOTOR_MAP}").as_str()], options].concat());
    let map = std::fs::read_to_string(MOTOR_MAP).unwrap().parse().unwrap();
    let client = client(&bus, node).with_map(map);
    (bus, client)
}

/// Another station on the bus, which hears what the host sends.
struct Listener {
    _client: Client,
    frames: Events<Frame<'static>>,
}

impl Listener {
    async fn on(bus: &Host<Bus>) -> Self {
        let client = client(bus, "00:00:fe");
        let frames = client.events();
        client.connect().await.unwrap();
        Self { _client: client, frames }
    }

    /// The packets that the host has sent since the last call.
    fn requests(&mut self) -> Vec<Vec<u8>> {
        let next = || tokio::task::unconstrained(self.frames.recv()).now_or_never().flatten();
        let from_host = |event| match event {
            Event::Message(frame) if Frame::src(&frame) == Mac(0) => Some(frame.payload().to_vec()),
            _ => None,
        };
        std::iter::from_fn(next).filter_map(from_host).collect()
    }
}

/// The next bytes on a line whose node the test plays, in hex.
async fn hear(line: &mut Stream) -> String {
    let mut buffer = [0; 300];
    let len = line.read(&mut buffer).await.unwrap();
    hex::encode(&buffer[..len])
}

async fn say(line: &mut Stream, src: u8, dst: u8, payload: &str) {
    let mut bytes = Vec::new();
    Frame::new(Mac(src), Mac(dst), hex::decode(payload).unwrap()).encode(&mut bytes).unwrap();
    line.write_all(&bytes).await.unwrap();
}
