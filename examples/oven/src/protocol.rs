//! Step 2: which reply answers which request.

use wirestack_plugin::codec::Sliding;
use wirestack_plugin::middleware::{Protocol, Request, Route};
use wirestack_plugin::{Error, Result};

use crate::frame::{DONE, Frame, Frames, READ, REFUSED, WRITE};

#[derive(Debug, Clone)]
pub enum Ask {
    Read { register: u8 },
    Write { register: u8, value: u16 },
}

impl Request for Ask {
    /// Setting a value twice does no harm. A request such as "add a minute" must return false.
    fn is_repeatable(&self) -> bool {
        true
    }

    fn is_write(&self) -> bool {
        matches!(self, Self::Write { .. })
    }
}

#[derive(Clone, Default)]
pub struct OvenProtocol {
    last_id: u16,
}

impl Protocol for OvenProtocol {
    type Request = Ask;
    type Message = Frame;
    type Key = u16;
    type Decoder = Sliding<Frames>;

    fn decoder(&mut self) -> Self::Decoder {
        Sliding::new(Frames)
    }

    /// Each attempt gets a new id, so a late reply is never taken for that of another.
    fn key(&mut self, _: &Ask) -> Option<u16> {
        self.last_id = self.last_id.wrapping_add(1);
        Some(self.last_id)
    }

    fn encode(&mut self, ask: &Ask, key: Option<&u16>, out: &mut Vec<u8>) -> Result<()> {
        let id = key.copied().unwrap_or_default();
        let frame = match *ask {
            Ask::Read { register } => Frame { id, kind: READ, register, value: 0 },
            Ask::Write { register, value } => Frame { id, kind: WRITE, register, value },
        };
        out.extend(frame.to_bytes());
        Ok(())
    }

    fn route(&mut self, frame: Frame) -> Route<u16, Frame> {
        match frame.kind {
            DONE | REFUSED => Route::Reply(frame.id, frame),
            // Some adapters echo what we send.
            _ => Route::Ignore,
        }
    }

    fn failure(&self, _: &Ask, reply: &Frame) -> Option<Error> {
        (reply.kind == REFUSED).then(|| Error::refused(None, "the oven refused it"))
    }
}
