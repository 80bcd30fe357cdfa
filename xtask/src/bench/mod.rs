//! `cargo xtask bench`. Times mean little across machines, so each is set against a baseline that
//! takes turns with it.

mod gateway;
mod polls;
mod process;
mod speed;

use std::process::Command;

use anyhow::{Result, ensure};
use clap::ValueEnum;

use crate::shell::{Run, cargo, command, target_dir};

#[derive(Debug, Clone, Copy, ValueEnum)]
pub(crate) enum Part {
    /// The requests and the line time of a poll
    Polls,
    /// The decoders and the layers
    Speed,
    /// The whole `read` and `decode` commands
    Process,
    /// A gateway with 1,000 devices
    Gateway,
}

#[derive(Clone, Copy)]
enum Target {
    AtLeast(f64),
    AtMost(f64),
}

struct Row {
    what: String,
    figure: f64,
    target: Target,
}

impl Row {
    fn new(what: impl Into<String>, figure: f64, target: Target) -> Self {
        Self { what: what.into(), figure, target }
    }

    fn is_met(&self) -> bool {
        match self.target {
            Target::AtLeast(bound) => self.figure >= bound,
            Target::AtMost(bound) => self.figure <= bound,
        }
    }
}

pub(crate) fn run(parts: &[Part]) -> Result<()> {
    cargo("build --quiet --release --locked --package wirestack").run()?;
    let mut rows = Vec::new();
    for part in if parts.is_empty() { Part::value_variants() } else { parts } {
        rows.extend(match part {
            Part::Polls => polls::run()?,
            Part::Speed => speed::run()?,
            Part::Process => process::run()?,
            Part::Gateway => gateway::run()?,
        });
    }
    report(&rows)
}

fn report(rows: &[Row]) -> Result<()> {
    for row in rows {
        let (sign, bound) = match row.target {
            Target::AtLeast(bound) => ('≥', bound),
            Target::AtMost(bound) => ('≤', bound),
        };
        let verdict = if row.is_met() { "met" } else { "MISSED" };
        println!("{:<72}{:>9.2}   {sign} {bound:<6}{verdict}", row.what, row.figure);
    }
    let missed = rows.iter().filter(|row| !row.is_met()).count();
    ensure!(missed == 0, "{missed} of {} targets were missed", rows.len());
    Ok(())
}

fn wirestack(arguments: &str) -> Command {
    command(target_dir().join("release/wirestack"), arguments)
}

#[test]
fn a_miss_fails_the_task_and_so_does_a_figure_that_is_no_number() {
    let passes = |figure| report(&[Row::new("x", figure, Target::AtMost(1.2))]).is_ok();
    assert_eq!([1.2, 1.21, f64::NAN].map(passes), [true, false, false]);
}
