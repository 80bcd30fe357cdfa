//! The task of one device. Polls and writes take turns, so an older read never follows a write.

use std::{collections::HashMap, panic::AssertUnwindSafe, sync::Arc, time::Duration};

use futures_util::FutureExt;
use tokio::{
    sync::mpsc,
    task::JoinSet,
    time::{Instant, sleep_until},
};
use tokio_util::sync::CancellationToken;
use wirestack_core::{Error, Safety};
use wirestack_plugin::Poller;

use crate::{
    board::{Board, Command, Entry},
    hand_back, lock,
};

/// A command that has waited this long may no longer be wanted.
const MAX_WAIT: Duration = Duration::from_secs(30);

pub(crate) async fn run(
    board: Arc<Board>,
    index: usize,
    delay: Duration,
    mut inbox: mpsc::Receiver<Command>,
    stop: CancellationToken,
) {
    let entry = &board.devices[index];
    let (mut poller, every) =
        (Poller::new(&entry.source.points, &entry.source.settings), entry.source.every);
    let mut due = Instant::now() + Duration::from_nanos_u128(delay.as_nanos() % every.as_nanos());
    lock(&entry.status).shelf_life = poller.shelf_life(every);
    // What a crashed run left is ended beside the polls, since the device may be away for long.
    let mut recovery = JoinSet::new();
    let shared = board.clone();
    recovery.spawn(async move { hand_back::insist(&shared.devices[index].source).await });
    while !stop.is_cancelled() {
        tokio::select! {
            () = stop.cancelled() => {}
            // A command waits for that, or the recovery would end what the command begins.
            Some(command) = inbox.recv(), if recovery.is_empty() => write(&board, index, command).await,
            Some(_) = recovery.join_next() => continue,
            () = sleep_until(due) => {
                let missed = u32::try_from(due.elapsed().as_nanos() / every.as_nanos()).unwrap_or(u32::MAX - 1);
                due += every * (missed + 1);
                lock(&entry.status).missed_polls += u64::from(missed);
                let guarded = AssertUnwindSafe(round(entry, &mut poller, board.describes)).catch_unwind();
                if let Some(Err(_)) = stop.run_until_cancelled(guarded).await {
                    poller = restart(entry);
                }
            }
        }
        board.announce(index);
    }
    inbox.close();
    while let Ok(command) = inbox.try_recv() {
        board.conclude(
            index,
            &command.point,
            &Err(Error::input("the gateway is stopping; it was not sent")),
        );
    }
}

/// After a panic in the driver, gives up the device's values and returns a new poller for it.
fn restart(Entry { source, status, .. }: &Entry) -> Poller {
    tracing::error!("{}: its driver panicked; polling starts again", source.name);
    for slot in lock(status).points.values_mut() {
        slot.last = None;
    }
    Poller::new(&source.points, &source.settings)
}

async fn round(Entry { source, status, .. }: &Entry, poller: &mut Poller, describes: bool) {
    let mut warned = None;
    let take = |point: &str, outcome| {
        // A lost device fails all its points alike, which is worth one line.
        if let Some(error) =
            lock(status).record(point, outcome).filter(|error| warned.as_ref() != Some(error))
        {
            tracing::warn!("{}: {point}: {error}", source.name);
            warned = Some(error);
        }
    };
    let was_down = lock(status).has_lost_every_point();
    poller.round(&*source.device, take).await;
    if was_down && lock(status).is_up() {
        tracing::info!("{}: it answers again", source.name);
    }
    let undescribed: Vec<_> = {
        let mut status = lock(status);
        (status.polls, status.shelf_life) = (status.polls + 1, poller.shelf_life(source.every));
        status
            .points
            .iter()
            .filter(|(_, slot)| describes && slot.last.is_some() && slot.described.is_none())
            .map(|(name, _)| name.clone())
            .collect()
    };
    // One list can cost a device as little as one description.
    let listed = match undescribed.len() {
        ..=1 => Vec::new(),
        _ => source.device.list().await.unwrap_or_default(),
    };
    let listed: HashMap<_, _> = listed.iter().map(|point| (point.name(), point)).collect();
    for name in undescribed {
        let point = match listed.get(name.as_str()) {
            Some(&point) => Ok(point.clone()),
            None => source.device.describe(&name).await,
        };
        let Ok(point) = point else { break };
        lock(status).points.entry(name).or_default().described = Some(point);
    }
}

async fn write(board: &Board, index: usize, Command { point, value, received }: Command) {
    let Entry { source, status, .. } = &board.devices[index];
    let outcome = match received.elapsed() > MAX_WAIT {
        true => Err(Error::input("it waited too long for the device; it was not sent")),
        false => AssertUnwindSafe(source.device.write(&point, &value, Safety::Checked))
            .catch_unwind()
            .await
            .unwrap_or_else(|_| Err(Error::OutcomeUnknown("the driver panicked".into()))),
    };
    match &outcome {
        Ok(reading) => tracing::info!("{}: {point} is now {}", source.name, reading.masked()),
        Err(error) => tracing::warn!("{}: cannot write {point}: {error}", source.name),
    }
    board.conclude(index, &point, &outcome);
    // After a write that failed on the way, the earlier value is in doubt too.
    if !outcome.as_ref().is_err_and(Error::is_input) {
        lock(status).record(&point, outcome);
    }
}
