//! One simulated node: a motor controller with registers, flash and a bootloader.
//! `examples/motor.json5` names its registers, unless the bus is given another map.

use std::{collections::VecDeque, ops::Range, sync::Arc, time::Duration};

use wirestack_cdnet::{
    Address, Baud, Command, Datagram, Dialect, Frame, Group, Info, Interface, Mac, Net, Node,
    Output, Port, Scope, SocketAddress,
};

use super::{firmware::Firmware, flash::Flash, motor::Motor};

const REBOOT: usize = 0x05;
const KEEP_BOOTLOADER: usize = 0x06;
const SAVE: usize = 0x07;

const ECHO: Port = Port(10);
const FAILED: u8 = 1;
/// How long a reset keeps a motor deaf, and how long an ESP32.
const RESET_TIME: Duration = Duration::from_millis(50);
const ESP_RESET_TIME: Duration = Duration::from_millis(600);
/// How long a bootloader waits. For the first half of that it listens at its own baud rate.
const BOOTLOADER_TIME: Duration = Duration::from_secs(2);
const BOOTLOADER_BAUD: Baud = Baud::Single(115_200);
const LOG_EVERY: Duration = Duration::from_secs(1);
/// How often filled packets of a waveform are handed to the bus.
const STREAM_EVERY: Duration = Duration::from_millis(5);

/// Bits of a v2 source port: on port 6, "do not reply" and "take my slice"; to a CD-ESP, "pass it on".
const QUIET_BIT: u16 = 0x08;
const SLICE_BIT: u16 = 0x10;
const FORWARD_BITS: u16 = 0x60;

/// What sets one node apart from the others.
#[derive(Debug, Clone)]
pub(super) struct Model {
    pub(super) name: &'static str,
    pub(super) serial: usize,
    pub(super) mac: Mac,
    pub(super) dialect: Dialect,
    pub(super) is_level_1_only: bool,
    /// Like a CD-ESP or the camera: no bootloader, a CRC command, and it forwards some source ports.
    pub(super) is_esp: bool,
    pub(super) has_crc: bool,
}

/// What the nodes of a bus have in common.
#[derive(Debug)]
pub(super) struct Common {
    pub(super) firmware: Firmware,
    pub(super) baud: u32,
    /// A range of registers that must not be touched.
    pub(super) private: Range<usize>,
    /// A MAC that all also listen to.
    pub(super) group: Option<Mac>,
    pub(super) loops_per_second: u32,
    pub(super) shuttle: Option<i32>,
}

#[derive(Debug, Clone, Copy, PartialEq)]
enum Stage {
    Application,
    /// Every reset begins here.
    Waiting {
        since: Duration,
    },
    /// The bootloader has been told to stay.
    Held,
}

/// A node on the simulated [`Bus`](super::Bus). It echoes what comes to port 10.
#[derive(Debug)]
pub struct Device {
    model: Model,
    common: Arc<Common>,
    node: Node,
    registers: Vec<u8>,
    saved: Vec<u8>,
    flash: Flash,
    motor: Motor,
    stage: Stage,
    /// Set by a search that missed it.
    is_muted: bool,
    awake_at: Duration,
    next_log: Duration,
    /// When the control loop last ran, and how many frames were then waiting for the line.
    ran_at: Duration,
    waiting: usize,
    outbox: VecDeque<Frame<'static>>,
    saves: u64,
    resets: u64,
}

impl Device {
    pub(super) fn new(model: Model, common: Arc<Common>) -> Self {
        let firmware = &common.firmware;
        let mut saved = firmware.defaults(common.shuttle.is_some());
        firmware.mac.set(&mut saved, model.mac.0.into());
        firmware.logging.set(&mut saved, u8::from(model.mac == Mac(0xfe)).into());
        let interface =
            Interface::new(model.dialect, Address::new(Scope::Local, Net(0), model.mac));
        let mut device = Self {
            node: Node::new(interface).with_baud(Baud::Single(common.baud)),
            registers: Vec::new(),
            saved,
            flash: if model.is_esp { Flash::esp32() } else { Flash::stm32() },
            motor: Motor::new(common.loops_per_second, common.shuttle),
            stage: Stage::Application,
            is_muted: false,
            awake_at: Duration::ZERO,
            next_log: LOG_EVERY,
            ran_at: Duration::ZERO,
            waiting: 0,
            outbox: VecDeque::new(),
            saves: 0,
            resets: 0,
            model,
            common,
        };
        device.boot(Stage::Application);
        device
    }

    /// Its registers as they stand.
    pub fn registers(&mut self) -> &mut [u8] {
        &mut self.registers
    }

    /// A range of its flash, if it has that and has ever been asked for any.
    pub fn flash(&self, address: u32, len: usize) -> Option<&[u8]> {
        self.flash.get(address, len)
    }

    /// How often it has been told to save its registers.
    pub fn saves(&self) -> u64 {
        self.saves
    }

    /// How often it has been told to reboot.
    pub fn resets(&self) -> u64 {
        self.resets
    }

    /// Restarts it, and skips the bootloader's wait. It forgets its sequence numbers, and whatever
    /// was not saved.
    pub fn power_cycle(&mut self) {
        self.boot(Stage::Application);
    }

    pub(super) fn mac(&self) -> Mac {
        self.node.interface().address().mac()
    }

    pub(super) fn baud(&self, now: Duration) -> Baud {
        match self.stage {
            Stage::Waiting { since } if now < since + BOOTLOADER_TIME / 2 => BOOTLOADER_BAUD,
            _ => self.node.baud(),
        }
    }

    fn info(&self) -> Info {
        let mode = if self.stage == Stage::Application { "" } else { " (bl)" };
        Info::new(format!("M: {}{mode}; S: {:08x}; SW: sim", self.model.name, self.model.serial))
    }

    fn boot(&mut self, stage: Stage) {
        self.stage = stage;
        self.is_muted = false;
        self.registers.clone_from(&self.saved);
        self.registers[KEEP_BOOTLOADER] = 0;
        self.motor.set_home();
        let slot = &self.common.firmware.mac;
        let mac = if slot.0.is_some() { Mac(slot.get(&self.saved) as u8) } else { self.model.mac };
        let interface = Interface::new(self.model.dialect, Address::new(Scope::Local, Net(0), mac));
        self.node = Node::new(interface).with_baud(self.node.baud()).with_info(self.info());
        if let Some(Mac(group)) = self.common.group {
            self.node.join(Group(group.into()));
        }
    }

    /// Lets time pass: the bootloader gives way, and the control loop runs.
    fn advance(&mut self, now: Duration) {
        if matches!(self.stage, Stage::Waiting { since } if now >= since + BOOTLOADER_TIME) {
            self.boot(Stage::Application);
        }
        self.ran_at = self.ran_at.max(now);
        if self.stage == Stage::Application {
            let waiting = self.waiting + self.outbox.len();
            for (plot, data) in
                self.motor.run(&self.common.firmware, &mut self.registers, now, waiting)
            {
                self.report(Port::WAVEFORM, plot, &data);
            }
        }
    }

    /// Sends something to the host unasked. The tag is in the source port in v2, and before that a
    /// first byte.
    fn report(&mut self, port: Port, number: u8, data: &[u8]) {
        let tag = 0x40 + number;
        let host = |scope| Address::new(scope, Net(0), Mac(0)).port(port);
        self.outbox.extend(match self.model.dialect {
            Dialect::V2 => self.node.frame(Port(tag.into()), host(Scope::Level0), data),
            _ => self.node.frame(port, host(Scope::Local), &[&[tag], data].concat()),
        });
    }

    pub(super) fn receive(&mut self, frame: &Frame<'_>, now: Duration) {
        self.advance(now);
        let Ok(packet) = self.node.interface().format().decode(frame) else { return };
        let header = packet.header();
        let is_addressed = [Some(self.mac()), Some(Mac::BROADCAST), self.common.group]
            .contains(&Some(frame.dst()));
        let is_forwarded = self.model.is_esp
            && header.src_port().is_some_and(|port| port.0 & FORWARD_BITS == FORWARD_BITS);
        let is_wrong_level = self.model.is_level_1_only && header.level() != 1;
        if !is_addressed || now < self.awake_at || is_forwarded || is_wrong_level {
            return;
        }
        let dialect = self.model.dialect;
        match header.dst_port().and_then(|port| Command::decode(dialect, port, packet.data())) {
            Some(Command::Info) => self.is_muted = false,
            Some(Command::Search(search)) => {
                self.is_muted = !search.matches(self.mac(), &self.info())
            }
            _ => {}
        }
        let mut delivered = None;
        let own = Frame::new(frame.src(), self.mac(), frame.payload());
        self.node.receive(&own, now, |datagram| delivered.replace(datagram).is_none());
        let Some(Datagram { from, port: Some(port), data, .. }) = delivered else { return };
        let reply = self.serve(port, from, data);
        // The reset can come before the reply has left. In this simulator, a v1 node's always does.
        let is_cut_off = self.registers[REBOOT] != 0 && dialect == Dialect::V1;
        if let Some(reply) = reply.filter(|_| !is_cut_off) {
            self.outbox.extend(self.node.frame(port, from, &reply));
        }
        self.act(now);
    }

    /// The data of the reply, if there is one.
    fn serve(&mut self, port: Port, from: SocketAddress, data: Vec<u8>) -> Option<Vec<u8>> {
        let Some(command) = Command::decode(self.model.dialect, port, &data) else {
            return match port {
                ECHO => Some(data),
                Port::QUICK_EXCHANGE => self.exchange_quickly(from.port, &data),
                _ => None,
            };
        };
        let result = match port {
            Port::REGISTERS if self.is_muted => return None,
            Port::FLASH if matches!(command, Command::FlashCrc { .. }) && !self.model.has_crc => {
                return None;
            }
            Port::FLASH => {
                self.flash.execute(&command, self.stage != Stage::Application || self.model.is_esp)
            }
            _ => self.access_registers(&command),
        };
        let is_quiet = matches!(command, Command::WriteFlashQuietly { .. });
        (!is_quiet).then(|| command.reply(self.model.dialect, result.as_deref().ok_or(FAILED)))
    }

    fn access_registers(&mut self, command: &Command) -> Option<Vec<u8>> {
        let Common { firmware, private, shuttle, .. } = &*self.common;
        let allowed = |offset: u16, len: usize| {
            let range = usize::from(offset)..usize::from(offset) + len;
            let is_private = range.start < private.end && private.start < range.end;
            (range.end <= self.saved.len() && !is_private).then_some(range)
        };
        match *command {
            Command::Read { offset, len } => {
                Some(self.registers[allowed(offset, len.into())?].into())
            }
            Command::ReadDefault { offset, len } => {
                Some(firmware.defaults(shuttle.is_some())[allowed(offset, len.into())?].into())
            }
            Command::Write { offset, ref data } => {
                firmware.write(&mut self.registers, allowed(offset, data.len())?.start, data);
                Some(Vec::new())
            }
            _ => None,
        }
    }

    fn exchange_quickly(&mut self, source: Port, data: &[u8]) -> Option<Vec<u8>> {
        let firmware = &self.common.firmware;
        firmware.quick_set.0.as_ref().filter(|_| self.stage == Stage::Application)?;
        let is_v2 = self.model.dialect == Dialect::V2;
        let (takes_slice, returned, mut data) = match data {
            _ if is_v2 => (source.0 & SLICE_BIT != 0, &firmware.quick_return, data),
            [0x20, rest @ ..] => (false, &firmware.quick_return, rest),
            [0x2f, rest @ ..] => (true, &firmware.quick_return, rest),
            [0x00] => (false, &firmware.quick_read, &[][..]),
            _ => return None,
        };
        if takes_slice {
            data = data.get(firmware.quick_slice.ranges(&self.registers).pop()?)?;
        }
        for range in firmware.quick_set.ranges(&self.registers) {
            let (part, rest) = data.split_at(range.len().min(data.len()));
            firmware.write(&mut self.registers, range.start, part);
            data = rest;
        }
        let values =
            returned.ranges(&self.registers).into_iter().flat_map(|range| &self.registers[range]);
        let reply = (!is_v2).then_some(0x80).into_iter().chain(values.copied()).collect();
        Some(reply).filter(|_| !(is_v2 && source.0 & QUIET_BIT != 0))
    }

    /// Carries out what was written to the action registers.
    fn act(&mut self, now: Duration) {
        let firmware = &self.common.firmware;
        let reboot = std::mem::take(&mut self.registers[REBOOT]);
        let saves = std::mem::take(&mut self.registers[SAVE]) != 0;
        if firmware.home.get(&self.registers) != 0.0 {
            self.motor.set_home();
            firmware.target.set(&mut self.registers, 0.0);
        }
        for range in &firmware.self_clearing {
            self.registers[range.clone()].fill(0);
        }
        self.motor.jump(firmware, &mut self.registers);
        if saves {
            self.saves += 1;
            self.saved.clone_from(&self.registers);
        }
        if self.registers[KEEP_BOOTLOADER] != 0 && self.stage != Stage::Application {
            self.stage = Stage::Held;
        }
        if reboot != 0 {
            self.resets += 1;
            self.awake_at = now + if self.model.is_esp { ESP_RESET_TIME } else { RESET_TIME };
            self.boot(match (self.model.dialect, reboot) {
                _ if self.model.is_esp => Stage::Application,
                // Before 2025 the register is only a flag.
                (Dialect::V2, 1) => Stage::Held,
                _ => Stage::Waiting { since: now },
            });
        }
    }

    fn is_logging(&self) -> bool {
        self.stage == Stage::Application && self.common.firmware.logging.get(&self.registers) == 1.0
    }

    /// The next frame to send. `waiting` is how many are already waiting for the line.
    pub(super) fn poll(&mut self, now: Duration, waiting: usize) -> Option<Frame<'static>> {
        self.waiting = waiting;
        self.advance(now);
        if self.is_logging() && self.next_log <= now {
            self.next_log = now + LOG_EVERY;
            self.report(
                Port::LOG,
                0,
                format!("\x1b[32mI:\x1b[0m up for {} s\n", now.as_secs()).as_bytes(),
            );
        }
        let frame = match self.node.poll(now) {
            Some(Output::Frame(frame)) => frame,
            _ => self.outbox.pop_front()?,
        };
        // The C library of v1 says "two bytes each", and then writes its own small port as one.
        Some(match (self.model.dialect, frame.payload()) {
            (Dialect::V1, [0x86, port, 0, rest @ ..]) => {
                Frame::new(frame.src(), frame.dst(), [&[0x86, *port], rest].concat())
            }
            _ => frame,
        })
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        let next = match self.stage {
            Stage::Waiting { since } => Some(since + BOOTLOADER_TIME),
            Stage::Application if Motor::is_streaming(&self.common.firmware, &self.registers) => {
                Some(self.ran_at + STREAM_EVERY)
            }
            _ => self.is_logging().then_some(self.next_log),
        };
        self.node.deadline().into_iter().chain(next).min()
    }
}
