//! Staying connected to the broker.
//!
//! Each connection starts clean and publishes the board as it stands, so nothing old is replayed.

mod codec;
mod discovery;
mod entity;
mod line;
mod mirror;
mod session;
mod topics;

use std::{sync::Arc, time::Duration};

use tokio::time::{Instant, sleep, timeout};
use tokio_util::sync::CancellationToken;
use wirestack_core::{Error, Result};

use crate::{
    board::Board,
    broker::{Broker, Version},
    lock,
};
use codec::Reason;
use line::{Abilities, Line, Rebuff, broken, ended};
use session::Session;

const FAREWELL: Duration = Duration::from_secs(3);
const FIRST_PAUSE: Duration = Duration::from_millis(500);
const LONGEST_PAUSE: Duration = Duration::from_secs(5);
/// A connection that lasts this long has no rival for its id, which would have come back by then.
const SETTLED: Duration = Duration::from_secs(8);
/// So many connections in a row that do not last point to a rival.
const SHORT_LIVES: u32 = 3;
const RIVAL: &str = "the broker keeps accepting us and then hanging up; most likely another \
    gateway has this `client_id`, and each needs its own";

pub(crate) async fn run(broker: Arc<Broker>, board: Arc<Board>, stop: CancellationToken) {
    lock(&board.status_topics).insert(topics::status(&broker));
    let mut dialler = Dialler::new(&broker);
    let mut pause = FIRST_PAUSE;
    let mut short_lives = 0;
    let mut warned = None;
    while let Some(dialled) = stop.run_until_cancelled(dialler.dial()).await {
        let error = match dialled {
            Err(error) => {
                short_lives = 0;
                error
            }
            Ok(line) => {
                // Two rivals throw each other off for ever, which is worth only the first few lines.
                let quiet_time = if short_lives < SHORT_LIVES { Duration::ZERO } else { SETTLED };
                let abilities = line.abilities;
                let log = async {
                    if !quiet_time.is_zero() {
                        sleep(quiet_time).await;
                    }
                    log_connection(&broker, &board, abilities);
                    warned = None;
                    std::future::pending().await
                };
                let start = Instant::now();
                let mut session = Session::new(&broker, &board, line);
                let serve = async {
                    tokio::select! {
                        biased;
                        never = log => never,
                        ending = session.serve() => ending,
                    }
                };
                let Some(ending) = stop.run_until_cancelled(serve).await else {
                    return drop(timeout(FAREWELL, session.close()).await);
                };
                if start.elapsed() < SETTLED {
                    short_lives += 1;
                } else {
                    short_lives = 0;
                    pause = FIRST_PAUSE;
                }
                match ending.reason {
                    Some(reason) => {
                        dialler.learn(reason);
                        ended(reason)
                    }
                    None if short_lives >= SHORT_LIVES => broken(RIVAL),
                    None => ending.error,
                }
            }
        };
        if warned.as_ref() != Some(&error) {
            tracing::warn!("mqtt: {error}; trying again");
            warned = Some(error);
        }
        stop.run_until_cancelled(sleep(pause)).await;
        pause = (pause * 2).min(LONGEST_PAUSE);
    }
}

fn log_connection(broker: &Broker, board: &Board, abilities: Abilities) {
    let is_v3 = abilities.version == Version::V3;
    let version = if is_v3 { ", in MQTT 3.1.1" } else { "" };
    let retain = if abilities.has_retain { "" } else { ", retaining nothing" };
    tracing::info!("mqtt: connected to {} as {}{version}{retain}", broker.host, broker.client_id);
    let wants_commands =
        board.roster().entries.iter().any(|entry| !entry.source.writable.is_empty());
    if is_v3 && wants_commands && !broker.allows_commands_on_mqtt3 {
        tracing::warn!("mqtt: commands will be refused: {}", session::NO_COMMANDS);
    }
}

/// Finds out what the broker can do, by asking for less each time that it refuses.
struct Dialler<'a> {
    broker: &'a Broker,
    abilities: Abilities,
    has_spoken_v5: bool,
    was_ignored: bool,
}

impl<'a> Dialler<'a> {
    fn new(broker: &'a Broker) -> Self {
        let abilities =
            Abilities { version: Version::V5, has_qos1: true, has_retain: broker.may_retain };
        Self { broker, abilities, has_spoken_v5: false, was_ignored: false }
    }

    fn learn(&mut self, reason: Reason) {
        self.abilities.has_qos1 &= reason != Reason::NO_QOS;
        self.abilities.has_retain &= reason != Reason::NO_RETAIN;
    }

    async fn dial(&mut self) -> Result<Line> {
        // Each connection tries MQTT 5 first, since the broker may have been replaced meanwhile.
        self.abilities.version = self.broker.version.unwrap_or(Version::V5);
        loop {
            let tried = self.abilities;
            let rebuff = match Line::open(self.broker, tried).await {
                Ok(line) => {
                    self.has_spoken_v5 = tried.version == Version::V5;
                    return Ok(line);
                }
                Err(rebuff) => rebuff,
            };
            let (error, suggests_v3): (Error, _) = match rebuff {
                Rebuff::OtherVersion => {
                    (broken("the broker does not speak this version of MQTT; see `protocol`"), true)
                }
                // A broker that is restarting also hangs up, and that must not cost us MQTT 5.
                Rebuff::Ignored => (
                    broken(
                        "the broker gave no MQTT greeting; check the port, and mqtt:// or mqtts://",
                    ),
                    std::mem::replace(&mut self.was_ignored, true) && !self.has_spoken_v5,
                ),
                Rebuff::Refused(reason) => {
                    self.learn(reason);
                    (broken(format_args!("the broker refused the connection: {reason}")), false)
                }
                Rebuff::Failed(error) => (error, false),
            };
            if suggests_v3 && self.broker.version.is_none() {
                self.abilities.version = Version::V3;
            }
            if self.abilities == tried {
                return Err(error);
            }
        }
    }
}
