//! Asking a node what it is, and finding its dialect by the way it answers.

use std::time::Duration;

use wirestack_cdnet::{Address, Command, Dialect, Frame, Info, Probe, Scope};
use wirestack_core::{Error, Result};

use crate::{
    Client, Identity,
    exchange::Way,
    peer::State,
    protocol::{Attempts, Expect, Request},
    scan::PROBE_SLOT,
};

/// An older node that is a master would take the new probe for a reply, so the old one goes first.
const PROBES: [Probe; 4] = [Probe::Old, Probe::New, Probe::Old, Probe::Level1];

impl Client {
    /// Asks the node what it is, and finds its dialect anew unless that is fixed.
    pub async fn identify(&self) -> Result<Identity> {
        self.identify_within(self.stack.settings().retries().saturating_add(1)).await
    }

    /// Like [`identify`](Self::identify), with so many rounds of probes. Each waits twice as long as the last.
    pub(crate) async fn identify_within(&self, rounds: u32) -> Result<Identity> {
        let Some(dialect) = self.dialect else {
            return self.detect(&mut *self.peer()?.turn.lock().await, rounds).await;
        };
        let settings = self.stack.settings();
        let mut round = 0;
        loop {
            let is_last = round + 1 >= rounds;
            // The last of all the retries gets the whole timeout, for the sake of a slow line.
            let is_patient = is_last && round >= settings.retries();
            let timeout = if is_patient { settings.timeout() } else { self.probe_timeout(round) };
            match self.ask_info(Way { dialect, address: self.node }, timeout).await {
                Err(error) if error.is_transient() && !is_last => round += 1,
                outcome => return outcome,
            }
        }
    }

    /// Asks once, in one dialect.
    pub(crate) async fn ask_info(&self, way: Way, timeout: Duration) -> Result<Identity> {
        let peer = self.peer()?;
        let mut state = peer.turn.lock().await;
        let request = self.command_request(&mut state, way, &Command::Info).await?;
        let request = Request { attempts: Attempts::One, timeout: Some(timeout), ..request };
        let data = self.data_of(way.dialect, &self.stack.request(request).await?)?;
        let Some(Ok(text)) = Command::Info.parse_reply(way.dialect, &data) else {
            return Err(Error::refused(None, format_args!("{} gives no info text", self.node)));
        };
        let identity =
            Identity { address: way.address, dialect: way.dialect, info: Info::new(text) };
        Ok(state.identity.insert(identity).clone())
    }

    /// How long a probe waits. A slower answer still counts, since any later probe takes it.
    pub(crate) fn probe_timeout(&self, round: u32) -> Duration {
        let timeout = self.stack.settings().timeout();
        (timeout / 20)
            .max(Duration::from_millis(100))
            .saturating_mul(1 << round.min(16))
            .min(timeout)
    }

    /// How to reach the node. It probes for the dialect if that is not known.
    pub(crate) async fn way(&self, state: &mut State) -> Result<Way> {
        let identity = match (self.dialect, &state.identity) {
            (Some(dialect), _) => return Ok(Way { dialect, address: self.node }),
            (None, Some(identity)) => identity.clone(),
            (None, None) => {
                self.detect(state, self.stack.settings().retries().saturating_add(1)).await?
            }
        };
        // A node that was named at level 0 may have turned out to have only level 1.
        let address = if self.node.scope() == Scope::Level0 { identity.address } else { self.node };
        Ok(Way { dialect: identity.dialect, address })
    }

    async fn detect(&self, state: &mut State, rounds: u32) -> Result<Identity> {
        if self.node.scope() == Scope::CrossNet {
            return Err(Error::input(format!(
                "probes do not cross nets, so give the `dialect` of {}",
                self.node
            )));
        }
        state.identity = None;
        let mut waited = Duration::ZERO;
        for round in 0..rounds {
            for probe in PROBES {
                // The first waits only while a prompt answer would be on the line, so that a node
                // of the newest dialect loses no time to it.
                let timeout = match waited {
                    Duration::ZERO => self.line_time(PROBE_SLOT).min(self.probe_timeout(0)),
                    _ => self.probe_timeout(round),
                };
                waited += timeout;
                if let Some((dialect, info)) = self.probe(probe, timeout).await? {
                    let identity = self.conclude(dialect, info, self.probe_timeout(round)).await?;
                    return Ok(state.identity.insert(identity).clone());
                }
            }
        }
        Err(Error::Timeout(waited))
    }

    /// Makes an identity of an answer. One at level 1 shows no dialect, and takes further probes.
    async fn conclude(
        &self,
        shown: Option<Dialect>,
        info: Info,
        timeout: Duration,
    ) -> Result<Identity> {
        let at = |scope| Address::new(scope, self.node.net(), self.node.mac());
        let at_level_0 = match shown {
            Some(dialect) => Some(dialect),
            // The level 0 probes may just have been lost.
            None => self.probe(Probe::Old, timeout).await?.and_then(|(dialect, _)| dialect),
        };
        if let Some(dialect) = at_level_0 {
            return Ok(Identity { address: at(Scope::Level0), dialect, info });
        }
        let is_v0 = self.probe(Probe::Level1V0, timeout).await?.is_some()
            || self.probe(Probe::Level1V0, timeout).await?.is_some();
        let dialect = if is_v0 { Dialect::V0 } else { Dialect::V1 };
        Ok(Identity { address: at(Scope::Local), dialect, info })
    }

    async fn probe(
        &self,
        probe: Probe,
        timeout: Duration,
    ) -> Result<Option<(Option<Dialect>, Info)>> {
        let request = Request {
            frame: Frame::new(self.own_mac(), self.node.mac(), probe.payload()),
            expect: Expect::Identity,
            timeout: Some(timeout),
            turn: Some(self.turn()),
            attempts: Attempts::One,
        };
        match self.stack.request(request).await {
            Ok(reply) => Ok(Probe::classify(reply.payload())),
            Err(Error::Timeout(_) | Error::Damaged(_) | Error::Link(..)) => Ok(None),
            Err(error) => Err(error),
        }
    }
}
