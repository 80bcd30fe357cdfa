//! Running the binary.

use std::{
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{Child, ChildStderr, Command, Stdio},
};

use serde_json::Value;

/// The root of the workspace.
pub(crate) fn root() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("../..")
}

/// Names a released binary to run in place of this build; see the `compat` module.
pub(crate) const RECORD: &str = "WIRESTACK_RECORD";

/// The binary with a command line, which is split as a shell would split it.
pub(crate) fn command(line: &str) -> Command {
    let binary = std::env::var_os(RECORD).unwrap_or_else(|| env!("CARGO_BIN_EXE_wirestack").into());
    let mut command = Command::new(binary);
    command.args(shlex::split(line).expect("balanced quotes")).current_dir(root());
    command
}

#[derive(Debug)]
pub(crate) struct Outcome {
    pub(crate) code: i32,
    pub(crate) out: String,
    pub(crate) err: String,
}

impl Outcome {
    /// Checks the exit code, and that the output or the messages hold `text`.
    #[track_caller]
    pub(crate) fn gives(self, code: i32, text: &str) -> Self {
        assert!(
            self.code == code && (self.out.contains(text) || self.err.contains(text)),
            "expected exit {code} and {text:?}, got exit {}\n{}{}",
            self.code,
            self.out,
            self.err
        );
        self
    }

    #[track_caller]
    pub(crate) fn json(&self) -> Vec<Value> {
        self.out.lines().map(|line| serde_json::from_str(line).expect("JSON Lines")).collect()
    }
}

pub(crate) fn run(line: &str) -> Outcome {
    feed(line, b"")
}

/// Runs a command with `input` on its standard input.
pub(crate) fn feed(line: &str, input: impl AsRef<[u8]>) -> Outcome {
    let mut child = command(line)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .stderr(Stdio::piped())
        .spawn()
        .unwrap();
    // The command may end without reading.
    let _ = child.stdin.take().unwrap().write_all(input.as_ref());
    child.wait_with_output().unwrap().into()
}

impl From<std::process::Output> for Outcome {
    fn from(output: std::process::Output) -> Self {
        let text = |bytes| String::from_utf8_lossy(bytes).into_owned();
        Self {
            code: output.status.code().unwrap(),
            out: text(&output.stdout),
            err: text(&output.stderr),
        }
    }
}

/// Every command and subcommand, each behind a space, with its help. The first name is empty.
pub(crate) fn subcommands() -> Vec<(String, String)> {
    let mut unvisited = vec![String::new()];
    let mut found = Vec::new();
    while let Some(name) = unvisited.pop() {
        let help = run(&format!("{name} --help")).out;
        let listed = help
            .split_once("Commands:\n")
            .map_or("", |(_, rest)| rest)
            .lines()
            .take_while(|line| !line.is_empty());
        let names = listed
            .filter(|line| !line.starts_with("   "))
            .filter_map(|line| line.split_whitespace().next());
        unvisited
            .extend(names.filter(|&inner| inner != "help").map(|inner| format!("{name} {inner}")));
        found.push((name, help));
    }
    found
}

/// The value of one point.
#[track_caller]
pub(crate) fn value(url: &str, point: &str) -> Value {
    run(&format!("read '{url}' '{point}' --json")).gives(0, "value").json()[0]["value"].take()
}

/// A command whose first line of output is its address. It is killed when this is dropped.
pub(crate) struct Server {
    child: Child,
    pub(crate) url: String,
}

impl Server {
    pub(crate) fn start(line: &str) -> Self {
        Self::spawn(&mut command(line))
    }

    pub(crate) fn spawn(command: &mut Command) -> Self {
        let mut child = command.stdout(Stdio::piped()).spawn().unwrap();
        let mut url = String::new();
        BufReader::new(child.stdout.as_mut().unwrap()).read_line(&mut url).unwrap();
        Self { child, url: url.trim().into() }
    }

    /// Its log, if that was piped.
    pub(crate) fn take_stderr(&mut self) -> ChildStderr {
        self.child.stderr.take().unwrap()
    }

    #[cfg(unix)]
    pub(crate) fn signal(&self, name: &str) {
        Command::new("kill").args(["-s", name, &self.child.id().to_string()]).status().unwrap();
    }

    /// Presses Ctrl-C, and returns the exit code.
    #[cfg(unix)]
    pub(crate) fn interrupt(&mut self) -> i32 {
        self.signal("INT");
        std::io::copy(self.child.stdout.as_mut().unwrap(), &mut std::io::sink()).unwrap();
        self.child.wait().unwrap().code().unwrap()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        let _ = self.child.kill();
        let _ = self.child.wait();
    }
}

/// A folder for a test's files.
pub(crate) struct Folder(tempfile::TempDir);

impl Folder {
    pub(crate) fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    pub(crate) fn path(&self, name: &str) -> String {
        self.0.path().join(name).to_str().unwrap().replace('\\', "/")
    }

    /// Writes a file, and returns its path.
    pub(crate) fn file(&self, name: &str, content: impl AsRef<[u8]>) -> String {
        std::fs::write(self.path(name), content).unwrap();
        self.path(name)
    }

    pub(crate) fn read(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(name)).unwrap()
    }
}

/// Text as Windows PowerShell saves it: UTF-16 with a byte-order mark and CRLF.
pub(crate) fn windows(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', "\r\n"))
        .encode_utf16()
        .flat_map(u16::to_le_bytes)
        .collect()
}
