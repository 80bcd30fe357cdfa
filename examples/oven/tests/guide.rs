//! The guide shows this crate as it is. Leave this file out of a copy.

use std::{fs, path::Path, process::Command};

const GUIDE: &str = include_str!("../../../docs/plugins.md");

fn blocks(language: &str) -> Vec<&'static str> {
    let blocks = GUIDE.split("```").skip(1).step_by(2);
    blocks.filter_map(|block| block.strip_prefix(language)?.strip_prefix('\n')).collect()
}

#[test]
fn all_its_code_is_from_this_crate() {
    let files = "src/frame.rs src/protocol.rs src/device.rs src/sim.rs src/lib.rs src/main.rs \
        tests/oven.rs vectors/oven/frames.jsonl";
    let read = |file| fs::read_to_string(Path::new(env!("CARGO_MANIFEST_DIR")).join(file)).unwrap();
    let code: String = files.split(' ').map(read).collect();
    let shown = [blocks("rust"), blocks("json")].concat();
    assert!(shown.len() >= 8);
    for block in shown {
        assert!(code.contains(block), "this is not in the crate:\n{block}");
    }
}

#[test]
fn its_commands_print_what_is_shown() {
    let console = blocks("console").concat();
    let steps: Vec<_> =
        console.split("$ cargo run -q -- ").filter_map(|step| step.split_once('\n')).collect();
    assert!(steps.len() >= 3);
    for (line, shown) in steps {
        let arguments = line.split(' ').map(|word| word.trim_matches('\''));
        let output =
            Command::new(env!("CARGO_BIN_EXE_wirestack-oven")).args(arguments).output().unwrap();
        assert_eq!(String::from_utf8_lossy(&[output.stdout, output.stderr].concat()), shown);
    }
}
