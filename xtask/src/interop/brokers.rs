//! Brokers that are old, strict or hard to trust.

use std::{fs, path::Path};

use anyhow::{Result, ensure};
use serde_json::json;

use super::{
    apt, check, free_port, node,
    rig::{Broker, Gateway},
    value_of, wirestack,
};
use crate::shell::{Background, Run, command};

const ROOF: &str =
    "[[device]]\nname = 'roof'\nurl = 'rct+sim://'\nevery = '500ms'\npoints = ['battery.cycles']\n";
const CYCLES: &str = "wirestack/roof/state/battery.cycles";

pub(super) fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    apt("mosquitto_sub", "mosquitto-clients")?;
    aedes(folder.path())?;
    strict(folder.path())?;
    certificates(folder.path())
}

fn aedes(folder: &Path) -> Result<()> {
    const SETTING: &str = "power_mng.soc_max";
    let port = free_port()?;
    let broker = Broker::listening(port, node("aedes.cjs")?.arg(port.to_string()).start()?)?;
    let (_inverter, url) = Background::announced(&mut wirestack("sim rct --listen 0"))?;
    let held = || value_of(&mut wirestack(&format!("read {url} {SETTING}")));
    let device = ROOF.replace("rct+sim://", &url) + &format!("writable = ['{SETTING}']");
    let config =
        |setting: &str| format!("{}topic_prefix = 'site/1/'\n{setting}\n{device}", broker.table());
    let set = format!("site/1/roof/set/{SETTING}");

    let gateway = Gateway::start(folder, "old", &config(""))?;
    check(
        "Aedes carries a value, under a prefix",
        &*broker.next("site/1/roof/state/battery.cycles")?,
        "412",
    )?;
    broker.publish(&set, "0.5", "-r")?;
    gateway.logs(
        "commands need a setting there",
        &format!("roof: refused to write {SETTING}: MQTT 3.1.1"),
    )?;
    gateway.reload(&config("commands_on_mqtt3 = true"))?;
    gateway
        .logs("with it, a stored command is still refused", "a retained message is never taken")?;
    check("neither was written", held()?, json!(0.97))?;
    broker.publish(&set, "0.9", "")?;
    gateway.logs("a live command is carried out", &format!("{SETTING} was set to 0.9"))?;
    check("the inverter holds it", held()?, json!(0.9))?;

    let inverter =
        |number| format!("[[device]]\nname = 'i{number}'\nurl = '{url}'\nevery = '1h'\n");
    let inverters: String = (0..150).map(inverter).collect();
    let large = |id| format!("{}client_id = '{id}'\n{inverters}", broker.table());
    let fleet = Gateway::start(folder, "fleet", &large("first"))?;
    broker.next("homeassistant/sensor/wirestack_i149/+/config")?;
    // A new connection sends all 8,000 configs at once, while Aedes sends back twice as many.
    fleet.reload(&large("second"))?;
    check(
        "a burst of configs does not stall it",
        &*broker.next("wirestack/second/status")?,
        "online",
    )?;
    drop(fleet);

    let rival = Gateway::start(folder, "rival", &format!("{}{ROOF}", broker.table()))?;
    rival.logs(
        "two gateways with one id are recognised without a reason",
        "another gateway has this `client_id`",
    )
}

fn strict(folder: &Path) -> Result<()> {
    let broker = Broker::mosquitto(folder, "max_qos 0\nretain_available false")?;
    let gateway = Gateway::start(folder, "strict", &(broker.table() + ROOF))?;
    check("a broker without QoS 1 and retain carries a value", &*broker.next(CYCLES)?, "412")?;
    std::thread::scope(|scope| {
        let config = scope.spawn(|| broker.next("homeassistant/sensor/+/+/config"));
        while !config.is_finished() {
            broker.publish("homeassistant/status", "online", "")?;
            std::thread::sleep(std::time::Duration::from_millis(200));
        }
        let has_come = matches!(config.join(), Ok(Ok(_)));
        check("there, configs come again when Home Assistant starts", has_come, true)
    })?;
    check("it never hung up", gateway.log()?.contains("warning"), false)?;

    fs::write(
        folder.join("acl"),
        "topic readwrite wirestack/#\ntopic readwrite homeassistant/sensor/#\n",
    )?;
    let broker = Broker::mosquitto(folder, "acl_file acl")?;
    let gateway = Gateway::start(
        folder,
        "denied",
        &(broker.table() + ROOF + "writable = ['power_mng.soc_max']"),
    )?;
    gateway.logs(
        "a denied publish is logged",
        "Z roof: mqtt: the broker denied a publish to homeassistant/number/",
    )
}

fn certificates(folder: &Path) -> Result<()> {
    // They are self-signed as the usual recipe makes them, and so marked as authorities.
    for (name, extension) in
        [("plain", ""), ("named", "-addext subjectAltName=DNS:broker.invalid"), ("client", "")]
    {
        let request = format!(
            "req -x509 -newkey rsa:2048 -nodes -keyout {name}.key -out {name}.pem -subj /CN={name} {extension}"
        );
        command(apt("openssl", "openssl")?, &request).current_dir(folder).read()?;
    }
    let serving = |name: &str, more: &str| {
        Broker::mosquitto(folder, &format!("certfile {name}.pem\nkeyfile {name}.key\n{more}"))
    };
    let open = serving("plain", "")?;
    let misnamed = serving("named", "")?;
    let closed = serving("plain", "cafile client.pem\nrequire_certificate true")?;
    let identity =
        |name| format!("ca_file = 'plain.pem'\ncert_file = '{name}.pem'\nkey_file = '{name}.key'");
    for (what, broker, keys, words) in [
        (
            "a self-signed certificate that is the ca_file is accepted",
            &open,
            "ca_file = 'plain.pem'".into(),
            "mqtt: connected",
        ),
        (
            "another is explained",
            &open,
            "ca_file = 'client.pem'".into(),
            "not signed by an authority that is trusted",
        ),
        (
            "one for another host is explained",
            &misnamed,
            "ca_file = 'named.pem'".into(),
            "broker.invalid",
        ),
        ("a client certificate is accepted", &closed, identity("client"), "mqtt: connected"),
        (
            "a missing one is explained",
            &closed,
            "ca_file = 'plain.pem'".into(),
            "wants a client certificate",
        ),
        (
            "an untrusted one is explained",
            &closed,
            identity("named"),
            "does not trust the certificate",
        ),
    ] {
        let table = broker.table().replace("mqtt://", "mqtts://");
        let gateway = Gateway::start(folder, "tls", &format!("{table}{keys}\n{ROOF}"))?;
        gateway.logs(what, words)?;
        let has_connected = gateway.log()?.contains("mqtt: connected");
        ensure!(has_connected == (words == "mqtt: connected"), "{what}, but it connected");
    }
    Ok(())
}
