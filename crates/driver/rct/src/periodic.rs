//! Values that the inverter sends by itself.

use std::{
    collections::VecDeque,
    fmt,
    pin::Pin,
    task::{Context, Poll},
    time::Duration,
};

use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use tokio::time::{Instant, timeout_at};
use wirestack_core::{Error, Result, Safety};
use wirestack_middleware::{Event, Events};
use wirestack_rct::{Access, Command, Frame, Object, Value};

use crate::{Client, Request};

const MAX_OBJECTS: usize = 64;
/// After this many periods without a value, an object is registered again.
const PATIENCE: u32 = 3;

/// One value of a [`Subscription`].
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Update {
    /// The object's name.
    pub name: String,
    /// Its value, or why there is none. The stream goes on after an error.
    pub value: Result<Value>,
}

/// A [`Stream`] of periodic values. Dropping it leaves the inverter sending; [`stop`](Self::stop) ends that.
pub struct Subscription {
    client: Client,
    updates: BoxStream<'static, Update>,
}

impl Client {
    /// Has the inverter send up to 64 objects every `period`, which is in whole seconds.
    ///
    /// The period is one setting, shared with every other client of the inverter. Some firmware
    /// forgets objects; one that stays away for three periods is registered again.
    pub async fn subscribe(&self, objects: &[&str], period: Duration) -> Result<Subscription> {
        let objects = objects
            .iter()
            .map(|object| self.table().resolve(object))
            .collect::<Result<Vec<_>>>()?;
        if let Some(object) = objects
            .iter()
            .find(|object| object.data_type().is_logged() || object.access() == Access::Secret)
        {
            return Err(Error::input(format!("{} cannot be read periodically", object.name())));
        }
        if objects.is_empty()
            || period.is_zero()
            || period.subsec_nanos() != 0
            || period > Duration::from_secs(86_400)
        {
            return Err(Error::input(
                "a subscription needs an object, and a period of 1 to 86400 whole seconds",
            ));
        }
        let mut registered = self.registered.lock().await;
        let mut wanted = registered.clone();
        wanted.extend(objects.iter().map(|object| (self.plant, object.oid())));
        let count = wanted.iter().filter(|(plant, _)| *plant == self.plant).count();
        if count > MAX_OBJECTS {
            return Err(Error::input(format!(
                "that makes {count} periodic objects, and an inverter takes {MAX_OBJECTS}"
            )));
        }
        self.set_period(period).await?;
        *registered = wanted;

        let watched = objects.into_iter().map(|object| (object, Instant::now())).collect();
        let mut feed = Feed {
            client: self.clone(),
            events: self.events(),
            watched,
            patience: period * PATIENCE,
            ready: VecDeque::new(),
        };
        for index in 0..feed.watched.len() {
            let update = feed.register(index).await;
            feed.ready.push_back(update);
        }
        let updates =
            stream::unfold(feed, async |mut feed| Some((feed.next().await?, feed))).boxed();
        Ok(Subscription { client: self.clone(), updates })
    }

    /// Stops all periodic reads of the inverter, other clients' too: the protocol cannot stop just one.
    pub async fn stop_periodic_reads(&self) -> Result<()> {
        let mut registered = self.registered.lock().await;
        self.set_period(Duration::ZERO).await?;
        registered.retain(|(plant, _)| *plant != self.plant);
        Ok(())
    }

    async fn set_period(&self, period: Duration) -> Result<()> {
        self.write("pas.period", &Value::Integer(period.as_secs().cast_signed()), Safety::Checked)
            .await
            .map(drop)
    }
}

impl Subscription {
    /// Waits for the next value. It is safe to cancel.
    pub async fn recv(&mut self) -> Option<Update> {
        self.updates.next().await
    }

    /// Ends it with [`Client::stop_periodic_reads`].
    pub async fn stop(self) -> Result<()> {
        drop(self.updates);
        self.client.stop_periodic_reads().await
    }
}

impl Stream for Subscription {
    type Item = Update;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Update>> {
        self.updates.poll_next_unpin(cx)
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Subscription").finish_non_exhaustive()
    }
}

struct Feed {
    client: Client,
    events: Events<Frame<'static>>,
    /// Each object, with when it was last heard.
    watched: Vec<(Object, Instant)>,
    patience: Duration,
    ready: VecDeque<Update>,
}

impl Feed {
    async fn register(&mut self, index: usize) -> Update {
        let (object, heard) = &mut self.watched[index];
        let value = self
            .client
            .ask(
                object,
                Request::plain(Frame::new(Command::ReadPeriodically, object.oid(), Vec::new())),
            )
            .await;
        *heard = Instant::now();
        Update { name: object.name().into(), value }
    }

    async fn next(&mut self) -> Option<Update> {
        if let Some(update) = self.ready.pop_front() {
            return Some(update);
        }
        loop {
            let (stalest, (_, heard)) =
                self.watched.iter().enumerate().min_by_key(|(_, (_, heard))| *heard)?;
            let deadline = *heard + self.patience;
            let Ok(event) = timeout_at(deadline, self.events.recv()).await else {
                return Some(self.register(stalest).await);
            };
            if let Event::Message(frame) = event?
                && frame.command().is_response()
                && frame.address() == self.client.plant
                && let Some((object, heard)) =
                    self.watched.iter_mut().find(|(object, _)| object.oid() == frame.oid())
            {
                *heard = Instant::now();
                return Some(Update {
                    name: object.name().into(),
                    value: object.data_type().decode(frame.payload()),
                });
            }
        }
    }
}
