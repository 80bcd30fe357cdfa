//! CDNET as the shared layers see it.

use std::time::Duration;

use wirestack_cdnet::{
    Command, Format, Frame, FrameDecoder, Header, Info, Mac, Probe, Route as Path,
};
use wirestack_core::{Error, Result};
use wirestack_middleware::{Protocol, Route};

/// One frame to send, and what to expect of it.
#[derive(Debug, Clone)]
pub(crate) struct Request {
    pub(crate) frame: Frame<'static>,
    pub(crate) expect: Expect,
    pub(crate) timeout: Option<Duration>,
    pub(crate) turn: Option<Duration>,
    pub(crate) attempts: Attempts,
}

#[derive(Debug, Clone)]
pub(crate) enum Expect {
    Nothing,
    /// An info text, in any dialect.
    Identity,
    /// A packet that mirrors the request's header, and fits its command if that is known.
    Reply {
        format: Format,
        command: Option<Command>,
        stale_info: Option<Info>,
    },
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) enum Attempts {
    Usual,
    /// The caller does the repeating.
    One,
    /// A second could do harm.
    NeverRepeat,
}

impl Request {
    pub(crate) fn unanswered(frame: Frame<'static>) -> Self {
        Self {
            frame,
            expect: Expect::Nothing,
            timeout: None,
            turn: None,
            attempts: Attempts::NeverRepeat,
        }
    }
}

impl wirestack_middleware::Request for Request {
    fn is_repeatable(&self) -> bool {
        self.attempts != Attempts::NeverRepeat
    }

    fn is_write(&self) -> bool {
        matches!(&self.expect, Expect::Reply { command: Some(command), .. } if !command.is_query())
    }

    fn timeout(&self) -> Option<Duration> {
        self.timeout
    }

    fn turn(&self) -> Option<Duration> {
        self.turn
    }

    fn retries(&self) -> Option<u32> {
        (self.attempts == Attempts::One).then_some(0)
    }
}

/// The key is the node, so the requests to one take turns. Frames go up undecoded, since only a
/// request knows its node's dialect.
#[derive(Debug, Clone)]
pub(crate) struct Cdnet;

impl Protocol for Cdnet {
    type Request = Request;
    type Message = Frame<'static>;
    type Key = Mac;
    type Decoder = FrameDecoder;

    fn decoder(&mut self) -> FrameDecoder {
        FrameDecoder::default()
    }

    fn key(&mut self, request: &Request) -> Option<Mac> {
        (!matches!(request.expect, Expect::Nothing)).then(|| request.frame.dst())
    }

    fn encode(&mut self, request: &Request, _: Option<&Mac>, out: &mut Vec<u8>) -> Result<()> {
        request.frame.encode(out)
    }

    fn route(&mut self, frame: Frame<'_>) -> Route<Mac, Frame<'static>> {
        Route::Reply(frame.src(), frame.into_owned())
    }

    fn blame(&self, frame: Frame<'_>) -> Option<Mac> {
        Some(frame.src())
    }

    fn accepts(&self, request: &Request, reply: &Frame<'static>) -> bool {
        if reply.dst() != request.frame.src() {
            return false;
        }
        let Expect::Reply { format, command, stale_info } = &request.expect else {
            return Probe::classify(reply.payload()).is_some();
        };
        let (Ok(asked), Ok(answer)) = (format.decode(&request.frame), format.decode(reply)) else {
            return false;
        };
        let is_stale = |info: &Info| {
            answer.header() == Header::Reply
                && answer.data().get(1..).is_some_and(|text| Info::new(text) == *info)
        };
        mirrors(asked.header(), answer.header())
            && !stale_info.as_ref().is_some_and(is_stale)
            && command.as_ref().is_none_or(|command| {
                command.parse_reply(format.dialect(), answer.data()).is_some()
            })
    }

    /// Refusals of queries are left to the caller, for whom any answer shows that the node is there.
    fn failure(&self, request: &Request, reply: &Frame<'static>) -> Option<Error> {
        let Expect::Reply { format, command: Some(command), .. } = &request.expect else {
            return None;
        };
        let status =
            command.parse_reply(format.dialect(), format.decode(reply).ok()?.data())?.err()?;
        (!command.is_query()).then(|| refusal(reply.src(), status))
    }

    fn stalled_after(&self) -> Option<u32> {
        None
    }
}

pub(crate) fn refusal(node: impl std::fmt::Display, status: u8) -> Error {
    Error::refused(u32::from(status), format_args!("{node} refused with status {status}"))
}

fn mirrors(asked: Header, answer: Header) -> bool {
    let is_from_node = match (asked.route(), answer.route()) {
        (Path::CrossNet(host, node), Path::CrossNet(from, to)) => (from, to) == (node, host),
        // A node on our own net may leave the nets out.
        (Path::CrossNet(host, node), Path::Local) => host.0 == node.0,
        (asked, answer) => asked == answer,
    };
    let has_ports = match answer {
        Header::Reply => asked.level() == 0,
        _ => answer.src_port() == asked.dst_port(),
    };
    is_from_node && has_ports && answer.dst_port() == asked.src_port()
}
