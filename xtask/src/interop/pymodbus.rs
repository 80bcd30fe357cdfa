//! The example plugin against a pymodbus server, over a pair of ptys.

use std::{fs, process::Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{apt, check, eventually, http_get, pip, value_of};
use crate::shell::{Background, Run, cargo, command, target_dir};

/// Unit 7, whose register N holds 100 + N, and unit 8, where it holds 200 + N.
const SERVER: &str = "
import sys
from pymodbus.datastore import ModbusSequentialDataBlock, ModbusServerContext, ModbusSlaveContext
from pymodbus.framer import ModbusRtuFramer
from pymodbus.server import StartSerialServer
def unit(first: int) -> ModbusSlaveContext:
    return ModbusSlaveContext(hr=ModbusSequentialDataBlock(0, list(range(first, first + 20))), zero_mode=True)
StartSerialServer(context=ModbusServerContext({7: unit(100), 8: unit(200)}, single=False), framer=ModbusRtuFramer, port=sys.argv[1], baudrate=9600)";

pub(super) fn run() -> Result<()> {
    cargo("build --quiet --locked --package wirestack-modbus").run()?;
    let (python, folder) = (pip("pymodbus[serial]==3.6.9")?.join("python"), tempfile::tempdir()?);
    let in_folder = |program, arguments: &str| {
        let mut command = command(program, arguments);
        command.current_dir(&folder);
        command
    };
    let _cable =
        in_folder(apt("socat", "socat")?, "pty,raw,echo=0,link=theirs pty,raw,echo=0,link=ours")
            .start()?;
    eventually(|| Ok(fs::metadata(folder.path().join("ours"))?))?;
    let _server =
        in_folder(python, "-c").args([SERVER, "./theirs"]).stderr(Stdio::null()).start()?;

    let url = "modbus+serial://ours?unit=7";
    let ours = |line: &str| {
        in_folder(target_dir().join("debug/wirestack-modbus"), &line.replace("URL", url))
    };
    check("we read a register", eventually(|| value_of(&mut ours("read URL 3")))?, json!(103))?;
    check("and two", value_of(&mut ours("read URL 0:u32"))?, json!(100 << 16 | 101))?;
    ours("write URL 4:i16=-2 6:f32=1.5").read()?;
    for (point, wanted) in [("4", 0xfffe), ("5", 105), ("6", 0x3fc0), ("7", 0)] {
        check(
            &format!("after functions 6 and 16, register {point}"),
            value_of(&mut ours(&format!("read URL {point}")))?,
            json!(wanted),
        )?;
    }
    for line in ["read URL 500 --json", "write URL 500=1 --json"] {
        let error = serde_json::from_slice::<Value>(&ours(line).output()?.stdout)?["error"].take();
        check(
            "an exception is a refusal",
            error,
            json!({"kind": "refused", "message": "exception 2"}),
        )?;
    }
    check(
        "watch works",
        ours("watch URL 3 --every 10ms --count 3 --csv").read()?.matches(",3,103,").count(),
        3,
    )?;

    fs::write(
        folder.path().join("gateway.toml"),
        format!(
            "[http]\nlisten = '0'\n[[device]]\nname = 'meter'\nurl = '{url}'\npoints = ['6:f32']\n\
            [[device]]\nname = 'other'\nurl = 'modbus+serial://./ours?unit=8'\npoints = ['1', '2', '3']"
        ),
    )?;
    let (_gateway, metrics) = Background::announced(&mut ours("serve gateway.toml"))?;
    eventually(|| {
        let page = http_get(metrics.split('/').nth(2).context("no address")?, "/metrics")?;
        for series in [r#""meter",point="6:f32",unit=""} 1.5"#, r#""other",point="3",unit=""} 203"#]
        {
            ensure!(page.contains(series), "{page}");
        }
        Ok(())
    })?;
    eprintln!("ok: one gateway polls two units on one port");
    Ok(())
}
