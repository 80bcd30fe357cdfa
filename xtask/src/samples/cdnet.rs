//! The register maps of cdbus_gui, each on a simulated node.

use std::{fs, path::Path, process::Command};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

use crate::{
    interop::{check, wirestack},
    shell::{Background, Run},
};

/// Each map with the dialect of its firmware, its number of plots, and the most requests that
/// reading all its registers may take.
const MAPS: [(&str, &str, usize, usize); 5] = [
    ("mdrv-step-v6-2021.json", "v0", 2, 5),
    ("cdstep-v6-2024.json", "v1", 2, 5),
    ("cdstep-v6-2025.json", "v2", 2, 5),
    ("cdstep-v7.json", "v2", 2, 5),
    ("cdfoc-v7.json", "v2", 4, 5),
];

pub(super) fn run(folder: &Path) -> Result<()> {
    for (map, dialect, plots, most_requests) in MAPS {
        let node = Node::start(folder, map, dialect)?;
        for plot in 0..plots {
            let samples =
                node.run(&format!("cdnet scope URL {plot} --samples 50 --json")).read()?;
            check(&format!("plot {plot} of {map} decodes"), samples.lines().count(), 50)?;
        }
        let requests = node.count_reads()?;
        ensure!((1..=most_requests).contains(&requests), "{map} takes {requests} reads");
        eprintln!("ok: all of {map} is read in {requests} requests");
    }
    import(folder)
}

struct Node<'a> {
    _server: Background,
    url: String,
    folder: &'a Path,
}

impl<'a> Node<'a> {
    fn start(folder: &'a Path, map: &str, dialect: &str) -> Result<Self> {
        let options = format!("-o map={map} -o nodes=01:{dialect} -o baud=10000000");
        let mut simulator = wirestack(&format!("sim cdnet --listen 127.0.0.1:0 {options}"));
        let (server, url) = Background::announced(simulator.current_dir(folder))?;
        Ok(Self { _server: server, url: url.replace("00:00:fe", "00:00:01"), folder })
    }

    fn run(&self, arguments: &str) -> Command {
        let mut command = wirestack(&arguments.replace("URL", &self.url));
        command.current_dir(self.folder);
        command
    }

    /// How many register reads a sniffer sees while every register is read.
    fn count_reads(&self) -> Result<usize> {
        let log = tempfile::NamedTempFile::new()?;
        let _sniffer = self.run("cdnet sniff URL --json").stdout(log.reopen()?).start()?;
        let meanings = || -> Result<Vec<String>> {
            let frames = fs::read_to_string(&log)?;
            let frames = frames.lines().filter_map(|line| serde_json::from_str::<Value>(line).ok());
            Ok(frames.filter_map(|frame| frame["meaning"].as_str().map(String::from)).collect())
        };
        // A write of its own marks that the sniffer listens, and then that it has caught up.
        let mark = |value: u8| {
            (0..100).find_map(|_| {
                self.run(&format!("cdnet send URL 5 20f003{value:02x}")).read().ok()?;
                let mark = format!("write 0x03f0: {value:02x}");
                meanings().ok()?.iter().any(|meaning| meaning.starts_with(&mark)).then_some(())
            })
        };
        mark(1).context("the sniffer hears nothing")?;
        self.run("read URL *").read()?;
        mark(2).context("the sniffer has stopped")?;
        Ok(meanings()?.iter().filter(|meaning| meaning.starts_with("read ")).count())
    }
}

/// The file is one that cdpnp ships for its first axis.
fn import(folder: &Path) -> Result<()> {
    let scratch = tempfile::tempdir()?;
    let import_and_export = |from: &Path, to: &Path| -> Result<Vec<u8>> {
        let node = Node::start(folder, "cdstep-v6-2024.json", "v1")?;
        node.run("cdnet import URL").arg(from).read()?;
        node.run("cdnet export URL").arg(to).read()?;
        Ok(fs::read(to)?)
    };
    let [first, second] = ["first.mpk", "second.mpk"].map(|name| scratch.path().join(name));
    let exported = import_and_export(Path::new("cdstep_01.mpk"), &first)?;
    check(
        "export, import, export gives the same file",
        import_and_export(&first, &second)?,
        exported,
    )
}
