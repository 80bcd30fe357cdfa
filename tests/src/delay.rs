//! A line that is slow to bring a device's answers.

use std::time::Duration;

use tokio::{
    io::{AsyncReadExt, AsyncWriteExt, copy, split},
    sync::mpsc,
    time::{Instant, sleep_until},
};
use wirestack_core::Result;
use wirestack_plugin::async_trait;
use wirestack_transport::{Stream, Transport, pipe};

/// How long a piece of so many bytes is under way.
type Delay = fn(usize) -> Duration;

/// Passes requests on at once, and each piece of an answer after its delay.
#[derive(Debug)]
pub(crate) struct Delayed<T> {
    device: T,
    delay: Delay,
}

impl<T: Transport> Delayed<T> {
    pub(crate) fn new(device: T, delay: Delay) -> Self {
        Self { device, delay }
    }

    /// Connects `client` to the device, for as long as both are there.
    pub(crate) async fn attach(&self, client: Stream) -> Result<()> {
        tokio::spawn(relay(client, self.device.connect().await?, self.delay));
        Ok(())
    }
}

#[async_trait]
impl<T: Transport> Transport for Delayed<T> {
    async fn connect(&self) -> Result<Stream> {
        let (near, far) = pipe();
        self.attach(far).await.map(|()| near)
    }
}

async fn relay(client: Stream, device: Stream, delay: Delay) {
    let (mut from_client, mut to_client) = split(client);
    let (mut from_device, mut to_device) = split(device);
    let (sender, mut under_way) = mpsc::unbounded_channel();
    let collect = async {
        // It has room for any answer, so that one is never delayed as several short pieces.
        let mut piece = Vec::with_capacity(64 << 10);
        while from_device.read_buf(&mut piece).await.is_ok_and(|length| length > 0) {
            let _ = sender.send((Instant::now() + delay(piece.len()), piece.clone()));
            piece.clear();
        }
    };
    let deliver = async {
        while let Some((due, piece)) = under_way.recv().await {
            sleep_until(due).await;
            let _ = to_client.write_all(&piece).await;
        }
    };
    tokio::select! {
        _ = copy(&mut from_client, &mut to_device) => {}
        () = collect => {}
        () = deliver => {}
    }
}
