//! A node's waveform as a stream.

use std::{
    collections::VecDeque,
    future::poll_fn,
    io,
    pin::Pin,
    task::{Context, Poll, ready},
    time::Duration,
};

use futures_util::{Stream, StreamExt};
use tokio::time::{Instant, Sleep, sleep};
use wirestack_cdnet::{Format, Frame, Mac, Register, Sample, Waveform, WaveformDecoder};
use wirestack_core::{Error, Result};
use wirestack_middleware::{Event, Events};

use crate::Client;

/// After so many timeouts without a packet, the node has stopped sending.
const SILENT_TIMEOUTS: u32 = 5;
/// Older firmware sends a packet once it has as many bytes as this register says.
const THRESHOLD: &str = "dbg_raw_th";

/// A [`Stream`] of a node's samples. Lost ones are [counted](Sample::lost_before), and never filled in.
///
/// A node goes on sending when its host has gone, and can fill the bus. So end it with
/// [`stop`](Self::stop). Dropping it does the same in the background, but tells nobody of a failure.
#[derive(Debug)]
pub struct Samples {
    /// Taken when the waveform is switched off.
    switch: Option<Switch>,
    node: Mac,
    format: Format,
    decoder: WaveformDecoder,
    events: Events<Frame<'static>>,
    /// The rest of the last packet.
    waiting: VecDeque<Sample>,
    silence_limit: Duration,
    silence: Pin<Box<Sleep>>,
}

/// Turns a waveform on and off.
#[derive(Debug)]
struct Switch {
    client: Client,
    waveform: Waveform,
    /// The node's list of ranges with its earlier content, if that was changed.
    replaced: Option<(Register, Vec<u8>)>,
}

impl Switch {
    async fn set(&self, is_on: bool) -> Result<()> {
        let register = self.waveform.switch();
        let bit = 1 << self.waveform.index();
        // The other bits belong to other plots.
        let held = self.client.read_bytes(register.offset(), 1).await?[0];
        let wanted = if is_on { held | bit } else { held & !bit };
        if wanted != held {
            self.client.write_register(register, &[wanted]).await?;
        }
        Ok(())
    }

    /// Tells the node what to sample, and returns the events from just before it starts.
    async fn turn_on(&mut self) -> Result<Events<Frame<'static>>> {
        // If it was left on, packets of another layout must have come and gone before we listen.
        self.set(false).await?;
        if let Some(list) = self.waveform.list() {
            let held = self.client.read_bytes(list.offset(), list.size()).await?;
            match self.waveform.ranges() {
                Some(ranges) if list.decode_ranges(&held)? != ranges => {
                    self.replaced = Some((list.clone(), held));
                    self.client.write_register(list, &list.encode_ranges(ranges)?).await?;
                }
                Some(_) => {}
                None => check_size(&self.waveform, list, &held)?,
            }
        }
        let events = self.client.events();
        self.set(true).await.map(|()| events)
    }

    async fn turn_off(self) -> Result<()> {
        let advice = format!(
            "the node may still be sending; write 0 to `{}`",
            self.waveform.switch().name()
        );
        self.set(false).await.map_err(|error| error.after_change(advice))?;
        let Some((list, held)) = &self.replaced else { return Ok(()) };
        let place = format!("the waveform is off, but `{}` was not put back", list.name());
        self.client
            .write_register(list, held)
            .await
            .map(drop)
            .map_err(|error| error.after_change(place))
    }
}

/// An older map relies on the node's own list, and only the sizes can show that the two differ.
fn check_size(waveform: &Waveform, list: &Register, held: &[u8]) -> Result<()> {
    let size: usize = list.decode_ranges(held)?.iter().map(|range| range.len()).sum();
    if size == 0 || size == waveform.sample_size() {
        return Ok(());
    }
    Err(Error::input(format!(
        "the node's `{}` makes samples of {size} bytes, and the map describes {}; name the channels",
        list.name(),
        waveform.sample_size()
    )))
}

impl Client {
    /// Has the node send a [waveform](wirestack_cdnet::RegisterMap::waveform) of its map.
    ///
    /// ```
    /// # #[tokio::main(flavor = "current_thread", start_paused = true)]
    /// # async fn main() -> wirestack_driver_cdnet::Result<()> {
    /// # let map = concat!(env!("CARGO_MANIFEST_DIR"), "/../../../examples/motor.json5");
    /// let motor = wirestack_driver_cdnet::Client::open(&format!("cdnet+sim://?map={map}"))?;
    /// let waveform = motor.map().waveform(0)?.with_channels(motor.map(), &["temperature"])?;
    /// let mut samples = motor.scope(waveform).await?;
    /// assert_eq!(samples.recv().await?.values[0].as_f64(), 36.5);
    /// samples.stop().await
    /// # }
    /// ```
    ///
    /// # Errors
    /// After a failure, what was changed on the node has been put back, unless the error says otherwise.
    pub async fn scope(&self, waveform: Waveform) -> Result<Samples> {
        let dialect = self.node_dialect().await?;
        if self.map.resolve(THRESHOLD).is_ok() {
            waveform.check_threshold(self.read(THRESHOLD).await?.as_u64().unwrap_or(0) as usize)?;
        }
        self.check_version().await?;
        let mut switch =
            Switch { client: self.clone(), waveform: waveform.clone(), replaced: None };
        let events = match switch.turn_on().await {
            Ok(events) => events,
            Err(error)
                if switch.replaced.is_some() || matches!(error, Error::OutcomeUnknown(_)) =>
            {
                return Err(switch.turn_off().await.err().unwrap_or(error));
            }
            Err(error) => return Err(error),
        };
        let silence_limit = self.stack.settings().timeout() * SILENT_TIMEOUTS;
        Ok(Samples {
            switch: Some(switch),
            node: self.node.mac(),
            format: self.interface.format().with_dialect(dialect),
            decoder: WaveformDecoder::new(waveform, dialect),
            events,
            waiting: VecDeque::new(),
            silence_limit,
            silence: Box::pin(sleep(silence_limit)),
        })
    }
}

impl Samples {
    /// Waits for the next sample. It is safe to cancel.
    ///
    /// # Errors
    /// [`Error::Timeout`] after five timeouts without a packet, [`Error::Link`] if the connection is
    /// lost, and [`Error::Damaged`] for a packet that does not fit the map.
    pub async fn recv(&mut self) -> Result<Sample> {
        poll_fn(|cx| self.poll_sample(cx)).await
    }

    /// Waits for the next packet, and hands `sink` its samples. Unlike [`recv`](Self::recv) it
    /// allocates nothing for each. It is safe to cancel, and fails in the same ways.
    pub async fn recv_packet(&mut self, mut sink: impl FnMut(&Sample)) -> Result<()> {
        if self.waiting.is_empty() {
            return poll_fn(|cx| self.poll_packet(cx, &mut sink)).await;
        }
        self.waiting.drain(..).for_each(|sample| sink(&sample));
        Ok(())
    }

    /// Switches the waveform off, and puts the node's list of ranges back as it was.
    pub async fn stop(mut self) -> Result<()> {
        match self.switch.take() {
            Some(switch) => switch.turn_off().await,
            None => Ok(()),
        }
    }

    fn poll_sample(&mut self, cx: &mut Context<'_>) -> Poll<Result<Sample>> {
        loop {
            if let Some(sample) = self.waiting.pop_front() {
                return Poll::Ready(Ok(sample));
            }
            let mut samples = VecDeque::new();
            ready!(self.poll_packet(cx, &mut |sample| samples.push_back(sample.clone())))?;
            self.waiting = samples;
        }
    }

    fn poll_packet(
        &mut self,
        cx: &mut Context<'_>,
        sink: &mut impl FnMut(&Sample),
    ) -> Poll<Result<()>> {
        while let Poll::Ready(event) = self.events.poll_next_unpin(cx) {
            let frame = match event {
                Some(Event::Message(frame)) if frame.src() == self.node => frame,
                Some(Event::Disconnected) | None => {
                    let cause = "the connection was lost".into();
                    return Poll::Ready(Err(Error::Link(io::ErrorKind::ConnectionReset, cause)));
                }
                // Frames that this stream was too slow for show as a jump of the counter.
                Some(_) => continue,
            };
            let Ok(packet) = self.format.decode(&frame) else { continue };
            let mut has_samples = false;
            self.decoder.feed(&packet, |sample| {
                has_samples = true;
                sink(sample);
            })?;
            if has_samples {
                self.silence.as_mut().reset(Instant::now() + self.silence_limit);
                return Poll::Ready(Ok(()));
            }
        }
        ready!(self.silence.as_mut().poll(cx));
        self.silence.as_mut().reset(Instant::now() + self.silence_limit);
        Poll::Ready(Err(Error::Timeout(self.silence_limit)))
    }
}

impl Stream for Samples {
    type Item = Result<Sample>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_sample(cx).map(Some)
    }
}

impl Drop for Samples {
    fn drop(&mut self) {
        if let (Some(switch), Ok(runtime)) =
            (self.switch.take(), tokio::runtime::Handle::try_current())
        {
            runtime.spawn(switch.turn_off());
        }
    }
}
