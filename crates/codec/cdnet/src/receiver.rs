//! The receiving half of port 0, with the reassembly of level 2 messages.

use crate::{Fragment, Header, Packet, sender::NUMBERS};

/// What one peer has sent so far.
#[derive(Debug)]
pub(crate) struct Receiver {
    /// The only number that is taken next.
    pub(crate) expected: u8,
    partial: Option<Vec<u8>>,
}

impl Receiver {
    pub(crate) fn new(expected: u8) -> Self {
        Self { expected, partial: None }
    }

    /// Takes a numbered packet if it is the next, and hands a whole message to `deliver`.
    ///
    /// A message that is too long, or that `deliver` refuses, does not use up its number. So its
    /// sender tries again and in the end gets an error, and never takes it for delivered.
    pub(crate) fn take(
        &mut self,
        packet: &Packet<'_>,
        max_message: usize,
        deliver: impl FnOnce(&[u8]) -> bool,
    ) -> bool {
        if packet.header().sequence().is_none_or(|sequence| sequence.number != self.expected) {
            return false;
        }
        let data = packet.data();
        let is_taken = match (packet.header(), &mut self.partial) {
            (Header::Level2 { fragment: Fragment::First, .. }, partial) => {
                *partial = Some(data.into());
                true
            }
            (Header::Level2 { fragment: Fragment::More | Fragment::Last, .. }, None) => true,
            (Header::Level2 { fragment: Fragment::More | Fragment::Last, .. }, Some(message))
                if message.len() + data.len() > max_message =>
            {
                false
            }
            (Header::Level2 { fragment: Fragment::More, .. }, Some(message)) => {
                message.extend_from_slice(data);
                true
            }
            (Header::Level2 { fragment: Fragment::Last, .. }, Some(message)) => {
                let is_taken = deliver(&[message, data].concat());
                self.partial.take_if(|_| is_taken);
                is_taken
            }
            (header, partial) => {
                partial.take_if(|_| header.level() == 2);
                deliver(data)
            }
        };
        self.expected = (self.expected + u8::from(is_taken)) & NUMBERS;
        is_taken
    }
}
