//! Keeps a connection's task alive: it starts one on first use, and another whenever that has ended.

use std::sync::{
    Arc, Mutex,
    atomic::{AtomicBool, Ordering},
};

use tokio::{
    runtime,
    sync::{mpsc, oneshot},
    task::AbortHandle,
    time::timeout,
};
use wirestack_core::Result;
use wirestack_transport::Transport;

use super::{
    Command, Shared,
    calls::unsent,
    task::{self, Task},
};
use crate::{Protocol, lock};

pub(super) struct Handle<P: Protocol> {
    pub(super) shared: Arc<Shared<P::Message>>,
    transport: Arc<dyn Transport>,
    state: Mutex<State<P>>,
}

struct State<P: Protocol> {
    /// The protocol as it was given. Each task starts from a copy.
    protocol: P,
    /// There is none before first use, so that building a client needs no runtime.
    task: Option<Running<P>>,
}

struct Running<P: Protocol> {
    commands: mpsc::UnboundedSender<Command<P>>,
    is_connected: Arc<AtomicBool>,
    runtime: runtime::Handle,
    abort: AbortHandle,
}

impl<P: Protocol> Running<P> {
    fn is_on_this_runtime(&self) -> bool {
        runtime::Handle::try_current().is_ok_and(|here| here.id() == self.runtime.id())
    }
}

impl<P: Protocol> Handle<P> {
    pub(super) fn new(
        protocol: P,
        transport: Arc<dyn Transport>,
        shared: Shared<P::Message>,
    ) -> Self {
        let state = Mutex::new(State { protocol, task: None });
        Self { shared: Arc::new(shared), transport, state }
    }

    /// Whether a request can go out at once. A task on another runtime has to show first that it runs.
    pub(super) fn is_connected(&self) -> bool {
        let state = lock(&self.state);
        state.task.as_ref().is_some_and(|task| {
            task.is_connected.load(Ordering::Acquire) && task.is_on_this_runtime()
        })
    }

    pub(super) async fn connect(&self) -> Result<()> {
        if self.is_connected() {
            return Ok(());
        }
        self.abandon_idle_runtime().await;
        self.send(Command::Connect)?.await.unwrap_or_else(|_| Err(unsent(task::ended())))
    }

    pub(super) async fn disconnect(&self) {
        self.abandon_idle_runtime().await;
        if let Ok(closed) = self.send(Command::Disconnect) {
            let _ = closed.await;
        }
    }

    /// Hands the task a command, and returns where its answer will come.
    pub(super) fn send<T>(
        &self,
        make: impl FnOnce(oneshot::Sender<T>) -> Command<P>,
    ) -> Result<oneshot::Receiver<T>> {
        let State { protocol, task } = &mut *lock(&self.state);
        task.take_if(|task| task.commands.is_closed());
        let task = task.get_or_insert_with(|| self.spawn(protocol.clone()));
        let (sender, receiver) = oneshot::channel();
        task.commands.send(make(sender)).map_err(|_| unsent(task::ended()))?;
        Ok(receiver)
    }

    fn spawn(&self, protocol: P) -> Running<P> {
        let (commands, inbox) = mpsc::unbounded_channel();
        let is_connected = Arc::<AtomicBool>::default();
        let task = Task {
            protocol,
            transport: self.transport.clone(),
            inbox,
            is_connected: is_connected.clone(),
            shared: self.shared.clone(),
        };
        let runtime = runtime::Handle::current();
        let abort = runtime.spawn(task.run()).abort_handle();
        Running { commands, is_connected, runtime, abort }
    }

    /// A single-threaded runtime runs its tasks only while something blocks on it. A task that was
    /// left on such a runtime has not ended, but would never answer, so it is given up.
    async fn abandon_idle_runtime(&self) {
        let (runtime, id) = match &lock(&self.state).task {
            Some(task) if !task.is_on_this_runtime() => (task.runtime.clone(), task.abort.id()),
            _ => return,
        };
        if timeout(self.shared.limits.reply_timeout, runtime.spawn(async {})).await.is_err()
            && let Some(task) = lock(&self.state).task.take_if(|task| task.abort.id() == id)
        {
            task.abort.abort();
        }
    }
}
