//! One request to one node: finding its dialect, and making sure that the reply is to this request.
//!
//! Wherever a header has room for it, each request gets another source port. A level 0 reply of v0
//! and v1 shows only its length. A node answers in order, though, so once it has answered an info
//! request, no older reply is left. That fence goes before any request that an older reply would fit.

use std::{collections::BTreeMap, ops::Range, sync::Arc, time::Duration};

use tokio::{sync::Mutex, time::Instant};
use wirestack_cdnet::{Address, Command, Dialect, Frame, Info, Port, Probe, Scope};
use wirestack_core::{Error, Result};

use crate::{
    Client, Identity, lock,
    protocol::{Attempts, Expect, Request, refusal},
};

/// The source ports of level 0. Older nodes take a lower one for a destination, and `0x40` is that
/// of probes and logs.
const NARROW_PORTS: Range<u16> = 0x41..0x80;
/// Level 1 has room for so many that they serve as request ids.
const WIDE_PORTS: Range<u16> = 0x100..0xc000;
/// A narrow port rests for so many timeouts if a reply to it may still come.
const REST: u32 = 10;
const LONGEST_FRAME: u32 = 258;
const PROBES: [Probe; 4] = [Probe::Old, Probe::Old, Probe::New, Probe::Level1];

/// What the clones of a client know of one node.
#[derive(Debug)]
pub(crate) struct Peer {
    turn: Mutex<State>,
    /// Held from a write to its read-back.
    pub(crate) writing: Mutex<()>,
}

#[derive(Debug)]
struct State {
    identity: Option<Identity>,
    /// Counts requests from a random start, and so picks their ports.
    count: u32,
    /// Narrow ports, each with the end of its rest.
    resting: BTreeMap<Port, Instant>,
    /// The lengths of the nameless replies that may yet come; `None` stands for any.
    unsettled: Vec<Option<usize>>,
}

impl State {
    fn port(&self, scope: Scope) -> Port {
        let ports = if scope == Scope::Level0 { NARROW_PORTS } else { WIDE_PORTS };
        Port(ports.start + (self.count % ports.len() as u32) as u16)
    }

    fn next_port(&mut self, scope: Scope) -> Port {
        for _ in NARROW_PORTS {
            self.count = self.count.wrapping_add(1);
            if self.resting.get(&self.port(scope)).is_none_or(|end| *end <= Instant::now()) {
                break;
            }
        }
        self.port(scope)
    }
}

impl Client {
    /// Asks the node what it is, and finds its dialect anew unless that is fixed.
    pub async fn identify(&self) -> Result<Identity> {
        self.identify_within(self.stack.settings().retries().saturating_add(1)).await
    }

    /// Sends a command and returns what follows the status in its reply. Nothing is read back.
    ///
    /// Queries and erases are repeated. Anything else is sent once, and without a reply its outcome
    /// is unknown.
    pub async fn command(&self, command: Command) -> Result<Vec<u8>> {
        let is_repeatable = command.is_query() || matches!(command, Command::Erase { .. });
        self.run(command, if is_repeatable { Attempts::Usual } else { Attempts::NeverRepeat }, None)
            .await
    }

    /// Sends data to any port, once, and returns the whole data of the reply.
    pub async fn request(&self, port: Port, data: &[u8]) -> Result<Vec<u8>> {
        let peer = self.peer()?;
        let mut state = peer.turn.lock().await;
        let way = self.reach(&mut state).await?;
        self.exchange(&mut state, way, (port, data), None, Attempts::NeverRepeat, None).await
    }

    pub(crate) async fn run(
        &self,
        command: Command,
        attempts: Attempts,
        timeout: Option<Duration>,
    ) -> Result<Vec<u8>> {
        let peer = self.peer()?;
        let mut state = peer.turn.lock().await;
        let (dialect, to) = self.reach(&mut state).await?;
        let (port, data) = command.encode(dialect);
        if dialect != Dialect::V0 && matches!(port, Port::BAUD | Port::ADDRESS) {
            return Err(Error::input(format!(
                "{} speaks {dialect}, which has no port {}; its address and baud rate are registers, so write those and then `save_conf`",
                self.node, port.0
            )));
        }
        let reply = self
            .exchange(&mut state, (dialect, to), (port, &data), Some(&command), attempts, timeout)
            .await?;
        match command.parse_reply(dialect, &reply) {
            Some(Ok(body)) => Ok(body.into()),
            Some(Err(status)) => Err(refusal(self.node, status)),
            None => Err(Error::damaged("the reply does not fit the request")),
        }
    }

    /// Like [`identify`](Self::identify), with so many rounds of probes. Each waits twice as long as the last.
    pub(crate) async fn identify_within(&self, rounds: u32) -> Result<Identity> {
        let peer = self.peer()?;
        let mut state = peer.turn.lock().await;
        let Some(dialect) = self.dialect else { return self.detect(&mut state, rounds).await };
        let mut round = 0;
        loop {
            let request = self.info_request(&mut state, dialect, self.node)?;
            let timeout = (round + 1 < rounds || round < self.stack.settings().retries())
                .then(|| self.patience(round));
            match self.stack.request(Request { attempts: Attempts::One, timeout, ..request }).await
            {
                Err(error) if error.is_transient() && round + 1 < rounds => round += 1,
                reply => {
                    let data = self.data_of(dialect, &reply?)?;
                    let Some(Ok(text)) = Command::Info.parse_reply(dialect, &data) else {
                        return Err(Error::refused(
                            None,
                            format_args!("{} gives no info text", self.node),
                        ));
                    };
                    return Ok(state
                        .identity
                        .insert(Identity { address: self.node, dialect, info: Info::new(text) })
                        .clone());
                }
            }
        }
    }

    /// How long a probe waits. A slower answer still counts, since any later probe takes it.
    pub(crate) fn patience(&self, round: u32) -> Duration {
        let timeout = self.stack.settings().timeout();
        (timeout / 20)
            .max(Duration::from_millis(100))
            .saturating_mul(1 << round.min(16))
            .min(timeout)
    }

    /// How long the bus is kept free for a reply: two of the longest frames, and time to think.
    fn turn(&self) -> Duration {
        Duration::from_secs(10) * 2 * LONGEST_FRAME / self.baud
            + self.stack.settings().timeout() / 80
    }

    pub(crate) fn peer(&self) -> Result<Arc<Peer>> {
        // A transparent bridge's own address is the broadcast one.
        let is_one_node = self.node.is_unicast()
            || (self.node.scope() == Scope::Level0 && self.dialect == Some(Dialect::V2));
        if !is_one_node
            || !matches!(self.node.scope(), Scope::Level0 | Scope::Local | Scope::CrossNet)
        {
            return Err(Error::input(format!(
                "{} cannot be asked; a request goes to one node, at level 0 or 1",
                self.node
            )));
        }
        let own = self.interface.address();
        let key = (
            if self.node.scope() == Scope::CrossNet { self.node.net() } else { own.net() },
            self.node.mac(),
        );
        if key == (own.net(), own.mac()) {
            return Err(Error::input(format!(
                "{} is this host's own address; give the host another with `local`",
                self.node
            )));
        }
        let new = || {
            // A v2 node skips a request from the port of the last one, which may be another program's.
            let mut rng = self
                .stack
                .settings()
                .seed()
                .map_or_else(fastrand::Rng::new, fastrand::Rng::with_seed);
            let state = State {
                identity: None,
                count: rng.u32(..),
                resting: BTreeMap::new(),
                unsettled: Vec::new(),
            };
            Arc::new(Peer { turn: Mutex::new(state), writing: Mutex::default() })
        };
        Ok(lock(&self.peers).entry(key).or_insert_with(new).clone())
    }

    /// The dialect to speak, and the address to use.
    async fn reach(&self, state: &mut State) -> Result<(Dialect, Address)> {
        let identity = match (self.dialect, &state.identity) {
            (Some(dialect), _) => return Ok((dialect, self.node)),
            (None, Some(identity)) => identity.clone(),
            (None, None) => {
                self.detect(state, self.stack.settings().retries().saturating_add(1)).await?
            }
        };
        Ok((
            identity.dialect,
            if self.node.scope() == Scope::Level0 { identity.address } else { self.node },
        ))
    }

    async fn detect(&self, state: &mut State, rounds: u32) -> Result<Identity> {
        if self.node.scope() == Scope::CrossNet {
            return Err(Error::input(format!(
                "probes do not cross nets, so give the `dialect` of {}",
                self.node
            )));
        }
        state.identity = None;
        for (round, probe) in (0..rounds).flat_map(|round| PROBES.map(|probe| (round, probe))) {
            let Some((mut dialect, info)) = self.probe(probe, round).await? else { continue };
            if dialect.is_none() {
                // The level 0 probes may just have been lost.
                dialect = self.probe(Probe::Old, round).await?.and_then(|answer| answer.0);
            }
            let scope = if dialect.is_some() { Scope::Level0 } else { Scope::Local };
            for _ in 0..2 {
                if dialect.is_none() && self.probe(Probe::Level1V0, round).await?.is_some() {
                    dialect = Some(Dialect::V0);
                }
            }
            let address = Address::new(scope, self.node.net(), self.node.mac());
            return Ok(state
                .identity
                .insert(Identity { address, dialect: dialect.unwrap_or(Dialect::V1), info })
                .clone());
        }
        Err(Error::Timeout(
            (0..rounds).map(|round| self.patience(round) * PROBES.len() as u32).sum(),
        ))
    }

    async fn probe(&self, probe: Probe, round: u32) -> Result<Option<(Option<Dialect>, Info)>> {
        let frame = Frame::new(self.own_mac(), self.node.mac(), probe.payload());
        let request = Request {
            frame,
            expect: Expect::Identity,
            timeout: Some(self.patience(round)),
            turn: Some(self.turn()),
            attempts: Attempts::One,
        };
        match self.stack.request(request).await {
            Ok(reply) => Ok(Probe::classify(reply.payload())),
            Err(Error::Timeout(_) | Error::Damaged(_) | Error::Link(..)) => Ok(None),
            Err(error) => Err(error),
        }
    }

    fn info_request(&self, state: &mut State, dialect: Dialect, to: Address) -> Result<Request> {
        let (port, data) = Command::Info.encode(dialect);
        self.prepare(state, dialect, to, (port, &data), Some(&Command::Info))
    }

    fn prepare(
        &self,
        state: &mut State,
        dialect: Dialect,
        to: Address,
        (port, data): (Port, &[u8]),
        command: Option<&Command>,
    ) -> Result<Request> {
        let interface = self.interface.clone().with_dialect(dialect);
        let format = interface.format();
        let frame = format.encode(&interface.packet(
            state.next_port(to.scope()),
            to.port(port),
            data,
        )?)?;
        let stale_info = state
            .identity
            .as_ref()
            .filter(|_| port != Port::INFO)
            .map(|identity| identity.info.clone());
        let expect = Expect::Reply { format, command: command.cloned(), stale_info };
        Ok(Request {
            frame,
            expect,
            timeout: None,
            turn: Some(self.turn()),
            attempts: Attempts::Usual,
        })
    }

    async fn exchange(
        &self,
        state: &mut State,
        (dialect, to): (Dialect, Address),
        message: (Port, &[u8]),
        command: Option<&Command>,
        attempts: Attempts,
        timeout: Option<Duration>,
    ) -> Result<Vec<u8>> {
        let len = command.and_then(Command::reply_len);
        let is_nameless = dialect != Dialect::V2
            && to.scope() == Scope::Level0
            && command != Some(&Command::Info);
        let mut is_ambiguous =
            state.unsettled.iter().any(|other| other.is_none() || len.is_none() || *other == len);
        // Writes are read back, so a stale acknowledgement misleads nobody.
        if is_nameless
            && is_ambiguous
            && !matches!(command, Some(Command::Write { .. } | Command::WriteFlash { .. }))
        {
            match self.fence(state, (dialect, to), len).await {
                Ok(()) => {}
                // A node with neither port 1 nor port 5 can have no fence, so the wait has to serve.
                Err(Error::Timeout(_))
                    if command.is_none() && state.identity.is_none() && self.dialect.is_some() => {}
                Err(error) => {
                    state.identity.take_if(|_| self.dialect.is_none());
                    return Err(error);
                }
            }
            is_ambiguous = false;
        }
        if is_nameless && !state.unsettled.contains(&len) {
            state.unsettled.push(len);
        }
        let request = self.prepare(state, dialect, to, message, command)?;
        let (port, start, usual_timeout) =
            (state.port(to.scope()), Instant::now(), self.stack.settings().timeout());
        if NARROW_PORTS.contains(&port.0) {
            state.resting.insert(port, start + usual_timeout * REST);
        }
        let reply =
            self.stack.request(Request { attempts, timeout, ..request }).await.inspect_err(
                |_| {
                    // It may have restarted into a bootloader of another dialect.
                    state.identity.take_if(|_| self.dialect.is_none());
                },
            )?;
        if start.elapsed() < usual_timeout {
            state.resting.remove(&port);
        }
        let data = self.data_of(dialect, &reply)?;
        if is_nameless
            && !is_ambiguous
            && len.is_some_and(|len| data.len() == len + 1 && data[0] & 0x0f == 0)
        {
            state.unsettled = vec![len];
        }
        Ok(data)
    }

    /// Makes sure that no older reply is left, before a request whose reply has the length `next`.
    async fn fence(
        &self,
        state: &mut State,
        (dialect, to): (Dialect, Address),
        next: Option<usize>,
    ) -> Result<()> {
        // Until one has passed, nothing else may be asked, or a late answer to it would pass for the next's.
        if !state.unsettled.contains(&None) {
            state.unsettled.push(None);
        }
        let request = self.info_request(state, dialect, to)?;
        let silence = match self.stack.request(request).await {
            Ok(reply) => {
                let info = Info::new(self.data_of(dialect, &reply)?.get(1..).unwrap_or_default());
                state.identity = Some(Identity { address: to, dialect, info });
                state.unsettled.clear();
                return Ok(());
            }
            Err(error @ Error::Timeout(_)) if state.identity.is_none() => error,
            Err(error) => return Err(error),
        };
        // Port 1 is optional. Without it, the fence is a read of a length that nothing else has.
        let is_unused = |len: &u8| {
            ![next].iter().chain(&state.unsettled).any(|used| *used == Some((*len).into()))
        };
        let len = (7..u8::MAX).step_by(2).find(is_unused).ok_or_else(|| silence.clone())?;
        let command = Command::Read { offset: 0, len };
        let (port, data) = command.encode(dialect);
        let request = self.prepare(state, dialect, to, (port, &data), Some(&command))?;
        let reply = self.data_of(dialect, &self.stack.request(request).await?)?;
        command.parse_reply(dialect, &reply).and_then(Result::ok).ok_or(silence)?;
        state.unsettled = vec![Some(len.into())];
        Ok(())
    }

    fn data_of(&self, dialect: Dialect, reply: &Frame<'_>) -> Result<Vec<u8>> {
        Ok(self
            .interface
            .format()
            .with_dialect(dialect)
            .decode(reply)
            .map_err(Error::damaged)?
            .data()
            .into())
    }
}
