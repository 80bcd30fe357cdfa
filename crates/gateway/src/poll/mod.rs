//! The task of one device. Polls and writes take turns, so an older read never follows a write.

mod hand_back;
mod rounds;
mod survey;

use std::{panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep, sleep_until},
};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use wirestack_core::{Error, Result, Safety};
use wirestack_plugin::{Device, Reading};

use crate::{
    board::{Board, Command, Entry, MAX_WAIT},
    lock,
};
use rounds::Rounds;

/// How long a write that is under way gets to finish when its device stops.
const GRACE: Duration = Duration::from_secs(20);

pub(crate) struct Task {
    pub(crate) board: Arc<Board>,
    pub(crate) entry: Arc<Entry>,
    pub(crate) device: Arc<dyn Device>,
    pub(crate) stop: CancellationToken,
}

impl Task {
    /// Polls, beginning after `delay`, until it is stopped. Then it hands the device back.
    pub(crate) async fn run(self, mut inbox: mpsc::Receiver<Command>, delay: Duration) {
        let mut rounds = Rounds::new(&self, delay);
        // What a crashed run left is ended beside the polls, since the device may be away for long.
        let mut recovery = JoinSet::new();
        recovery.spawn(hand_back::insist(self.device.clone()).in_current_span());
        let waiting_ends = Instant::now() + MAX_WAIT;
        // Commands that came during a poll go before the next, which may be overdue already.
        let mut commands_ahead = 0;
        while !self.stop.is_cancelled() {
            // Commands wait for the recovery, which would end what they begin, but not for ever.
            let holds_commands = !recovery.is_empty() && Instant::now() < waiting_ends;
            tokio::select! {
                () = self.stop.cancelled() => {}
                () = sleep_until(waiting_ends), if holds_commands => continue,
                Some(command) = inbox.recv(), if !holds_commands => {
                    commands_ahead -= usize::from(commands_ahead > 0);
                    if !recovery.is_empty() {
                        self.refuse(&command, "an earlier run may have left something to hand back first");
                    } else if self.obey(&command).await.is_err() {
                        rounds.hasten(&command.point);
                    }
                }
                Some(_) = recovery.join_next() => continue,
                () = sleep_until(rounds.due()), if commands_ahead == 0 || holds_commands => {
                    let guarded = AssertUnwindSafe(rounds.run_next()).catch_unwind();
                    if let Some(Err(_)) = self.stop.run_until_cancelled(guarded).await {
                        rounds.recover_from_panic();
                    }
                    commands_ahead = inbox.len();
                }
            }
            self.board.mark_changed(&self.entry);
        }
        inbox.close();
        while let Ok(command) = inbox.try_recv() {
            self.refuse(&command, "the gateway is stopping or reloading");
        }
        let is_recovering = !recovery.is_empty() && recovery.try_join_next().is_none();
        recovery.shutdown().await;
        hand_back::at_stop(self.device.clone(), is_recovering).await;
    }

    fn refuse(&self, command: &Command, why: &str) {
        let refusal = Error::input(format!("{why}; it was not sent"));
        self.board.conclude(&self.entry, &command.point, &Err(refusal));
    }

    /// Fails if the point is left without a value.
    async fn obey(&self, command: &Command) -> Result<()> {
        let unknown = |why: &str| Err(Error::OutcomeUnknown(why.into()));
        let out_of_time = async {
            self.stop.cancelled().await;
            sleep(GRACE).await;
        };
        let outcome = tokio::select! {
            outcome = AssertUnwindSafe(self.write(command)).catch_unwind() => {
                outcome.unwrap_or_else(|_| unknown("the driver panicked"))
            }
            () = out_of_time => unknown("the gateway stopped before the device had answered"),
        };
        self.board.conclude(&self.entry, &command.point, &outcome);
        if outcome.as_ref().is_err_and(Error::is_input) {
            return Ok(());
        }
        // After a write that failed on the way, the earlier value is in doubt too.
        if let Some(slot) = lock(&self.entry.status).points.get_mut(&command.point) {
            slot.record(outcome.clone());
        }
        outcome.map(drop)
    }

    async fn write(&self, Command { point, value, received }: &Command) -> Result<Reading> {
        if received.elapsed() > MAX_WAIT {
            return Err(Error::input("it waited too long for the device; it was not sent"));
        }
        let tailoring = self.entry.source.tailoring(point);
        let held = self.device.write(point, &tailoring.command(value)?, Safety::Checked).await?;
        tailoring.reading(held).map_err(Error::unconfirmed)
    }
}
