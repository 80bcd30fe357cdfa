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
/// After this many periods without a pushed value, an object is asked for.
const SILENT_PERIODS: u32 = 2;
/// While an object stays silent, every so-manyth read of it registers it again.
const READS_PER_REGISTRATION: u32 = 10;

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
    /// The period is one setting, shared with every other client of the inverter. It is set again
    /// after a reconnect. Some firmware forgets objects; one that stays away for two periods is read
    /// instead, once in each period.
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

        let watch = |object| Watched { object, due: Instant::now(), silent_reads: 0 };
        let mut feed = Feed {
            client: self.clone(),
            events: self.events(),
            watched: objects.into_iter().map(watch).collect(),
            period,
            has_lost_line: false,
            ready: VecDeque::new(),
        };
        feed.register_all().await;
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

struct Watched {
    object: Object,
    /// When it is asked for, unless it has come by itself.
    due: Instant,
    /// How often it has been asked for since it last came by itself.
    silent_reads: u32,
}

struct Feed {
    client: Client,
    events: Events<Frame<'static>>,
    watched: Vec<Watched>,
    period: Duration,
    /// The inverter may have rebooted, and lost the period and the objects.
    has_lost_line: bool,
    ready: VecDeque<Update>,
}

impl Feed {
    async fn ask(&mut self, index: usize, command: Command) {
        let object = &self.watched[index].object;
        let request = Request::plain(Frame::new(command, object.oid(), Vec::new()));
        let value = self.client.ask(object, request).await;
        self.ready.push_back(Update { name: object.name().into(), value });
    }

    async fn register_all(&mut self) {
        for index in 0..self.watched.len() {
            self.ask(index, Command::ReadPeriodically).await;
            self.watched[index].due = Instant::now() + self.period * SILENT_PERIODS;
        }
    }

    /// Sets everything up again, unless this client has stopped periodic reads meanwhile.
    async fn renew(&mut self) {
        let is_wanted = self
            .client
            .registered
            .lock()
            .await
            .iter()
            .any(|(plant, _)| *plant == self.client.plant);
        if is_wanted && self.client.set_period(self.period).await.is_ok() {
            self.has_lost_line = false;
            self.register_all().await;
        }
    }

    async fn read_silent(&mut self, index: usize) {
        let registers = self.watched[index].silent_reads.is_multiple_of(READS_PER_REGISTRATION);
        // Behind a serial bridge, a reboot shows only as a period that is gone.
        if self.has_lost_line
            || (registers && self.client.read_number("pas.period").await == Ok(0.0))
        {
            self.renew().await;
        }
        if self.ready.is_empty() {
            self.ask(index, if registers { Command::ReadPeriodically } else { Command::Read })
                .await;
            self.watched[index].silent_reads += 1;
            self.watched[index].due = Instant::now() + self.period;
        }
    }

    fn overhear(&mut self, frame: &Frame<'_>) {
        let is_ours = frame.command().is_response() && frame.address() == self.client.plant;
        if let Some(watched) =
            self.watched.iter_mut().find(|watched| is_ours && watched.object.oid() == frame.oid())
        {
            watched.due = Instant::now() + self.period * SILENT_PERIODS;
            watched.silent_reads = 0;
            let value = watched.object.data_type().decode(frame.payload());
            self.ready.push_back(Update { name: watched.object.name().into(), value });
        }
    }

    async fn next(&mut self) -> Option<Update> {
        while self.ready.is_empty() {
            let (stalest, watched) =
                self.watched.iter().enumerate().min_by_key(|(_, watched)| watched.due)?;
            match timeout_at(watched.due, self.events.recv()).await {
                Err(_) => self.read_silent(stalest).await,
                Ok(event) => match event? {
                    Event::Message(frame) => self.overhear(&frame),
                    Event::Disconnected => {
                        self.has_lost_line = true;
                        // Not at once, or an inverter that keeps hanging up would be flooded.
                        let soon = Instant::now() + Duration::from_secs(1);
                        self.watched[stalest].due = self.watched[stalest].due.min(soon);
                    }
                    _ => {}
                },
            }
        }
        self.ready.pop_front()
    }
}
