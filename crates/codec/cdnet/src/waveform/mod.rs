//! Waveforms: registers that a node samples in its control loop, and sends unasked.

mod decoder;
mod parse;

use std::ops::Range;

use wirestack_core::{
    Error, Result,
    text::{self, quoted},
};

use crate::{Register, RegisterMap, number::Scalar};
pub use decoder::{Sample, WaveformDecoder};

/// The data of one packet, behind the longest local header.
const MAX_PACKET: usize = 249;

/// One plot of a [`RegisterMap`]: what a sample holds, and the registers that control it.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Waveform {
    index: u8,
    switch: Register,
    counter_label: String,
    counter: Scalar,
    /// Without a step, each sample has a counter of its own.
    step: Option<u32>,
    channels: Vec<Channel>,
    sample_size: usize,
    /// The register of (offset, size) pairs that says what the node samples.
    list: Option<Register>,
    /// What to put there. Older maps leave it as the firmware has it.
    ranges: Option<Vec<Range<usize>>>,
    formulas: Vec<String>,
}

#[derive(Debug, Clone, PartialEq, Eq)]
struct Channel {
    label: String,
    scalar: Scalar,
    /// Its first byte within a sample.
    place: usize,
}

impl Waveform {
    /// Its number, which is also its bit in the [`switch`](Self::switch).
    pub fn index(&self) -> u8 {
        self.index
    }

    /// The register of one byte whose bits turn the plots on.
    pub fn switch(&self) -> &Register {
        &self.switch
    }

    /// The name of the loop counter, such as `N`.
    pub fn counter_label(&self) -> &str {
        &self.counter_label
    }

    /// The bytes of the counter on the wire.
    pub fn counter_size(&self) -> usize {
        self.counter.size
    }

    /// How many loops pass from one sample to the next. It is `None` if each sample has its own counter.
    pub fn step(&self) -> Option<u32> {
        self.step
    }

    /// The names of the values in a sample.
    pub fn labels(&self) -> impl Iterator<Item = &str> {
        self.channels.iter().map(|channel| channel.label.as_str())
    }

    /// The place of each value within a sample, in bytes.
    pub fn places(&self) -> impl Iterator<Item = Range<usize>> {
        self.channels.iter().map(|channel| channel.place..channel.place + channel.scalar.size)
    }

    /// The bytes of one sample, without a counter.
    pub fn sample_size(&self) -> usize {
        self.sample_size
    }

    /// The register of (offset, size) pairs that says what the node samples, if the map has it.
    pub fn list(&self) -> Option<&Register> {
        self.list.as_ref()
    }

    /// The ranges of registers that must be put into the [`list`](Self::list). It is `None` for an
    /// older map, which describes what the firmware samples by itself.
    pub fn ranges(&self) -> Option<&[Range<usize>]> {
        self.ranges.as_deref()
    }

    /// The names of the map's formulas. They are JavaScript for cdbus_gui, and are not computed.
    pub fn formulas(&self) -> &[String] {
        &self.formulas
    }

    /// The same plot with other channels: some of its own, or any registers of `map`.
    ///
    /// # Errors
    /// [`Error::Input`] if a name is unknown, or if the node cannot sample so much.
    pub fn with_channels(mut self, map: &RegisterMap, names: &[&str]) -> Result<Self> {
        self.formulas.clear();
        let own =
            |name: &&str| self.channels.iter().find(|channel| channel.label == *name).cloned();
        let picked: Option<Vec<_>> = names.iter().map(own).collect();
        match picked.filter(|_| self.ranges.is_none()) {
            // The node goes on sending all that it would.
            Some(channels) => self.channels = channels,
            None if self.list.is_some() => self.sample_registers(map, names)?,
            None => {
                let stranger = names.iter().find(|name| own(name).is_none()).unwrap_or(&"");
                return Err(text::unknown("channel", stranger, self.labels()));
            }
        }
        self.checked()
    }

    /// Makes the samples consist of these registers.
    fn sample_registers(&mut self, map: &RegisterMap, names: &[&str]) -> Result<()> {
        let registers: Vec<_> =
            names.iter().map(|name| map.resolve_channel(name)).collect::<Result<_>>()?;
        self.channels.clear();
        self.sample_size = 0;
        for register in &registers {
            if self.sample_size + register.size() > MAX_PACKET {
                return Err(too_large());
            }
            let scalars = register.scalars();
            if scalars.is_empty() {
                return Err(Error::input(format!("{} holds no number", quoted(register.name()))));
            }
            self.channels.extend(scalars.into_iter().map(|(part, scalar)| Channel {
                place: self.sample_size + usize::from(part.offset() - register.offset()),
                label: part.name().into(),
                scalar,
            }));
            self.sample_size += register.size();
        }
        let ranges = Register::joined_ranges(&registers);
        if let Some(list) = &self.list {
            list.encode_ranges(&ranges)?;
        }
        self.ranges = Some(ranges);
        Ok(())
    }

    fn checked(self) -> Result<Self> {
        if self.channels.is_empty() {
            return Err(Error::input("it has no channel"));
        }
        // A node does not check this, and would overrun its buffer.
        if 1 + self.counter.size + self.sample_size > MAX_PACKET {
            return Err(too_large());
        }
        let mut labels: Vec<_> = self.labels().chain([self.counter_label()]).collect();
        labels.sort_unstable();
        match labels.windows(2).find(|pair| pair[0] == pair[1]) {
            Some(pair) => Err(Error::input(format!("{} is named twice", quoted(pair[0])))),
            None => Ok(self),
        }
    }

    /// Fails if a packet could overrun the node's buffer. Older firmware sends a packet only once
    /// it has `threshold` bytes, however far the last sample goes beyond that.
    pub fn check_threshold(&self, threshold: usize) -> Result<()> {
        let (head, each) = match self.step {
            Some(_) => (1 + self.counter.size, self.sample_size),
            None => (1, self.counter.size + self.sample_size),
        };
        let longest = head + threshold.saturating_sub(head).div_ceil(each).max(1) * each;
        if longest <= MAX_PACKET + 1 {
            return Ok(());
        }
        Err(Error::input(format!(
            "packets would have {longest} bytes, which overruns the node's buffer; pick fewer channels, or lower `dbg_raw_th`"
        )))
    }
}

fn too_large() -> Error {
    Error::input(format!("a sample does not fit a packet of {MAX_PACKET} bytes"))
}
