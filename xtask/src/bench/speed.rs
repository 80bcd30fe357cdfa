//! The decoders and the layers. `tests/src/speed` measures them.

use std::collections::HashMap;

use anyhow::{Context, Result};

use super::{
    Row,
    Target::{AtLeast, AtMost},
};
use crate::{
    interop::{pip, rctclient},
    shell::{Run, command, trial},
};

pub(super) fn run() -> Result<Vec<Row>> {
    let printed = trial("speed")?.read()?;
    let mut found = HashMap::new();
    for line in printed.lines() {
        if let [name, ratio, seconds] = line.split(' ').collect::<Vec<_>>()[..] {
            found.insert(name, (ratio.parse::<f64>()?, seconds.parse::<f64>()?));
        }
    }
    let figures = |name: &str| found.get(name).with_context(|| format!("{name} was not measured"));
    let ratio = |name: &str| figures(name).map(|(ratio, _)| *ratio);
    let seconds = |name: &str| figures(name).map(|(_, seconds)| *seconds);

    let mut rows = Vec::new();
    for (name, size, least) in [("cdnet-short", "8 to 64", 2.0), ("cdnet-long", "250", 4.0)] {
        let what = format!("CDNET packets of {size} bytes: times the time of the 16-lane CRC");
        rows.push(Row::new(what, ratio(&format!("{name}-lanes"))?, AtMost(1.15)));
        let what = "The same: times the speed of a bytewise CRC";
        rows.push(Row::new(what, 1.0 / ratio(&format!("{name}-bytewise"))?, AtLeast(least)));
    }
    rows.extend([
        Row::new(
            "RCT answers, a frame at a time: times the time of a bytewise CRC",
            ratio("rct-frames")?,
            AtMost(1.0),
        ),
        Row::new(
            "The same: times the speed of rctclient",
            rctclient_time()? / 1e9 / seconds("rct-frames")?,
            AtLeast(500.0),
        ),
        Row::new(
            "RCT answers, 4 KiB at a time: times the time of a bytewise CRC",
            ratio("rct-chunks")?,
            AtMost(1.0),
        ),
        Row::new(
            "Cbox read-all to JSON, 2024: times the time of base64 and prost",
            ratio("cbox-2024")?,
            AtMost(2.5),
        ),
        Row::new("The same, 2026", ratio("cbox-2026")?, AtMost(2.5)),
        Row::new(
            "A waveform to CSV: times 20,750 samples a second",
            1.0 / seconds("waveform")?,
            AtLeast(100.0),
        ),
        Row::new(
            "The same: times the speed of only printing its numbers",
            1.0 / ratio("waveform")?,
            AtLeast(1.0),
        ),
        Row::new(
            "A request through the layers: times the time of a bare exchange",
            ratio("round-trip")?,
            AtMost(1.5),
        ),
    ]);
    for decoder in ["cdnet", "rct", "cbox"] {
        for case in ["whole", "bytewise", "noise"] {
            let what = format!("Ten times the input, {decoder}, {case}: times the time");
            rows.push(Row::new(what, ratio(&format!("scaling-{decoder}-{case}"))?, AtMost(13.0)));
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
def once() -> int:
    start, at, count, frame = time.perf_counter_ns(), 0, 0, ReceiveFrame()
    while at < len(stream):
        at += frame.consume(stream[at:at + 32])
        if frame.complete():
            decode_value(REGISTRY.get_by_id(frame.id).response_data_type, frame.data)
            count, frame = count + 1, ReceiveFrame()
    assert count > len(stream) / 15
    return time.perf_counter_ns() - start
print(sorted(once() for _ in range(5))[2])";
    let python = pip(rctclient::PACKAGE)?.join("python");
    let mut source = trial("stream rct 1")?.stdout(std::process::Stdio::piped()).start()?;
    Ok(command(python, "-c")
        .arg(SCRIPT)
        .stdin(source.0.stdout.take().context("no output")?)
        .read()?
        .parse()?)
}
