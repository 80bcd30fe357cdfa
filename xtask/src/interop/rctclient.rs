//! RCT against the Python rctclient, as client and as server.

use std::{path::Path, process::Stdio};

use anyhow::Result;
use serde_json::{Value, json};

use super::{check, free_port, pip, value_of, wait_for_port, wirestack};
use crate::shell::{Background, Run, command};

pub(crate) const PACKAGE: &str = "rctclient[cli]==0.0.6";

pub(super) fn run() -> Result<()> {
    let rctclient = pip(PACKAGE)?.join("rctclient");
    we_read_theirs(&rctclient)?;
    they_read_ours(&rctclient)?;
    they_share_the_proxy(&rctclient)
}

/// Each loop reads another object, so an answer that is meant for another loop is a wrong one.
fn they_share_the_proxy(rctclient: &Path) -> Result<()> {
    const ROUNDS: usize = 5;
    let (_inverter, url) = Background::announced(&mut wirestack(
        "sim rct --listen 0 -o copy=true -o unsolicited=true --faults delay=1,split=0.3",
    ))?;
    let (_proxy, proxy) =
        Background::announced(&mut wirestack(&format!("rct proxy {url} --listen 0")))?;
    let objects = [
        ("battery.cycles", "412"),
        ("battery.soh", "1.0"),
        ("android_description", "PS 6.0 simulated"),
        ("inverter_sn", "SIM000000001"),
        ("svnversion", "2.3.5687"),
        ("grid_pll[0].f", "50.0"),
        ("power_mng.soc_charge_power", "100.0"),
        ("power_mng.soc_target_set", "0.5"),
    ];
    // Keeps answers for someone else on the line.
    let _app =
        wirestack(&format!("watch {url} battery.soc --every 1ms")).stdout(Stdio::null()).start()?;
    std::thread::scope(|scope| {
        let proxy = &proxy;
        let loops = objects.map(|(name, _)| {
            scope.spawn(move || {
                (0..ROUNDS).map(|_| read_value(rctclient, proxy, name)).collect::<Result<Vec<_>>>()
            })
        });
        loops.into_iter().zip(objects).try_for_each(|(thread, (name, wanted))| {
            let answers = thread.join().map_err(|_| anyhow::anyhow!("a loop panicked"))??;
            check(
                &format!("one of eight loops reads {name} through the proxy"),
                answers,
                vec![wanted.into(); ROUNDS],
            )
        })
    })
}

fn read_value(rctclient: &Path, address: &str, name: &str) -> Result<String> {
    let port = address.rsplit(':').next().unwrap_or_default();
    command(rctclient, &format!("read-value --host 127.0.0.1 --port {port} --name {name}")).read()
}

fn we_read_theirs(rctclient: &Path) -> Result<()> {
    let port = free_port()?;
    let _server = command(rctclient, &format!("simulator --host 127.0.0.1 --port {port}"))
        .stderr(Stdio::null())
        .start()?;
    wait_for_port(port)?;
    let url = format!("rct://127.0.0.1:{port}");
    for name in [
        "battery.soc",
        "battery.cycles",
        "inverter_sn",
        "android_description",
        "g_sync.p_ac_sum_lp",
        "power_mng.is_grid",
        "prim_sm.island_flag",
    ] {
        let ours = value_of(&mut wirestack(&format!("read {url} {name}")))?;
        let theirs = match read_value(rctclient, &url, name)? {
            text if ours.is_string() => json!(text),
            text => serde_json::from_str::<Value>(&text.to_lowercase())?,
        };
        check(&format!("we read {name} = {ours} from their simulator, as they do"), ours, theirs)?;
    }
    Ok(())
}

fn they_read_ours(rctclient: &Path) -> Result<()> {
    let (_server, url) = Background::announced(&mut wirestack("sim rct --listen 127.0.0.1:0"))?;
    // As a float, 43.25 holds a byte that has to be escaped.
    wirestack(&format!("write {url} power_mng.battery_power_extern=43.25")).read()?;
    for (name, wanted) in [
        ("power_mng.battery_power_extern", "43.25"),
        ("android_description", "PS 6.0 simulated"),
        ("battery.cycles", "412"),
        ("battery.soh", "1.0"),
    ] {
        check(
            &format!("they read {name} from our simulator"),
            read_value(rctclient, &url, name)?.as_str(),
            wanted,
        )?;
    }
    let page = read_value(rctclient, &url, "logger.minutes_soc_log_ts")?;
    check("they read a page of history from our simulator", page.matches('=').count(), 59)
}
