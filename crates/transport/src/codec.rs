//! Our decoders, for `tokio_util`.

use std::{collections::VecDeque, fmt, io};

use tokio_util::{bytes::BytesMut, codec};
use wirestack_core::{Decoded, Decoder};

/// Makes any [`Decoder`] a codec for `tokio_util::codec::Framed`.
///
/// Its items are [`Decoded`], so damage does not end the stream. It sends bytes as they are. A codec
/// has no clock, so a frame that only a pause would complete comes with the next bytes.
pub struct Codec<D: Decoder, T> {
    decoder: D,
    own: fn(D::Frame<'_>) -> T,
    ready: VecDeque<Decoded<T>>,
}

impl<D: Decoder, T> Codec<D, T> {
    /// A frame borrows from its decoder, so `own` copies out what is wanted of it.
    pub fn new(decoder: D, own: fn(D::Frame<'_>) -> T) -> Self {
        Self { decoder, own, ready: VecDeque::new() }
    }
}

fn owned<F, T>(item: Decoded<F>, own: impl Fn(F) -> T) -> Decoded<T> {
    match item {
        Decoded::Frame(frame) => Decoded::Frame(own(frame)),
        Decoded::Corrupt(frame) => Decoded::Corrupt(own(frame)),
        Decoded::Skipped(damage) => Decoded::Skipped(damage),
    }
}

impl<D: Decoder, T> codec::Decoder for Codec<D, T> {
    type Item = Decoded<T>;
    type Error = io::Error;

    fn decode(&mut self, bytes: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        self.decoder.feed(&bytes.split(), |_, item| self.ready.push_back(owned(item, self.own)));
        Ok(self.ready.pop_front())
    }

    fn decode_eof(&mut self, bytes: &mut BytesMut) -> io::Result<Option<Self::Item>> {
        if let Some(item) = self.decode(bytes)? {
            return Ok(Some(item));
        }
        self.decoder.finish(|_, item| self.ready.push_back(owned(item, self.own)));
        Ok(self.ready.pop_front())
    }
}

impl<D: Decoder, T, B: AsRef<[u8]>> codec::Encoder<B> for Codec<D, T> {
    type Error = io::Error;

    fn encode(&mut self, bytes: B, out: &mut BytesMut) -> io::Result<()> {
        out.extend_from_slice(bytes.as_ref());
        Ok(())
    }
}

impl<D: Decoder, T> fmt::Debug for Codec<D, T> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("Codec").finish_non_exhaustive()
    }
}
