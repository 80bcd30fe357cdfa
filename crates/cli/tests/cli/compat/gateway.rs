//! A release's gateway config gives the same metrics, topics and Home Assistant entities.

use std::{collections::BTreeSet, fs, time::Duration};

use rumqttc::v5::mqttbytes::{QoS, v5::Publish};
use serde_json::Value;
use tokio::time::timeout;

use super::{RELEASES, add_keys, is_recorded, lost_since};
use crate::{
    broker::{Broker, GIVE_UP},
    common::{Folder, Server, root},
    gateway::{device, scrape},
};

const LIST: &str = "gateway.txt";
/// How long a recording listens, which is many polls.
const RECORDING: Duration = Duration::from_secs(10);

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

/// What Prometheus can rely on.
fn series(page: &str) -> impl Iterator<Item = String> {
    page.lines().filter_map(|line| match line.strip_prefix("# TYPE ") {
        Some(declaration) => Some(format!("metric {declaration}")),
        None if line.starts_with('#') => None,
        None => Some(format!("series {}", line.rsplit_once(' ')?.0)),
    })
}

async fn check(release: &str) {
    let broker = Broker::start().await;
    let read = |name| fs::read_to_string(root().join(release).join(name));
    let config = read("gateway.toml").unwrap().replace("127.0.0.1:1883", &broker.address());
    let folder = Folder::new();
    let gateway = Server::start(&format!("serve {}", folder.file("gateway.toml", config)));
    let mut line = broker.accept().await;
    line.send(Publish::new("wirestack/roof/set/power_mng.soc_max", QoS::AtMostOnce, "0.9", None))
        .await;

    let list = read(LIST).unwrap_or_default();
    let is_of_mqtt =
        |line: &&str| !matches!(line.split(' ').next(), Some("metric" | "series" | "api"));
    let mut found = BTreeSet::new();
    let listen = async {
        while is_recorded(release)
            || list.lines().filter(is_of_mqtt).any(|line| !found.contains(line))
        {
            promises(&line.receive().await, &mut found);
        }
    };
    // If something never comes, the comparison below names it.
    let _ = timeout(if is_recorded(release) { RECORDING } else { GIVE_UP }, listen).await;
    found.extend(series(&scrape(&gateway.url, |page| page.contains("wirestack_value"))));
    add_keys(&device(&gateway, "roof"), "api /api/devices/roof ", &mut found);
    assert_eq!(lost_since(release, LIST, &found), [""; 0], "{release}");
}

#[tokio::test]
async fn a_config_gives_the_same_metrics_topics_and_entities() {
    for release in RELEASES {
        check(release).await;
    }
}
