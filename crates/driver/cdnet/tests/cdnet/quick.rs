//! Quick exchange.

use tokio::io::AsyncWriteExt;
use wirestack_core::hex;
use wirestack_driver_cdnet::{
    Client, Error, Settings,
    codec::{Dialect, Port},
};
use wirestack_transport::{Attached, pipe};

use crate::{Listener, hear, motor};

#[tokio::test(start_paused = true)]
async fn every_exchange_moves_the_motor_and_is_answered_in_every_dialect() {
    for node in ["00:00:0d", "00:00:21", "80:00:21", "00:00:fe"] {
        let (_bus, client) = motor(&[], node);
        let axis = client.quick_exchange().await.unwrap();
        assert_eq!(axis.inputs().collect::<Vec<_>>(), ["target", "speed", "acceleration"]);
        for target in 1..=40 {
            let before = axis.exchange(&[("target", &target.to_string())]).await.unwrap();
            assert_eq!(before[0], ("position", (target - 1).into()), "{node}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_value_is_never_poured_into_another_register() {
    let (bus, client) = motor(&[], "00:00:fe");
    let axis = client.quick_exchange().await.unwrap();
    let mut listener = Listener::on(&bus).await;
    for values in [&[("speed", "1")][..], &[("target", "1"), ("target", "2")], &[("target", "x")]] {
        assert!(axis.exchange(values).await.unwrap_err().is_input());
    }
    assert_eq!(listener.requests().len(), 0);

    let other = client.set_up_quick_exchange(&["speed"], &["speed"]).await.unwrap();
    assert_eq!(other.exchange(&[("speed", "2.5")]).await.unwrap(), [("speed", 2.5.into())]);
    assert!(matches!(axis.exchange(&[]).await, Err(Error::Damaged(_))));
}

/// These frames are what cdstep firmware was seen to take and to send.
#[tokio::test(start_paused = true)]
async fn the_frames_are_those_of_real_firmware() {
    let go = "e8030000";
    for (dialect, node, source, data, request, reply) in [
        (
            Dialect::V2,
            "00:00:fe",
            0x40,
            go,
            "00fe064006e8030000a158",
            "fe000a06400000000000000000a590",
        ),
        (Dialect::V2, "00:00:fe", 0x40, "", "00fe02400605ea", "fe000a0640e803000000000000997e"),
        (
            Dialect::V1,
            "80:00:fe",
            Port::DEFAULT.0,
            "20e8030000",
            "00fe07800620e8030000bc4c",
            "fe000b82068000000000000000009247",
        ),
    ] {
        let (near, mut line) = pipe();
        let client = Client::new(Attached::new(near), Settings::default())
            .with_node(node.parse().unwrap())
            .with_dialect(dialect)
            .with_source_port(Port(source));
        let reply = hex::decode(reply).unwrap();
        let firmware = async {
            assert_eq!(hear(&mut line).await, request);
            line.write_all(&reply).await.unwrap();
        };
        let data = hex::decode(data).unwrap();
        let answer = tokio::join!(client.request(Port::QUICK_EXCHANGE, &data), firmware).0;
        assert_eq!(answer.unwrap(), reply[5..reply.len() - 2]);
    }
}

#[tokio::test(start_paused = true)]
async fn the_simulator_takes_bits_of_the_source_port_as_firmware_does() {
    let (_bus, client) = motor(&[], "00:00:fe");
    client.write("qxchg_mcast", "4,4", Default::default()).await.unwrap();
    for (source, data, position) in
        [(0x48, "d0070000", 2000), (0x58, "11111111b80b0000", 3000), (0x50, "e8030000", 3000)]
    {
        let sender = client.clone().with_source_port(Port(source));
        assert!(sender.request(Port::QUICK_EXCHANGE, &hex::decode(data).unwrap()).await.is_err());
        assert_eq!(client.read("position").await.unwrap(), position);
    }
}
