//! Moves bytes and time between one stream and its calls.

use std::{
    io,
    pin::Pin,
    sync::Arc,
    task::{Context, Poll, ready},
    time::Duration,
};

use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    time::{Instant, Sleep, sleep_until},
};
use wirestack_core::{Decoder, Error, Result};
use wirestack_transport::Stream;

use super::{Shared, calls::Calls};
use crate::Protocol;

const READ_SIZE: usize = 2048;
/// Reads before writing gets a turn, so that a flood cannot hold up requests.
const READS_PER_TURN: usize = 16;

pub(super) struct Connection<P: Protocol> {
    pub(super) calls: Calls<P>,
    stream: Stream,
    decoder: P::Decoder,
    input: Box<[u8]>,
    /// The frame being written, and how much of it has gone.
    output: Vec<u8>,
    written: usize,
    write_deadline: Option<Instant>,
    quiet_deadline: Option<Instant>,
    timer: Pin<Box<Sleep>>,
    write_timeout: Duration,
}

impl<P: Protocol> Connection<P> {
    pub(super) fn new(
        stream: Stream,
        decoder: P::Decoder,
        shared: Arc<Shared<P::Message>>,
    ) -> Self {
        Self {
            write_timeout: shared.limits.reply_timeout,
            timer: Box::pin(sleep_until(Instant::now() + shared.limits.reply_timeout)),
            calls: Calls::new(shared),
            stream,
            decoder,
            input: vec![0; READ_SIZE].into(),
            output: Vec::new(),
            written: 0,
            write_deadline: None,
            quiet_deadline: None,
        }
    }

    /// Does all the work there is. It is ready only when the connection has been lost.
    pub(super) fn poll_lost(&mut self, protocol: &mut P, cx: &mut Context<'_>) -> Poll<Error> {
        loop {
            let deadline = match self.step(protocol, cx) {
                Ok(Some(deadline)) => deadline,
                Ok(None) => return Poll::Pending,
                Err(error) => {
                    // The last reply may be one that only the end of the stream completes.
                    self.decoder.finish(|span, item| self.calls.deliver(protocol, span, item));
                    return Poll::Ready(error);
                }
            };
            // Waking early costs less than moving the timer for every request.
            if self.timer.is_elapsed() || deadline < self.timer.deadline() {
                self.timer.as_mut().reset(deadline);
            }
            ready!(self.timer.as_mut().poll(cx));
        }
    }

    /// Reads first, so that what came before a request cannot answer it. Returns the next deadline.
    fn step(&mut self, protocol: &mut P, cx: &mut Context<'_>) -> Result<Option<Instant>> {
        let now = Instant::now();
        self.read(protocol, now, cx)?;
        if self.quiet_deadline.take_if(|deadline| *deadline <= now).is_some() {
            self.decoder.quiet(|span, item| self.calls.deliver(protocol, span, item));
        }
        self.calls.expire(now, cx);
        if protocol.stalled_after().is_some_and(|limit| self.calls.unanswered >= limit) {
            return Err(Error::Link(io::ErrorKind::TimedOut, "the connection stalled".into()));
        }
        self.write(protocol, now, cx)?;
        Ok([self.calls.expire(now, cx), self.quiet_deadline, self.write_deadline]
            .into_iter()
            .flatten()
            .min())
    }

    fn read(&mut self, protocol: &mut P, now: Instant, cx: &mut Context<'_>) -> Result<()> {
        for _ in 0..READS_PER_TURN {
            let mut buffer = ReadBuf::new(&mut self.input);
            if Pin::new(&mut self.stream).poll_read(cx, &mut buffer)?.is_pending() {
                return Ok(());
            }
            if buffer.filled().is_empty() {
                return Err(Error::Link(
                    io::ErrorKind::UnexpectedEof,
                    "the device closed the connection".into(),
                ));
            }
            self.calls.unanswered = 0;
            self.quiet_deadline = Some(now + protocol.quiet_after());
            self.decoder
                .feed(buffer.filled(), |span, item| self.calls.deliver(protocol, span, item));
        }
        cx.waker().wake_by_ref();
        Ok(())
    }

    fn write(&mut self, protocol: &mut P, now: Instant, cx: &mut Context<'_>) -> Result<()> {
        while !self.output.is_empty() || self.calls.start_next(protocol, now, &mut self.output) {
            if self.poll_send(cx)?.is_pending() {
                if *self.write_deadline.get_or_insert(now + self.write_timeout) <= now {
                    let cause = "the device has stopped reading";
                    return Err(Error::Link(io::ErrorKind::TimedOut, cause.into()));
                }
                return Ok(());
            }
            self.output.clear();
            self.written = 0;
            self.write_deadline = None;
            self.calls.written();
        }
        Ok(())
    }

    /// Writes the rest of the frame. It has left only once it is flushed, since a stream may buffer.
    fn poll_send(&mut self, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        while self.written < self.output.len() {
            let rest = &self.output[self.written..];
            match ready!(Pin::new(&mut self.stream).poll_write(cx, rest))? {
                0 => return Poll::Ready(Err(io::ErrorKind::WriteZero.into())),
                len => self.written += len,
            }
            self.write_deadline = None;
        }
        Pin::new(&mut self.stream).poll_flush(cx)
    }

    pub(super) fn close(mut self, error: &Error) {
        drop(self.stream);
        self.calls.fail_all(error);
    }
}
