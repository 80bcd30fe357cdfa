//! The parts of a gateway that runs, and how a new configuration replaces some of them.

use std::{collections::HashMap, net::SocketAddr, path::Path, sync::Arc, time::Duration};

use futures_util::future::{join_all, select_all};
use tokio::{net::TcpListener, task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;
use tracing::Instrument;
use wirestack_core::Result;
use wirestack_plugin::Device;

use crate::{
    board::{Board, Entry, Outputs, log_span},
    broker::Broker,
    config::{Config, Ports},
    http, lock, mqtt, poll,
    source::Source,
};

/// The time between the first polls of two devices, so that many do not all connect at once.
const STAGGER: Duration = Duration::from_millis(5);
/// A device that has nothing to finish or to hand back has stopped by then.
const USUAL_STOP: Duration = Duration::from_secs(1);

/// A task that is asked to stop, and then waited for. If this is dropped, the task is aborted.
struct Part {
    stop: CancellationToken,
    task: JoinSet<()>,
}

impl Part {
    fn spawn(stop: CancellationToken, work: impl Future<Output = ()> + Send + 'static) -> Self {
        let mut task = JoinSet::new();
        task.spawn(work);
        Self { stop, task }
    }

    async fn end(mut self) {
        self.stop.cancel();
        self.ended().await;
    }

    async fn ended(&mut self) {
        self.task.join_next().await;
    }
}

struct Server {
    /// The address as the configuration has it.
    listen: String,
    bound: SocketAddr,
    part: Part,
}

pub(crate) struct Running {
    board: Arc<Board>,
    /// Stops every poller at once, also while a reload waits for some of them.
    stop: CancellationToken,
    pollers: HashMap<String, Part>,
    server: Option<Server>,
    publisher: Option<(Arc<Broker>, Part)>,
}

impl Running {
    pub(crate) fn start(
        config: Config,
        listener: Option<TcpListener>,
        stop: CancellationToken,
    ) -> Result<Self> {
        let mut running = Self {
            board: Arc::default(),
            stop,
            pollers: HashMap::new(),
            server: None,
            publisher: None,
        };
        *lock(&running.board.outputs) = outputs(&config);
        if let Some((listen, listener)) = config.listen.zip(listener) {
            running.start_server(listen, listener)?;
        }
        let devices = config.devices.into_iter().zip(0..);
        let entries =
            devices.map(|((source, device), place)| running.start_poller(source, device, place));
        let entries = entries.collect();
        running.board.set_roster(entries);
        running.start_publisher(config.mqtt);
        Ok(running)
    }

    /// The devices are handed back before the broker is told, so that it hears how that went.
    pub(crate) async fn end(mut self) {
        self.stop.cancel();
        for (_, poller) in self.pollers.drain() {
            poller.end().await;
        }
        if let Some((_, publisher)) = self.publisher {
            publisher.end().await;
        }
    }

    /// Whatever can fail comes first, so that an error leaves the gateway as it was.
    pub(crate) async fn reload(&mut self, path: &Path) -> Result<()> {
        let config =
            Config::load(path, Ports::Real).or_else(|_| Config::load(path, Ports::StandIns))?;
        self.move_server(config.listen.as_deref()).await?;
        *lock(&self.board.outputs) = outputs(&config);
        // These devices were opened only to check them, and some may be on stand-in ports.
        self.replace_devices(config.devices.into_iter().map(|(source, _)| source).collect()).await;
        if self.publisher.as_ref().map(|(broker, _)| &**broker) != config.mqtt.as_ref() {
            if let Some((old, publisher)) = self.publisher.take() {
                let roster = self.board.roster();
                let has_moved = |new: &Broker| new.discovery_prefix != old.discovery_prefix;
                // The next connection cannot see the old entities, so the old one must remove them.
                if config.mqtt.as_ref().is_some_and(has_moved) {
                    self.board.set_roster(Vec::new());
                }
                publisher.end().await;
                self.board.set_roster(roster.entries.clone());
            }
            self.start_publisher(config.mqtt);
        }
        Ok(())
    }

    async fn replace_devices(&mut self, sources: Vec<Source>) {
        let old = self.board.roster();
        let order: Vec<_> = sources.iter().map(|source| source.name.clone()).collect();
        let is_unchanged =
            |source: &Source| old.get(&source.name).is_some_and(|entry| entry.source == *source);
        let (unchanged, mut waiting): (Vec<_>, Vec<_>) =
            sources.into_iter().partition(is_unchanged);
        let mut outgoing = std::mem::take(&mut self.pollers);
        for source in &unchanged {
            self.pollers.extend(outgoing.remove_entry(&source.name));
        }
        let stopped = outgoing.len();
        outgoing.values().for_each(|poller| poller.stop.cancel());

        // A device must have been handed back, and its port be free, before its successor starts.
        // That can take long, so those that have nothing to do with a slow one go ahead.
        let mut current: HashMap<_, _> =
            old.entries.iter().map(|entry| (entry.source.name.clone(), entry.clone())).collect();
        let _ = timeout(USUAL_STOP, join_all(outgoing.values_mut().map(Part::ended))).await;
        loop {
            outgoing.retain(|_, poller| !poller.task.is_empty());
            let stopping: Vec<_> = outgoing.keys().filter_map(|name| old.get(name)).collect();
            let is_free = |source: &mut Source| {
                !stopping.iter().any(|entry| entry.source.may_clash_with(source))
            };
            for (source, place) in waiting.extract_if(.., is_free).zip(0..) {
                let name = source.name.clone();
                current.remove(&name);
                match source.endpoint.open() {
                    Ok(device) => {
                        _ = current.insert(name, self.start_poller(source, device, place))
                    }
                    Err(error) => tracing::error!("{name}: it cannot be started: {error}"),
                }
            }
            self.board
                .set_roster(order.iter().filter_map(|name| current.get(name)).cloned().collect());
            if outgoing.is_empty() {
                break;
            }
            select_all(outgoing.values_mut().map(|poller| Box::pin(poller.ended()))).await;
        }
        let kept = unchanged.len();
        let started = self.pollers.len() - kept;
        tracing::info!(
            "reloaded; devices unchanged: {kept}, stopped: {stopped}, started: {started}"
        );
    }

    fn start_poller(&mut self, source: Source, device: Box<dyn Device>, place: u32) -> Arc<Entry> {
        let device = Arc::from(device);
        let (entry, inbox) = Entry::new(source, &device);
        let stop = self.stop.child_token();
        let task = poll::Task {
            board: self.board.clone(),
            entry: entry.clone(),
            device,
            stop: stop.clone(),
        };
        let work = task.run(inbox, STAGGER * place).instrument(log_span(&entry.source.name));
        self.pollers.insert(entry.source.name.clone(), Part::spawn(stop, work));
        entry
    }

    fn start_publisher(&mut self, broker: Option<Broker>) {
        self.publisher = broker.map(Arc::new).map(|broker| {
            let stop = CancellationToken::new();
            let work = mqtt::run(broker.clone(), self.board.clone(), stop.clone());
            (broker, Part::spawn(stop, work))
        });
    }

    fn start_server(&mut self, listen: String, listener: TcpListener) -> Result<()> {
        let bound = listener.local_addr()?;
        let stop = CancellationToken::new();
        let work =
            stop.clone().run_until_cancelled_owned(http::serve(listener, self.board.clone()));
        let part = Part::spawn(stop, async { _ = work.await });
        self.server = Some(Server { listen, bound, part });
        Ok(())
    }

    async fn move_server(&mut self, listen: Option<&str>) -> Result<()> {
        if self.server.as_ref().map(|server| server.listen.as_str()) == listen {
            return Ok(());
        }
        // The old address is given up first, since the new one may have the same port.
        let mut old = None;
        if let Some(Server { listen, bound, part }) = self.server.take() {
            part.end().await;
            old = Some((listen, bound));
        }
        let Some(listen) = listen else { return Ok(()) };
        match http::bind(listen).await {
            Ok(listener) => self.start_server(listen.into(), listener),
            Err(error) => {
                if let Some((listen, bound)) = old {
                    self.start_server(listen, http::bind(&bound.to_string()).await?)?;
                }
                Err(error)
            }
        }
    }
}

fn outputs(config: &Config) -> Outputs {
    Outputs { has_http: config.listen.is_some(), has_mqtt: config.mqtt.is_some() }
}
