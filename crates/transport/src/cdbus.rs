//! What stands between a host and a CDBUS: the two kinds of USB bridge, and adapters that echo.

use std::{collections::VecDeque, io, time::Duration};

use async_trait::async_trait;
use tokio::{
    io::{AsyncRead, AsyncReadExt, AsyncWrite},
    time::{Instant, sleep, timeout},
};
use tokio_serial::SerialPort;
use wirestack_cdbus::{Decoded, Decoder, Frame, FrameDecoder, Link};
use wirestack_core::Result;

use crate::{Serial, Stream, Transport, UsbPort, lock, pipe, send, serial::Port};

/// A bridge passes nothing for just over 5 ms after DTR rises.
const SETTLE: Duration = Duration::from_millis(10);
const QUIET: Duration = Duration::from_millis(50);
/// An echo that has not come by now was lost.
const ECHO_TIMEOUT: Duration = Duration::from_secs(2);
const MAX_ECHOES: usize = 256;

/// A CDBUS bridge on USB. A transparent one runs the bus at the baud rate of the port; a wrapped one
/// needs an [`Adapter`] on top.
#[derive(Debug, Clone)]
pub struct Bridge(Serial);

impl Bridge {
    /// The baud rate at which a transparent bridge stops forwarding, and answers as `00:00:ff` in v2.
    pub const CONFIG_BAUD: u32 = 0xcdcd;

    /// The bridge on this port.
    pub fn new(port: Serial) -> Self {
        Self(port)
    }

    /// Reaches a transparent bridge itself, and not the bus behind it.
    #[must_use]
    pub fn configuring(mut self) -> Self {
        self.0.baud = Self::CONFIG_BAUD;
        self
    }

    /// Whether a port is a bridge. Its ids are the chip makers' stock ones, so its names count too.
    pub fn is_at(port: &UsbPort) -> bool {
        matches!(port.id, (0x0483 | 0x2e3c, 0x5740))
            && port.manufacturer.eq_ignore_ascii_case("DUKELEC")
            && port.product.replace('_', " ").starts_with("CDBUS Bridge")
    }
}

#[async_trait]
impl Transport for Bridge {
    async fn connect(&self) -> Result<Stream> {
        let mut port = self.0.open()?;
        if let Err(error) = port.write_data_terminal_ready(true) {
            tracing::debug!(%error, "cannot raise DTR, as on any pty");
        }
        sleep(SETTLE).await;
        Ok(Box::new(Port(port)))
    }
}

/// Makes a transport look like the bare bus. Only sound frames pass through it.
#[derive(Debug, Clone)]
pub struct Adapter<T> {
    inner: T,
    link: Link,
    echoes: bool,
}

impl<T: Transport> Adapter<T> {
    /// For a wrapped bridge, which carries each frame inside one of its own.
    pub fn wrapped(inner: T) -> Self {
        Self { inner, link: Link::Wrapped, echoes: false }
    }

    /// For an adapter that hears what it sends. Each frame sent is removed once from what comes back.
    pub fn echoing(inner: T) -> Self {
        Self { inner, link: Link::Bus, echoes: true }
    }
}

#[async_trait]
impl<T: Transport> Transport for Adapter<T> {
    async fn connect(&self) -> Result<Stream> {
        let (from_line, to_line) = tokio::io::split(self.inner.connect().await?);
        let (outer, inner) = pipe();
        let (from_host, to_host) = tokio::io::split(inner);
        let (link, echoes) = (self.link, self.echoes);
        tokio::spawn(async move {
            let sent = std::sync::Mutex::new(VecDeque::<(Instant, Frame<'static>)>::new());
            let outward = relay(from_host, Link::Bus, to_line, |frame, out| {
                let mut sent = lock(&sent);
                if echoes {
                    if sent.len() == MAX_ECHOES {
                        sent.pop_front();
                    }
                    sent.push_back((Instant::now(), frame.clone().into_owned()));
                }
                if link == Link::Wrapped {
                    frame.encode_wrapped(true, out)
                } else {
                    frame.encode(out)
                }
            });
            let inward = relay(from_line, link, to_host, |frame, out| {
                let mut sent = lock(&sent);
                sent.retain(|(time, _)| time.elapsed() < ECHO_TIMEOUT);
                if let Some(index) = sent.iter().position(|(_, sent)| *sent == frame) {
                    sent.drain(..=index);
                    return Ok(());
                }
                match link {
                    Link::Wrapped => {
                        frame.unwrapped(false).map_or(Ok(()), |frame| frame.encode(out))
                    }
                    _ => frame.encode(out),
                }
            });
            tokio::select! {
                biased;
                _ = outward => {}
                _ = inward => {}
            }
        });
        Ok(outer)
    }
}

/// Rewrites each sound frame of a stream, until either side closes.
async fn relay(
    mut from: impl AsyncRead + Unpin,
    link: Link,
    mut to: impl AsyncWrite + Unpin,
    mut rewrite: impl FnMut(Frame<'_>, &mut Vec<u8>) -> Result<()>,
) -> io::Result<()> {
    let (mut decoder, mut buffer, mut is_quiet) = (FrameDecoder::new(link), vec![0; 2048], true);
    loop {
        let read = match is_quiet {
            true => Some(from.read(&mut buffer).await?),
            false => timeout(QUIET, from.read(&mut buffer)).await.ok().transpose()?,
        };
        let mut frames = Vec::new();
        let sink = |_, item: Decoded<Frame<'_>>| {
            let mut out = Vec::new();
            match item.into_result() {
                Ok(frame) => frames.extend(rewrite(frame, &mut out).map(|()| out)),
                Err(damage) => tracing::debug!(%damage, "skipped"),
            }
        };
        match read {
            Some(len @ 1..) => decoder.feed(&buffer[..len], sink),
            _ => decoder.quiet(sink),
        }
        for frame in frames {
            send(&mut to, &frame).await?;
        }
        if read == Some(0) {
            return Ok(());
        }
        is_quiet = read.is_none();
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::AsyncWriteExt;
    use wirestack_core::hex;

    use super::*;
    use crate::Attached;

    fn bytes(text: &str) -> Vec<u8> {
        hex::decode(text).unwrap()
    }

    fn frame(payload: &[u8]) -> Frame<'_> {
        Frame::new("fe".parse().unwrap(), "00".parse().unwrap(), payload)
    }

    async fn next(stream: &mut Stream) -> Vec<u8> {
        let mut buffer = vec![0; 300];
        let len = stream.read(&mut buffer).await.unwrap();
        buffer[..len].into()
    }

    #[tokio::test(start_paused = true)]
    async fn a_wrapped_bridge_gets_one_crc_and_its_own_frames_stay_off_the_bus() {
        let (near, mut bridge) = pipe();
        let mut host = Adapter::wrapped(Attached::new(near)).connect().await.unwrap();
        let (mut request, mut line, mut bare) =
            (Vec::new(), bytes("aa 55 03 80 01 00 14 21 99"), Vec::new());
        Frame::new("00".parse().unwrap(), "fe".parse().unwrap(), &[0x80, 0x01, 0x00][..])
            .encode(&mut request)
            .unwrap();
        host.write_all(&request).await.unwrap();
        assert_eq!(next(&mut bridge).await, bytes("aa 56 05 00 fe 80 01 00 cd cc"));

        frame(&[7; 253]).encode_wrapped(false, &mut line).unwrap();
        frame(&[7; 253]).encode(&mut bare).unwrap();
        bridge.write_all(&line).await.unwrap();
        assert_eq!(next(&mut host).await, bare);
    }

    #[tokio::test(start_paused = true)]
    async fn an_echo_is_removed_once_however_it_is_split() {
        let (near, mut line) = pipe();
        let mut host = Adapter::echoing(Attached::new(near)).connect().await.unwrap();
        let (sent, mut reply) = (bytes("00 fe 02 01 00 b5 b8"), Vec::new());
        frame(&[0x60]).encode(&mut reply).unwrap();
        host.write_all(&sent).await.unwrap();
        assert_eq!(next(&mut line).await, sent);
        for piece in [&sent[..3], &sent[3..], &reply, &sent] {
            line.write_all(piece).await.unwrap();
        }
        assert_eq!([next(&mut host).await, next(&mut host).await], [reply, sent]);
    }

    #[test]
    fn a_bridge_is_known_by_its_ids_and_names_together() {
        let port = |id, product: &str| UsbPort {
            id,
            manufacturer: "DUKELEC".into(),
            product: product.into(),
            ..UsbPort::default()
        };
        assert!(Bridge::is_at(&port((0x2e3c, 0x5740), "CDBUS Bridge (BL)")));
        assert!(!Bridge::is_at(&port((0x0483, 0x5740), "Virtual COM Port")));
        assert!(!Bridge::is_at(&port((0x0403, 0x6001), "CDBUS Bridge")));
    }
}
