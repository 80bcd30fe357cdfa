//! The commands in the README, the docs and `--help`, run as they stand.

use std::{
    fs,
    path::PathBuf,
    process::{Command, Stdio},
};

use crate::common::{Folder, Outcome, Server, command, feed, root, run, subcommands};

/// Where the docs tell the reader to start a simulator.
const SPARK: &str = "cbox://127.0.0.1:8332";

/// A working folder with a copy of the examples, so that nothing is written into the checkout.
struct Desk(Folder);

impl Desk {
    fn new() -> Self {
        let folder = Folder::new();
        fs::create_dir(folder.path("examples")).unwrap();
        for file in fs::read_dir(root().join("examples"))
            .unwrap()
            .map(Result::unwrap)
            .filter(|file| file.path().is_file())
        {
            fs::copy(file.path(), PathBuf::from(folder.path("examples")).join(file.file_name()))
                .unwrap();
        }
        Self(folder)
    }

    fn command(&self, line: &str) -> Command {
        println!("wirestack {line}");
        let mut command = command(line);
        command.current_dir(self.0.path("")).env("STATE_DIRECTORY", self.0.path("state"));
        command.stdin(Stdio::null());
        command
    }

    fn run(&self, line: &str) -> Outcome {
        self.command(line).output().unwrap().into()
    }

    /// Both streams of a command in one, as a terminal shows them.
    fn screen(&self, line: &str) -> String {
        let screen = fs::File::create(self.0.path("screen")).unwrap();
        self.command(line).stdout(screen.try_clone().unwrap()).stderr(screen).status().unwrap();
        self.0.read("screen")
    }
}

/// The language and the text of each block of code.
fn blocks(page: &str) -> impl Iterator<Item = (&str, &str)> {
    page.split("```").skip(1).step_by(2).filter_map(|block| block.split_once('\n'))
}

fn pages() -> Vec<PathBuf> {
    let docs = fs::read_dir(root().join("docs")).unwrap().map(|file| file.unwrap().path());
    docs.filter(|path| path.is_file()).chain([root().join("README.md")]).collect()
}

/// Follows a page from the top as a reader would, and returns how many commands it has.
fn follow(page: &str) -> usize {
    let desk = Desk::new();
    let spark = Server::start("sim cbox --listen 0");
    let page = page.replace(SPARK, &spark.url);
    let mut count = 0;
    for (language, block) in blocks(&page) {
        if language == "sh" {
            let ours =
                |line| str::strip_prefix(line, "wirestack ").or(line.strip_prefix("cargo run -- "));
            for line in block.lines().filter_map(ours) {
                desk.run(line).gives(0, "");
                count += 1;
            }
        } else if language == "console" {
            for step in block.split("$ wirestack ").skip(1) {
                let (line, shown) = step.split_once('\n').unwrap();
                assert_eq!(desk.screen(line), shown);
                count += 1;
            }
        }
    }
    count
}

#[test]
fn the_commands_in_the_docs_work_and_print_what_is_shown() {
    let counts = pages().into_iter().map(|path| follow(&fs::read_to_string(path).unwrap()));
    assert!(counts.sum::<usize>() >= 40);
}

#[test]
fn every_link_in_the_docs_leads_somewhere() {
    for path in pages() {
        let page = fs::read_to_string(&path).unwrap();
        let prose: String = page.split("```").step_by(2).collect();
        for link in prose.split("](").skip(1).filter_map(|rest| rest.split(')').next()) {
            let (file, anchor) = link.split_once('#').unwrap_or((link, ""));
            let target = if file.is_empty() { path.clone() } else { path.with_file_name(file) };
            assert!(target.exists(), "{path:?}: {link}");
            if !anchor.is_empty() {
                let headings = fs::read_to_string(target).unwrap().to_lowercase();
                let heading = format!("# {}\n", anchor.replace('-', " "));
                assert!(headings.contains(&heading), "{path:?}: {link}");
            }
        }
    }
}

#[test]
fn every_command_has_an_example_that_works() {
    for (name, help) in subcommands() {
        let example =
            help.split_once("Example:\n").unwrap_or_else(|| panic!("`{name}` has no example")).1;
        let example = example.split_whitespace().collect::<Vec<_>>().join(" ");
        let (before, line) = example.split_once("wirestack ").unwrap();
        match (name.trim(), before.strip_prefix("echo ")) {
            // These never end, use the network, or need files that are not examples.
            ("sim" | "rct proxy" | "discover" | "conformance", _) => run(&format!("{line} --help")),
            (_, Some(input)) => feed(line, input.trim_matches(['\'', '|', ' '])),
            _ => Desk::new().run(line),
        }
        .gives(0, "");
    }
}
