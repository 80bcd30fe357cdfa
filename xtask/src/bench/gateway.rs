//! One gateway with many simulated inverters over TCP, scraped as Prometheus would.

use std::{fs, thread::sleep, time::Duration};

use anyhow::{Context, Result, ensure};

use super::{Row, Target, wirestack};
use crate::{
    interop::http_get,
    shell::{Background, trial},
};

const ROUNDS: u32 = 12;
const POINTS: &str = "['battery.soc', 'battery.voltage', 'battery.current', 'battery.temperature', 'battery.cycles', \
    'g_sync.p_acc_lp', 'g_sync.p_ac_sum_lp', 'g_sync.p_ac_load_sum_lp', 'g_sync.p_ac_grid_sum_lp', 'energy.e_ac_day']";

pub(super) fn run() -> Result<Vec<Row>> {
    let ((_, quarter), (missed, whole)) = (measure(250)?, measure(1000)?);
    Ok(vec![
        (
            "Gateway, 1,000 devices of 10 points every 5 s: missed polls".into(),
            missed,
            Target::AtMost(0.0),
        ),
        ("The same: MiB".into(), whole, Target::AtMost(100.0)),
        ("The same: times the memory for 250 devices".into(), whole / quarter, Target::AtMost(4.0)),
    ])
}

/// The polls that were missed or failed, and the peak memory in MiB.
fn measure(count: usize) -> Result<(f64, f64)> {
    let (_fleet, endpoints) = Background::announced(&mut trial(&format!("fleet {count}"))?)?;
    let table = |(index, url)| {
        format!(
            "[[device]]\nname = 'inverter {index}'\nurl = '{url}'\nevery = '5s'\npoints = {POINTS}\n"
        )
    };
    let config = tempfile::NamedTempFile::new()?;
    fs::write(
        &config,
        format!(
            "[http]\nlisten = '0'\n{}",
            endpoints.split(' ').enumerate().map(table).collect::<String>()
        ),
    )?;
    let (gateway, url) = Background::announced(wirestack("serve").arg(config.path()))?;

    let mut page = String::new();
    sleep(Duration::from_secs(1));
    for _ in 0..ROUNDS {
        sleep(Duration::from_secs(5));
        page = http_get(url.split('/').nth(2).context("no address")?, "/metrics")?;
        ensure!(samples(&page, "value").count() == count * 10, "values are missing");
    }
    let behind: f64 =
        samples(&page, "polls_total").map(|polls| (f64::from(ROUNDS) - polls).max(0.0)).sum();
    let missed = behind
        + samples(&page, "missed_polls_total").chain(samples(&page, "failures_total")).sum::<f64>();
    let status = fs::read_to_string(format!("/proc/{}/status", gateway.0.id()))
        .context("this part needs Linux")?;
    let peak = status.lines().find_map(|line| {
        line.strip_prefix("VmHWM:")?.split_whitespace().next()?.parse::<f64>().ok()
    });
    Ok((missed, peak.context("no peak memory")? / 1024.0))
}

fn samples(page: &str, name: &str) -> impl Iterator<Item = f64> {
    let prefix = format!("wirestack_{name}{{");
    page.lines()
        .filter(move |line| line.starts_with(&prefix))
        .filter_map(|line| line.rsplit(' ').next()?.parse().ok())
}
