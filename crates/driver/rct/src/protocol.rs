//! RCT as the shared layers see it.

use std::{
    collections::HashSet,
    fmt,
    sync::{Arc, Mutex},
    time::Duration,
};

use tokio::time::Instant;
use wirestack_core::{Error, Result, sync::lock};
use wirestack_middleware::{Protocol, Route};
use wirestack_rct::{Command, Frame, FrameDecoder, Message, Oid, PlantAddress, WallTime};

/// A bootloader signals every 500 ms, so this much silence means that it has gone.
const BOOTLOADER_SILENCE: Duration = Duration::from_secs(2);

/// One frame to send, and what to expect of it. It is for stacks built by hand; most users want
/// [`Client`](crate::Client).
#[derive(Clone)]
pub struct Request {
    frame: Frame<'static>,
    is_query: bool,
    is_exclusive: bool,
    is_secret: bool,
    /// Reads that go out in the same write. With any, the answers come as events.
    companions: Vec<Frame<'static>>,
}

impl Request {
    /// Asks for the value of an object.
    pub fn read(oid: Oid) -> Self {
        Self::plain(Frame::new(Command::Read, oid, Vec::new()))
    }

    /// Asks the logger for what it recorded before `time`.
    pub fn query(oid: Oid, time: WallTime) -> Self {
        Self {
            frame: Frame::new(Command::Write, oid, time.0.to_be_bytes().to_vec()),
            is_query: true,
            is_exclusive: true,
            is_secret: false,
            companions: Vec::new(),
        }
    }

    /// Sends it to a follower in a plant.
    #[must_use]
    pub fn with_address(self, address: Option<PlantAddress>) -> Self {
        Self { frame: self.frame.with_address(address), ..self }
    }

    /// Any frame. A write is sent once, and gets no reply.
    pub(crate) fn plain(frame: Frame<'static>) -> Self {
        Self::relayed(frame, false)
    }

    /// A frame whose sender sees to it that a query runs alone.
    pub(crate) fn relayed(frame: Frame<'static>, is_query: bool) -> Self {
        Self { frame, is_query, is_exclusive: false, is_secret: false, companions: Vec::new() }
    }

    /// Two or more reads that go out at once, and whose answers come as events.
    pub(crate) fn together(first: Frame<'static>, companions: Vec<Frame<'static>>) -> Self {
        Self { companions, ..Self::plain(first) }
    }

    /// Keeps its payload out of the log.
    pub(crate) fn secret(self, is_secret: bool) -> Self {
        Self { is_secret, ..self }
    }

    fn is_write(&self) -> bool {
        self.frame.command().is_write() && !self.is_query
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_secret {
            write!(f, "{} {} (masked)", self.frame.command().name(), self.frame.oid())
        } else {
            self.frame.fmt(f)
        }
    }
}

/// The objects that some table in use on a connection calls secret.
pub(crate) type Secrets = Arc<Mutex<HashSet<Oid>>>;

impl wirestack_middleware::Request for Request {
    fn is_repeatable(&self) -> bool {
        !self.is_write()
    }

    fn is_exclusive(&self) -> bool {
        self.is_exclusive
    }
}

/// The RCT [`Protocol`], for stacks built by hand.
#[derive(Debug, Clone, Default)]
pub struct Rct {
    bootloader_heard: Option<Instant>,
    pub(crate) secrets: Secrets,
}

fn in_bootloader() -> Error {
    Error::refused(
        None,
        "the inverter is in its bootloader, probably for an update; try again later",
    )
}

fn key_of(frame: &Frame<'_>) -> (Option<PlantAddress>, Oid) {
    (frame.address(), frame.oid())
}

impl Protocol for Rct {
    type Request = Request;
    type Message = Frame<'static>;
    type Key = (Option<PlantAddress>, Oid);
    type Decoder = FrameDecoder;

    fn decoder(&mut self) -> FrameDecoder {
        FrameDecoder::default()
    }

    fn key(&mut self, request: &Request) -> Option<Self::Key> {
        (request.companions.is_empty() && !request.is_write()).then(|| key_of(&request.frame))
    }

    fn encode(
        &mut self,
        request: &Request,
        _: Option<&Self::Key>,
        out: &mut Vec<u8>,
    ) -> Result<()> {
        if self.bootloader_heard.is_some_and(|heard| heard.elapsed() < BOOTLOADER_SILENCE) {
            return Err(in_bootloader());
        }
        [&request.frame]
            .into_iter()
            .chain(&request.companions)
            .try_for_each(|frame| frame.encode(out))
    }

    fn route(&mut self, message: Message<'_>) -> Route<Self::Key, Frame<'static>> {
        match message {
            Message::Frame(frame) if frame.command().is_response() => {
                Route::Reply(key_of(&frame), frame.into_owned())
            }
            Message::Frame(frame) => Route::Event(frame.into_owned()),
            Message::Bootloader => {
                self.bootloader_heard = Some(Instant::now());
                Route::Fail(in_bootloader())
            }
            _ => Route::Ignore,
        }
    }

    fn blame(&self, message: Message<'_>) -> Option<Self::Key> {
        match message {
            Message::Frame(frame) if frame.command().is_response() => Some(key_of(&frame)),
            _ => None,
        }
    }

    fn is_secret(&self, frame: &Frame<'static>) -> bool {
        lock(&self.secrets).contains(&frame.oid())
    }

    /// A page of history repeats the time asked for, which tells ours from another client's.
    fn accepts(&self, request: &Request, reply: &Frame<'static>) -> bool {
        !request.is_query
            || reply.payload().is_empty()
            || reply.payload().starts_with(request.frame.payload())
    }
}
