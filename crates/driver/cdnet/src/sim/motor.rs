//! The control loop of a simulated motor: it moves, and samples its waveforms.

use std::time::Duration;

use super::firmware::Firmware;

/// The data of a v2 packet at level 0.
const MAX_PACKET: usize = 251;
/// With so many frames waiting for the line, the node has no buffer left and stops sampling. It
/// goes on once nearly all have left.
const BUFFERS: usize = 16;
const NEARLY_EMPTY: usize = 2;

#[derive(Debug)]
pub(super) struct Motor {
    loops_per_second: f64,
    /// If set, it goes back and forth between zero and this.
    shuttle: Option<i32>,
    loops: u64,
    position: f64,
    velocity: f64,
    /// For each waveform, the packet that is being filled.
    packets: Vec<Vec<u8>>,
    is_out_of_buffers: bool,
}

impl Motor {
    pub(super) fn new(loops_per_second: u32, shuttle: Option<i32>) -> Self {
        Self {
            loops_per_second: loops_per_second.into(),
            shuttle,
            loops: 0,
            position: 0.0,
            velocity: 0.0,
            packets: Vec::new(),
            is_out_of_buffers: false,
        }
    }

    /// Takes the present place for zero.
    pub(super) fn set_home(&mut self) {
        self.position = 0.0;
        self.velocity = 0.0;
    }

    pub(super) fn is_streaming(firmware: &Firmware, memory: &[u8]) -> bool {
        (0..firmware.waveforms.len()).any(|plot| is_on(firmware, memory, plot))
    }

    /// Runs the loop until `now`, and returns each packet that it fills, with the number of its plot.
    /// `waiting` is how many frames have yet to leave.
    pub(super) fn run(
        &mut self,
        firmware: &Firmware,
        memory: &mut [u8],
        now: Duration,
        waiting: usize,
    ) -> Vec<(u8, Vec<u8>)> {
        let end = (now.as_secs_f64() * self.loops_per_second) as u64;
        let mut filled = Vec::new();
        self.packets.resize(firmware.waveforms.len(), Vec::new());
        self.is_out_of_buffers &= waiting > NEARLY_EMPTY;
        while self.loops < end {
            self.loops += 1;
            let is_moving = self.step(firmware, memory);
            for plot in 0..firmware.waveforms.len() {
                filled.extend(self.sample(firmware, memory, plot));
            }
            self.is_out_of_buffers |= waiting + filled.len() >= BUFFERS;
            if !is_moving && !Self::is_streaming(firmware, memory) {
                self.loops = end;
            }
        }
        filled
    }

    /// Takes a motor without a speed to its target.
    pub(super) fn jump(&mut self, firmware: &Firmware, memory: &mut [u8]) {
        if is_driven(firmware, memory) && firmware.speed.get(memory) <= 0.0 {
            self.position = firmware.target.get(memory);
            self.velocity = 0.0;
        }
        self.show(firmware, memory, self.velocity != 0.0);
    }

    /// One pass of a trapezoid planner. It returns whether the motor is on its way.
    fn step(&mut self, firmware: &Firmware, memory: &mut [u8]) -> bool {
        let top_speed = firmware.speed.get(memory);
        let mut target = firmware.target.get(memory);
        if let Some(far) = self.shuttle.filter(|_| target == self.position) {
            target = if target == 0.0 { far.into() } else { 0.0 };
            firmware.target.set(memory, target);
        }
        let distance = target - self.position;
        if !is_driven(firmware, memory) || top_speed <= 0.0 || distance == 0.0 {
            if std::mem::take(&mut self.velocity) != 0.0 {
                self.show(firmware, memory, false);
            }
            return false;
        }
        let time = 1.0 / self.loops_per_second;
        let acceleration = Some(firmware.acceleration.get(memory)).filter(|&given| given > 0.0);
        let acceleration = acceleration.unwrap_or(f64::INFINITY);
        // The fastest that still lets it brake in time.
        let wanted = (2.0 * acceleration * distance.abs()).sqrt().min(top_speed).copysign(distance);
        self.velocity += (wanted - self.velocity).clamp(-acceleration * time, acceleration * time);
        if (self.velocity * time / distance) >= 1.0 {
            self.position = target;
            self.velocity = 0.0;
        } else {
            self.position += self.velocity * time;
        }
        self.show(firmware, memory, self.position != target);
        true
    }

    fn show(&self, firmware: &Firmware, memory: &mut [u8], is_moving: bool) {
        firmware.position.set(memory, self.position);
        firmware.velocity.set(memory, self.velocity);
        firmware.is_moving.set(memory, u8::from(is_moving).into());
        if is_moving || self.position == firmware.target.get(memory) && is_driven(firmware, memory)
        {
            firmware.planned_position.set(memory, self.position);
        }
    }

    /// Adds a sample to the packet of a plot, and returns that packet if it is then full.
    fn sample(&mut self, firmware: &Firmware, memory: &[u8], plot: usize) -> Option<(u8, Vec<u8>)> {
        let (waveform, list, _) = &firmware.waveforms[plot];
        let packet = &mut self.packets[plot];
        if !is_on(firmware, memory, plot) || self.is_out_of_buffers {
            packet.clear();
            return None;
        }
        if !self.loops.is_multiple_of(waveform.step().unwrap_or(1).into()) {
            return None;
        }
        let ranges = Some(list.ranges(memory)).filter(|ranges| !ranges.is_empty())?;
        let counter = &self.loops.to_le_bytes()[..waveform.counter_size()];
        if packet.is_empty() && waveform.step().is_some() {
            packet.extend(counter);
        }
        let before = packet.len();
        if waveform.step().is_none() {
            packet.extend(counter);
        }
        packet.extend(ranges.into_iter().flat_map(|range| &memory[range]));
        let is_full = match firmware.threshold.0 {
            Some(_) => 1 + packet.len() >= firmware.threshold.get(memory) as usize,
            // Older dialects need two more bytes before it.
            None => 2 * packet.len() - before > MAX_PACKET - 2,
        };
        is_full.then(|| (waveform.index(), std::mem::take(packet)))
    }
}

fn is_driven(firmware: &Firmware, memory: &[u8]) -> bool {
    firmware.drive.0.is_none() || firmware.drive.get(memory) != 0.0
}

fn is_on(firmware: &Firmware, memory: &[u8], plot: usize) -> bool {
    let waveform = &firmware.waveforms[plot].0;
    memory[usize::from(waveform.switch().offset())] >> waveform.index() & 1 == 1
}
