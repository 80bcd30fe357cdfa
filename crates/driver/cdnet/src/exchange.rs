//! One request to one node, and making sure that the reply is to this request.
//!
//! A reply can come late, when its request has long been given up. It must not be taken for the
//! answer to a newer request, and there are two ways to prevent that.
//!
//! - Where the header has a source port, each request gets another one, and its reply comes back to
//!   that. A port whose reply may still come is kept out of use.
//! - Level 0 of v0 and v1 has no source port. There, [a fence](crate::fence) goes before any request
//!   that an older reply would fit.

use std::time::Duration;

use tokio::time::Instant;
use wirestack_cdnet::{Address, Command, Dialect, Frame, Port, Scope};
use wirestack_core::{Error, Result};

use crate::{
    Client,
    fence::ReplyLength,
    peer::{State, safe_ports},
    protocol::{Attempts, Expect, Request, refusal},
};

/// For so many timeouts after its request has ended, a late reply meets no other request.
const LATE_REPLY_TIMEOUTS: u32 = 10;
pub(crate) const LONGEST_FRAME: usize = 258;

/// How a node is reached.
#[derive(Debug, Clone, Copy)]
pub(crate) struct Way {
    pub(crate) dialect: Dialect,
    pub(crate) address: Address,
}

impl Way {
    fn has_anonymous_replies(self) -> bool {
        self.dialect != Dialect::V2 && self.address.scope() == Scope::Level0
    }
}

/// Something to send to a node.
struct Message<'a> {
    port: Port,
    data: Vec<u8>,
    /// What the data means, if that is known. It tells which replies fit.
    command: Option<&'a Command>,
}

impl<'a> Message<'a> {
    fn of(command: &'a Command, dialect: Dialect) -> Self {
        let (port, data) = command.encode(dialect);
        Self { port, data, command: Some(command) }
    }
}

impl Client {
    /// Sends a command and returns what follows the status in its reply. Nothing is read back.
    ///
    /// Queries and erases are repeated. Anything else is sent once, and without a reply its outcome
    /// is unknown.
    pub async fn command(&self, command: Command) -> Result<Vec<u8>> {
        if matches!(command, Command::WriteFlashQuietly { .. }) {
            return self.post(&command).await.map(|()| Vec::new());
        }
        let is_repeatable = command.is_query() || matches!(command, Command::Erase { .. });
        let attempts = if is_repeatable { Attempts::Usual } else { Attempts::NeverRepeat };
        self.run(command, attempts, None).await
    }

    /// Sends data to any port, once, and returns the whole data of the reply.
    pub async fn request(&self, port: Port, data: &[u8]) -> Result<Vec<u8>> {
        self.request_with(port, |_| data.into(), Attempts::NeverRepeat)
            .await
            .map(|(_, reply)| reply)
    }

    /// The same with data that depends on the node's dialect, which is returned with the reply.
    pub(crate) async fn request_with(
        &self,
        port: Port,
        data: impl FnOnce(Dialect) -> Vec<u8>,
        attempts: Attempts,
    ) -> Result<(Dialect, Vec<u8>)> {
        let peer = self.peer()?;
        let mut state = peer.turn.lock().await;
        let way = self.way(&mut state).await?;
        let message = Message { port, data: data(way.dialect), command: None };
        Ok((way.dialect, self.exchange(&mut state, way, &message, attempts, None).await?))
    }

    pub(crate) async fn run(
        &self,
        command: Command,
        attempts: Attempts,
        timeout: Option<Duration>,
    ) -> Result<Vec<u8>> {
        let peer = self.peer()?;
        let mut state = peer.turn.lock().await;
        let way = self.way(&mut state).await?;
        let message = Message::of(&command, way.dialect);
        if way.dialect != Dialect::V0 && matches!(message.port, Port::BAUD | Port::ADDRESS) {
            return Err(Error::input(format!(
                "{} speaks {}, which has no port {}; its address and baud rate are registers, so write those and then `save_conf`",
                self.node, way.dialect, message.port.0
            )));
        }
        let reply = self.exchange(&mut state, way, &message, attempts, timeout).await?;
        match command.parse_reply(way.dialect, &reply) {
            Some(Ok(body)) => Ok(body.into()),
            Some(Err(status)) => Err(refusal(self.node, status)),
            None => Err(Error::damaged("the reply does not fit the request")),
        }
    }

    /// Sends a command that gets no reply.
    async fn post(&self, command: &Command) -> Result<()> {
        let peer = self.peer()?;
        let mut state = peer.turn.lock().await;
        let way = self.way(&mut state).await?;
        self.emit(self.command_request(&mut state, way, command).await?.frame).await
    }

    /// The dialect that the node speaks. It probes for it if that is not known.
    pub(crate) async fn node_dialect(&self) -> Result<Dialect> {
        Ok(self.way(&mut *self.peer()?.turn.lock().await).await?.dialect)
    }

    /// How long the bus is kept free for a reply: two of the longest frames, and time to think.
    pub(crate) fn turn(&self) -> Duration {
        self.line_time(2 * LONGEST_FRAME) + self.stack.settings().timeout() / 80
    }

    /// The request for a command whose late reply would mislead nobody.
    pub(crate) async fn command_request(
        &self,
        state: &mut State,
        way: Way,
        command: &Command,
    ) -> Result<Request> {
        Ok(self.prepare(state, way, &Message::of(command, way.dialect)).await?.1)
    }

    /// Makes the request, and returns it with its source port.
    async fn prepare(
        &self,
        state: &mut State,
        way: Way,
        message: &Message<'_>,
    ) -> Result<(Port, Request)> {
        // A source port of the user's choice is only for their own data. Ours need a safe one.
        let chosen = self.source_port.filter(|_| message.command.is_none());
        let source = match chosen {
            Some(_) if way.has_anonymous_replies() => return Err(no_source_port(way.dialect)),
            Some(chosen) => chosen,
            None => {
                let range = safe_ports(way.dialect, way.address.scope(), message.port);
                state.ports.next(range, message.port).await
            }
        };
        let interface = self.interface.clone().with_dialect(way.dialect);
        let format = interface.format();
        let packet = interface.packet(source, way.address.port(message.port), &message.data)?;
        // A late answer to a probe or a fence is anonymous too, and could have the right length.
        let stale_info = state.identity.as_ref().filter(|_| message.port != Port::INFO);
        let request = Request {
            frame: format.encode(&packet)?,
            expect: Expect::Reply {
                format,
                command: message.command.cloned(),
                stale_info: stale_info.map(|identity| identity.info.clone()),
            },
            timeout: None,
            turn: Some(self.turn()),
            attempts: Attempts::Usual,
        };
        Ok((source, request))
    }

    /// Sends a message, and returns the whole data of its reply.
    async fn exchange(
        &self,
        state: &mut State,
        way: Way,
        message: &Message<'_>,
        attempts: Attempts,
        timeout: Option<Duration>,
    ) -> Result<Vec<u8>> {
        // An info text is known by its content, so it needs no fence.
        let is_anonymous = way.has_anonymous_replies() && message.command != Some(&Command::Info);
        let is_fenced = is_anonymous && self.fence_if_needed(state, way, message.command).await?;
        let (source, request) = self.prepare(state, way, message).await?;

        // This is noted before the request leaves, so that it also holds if the call is cancelled.
        let reply_length = ReplyLength::of(message.command);
        if is_anonymous {
            state.late_replies.add(reply_length);
        }
        let request = Request { attempts, timeout, ..request };
        let reply = self.send_from(state, source, message.port, request).await;
        let reply = reply.inspect_err(|error| self.doubt_dialect(state, error))?;
        let data = self.data_of(way.dialect, &reply)?;

        // A node answers in order, so a reply that is surely this request's shows that all earlier
        // ones have come. Only a success has a length to be sure by.
        let parsed = message.command.and_then(|command| command.parse_reply(way.dialect, &data));
        if is_fenced && reply_length != ReplyLength::Any && matches!(parsed, Some(Ok(_))) {
            state.late_replies.only(reply_length);
        }
        Ok(data)
    }

    /// Sends a request from the port `source` to the node's port `to`, and keeps `source` out of use
    /// for as long as a reply to it could still come.
    async fn send_from(
        &self,
        state: &mut State,
        source: Port,
        to: Port,
        request: Request,
    ) -> Result<Frame<'static>> {
        let usual_timeout = self.stack.settings().timeout();
        let first_attempt = request.timeout.unwrap_or(usual_timeout);
        let guard_interval = usual_timeout * LATE_REPLY_TIMEOUTS;
        // If the call is cancelled, nothing below the next `await` runs, and this is what stands.
        state.ports.reserve(source, to, first_attempt + guard_interval);

        let start = Instant::now();
        let reply = self.stack.request(request).await;
        // After a second attempt, the reply to one of the two may still be on its way.
        let is_first_attempt = start.elapsed() < first_attempt;
        let is_answered_or_unsent = matches!(reply, Ok(_) | Err(Error::Unreachable(..)));
        let is_free = is_first_attempt && is_answered_or_unsent;
        state.ports.reserve(source, to, if is_free { Duration::ZERO } else { guard_interval });
        reply
    }

    /// A node that has fallen silent may have restarted into a bootloader of another dialect.
    pub(crate) fn doubt_dialect(&self, state: &mut State, error: &Error) {
        if self.dialect.is_none() && !matches!(error, Error::Refused { .. }) {
            state.identity = None;
        }
    }

    pub(crate) fn data_of(&self, dialect: Dialect, reply: &Frame<'_>) -> Result<Vec<u8>> {
        let format = self.interface.format().with_dialect(dialect);
        Ok(format.decode(reply).map_err(Error::damaged)?.data().into())
    }
}

pub(crate) fn no_source_port(dialect: Dialect) -> Error {
    Error::input(format!("level 0 of {dialect} has no source port; name the node as 80:NET:MAC"))
}
