//! A simulated bus with units 1 and 2. Each has 100 registers, and register N starts as 100 × unit + N.

use wirestack_plugin::codec::Sliding;
use wirestack_plugin::transport::sim::{Inbox, Peer, Simulator, Wire};

use crate::frame::{self, Side};

const ILLEGAL_ADDRESS: u8 = 2;
const ILLEGAL_VALUE: u8 = 3;

/// The bus. Its fields are open so that tests can see what a client has really done.
pub struct Bus {
    inbox: Inbox<Sliding<Side>, Vec<u8>>,
    /// The registers of unit 1 and of unit 2.
    pub units: [Vec<u16>; 2],
    /// How many writes have set the last register of a unit, which stands for an action.
    pub actions: u64,
}

impl Default for Bus {
    fn default() -> Self {
        Self {
            inbox: Inbox::new(Sliding::new(Side::Host), |body, _| Some(body.to_vec())),
            units: [(100..200).collect(), (200..300).collect()],
            actions: 0,
        }
    }
}

impl Bus {
    /// Carries out a request, and returns the data of its reply or an exception code.
    fn execute(&mut self, unit: usize, function: u8, data: &[u8]) -> Result<Vec<u8>, u8> {
        let word = |bytes: &[u8]| u16::from_be_bytes([bytes[0], bytes[1]]);
        let start = usize::from(word(data));
        let (count, values) = match function {
            6 => (1, &data[2..]),
            _ => (usize::from(word(&data[2..])), data.get(5..).unwrap_or_default()),
        };
        if !(1..=125).contains(&count) || (function != 3 && values.len() != 2 * count) {
            return Err(ILLEGAL_VALUE);
        }
        let is_action = start + count == self.units[unit].len();
        let registers = self.units[unit].get_mut(start..start + count).ok_or(ILLEGAL_ADDRESS)?;
        if function == 3 {
            let bytes = registers.iter().flat_map(|register| register.to_be_bytes());
            return Ok([2 * count as u8].into_iter().chain(bytes).collect());
        }
        for (register, value) in registers.iter_mut().zip(values.chunks(2)) {
            *register = word(value);
        }
        self.actions += u64::from(is_action);
        Ok(data[..4].into())
    }

    fn answer(&mut self, peer: Peer, request: &[u8], wire: &mut Wire) {
        let [unit @ (1 | 2), function, ref data @ ..] = *request else { return };
        let body = match self.execute(usize::from(unit - 1), function, data) {
            Ok(reply) => [vec![unit, function], reply].concat(),
            Err(code) => vec![unit, function | 0x80, code],
        };
        let mut bytes = Vec::new();
        if frame::encode(&body, &mut bytes).is_ok() {
            wire.send(peer, bytes);
        }
    }
}

impl Simulator for Bus {
    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        for request in self.inbox.receive(peer, bytes, wire) {
            self.answer(peer, &request, wire);
        }
    }

    fn disconnect(&mut self, peer: Peer) {
        self.inbox.disconnect(peer);
    }

    fn wake(&mut self, wire: &mut Wire) {
        for (peer, request) in self.inbox.wake(wire) {
            self.answer(peer, &request, wire);
        }
    }
}
