//! Finding nodes.

use std::{collections::BTreeMap, ops::RangeInclusive, time::Duration};

use tokio::time::{Instant, timeout_at};
use wirestack_cdnet::{Address, Command, Dialect, Frame, Info, Mac, Port, Probe, Scope, Search};
use wirestack_core::{Error, Result};
use wirestack_middleware::{Event, Events};

use crate::{Client, protocol::Request};

/// The room left for a probe and its answer, in bytes on the line.
pub(crate) const PROBE_SLOT: usize = 80;
/// Bounds the memory that a babbling line can take.
const MAX_FOUND: usize = 4096;
const SWEEPS: [Probe; 6] =
    [Probe::Old, Probe::Old, Probe::New, Probe::New, Probe::Level1, Probe::Level1];

/// A node that has answered.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Identity {
    /// Where it answered.
    pub address: Address,
    /// What it speaks.
    pub dialect: Dialect,
    /// What it says it is.
    pub info: Info,
}

/// The info texts that have come to this host.
struct Answers {
    events: Events<Frame<'static>>,
    own: Mac,
    found: BTreeMap<(Mac, Info), Option<Dialect>>,
}

impl Answers {
    fn new(client: &Client) -> Self {
        Self { events: client.events(), own: client.own_mac(), found: BTreeMap::new() }
    }

    async fn gather(&mut self, time: Duration) {
        let end = Instant::now() + time;
        while let Ok(Some(event)) = timeout_at(end, self.events.recv()).await {
            if let Event::Message(frame) = event
                && frame.dst() == self.own
                && self.found.len() < MAX_FOUND
                && let Some((dialect, info)) = Probe::classify(frame.payload())
            {
                let known = self.found.entry((frame.src(), info)).or_default();
                *known = known.or(dialect);
            }
        }
    }
}

impl Client {
    /// Probes each MAC in every dialect, twice, and tells `progress` how many of how many are done.
    pub async fn scan(
        &self,
        macs: RangeInclusive<Mac>,
        mut progress: impl FnMut(u64, u64),
    ) -> Result<Vec<Identity>> {
        let macs: Vec<_> = (macs.start().0..=macs.end().0)
            .map(Mac)
            .filter(|&mac| mac != self.own_mac() && mac != Mac::BROADCAST)
            .collect();
        if macs.is_empty() {
            return Err(Error::input("the range holds no address to scan"));
        }
        let (mut answers, mut done) = (Answers::new(self), 0);
        for probe in SWEEPS {
            for &mac in &macs {
                if answers.found.keys().all(|(found, _)| *found != mac) {
                    self.emit(Frame::new(self.own_mac(), mac, probe.payload())).await?;
                    answers.gather(self.line_time(PROBE_SLOT)).await;
                }
                done += 1;
                progress(done, (SWEEPS.len() * macs.len()) as u64);
            }
            answers.gather(self.probe_timeout(0)).await;
        }
        Ok(self.identities(answers).await)
    }

    /// Finds the dialect of each node whose answer did not show it.
    async fn identities(&self, answers: Answers) -> Vec<Identity> {
        let mut nodes = Vec::new();
        for ((mac, info), dialect) in answers.found {
            let address = Address::new(Scope::Level0, self.interface.address().net(), mac);
            if let Some(dialect) = dialect {
                nodes.push(Identity { address, dialect, info });
                continue;
            }
            match (Self { dialect: None, ..self.clone() }).with_node(address).identify().await {
                Ok(identity) => nodes.push(Identity { info, ..identity }),
                Err(error) => tracing::warn!(
                    "{address} answered as {info}, but its dialect is unknown: {error}"
                ),
            }
        }
        nodes
    }

    /// Asks all nodes at once what they are, in every dialect that this client may speak.
    pub(crate) async fn identify_all(&self) -> Result<Vec<Identity>> {
        let mut found = Vec::new();
        if let Some(dialect) = self.dialect {
            let (port, data) = Command::Info.encode(dialect);
            for answer in self.broadcast(port, &data).await? {
                if let Some(Ok(text)) = Command::Info.parse_reply(dialect, &answer.data) {
                    found.push(Identity { address: answer.node, dialect, info: Info::new(text) });
                }
            }
            return Ok(found);
        }
        if self.node.group().is_some() {
            return Err(self.needs_dialect());
        }
        let mut answers = Answers::new(self);
        for probe in [Probe::Old, Probe::New, Probe::Level1] {
            self.emit(Frame::new(self.own_mac(), Mac::BROADCAST, probe.payload())).await?;
            answers.gather(self.probe_timeout(0)).await;
        }
        Ok(self.identities(answers).await)
    }

    /// Broadcasts a search in this client's dialect, v0 if it has none, and returns who answered.
    pub async fn search(&self, search: &Search) -> Result<Vec<(Mac, Info)>> {
        let mut commands = vec![Command::Search(search.clone())];
        if self.dialect.unwrap_or_default() == Dialect::V0 {
            commands.push(Command::SpecSearch(search.clone()));
        }
        let found = self.poll_all(&commands, search.max_time()).await;
        // A node that a search has missed ignores its registers until it is asked for its info.
        self.poll_all(&[Command::Info], Duration::ZERO).await?;
        found.map(|found| {
            found.into_iter().filter(|(mac, info)| search.matches(*mac, info)).collect()
        })
    }

    /// Broadcasts each command in turn, and gathers info texts for `time` after each.
    pub(crate) async fn poll_all(
        &self,
        commands: &[Command],
        time: Duration,
    ) -> Result<Vec<(Mac, Info)>> {
        let dialect = self.dialect.unwrap_or_default();
        let interface = self.interface.clone().with_dialect(dialect);
        // These ports make the answers look like those to probes.
        let (scope, from) = if dialect == Dialect::V2 {
            (Scope::Level0, Port(0x40))
        } else {
            (Scope::Local, Port::DEFAULT)
        };
        let scope = if self.node.scope() == Scope::Level0 { Scope::Level0 } else { scope };
        let everyone = Address::new(scope, interface.address().net(), Mac::BROADCAST);
        let mut answers = Answers::new(self);
        for command in commands {
            let (port, data) = command.encode(dialect);
            self.emit(interface.format().encode(&interface.packet(
                from,
                everyone.port(port),
                &data,
            )?)?)
            .await?;
            answers.gather(time + self.probe_timeout(0)).await;
        }
        Ok(answers.found.into_keys().collect())
    }

    /// Puts a frame on the bus that may be lost like any other. It fails only if the bus is out of reach.
    pub(crate) async fn emit(&self, frame: Frame<'static>) -> Result<()> {
        match self.stack.send(Request::unanswered(frame)).await {
            Err(Error::OutcomeUnknown(_)) => Ok(()),
            sent => sent,
        }
    }
}
