//! Sending a file by YMODEM.

use std::{io, time::Duration};

use crc::{CRC_16_XMODEM, Crc};
use tokio::{io::AsyncReadExt, time::timeout};
use wirestack_core::{Error, Result};
use wirestack_transport::Stream;

pub(crate) const STX: u8 = 0x02;
pub(crate) const EOT: u8 = 0x04;
pub(crate) const ACK: u8 = 0x06;
pub(crate) const NAK: u8 = 0x15;
pub(crate) const CANCEL: u8 = 0x18;
/// The receiver's invitation to send, with CRCs.
pub(crate) const READY: u8 = b'C';
pub(crate) const BLOCK: usize = 1024;
pub(crate) const CRC: Crc<u16> = Crc::<u16>::new(&CRC_16_XMODEM);

const ATTEMPTS: u32 = 10;
/// Long enough for the receiver to erase its flash.
const ANSWER_TIME: Duration = Duration::from_secs(10);
const RESEND_PAUSE: Duration = Duration::from_millis(100);
const READY_TIME: Duration = Duration::from_secs(3);

fn packet(number: u8, data: &[u8]) -> Vec<u8> {
    let mut packet = [&[STX, number, !number], data].concat();
    packet.resize(3 + BLOCK, 0);
    packet.extend(CRC.checksum(&packet[3..]).to_be_bytes());
    packet
}

/// Waits for one of the bytes `wanted`, passing over others. `None` is a timeout.
pub(crate) async fn expect(
    line: &mut Stream,
    wanted: &[u8],
    limit: Duration,
) -> Result<Option<u8>> {
    let search = async {
        loop {
            let byte = line.read_u8().await?;
            if wanted.contains(&byte) {
                return io::Result::Ok(byte);
            }
        }
    };
    Ok(timeout(limit, search).await.ok().transpose()?)
}

/// Sends until it is acknowledged.
async fn deliver(line: &mut Stream, bytes: &[u8]) -> Result<()> {
    for attempt in 0..ATTEMPTS {
        timeout(ANSWER_TIME, wirestack_transport::send(line, bytes))
            .await
            .map_err(|_| Error::Timeout(ANSWER_TIME))??;
        let answer = expect(line, &[ACK, NAK, CANCEL], ANSWER_TIME).await?;
        // An answer names no packet, so one for an earlier attempt must not pass for the next.
        if answer != Some(ACK) || attempt > 0 {
            expect(line, &[], RESEND_PAUSE).await?;
        }
        match answer {
            Some(ACK) => return Ok(()),
            Some(CANCEL) => {
                return Err(Error::refused(None, "the controller cancelled the transfer"));
            }
            _ => {}
        }
    }
    Err(Error::damaged(format!("a packet was not acknowledged in {ATTEMPTS} attempts")))
}

pub(crate) async fn send(
    line: &mut Stream,
    name: &str,
    file: &[u8],
    mut progress: impl FnMut(u64, u64),
) -> Result<()> {
    // A receiver may discard what comes before its invitation, and a Spark may send none.
    expect(line, &[READY], READY_TIME).await?;
    // This swallows any acknowledgement left over from the opening.
    expect(line, &[], RESEND_PAUSE).await?;
    deliver(line, &packet(0, format!("{name}\0{} ", file.len()).as_bytes())).await?;
    expect(line, &[READY], READY_TIME).await?;
    for (index, data) in file.chunks(BLOCK).enumerate() {
        deliver(line, &packet((index + 1) as u8, data)).await?;
        progress((index * BLOCK + data.len()) as u64, file.len() as u64);
    }
    deliver(line, &[EOT]).await?;
    expect(line, &[READY], READY_TIME).await?;
    wirestack_transport::send(line, &packet(0, &[])).await?;
    // The controller may restart before it answers this one.
    if let Ok(Some(NAK)) = expect(line, &[ACK, NAK], READY_TIME).await {
        let _ = deliver(line, &packet(0, &[])).await;
    }
    Ok(())
}
