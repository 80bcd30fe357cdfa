//! The commands in the README, the docs and `--help`, run as they stand.

use std::{fs, path::PathBuf, process::Stdio};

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

    fn run(&self, line: &str) -> Outcome {
        println!("wirestack {line}");
        command(line).current_dir(self.0.path("")).stdin(Stdio::null()).output().unwrap().into()
    }
}

fn blocks<'a>(page: &'a str, language: &'a str) -> impl Iterator<Item = &'a str> {
    page.split("```")
        .skip(1)
        .step_by(2)
        .filter_map(move |block| block.strip_prefix(language)?.strip_prefix('\n'))
}

#[test]
fn the_commands_in_the_docs_work_and_print_what_is_shown() {
    let pages = fs::read_dir(root().join("docs"))
        .unwrap()
        .map(|file| file.unwrap().path())
        .filter(|path| path.is_file())
        .chain([root().join("README.md")]);
    let (desk, spark, mut count) = (Desk::new(), Server::start("sim cbox --listen 0"), 0);
    for page in pages.map(|path| fs::read_to_string(path).unwrap()) {
        for line in blocks(&page, "sh").flat_map(str::lines).filter_map(|line| {
            line.strip_prefix("wirestack ").or(line.strip_prefix("cargo run -- "))
        }) {
            desk.run(&line.replace(SPARK, &spark.url)).gives(0, "");
            count += 1;
        }
        for (line, shown) in blocks(&page, "console")
            .flat_map(|block| block.split("$ wirestack "))
            .filter_map(|step| step.split_once('\n'))
        {
            let outcome = desk.run(line);
            assert_eq!(outcome.out + &outcome.err, shown);
            count += 1;
        }
    }
    assert!(count >= 30);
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
