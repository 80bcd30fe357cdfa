//! One request to one node, and making sure that the reply is to this request.
//!
//! Wherever the header has room for it, each request gets another source port, and its reply comes
//! back to that. A port whose reply may be late is kept out of use.
//!
//! A level 0 reply of v0 and v1 is *nameless*: it shows only its length. A node answers in order,
//! though, so once it has answered an info request, no older reply is left. Such a *fence* goes
//! before any request that an older reply would fit.

use std::time::Duration;

use tokio::time::Instant;
use wirestack_cdnet::{Address, Command, Dialect, Frame, Info, Port, Scope};
use wirestack_core::{Error, Result};

use crate::{
    Client, Identity,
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
    fn has_nameless_replies(self) -> bool {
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
        self.run(command, if is_repeatable { Attempts::Usual } else { Attempts::NeverRepeat }, None)
            .await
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
        let source = match self.source_port.filter(|_| message.command.is_none()) {
            Some(_) if way.has_nameless_replies() => return Err(no_source_port(way.dialect)),
            Some(chosen) => chosen,
            None => {
                let range = safe_ports(way.dialect, way.address.scope(), message.port);
                state.ports.next(range, message.port).await
            }
        };
        let interface = self.interface.clone().with_dialect(way.dialect);
        let format = interface.format();
        let packet = interface.packet(source, way.address.port(message.port), &message.data)?;
        // A late answer to a probe or a fence is nameless too, and could have the right length.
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
        let reply_len = message.command.and_then(Command::reply_len);
        let is_nameless = way.has_nameless_replies() && message.command != Some(&Command::Info);
        let is_unmistakable = is_nameless && self.clear_line(state, way, message).await?;
        let (source, request) = self.prepare(state, way, message).await?;

        // Both notes are made before the request leaves, so that they stand if the call is cancelled.
        if is_nameless && !state.unsettled.contains(&reply_len) {
            state.unsettled.push(reply_len);
        }
        let usual_timeout = self.stack.settings().timeout();
        let limit = timeout.unwrap_or(usual_timeout);
        let late = usual_timeout * LATE_REPLY_TIMEOUTS;
        state.ports.reserve(source, message.port, limit + late);

        let start = Instant::now();
        let reply = self.stack.request(Request { attempts, timeout, ..request }).await;
        // Only a reply to the first attempt shows that no other is on its way.
        let is_settled = reply.is_ok() && start.elapsed() < limit;
        let never_left = matches!(reply, Err(Error::Unreachable(..))) && start.elapsed() < limit;
        state.ports.reserve(
            source,
            message.port,
            if is_settled || never_left { Duration::ZERO } else { late },
        );
        let data = self
            .data_of(way.dialect, &reply.inspect_err(|error| self.doubt_dialect(state, error))?)?;

        // A refusal has no length to go by, but a whole answer shows that all before it have come.
        let is_whole = message.command.and_then(|command| command.parse_reply(way.dialect, &data));
        if is_unmistakable && reply_len.is_some() && matches!(is_whole, Some(Ok(_))) {
            state.unsettled = vec![reply_len];
        }
        Ok(data)
    }

    /// A node that has fallen silent may have restarted into a bootloader of another dialect.
    fn doubt_dialect(&self, state: &mut State, error: &Error) {
        if self.dialect.is_none() && !matches!(error, Error::Refused { .. }) {
            state.identity = None;
        }
    }

    /// Puts up a fence if an older nameless reply could pass for that of `message`. It returns
    /// whether none can now.
    async fn clear_line(&self, state: &mut State, way: Way, message: &Message<'_>) -> Result<bool> {
        let reply_len = message.command.and_then(Command::reply_len);
        let fits =
            |other: &Option<usize>| other.is_none() || reply_len.is_none() || *other == reply_len;
        if !state.unsettled.iter().any(fits) {
            return Ok(true);
        }
        // Writes are read back, so a stale acknowledgement misleads nobody.
        if matches!(message.command, Some(Command::Write { .. } | Command::WriteFlash { .. })) {
            return Ok(false);
        }
        match self.fence(state, way, reply_len).await {
            Ok(()) => Ok(true),
            // A node with neither port 1 nor port 5 can have no fence, so the wait has to serve.
            Err(Error::Timeout(_))
                if message.command.is_none()
                    && state.identity.is_none()
                    && self.dialect.is_some() =>
            {
                Ok(true)
            }
            Err(error) => {
                self.doubt_dialect(state, &error);
                Err(error)
            }
        }
    }

    /// Makes sure that no older reply is left, before a request whose reply has the length `next`.
    async fn fence(&self, state: &mut State, way: Way, next: Option<usize>) -> Result<()> {
        // Until one has passed, nothing else may be asked, or a late answer to it would pass for the next's.
        if !state.unsettled.contains(&None) {
            state.unsettled.push(None);
        }
        let request = self.command_request(state, way, &Command::Info).await?;
        let silence = match self.stack.request(request).await {
            Ok(reply) => {
                let info =
                    Info::new(self.data_of(way.dialect, &reply)?.get(1..).unwrap_or_default());
                state.identity =
                    Some(Identity { address: way.address, dialect: way.dialect, info });
                state.unsettled.clear();
                return Ok(());
            }
            Err(error @ Error::Timeout(_)) if state.identity.is_none() => error,
            Err(error) => return Err(error),
        };
        // Port 1 is optional. Without it, the fence is a read of a length that nothing else has.
        let is_unused = |len: &u8| {
            let len = Some(usize::from(*len));
            len != next && !state.unsettled.contains(&len)
        };
        let len = (7..u8::MAX).step_by(2).find(is_unused).ok_or_else(|| silence.clone())?;
        let command = Command::Read { offset: 0, len };
        let request = self.command_request(state, way, &command).await?;
        let reply = self.data_of(way.dialect, &self.stack.request(request).await?)?;
        command.parse_reply(way.dialect, &reply).and_then(Result::ok).ok_or(silence)?;
        state.unsettled = vec![Some(len.into())];
        Ok(())
    }

    pub(crate) fn data_of(&self, dialect: Dialect, reply: &Frame<'_>) -> Result<Vec<u8>> {
        let format = self.interface.format().with_dialect(dialect);
        Ok(format.decode(reply).map_err(Error::damaged)?.data().into())
    }
}

pub(crate) fn no_source_port(dialect: Dialect) -> Error {
    Error::input(format!("level 0 of {dialect} has no source port; name the node as 80:NET:MAC"))
}
