//! Firmware updates.

use std::time::Duration;

use tokio::{
    io::AsyncReadExt,
    time::{Instant, sleep, timeout},
};
use wirestack_cbox::{
    Decoded, Decoder, Firmware, Handshake, Message, Opcode, Response, StreamDecoder,
};
use wirestack_core::{Error, Irreversible, Result, text::quoted};
use wirestack_transport::{Stream, Transport, send};

use crate::{
    Client,
    protocol::{Call, Shared, in_update_mode},
    ymodem::{self, ACK},
};

/// The whole flash of a Spark 3 is 2 MiB.
const MAX_IMAGE: usize = 2 << 20;
const PAUSE: Duration = Duration::from_secs(1);
const CONNECT_ATTEMPTS: u32 = 15;
const REPLY_TIME: Duration = Duration::from_secs(5);
/// For a download, a restart and joining the network again.
const RETURN_TIME: Duration = Duration::from_secs(180);

/// Keeps every clone of the client off the line while it lives.
struct Flashing<'a>(&'a Shared);

impl Drop for Flashing<'_> {
    fn drop(&mut self) {
        self.0.lock().is_flashing = false;
    }
}

impl Client {
    /// Tells the controller that an update is coming (FIRMWARE_UPDATE). A Spark 2 or 3 then answers
    /// nothing else, so [`flash`](Self::flash) is what most callers want.
    pub async fn begin_update(&self, _: Irreversible) -> Result<()> {
        self.call(Call::bare(Opcode::FirmwareUpdate)).await.map(drop)
    }

    /// Sends an image to a Spark 2 or 3, and returns the handshake that reports its success.
    /// `progress` gets the bytes sent and their number.
    pub async fn flash(
        &self,
        image: &[u8],
        consent: Irreversible,
        progress: impl FnMut(u64, u64),
    ) -> Result<Handshake> {
        if !(1..=MAX_IMAGE).contains(&image.len()) {
            return Err(Error::input(format!(
                "the image has {} bytes; it must have from 1 to {MAX_IMAGE}",
                image.len()
            )));
        }
        self.enter_update_mode(consent).await?;
        self.upload(image, progress).await.map_err(|error| match error {
            Error::Refused { .. } => error,
            error => Error::OutcomeUnknown(format!("the transfer broke off: {error}")),
        })?;
        let after = self.next_handshake().await?;
        match after.reset_data.name() {
            Some("FIRMWARE_UPDATE_SUCCESS") => Ok(after),
            Some("FIRMWARE_UPDATE_FAILED") => Err(failed(&after)),
            _ => Err(Error::OutcomeUnknown(format!(
                "the controller came back with reset data {}",
                after.reset_data
            ))),
        }
    }

    /// The request is sent again only after a handshake has shown that it did not arrive.
    async fn enter_update_mode(&self, consent: Irreversible) -> Result<()> {
        for attempt in 0..=self.stack.settings().retries() {
            let firmware = match self.version().await {
                Err(error) if error == in_update_mode() || attempt > 0 => break,
                handshake => handshake?.firmware,
            };
            check_platform(&firmware)?;
            if !firmware.is_spark_2_or_3() {
                let platform = quoted(&firmware.platform);
                return Err(Error::input(format!(
                    "a controller on {platform} takes no file; a Spark 4 downloads its image, so give the image's URL"
                )));
            }
            match self.begin_update(consent).await {
                Err(Error::OutcomeUnknown(_)) => sleep(PAUSE).await,
                outcome => return outcome,
            }
        }
        Ok(())
    }

    async fn upload(&self, image: &[u8], progress: impl FnMut(u64, u64)) -> Result<()> {
        self.session.lock().is_flashing = true;
        let _flashing = Flashing(&self.session);
        self.stack.disconnect().await;
        let mut spare = CONNECT_ATTEMPTS;
        let mut line = loop {
            sleep(PAUSE).await;
            match self.reach_updater().await {
                Ok(line) => break line,
                Err(error) => spare = spare.checked_sub(1).ok_or(error)?,
            }
        };
        ymodem::send(&mut line, "firmware.bin", image, progress).await
    }

    /// Opens a connection outside the layers, within their time limit.
    async fn connect_directly(&self, transport: &dyn Transport) -> Result<Stream> {
        let limit = self.stack.settings().connect_timeout();
        timeout(limit, transport.connect()).await.unwrap_or_else(|_| {
            Err(Error::Unreachable(
                std::io::ErrorKind::TimedOut,
                "cannot connect: timed out".into(),
            ))
        })
    }

    async fn reach_updater(&self) -> Result<Stream> {
        let mut line = self.connect_directly(&*self.transport).await?;
        ask(&mut line, b"\n", |message| matches!(message, Message::Updater(_))).await?;
        ask(
            &mut line,
            b"F\n",
            |message| matches!(message, Message::Annotation(text) if text == "!READY_FOR_FIRMWARE"),
        )
        .await?;
        let mut acknowledged = 0;
        for _ in 0..20 {
            send(&mut line, b" ").await?;
            acknowledged += ymodem::expect(&mut line, &[ACK], PAUSE / 2).await?.iter().count();
            if acknowledged == 2 {
                return Ok(line);
            }
        }
        Err(Error::damaged("the updater does not start the transfer"))
    }

    /// Has a Spark 4 download an image, and returns the handshake that shows other firmware.
    pub async fn flash_url(&self, image_url: &str, consent: Irreversible) -> Result<Handshake> {
        if !(image_url.starts_with("http://") || image_url.starts_with("https://"))
            || !image_url.bytes().all(|byte| byte.is_ascii_graphic())
        {
            return Err(Error::input(format!("{} is not an http URL", quoted(image_url))));
        }
        let before = self.handshake().await?;
        check_platform(&before.firmware)?;
        if before.firmware.is_spark_2_or_3() {
            return Err(Error::input("a Spark 2 or 3 downloads nothing; give the image as a file"));
        }
        let web = self.web.as_ref().ok_or_else(|| {
            Error::input("a Spark 4 is updated over the network; use a cbox://HOST endpoint")
        })?;
        let uptime = async || {
            self.read(wirestack_cbox::BlockId::SYSTEM_INFO)
                .await
                .ok()?
                .field("uptime")
                .ok()?
                .number()
        };
        let (started, uptime_before) = (Instant::now(), uptime().await);
        match self.begin_update(consent).await {
            // On a Spark 4 it only announces what follows.
            Ok(()) | Err(Error::OutcomeUnknown(_)) => {}
            Err(error) => return Err(error),
        }
        self.stack.disconnect().await;
        post(self.connect_directly(&**web).await?, image_url).await?;
        loop {
            let after = self.next_handshake().await?;
            let has_restarted = uptime().await.zip(uptime_before).is_some_and(|(now, then)| {
                now + REPLY_TIME.as_secs_f64() < then + started.elapsed().as_secs_f64()
            });
            let says_failed = [after.reset_reason, after.reset_data]
                .iter()
                .any(|code| code.name().is_some_and(|name| name.contains("FAILED")));
            if after.firmware != before.firmware {
                return Ok(after);
            } else if says_failed && (has_restarted || after != before) {
                return Err(failed(&after));
            } else if has_restarted || started.elapsed() > RETURN_TIME {
                return Err(Error::OutcomeUnknown(format!(
                    "the controller took the URL, and still reports firmware {}",
                    after.firmware.version
                )));
            }
        }
    }

    /// Waits for the controller to answer again.
    async fn next_handshake(&self) -> Result<Handshake> {
        let deadline = Instant::now() + RETURN_TIME;
        while Instant::now() < deadline {
            sleep(PAUSE).await;
            if let Ok(handshake) = self.version().await {
                return Ok(handshake);
            }
        }
        Err(Error::OutcomeUnknown(
            "the image was handed over, and the controller has not come back".into(),
        ))
    }
}

fn check_platform(firmware: &Firmware) -> Result<()> {
    if firmware.is_spark_2_or_3() || firmware.platform == "esp32" {
        return Ok(());
    }
    let platform = quoted(&firmware.platform);
    Err(Error::input(format!(
        "it is not known how a controller on {platform} is updated; use brewblox-ctl"
    )))
}

fn failed(handshake: &Handshake) -> Error {
    Error::refused(
        None,
        format!(
            "the update failed: the controller reports {} and {}",
            handshake.reset_reason, handshake.reset_data
        ),
    )
}

/// Sends a line, and waits for the message that `is_answer` knows.
async fn ask(
    line: &mut Stream,
    question: &[u8],
    is_answer: impl Fn(&Message<'_, Response>) -> bool,
) -> Result<()> {
    send(line, question).await?;
    let (mut decoder, mut is_answered) = (StreamDecoder::default(), false);
    let listen = async {
        while !is_answered {
            decoder.feed(&[line.read_u8().await?], |_, item| {
                is_answered |= matches!(item, Decoded::Frame(message) if is_answer(&message))
            });
        }
        Ok(())
    };
    timeout(PAUSE * 2, listen)
        .await
        .unwrap_or_else(|_| Err(Error::damaged("the controller is not in update mode")))
}

async fn post(mut web: Stream, body: &str) -> Result<()> {
    let request = format!(
        "POST /firmware_update HTTP/1.1\r\nHost: spark\r\nContent-Type: text/plain\r\nContent-Length: {}\r\nConnection: close\r\n\r\n{body}",
        body.len()
    );
    let mut status = [0; b"HTTP/1.1 200".len()];
    let exchange = async {
        send(&mut web, request.as_bytes()).await?;
        web.read_exact(&mut status).await
    };
    // With no answer it may still have taken the URL, which the next handshakes will show.
    match (timeout(REPLY_TIME, exchange).await, &status[9..]) {
        (Ok(Ok(_)), code @ [b'3'..=b'5', ..]) => Err(Error::refused(
            None,
            format!("the controller's web server answered {}", String::from_utf8_lossy(code)),
        )),
        _ => Ok(()),
    }
}
