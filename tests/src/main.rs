//! The long-running trials, which `cargo xtask` starts.

use std::{fs, io::Write, path::PathBuf, process::ExitCode};

use clap::{Parser, ValueEnum};
use tokio::runtime::Builder;
use wirestack_core::Result;
use wirestack_trials::{checks, fleet, polls, soak, speed, streams};

#[derive(Parser)]
enum Trial {
    /// Run the drivers against their simulators under faults
    Soak {
        /// The least number of calls for each driver
        #[arg(long, default_value_t = 1_000_000)]
        requests: u64,
        /// The seed of the first episode
        #[arg(long, default_value_t = 0)]
        seed: u64,
        /// Only this driver
        #[arg(long)]
        driver: Option<soak::Driver>,
        /// Use several threads and real time, to find races
        #[arg(long)]
        threads: bool,
    },
    /// Serve so many simulated devices of all three drivers, and print their endpoints on one line
    Fleet { count: usize },
    /// Compare our speed with baselines, and print each name, ratio and time in seconds
    Speed {
        /// Only the comparisons whose names begin with this
        #[arg(default_value = "")]
        prefix: String,
    },
    /// Print the requests and the seconds that a poll of a Spark takes, or of a node with this map
    Poll { map: Option<PathBuf> },
    /// Write the seeds of each fuzz target into a folder of its name, and print the names
    Seeds { folder: PathBuf },
    /// Print so many MiB of a seeded stream
    Stream { kind: streams::Kind, mebibytes: usize },
}

fn main() -> Result<ExitCode> {
    match Trial::parse() {
        Trial::Soak { requests, seed, driver, threads } => {
            let plan = soak::Plan { seed, calls: requests, on_threads: threads };
            let drivers =
                driver.as_ref().map_or(soak::Driver::value_variants(), std::slice::from_ref);
            let failures = drivers.iter().filter(|&&driver| !run_soak(driver, plan)).count();
            return Ok(if failures == 0 { ExitCode::SUCCESS } else { ExitCode::FAILURE });
        }
        Trial::Fleet { count } => {
            Builder::new_current_thread().enable_all().build()?.block_on(fleet(count))?
        }
        Trial::Speed { prefix } => {
            speed::run(&prefix, |name, found| println!("{name} {} {}", found.ratio, found.seconds))
        }
        Trial::Poll { map } => {
            let runtime = Builder::new_current_thread().enable_all().start_paused(true).build()?;
            let cost = match map {
                Some(map) => runtime.block_on(polls::motor(&map))?,
                None => runtime.block_on(polls::spark())?,
            };
            println!("{} {}", cost.requests, cost.time.as_secs_f64());
        }
        Trial::Seeds { folder } => {
            for target in &checks::TARGETS {
                let folder = folder.join(target.name);
                fs::create_dir_all(&folder)?;
                (0..).zip((target.seeds)()).try_for_each(|(index, seed)| {
                    fs::write(folder.join(format!("seed-{index}")), seed)
                })?;
                println!("{}", target.name);
            }
        }
        Trial::Stream { kind, mebibytes } => {
            let stream = kind.bytes(1 << 20);
            (0..mebibytes).try_for_each(|_| std::io::stdout().write_all(&stream))?;
        }
    }
    Ok(ExitCode::SUCCESS)
}

/// Prints what the test found, and returns whether it passed.
fn run_soak(driver: soak::Driver, plan: soak::Plan) -> bool {
    let name =
        driver.to_possible_value().map(|value| value.get_name().to_owned()).unwrap_or_default();
    let report = driver.soak(plan);
    println!("{name}: {report}");
    if let Some(seed) = report.failing_seed().filter(|_| !plan.on_threads) {
        println!("replay it with: cargo xtask soak --driver {name} --seed {seed} --requests 1");
    }
    report.passed()
}

async fn fleet(count: usize) -> Result<()> {
    rlimit::increase_nofile_limit(1 << 16)?;
    println!("{}", fleet::start(count).await?.join(" "));
    std::future::pending().await
}
