//! A client that behaves as ioBroker.rct does, with and without the proxy. It sends 22 unescaped
//! reads at once, and hangs up after 3 s.

use std::{
    collections::BTreeSet,
    io::{Read, Write},
    net::TcpStream,
    time::{Duration, Instant},
};

use anyhow::Result;
use crc::{CRC_16_IBM_3740, Crc};

use super::{check, wirestack};
use crate::shell::Background;

/// The id of the AC power, which holds a byte that needs an escape.
const AC_POWER: u32 = 0xDB2D_69AE;
const ABSENT: [u32; 2] = [1, 2];
const OBJECTS: &str = include_str!("../../../crates/codec/rct/data/objects.tsv");

pub(super) fn run() -> Result<()> {
    let (_inverter, url) = Background::announced(&mut wirestack(
        "sim rct --listen 0 -o copy=true -o unsolicited=true --faults delay=1,max-delay=200ms",
    ))?;
    let (_proxy, proxy) =
        Background::announced(&mut wirestack(&format!("rct proxy {url} --listen 0")))?;
    let floats = OBJECTS.lines().filter(|row| row.contains("\tf32"));
    let ids = floats.filter_map(|row| u32::from_str_radix(row.get(2..10)?, 16).ok());
    let present: BTreeSet<_> = ids.take(19).chain([AC_POWER]).collect();
    let asked: Vec<_> = ABSENT.into_iter().chain(present.iter().copied()).collect();
    eprintln!("directly, the batch gets {} values", answered(&url, &asked)?.len());
    check("through the proxy, it gets all 20 that exist", answered(&proxy, &asked)?, present)
}

fn answered(url: &str, asked: &[u32]) -> Result<BTreeSet<u32>> {
    let read = |id: &u32| {
        let body = [&[1, 4][..], &id.to_be_bytes()].concat();
        [&b"+"[..], &body, &Crc::<u16>::new(&CRC_16_IBM_3740).checksum(&body).to_be_bytes()]
            .concat()
    };
    let mut stream = TcpStream::connect(url.trim_start_matches("rct://"))?;
    stream.set_read_timeout(Some(Duration::from_millis(100)))?;
    stream.write_all(&asked.iter().flat_map(read).collect::<Vec<_>>())?;
    let mut heard = Vec::new();
    let mut buffer = [0; 1024];
    let start = Instant::now();
    while start.elapsed() < Duration::from_secs(3) {
        let len = stream.read(&mut buffer).unwrap_or(0);
        heard.extend_from_slice(&buffer[..len]);
    }
    let mut rest = heard.into_iter();
    let unescape =
        || rest.next().and_then(|byte| if byte == b'-' { rest.next() } else { Some(byte) });
    let bare: Vec<_> = std::iter::from_fn(unescape).collect();
    let answer = |window: &[u8]| match *window {
        [b'+', 5, 8, a, b, c, d] => Some(u32::from_be_bytes([a, b, c, d])),
        _ => None,
    };
    Ok(bare.windows(7).filter_map(answer).collect())
}
