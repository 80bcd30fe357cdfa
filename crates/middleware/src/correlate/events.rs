//! The stream of what matched no request.

use std::{
    fmt,
    pin::Pin,
    task::{Context, Poll},
};

use futures_util::{
    Stream, StreamExt,
    stream::{self, BoxStream},
};
use tokio::sync::broadcast::{Receiver, error::RecvError};

/// Something that happened without being asked for.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub enum Event<M> {
    /// A sound message that no caller was waiting for.
    Message(M),
    /// The subscriber fell behind, and this many events are lost.
    Missed(u64),
    /// The connection was lost. The next call reconnects.
    Disconnected,
}

/// A subscription to [`Event`]s. It ends when the last client is dropped.
pub struct Events<M>(BoxStream<'static, Event<M>>);

impl<M: Send + 'static> Events<M> {
    pub(super) fn new(receiver: Receiver<Event<M>>) -> Self
    where
        M: Clone,
    {
        let next = async |mut receiver: Receiver<Event<M>>| match receiver.recv().await {
            Ok(event) => Some((event, receiver)),
            Err(RecvError::Lagged(missed)) => Some((Event::Missed(missed), receiver)),
            Err(RecvError::Closed) => None,
        };
        Self(stream::unfold(receiver, next).fuse().boxed())
    }

    /// Waits for the next event. It is safe to cancel.
    pub async fn recv(&mut self) -> Option<Event<M>> {
        self.0.next().await
    }

    /// Converts the messages, dropping those for which `convert` gives `None`.
    pub fn filter_messages<T: Send + 'static>(
        self,
        mut convert: impl FnMut(M) -> Option<T> + Send + 'static,
    ) -> Events<T> {
        let converted = self.0.filter_map(move |event| {
            std::future::ready(match event {
                Event::Message(message) => convert(message).map(Event::Message),
                Event::Missed(count) => Some(Event::Missed(count)),
                Event::Disconnected => Some(Event::Disconnected),
            })
        });
        Events(converted.boxed())
    }
}

impl<M> Stream for Events<M> {
    type Item = Event<M>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Event<M>>> {
        self.0.poll_next_unpin(cx)
    }
}

impl<M> fmt::Debug for Events<M> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Events").finish_non_exhaustive()
    }
}
