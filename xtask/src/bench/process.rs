//! Whole processes: their time and their peak memory.

use std::{
    process::{Command, Stdio},
    time::Instant,
};

use anyhow::{Context, Result, ensure};

use super::{Row, Target, wirestack};
use crate::{
    interop::{apt, pip, rctclient},
    shell::{Background, Run, command, trial},
};

pub(super) fn run() -> Result<Vec<Row>> {
    let (_inverter, url) = Background::announced(&mut wirestack("sim rct --listen 0"))?;
    let port = url.rsplit(':').next().unwrap_or_default();
    let mut theirs = command(
        pip(rctclient::PACKAGE)?.join("rctclient"),
        &format!("read-value --host 127.0.0.1 --port {port} --name battery.soc"),
    );
    let mut ours = wirestack(&format!("read {url} battery.soc"));
    let decode = |mebibytes: u32| {
        let mut source =
            trial(&format!("stream cdnet-long {mebibytes}"))?.stdout(Stdio::piped()).start()?;
        peak(&wirestack("decode cdnet --json"), source.0.stdout.take().context("no output")?.into())
    };
    let mut simulated = wirestack("read rct+sim:// battery.soc");
    Ok(vec![
        Row::new(
            "`read` of a simulator, whole process: times the time of `--version`",
            ratio(&mut simulated, &mut wirestack("--version"), 501)?,
            Target::AtMost(1.2),
        ),
        Row::new(
            "`read` over TCP, whole process: times the speed of rctclient",
            ratio(&mut theirs, &mut ours, 31)?,
            Target::AtLeast(30.0),
        ),
        Row::new("The same: MiB", peak(&ours, Stdio::null())?, Target::AtMost(10.0)),
        Row::new(
            "`decode` of 1 GiB: times the memory for 10 MiB",
            decode(1024)? / decode(10)?,
            Target::AtMost(1.1),
        ),
    ])
}

/// How many times as long `first` takes as `second`, as the median of so many pairs of runs.
fn ratio(first: &mut Command, second: &mut Command, pairs: usize) -> Result<f64> {
    let seconds = |command: &mut Command| {
        let start = Instant::now();
        command.read().map(|_| start.elapsed().as_secs_f64())
    };
    let mut ratios = Vec::new();
    for _ in 0..pairs {
        ratios.push(seconds(first)? / seconds(second)?);
    }
    ratios.sort_by(f64::total_cmp);
    Ok(ratios[pairs / 2])
}

/// The most that a command had resident, in MiB.
fn peak(measured: &Command, input: Stdio) -> Result<f64> {
    let mut time = command(apt("/usr/bin/time", "time")?, "--format %M");
    let output = time
        .arg(measured.get_program())
        .args(measured.get_args())
        .stdin(input)
        .stdout(Stdio::null())
        .output()?;
    let report = String::from_utf8_lossy(&output.stderr);
    ensure!(output.status.success(), "{report}");
    Ok(report.trim().parse::<f64>()? / 1024.0)
}
