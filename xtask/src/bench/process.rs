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
    Ok(vec![
        (
            "`read`, whole process: times the speed of rctclient".into(),
            median(&mut theirs)? / median(&mut ours)?,
            Target::AtLeast(30.0),
        ),
        ("`read`, whole process: MiB".into(), peak(&ours, Stdio::null())?, Target::AtMost(10.0)),
        (
            "`decode` of 1 GiB: times the memory for 10 MiB".into(),
            decode(1024)? / decode(10)?,
            Target::AtMost(1.1),
        ),
    ])
}

fn median(command: &mut Command) -> Result<f64> {
    let mut once = || {
        let start = Instant::now();
        command.read().map(|_| start.elapsed())
    };
    let mut times = (0..31).map(|_| once()).collect::<Result<Vec<_>>>()?;
    times.sort();
    Ok(times[times.len() / 2].as_secs_f64())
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
