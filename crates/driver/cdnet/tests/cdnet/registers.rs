use std::time::Duration;

use tokio::{io::AsyncReadExt, time::Instant};
use wirestack_core::hex;
use wirestack_driver_cdnet::{
    Client, Error, Event, Safety, Settings,
    codec::{Dialect, Mac, Port},
};
use wirestack_transport::{Attached, pipe};

use crate::{Listener, bus, client, device, hear, motor, say};

const NODES: [&str; 6] = ["00:00:0d", "00:00:21", "00:00:30", "00:00:fe", "80:00:21", "80:00:fe"];

#[tokio::test(start_paused = true)]
async fn every_dialect_is_read_and_written_and_a_read_only_register_is_no_success() {
    let bus = bus(&[]);
    for (index, node) in NODES.into_iter().enumerate() {
        let client = client(&bus, node);
        assert_eq!(
            client.write("0x20:i32", &format!("-{index}"), Safety::Checked).await.unwrap(),
            -(index as i64)
        );
        assert_eq!(client.read("0x404:f32").await.unwrap(), 36.5);
        assert!(matches!(
            client.write("0x404:f32", "1", Safety::Checked).await,
            Err(Error::Different(_))
        ));
        assert!(matches!(
            client.read("0x9000:u8").await,
            Err(Error::Refused { code: Some(1), .. })
        ));
    }
}

#[tokio::test(start_paused = true)]
async fn long_reads_stay_right_on_a_line_that_repeats_and_delays() {
    let bus = bus(&[]).with_faults(
        "drop=0.05,duplicate=0.3,flip=0.05,delay=0.05,max-delay=3s,seed=3".parse().ok(),
    );
    for node in NODES {
        let client = client(&bus, node);
        let content: Vec<u8> = (0..900u32).map(|index| (index * 7 + index / 256) as u8).collect();
        device(&bus, client.node().mac().0, |device| {
            device.registers()[0x40..][..900].copy_from_slice(&content)
        });
        assert_eq!(client.read_bytes(0x40, 900).await.unwrap(), content);
        for offset in 0..60 {
            assert_eq!(
                client.read_bytes(0x40 + offset, 4).await.unwrap(),
                content[offset.into()..][..4],
                "{node}"
            );
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_action_is_never_repeated() {
    let bus = bus(&["loss=0.3"]);
    let (client, mut confirmed, mut unknown) = (client(&bus, "00:00:0d"), 0, 0);
    for _ in 0..40 {
        let before = device(&bus, 0x0d, |device| device.saves());
        let outcome = client.write("save_conf", "1", Safety::Checked).await;
        let done = device(&bus, 0x0d, |device| device.saves()) - before;
        match outcome {
            Ok(_) if done == 1 => confirmed += 1,
            Err(Error::OutcomeUnknown(_)) if done <= 1 => unknown += 1,
            Err(Error::Timeout(_)) if done == 0 => {}
            other => panic!("{other:?} after {done} saves"),
        }
    }
    assert!(confirmed > 0 && unknown > 0);
    assert!(matches!(client.write("0x04:u32", "0", Safety::Checked).await, Err(Error::Guarded(_))));
}

#[tokio::test(start_paused = true)]
async fn a_map_is_not_trusted_for_another_version() {
    let client = client(&bus(&[]), "00:00:fe");
    assert_eq!(client.clone().with_version(0x0107).read("0x0c:u8").await.unwrap(), 0xfe);
    assert!(
        client
            .with_version(0x0108)
            .write("0x0c:u8", "1", Safety::Force)
            .await
            .unwrap_err()
            .to_string()
            .contains("0x0107")
    );
}

#[tokio::test(start_paused = true)]
async fn logs_of_each_dialect_arrive_as_events() {
    for dialect in ["dialect=v0", "dialect=v1", "dialect=v2"] {
        let client = client(&bus(&[dialect]), "00:00:fe");
        let mut logs = client.logs();
        client.connect().await.unwrap();
        let Some(Event::Message(log)) = logs.recv().await else { panic!("no log") };
        assert_eq!((log.node, &log.text[..]), (Mac(0xfe), &b"\x1b[32mI:\x1b[0m up for 1 s\n"[..]));
    }
}

#[tokio::test(start_paused = true)]
async fn probes_go_in_the_safe_order_and_only_the_mirrored_reply_counts() {
    let (near, mut line) = pipe();
    let client = Client::new(Attached::new(near), Settings::default());
    let read = tokio::spawn(async move { client.read("0x0c:u8").await });
    assert_eq!(hear(&mut line).await, "00fe020100b5b8");
    say(&mut line, 0xfe, 0, &format!("4009{}", hex::encode(b"M: a log"))).await;
    assert_eq!(hear(&mut line).await, "00fe0240014428");
    say(&mut line, 0xfe, 0, &format!("0140{}", hex::encode(b"M: x"))).await;

    let request = hear(&mut line).await;
    let port = &request[6..8];
    assert_eq!(&request[8..18], "05000c0001");
    assert_eq!(hear(&mut line).await, request, "a resend keeps its port");
    say(&mut line, 0xfe, 0, "0540 00 01").await;
    say(&mut line, 0xfd, 0, &format!("05{port} 00 02")).await;
    say(&mut line, 0xfe, 1, &format!("05{port} 00 03")).await;
    say(&mut line, 0xfe, 0, &format!("05{port} 00 0404")).await;
    say(&mut line, 0xfe, 0, &format!("05{port} 00 2a")).await;
    assert_eq!(read.await.unwrap().unwrap(), 42);
}

#[tokio::test(start_paused = true)]
async fn a_late_level_0_reply_does_not_answer_the_next_read() {
    let (near, mut line) = pipe();
    let settings = Settings::default().with_retries(0).with_timeout(Duration::from_secs(1));
    let client = Client::new(Attached::new(near), settings).with_dialect(Dialect::V1);
    assert!(client.read("0x10:u8").await.is_err());
    let second = tokio::spawn(async move { client.read("0x11:u8").await });
    assert!(hear(&mut line).await.starts_with("00fe050500100001"));
    assert!(hear(&mut line).await.starts_with("00fe020100"));
    say(&mut line, 0xfe, 0, "40 10").await;
    say(&mut line, 0xfe, 0, &format!("40{}", hex::encode(b"M: x"))).await;
    assert!(hear(&mut line).await.starts_with("00fe050500110001"));
    say(&mut line, 0xfe, 0, "40 11").await;
    assert_eq!(second.await.unwrap().unwrap(), 0x11);
}

#[tokio::test(start_paused = true)]
async fn a_node_that_stalls_through_a_fence_gives_no_other_registers_value() {
    for has_info in [true, false] {
        let (near, mut line) = pipe();
        // Each register holds its own offset.
        tokio::spawn(async move {
            tokio::time::sleep(Duration::from_millis(2500)).await;
            let mut head = [0; 3];
            while line.read_exact(&mut head).await.is_ok() {
                let mut rest = vec![0; usize::from(head[2]) + 2];
                line.read_exact(&mut rest).await.unwrap();
                tokio::time::sleep(Duration::from_millis(10)).await;
                let data = match rest[..] {
                    [5, 0, offset, 0, len, _, _] => (offset..offset + len).collect(),
                    _ if has_info => b"M: x".to_vec(),
                    _ => continue,
                };
                say(&mut line, 0xfe, 0, &format!("40{}", hex::encode(&data))).await;
            }
        });
        let settings = Settings::default().with_retries(0).with_timeout(Duration::from_secs(1));
        let client = Client::new(Attached::new(near), settings).with_dialect(Dialect::V1);
        assert!(client.read("0x11:u8").await.is_err());
        for offset in [0x22, 0x33] {
            assert_eq!(client.read_bytes(offset, 1).await, Ok(vec![offset as u8]));
        }
    }
}

#[tokio::test(start_paused = true)]
async fn dead_nodes_do_not_hold_up_the_bus() {
    let live = client(&bus(&[]), "00:00:fe");
    for node in ["00:00:71", "00:00:72", "00:00:73"] {
        let dead = live.clone().with_node(node.parse().unwrap());
        tokio::spawn(async move { while dead.read("0:u8").await.is_err() {} });
    }
    live.identify().await.unwrap();
    for _ in 0..100 {
        let read = tokio::time::timeout(Duration::from_millis(250), live.read("0x0c:u8"));
        assert_eq!(read.await.unwrap().unwrap(), 0xfe);
        tokio::time::sleep(Duration::from_millis(200)).await;
    }
}

#[tokio::test(start_paused = true)]
async fn a_register_that_only_sounds_like_an_action_is_read_back() {
    let map = r#"{reg: {list: [[0x404, 1, "B", 0, "power_save", ""]]}}"#.parse().unwrap();
    let client = client(&bus(&[]), "00:00:fe").with_map(map);
    let outcome = client.write("power_save", "77", Safety::Checked).await;
    assert!(matches!(outcome, Err(Error::Different(_))), "{outcome:?}");
}

#[tokio::test(start_paused = true)]
async fn a_node_of_the_newest_dialect_is_found_without_a_wait() {
    let start = Instant::now();
    client(&bus(&[]), "00:00:fe").identify().await.unwrap();
    assert!(start.elapsed() < Duration::from_millis(25), "{:?}", start.elapsed());
}

#[tokio::test(start_paused = true)]
async fn no_request_is_lost_to_its_source_port() {
    for (nodes, node) in [("nodes=fe:v2:esp", "00:00:fe"), ("nodes=fe:v1", "80:00:fe")] {
        let client = client(&bus(&[nodes]), node);
        for _ in 0..300 {
            assert_eq!(client.read("0x0c:u8").await.unwrap(), 0xfe);
        }
        assert_eq!(client.stats().retries, 0, "{nodes}");
    }
}

#[tokio::test(start_paused = true)]
async fn the_simulator_mistreats_the_source_ports_that_firmware_does() {
    let ask = async |nodes, node, dialect, port| {
        let client = client(&bus(&[nodes]), node).with_dialect(dialect);
        client.with_source_port(Port(port)).request(Port::REGISTERS, &[0, 2, 0, 2]).await
    };
    assert_eq!(ask("nodes=fe:v2:esp", "00:00:fe", Dialect::V2, 0x5f).await.unwrap(), [0, 7, 1]);
    assert!(ask("nodes=fe:v2:esp", "00:00:fe", Dialect::V2, 0x60).await.is_err());
    assert_eq!(ask("nodes=fe:v1", "80:00:fe", Dialect::V1, 0x41).await.unwrap(), [0x80, 7, 1]);
    assert!(ask("nodes=fe:v1", "80:00:fe", Dialect::V1, 0x100).await.is_err());
}

#[tokio::test(start_paused = true)]
async fn a_port_whose_reply_may_be_late_is_not_used_again() {
    let (near, mut line) = pipe();
    let settings = Settings::default().with_retries(0).with_timeout(Duration::from_secs(1));
    let client = Client::new(Attached::new(near), settings).with_dialect(Dialect::V2);
    assert!(client.read("0x10:u8").await.is_err());
    let unanswered = hear(&mut line).await[6..8].to_owned();
    for _ in 0..100 {
        let node = async {
            let port = hear(&mut line).await[6..8].to_owned();
            say(&mut line, 0xfe, 0, &format!("05{unanswered} 00 10")).await;
            say(&mut line, 0xfe, 0, &format!("05{port} 00 11")).await;
        };
        assert_eq!(tokio::join!(client.read("0x11:u8"), node).0.unwrap(), 0x11);
    }
}

#[tokio::test(start_paused = true)]
async fn a_reboot_without_a_reply_is_confirmed_by_the_restart() {
    let bus = bus(&[]);
    client(&bus, "00:00:21").write("do_reboot", "2", Safety::Checked).await.unwrap();
    assert_eq!(device(&bus, 0x21, |device| device.resets()), 1);
}

#[tokio::test(start_paused = true)]
async fn a_reboot_that_the_node_never_got_is_no_success() {
    let (near, mut line) = pipe();
    tokio::spawn(async move {
        loop {
            let request = hear(&mut line).await;
            let source = &request[6..8];
            match (&request[8..10], &request[10..12]) {
                ("01", _) => say(&mut line, 0xfe, 0, &format!("01{source} 4d3a2078")).await,
                ("05", "00") => say(&mut line, 0xfe, 0, &format!("05{source} 00 00")).await,
                _ => {}
            }
        }
    });
    let client = Client::new(Attached::new(near), Settings::default()).with_dialect(Dialect::V2);
    let error = client.write("do_reboot", "2", Safety::Checked).await.unwrap_err();
    assert!(matches!(&error, Error::OutcomeUnknown(why) if why.contains("no sign")), "{error}");
}

#[tokio::test(start_paused = true)]
async fn a_register_that_clears_itself_is_written_once() {
    let (bus, client) = motor(&[], "00:00:fe");
    client.write("target", "50", Safety::Checked).await.unwrap();
    let mut listener = Listener::on(&bus).await;
    client.write("set_home", "1", Safety::Checked).await.unwrap();
    assert_eq!(listener.requests().iter().filter(|packet| packet[2] == 0x20).count(), 1);
    assert_eq!(client.read("position").await.unwrap(), 0);
}

#[tokio::test(start_paused = true)]
async fn a_default_is_the_built_in_value_and_a_part_is_written_alone() {
    let (_bus, client) = motor(&[], "00:00:fe");
    client.write("gains", "1,2,3", Safety::Checked).await.unwrap();
    client.write("gains[1]", "7", Safety::Checked).await.unwrap();
    assert_eq!(client.read("gains").await.unwrap().to_string(), "[1.0,7.0,3.0]");
    assert_eq!(client.read_default("gains").await.unwrap().to_string(), "[0.0,0.0,0.0]");
}

#[tokio::test(start_paused = true)]
async fn a_broadcast_returns_every_answer() {
    let bus = bus(&["nodes=01:v2,02:v2,03:v2", "group=e0"]);
    for everyone in ["00:00:ff", "00:00:e0"] {
        let client = client(&bus, everyone).with_dialect(Dialect::V2);
        let answers = client.broadcast(Port::REGISTERS, &[0, 0x0c, 0, 1]).await.unwrap();
        let found: Vec<_> =
            answers.iter().map(|answer| (answer.node.mac().0, answer.data[1])).collect();
        assert_eq!(found, [(1, 1), (2, 2), (3, 3)]);
    }
}
