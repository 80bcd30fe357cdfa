//! Where a simulated firmware keeps things. With a map, registers get their jobs by their names.

use std::ops::Range;

use wirestack_cdnet::{Register, RegisterMap, Waveform};

/// Without a map, the position and the temperature end the registers.
const LIVE: Range<usize> = 0x400..0x408;
/// The magic code, the version and the source of the settings.
const HEAD: Range<usize> = 0..5;
const SPEED: f64 = 20_000.0;
const ACCELERATION: f64 = 200_000.0;

/// A register with a job. It may be missing, and then reads as zero.
#[derive(Debug, Clone, Default)]
pub(super) struct Slot(pub(super) Option<Register>);

impl Slot {
    pub(super) fn get(&self, memory: &[u8]) -> f64 {
        let value =
            self.0.as_ref().and_then(|register| register.decode(&memory[register.span()]).ok());
        value.and_then(|value| value.as_f64()).unwrap_or(0.0)
    }

    /// A value that the register has no room for is lost.
    pub(super) fn set(&self, memory: &mut [u8], value: f64) {
        let Some(register) = &self.0 else { return };
        let value = if register.bounds().is_some() { value.round() + 0.0 } else { value };
        if let Ok(bytes) = register.encode(&value.to_string()) {
            memory[register.span()].copy_from_slice(&bytes);
        }
    }

    /// The ranges that a register of (offset, size) pairs lists, as far as they exist.
    pub(super) fn ranges(&self, memory: &[u8]) -> Vec<Range<usize>> {
        let list = self.0.as_ref().and_then(|list| list.decode_ranges(&memory[list.span()]).ok());
        list.into_iter().flatten().filter(|range| range.end <= memory.len()).collect()
    }

    fn set_ranges(&self, memory: &mut [u8], ranges: &[Range<usize>]) {
        if let Some((list, Ok(bytes))) =
            self.0.as_ref().map(|list| (list, list.encode_ranges(ranges)))
        {
            memory[list.span()].copy_from_slice(&bytes);
        }
    }
}

#[derive(Debug)]
pub(super) struct Firmware {
    size: usize,
    read_only: Vec<Range<usize>>,
    /// Registers that go back to zero once they have been acted on.
    pub(super) self_clearing: Vec<Range<usize>>,
    pub(super) mac: Slot,
    pub(super) logging: Slot,
    pub(super) home: Slot,
    pub(super) drive: Slot,
    pub(super) target: Slot,
    pub(super) speed: Slot,
    pub(super) acceleration: Slot,
    pub(super) position: Slot,
    pub(super) planned_position: Slot,
    pub(super) velocity: Slot,
    pub(super) is_moving: Slot,
    temperature: Slot,
    pub(super) quick_set: Slot,
    pub(super) quick_return: Slot,
    pub(super) quick_read: Slot,
    pub(super) quick_slice: Slot,
    pub(super) threshold: Slot,
    /// Each with its list, and the ranges that this holds at first.
    pub(super) waveforms: Vec<(Waveform, Slot, Vec<Range<usize>>)>,
}

impl Firmware {
    pub(super) fn new(map: &RegisterMap) -> Self {
        // A name with a colon is the place that the job has without a map, unless the map uses that otherwise.
        let slot = |names: &[&str]| {
            let is_free = |place: &Register| {
                let (own, others) = (place.span(), map.registers().iter().map(Register::span));
                others
                    .into_iter()
                    .all(|other| other == own || other.end <= own.start || own.end <= other.start)
            };
            Slot(names.iter().filter_map(|name| map.resolve(name).ok()).find(is_free))
        };
        let registers = || map.registers().iter();
        let is_live =
            |register: &&Register| !map.is_in_write_group(register) && !map.is_action(register);
        let waveform = |waveform: Waveform| {
            let ranges = first_ranges(&waveform, map);
            (waveform.clone(), Slot(waveform.list().cloned()), ranges)
        };
        let waveforms = (0..map.waveform_count()).filter_map(|index| map.waveform(index).ok());
        Self {
            size: registers().map(|register| register.span().end).fold(LIVE.end, usize::max),
            read_only: registers()
                .filter(is_live)
                .map(Register::span)
                .chain([HEAD, LIVE])
                .collect(),
            self_clearing: registers()
                .filter(|register| map.is_only_action(register))
                .map(Register::span)
                .collect(),
            mac: slot(&["bus_cfg_mac", "mac", "0x0c:u8"]),
            logging: slot(&["dbg_en", "0x14:u8"]),
            home: slot(&["set_home"]),
            drive: slot(&["state"]),
            target: slot(&["tp_pos", "tc_pos", "target", "0x20:i32"]),
            speed: slot(&["tp_speed", "tc_speed", "speed"]),
            acceleration: slot(&["tp_accel", "tc_accel", "acceleration"]),
            position: slot(&["cur_pos", "sen_pos", "position", "0x400:i32"]),
            planned_position: slot(&["cal_pos"]),
            velocity: slot(&["tp_vel_out", "tc_vc", "velocity"]),
            is_moving: slot(&["tp_state", "tc_state"]),
            temperature: slot(&["temperature", "0x404:f32"]),
            quick_set: slot(&["qxchg_set"]),
            quick_return: slot(&["qxchg_ret"]),
            quick_read: slot(&["qxchg_ro"]),
            quick_slice: slot(&["qxchg_mcast"]),
            threshold: slot(&["dbg_raw_th"]),
            waveforms: waveforms.map(waveform).collect(),
        }
    }

    /// The values that are built in. A motor with a drive to switch on, or one that `shuttles`, also
    /// has a speed. Any other is at its target at once.
    pub(super) fn defaults(&self, shuttles: bool) -> Vec<u8> {
        let mut memory = vec![0; self.size];
        memory[..4].copy_from_slice(&[0xcd, 0xcd, 0x07, 0x01]);
        self.mac.set(&mut memory, 254.0);
        self.temperature.set(&mut memory, 36.5);
        self.threshold.set(&mut memory, 200.0);
        if shuttles || self.drive.0.is_some() {
            self.speed.set(&mut memory, SPEED);
            self.acceleration.set(&mut memory, ACCELERATION);
        }
        self.drive.set(&mut memory, u8::from(shuttles).into());
        let joined = |slots: &[&Slot]| {
            Register::joined_ranges(
                &slots.iter().filter_map(|slot| slot.0.clone()).collect::<Vec<_>>(),
            )
        };
        self.quick_set
            .set_ranges(&mut memory, &joined(&[&self.target, &self.speed, &self.acceleration]));
        self.quick_return.set_ranges(&mut memory, &joined(&[&self.position, &self.velocity]));
        for (_, list, ranges) in &self.waveforms {
            list.set_ranges(&mut memory, ranges);
        }
        memory
    }

    /// Like real firmware, it passes over read-only bytes without a word.
    pub(super) fn write(&self, memory: &mut [u8], start: usize, data: &[u8]) {
        for (offset, &byte) in (start..memory.len()).zip(data) {
            if !self.read_only.iter().any(|range| range.contains(&offset)) {
                memory[offset] = byte;
            }
        }
    }
}

/// An older map describes the firmware's own list, and has labels that need not be registers. A
/// newer one leaves the list to the host, so the simulator's begins empty, to catch a host that forgets.
fn first_ranges(waveform: &Waveform, map: &RegisterMap) -> Vec<Range<usize>> {
    let mut ranges: Vec<Range<usize>> = Vec::new();
    for (label, place) in
        waveform.labels().zip(waveform.places()).filter(|_| waveform.ranges().is_none())
    {
        let named = map.resolve(label).ok().filter(|register| register.size() == place.len());
        // What has no name lies behind the value before it, or else in unused memory.
        let unnamed = ranges.last().map_or(LIVE.start - 0x40, |last| last.end);
        let start = named.map_or(unnamed, |register| register.span().start);
        match ranges.last_mut() {
            Some(last) if last.end == start => last.end += place.len(),
            _ => ranges.push(start..start + place.len()),
        }
    }
    ranges
}
