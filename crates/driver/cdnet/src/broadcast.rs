//! One request to many nodes.

use tokio::time::{Instant, timeout_at};
use wirestack_cdnet::{Address, Dialect, Header, Port, Role, Scope, Traffic};
use wirestack_core::{Error, Result};
use wirestack_middleware::Event;

use crate::{Client, exchange::no_source_port, protocol::Request};

/// Bounds the memory that a babbling line can take.
const MAX_ANSWERS: usize = 1024;

/// What one node has answered to a [broadcast](Client::broadcast).
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Answer {
    /// The node's own address.
    pub node: Address,
    /// The whole data of its reply.
    pub data: Vec<u8>,
}

impl Client {
    /// Sends data once to this client's address, and returns the answers of all who hear it. The
    /// address may be MAC `ff`, a multicast group, or a MAC that several nodes also listen to.
    ///
    /// It listens until the bus has been without an answer for a tenth of the timeout, or 200 ms.
    ///
    /// # Errors
    /// [`Error::Input`] unless the client [has a dialect](Self::with_dialect).
    pub async fn broadcast(&self, port: Port, data: &[u8]) -> Result<Vec<Answer>> {
        let dialect = self.dialect.ok_or_else(|| self.needs_dialect())?;
        let interface = self.interface.clone().with_dialect(dialect);
        let asked =
            interface.packet(self.lone_source_port(dialect)?, self.node.port(port), data)?;
        let mut events = self.events();
        self.stack.send(Request::unanswered(interface.format().encode(&asked)?)).await?;

        let mut answers = Vec::new();
        let mut traffic = Traffic::new(interface.format());
        let mut end = Instant::now() + self.probe_timeout(1);
        while answers.len() < MAX_ANSWERS
            && let Ok(Some(event)) = timeout_at(end, events.recv()).await
        {
            let Event::Message(frame) = event else { continue };
            let Ok(packet) = interface.format().decode(&frame) else { continue };
            let header = packet.header();
            let is_answer = frame.dst() == self.own_mac()
                && header.dst_port() == asked.header().src_port()
                && (header == Header::Reply || header.src_port() == Some(port))
                && !matches!(traffic.observe(&frame).role, Role::Log(_));
            if is_answer {
                let node = packet.source(interface.address().net());
                // A node that keeps sending must not keep this call from ending.
                if answers.iter().all(|earlier: &Answer| earlier.node != node) {
                    end = Instant::now() + self.probe_timeout(1);
                }
                answers.push(Answer { node, data: packet.data().into() });
            }
        }
        Ok(answers)
    }

    /// The source port for a message that is outside the order of requests and replies.
    pub(crate) fn lone_source_port(&self, dialect: Dialect) -> Result<Port> {
        match self.source_port {
            Some(_) if dialect != Dialect::V2 && self.node.scope() == Scope::Level0 => {
                Err(no_source_port(dialect))
            }
            // This one is safe in every dialect, for every port.
            chosen => Ok(chosen.unwrap_or(Port(0x41))),
        }
    }

    pub(crate) fn needs_dialect(&self) -> Error {
        Error::input(format!(
            "other dialects would misread it, so give the `dialect` for {}",
            self.node
        ))
    }
}
