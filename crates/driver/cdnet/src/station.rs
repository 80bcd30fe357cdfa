//! Sockets: this host as a node of its own.

use std::{
    collections::{BTreeMap, btree_map::Entry},
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::{
    sync::{Notify, mpsc, oneshot},
    task::AbortHandle,
    time::{Instant, sleep_until},
};
use wirestack_cdnet::{
    Baud, Datagram, Frame, Group, Mac, Net, Node, Output, Port, SocketAddress, Ticket,
};
use wirestack_core::{Error, Result};
use wirestack_middleware::{Event, Events};

use crate::{Client, lock, protocol::Request};

/// How many messages a socket holds. Past that, reliable ones wait and others are lost.
const BACKLOG: usize = 64;
const RECONNECT: Duration = Duration::from_secs(1);

/// A [`Node`] at work on a client's bus. It stops once it and its sockets have been dropped.
///
/// ```
/// use wirestack_driver_cdnet::{Client, codec::Port};
///
/// # #[tokio::main(flavor = "current_thread", start_paused = true)]
/// # async fn main() -> wirestack_driver_cdnet::Result<()> {
/// let mut socket = Client::open("cdnet+sim://")?.station().bind(Port(20))?;
/// // Type 88 asks for reliable delivery. The simulated nodes echo on port 10.
/// socket.send_to("[88:00:0d]:10".parse()?, b"hello").await?;
/// assert_eq!(socket.recv().await.data, b"hello");
/// # Ok(()) }
/// ```
#[derive(Debug, Clone)]
pub struct Station(Arc<Running>);

#[derive(Debug)]
struct Running {
    shared: Arc<Shared>,
    task: AbortHandle,
}

#[derive(Debug)]
struct Shared {
    client: Client,
    state: Mutex<State>,
    has_work: Notify,
}

#[derive(Debug)]
struct State {
    node: Node,
    sockets: BTreeMap<Option<Port>, mpsc::Sender<Datagram>>,
    waiting: BTreeMap<Ticket, oneshot::Sender<Result<()>>>,
}

impl Client {
    /// Starts a station at this client's own address, in its dialect or else v0.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn station(&self) -> Station {
        let interface = self.interface.clone().with_dialect(self.dialect.unwrap_or_default());
        Station::new(self, Node::new(interface).with_baud(Baud::Single(self.baud)))
    }
}

impl Station {
    /// Runs a node of your own making, such as one with an info text that serves ports 1 to 3.
    ///
    /// # Panics
    /// Outside a tokio runtime.
    pub fn new(client: &Client, node: Node) -> Self {
        let state = Mutex::new(State { node, sockets: BTreeMap::new(), waiting: BTreeMap::new() });
        let shared = Arc::new(Shared { client: client.clone(), state, has_work: Notify::new() });
        let task = tokio::spawn(shared.clone().run(client.events())).abort_handle();
        Self(Arc::new(Running { shared, task }))
    }

    /// Takes a port until the socket is dropped. Level 0 replies of v0 and v1 come to [`Port::DEFAULT`].
    pub fn bind(&self, port: Port) -> Result<Socket> {
        self.socket(Some(port))
    }

    /// Takes the level 2 messages, which have no port.
    pub fn bind_level_2(&self) -> Result<Socket> {
        self.socket(None)
    }

    /// Receives a group's packets from now on.
    pub fn join(&self, group: Group) {
        lock(&self.0.shared.state).node.join(group);
    }

    /// No longer receives a group's packets.
    pub fn leave(&self, group: Group) {
        lock(&self.0.shared.state).node.leave(group);
    }

    /// Sends what is for `net` to the router at `mac`.
    pub fn add_route(&self, net: Net, mac: Mac) {
        lock(&self.0.shared.state).node.add_route(net, mac);
    }

    fn socket(&self, port: Option<Port>) -> Result<Socket> {
        let mut state = lock(&self.0.shared.state);
        let Entry::Vacant(entry) = state.sockets.entry(port) else {
            return Err(Error::input(port.map_or("level 2 is already bound".into(), |port| {
                format!("port {} is already bound", port.0)
            })));
        };
        let (sender, inbox) = mpsc::channel(BACKLOG);
        entry.insert(sender);
        Ok(Socket { station: self.clone(), port, inbox })
    }
}

impl Drop for Running {
    fn drop(&mut self) {
        self.task.abort();
    }
}

impl Shared {
    async fn run(self: Arc<Self>, mut events: Events<Frame<'static>>) {
        let start = Instant::now();
        let mut connect_at = Some(start);
        loop {
            if connect_at.take_if(|time| *time <= Instant::now()).is_some()
                && self.client.connect().await.is_err()
            {
                connect_at = Some(Instant::now() + RECONNECT);
            }
            while let Some(frame) = self.next_frame(start.elapsed()) {
                // To reliable delivery, a frame that could not leave is one more loss.
                let _ = self.client.emit(frame).await;
            }
            let deadline = lock(&self.state)
                .node
                .deadline()
                .map(|time| start + time)
                .into_iter()
                .chain(connect_at)
                .min();
            tokio::select! {
                biased;
                Some(event) = events.recv() => match event {
                    Event::Message(frame) => self.receive(&frame, start.elapsed()),
                    Event::Disconnected => connect_at = Some(Instant::now() + RECONNECT),
                    _ => {}
                },
                () = self.has_work.notified() => {}
                () = sleep_until(deadline.unwrap_or(start)), if deadline.is_some() => {}
            }
        }
    }

    fn next_frame(&self, now: Duration) -> Option<Frame<'static>> {
        let state = &mut *lock(&self.state);
        loop {
            match state.node.poll(now)? {
                Output::Frame(frame) => return Some(frame),
                Output::Finished(ticket, outcome) => {
                    _ = state.waiting.remove(&ticket).map(|caller| caller.send(outcome))
                }
                _ => {}
            }
        }
    }

    fn receive(&self, frame: &Frame<'_>, now: Duration) {
        let State { node, sockets, .. } = &mut *lock(&self.state);
        node.receive(frame, now, |datagram| {
            sockets.get(&datagram.port).is_some_and(|socket| socket.try_send(datagram).is_ok())
        });
    }
}

/// One port of a [`Station`].
#[derive(Debug)]
pub struct Socket {
    station: Station,
    port: Option<Port>,
    inbox: mpsc::Receiver<Datagram>,
}

impl Socket {
    /// Sends a message. To a [sequenced](wirestack_cdnet::Address::is_sequenced) address it arrives
    /// in order and exactly once, or else this fails; to any other it is sent once.
    ///
    /// A reliable message stays on its way if this future is dropped.
    pub async fn send_to(&self, to: SocketAddress, data: &[u8]) -> Result<()> {
        let (shared, from) = (&self.station.0.shared, self.port.unwrap_or(Port::DEFAULT));
        if !to.address.is_sequenced() {
            let frame = lock(&shared.state).node.frame(from, to, data)?;
            return shared.client.stack.send(Request::unanswered(frame)).await;
        }
        let (caller, outcome) = oneshot::channel();
        {
            let mut state = lock(&shared.state);
            let ticket = state.node.send(from, to, data)?;
            state.waiting.insert(ticket, caller);
        }
        shared.has_work.notify_one();
        outcome
            .await
            .unwrap_or_else(|_| Err(Error::OutcomeUnknown("the station has stopped".into())))
    }

    /// Waits for the next message. It is safe to cancel.
    pub async fn recv(&mut self) -> Datagram {
        match self.inbox.recv().await {
            Some(datagram) => datagram,
            // The sender lives as long as this socket.
            None => std::future::pending().await,
        }
    }
}

impl Drop for Socket {
    fn drop(&mut self) {
        lock(&self.station.0.shared.state).sockets.remove(&self.port);
    }
}
