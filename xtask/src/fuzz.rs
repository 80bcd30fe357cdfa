//! `cargo xtask fuzz`

use anyhow::{Context, Result, ensure};

use crate::shell::{Run, cargo, install, target_dir, trial};

const CARGO_FUZZ: &str = "0.13.2";

pub(crate) fn run(wanted: &[String], seconds: u32) -> Result<()> {
    install("fuzz", CARGO_FUZZ)?;
    let corpus = target_dir().join("corpus");
    let names = trial("seeds")?.arg(&corpus).read()?;
    let names: Vec<_> = names.lines().collect();
    ensure!(
        wanted.iter().all(|name| names.contains(&name.as_str())),
        "the targets are {}",
        names.join(", ")
    );
    for name in names
        .into_iter()
        .filter(|name| wanted.is_empty() || wanted.iter().any(|wanted| wanted == name))
    {
        // Our code has no unsafe, so it needs no sanitizer, and so no nightly compiler.
        cargo("fuzz run --fuzz-dir tests/fuzz --sanitizer none --debug-assertions parsers")
            .arg(corpus.join(name))
            .args(["--", &format!("-max_total_time={seconds}"), "-timeout=5", "-rss_limit_mb=1024", "-verbosity=0", "-print_final_stats=1"])
            .env("FUZZ_TARGET", name)
            .run()
            .with_context(|| format!("mend it, and move the input from tests/fuzz/artifacts to tests/fuzz/findings/{name}"))?;
    }
    Ok(())
}
