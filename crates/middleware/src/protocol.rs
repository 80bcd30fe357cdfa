//! What the layers need to know about a protocol.

use std::{fmt::Debug, time::Duration};

use wirestack_core::{Decoder, Error, Result};

/// What the layers need to know about one request.
///
/// Its `Debug` form is logged, so it must hide secrets.
pub trait Request: Debug + Clone + Send + Sync + 'static {
    /// Whether carrying it out twice is as good as once. If not, it is never resent.
    fn is_repeatable(&self) -> bool;

    /// Whether it changes the device. If so, running out of attempts ends as
    /// [`Error::OutcomeUnknown`], since one of them may have arrived.
    fn is_write(&self) -> bool {
        !self.is_repeatable()
    }

    /// Whether it needs the line to itself, whatever the window.
    fn is_exclusive(&self) -> bool {
        self.is_anonymous()
    }

    /// Whether its reply could pass for that of another request. If so, an attempt that fails or is
    /// dropped leaves the line idle for a further timeout, so that a late reply meets nobody.
    fn is_anonymous(&self) -> bool {
        false
    }

    /// How long it keeps its place in the window. After that it goes on waiting while others start,
    /// so that a silent node does not hold up a whole bus.
    fn turn(&self) -> Option<Duration> {
        None
    }

    /// Its own time limit, where the usual one does not suit.
    fn timeout(&self) -> Option<Duration> {
        None
    }

    /// Its own number of further attempts, where the usual one does not suit.
    fn retries(&self) -> Option<u32> {
        None
    }
}

/// The frame type of a protocol's decoder.
pub type FrameOf<'a, P> = <<P as Protocol>::Decoder as Decoder>::Frame<'a>;

/// How requests become bytes, and which frames answer them.
///
/// One value lasts through every reconnection, inside the task that owns the line. If that task
/// ends, as it does when a method here panics, the next starts from a copy of the original value.
pub trait Protocol: Clone + Send + 'static {
    /// What callers send.
    type Request: Request;
    /// A reply or an event. Its `Debug` form is logged, so it must hide secrets.
    type Message: Debug + Clone + Send + 'static;
    /// What ties a reply to its request. Requests with equal keys take turns.
    type Key: PartialEq + Send;
    /// Finds frames in the stream.
    type Decoder: Decoder + Send;

    /// Starts a connection, and returns its decoder.
    fn decoder(&mut self) -> Self::Decoder;

    /// The key for one attempt at `request`, or `None` if no reply will come.
    fn key(&mut self, request: &Self::Request) -> Option<Self::Key>;

    /// Appends the bytes of one attempt to `out`. After an error, none of them is sent.
    fn encode(
        &mut self,
        request: &Self::Request,
        key: Option<&Self::Key>,
        out: &mut Vec<u8>,
    ) -> Result<()>;

    /// Says where a sound frame goes.
    fn route(&mut self, frame: FrameOf<'_, Self>) -> Route<Self::Key, Self::Message>;

    /// The key that a frame with a wrong checksum seems to carry. That request is repeated without
    /// waiting for its timeout.
    fn blame(&self, _frame: FrameOf<'_, Self>) -> Option<Self::Key> {
        None
    }

    /// A last test of a reply with the right key. One that fails becomes an event, and the request
    /// keeps waiting.
    fn accepts(&self, _request: &Self::Request, _reply: &Self::Message) -> bool {
        true
    }

    /// The error that a reply stands for, such as a refusal, if it stands for one.
    ///
    /// Report refusals of repeatable writes here, not after the call. The layers know whether an
    /// earlier attempt may have arrived, and then make the error an [`Error::OutcomeUnknown`].
    fn failure(&self, _request: &Self::Request, _reply: &Self::Message) -> Option<Error> {
        None
    }

    /// Whether a message holds a secret that its `Debug` form cannot know of. If so, it is not logged.
    fn is_secret(&self, _message: &Self::Message) -> bool {
        false
    }

    /// Whether one value can serve all the devices on a port or a serial server. For that, what
    /// tells the devices apart must be in the requests. By default only a type without fields can.
    fn is_shareable(&self) -> bool {
        size_of::<Self>() == 0
    }

    /// The request that opens every connection.
    fn greeting(&mut self) -> Option<Self::Request> {
        None
    }

    /// Judges the reply to the greeting. After an error the connection is closed.
    fn greeted(&mut self, _reply: &Self::Message) -> Result<()> {
        Ok(())
    }

    /// The pause in the stream after which the decoder is told that the line is [quiet](Decoder::quiet).
    fn quiet_after(&self) -> Duration {
        Duration::from_millis(50)
    }

    /// After how many unanswered requests in a row, with no byte heard, the connection counts as
    /// stalled and is made anew. `None` suits a bus, where silence means only that a node is absent.
    fn stalled_after(&self) -> Option<u32> {
        Some(2)
    }
}

/// Where a frame goes.
#[derive(Debug)]
#[non_exhaustive]
pub enum Route<K, M> {
    /// To the request with this key, or to the event stream if there is none.
    Reply(K, M),
    /// To the event stream.
    Event(M),
    /// Nowhere.
    Ignore,
    /// It shows that no reply will come, so every request in flight fails with this error.
    Fail(Error),
}
