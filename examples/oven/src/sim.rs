//! Step 4: an oven that speaks real bytes.

use wirestack_plugin::codec::Sliding;
use wirestack_plugin::transport::sim::{Inbox, Peer, Simulator, Wire};

use crate::frame::{DONE, Frame, Frames, READ, REFUSED, WRITE};

pub struct SimulatedOven {
    inbox: Inbox<Sliding<Frames>, Frame>,
    pub registers: [u16; 3],
}

impl Default for SimulatedOven {
    fn default() -> Self {
        let inbox = Inbox::new(Sliding::new(Frames), |frame, _| Some(frame));
        Self { inbox, registers: [21, 180, 0] }
    }
}

impl SimulatedOven {
    fn answer(&mut self, request: Frame) -> Vec<u8> {
        let reply = match (request.kind, self.registers.get_mut(usize::from(request.register))) {
            (READ, Some(held)) => Frame { kind: DONE, value: *held, ..request },
            (WRITE, Some(held)) if request.register != 0 => {
                *held = request.value;
                Frame { kind: DONE, ..request }
            }
            _ => Frame { kind: REFUSED, ..request },
        };
        reply.to_bytes()
    }
}

impl Simulator for SimulatedOven {
    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        for request in self.inbox.receive(peer, bytes, wire) {
            wire.send(peer, self.answer(request));
        }
    }

    fn wake(&mut self, wire: &mut Wire) {
        for (peer, request) in self.inbox.wake(wire) {
            wire.send(peer, self.answer(request));
        }
    }

    fn disconnect(&mut self, peer: Peer) {
        self.inbox.disconnect(peer);
    }
}
