//! One simulated node: a motor controller with registers, flash and a bootloader.
//! `examples/motor.json5` names its registers.

use std::{collections::VecDeque, ops::Range, time::Duration};

use wirestack_cdnet::{
    Address, Baud, Command, Datagram, Dialect, Frame, Info, Interface, Mac, Net, Node, Output,
    Port, Scope,
};

const REBOOT: usize = 0x05;
const SAVE: usize = 0x07;
const MAC: usize = 0x0c;
const LOGGING: usize = 0x14;
const TARGET: usize = 0x20;
const POSITION: usize = 0x400;
const TEMPERATURE: usize = 0x404;
const WRITABLE: Range<usize> = REBOOT..POSITION;
const REGISTERS: usize = 0x408;

const FLASH_START: u32 = 0x0800_0000;
const FLASH_SIZE: usize = 128 << 10;
const PAGE: usize = 2048;

const ECHO: Port = Port(10);
const FAILED: u8 = 1;
const BOOT_TIME: Duration = Duration::from_millis(150);
const LOG_EVERY: Duration = Duration::from_secs(1);

/// A node on the simulated [`Bus`](super::Bus). It echoes what comes to port 10.
#[derive(Debug)]
pub struct Device {
    model: &'static str,
    serial: usize,
    dialect: Dialect,
    is_level_1_only: bool,
    node: Node,
    registers: Vec<u8>,
    saved: Vec<u8>,
    flash: Vec<u8>,
    is_bootloader: bool,
    /// Set by a search that missed it.
    is_muted: bool,
    awake_at: Duration,
    next_log: Duration,
    outbox: VecDeque<Frame<'static>>,
    saves: u64,
}

impl Device {
    pub(super) fn new(
        model: &'static str,
        serial: usize,
        mac: Mac,
        dialect: Dialect,
        baud: u32,
    ) -> Self {
        let mut saved = vec![0; REGISTERS];
        saved[..4].copy_from_slice(&[0xcd, 0xcd, 0x07, 0x01]);
        (saved[MAC], saved[LOGGING]) = (mac.0, u8::from(mac == Mac(0xfe)));
        saved[TEMPERATURE..].copy_from_slice(&36.5f32.to_le_bytes());
        let node = Node::new(Interface::new(dialect, Address::new(Scope::Local, Net(0), mac)))
            .with_baud(Baud::Single(baud));
        let mut device = Self {
            model,
            serial,
            dialect,
            is_level_1_only: false,
            node,
            registers: Vec::new(),
            saved,
            flash: Vec::new(),
            is_bootloader: false,
            is_muted: false,
            awake_at: Duration::ZERO,
            next_log: LOG_EVERY,
            outbox: VecDeque::new(),
            saves: 0,
        };
        device.boot(false);
        device
    }

    pub(super) fn level_1_only(self, is_level_1_only: bool) -> Self {
        Self { is_level_1_only, ..self }
    }

    /// Its registers as they stand.
    pub fn registers(&mut self) -> &mut [u8] {
        &mut self.registers
    }

    /// A range of its flash, if it has that and has ever been asked for any.
    pub fn flash(&self, address: u32, len: usize) -> Option<&[u8]> {
        self.flash.get(flash_range(address, len)?)
    }

    /// How often it has been told to save its registers.
    pub fn saves(&self) -> u64 {
        self.saves
    }

    /// Restarts it. It forgets its sequence numbers, and whatever was not saved.
    pub fn power_cycle(&mut self) {
        self.boot(false);
    }

    pub(super) fn mac(&self) -> Mac {
        self.node.interface().address().mac()
    }

    pub(super) fn baud(&self) -> Baud {
        self.node.baud()
    }

    fn info(&self) -> Info {
        let mode = if self.is_bootloader { " (bl)" } else { "" };
        Info::new(format!("M: {}{mode}; S: {:08x}; SW: sim", self.model, self.serial))
    }

    fn boot(&mut self, is_bootloader: bool) {
        (self.is_bootloader, self.is_muted) = (is_bootloader, false);
        self.registers.clone_from(&self.saved);
        let address = Address::new(Scope::Local, Net(0), Mac(self.saved[MAC]));
        self.node = Node::new(Interface::new(self.dialect, address))
            .with_baud(self.baud())
            .with_info(self.info());
    }

    pub(super) fn receive(&mut self, frame: &Frame<'_>, now: Duration) {
        let Ok(packet) = self.node.interface().format().decode(frame) else { return };
        let is_addressed = [self.mac(), Mac::BROADCAST].contains(&frame.dst());
        if !is_addressed
            || now < self.awake_at
            || (self.is_level_1_only && packet.header().level() != 1)
        {
            return;
        }
        match packet
            .header()
            .dst_port()
            .and_then(|port| Command::decode(self.dialect, port, packet.data()))
        {
            Some(Command::Info) => self.is_muted = false,
            Some(Command::Search(search)) => {
                self.is_muted = !search.matches(self.mac(), &self.info())
            }
            _ => {}
        }
        let mut delivered = None;
        self.node.receive(frame, now, |datagram| delivered.replace(datagram).is_none());
        let Some(Datagram { from, port: Some(port), data, .. }) = delivered else { return };
        let reply = match Command::decode(self.dialect, port, &data) {
            Some(_) if port == Port::REGISTERS && self.is_muted => return,
            Some(command) => {
                let result = self.execute(&command);
                command.reply(self.dialect, result.as_deref().ok_or(FAILED))
            }
            None if port == ECHO => data,
            None => return,
        };
        self.outbox.extend(self.node.frame(port, from, &reply));
        self.act(now);
    }

    fn execute(&mut self, command: &Command) -> Option<Vec<u8>> {
        if matches!(command.encode(self.dialect), (Port::FLASH, _)) {
            self.flash.resize(FLASH_SIZE, 0);
        }
        match *command {
            Command::Read { offset, len } => {
                return Some(self.registers.get(offset.into()..)?.get(..len.into())?.into());
            }
            Command::ReadDefault { offset, len } => {
                return Some(self.saved.get(offset.into()..)?.get(..len.into())?.into());
            }
            Command::ReadFlash { address, len } => {
                return Some(self.flash(address, len.into())?.into());
            }
            Command::Write { offset, ref data }
                if usize::from(offset) + data.len() <= REGISTERS =>
            {
                for (offset, &byte) in (usize::from(offset)..)
                    .zip(data)
                    .filter(|(offset, _)| WRITABLE.contains(offset))
                {
                    self.registers[offset] = byte;
                }
                self.registers.copy_within(TARGET..TARGET + 4, POSITION);
            }
            Command::Erase { address, len } if self.is_bootloader && address != FLASH_START => {
                let range = flash_range(address, len as usize)?;
                self.flash[range.start / PAGE * PAGE..range.end.next_multiple_of(PAGE)].fill(0xff);
            }
            Command::WriteFlash { address, ref data }
                if self.is_bootloader && data.len() % 8 == 0 =>
            {
                let target = Some(&mut self.flash[flash_range(address, data.len())?]);
                target
                    .filter(|target| target.iter().all(|&byte| byte == 0xff))?
                    .copy_from_slice(data);
            }
            _ => return None,
        }
        Some(Vec::new())
    }

    /// Carries out what was written to the action registers.
    fn act(&mut self, now: Duration) {
        let reboot = std::mem::take(&mut self.registers[REBOOT]);
        if std::mem::take(&mut self.registers[SAVE]) != 0 {
            self.saves += 1;
            self.saved.clone_from(&self.registers);
        }
        if reboot != 0 {
            self.boot(reboot == 1);
            self.awake_at = now + BOOT_TIME;
        }
    }

    fn is_logging(&self) -> bool {
        self.registers[LOGGING] == 1 && !self.is_bootloader
    }

    pub(super) fn poll(&mut self, now: Duration) -> Option<Frame<'static>> {
        if self.is_logging() && self.next_log <= now {
            self.next_log = now + LOG_EVERY;
            let (scope, from, mark) = if self.dialect == Dialect::V2 {
                (Scope::Level0, Port(0x40), "")
            } else {
                (Scope::Local, Port::LOG, "@")
            };
            let text = format!("{mark}\x1b[32mI:\x1b[0m up for {} s\n", now.as_secs());
            self.outbox.extend(self.node.frame(
                from,
                Address::new(scope, Net(0), Mac(0)).port(Port::LOG),
                text.as_bytes(),
            ));
        }
        match self.node.poll(now) {
            Some(Output::Frame(frame)) => Some(frame),
            _ => self.outbox.pop_front(),
        }
    }

    pub(super) fn deadline(&self) -> Option<Duration> {
        self.node.deadline().into_iter().chain(self.is_logging().then_some(self.next_log)).min()
    }
}

fn flash_range(address: u32, len: usize) -> Option<Range<usize>> {
    let start = address.checked_sub(FLASH_START)? as usize;
    Some(start..start.checked_add(len)?).filter(|range| range.end <= FLASH_SIZE)
}
