//! Finds a client's requests, also those that it has not escaped.

use wirestack_core::{Decoded, Decoder};
use wirestack_rct::{Frame, FrameDecoder, Message};

const START: u8 = b'+';
const ESCAPE: u8 = b'-';
/// The start token, the command, the length and the CRC.
const OVERHEAD: usize = 5;
/// The longest request that is looked for without escapes: a plant frame with a value of four bytes.
const MAX_UNESCAPED: usize = OVERHEAD + 12;

#[derive(Default)]
pub(super) struct RequestDecoder {
    decoder: FrameDecoder,
    /// The last bytes, as they came.
    recent: Vec<u8>,
    /// After an unescaped request, a stray escape must not hide the next start token.
    awaits_start: bool,
}

fn decode(decoder: &mut FrameDecoder, bytes: &[u8]) -> Option<Frame<'static>> {
    let mut request = None;
    decoder.feed(bytes, |_, item| {
        if let Decoded::Frame(Message::Frame(frame)) = item {
            request = Some(frame.into_owned());
        }
    });
    request.filter(|frame| !frame.command().is_response())
}

/// The request that `bytes` are if none of them is an escape.
fn unescaped(bytes: &[u8]) -> Option<Frame<'static>> {
    let [START, body @ ..] = bytes else { return None };
    let is_special = |byte: &u8| matches!(*byte, START | ESCAPE);
    if usize::from(*body.get(1)?) + OVERHEAD != bytes.len() || !body.iter().any(is_special) {
        return None;
    }
    let escaped =
        body.iter().flat_map(|byte| is_special(byte).then_some(ESCAPE).into_iter().chain([*byte]));
    let request = decode(
        &mut FrameDecoder::default(),
        &[START].into_iter().chain(escaped).collect::<Vec<_>>(),
    )?;
    // The CRC of an escaped frame can fit this reading by chance, which must never make a write.
    let looks_escaped = body.windows(2).any(|pair| pair[0] == ESCAPE && is_special(&pair[1]));
    (!(looks_escaped && request.command().is_write())).then_some(request)
}

impl RequestDecoder {
    /// Takes one byte, and returns the request that it ends.
    pub(super) fn push(&mut self, byte: u8) -> Option<Frame<'static>> {
        if self.awaits_start && byte != START {
            return None;
        }
        self.awaits_start = false;
        if self.recent.len() == MAX_UNESCAPED {
            self.recent.remove(0);
        }
        self.recent.push(byte);
        if let Some(request) = decode(&mut self.decoder, &[byte]) {
            self.recent.clear();
            return Some(request);
        }
        let request = (0..self.recent.len()).find_map(|start| unescaped(&self.recent[start..]))?;
        *self = Self { awaits_start: true, ..Self::default() };
        Some(request)
    }
}

#[test]
fn every_read_is_found_once_whether_or_not_it_is_escaped() {
    use wirestack_rct::{Command, Table};

    let reads: Vec<_> = Table::builtin()
        .objects()
        .iter()
        .map(|object| Frame::new(Command::Read, object.oid(), Vec::new()))
        .collect();
    let mut escaped = Vec::new();
    reads.iter().for_each(|read| read.encode(&mut escaped).unwrap());
    let mut rest = escaped.iter().copied();
    let bare: Vec<_> = std::iter::from_fn(|| {
        rest.next().and_then(|byte| if byte == ESCAPE { rest.next() } else { Some(byte) })
    })
    .collect();
    assert!(bare.len() < escaped.len());
    for stream in [escaped, bare] {
        let mut decoder = RequestDecoder::default();
        assert_eq!(
            stream.into_iter().filter_map(|byte| decoder.push(byte)).collect::<Vec<_>>(),
            reads
        );
    }
}
