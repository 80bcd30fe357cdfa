//! Our YMODEM sender against `rb`. A stand-in plays the controller up to the transfer.

use std::{
    fs,
    io::{BufRead, BufReader, Read, Write},
    net::{TcpListener, TcpStream},
    os::fd::OwnedFd,
    path::Path,
    process::Stdio,
};

use anyhow::{Context, Result, ensure};
use base64::{Engine, prelude::BASE64_STANDARD};

use super::{apt, check, wirestack};
use crate::shell::{Run, command};

const BUILD: &str = "aaaaaaaa,a58d8532,2024-07-07,2024-07-07,3.2.0,p1";

pub(super) fn run() -> Result<()> {
    apt("rb", "lrzsz")?;
    let folder = tempfile::tempdir()?;
    // Over 256 packets, so that their number wraps, and not a whole number of them.
    let image: Vec<u8> =
        (0..300_001u32).map(|index| (index.wrapping_mul(2_654_435_761) >> 24) as u8).collect();
    fs::write(folder.path().join("sent.bin"), &image)?;
    let listener = TcpListener::bind("127.0.0.1:0")?;
    let (url, inbox) = (format!("cbox://{}", listener.local_addr()?), folder.path().to_owned());
    let controller = std::thread::spawn(move || -> Result<()> {
        answer(listener.accept()?.0, "00")?;
        receive(listener.accept()?.0, &inbox)?;
        answer(listener.accept()?.0, "06")
    });
    wirestack(&format!("cbox flash {url} --yes")).arg(folder.path().join("sent.bin")).read()?;
    controller.join().ok().context("the stand-in panicked")??;
    check(
        "rb received our image byte for byte",
        fs::read(folder.path().join("firmware.bin"))? == image,
        true,
    )
}

/// Answers every request with a handshake and OK, until the client hangs up.
fn answer(mut stream: TcpStream, reset_data: &str) -> Result<()> {
    for line in BufReader::new(stream.try_clone()?).lines().map_while(Result::ok) {
        // A request begins with its id, and that alone is a response.
        let id = BASE64_STANDARD
            .encode(BASE64_STANDARD.decode(line)?.get(..2).context("a short request")?);
        writeln!(stream, "<!BREWBLOX,{BUILD},00,{reset_data},AB>{id}")?;
    }
    Ok(())
}

fn receive(mut stream: TcpStream, folder: &Path) -> Result<()> {
    let updater = format!("<!FIRMWARE_UPDATER,{BUILD}>\n");
    for (prompt, answer) in
        [("\n", updater.as_str()), ("F\n", "<!READY_FOR_FIRMWARE>\n"), (" ", "\x06"), (" ", "\x06")]
    {
        let mut heard = vec![0; prompt.len()];
        stream.read_exact(&mut heard)?;
        ensure!(heard == prompt.as_bytes(), "expected {prompt:?}, and got {heard:?}");
        stream.write_all(answer.as_bytes())?;
    }
    let end = || stream.try_clone().map(|stream| Stdio::from(OwnedFd::from(stream)));
    command("rb", "--quiet --binary").current_dir(folder).stdin(end()?).stdout(end()?).run()
}
