//! Logs, on port 9.

use wirestack_cdnet::{Dialect, Format, Frame, Mac, Port};
use wirestack_middleware::Events;

use crate::Client;

/// The command byte before the text of a v0 or v1 log.
const REPORT: u8 = 0x40;

/// A piece of a node's log. It need not end at a line end, and may hold colour codes.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Log {
    /// The sender.
    pub node: Mac,
    /// The text, whose encoding is not known.
    pub text: Vec<u8>,
}

impl Client {
    /// Subscribes to the logs of every node on the bus, in any dialect. A node logs while its
    /// register `dbg_en` is 1. Logs come only while [connected](Self::connect).
    pub fn logs(&self) -> Events<Log> {
        let own = self.own_mac();
        self.events().filter_messages(move |frame| log(&frame).filter(|log| log.node != own))
    }
}

fn log(frame: &Frame<'_>) -> Option<Log> {
    [Dialect::V0, Dialect::V1, Dialect::V2].into_iter().find_map(|dialect| {
        let packet = Format::from(dialect)
            .decode(frame)
            .ok()
            .filter(|packet| packet.header().dst_port() == Some(Port::LOG))?;
        let text = if dialect == Dialect::V2 {
            packet.data()
        } else {
            packet.data().strip_prefix(&[REPORT])?
        };
        Some(Log { node: frame.src(), text: text.into() })
    })
}
