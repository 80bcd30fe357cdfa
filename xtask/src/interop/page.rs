//! The gateway's page in headless Chromium. The screenshots stay in `target/interop/page`.

use std::fs;

use anyhow::Result;

use super::{apt, free_port, node, rig::Gateway, wirestack};
use crate::shell::{Background, Run, target_dir};

const MARKUP: &str = r#"<img src=x onerror=alert(1)>"/&amp;<script>alert(2)</script>"#;

pub(super) fn run() -> Result<()> {
    let chromium = apt("chromium", "chromium")?;
    let screenshots = target_dir().join("interop/page");
    fs::create_dir_all(&screenshots)?;
    let folder = tempfile::tempdir()?;
    let device = |name: &str, url: &str, rest: &str| {
        format!("[[device]]\nname = '{name}'\nurl = '{url}'\n{rest}\n")
    };

    let example = [
        device(
            "roof",
            "rct+sim://?time=2026-06-21T09:30:00",
            "every = '1s'\npoints = ['battery.soc', 'home.*_power', 'prim_sm.state', 'energy.e_ac_day', 'home.grid_*_energy']",
        ),
        device("cellar", "cbox+sim://", "every = '1s'"),
    ];
    let example = Gateway::start(folder.path(), "example", &example.concat())?;

    let (_inverter, url) = Background::announced(&mut wirestack("sim rct --listen 0"))?;
    wirestack(&format!("write {url} --force"))
        .arg(format!("android_description={MARKUP}"))
        .read()?;
    let point =
        format!("points = []\n[[device.point]]\nname = 'android_description'\ntitle = '{MARKUP}'");
    let markup = [
        device(MARKUP, &url, &point),
        device("garage", &format!("rct://127.0.0.1:{}", free_port()?), "points = ['battery.soc']"),
        device("cellar", "cbox+sim://", ""),
    ];
    let markup = Gateway::start(folder.path(), "markup", &markup.concat())?;

    let node_table =
        |number| device(&format!("node {number}"), "cdnet+sim://", "points = ['0x0c:u8']");
    let large =
        Gateway::start(folder.path(), "large", &(0..1000).map(node_table).collect::<String>())?;

    let urls = [&example, &markup, &large].map(|gateway| format!("http://{}/", gateway.address));
    node("page.cjs")?.arg(chromium).arg(screenshots).args(urls).arg(MARKUP).run()
}
