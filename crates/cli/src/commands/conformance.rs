//! `wirestack conformance`

use std::path::PathBuf;

use wirestack_plugin::{Record, Result, cli::Ui, conformance};

#[derive(clap::Args)]
pub(crate) struct Conformance {
    /// Vector files, or folders of them; each file's folder is named after its driver
    #[arg(required = true, value_name = "DIR")]
    paths: Vec<PathBuf>,
}

impl Conformance {
    pub(super) fn run(self, ui: &Ui) -> Result<()> {
        let mut total = conformance::Report::default();
        for path in &self.paths {
            let report = conformance::run(path)?;
            ui.note(format_args!(
                "{}: {} vectors",
                path.display(),
                report.passed + report.failures.len()
            ));
            report.warnings.iter().for_each(|warning| ui.warn(warning));
            total.passed += report.passed;
            total.failures.extend(report.failures);
        }
        if !total.failures.is_empty() {
            ui.fail();
        }
        if ui.is_json() {
            ui.record(
                &Record::default().with("passed", total.passed).with("failures", total.failures),
            );
        } else {
            total.to_string().lines().for_each(|line| ui.line(line));
        }
        Ok(())
    }
}
