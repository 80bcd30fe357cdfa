//! One gateway with many simulated devices over TCP. It publishes to Mosquitto, and is scraped as
//! Prometheus and the page would.

use std::{fs, thread::sleep, time::Duration};

use anyhow::{Context, Result, ensure};

use super::{Row, Target, wirestack};
use crate::{
    interop::{http_get, rig::Broker},
    shell::{Background, trial},
};

const ROUNDS: u32 = 24;
/// The default interval, at which each device's default set is polled.
const EVERY: Duration = Duration::from_secs(5);

pub(super) fn run() -> Result<Vec<Row>> {
    let quarter = measure(250)?;
    let whole = measure(1000)?;
    let what =
        format!("Gateway, 1,000 devices, {} numbers, with MQTT: missed polls", whole.numbers);
    Ok(vec![
        Row::new(what, whole.missed, Target::AtMost(0.0)),
        Row::new("The same: MiB", whole.mebibytes, Target::AtMost(100.0)),
        Row::new(
            "The same: times the memory for 250 devices",
            whole.mebibytes / quarter.mebibytes,
            Target::AtMost(4.0),
        ),
    ])
}

struct Measurement {
    /// The polls that were left out, and the requests that failed.
    missed: f64,
    /// The peak of resident memory.
    mebibytes: f64,
    /// How many points gave a number.
    numbers: usize,
}

fn measure(count: usize) -> Result<Measurement> {
    let (_fleet, endpoints) = Background::announced(&mut trial(&format!("fleet {count}"))?)?;
    let folder = tempfile::tempdir()?;
    let broker = Broker::mosquitto(folder.path(), "")?;
    let table = |(index, url)| format!("[[device]]\nname = 'd{index}'\nurl = '{url}'\n");
    let devices: String = endpoints.split(' ').enumerate().map(table).collect();
    let config = folder.path().join("gateway.toml");
    fs::write(&config, format!("[http]\nlisten = '0'\n{}{devices}", broker.table()))?;
    let mut serve = wirestack("serve");
    serve.arg(config).env("STATE_DIRECTORY", folder.path());
    let (gateway, url) = Background::announced(&mut serve)?;
    let address = url.split('/').nth(2).context("no address")?;

    // The first polls are spread over one interval, and the last of them takes most of another.
    sleep(EVERY);
    let mut page = String::new();
    let mut failed_probes = None;
    for _ in 0..ROUNDS {
        sleep(EVERY);
        http_get(address, "/api/devices")?;
        page = http_get(address, "/metrics")?;
        ensure!(samples(&page, "up").sum::<f64>() == count as f64, "a device is down");
        // At the start, each motor is probed in the dialects that it does not speak.
        failed_probes.get_or_insert(samples(&page, "failures_total").sum::<f64>());
    }
    for last in count - 3..count {
        broker.next(&format!("wirestack/d{last}/state/#"))?;
        broker.next(&format!("homeassistant/sensor/wirestack_d{last}/+/config"))?;
    }
    let behind: f64 =
        samples(&page, "polls_total").map(|polls| (f64::from(ROUNDS) - polls).max(0.0)).sum();
    let missed = behind
        + samples(&page, "missed_polls_total").chain(samples(&page, "failures_total")).sum::<f64>()
        - failed_probes.unwrap_or_default();
    let status = fs::read_to_string(format!("/proc/{}/status", gateway.0.id()))
        .context("this part needs Linux")?;
    let peak = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok()
    });
    let mebibytes = peak.context("no peak memory")? / 1024.0;
    Ok(Measurement { missed, mebibytes, numbers: samples(&page, "value").count() })
}

fn samples(page: &str, name: &str) -> impl Iterator<Item = f64> {
    let prefix = format!("wirestack_{name}{{");
    page.lines()
        .filter(move |line| line.starts_with(&prefix))
        .filter_map(|line| line.rsplit(' ').next()?.parse().ok())
}
