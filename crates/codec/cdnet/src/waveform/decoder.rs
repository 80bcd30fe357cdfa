//! From a node's packets to samples.

use wirestack_core::{Error, Result};

use super::Waveform;
use crate::{Dialect, Number, Packet, Port};

/// Added to the number of the plot, it is the source port in v2, and the first byte before that.
const TAG: u8 = 0x40;

/// The values of one pass of a node's control loop.
#[derive(Debug, Clone, Default, PartialEq)]
#[non_exhaustive]
pub struct Sample {
    /// The number of the loop. It starts as the node gives it, and then never wraps.
    pub counter: u64,
    /// How many samples are missing just before this one.
    pub lost_before: u64,
    /// One for each of the [labels](Waveform::labels).
    pub values: Vec<Number>,
}

impl Sample {
    /// Appends a line of CSV to `out`: the counter, and then the values.
    pub fn write_csv(&self, out: &mut String) {
        Number::Unsigned(self.counter).write_to(out);
        for value in &self.values {
            out.push(',');
            value.write_to(out);
        }
        out.push('\n');
    }
}

/// Turns the packets of one [`Waveform`] into samples, in constant memory.
///
/// Losses show as jumps of the counter. One that lasts longer than the counter takes to wrap, which
/// is 3 s for 16 bits at 20 kHz, is counted too short.
#[derive(Debug, Clone)]
pub struct WaveformDecoder {
    waveform: Waveform,
    dialect: Dialect,
    last_counter: Option<u64>,
    last_packet: Vec<u8>,
    /// Filled anew for each sample, so that decoding allocates nothing.
    sample: Sample,
}

impl WaveformDecoder {
    /// A decoder for a node that speaks `dialect`.
    pub fn new(waveform: Waveform, dialect: Dialect) -> Self {
        Self {
            waveform,
            dialect,
            last_counter: None,
            last_packet: Vec::new(),
            sample: Sample::default(),
        }
    }

    /// Hands `sink` the samples in a packet of the node. Other packets are passed over.
    ///
    /// # Errors
    /// [`Error::Damaged`] if the packet is not made of whole samples, as happens with the map of
    /// another firmware. None of its samples is then handed over.
    pub fn feed(&mut self, packet: &Packet<'_>, mut sink: impl FnMut(&Sample)) -> Result<()> {
        let Some(data) = self.own_data(packet) else { return Ok(()) };
        // A line that repeats a frame must not make the counter seem to have wrapped.
        if data == self.last_packet {
            return Ok(());
        }
        let counter_size = self.waveform.counter.size;
        let (head, each) = match self.waveform.step {
            Some(_) => (counter_size, self.waveform.sample_size),
            None => (0, counter_size + self.waveform.sample_size),
        };
        if data.len() < head + each || !(data.len() - head).is_multiple_of(each) {
            return Err(Error::damaged(format!(
                "a packet of {} bytes is not made of samples of {each}; the map may be for other firmware",
                data.len()
            )));
        }
        data.clone_into(&mut self.last_packet);
        for (index, bytes) in data[head..].chunks_exact(each).enumerate() {
            match (self.waveform.step, index) {
                (None, _) => self.move_to(bytes),
                (Some(_), 0) => self.move_to(data),
                (Some(step), _) => {
                    self.sample.counter = self.sample.counter.saturating_add(step.into());
                    self.sample.lost_before = 0;
                }
            }
            self.last_counter = Some(self.sample.counter);
            let bytes = &bytes[each - self.waveform.sample_size..];
            let channels = self.waveform.channels.iter();
            self.sample.values.clear();
            self.sample
                .values
                .extend(channels.map(|channel| channel.scalar.decode(&bytes[channel.place..])));
            sink(&self.sample);
        }
        Ok(())
    }

    fn own_data<'a>(&self, packet: &'a Packet<'_>) -> Option<&'a [u8]> {
        let tag = TAG + self.waveform.index;
        match self.dialect {
            _ if packet.header().dst_port() != Some(Port::WAVEFORM) => None,
            Dialect::V2 => {
                (packet.header().src_port() == Some(Port(tag.into()))).then(|| packet.data())
            }
            _ => packet.data().strip_prefix(&[tag]),
        }
    }

    /// Moves on to the counter at the start of `bytes`, which is taken to lie after the last.
    fn move_to(&mut self, bytes: &[u8]) {
        let wrapped = self.waveform.counter.decode(bytes).as_f64() as u64;
        let period = 1 << (8 * self.waveform.counter.size);
        let advance =
            self.last_counter.map(|last| wrapped.wrapping_sub(last).wrapping_sub(1) % period + 1);
        self.sample.counter = match self.last_counter.zip(advance) {
            Some((last, advance)) => last.saturating_add(advance),
            None => wrapped,
        };
        self.sample.lost_before = match advance.zip(self.waveform.step) {
            Some((advance, step)) => advance.div_ceil(step.into()) - 1,
            None => 0,
        };
    }
}
