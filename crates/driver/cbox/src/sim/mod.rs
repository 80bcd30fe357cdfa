//! A simulated Spark. This file is its connections and its life cycle.

mod claims;
mod commands;
mod content;
mod live;
mod presence;
mod preset;
mod sequences;
mod store;
mod updater;

use std::{collections::BTreeMap, time::Duration};

use wirestack_cbox::{
    BlockId, Command, Firmware, Handshake, Message, Opcode, Request, Response, Rules, Schema,
    StreamDecoder,
};
use wirestack_core::{Result, text};
use wirestack_plugin::{Key, Options};
use wirestack_transport::sim::{Inbox, Peer, Simulator, Wire};

use store::Store;
use updater::{Outcome, Updater};

pub(crate) const KEYS: &[Key] = &[
    ("platform", "esp32, p1, photon or gcc (esp32)"),
    ("preset", "fermentation, or empty for system blocks only (fermentation)"),
    ("device-id", "the id in the handshake"),
    ("proto", "the proto hash in the handshake; 5bab8b2d is the firmware of 2026 (a58d8532)"),
    ("proto-date", "the proto date in the handshake (that of its generation)"),
    ("generation", "2024 or 2026 (the one that the handshake suggests)"),
    ("buffer", "the bytes of a reply before it overflows (32768 on esp32)"),
    ("logs", "log once a second, and inside replies (true)"),
    ("clock", "false for one whose clock is unset after every boot (true)"),
    ("seed", "fixes the ids of new blocks (0)"),
];

const RESTART_DELAY: Duration = Duration::from_millis(100);
const DOWNLOAD_TIME: Duration = Duration::from_secs(1);
const LOG_EVERY: Duration = Duration::from_secs(1);
/// The size of each of a Spark 4's buffers.
const ESP_BUFFER: usize = 32_768;

/// The simulator. Run it in a [`Host`](wirestack_transport::sim::Host).
#[derive(Debug)]
pub struct Spark {
    handshake: Handshake,
    store: Store,
    peers: BTreeMap<Peer, Connection>,
    /// Each request with the length of its line.
    inbox: Inbox<StreamDecoder<Request>, (Request, u64)>,
    buffer: usize,
    logs: bool,
    next_log: Duration,
    restart: Option<(Duration, Restart)>,
    updater: Option<Updater>,
    image: Vec<u8>,
    counts: BTreeMap<i32, u64>,
    writes: BTreeMap<BlockId, u64>,
}

#[derive(Debug, Default)]
struct Connection {
    is_greeted: bool,
    /// The request so far, if this is a connection to the web server.
    http: Option<Vec<u8>>,
}

#[derive(Debug, Clone, Copy)]
enum Restart {
    /// With the reset reason and data to report.
    Boot(&'static str, &'static str),
    IntoUpdater,
}

impl Spark {
    /// A controller with the options that `wirestack drivers` lists, such as `["platform=p1"]`.
    pub fn new(options: &[&str]) -> Result<Self> {
        Self::from_options(&Options::checked(options, KEYS)?)
    }

    pub(crate) fn from_options(options: &Options) -> Result<Self> {
        let platform = options.choice("platform", &["esp32", "p1", "photon", "gcc"])?;
        let is_esp = !["p1", "photon"].contains(&platform);
        let proto = options.get("proto").unwrap_or(Schema::PROTO_VERSION);
        let given_date = options.get("proto-date");
        let suggested =
            Rules::of(&Firmware::new(["", proto, "", given_date.unwrap_or(""), "", ""]));
        let has_presence = match options.choice("generation", &["auto", "2024", "2026"])? {
            "auto" => suggested == Rules::Presence,
            year => year == "2026",
        };
        let date = if has_presence { "2026-09-24" } else { "2024-07-07" };
        let system = if is_esp { "5.1.1" } else { "3.2.0" };
        let firmware =
            Firmware::new(["51a0c0de", proto, date, given_date.unwrap_or(date), system, platform]);
        let id = options.get("device-id").unwrap_or(if is_esp {
            "c0ffee00cafe"
        } else {
            "c0ffee00cafe0123456789ab"
        });
        let handshake =
            Handshake::new(firmware, if has_presence { "POWER_ON" } else { "NONE" }, "00", id)
                .ok_or_else(|| wirestack_core::Error::input("no handshake"))?;
        Message::<Response>::Handshake(handshake.clone().into()).encode(&mut Vec::new())?;
        let mut store = Store::new(
            handshake.clone(),
            has_presence,
            options.parse("seed", text::integer)?.unwrap_or(0),
        );
        if options.parse("clock", text::boolean)? == Some(false) {
            store.lose_clock();
        }
        if options.choice("preset", &["fermentation", "empty"])? == "fermentation" {
            preset::fermentation(&mut store)?;
        }
        Ok(Self {
            handshake,
            store,
            peers: BTreeMap::new(),
            inbox: Inbox::new(StreamDecoder::default(), |message, len| match message {
                Message::Command(request) => Some((request, len)),
                _ => None,
            }),
            buffer: options.parse("buffer", text::integer)?.unwrap_or(if is_esp {
                ESP_BUFFER
            } else {
                usize::MAX
            }),
            logs: options.parse("logs", text::boolean)?.unwrap_or(true),
            next_log: LOG_EVERY,
            restart: None,
            updater: None,
            image: Vec::new(),
            counts: BTreeMap::new(),
            writes: BTreeMap::new(),
        })
    }

    /// How many requests with an opcode it has carried out or refused.
    pub fn count(&self, opcode: Opcode) -> u64 {
        self.counts.get(&opcode.into()).copied().unwrap_or(0)
    }

    /// How many of its clients' writes to a block it has carried out.
    pub fn writes(&self, block: BlockId) -> u64 {
        self.writes.get(&block).copied().unwrap_or(0)
    }

    /// The image that it was last flashed with, or on a Spark 4 its URL.
    pub fn image(&self) -> &[u8] {
        &self.image
    }

    /// Carries out a request that came over no line, as a test's other client.
    pub fn execute(&mut self, request: &Request, wire: &Wire) -> Response {
        self.store.advance(wire.now());
        let (payload, error) = match commands::execute(&mut self.store, request) {
            Ok(payload) => (payload, 0),
            Err(code) => (Vec::new(), code.into()),
        };
        Response { msg_id: request.msg_id, error, payload, mode: request.mode }
    }

    /// Cuts the power and gives it back. Only what had reached the flash survives.
    pub fn power_cycle(&mut self, wire: &mut Wire) {
        self.store.advance(wire.now());
        self.boot("POWER_DOWN", "NOT_SPECIFIED", wire);
    }

    fn boot(&mut self, reason: &str, data: &str, wire: &mut Wire) {
        let old = &self.handshake;
        let reason = match (self.store.has_presence, reason) {
            (true, "POWER_DOWN") => "POWER_ON",
            (true, "USER") => "USER_REQUESTED",
            (true, "UPDATE") => "FIRMWARE_UPDATE",
            (true, _) => "FIRMWARE_UPDATE_TIMEOUT",
            // The firmware of 2024 reports no reset reason on a Spark 4.
            (false, _) if !old.firmware.is_spark_2_or_3() => "NONE",
            (false, _) => reason,
        };
        self.handshake = Handshake::new(old.firmware.clone(), reason, data, &old.device_id)
            .unwrap_or_else(|| old.clone());
        (self.updater, self.restart) = (None, None);
        self.store.boot(self.handshake.clone());
        wire.hang_up();
    }

    fn restart_after(&mut self, delay: Duration, restart: Restart, wire: &mut Wire) {
        self.restart = Some((wire.now() + delay, restart));
        wire.wake_at(wire.now() + delay);
    }

    fn install(&mut self, image: Vec<u8>, delay: Duration, wire: &mut Wire) {
        self.handshake.firmware.version =
            format!("{:08x}", crc::Crc::<u32>::new(&crc::CRC_32_ISO_HDLC).checksum(&image));
        self.image = image;
        self.restart_after(delay, Restart::Boot("UPDATE", "FIRMWARE_UPDATE_SUCCESS"), wire);
    }

    fn greeting(&self) -> Vec<u8> {
        let mut bytes = Vec::new();
        let _ = Message::<Response>::Handshake(self.handshake.clone().into()).encode(&mut bytes);
        bytes
    }

    fn log(&self, text: &str) -> String {
        match self.handshake.firmware.is_spark_2_or_3() {
            true => format!("<LOG(I): {text}>"),
            false => format!("<I ({}) cbox: {text}>", self.store.uptime().as_millis()),
        }
    }

    fn answer(&mut self, request: &Request, out: &mut Vec<u8>, wire: &mut Wire) {
        *self.counts.entry(request.opcode).or_default() += 1;
        let mut response = self.execute(request, wire);
        let opcode = Opcode::try_from(request.opcode).ok();
        match opcode {
            Some(Opcode::BlockWrite) => {
                for block in &response.payload {
                    *self.writes.entry(block.id()).or_default() += 1;
                }
            }
            Some(Opcode::None | Opcode::Version) => out.extend(self.greeting()),
            Some(Opcode::Reboot) => {
                self.restart_after(RESTART_DELAY, Restart::Boot("USER", "CBOX_RESET"), wire)
            }
            Some(Opcode::FactoryReset) => {
                self.restart_after(RESTART_DELAY, Restart::Boot("USER", "CBOX_FACTORY_RESET"), wire)
            }
            Some(Opcode::FirmwareUpdate) if self.handshake.firmware.is_spark_2_or_3() => {
                self.restart_after(RESTART_DELAY, Restart::IntoUpdater, wire)
            }
            Some(Opcode::FirmwareUpdate) => {
                out.extend(self.log("POST the URL of an image to /firmware_update").bytes())
            }
            _ => {}
        }
        let mut line = Vec::new();
        response.write_line(&mut line);
        if line.len() > self.buffer {
            response
                .payload
                .truncate(line[..self.buffer].iter().filter(|&&byte| byte == b',').count());
            response.set_error(wirestack_cbox::ErrorCode::NetworkWriteError);
            line.clear();
            response.write_line(&mut line);
        }
        if self.logs
            && matches!(
                opcode,
                Some(
                    Opcode::BlockReadAll
                        | Opcode::BlockWrite
                        | Opcode::BlockCreate
                        | Opcode::BlockDelete
                )
            )
        {
            let middle = line.len() / 2;
            line.splice(
                middle..middle,
                self.log(&format!("handling {}", request.opcode().as_str_name())).bytes(),
            );
        }
        out.extend(line);
    }

    /// A Spark 4's web server, which the simulator offers on its one port.
    fn serve_http(&mut self, peer: Peer, request: &[u8], wire: &mut Wire) {
        let request = String::from_utf8_lossy(request);
        let Some((head, url)) = request.split_once("\r\n\r\n") else { return };
        let length = head.lines().find_map(|line| {
            line.to_ascii_lowercase().strip_prefix("content-length:")?.trim().parse().ok()
        });
        if length == Some(url.len()) {
            wire.send(peer, "HTTP/1.1 200 OK\r\nContent-Length: 0\r\n\r\n");
            self.install(url.into(), DOWNLOAD_TIME, wire);
        }
    }
}

impl Simulator for Spark {
    fn connect(&mut self, peer: Peer, wire: &mut Wire) {
        // Over the network, a Spark 4 holds its handshake back until the first request.
        let is_greeted = self.handshake.firmware.is_spark_2_or_3() || wire.baud().is_some();
        if is_greeted && self.updater.is_none() {
            wire.send(peer, self.greeting());
        }
        self.peers.insert(peer, Connection { is_greeted, ..Connection::default() });
        self.wake(wire);
    }

    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        if let Some(updater) = &mut self.updater {
            match updater.receive(bytes, wire.now(), |answer| wire.send(peer, answer)) {
                Outcome::Done(image) => self.install(image, RESTART_DELAY, wire),
                Outcome::Failed => self.restart_after(
                    RESTART_DELAY,
                    Restart::Boot("USER", "FIRMWARE_UPDATE_FAILED"),
                    wire,
                ),
                Outcome::Pending => self.restart_after(
                    updater::CLIENT_TIMEOUT,
                    Restart::Boot("UPDATE_TIMEOUT", "FIRMWARE_UPDATE_FAILED"),
                    wire,
                ),
                Outcome::Over => {}
            }
            return;
        }
        let Some(connection) = self.peers.get_mut(&peer) else { return };
        if !connection.is_greeted && bytes.starts_with(b"POST /firmware_update ") {
            connection.http = Some(Vec::new());
        }
        if let Some(request) = &mut connection.http {
            request.extend(bytes.iter().take(ESP_BUFFER - request.len()));
            let request = request.clone();
            return self.serve_http(peer, &request, wire);
        }
        let mut requests = self.inbox.receive(peer, bytes, wire);
        if !self.handshake.firmware.is_spark_2_or_3() {
            requests.retain(|(_, len)| *len <= ESP_BUFFER as u64);
        }
        let mut is_greeted = connection.is_greeted;
        connection.is_greeted |= !requests.is_empty();
        for (request, _) in requests {
            let mut out =
                if std::mem::replace(&mut is_greeted, true) { Vec::new() } else { self.greeting() };
            self.answer(&request, &mut out, wire);
            wire.send(peer, out);
        }
    }

    fn disconnect(&mut self, peer: Peer) {
        self.peers.remove(&peer);
        self.inbox.disconnect(peer);
        self.updater.iter_mut().for_each(Updater::start_over);
    }

    fn wake(&mut self, wire: &mut Wire) {
        let now = wire.now();
        self.store.advance(now);
        match self.restart.take_if(|(time, _)| *time <= now) {
            Some((_, Restart::Boot(reason, data))) => {
                self.store.save_all();
                self.boot(reason, data, wire);
            }
            Some((_, Restart::IntoUpdater)) => {
                self.updater = Some(Updater::new(self.handshake.firmware.clone()));
                self.restart_after(
                    updater::CLIENT_TIMEOUT,
                    Restart::Boot("UPDATE_TIMEOUT", "FIRMWARE_UPDATE_FAILED"),
                    wire,
                );
                wire.hang_up();
            }
            None => {}
        }
        if self.logs && !self.peers.is_empty() {
            if self.next_log <= now && self.updater.is_none() {
                let line = self.log(&format!("{} blocks are running", self.store.blocks.len()));
                self.peers
                    .iter()
                    .filter(|(_, connection)| connection.is_greeted)
                    .for_each(|(peer, _)| wire.send(*peer, line.as_str()));
            }
            self.next_log = if self.next_log <= now { now + LOG_EVERY } else { self.next_log };
            wire.wake_at(self.next_log);
        }
        self.restart.iter().for_each(|(time, _)| wire.wake_at(*time));
    }
}
