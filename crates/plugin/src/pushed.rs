//! A device that answers no requests and only sends its values, as a GPS receiver or a scale does.

use std::{
    collections::HashMap,
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use async_trait::async_trait;
use tokio::{
    sync::Notify,
    time::{Instant, timeout_at},
};
use wirestack_core::{Decoder, duration, sync::lock, text};
use wirestack_middleware::{Client, Events, Protocol, Request, Route, Stats};

use crate::{Device, Driver, Endpoint, Error, Json, Point, Reading, Record, Result, Round};

/// What one frame says: names of points, each with its value. Null means that there is none now.
pub type Values = Vec<(&'static str, Json)>;

/// A [`Device`] made of the latest values that were pushed. It never gives one that is too old.
///
/// The first read opens the line and waits for the value. Later reads return at once. A value that
/// has not come for `max_age` is an [`Error::Timeout`], and if nothing has come for that long the
/// line is opened anew. `examples/nmea` is a whole driver built on this.
pub struct Pushed<D: Decoder + Clone + Send + 'static> {
    line: Arc<Line<D>>,
}

struct Line<D: Decoder + Clone + Send + 'static> {
    client: Client<Listener<D>>,
    latest: Arc<Latest>,
    max_age: Duration,
}

/// What the connection's task has heard.
struct Latest {
    points: Vec<Point>,
    state: Mutex<State>,
    has_news: Notify,
}

#[derive(Default)]
struct State {
    /// By the index of the point, each with the time at which it came.
    values: HashMap<usize, (Instant, Json)>,
    connected_at: Option<Instant>,
    heard_at: Option<Instant>,
}

impl<D: Decoder + Clone + Send + 'static> Pushed<D> {
    /// Prepares a device with these `points`. Each connection gets a copy of `decoder`, and
    /// `interpret` takes the values out of each frame; a frame that it fails on is dropped.
    ///
    /// `max_age` should be a few times the longest pause between two values of one point.
    ///
    /// # Errors
    /// As for [`Endpoint::client`].
    pub fn open(
        endpoint: &Endpoint,
        driver: &dyn Driver,
        points: Vec<Point>,
        max_age: Duration,
        decoder: D,
        interpret: impl Fn(D::Frame<'_>) -> Result<Values> + Send + Sync + 'static,
    ) -> Result<Self> {
        let latest = Arc::new(Latest { points, state: Mutex::default(), has_news: Notify::new() });
        let listener = Listener { decoder, interpret: Arc::new(interpret), latest: latest.clone() };
        let client =
            Client::new(listener, endpoint.transport(driver)?, endpoint.settings().clone());
        let line = Line { client, latest, max_age: max_age.min(duration::MAX) };
        // Any option of the driver may have gone into the arguments, so all must agree for sharing.
        let options: Vec<_> = driver.spec().endpoint_keys().iter().map(|(key, _)| *key).collect();
        Ok(Self { line: endpoint.shared(driver, &options, line)? })
    }

    /// The last value of a point however old it is, with its age. This opens no line.
    pub fn latest(&self, point: &str) -> Option<(Reading, Duration)> {
        let latest = &self.line.latest;
        let index = latest.index(point).ok()?;
        let (time, value) = lock(&latest.state).values.get(&index)?.clone();
        Some((latest.points[index].reading(value), time.elapsed()))
    }

    /// Opens the line, and returns the time by which every point should have come once.
    async fn listen(&self) -> Result<Instant> {
        let Line { client, latest, max_age } = &*self.line;
        let last_sign = {
            let state = lock(&latest.state);
            state.heard_at.max(state.connected_at)
        };
        // A serial server that has restarted leaves a connection that is silent but looks open.
        if last_sign.is_some_and(|time| time.elapsed() > *max_age) {
            client.disconnect().await;
        }
        client.connect().await?;
        Ok(lock(&latest.state).connected_at.unwrap_or_else(Instant::now) + *max_age)
    }

    async fn wait_for(&self, point: &str, deadline: Instant) -> Result<Reading> {
        let Line { latest, max_age, .. } = &*self.line;
        loop {
            // Made before the look at the value, so that news in between is not missed.
            let news = latest.has_news.notified();
            match self.latest(point) {
                Some((reading, age)) if age <= *max_age => return Ok(reading),
                _ => timeout_at(deadline, news).await.map_err(|_| Error::Timeout(*max_age))?,
            }
        }
    }
}

impl Latest {
    fn index(&self, name: &str) -> Result<usize> {
        let index = self.points.iter().position(|point| point.name() == name);
        index.ok_or_else(|| text::unknown("point", name, self.points.iter().map(Point::name)))
    }
}

#[async_trait]
impl<D: Decoder + Clone + Send + 'static> Device for Pushed<D> {
    async fn list(&self) -> Result<Vec<Point>> {
        Ok(self.line.latest.points.clone())
    }

    async fn read(&self, point: &str) -> Result<Reading> {
        self.line.latest.index(point)?;
        self.wait_for(point, self.listen().await?).await
    }

    /// One wait serves all the points, so a silent device costs `max_age` once.
    async fn read_round(&self, round: &mut Round<'_>) -> Result<()> {
        let known: Vec<_> =
            round.points().iter().filter(|point| self.line.latest.index(point).is_ok()).collect();
        if known.is_empty() {
            return Ok(());
        }
        let deadline = self.listen().await;
        for point in known {
            let outcome = match &deadline {
                Ok(deadline) => self.wait_for(point, *deadline).await,
                Err(error) => Err(error.clone()),
            };
            round.answer(point, outcome);
        }
        Ok(())
    }

    fn events(&self) -> Option<Events<Record>> {
        Some(self.line.client.events())
    }

    fn stats(&self) -> Stats {
        self.line.client.stats()
    }
}

impl<D: Decoder + Clone + Send + 'static> fmt::Debug for Pushed<D> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Pushed").field("max_age", &self.line.max_age).finish_non_exhaustive()
    }
}

type Interpret<D> = dyn Fn(<D as Decoder>::Frame<'_>) -> Result<Values> + Send + Sync;

/// A protocol without requests. It runs in the connection's task, so no other task is needed.
struct Listener<D: Decoder> {
    decoder: D,
    interpret: Arc<Interpret<D>>,
    latest: Arc<Latest>,
}

impl<D: Decoder + Clone> Clone for Listener<D> {
    fn clone(&self) -> Self {
        Self {
            decoder: self.decoder.clone(),
            interpret: self.interpret.clone(),
            latest: self.latest.clone(),
        }
    }
}

#[derive(Debug, Clone)]
enum NoRequest {}

impl Request for NoRequest {
    fn is_repeatable(&self) -> bool {
        match *self {}
    }
}

impl<D: Decoder + Clone + Send + 'static> Protocol for Listener<D> {
    type Request = NoRequest;
    type Message = Record;
    type Key = ();
    type Decoder = D;

    fn decoder(&mut self) -> D {
        lock(&self.latest.state).connected_at = Some(Instant::now());
        self.decoder.clone()
    }

    fn key(&mut self, request: &NoRequest) -> Option<()> {
        match *request {}
    }

    fn encode(&mut self, request: &NoRequest, _: Option<&()>, _: &mut Vec<u8>) -> Result<()> {
        match *request {}
    }

    fn route(&mut self, frame: D::Frame<'_>) -> Route<(), Record> {
        let values = match (self.interpret)(frame) {
            Ok(values) => values,
            Err(error) => {
                tracing::debug!(%error, "dropped a frame");
                return Route::Ignore;
            }
        };
        let mut state = lock(&self.latest.state);
        let now = *state.heard_at.insert(Instant::now());
        let mut record = Record::new("values");
        for (name, value) in values {
            record = record.with(name, value.clone());
            if let Ok(index) = self.latest.index(name) {
                state.values.insert(index, (now, value));
            }
        }
        self.latest.has_news.notify_waiters();
        Route::Event(record)
    }
}

#[cfg(test)]
mod tests {
    use tokio::time::sleep;
    use wirestack_core::Delimited;
    use wirestack_transport::sim::{Host, Peer, Simulator, Wire};

    use super::*;
    use crate::Spec;

    const SECOND: Duration = Duration::from_secs(1);

    /// The test speaks for it.
    struct Scale;

    impl Simulator for Scale {
        fn receive(&mut self, _: Peer, _: &[u8], _: &mut Wire) {}
    }

    impl Driver for Scale {
        fn spec(&self) -> Spec {
            Spec::new("scale", "")
        }

        fn open(&self, _: &Endpoint) -> Result<Box<dyn Device>> {
            Err(Error::input("never opened"))
        }
    }

    #[tokio::test(start_paused = true)]
    async fn a_value_is_given_while_it_is_fresh_and_silence_opens_the_line_anew() {
        let host = Host::new(Scale);
        let endpoint =
            "scale://x".parse::<Endpoint>().unwrap().with_transport(Arc::new(host.clone()));
        let points = vec![Point::new("mass", "f64").with_unit("g"), Point::new("tare", "f64")];
        let interpret =
            |line: &[u8]| Ok(vec![("mass", text::number(&String::from_utf8_lossy(line))?.into())]);
        let scale =
            Pushed::open(&endpoint, &Scale, points, 5 * SECOND, Delimited::lines(), interpret)
                .unwrap();
        let speak_slowly = async || {
            for piece in ["12", "5.000\n"] {
                sleep(SECOND).await;
                host.with(|_, wire| wire.broadcast(piece.as_bytes()));
            }
        };

        let (first, ()) = tokio::join!(scale.read("mass"), speak_slowly());
        assert_eq!(first.unwrap().to_string(), "125.0 g");
        assert_eq!(scale.read("tare").await, Err(Error::Timeout(5 * SECOND)));
        assert_eq!(scale.latest("mass").unwrap().1, 3 * SECOND);

        sleep(3 * SECOND).await;
        assert_eq!(scale.read("mass").await, Err(Error::Timeout(5 * SECOND)));
        assert_eq!(scale.stats().connects, 2);
        sleep(SECOND).await;
        assert!(tokio::join!(scale.read("mass"), speak_slowly()).0.is_ok());
    }
}
