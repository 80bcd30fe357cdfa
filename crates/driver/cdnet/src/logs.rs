//! Logs, on port 9.

use std::sync::Arc;

use wirestack_cdnet::{Mac, Role, Traffic};
use wirestack_middleware::Events;

use crate::{Client, lock};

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
        let mut traffic = self.traffic();
        let peers = Arc::downgrade(&self.peers);
        let own = self.own_mac();
        let net = self.interface.address().net();
        self.events().filter_messages(move |frame| {
            // The replies to our own requests never get here, so what they showed is looked up.
            let peer =
                peers.upgrade().and_then(|peers| lock(&peers).get(&(net, frame.src())).cloned());
            if let Some(dialect) =
                peer.and_then(|peer| Some(peer.turn.try_lock().ok()?.identity.as_ref()?.dialect))
            {
                traffic.set_dialect(frame.src(), dialect);
            }
            match traffic.observe(&frame).role {
                Role::Log(text) if frame.src() != own => Some(Log { node: frame.src(), text }),
                _ => None,
            }
        })
    }

    /// A listener that knows what this client has been told of its node.
    pub(crate) fn traffic(&self) -> Traffic {
        let mut traffic = Traffic::new(self.interface.format());
        if let Some(dialect) = self.dialect {
            traffic.set_dialect(self.node.mac(), dialect);
        }
        traffic
    }
}
