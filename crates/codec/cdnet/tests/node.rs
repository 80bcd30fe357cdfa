//! The specification's services, byte for byte, and reliable delivery between two state machines.

use std::time::Duration;

use wirestack_cdnet::{
    Delivery, Dialect, Error, Frame, Group, Info, Interface, Mac, Node, Output, Port, Result,
};
use wirestack_core::hex;

fn node(mac: &str) -> Node {
    Node::new(Interface::new(Dialect::V0, format!("80:00:{mac}").parse().unwrap()))
}

/// Two nodes, and what has passed between them.
struct Pair {
    nodes: [Node; 2],
    now: Duration,
    wire: Vec<String>,
    received: Vec<Vec<u8>>,
    finished: Vec<Result<()>>,
}

impl Pair {
    fn new(delivery: Delivery) -> Self {
        Self {
            nodes: [node("0c").with_delivery(delivery), node("0d")],
            now: Duration::ZERO,
            wire: Vec::new(),
            received: Vec::new(),
            finished: Vec::new(),
        }
    }

    fn send(&mut self, to: &str, data: &[u8]) {
        self.nodes[0].send(Port::DEFAULT, to.parse().unwrap(), data).unwrap();
    }

    /// Runs until all is quiet. `copies` says how many times each frame arrives.
    fn run(&mut self, mut copies: impl FnMut() -> usize) {
        loop {
            let mut outputs = [1, 0]
                .into_iter()
                .filter_map(|side| Some((side, self.nodes[side].poll(self.now)?)));
            match outputs.next() {
                Some((side, Output::Frame(frame))) => {
                    self.wire.push(hex::encode(frame.payload()));
                    for _ in 0..copies() {
                        self.nodes[1 - side].receive(&frame, self.now, |datagram| {
                            self.received.push(datagram.data);
                            true
                        });
                    }
                }
                Some((_, Output::Finished(_, outcome))) => self.finished.push(outcome),
                _ => match self.nodes[0].deadline() {
                    Some(deadline) => self.now = deadline,
                    None => return,
                },
            }
        }
    }
}

#[test]
fn the_port_0_exchange_of_the_specification() {
    let mut pair = Pair::new(Delivery::default().with_report_every(3));
    (0..6).for_each(|_| pair.send("[88:00:0d]:10", &[0xaa]));
    pair.run(|| 1);
    let expected = [
        "80002000", "820080", "88000aaa", "88010aaa", "88820aaa", "80004003", "88030aaa",
        "88040aaa", "88850aaa", "80004006",
    ];
    assert_eq!(pair.wire, expected);
    assert_eq!(pair.finished, vec![Ok(()); 6]);
}

#[test]
fn messages_arrive_in_order_and_once_across_the_wrap() {
    for seed in 0..20 {
        let (mut pair, mut rng) = (Pair::new(Delivery::default()), fastrand::Rng::with_seed(seed));
        let messages: Vec<Vec<u8>> = (0..150).map(|index| vec![index; rng.usize(..800)]).collect();
        messages.iter().for_each(|message| pair.send("[c8:00:0d]:0", message));
        pair.run(|| [0, 1, 1, 1, 1, 1, 2][rng.usize(..7)]);
        assert!(pair.received == messages && pair.finished == vec![Ok(()); 150], "seed {seed}");
    }
}

#[test]
fn a_reboot_of_the_peer_fails_one_message_and_not_the_next() {
    let mut pair = Pair::new(Delivery::default());
    for message in [1, 2, 3] {
        if message == 2 {
            pair.nodes[1] = node("0d");
        }
        pair.send("[88:00:0d]:10", &[message]);
        pair.run(|| 1);
    }
    assert!(matches!(pair.finished[..], [Ok(()), Err(Error::OutcomeUnknown(_)), Ok(())]));
    assert_eq!(pair.received, [[1], [3]]);
}

#[test]
fn a_message_that_cannot_arrive_is_an_error() {
    let mut pair = Pair::new(Delivery::default());
    pair.nodes[1] = node("0d").with_delivery(Delivery::default().with_max_message(600));
    pair.send("[c8:00:0d]:0", &[0; 601]);
    pair.send("[c8:00:0e]:0", &[0]);
    pair.run(|| 1);
    assert!(
        pair.received.is_empty()
            && pair.finished.len() == 2
            && pair.finished.iter().all(Result::is_err)
    );
    assert!(
        pair.nodes[0]
            .send(Port::DEFAULT, "[c8:00:0d]:0".parse().unwrap(), &vec![0; (1 << 20) + 1])
            .is_err()
    );
}

/// Hands a node a payload from `0c`, and returns its answers and what it delivered.
fn ask(node: &mut Node, dst: u8, payload: &str) -> String {
    let mut said = Vec::new();
    node.receive(
        &Frame::new(Mac(0x0c), Mac(dst), hex::decode(payload).unwrap()),
        Duration::ZERO,
        |datagram| {
            said.push(format!("got {}", hex::encode(&datagram.data)));
            true
        },
    );
    while let Some(Output::Frame(frame)) = node.poll(Duration::from_secs(100)) {
        said.push(format!("{} {}", frame.src(), hex::encode(frame.payload())));
    }
    said.join(", ")
}

#[test]
fn a_node_serves_every_command_of_ports_0_to_3() {
    let mut node = node("0d").with_info(Info::new("M: c1; S: 1234"));
    node.join(Group(0x1234));
    let text = hex::encode(b"M: c1; S: 1234");
    for (dst, request, expected) in [
        (0x0d, "01 00", format!("0d 60{text}").as_str()),
        (0x0d, "80 01 00", &format!("0d 820180{text}")),
        (0xff, "80 01 01 6400 0d0d 3132", &format!("0d 820180{text}")),
        (0xff, "80 01 01 6400 0e20", ""),
        (0xff, "80 01 01 6400 00fe 39", ""),
        (0x0d, "88 00 0a 01", ""),
        (0x0d, "80 00 00", "0d 820080ff"),
        (0x0d, "80 00 20 7f", "0d 820080"),
        (0x0d, "e8 7f 01", ""),
        (0x0d, "f8 80 02", "0d 80004001"),
        (0x0d, "88 81 0a 03", "got 03, 0d 80004002"),
        (0x0d, "88 81 0a 03", ""),
        (0x0d, "00 00", "0d 6002"),
        (0x34, "90 1234 0a 04", "got 04"),
        (0x34, "90 1334 0a 04", ""),
        (0x0d, "02 20 80250000", "0d 60"),
        (0x0d, "02 00 00", "0d 6080250000"),
        (0x0d, "02 21 01000000 02000000", "0d 60"),
        (0x0d, "02 22 01 80250000", "0d 61"),
        (0x0d, "02 23 00 03000000 04000000", "0d 60"),
        (0x0d, "02 00 00", "0d 600300000004000000"),
        (0x0d, "03 20 0e 39", ""),
        (0x0d, "03 20 0e 31323334", "0d 60"),
        (0x0e, "03 28 00 0f", "0e 60"),
        (0x0f, "03 08 00", "0f 600f"),
        (0x0f, "03 21 05", "0f 60"),
        (0x0f, "03 01", "0f 6005"),
        (0x0f, "03 29 00 06", "0f 60"),
        (0x0f, "a0 0102 060f 03 09 00", "0f a2060f0102038006"),
    ] {
        assert_eq!(ask(&mut node, dst, request), expected, "{request}");
    }
}

#[test]
fn a_report_is_also_taken_as_firmware_sends_it() {
    let mut sender = node("0d");
    let ticket = sender.send(Port::DEFAULT, "[88:00:0c]:10".parse().unwrap(), &[1]).unwrap();
    let mut hear = |payload: &[u8]| {
        sender.receive(&Frame::new(Mac(0x0c), Mac(0x0d), payload), Duration::ZERO, |_| true);
        sender.poll(Duration::ZERO)
    };
    assert!(hear(&[]).is_some() && hear(&[0x82, 0x00, 0x80]).is_some());
    assert_eq!(hear(&[0x82, 0x00, 0x40, 0x02]), None, "more than was sent");
    assert_eq!(hear(&[0x82, 0x00, 0x40, 0x01]), Some(Output::Finished(ticket, Ok(()))));
}
