//! Two gateways on one Mosquitto and one Prometheus: one with a password, the other over TLS too.

use std::{
    fs::{self, File},
    io::{BufRead, BufReader, Lines},
    path::Path,
    process::{ChildStdout, Command, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{apt, check, eventually, free_port, http_get, value_of, wait_for_port, wirestack};
use crate::shell::{Background, Run, command};

const PASSWORD: &str = "not for the log";
const SETTING: &str = "power_mng.soc_max";

struct Broker<'a> {
    folder: &'a Path,
    port: u16,
    tls_port: u16,
}

impl<'a> Broker<'a> {
    fn new(folder: &'a Path) -> Result<Self> {
        apt("mosquitto_sub", "mosquitto-clients")?;
        apt("mosquitto", "mosquitto")?;
        let (port, tls_port) = (free_port()?, free_port()?);
        let certificate = "req -x509 -newkey rsa:2048 -nodes -keyout key.pem -out cert.pem -subj /CN=broker \
            -addext subjectAltName=IP:127.0.0.1 -addext basicConstraints=CA:FALSE";
        command(apt("openssl", "openssl")?, certificate).current_dir(folder).read()?;
        command("mosquitto_passwd", "-b -c passwords gateway")
            .arg(PASSWORD)
            .current_dir(folder)
            .read()?;
        let user = command("id", "-un").read()?;
        let listeners = format!(
            "listener {port} 127.0.0.1\nlistener {tls_port} 127.0.0.1\ncertfile cert.pem\nkeyfile key.pem"
        );
        fs::write(
            folder.join("mosquitto.conf"),
            format!("user {user}\npassword_file passwords\n{listeners}\n"),
        )?;
        Ok(Self { folder, port, tls_port })
    }

    fn start(&self) -> Result<Background> {
        let broker = command(apt("mosquitto", "mosquitto")?, "-c mosquitto.conf")
            .current_dir(self.folder)
            .stderr(Stdio::null())
            .start()?;
        wait_for_port(self.port).map(|()| broker)
    }

    fn client(&self, program: &str, topic: &str, options: &str) -> Command {
        let mut client =
            command(program, &format!("-h 127.0.0.1 -p {} -u gateway {options}", self.port));
        client.args(["-P", PASSWORD, "-t", topic]);
        client
    }

    fn next(&self, topic: &str) -> Result<String> {
        self.client("mosquitto_sub", topic, "-C 1 -W 30").read()
    }

    fn expect(&self, what: &str, topic: &str, wanted: &str) -> Result<()> {
        let found = eventually(|| {
            Some(self.next(topic)?)
                .filter(|found| found == wanted)
                .with_context(|| format!("{topic} is not {wanted}"))
        })?;
        check(what, found.as_str(), wanted)
    }

    /// Publishes a command, and returns its outcome.
    fn command(&self, device: &str, point: &str, value: &str, options: &str) -> Result<Value> {
        // The retained availability shows when the subscription stands.
        let also = format!("-t wirestack/{device}/availability -C 2 -W 30");
        let mut listener = self
            .client("mosquitto_sub", &format!("wirestack/{device}/result/{point}"), &also)
            .stdout(Stdio::piped())
            .start()?;
        let mut lines: Lines<BufReader<ChildStdout>> =
            BufReader::new(listener.0.stdout.take().context("no output")?).lines();
        lines.next().context("no availability")??;
        self.client("mosquitto_pub", &format!("wirestack/{device}/set/{point}"), options)
            .args(["-m", value])
            .read()?;
        Ok(serde_json::from_str(&lines.next().context("no outcome")??)?)
    }
}

fn start_gateway(
    folder: &Path,
    name: &str,
    mqtt: &str,
    device: &str,
) -> Result<(Background, String)> {
    let config = folder.join(format!("{name}.toml"));
    fs::write(
        &config,
        format!(
            "[http]\nlisten = '0'\n[mqtt]\nusername = 'gateway'\n{mqtt}\n[[device]]\nname = '{name}'\nevery = '500ms'\n{device}"
        ),
    )?;
    let log = File::create(folder.join(format!("{name}.log")))?;
    let (gateway, url) = Background::announced(
        wirestack("serve -vv").arg(config).env("BROKER_PASSWORD", PASSWORD).stderr(log),
    )?;
    Ok((gateway, url.split('/').nth(2).context("no address")?.into()))
}

pub(super) fn run() -> Result<()> {
    let folder = tempfile::tempdir()?;
    let (folder, broker) = (folder.path(), Broker::new(folder.path())?);
    let mut mosquitto = broker.start()?;
    let (inverter, url) = Background::announced(&mut wirestack("sim rct --listen 0"))?;
    broker.client("mosquitto_pub", &format!("wirestack/roof/set/{SETTING}"), "-r -m 0.5").read()?;
    broker.client("mosquitto_pub", "wirestack/roof/available/removed", "-r -m online").read()?;
    fs::write(folder.join("password"), format!("{PASSWORD}\r\n"))?;
    let (mut roof, roof_address) = start_gateway(
        folder,
        "roof",
        &format!("url = 'mqtt://127.0.0.1:{}'\npassword_file = 'password'", broker.port),
        &format!(
            "url = '{url}'\npoints = ['battery.cycles', 'battery.soc']\nwritable = ['{SETTING}']"
        ),
    )?;
    let (cellar, cellar_address) = start_gateway(
        folder,
        "cellar",
        &format!(
            "url = 'mqtts://127.0.0.1:{}'\nca_file = 'cert.pem'\npassword_env = 'BROKER_PASSWORD'",
            broker.tls_port
        ),
        "url = 'cbox+sim://'\npoints = ['* Sensor/value']\nwritable = ['Fridge Setting/storedSetting']",
    )?;

    broker.expect("a value comes over MQTT", "wirestack/roof/state/battery.cycles", "412")?;
    broker.expect(
        "what a crashed gateway left is taken back",
        "wirestack/roof/available/removed",
        "offline",
    )?;
    let config: Value =
        serde_json::from_str(&broker.next("homeassistant/sensor/wirestack_cellar/+/config")?)?;
    check(
        "discovery gives unit and class",
        [&config["unit_of_measurement"], &config["device_class"]],
        [&json!("°C"), &json!("temperature")],
    )?;
    broker.next(config["state_topic"].as_str().context("no state topic")?)?.parse::<f64>()?;
    commands(&broker, &url)?;
    prometheus(folder, [&roof_address, &cellar_address])?;

    drop(mosquitto);
    mosquitto = broker.start()?;
    for name in ["roof", "cellar"] {
        broker.expect(
            &format!("{name} is back after a restart of the broker"),
            &format!("wirestack/wirestack-{name}/status"),
            "online",
        )?;
    }
    broker.next("homeassistant/number/wirestack_roof/+/config")?;
    check(
        "commands work after it",
        &broker.command("roof", SETTING, "0.8", "")?["value"],
        &json!(0.8),
    )?;

    drop(inverter);
    broker.expect(
        "a lost device makes its points unavailable",
        "wirestack/roof/available/battery.soc",
        "offline",
    )?;
    drop(cellar);
    broker.expect(
        "a killed gateway leaves its will",
        "wirestack/wirestack-cellar/status",
        "offline",
    )?;
    command("sh", "-c").arg(format!("kill -TERM {}", roof.0.id())).run()?;
    check("SIGTERM ends a gateway cleanly", roof.0.wait()?.code(), Some(0))?;
    broker.expect("it says so first", "wirestack/wirestack-roof/status", "offline")?;
    drop(mosquitto);
    let logs = fs::read_to_string(folder.join("roof.log"))?
        + &fs::read_to_string(folder.join("cellar.log"))?;
    check(
        "the log has no password",
        (logs.contains("mqtt: connected"), logs.contains(PASSWORD)),
        (true, false),
    )
}

fn commands(broker: &Broker<'_>, inverter: &str) -> Result<()> {
    let held = |point: &str| value_of(&mut wirestack(&format!("read {inverter} {point}")));
    let refusal = |point, value, options| {
        Ok::<_, anyhow::Error>(
            broker.command("roof", point, value, options)?["error"]["kind"].take(),
        )
    };
    check("a live retained command is refused", refusal(SETTING, "0.6", "-r")?, json!("input"))?;
    check("a value out of bounds is refused", refusal(SETTING, "7", "")?, json!("input"))?;
    check(
        "a point that is not listed is refused",
        refusal("power_mng.soc_min", "0.06", "")?,
        json!("input"),
    )?;
    check(
        "none of those, nor an old retained one, was written",
        [held(SETTING)?, held("power_mng.soc_min")?],
        [json!(0.97), json!(0.07)],
    )?;
    check(
        "a command is confirmed and written",
        [broker.command("roof", SETTING, "0.9", "")?["value"].take(), held(SETTING)?],
        [json!(0.9), json!(0.9)],
    )?;
    check(
        "and over TLS",
        &broker.command("cellar", "Fridge Setting/storedSetting", "18.5", "")?["value"],
        &json!(18.5),
    )
}

fn prometheus(folder: &Path, targets: [&str; 2]) -> Result<()> {
    let (program, port) = (apt("prometheus", "prometheus")?, free_port()?);
    let promtool = apt("promtool", "promtool")?;
    let config = json!({"global": {"scrape_interval": "1s"}, "scrape_configs": [{"job_name": "wirestack", "static_configs": [{"targets": targets}]}]});
    fs::write(folder.join("prometheus.yml"), config.to_string())?;
    let options = format!(
        "--config.file=prometheus.yml --storage.tsdb.path=data --web.listen-address=127.0.0.1:{port}"
    );
    let _server = command(program, &options).current_dir(folder).stderr(Stdio::null()).start()?;
    for target in targets {
        fs::write(folder.join("page"), http_get(target, "/metrics")?)?;
        command(&promtool, "check metrics").stdin(File::open(folder.join("page"))?).run()?;
        check("/healthz answers", http_get(target, "/healthz")?.trim(), "ok")?;
    }
    for (query, wanted) in [
        ("sum(wirestack_up)", "2"),
        ("wirestack_value{point=%22battery.cycles%22}", "412"),
        ("max(wirestack_value{unit=%22degC%22}==18.5)", "18.5"),
    ] {
        eventually(|| {
            let answer: Value = serde_json::from_str(&http_get(
                &format!("127.0.0.1:{port}"),
                &format!("/api/v1/query?query={query}"),
            )?)?;
            ensure!(answer["data"]["result"][0]["value"][1] == wanted, "{query} gives {answer}");
            Ok(())
        })?;
        eprintln!("ok: Prometheus has {query} = {wanted}");
    }
    Ok(())
}
