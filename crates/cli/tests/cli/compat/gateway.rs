//! A release's gateway config gives the same metrics, topics and Home Assistant entities.

use std::{collections::BTreeSet, fs, time::Duration};

use futures_util::{SinkExt, StreamExt};
use rumqttc::v5::mqttbytes::{
    QoS,
    v5::{Codec, ConnAck, ConnectReturnCode, Packet, Publish},
};
use serde_json::Value;
use tokio::net::TcpListener;
use tokio_util::codec::Framed;

use super::{RELEASE, add_keys, lost};
use crate::{
    common::{Folder, Server, root},
    gateway::scrape,
};

/// The points of the config, with its globs expanded.
const POINTS: usize = 17;

/// What a subscriber can rely on in one message.
fn promises(message: &Publish, found: &mut BTreeSet<String>) {
    let topic = String::from_utf8_lossy(&message.topic);
    found.insert(format!("topic {topic} retained={}", message.retain));
    let payload: Value = serde_json::from_slice(&message.payload).unwrap_or_default();
    if topic.ends_with("/config") {
        for key in ["unique_id", "state_topic", "command_topic", "unit_of_measurement"] {
            found.extend(payload.get(key).map(|value| format!("entity {topic} {key}={value}")));
        }
        found.insert(format!("entity {topic} device={}", payload["device"]["identifiers"]));
    } else {
        add_keys(&payload, &format!("payload {topic} "), found);
    }
}

/// Plays a broker until every point has been announced and a command has been answered.
async fn listen(broker: TcpListener, found: &mut BTreeSet<String>) {
    let codec = Codec { max_incoming_size: None, max_outgoing_size: None };
    let mut line = Framed::new(broker.accept().await.unwrap().0, codec);
    assert!(matches!(line.next().await, Some(Ok(Packet::Connect(..)))));
    let welcome =
        ConnAck { session_present: false, code: ConnectReturnCode::Success, properties: None };
    line.send(Packet::ConnAck(welcome)).await.unwrap();
    let command =
        Publish::new("wirestack/roof/set/power_mng.soc_max", QoS::AtMostOnce, "0.9", None);
    line.send(Packet::Publish(command)).await.unwrap();

    let count = |found: &BTreeSet<String>, part: &str| {
        let topics = found.iter().filter(|line| line.starts_with("topic"));
        // Entities that stand beside those of the points have two hyphens in their topic.
        topics.filter(|line| line.contains(part) && !line.contains("--")).count()
    };
    let wanted = [
        ("/config ", POINTS),
        ("/state/", POINTS),
        ("/available/", POINTS),
        ("/availability ", 3),
        ("/status ", 1),
        ("/result/", 1),
    ];
    while wanted.iter().any(|(part, least)| count(found, part) < *least) {
        if let Packet::Publish(message) = line.next().await.unwrap().unwrap() {
            promises(&message, found);
        }
    }
}

#[tokio::test]
async fn a_config_gives_the_same_metrics_topics_and_entities() {
    let broker = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config = fs::read_to_string(root().join(RELEASE).join("gateway.toml")).unwrap();
    let config = config.replace("127.0.0.1:1883", &broker.local_addr().unwrap().to_string());
    let folder = Folder::new();
    let gateway = Server::start(&format!("serve {}", folder.file("gateway.toml", config)));

    let mut found = BTreeSet::new();
    // If something never comes, the comparison below names it.
    let _ = tokio::time::timeout(Duration::from_secs(60), listen(broker, &mut found)).await;
    for line in scrape(&gateway.url, |page| page.contains("wirestack_value")).lines() {
        if line.starts_with("# TYPE") {
            found.insert(line.replace("# TYPE", "metric"));
        } else if line.starts_with("wirestack_") {
            found.insert(format!("series {}", line.rsplit_once(' ').unwrap().0));
        }
    }
    assert_eq!(lost("gateway.txt", &found), [""; 0]);
}
