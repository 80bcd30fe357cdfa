//! Hosting a simulated device over memory, TCP or a pty.

mod inbox;

use std::{
    collections::BTreeMap,
    fmt,
    sync::{Arc, Mutex, Weak},
    time::Duration,
};

use async_trait::async_trait;
use tokio::{
    io::{AsyncReadExt, AsyncWriteExt},
    sync::{Notify, mpsc},
    task::AbortHandle,
    time::{Instant, sleep_until},
};
use wirestack_core::Result;

use crate::{Faults, Listener, Stream, Transport, lock, pipe, send};
pub use inbox::Inbox;

/// How many unsent writes a peer may fall behind. Past that they are lost, as from a full UART.
const BACKLOG: usize = 1024;

/// A device as a state machine: bytes and time go in, bytes come out.
pub trait Simulator: Send + 'static {
    /// A client has connected.
    fn connect(&mut self, _peer: Peer, _wire: &mut Wire) {}

    /// A client has sent bytes.
    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire);

    /// A client has gone.
    fn disconnect(&mut self, _peer: Peer) {}

    /// The time asked for with [`Wire::wake_at`] has come.
    fn wake(&mut self, _wire: &mut Wire) {}
}

impl Simulator for Box<dyn Simulator> {
    fn connect(&mut self, peer: Peer, wire: &mut Wire) {
        (**self).connect(peer, wire);
    }

    fn receive(&mut self, peer: Peer, bytes: &[u8], wire: &mut Wire) {
        (**self).receive(peer, bytes, wire);
    }

    fn disconnect(&mut self, peer: Peer) {
        (**self).disconnect(peer);
    }

    fn wake(&mut self, wire: &mut Wire) {
        (**self).wake(wire);
    }
}

/// One client of a simulator.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Peer(u64);

/// A simulator's clock, and its side of every connection.
#[derive(Debug)]
pub struct Wire {
    start: Instant,
    peers: BTreeMap<Peer, mpsc::Sender<Vec<u8>>>,
    alarm: Option<Duration>,
    alarm_moved: Arc<Notify>,
    #[cfg(unix)]
    pty: Option<crate::Pty>,
}

impl Wire {
    /// The time since the simulator started. It follows tokio's clock, so tests can pause it.
    pub fn now(&self) -> Duration {
        self.start.elapsed()
    }

    /// Sends to one client. Faults treat each call as one frame.
    pub fn send(&mut self, peer: Peer, bytes: impl Into<Vec<u8>>) {
        if let Some(sender) = self.peers.get(&peer) {
            let _ = sender.try_send(bytes.into());
        }
    }

    /// Sends to every client.
    pub fn broadcast(&mut self, bytes: &[u8]) {
        for sender in self.peers.values() {
            let _ = sender.try_send(bytes.to_vec());
        }
    }

    /// Closes every connection, after what was already sent. A pty stays, as a cable would.
    pub fn hang_up(&mut self) {
        self.peers.clear();
    }

    /// Asks for [`Simulator::wake`] at a time on the clock of [`Wire::now`]. The earliest wish
    /// wins, and waking forgets the others.
    pub fn wake_at(&mut self, time: Duration) {
        if self.alarm.is_none_or(|alarm| time < alarm) {
            self.alarm = Some(time);
            self.alarm_moved.notify_one();
        }
    }

    /// The baud rate that the client has set, when served on a pty.
    pub fn baud(&self) -> Option<u32> {
        #[cfg(unix)]
        return self.pty.as_ref().and_then(crate::Pty::baud);
        #[cfg(not(unix))]
        None
    }
}

impl Drop for Wire {
    fn drop(&mut self) {
        // Lets the alarm task see that the host has gone.
        self.alarm_moved.notify_one();
    }
}

/// Runs a [`Simulator`]. As a [`Transport`] it connects to it in memory. Clones share the device.
pub struct Host<S>(Arc<Mutex<State<S>>>);

struct State<S> {
    simulator: S,
    wire: Wire,
    faults: Option<Faults>,
    peers_seen: u64,
    /// The task that wakes the simulator.
    alarm_clock: Option<AbortHandle>,
}

impl<S: Simulator> Host<S> {
    /// Hosts `simulator` on a perfect line.
    pub fn new(simulator: S) -> Self {
        let wire = Wire {
            start: Instant::now(),
            peers: BTreeMap::new(),
            alarm: None,
            alarm_moved: Arc::default(),
            #[cfg(unix)]
            pty: None,
        };
        Self(Arc::new(Mutex::new(State {
            simulator,
            wire,
            faults: None,
            peers_seen: 0,
            alarm_clock: None,
        })))
    }

    /// Puts faults on every connection made from now on.
    #[must_use]
    pub fn with_faults(self, faults: impl Into<Option<Faults>>) -> Self {
        lock(&self.0).faults = faults.into();
        self
    }

    /// Reaches into the device, to check or change its state.
    pub fn with<T>(&self, action: impl FnOnce(&mut S, &mut Wire) -> T) -> T {
        let state = &mut *lock(&self.0);
        action(&mut state.simulator, &mut state.wire)
    }

    /// Serves every connection to `listener`, until this future is dropped.
    pub async fn listen(self, listener: Listener) {
        loop {
            tokio::spawn(self.attach(listener.accept().await));
        }
    }

    /// Serves a pty, given as [`Pty::open`](crate::Pty::open) returns it, until this future is dropped.
    #[cfg(unix)]
    pub async fn listen_on_pty(self, pty: crate::Pty, mut line: Stream) {
        lock(&self.0).wire.pty = Some(pty);
        loop {
            let (mut near, far) = pipe();
            tokio::spawn(self.attach(far));
            let (mut upward, mut downward) = ([0; 4096], [0; 4096]);
            loop {
                tokio::select! {
                    biased;
                    Ok(len) = near.read(&mut downward) => {
                        if len == 0 {
                            break;
                        }
                        // With no client reading, the pty fills up; a real line would lose the bytes.
                        let _ = tokio::time::timeout(Duration::from_secs(1), line.write_all(&downward[..len])).await;
                    }
                    read = line.read(&mut upward) => match read {
                        Ok(len @ 1..) => drop(near.write_all(&upward[..len]).await),
                        _ => return,
                    },
                }
            }
        }
    }

    /// Registers a client, and returns the future that carries its bytes.
    fn attach(&self, mut stream: Stream) -> impl Future<Output = ()> + use<S> {
        let (sender, mut outgoing) = mpsc::channel::<Vec<u8>>(BACKLOG);
        let state = &mut *lock(&self.0);
        // Each connection starts the alarm clock anew, since the last one's runtime may have ended.
        state.wire.alarm_moved = Arc::default();
        let ringing = ring_alarms(Arc::downgrade(&self.0), state.wire.alarm_moved.clone());
        if let Some(earlier) = state.alarm_clock.replace(tokio::spawn(ringing).abort_handle()) {
            earlier.abort();
        }
        state.peers_seen += 1;
        let peer = Peer(state.peers_seen);
        state.wire.peers.insert(peer, sender);
        state.simulator.connect(peer, &mut state.wire);
        if let Some(faults) = &mut state.faults {
            stream = faults.wrap(stream);
        }
        let host = self.clone();
        async move {
            let mut buffer = vec![0; 2048];
            loop {
                tokio::select! {
                    biased;
                    bytes = outgoing.recv() => match bytes {
                        Some(bytes) if send(&mut stream, &bytes).await.is_ok() => {}
                        _ => break,
                    },
                    read = stream.read(&mut buffer) => match read {
                        Ok(len @ 1..) => host.with(|simulator, wire| simulator.receive(peer, &buffer[..len], wire)),
                        _ => break,
                    },
                }
            }
            host.with(|simulator, wire| {
                wire.peers.remove(&peer);
                simulator.disconnect(peer);
            });
        }
    }
}

async fn ring_alarms<S: Simulator>(state: Weak<Mutex<State<S>>>, moved: Arc<Notify>) {
    while let Some(host) = state.upgrade().map(Host) {
        let due = host.with(|simulator, wire| {
            if wire.alarm.is_some_and(|alarm| alarm <= wire.now()) {
                wire.alarm = None;
                simulator.wake(wire);
            }
            wire.alarm.map(|alarm| wire.start + alarm)
        });
        drop(host);
        tokio::select! {
            biased;
            () = moved.notified() => {}
            () = sleep_until(due.unwrap_or_else(Instant::now)), if due.is_some() => {}
        }
    }
}

impl<S> Clone for Host<S> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

impl<S> fmt::Debug for Host<S> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Host").finish_non_exhaustive()
    }
}

#[async_trait]
impl<S: Simulator> Transport for Host<S> {
    async fn connect(&self) -> Result<Stream> {
        let (near, far) = pipe();
        tokio::spawn(self.attach(far));
        Ok(near)
    }
}
