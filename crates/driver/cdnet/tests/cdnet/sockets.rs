use std::time::Duration;

use tokio::time::{Instant, timeout};
use wirestack_driver_cdnet::{
    Client, Error, Station,
    codec::{Dialect, Group, Interface, Mac, Net, Port},
    sim::Bus,
};
use wirestack_transport::sim::Host;

use crate::{bus, client, device};

fn at(bus: &Host<Bus>, address: &str) -> Client {
    client(bus, "00:00:fe").with_interface(Interface::new(Dialect::V0, address.parse().unwrap()))
}

async fn station(bus: &Host<Bus>, address: &str) -> Station {
    let client = at(bus, address);
    client.connect().await.unwrap();
    client.station()
}

/// Sends 1 MiB, and returns the share of the line rate that it got.
async fn goodput(loss: f64, faults: &str) -> f64 {
    let bus = bus(&["nodes=0d:v0", &format!("loss={loss}")]);
    let mut receiver = station(&bus, "80:00:02").await.bind_level_2().unwrap();
    let bus = bus.with_faults(faults.parse().ok());
    let sender = station(&bus, "80:00:01").await.bind_level_2().unwrap();
    let mut message = vec![0; 1 << 20];
    fastrand::Rng::with_seed(1).fill(&mut message);

    let start = Instant::now();
    sender.send_to("[c8:00:02]:0".parse().unwrap(), &message).await.unwrap();
    let share = message.len() as f64 / start.elapsed().as_secs_f64() / 11_520.0;
    assert!(receiver.recv().await.data == message);
    assert!(timeout(Duration::from_secs(5), receiver.recv()).await.is_err(), "it came twice");
    share
}

#[tokio::test(start_paused = true)]
async fn a_mebibyte_crosses_a_bad_bus_intact() {
    for (loss, faults, least) in [
        (0.0, "", 0.9),
        (0.01, "", 0.8),
        (0.1, "", 0.4),
        (0.1, "duplicate=0.05,flip=0.05,seed=7", 0.2),
    ] {
        let share = goodput(loss, faults).await;
        println!("loss {loss} {faults}: {:.1} % of the line rate", share * 100.0);
        assert!(share >= least);
    }
}

#[tokio::test(start_paused = true)]
async fn delivery_recovers_when_the_peer_reboots() {
    let bus = bus(&[]);
    let mut socket = station(&bus, "80:00:01").await.bind(Port(20)).unwrap();
    let to = "[88:00:0d]:10".parse().unwrap();
    socket.send_to(to, b"one").await.unwrap();
    assert_eq!(socket.recv().await.data, b"one");
    device(&bus, 0x0d, |device| device.power_cycle());
    assert!(matches!(socket.send_to(to, b"two").await, Err(Error::OutcomeUnknown(_))));
    socket.send_to(to, b"three").await.unwrap();
    assert_eq!(socket.recv().await.data, b"three");
}

#[tokio::test(start_paused = true)]
async fn groups_reach_only_their_members_and_other_nets_need_a_route() {
    let bus = bus(&[]);
    let (near, far) = (station(&bus, "80:00:01").await, station(&bus, "80:07:02").await);
    let (sender, mut receiver) = (near.bind(Port(20)).unwrap(), far.bind(Port(21)).unwrap());
    assert!(near.bind(Port(20)).is_err());
    far.join(Group(0x12f0));
    for (group, data) in [("[f0:13:f0]:21", b"no!"), ("[f0:12:f0]:21", b"yes")] {
        sender.send_to(group.parse().unwrap(), data).await.unwrap();
    }
    assert_eq!(receiver.recv().await.data, b"yes");

    let to = "[a8:07:02]:21".parse().unwrap();
    assert!(sender.send_to(to, b"x").await.unwrap_err().to_string().contains("no route"));
    near.add_route(Net(7), Mac(2));
    sender.send_to(to, b"x").await.unwrap();
    assert_eq!(receiver.recv().await.from.to_string(), "[a8:00:01]:0x14");
}
