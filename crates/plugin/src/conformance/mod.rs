//! Runs files of test vectors through the registry.
//!
//! A vector file is JSON Lines, in a folder named after its driver. `docs/plugins.md` gives the keys.

mod vector;

use std::{
    fmt,
    path::{Path, PathBuf},
};

use crate::{Error, Result, files};
use vector::Vector;

/// How a run went. Its `Display` form lists the warnings and failures, and ends with the counts.
#[derive(Debug, Clone, Default)]
#[non_exhaustive]
pub struct Report {
    /// How many vectors passed.
    pub passed: usize,
    /// A line for each that failed.
    pub failures: Vec<String>,
    /// A line for each key of a file that means nothing, and so may be a check that is misspelt.
    pub warnings: Vec<String>,
}

impl fmt::Display for Report {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.warnings.iter().try_for_each(|warning| writeln!(f, "warning: {warning}"))?;
        self.failures.iter().try_for_each(|failure| writeln!(f, "{failure}"))?;
        write!(f, "{} passed, {} failed", self.passed, self.failures.len())
    }
}

/// Runs every `.jsonl` file in or below `path`: whole, byte by byte and at seeded splits.
///
/// It fails if there is no vector, or if a folder names no registered driver.
pub fn run(path: impl AsRef<Path>) -> Result<Report> {
    let (path, mut report) = (path.as_ref(), Report::default());
    for file in vector_files(path)? {
        let absolute =
            std::fs::canonicalize(&file).map_err(|error| files::unreadable(&file, &error))?;
        let folder = absolute.parent().and_then(Path::file_name).unwrap_or_default();
        let driver =
            crate::driver(&folder.to_string_lossy()).map_err(|error| error.at(file.display()))?;
        let mut doubts = Vec::new();
        files::parse(&file, |source| {
            for (number, line) in
                (1..).zip(source.lines()).filter(|(_, line)| !line.trim().is_empty())
            {
                let vector: Vector = serde_json::from_str(line)
                    .map_err(|error| Error::input(format!("line {number}: {error}")))?;
                for doubt in vector.unknown_keys() {
                    if !doubts.contains(&doubt) {
                        report.warnings.push(format!("{}:{number}: {doubt}", file.display()));
                        doubts.push(doubt);
                    }
                }
                match vector.check(driver) {
                    Ok(()) => report.passed += 1,
                    Err(error) => report.failures.push(format!(
                        "{}:{number}: {}: {error}",
                        file.display(),
                        vector.name
                    )),
                }
            }
            Ok(())
        })?;
    }
    if report.passed + report.failures.len() == 0 {
        return Err(Error::input(format!("{} holds no vectors", path.display())));
    }
    Ok(report)
}

fn vector_files(path: &Path) -> Result<Vec<PathBuf>> {
    if path.is_file() {
        return Ok(vec![path.into()]);
    }
    let mut found = Vec::new();
    for entry in path.read_dir().map_err(|error| files::unreadable(path, &error))? {
        let entry = entry.map_err(|error| files::unreadable(path, &error))?.path();
        if entry.is_dir() || entry.extension().is_some_and(|extension| extension == "jsonl") {
            found.extend(vector_files(&entry)?);
        }
    }
    found.sort();
    Ok(found)
}
