//! The CDNET client against the simulated bus, and against nodes that the tests play by hand.

mod maintenance;
mod registers;
mod sockets;

use wirestack_driver_cdnet::{
    Client, Settings,
    codec::Mac,
    sim::{Bus, Device},
};
use wirestack_transport::sim::Host;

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
