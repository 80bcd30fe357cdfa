//! The long-running trials, which `cargo xtask` starts.

use std::{fs, io::Write, path::PathBuf, process::ExitCode};

use clap::{Parser, ValueEnum};
use wirestack_core::Result;
use wirestack_driver_rct::sim::Inverter;
use wirestack_transport::{Listener, sim::Host};
use wirestack_trials::{checks, soak, streams};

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
    /// Serve so many simulated inverters, and print their endpoints on one line
    Fleet { count: usize },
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
        Trial::Fleet { count } => tokio::runtime::Builder::new_current_thread()
            .enable_all()
            .build()?
            .block_on(fleet(count))?,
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
    let mut endpoints = Vec::new();
    for _ in 0..count {
        let listener = Listener::bind("127.0.0.1:0").await?;
        endpoints.push(format!("rct://{}", listener.address()));
        tokio::spawn(Host::new(Inverter::new(&[])?).listen(listener));
    }
    println!("{}", endpoints.join(" "));
    std::future::pending().await
}
