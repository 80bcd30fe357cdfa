//! Quick exchange, on port 6: one packet sets some registers and returns others.

use std::ops::Range;

use wirestack_cdnet::{Dialect, Port, Register};
use wirestack_core::{Error, Result, text::quoted};
use wirestack_plugin::Json;

use crate::{
    Client,
    protocol::{Attempts, refusal},
    registers::TRANSFER,
};

/// The registers that list which bytes are set, and which are returned.
const SET_LIST: &str = "qxchg_set";
const RETURN_LIST: &str = "qxchg_ret";
/// Before v2, the data begins with this command.
const SET_AND_RETURN: u8 = 0x20;

/// Sets and reads a node's registers in one round trip, as a motion controller does.
///
/// The packet holds no names: the node pours its bytes into whatever its lists say. So make a new
/// one of these after a reboot, or after anyone has changed the lists.
///
/// ```
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> wirestack_driver_cdnet::Result<()> {
/// # let map = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../examples/motor.json5");
/// let motor = wirestack_driver_cdnet::Client::open(&format!("cdnet+sim://?map={map}"))?;
/// let axis = motor.quick_exchange().await?;
/// axis.exchange(&[("target", "1000")]).await?;
/// assert_eq!(axis.exchange(&[]).await?[0], ("position", 1000.into()));
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct QuickExchange {
    client: Client,
    /// Each with its place in a request, or in a reply.
    inputs: Vec<(usize, Register)>,
    outputs: Vec<(usize, Register)>,
    reply_size: usize,
}

impl Client {
    /// Prepares quick exchanges by the lists that the node has now. It changes nothing.
    ///
    /// # Errors
    /// [`Error::Input`] unless the map has `qxchg_set` and `qxchg_ret`.
    pub async fn quick_exchange(&self) -> Result<QuickExchange> {
        let lists = [self.map.resolve(SET_LIST)?, self.map.resolve(RETURN_LIST)?];
        let held = self.read_each(&lists).await?;
        let returned = lists[1].decode_ranges(&held[1])?;
        Ok(QuickExchange {
            client: self.clone(),
            inputs: self.registers_in(&lists[0].decode_ranges(&held[0])?),
            outputs: self.registers_in(&returned),
            reply_size: returned.iter().map(Range::len).sum(),
        })
    }

    /// Writes the node's lists so that an exchange sets `inputs` and returns `outputs`, and prepares
    /// such exchanges. The lists last until the node reboots, unless its settings are saved.
    pub async fn set_up_quick_exchange(
        &self,
        inputs: &[&str],
        outputs: &[&str],
    ) -> Result<QuickExchange> {
        let plan = |list: &str, names: &[&str]| {
            let list = self.map.resolve(list)?;
            let registers: Vec<_> =
                names.iter().map(|name| self.map.resolve(name)).collect::<Result<_>>()?;
            let mut size = 0;
            let mut placed = Vec::new();
            for register in &registers {
                placed.push((size, register.clone()));
                size += register.size();
            }
            if size > TRANSFER {
                return Err(Error::input(format!(
                    "a packet has room for {TRANSFER} bytes, not {size}"
                )));
            }
            let bytes = list.encode_ranges(&Register::joined_ranges(&registers))?;
            Ok((list, bytes, placed, size))
        };
        let (set_list, set_bytes, inputs, _) = plan(SET_LIST, inputs)?;
        let (return_list, return_bytes, outputs, reply_size) = plan(RETURN_LIST, outputs)?;
        self.write_register(&set_list, &set_bytes).await?;
        let written = self.write_register(&return_list, &return_bytes).await;
        written.map_err(|error| error.after_change(format_args!("`{SET_LIST}` was written")))?;
        Ok(QuickExchange { client: self.clone(), inputs, outputs, reply_size })
    }

    /// The map's registers that lie whole in `ranges`, each with its place once those are joined.
    fn registers_in(&self, ranges: &[Range<usize>]) -> Vec<(usize, Register)> {
        let mut found = Vec::new();
        let mut start = 0;
        for range in ranges {
            for register in self.map.registers() {
                let span = register.span();
                if range.start <= span.start && span.end <= range.end {
                    found.push((start + span.start - range.start, register.clone()));
                }
            }
            start += range.len();
        }
        found
    }
}

impl QuickExchange {
    /// The names of the registers that it can set, in order.
    pub fn inputs(&self) -> impl Iterator<Item = &str> {
        self.inputs.iter().map(|(_, register)| register.name())
    }

    /// The names of the registers that it returns, in order.
    pub fn outputs(&self) -> impl Iterator<Item = &str> {
        self.outputs.iter().map(|(_, register)| register.name())
    }

    /// Sets registers, given by name with their values as a person types them, and returns the
    /// outputs. Only the last inputs can be left out, and with none it just reads.
    ///
    /// # Errors
    /// A request that sets something is sent once and confirmed by its reply alone. Without a sound
    /// reply, it ends as [`Error::OutcomeUnknown`].
    pub async fn exchange(&self, values: &[(&str, &str)]) -> Result<Vec<(&str, Json)>> {
        let data = self.encode(values)?;
        let attempts = if data.is_empty() { Attempts::Usual } else { Attempts::NeverRepeat };
        let request = |dialect| match dialect {
            Dialect::V2 => data.clone(),
            _ => [&[SET_AND_RETURN], &data[..]].concat(),
        };
        let (dialect, reply) =
            self.client.request_with(Port::QUICK_EXCHANGE, request, attempts).await?;
        let status_mask = if dialect == Dialect::V0 { 0x7f } else { 0x0f };
        let body = match reply.split_first().filter(|_| dialect != Dialect::V2) {
            Some((status, _)) if status & status_mask != 0 => {
                return Err(refusal(self.client.node, status & status_mask));
            }
            Some((_, body)) => body,
            None => &reply,
        };
        if body.len() != self.reply_size {
            let error = Error::damaged(format!(
                "the reply has {} bytes, not {}; the node has failed, or its lists have changed",
                body.len(),
                self.reply_size
            ));
            return Err(if data.is_empty() { error } else { error.unconfirmed() });
        }
        let mut outputs = Vec::new();
        for (place, register) in &self.outputs {
            outputs.push((register.name(), register.decode(&body[*place..][..register.size()])?));
        }
        Ok(outputs)
    }

    fn encode(&self, values: &[(&str, &str)]) -> Result<Vec<u8>> {
        let mut data = Vec::new();
        let mut used = 0;
        for (place, register) in &self.inputs {
            let given = values.iter().find(|(name, _)| *name == register.name());
            // Bytes that the map does not name end the list too, since we have no value for them.
            let Some((name, value)) = given.filter(|_| *place == data.len()) else { break };
            data.extend(register.encode(value).map_err(|error| error.at(quoted(name)))?);
            used += 1;
        }
        if used == values.len() {
            return Ok(data);
        }
        Err(Error::input(format!(
            "the node's quick exchange sets {}; give each at most once, and leave out only the last ones",
            self.inputs().collect::<Vec<_>>().join(", ")
        )))
    }
}
