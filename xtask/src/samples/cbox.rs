//! The scripts, backups and writes of the Brewblox project.

use std::{fs, path::Path};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};
use protox::prost_reflect::{DescriptorPool, DynamicMessage, ReflectMessage};
use serde_json::{Value, json};

use crate::{
    interop::{check, wirestack},
    layering::files,
    shell::{Background, Run, root},
};

const MASKED: &str = "proto=a58d8532";
const PRESENCE: &str = "proto=5bab8b2d";

pub(super) fn run(folder: &Path) -> Result<()> {
    for script in files(&folder.join("samples/sequences"))? {
        wirestack("sequence check").arg(script).run()?;
    }
    for backup in files(&folder.join("samples/backups"))? {
        for proto in [MASKED, PRESENCE] {
            round_trip(&backup, proto).with_context(|| format!("{}, {proto}", backup.display()))?;
        }
    }
    writes(&folder.join("facts/cbox-writes.jsonl"), MASKED)?;
    writes(&folder.join("facts/cbox-writes-5bab8b2d.jsonl"), PRESENCE)
}

fn round_trip(backup: &Path, proto: &str) -> Result<()> {
    let (_server, url) = Background::announced(&mut wirestack(&format!(
        "sim cbox --listen 127.0.0.1:0 -o {proto}"
    )))?;
    let scratch = tempfile::tempdir()?;
    let blocks = |file: &Path| -> Result<Vec<Value>> {
        Ok(serde_json::from_value(
            serde_json::from_slice::<Value>(&fs::read(file)?)?["blocks"].take(),
        )?)
    };
    let restore_and_back_up = |from: &Path, to: &Path| {
        wirestack(&format!("cbox restore --yes {url}"))
            .arg(from)
            .current_dir(scratch.path())
            .read()?;
        wirestack(&format!("cbox backup {url}")).arg(to).read()?;
        blocks(to)
    };
    let [first, second] = ["first.json", "second.json"].map(|name| scratch.path().join(name));
    let (restored, again) =
        (restore_and_back_up(backup, &first)?, restore_and_back_up(&first, &second)?);
    wirestack(&format!("cbox diff {url}")).arg(backup).read()?;
    let user_blocks = |blocks: &[Value]| {
        let mut found: Vec<_> = blocks
            .iter()
            .map(|block| (block["nid"].as_u64(), block["id"].to_string()))
            .filter(|block| block.0 >= Some(100))
            .collect();
        found.sort();
        found
    };
    check(
        &format!("{} restores with all its user blocks", backup.display()),
        user_blocks(&restored),
        user_blocks(&blocks(backup)?),
    )?;
    check("backup, restore, backup gives the same blocks", again, restored)
}

/// Each line has block JSON with the content and the mask that the official service sends for it.
fn writes(file: &Path, proto: &str) -> Result<()> {
    let pool = DescriptorPool::decode(
        &fs::read(root().join("crates/codec/cbox/src/generated/descriptors.bin"))?[..],
    )?;
    let decode = |name: &str, bytes: &[u8]| -> Result<_> {
        Ok(DynamicMessage::decode(
            pool.get_message_by_name(name).context("no such message")?,
            bytes,
        )?)
    };
    let cases: Vec<Value> =
        fs::read_to_string(file)?.lines().map(serde_json::from_str).collect::<Result<_, _>>()?;
    for case in &cases {
        let (mut block, input) = (case["block"].clone(), tempfile::NamedTempFile::new()?);
        block["patch"] = case["patch"].clone();
        fs::write(&input, json!({"opcode": "BLOCK_WRITE", "blocks": [block]}).to_string())?;
        let request = decode(
            "command.Request",
            &BASE64_STANDARD
                .decode(wirestack(&format!("encode cbox -o {proto}")).arg(input.path()).read()?)?,
        )?;
        let payload = request
            .get_field_by_name("payload")
            .and_then(|payload| payload.as_message().cloned())
            .context("no payload")?;
        let field = |name| {
            payload
                .get_field_by_name(name)
                .with_context(|| format!("{} has no {name}", payload.descriptor().name()))
        };
        let ours = BASE64_STANDARD.decode(field("content")?.as_str().unwrap_or_default())?;
        let hex = case["content"].as_str().unwrap_or_default();
        let theirs: Vec<_> = (0..hex.len())
            .step_by(2)
            .map(|at| u8::from_str_radix(&hex[at..at + 2], 16))
            .collect::<Result<_, _>>()?;
        // The entries of a map come in any order.
        let is_same_map = || {
            Some(
                decode("blox.Variables.Block", &ours).ok()?
                    == decode("blox.Variables.Block", &theirs).ok()?,
            )
        };
        ensure!(
            ours == theirs
                || (proto == MASKED && block["type"] == "Variables" && is_same_map() == Some(true)),
            "{}: other content",
            case["name"]
        );
        let address = |entry: &protox::prost_reflect::Value| {
            entry
                .as_message()?
                .get_field_by_name("address")?
                .as_list()?
                .iter()
                .map(|tag| tag.as_u32())
                .collect::<Option<Vec<_>>>()
        };
        let mask: Vec<_> =
            field("maskFields")?.as_list().unwrap_or_default().iter().map(address).collect();
        ensure!(json!(mask) == case["mask"], "{}: the mask is {mask:?}", case["name"]);
    }
    ensure!(!cases.is_empty(), "{} is empty", file.display());
    eprintln!("ok: all {} writes have the official content and mask", cases.len());
    Ok(())
}
