//! `cargo xtask bench`. Times mean little across machines, so each is set against a baseline from
//! the same run.

mod gateway;
mod process;

use std::{fs, process::Command};

use anyhow::{Context, Result};
use clap::ValueEnum;
use serde_json::Value;

use crate::{
    interop::{pip, rctclient},
    shell::{Run, cargo, command, target_dir, trial},
};

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(crate) enum Part {
    /// The decoders and the layers, with Criterion
    Speed,
    /// The whole `read` and `decode` commands
    Process,
    /// A gateway with 1,000 devices
    Gateway,
}

enum Target {
    AtLeast(f64),
    AtMost(f64),
}

/// What was measured, the figure, and what it should be.
type Row = (String, f64, Target);

pub(crate) fn run(parts: &[Part]) -> Result<()> {
    cargo("build --quiet --release --locked --package wirestack").run()?;
    let mut rows = Vec::new();
    for part in if parts.is_empty() { Part::value_variants() } else { parts } {
        rows.extend(match part {
            Part::Speed => speed()?,
            Part::Process => process::run()?,
            Part::Gateway => gateway::run()?,
        });
    }
    for (what, figure, target) in rows {
        let (sign, bound, is_met) = match target {
            Target::AtLeast(bound) => ('≥', bound, figure >= bound),
            Target::AtMost(bound) => ('≤', bound, figure <= bound),
        };
        println!(
            "{what:<66}{figure:>9.2}   {sign} {bound:<6}{}",
            if is_met { "met" } else { "MISSED" }
        );
    }
    Ok(())
}

fn wirestack(arguments: &str) -> Command {
    command(target_dir().join("release/wirestack"), arguments)
}

/// The nanoseconds of Criterion's fastest sample, which other work on the machine disturbs least.
fn time(group: &str, side: &str) -> Result<f64> {
    let samples: Value = serde_json::from_slice(&fs::read(
        target_dir().join(format!("criterion/{group}/{side}/new/sample.json")),
    )?)?;
    let column =
        |key: &str| samples[key].as_array().into_iter().flatten().filter_map(Value::as_f64);
    column("times")
        .zip(column("iters"))
        .map(|(time, count)| time / count)
        .reduce(f64::min)
        .context("no samples")
}

fn speed() -> Result<Vec<Row>> {
    cargo("bench --quiet --locked --package wirestack-trials --bench speed").run()?;
    let cost =
        |group: &str| Ok::<_, anyhow::Error>(time(group, "ours")? / time(group, "baseline")?);
    let mut rows = vec![
        (
            "CDNET packets of 8 to 64 bytes: times the speed of a CRC pass".into(),
            1.0 / cost("cdnet-short")?,
            Target::AtLeast(2.0),
        ),
        (
            "CDNET packets of 250 bytes: times the speed of a CRC pass".into(),
            1.0 / cost("cdnet-long")?,
            Target::AtLeast(4.0),
        ),
        (
            "A waveform to CSV: times the speed of only printing its numbers".into(),
            1.0 / cost("waveform")?,
            Target::AtLeast(1.0),
        ),
        (
            "A waveform to CSV: times 20,750 samples a second".into(),
            1e9 / time("waveform", "ours")?,
            Target::AtLeast(10.0),
        ),
        (
            "RCT answers to values: times the speed of a CRC pass".into(),
            1.0 / cost("rct")?,
            Target::AtLeast(1.0),
        ),
        (
            "RCT answers to values: times the speed of rctclient".into(),
            rctclient_time()? / time("rct", "ours")?,
            Target::AtLeast(500.0),
        ),
        (
            "Cbox read-all to JSON: times the time of base64 and prost".into(),
            cost("cbox")?,
            Target::AtMost(4.0),
        ),
        (
            "A request through the stack: times the time of a bare exchange".into(),
            cost("round-trip")?,
            Target::AtMost(1.5),
        ),
    ];
    for decoder in ["cdnet", "rct", "cbox"] {
        for case in ["whole", "bytewise", "noise"] {
            rows.push((
                format!("Ten times the input, {decoder}, {case}: times the time"),
                cost(&format!("scaling-{decoder}-{case}"))?,
                Target::AtMost(13.0),
            ));
        }
    }
    Ok(rows)
}

/// The nanoseconds that rctclient takes for the same stream. It is fed small pieces, which suits it best.
fn rctclient_time() -> Result<f64> {
    const SCRIPT: &str = "
import sys, time
from rctclient.frame import ReceiveFrame
from rctclient.registry import REGISTRY
from rctclient.utils import decode_value
stream = sys.stdin.buffer.read()
def once():
    start, at, count, frame = time.perf_counter_ns(), 0, 0, ReceiveFrame()
    while at < len(stream):
        at += frame.consume(stream[at:at + 32])
        if frame.complete():
            decode_value(REGISTRY.get_by_id(frame.id).response_data_type, frame.data)
            count, frame = count + 1, ReceiveFrame()
    assert count > len(stream) / 15
    return time.perf_counter_ns() - start
print(min(once() for _ in range(5)))";
    let python = pip(rctclient::PACKAGE)?.join("python");
    let mut source = trial("stream rct 1")?.stdout(std::process::Stdio::piped()).start()?;
    Ok(command(python, "-c")
        .arg(SCRIPT)
        .stdin(source.0.stdout.take().context("no output")?)
        .read()?
        .parse()?)
}
