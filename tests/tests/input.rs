//! The fuzzers' checks, on their findings and on seeded changes to sound input.

use std::{fs, path::Path};

use wirestack_trials::{checks::TARGETS, soak};

#[test]
fn the_checks_hold_for_the_seeds_and_for_every_finding() {
    for target in &TARGETS {
        let folder = Path::new(env!("CARGO_MANIFEST_DIR")).join("fuzz/findings").join(target.name);
        let findings = fs::read_dir(folder)
            .into_iter()
            .flatten()
            .map(|file| fs::read(file.unwrap().path()).unwrap());
        for input in (target.seeds)().into_iter().chain(findings) {
            println!("{} {:?}", target.name, String::from_utf8_lossy(&input));
            (target.check)(&input);
        }
    }
}

#[test]
fn the_checks_hold_for_damaged_input() {
    for target in &TARGETS {
        let (seeds, mut rng) = ((target.seeds)(), fastrand::Rng::with_seed(1));
        for round in 0..150 {
            let mut input = seeds[round % seeds.len()].clone();
            for _ in 0..rng.usize(..4) {
                let (at, other) = (rng.usize(..=input.len()), &seeds[rng.usize(..seeds.len())]);
                let new: Vec<_> = other
                    .iter()
                    .copied()
                    .skip(rng.usize(..=other.len()))
                    .take(rng.usize(..9))
                    .chain(rng.bool().then(|| rng.u8(..)))
                    .collect();
                input.splice(at..input.len().min(at + rng.usize(..3)), new);
            }
            println!("{} {round}", target.name);
            (target.check)(&input);
        }
    }
}

#[test]
fn a_soak_episode_is_clean_and_its_seed_replays_it() {
    for driver in <soak::Driver as clap::ValueEnum>::value_variants() {
        let plan = soak::Plan { seed: 3, calls: 1, on_threads: false };
        let report = driver.soak(plan);
        assert!(report.passed() && report.succeeded() > 1000, "{driver:?}: {report}");
        assert_eq!(report, driver.soak(plan));
    }
}
