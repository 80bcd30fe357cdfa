//! The update mode of a Spark 2 or 3: three prompts, and then a YMODEM receiver.

use std::time::Duration;

use wirestack_cbox::Firmware;

use crate::ymodem::{ACK, BLOCK, CANCEL, CRC, EOT, NAK, READY, STX};

/// How long it waits for its client before it gives up and restarts.
pub(super) const CLIENT_TIMEOUT: Duration = Duration::from_secs(60);
/// After this much silence, half a packet is given up.
const PACKET_TIME: Duration = Duration::from_millis(90);
const PACKET: usize = 3 + BLOCK + 2;
const MAX_IMAGE: usize = 2 << 20;

pub(super) enum Outcome {
    Pending,
    Done(Vec<u8>),
    Failed,
    /// It has ended already.
    Over,
}

#[derive(Debug, PartialEq)]
enum Stage {
    Prompt,
    Header,
    Data { size: usize },
    Closing,
    Over,
}

#[derive(Debug)]
pub(super) struct Updater {
    firmware: Firmware,
    stage: Stage,
    pending: Vec<u8>,
    heard_at: Duration,
    image: Vec<u8>,
}

impl Updater {
    pub(super) fn new(firmware: Firmware) -> Self {
        Self {
            firmware,
            stage: Stage::Prompt,
            pending: Vec::new(),
            heard_at: Duration::ZERO,
            image: Vec::new(),
        }
    }

    pub(super) fn start_over(&mut self) {
        if self.stage != Stage::Over {
            *self = Self::new(self.firmware.clone());
        }
    }

    pub(super) fn receive(
        &mut self,
        bytes: &[u8],
        now: Duration,
        mut send: impl FnMut(Vec<u8>),
    ) -> Outcome {
        if now - std::mem::replace(&mut self.heard_at, now) > PACKET_TIME
            && self.stage != Stage::Prompt
        {
            self.pending.clear();
        }
        for &byte in bytes {
            match (&self.stage, byte, self.pending.len()) {
                (Stage::Over, ..) => return Outcome::Over,
                (Stage::Prompt, b'\n', _) => send(self.prompt().into()),
                (Stage::Prompt, _, PACKET..) => {}
                (Stage::Header, b' ', 0) => send(vec![ACK, READY]),
                (&Stage::Data { size }, EOT, 0) if self.image.len() >= size => {
                    self.image.truncate(size);
                    self.stage = Stage::Closing;
                    send(vec![ACK, READY]);
                }
                (Stage::Closing, EOT, 0) => send(vec![ACK]),
                (Stage::Prompt, ..) | (_, STX, 0) | (_, _, 1..) => self.pending.push(byte),
                _ => {}
            }
            if self.pending.len() == PACKET && self.stage != Stage::Prompt {
                let answer = self.packet();
                let is_cancelled = answer == [CANCEL];
                send(answer);
                if self.stage == Stage::Over {
                    return if is_cancelled {
                        Outcome::Failed
                    } else {
                        Outcome::Done(std::mem::take(&mut self.image))
                    };
                }
            }
        }
        Outcome::Pending
    }

    fn prompt(&mut self) -> String {
        match std::mem::take(&mut self.pending).trim_ascii() {
            b"" => format!("<!FIRMWARE_UPDATER,{}>\n", self.firmware),
            b"F" => {
                self.stage = Stage::Header;
                "<!READY_FOR_FIRMWARE>\n".into()
            }
            _ => "<Invalid command received>\n".into(),
        }
    }

    fn packet(&mut self) -> Vec<u8> {
        let packet = std::mem::take(&mut self.pending);
        let (number, data, crc) = (packet[1], &packet[3..3 + BLOCK], &packet[3 + BLOCK..]);
        // The official service sends zeros for the CRC.
        if number != !packet[2] || (crc != CRC.checksum(data).to_be_bytes() && crc != [0, 0]) {
            return vec![NAK];
        }
        let last = (self.image.len() / BLOCK) as u8;
        let size = || {
            String::from_utf8_lossy(data)
                .split('\0')
                .nth(1)?
                .split(' ')
                .next()?
                .parse()
                .ok()
                .filter(|size| *size <= MAX_IMAGE)
        };
        match (&self.stage, size()) {
            (Stage::Header, Some(size)) => self.stage = Stage::Data { size },
            (Stage::Data { .. }, _) if number == last => {}
            (Stage::Data { size }, _)
                if number == last.wrapping_add(1) && self.image.len() < *size =>
            {
                self.image.extend(data)
            }
            (stage, _) => {
                let answer = if *stage == Stage::Closing { ACK } else { CANCEL };
                self.stage = Stage::Over;
                return vec![answer];
            }
        }
        if self.image.is_empty() { vec![ACK, READY] } else { vec![ACK] }
    }
}
