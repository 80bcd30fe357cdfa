//! Streams that need no operating system.

use std::{
    fmt, io,
    pin::Pin,
    sync::Mutex,
    task::{Context, Poll, ready},
};

use async_trait::async_trait;
use tokio::{
    io::{AsyncRead, AsyncWrite, ReadBuf},
    sync::mpsc,
};
use tokio_util::sync::PollSender;
use wirestack_core::{Error, Result};

use crate::{Io, Stream, Transport, lock};

/// How many writes a pipe holds before the writer has to wait.
const DEPTH: usize = 64;

/// The two ends of an in-memory line. No read spans two writes, so faults can hit single frames.
pub fn pipe() -> (Stream, Stream) {
    let (to_right, from_left) = mpsc::channel(DEPTH);
    let (to_left, from_right) = mpsc::channel(DEPTH);
    let end = |sender, receiver| {
        Box::new(End { sender: PollSender::new(sender), receiver, chunk: Vec::new(), read: 0 })
    };
    (end(to_right, from_right), end(to_left, from_left))
}

struct End {
    sender: PollSender<Vec<u8>>,
    receiver: mpsc::Receiver<Vec<u8>>,
    chunk: Vec<u8>,
    read: usize,
}

impl AsyncRead for End {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buf: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        while self.read == self.chunk.len() {
            let Some(chunk) = ready!(self.receiver.poll_recv(cx)) else {
                return Poll::Ready(Ok(()));
            };
            (self.chunk, self.read) = (chunk, 0);
        }
        let len = buf.remaining().min(self.chunk.len() - self.read);
        buf.put_slice(&self.chunk[self.read..][..len]);
        self.read += len;
        Poll::Ready(Ok(()))
    }
}

impl AsyncWrite for End {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        let sent = ready!(self.sender.poll_reserve(cx))
            .and_then(|()| self.sender.send_item(bytes.to_vec()));
        Poll::Ready(sent.map(|()| bytes.len()).map_err(|_| io::ErrorKind::BrokenPipe.into()))
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        self.sender.close();
        Poll::Ready(Ok(()))
    }
}

/// A transport made of a stream that is already open. It cannot reconnect.
pub struct Attached(Mutex<Option<Stream>>);

impl Attached {
    /// Uses `stream` for the first connection.
    pub fn new(stream: impl Io + 'static) -> Self {
        Self(Mutex::new(Some(Box::new(stream))))
    }
}

impl fmt::Debug for Attached {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Attached")
    }
}

#[async_trait]
impl Transport for Attached {
    async fn connect(&self) -> Result<Stream> {
        lock(&self.0).take().ok_or_else(|| {
            Error::Unreachable(io::ErrorKind::NotConnected, "the attached stream has closed".into())
        })
    }
}
