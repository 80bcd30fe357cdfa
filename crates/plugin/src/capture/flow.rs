//! One direction of one TCP connection.

use std::{collections::BTreeMap, net::SocketAddr};

use jiff::Timestamp;

use super::file::Segment;
use crate::{Record, RecordDecoder};

/// How much may wait behind a gap before that counts as lost.
const MAX_HELD: usize = 1 << 20;
/// What a waiting segment costs beside its bytes.
const OVERHEAD: usize = 64;
/// How many segments to wait for an earlier one, where there is no SYN to say which is first.
const SETTLE_AFTER: usize = 16;
const MAX_DOUBTS: usize = 16;

type Sink<'a> = &'a mut dyn FnMut(Record);

pub(super) struct Flow {
    pub(super) is_from_host: bool,
    pub(super) held: usize,
    ends: (SocketAddr, SocketAddr),
    /// The sequence number at position 0. Positions do not wrap.
    origin: u32,
    /// The positions of the first byte and of the next.
    start: i64,
    next: i64,
    is_settled: bool,
    fin: Option<i64>,
    has_ended: bool,
    waiting: BTreeMap<i64, (Option<Timestamp>, Vec<u8>)>,
    time: Option<Timestamp>,
    decoder: RecordDecoder,
    /// Damage held back until a sound record shows that this is the right protocol.
    doubts: Option<Vec<Record>>,
}

impl Flow {
    pub(super) fn new(
        first: &Segment<'_>,
        is_from_host: bool,
        is_known: bool,
        decoder: RecordDecoder,
    ) -> Self {
        Self {
            is_from_host,
            held: 0,
            ends: (first.src, first.dst),
            origin: first.first_byte(),
            start: 0,
            next: 0,
            is_settled: first.is_syn,
            fin: None,
            has_ended: false,
            waiting: BTreeMap::new(),
            time: None,
            decoder,
            doubts: (!is_known).then(Vec::new),
        }
    }

    /// Whether a segment opens a new connection between the same ports.
    pub(super) fn is_replaced_by(&self, segment: &Segment<'_>) -> bool {
        // Small stacks begin every connection with the same number.
        segment.is_syn
            && (self.has_ended
                || segment.first_byte() != self.origin.wrapping_add(self.start as u32))
    }

    pub(super) fn is_passed_over(&self) -> bool {
        self.doubts.as_ref().is_some_and(|doubts| !doubts.is_empty())
    }

    pub(super) fn take(
        &mut self,
        time: Option<Timestamp>,
        segment: &Segment<'_>,
        is_memory_short: bool,
        sink: Sink<'_>,
    ) {
        let ahead = segment.first_byte().wrapping_sub(self.origin.wrapping_add(self.next as u32));
        let (position, len) = (self.next + i64::from(ahead.cast_signed()), segment.payload.len());
        if segment.is_fin {
            self.fin = Some(position + len as i64);
        }
        // One byte just before the start is a keepalive.
        if self.is_settled && position < self.start && len > 1 {
            self.time = time;
            self.report(
                format_args!(
                    "{} bytes came after later ones had been decoded",
                    (self.start - position).min(len as i64)
                ),
                sink,
            );
        }
        let known = self.waiting.get(&position).map(|(_, bytes)| bytes.len());
        if known.unwrap_or(0) < len {
            self.held += len + OVERHEAD - known.map_or(0, |known| known + OVERHEAD);
            self.waiting.insert(position, (time, segment.payload.into()));
        }
        if self.is_settled || self.waiting.len() >= SETTLE_AFTER {
            self.settle(sink);
        }
        while self.held > if is_memory_short { 0 } else { MAX_HELD } {
            self.skip_gap(sink);
        }
    }

    /// Takes the earliest segment so far for the first, and decodes what is in order.
    pub(super) fn settle(&mut self, sink: Sink<'_>) {
        if !std::mem::replace(&mut self.is_settled, true) {
            self.start = self.waiting.keys().next().copied().unwrap_or(0);
            self.next = self.start;
        }
        while let Some(entry) = self.waiting.first_entry().filter(|entry| *entry.key() <= self.next)
        {
            let (position, (time, bytes)) = entry.remove_entry();
            self.held -= bytes.len() + OVERHEAD;
            if let Some(new @ [_, ..]) = bytes.get((self.next - position) as usize..) {
                (self.next, self.time) = (self.next + new.len() as i64, time);
                self.decode(Some(new), sink);
            }
        }
        if self.fin.take_if(|fin| *fin == self.next).is_some() {
            self.has_ended = true;
            self.decode(None, sink);
        }
    }

    pub(super) fn finish(&mut self, sink: Sink<'_>) {
        while !self.waiting.is_empty() {
            self.skip_gap(sink);
        }
        self.decode(None, sink);
        if let Some(fin) = self.fin.filter(|fin| *fin > self.next) {
            self.report(
                format_args!("{} bytes are missing from the capture", fin - self.next),
                sink,
            );
        }
    }

    fn skip_gap(&mut self, sink: Sink<'_>) {
        self.settle(sink);
        let Some(&resume) = self.waiting.keys().next() else { return };
        self.decode(None, sink);
        self.report(
            format_args!("{} bytes are missing from the capture", resume - self.next),
            sink,
        );
        self.next = resume;
        self.settle(sink);
    }

    fn decode(&mut self, bytes: Option<&[u8]>, sink: Sink<'_>) {
        let mut records = Vec::new();
        match bytes {
            Some(bytes) => self.decoder.feed(bytes, |record| records.push(record)),
            None => self.decoder.finish(|record| records.push(record)),
        }
        records.into_iter().for_each(|record| self.emit(record, sink));
    }

    fn report(&mut self, message: std::fmt::Arguments<'_>, sink: Sink<'_>) {
        let offset = (self.next - self.start) as u64;
        self.emit(Record::damage(&(offset..offset), message), sink);
    }

    fn emit(&mut self, record: Record, sink: Sink<'_>) {
        let stamp = Record::new(record.kind())
            .with("time", self.time.map(|time| format!("{time:.6}")))
            .with("direction", if self.is_from_host { "to_device" } else { "from_device" })
            .with("src", self.ends.0.to_string())
            .with("dst", self.ends.1.to_string());
        let record =
            record.fields().fold(stamp, |record, (key, value)| record.with(key, value.clone()));
        match &mut self.doubts {
            Some(doubts) if record.kind() == "error" => {
                doubts.extend((doubts.len() < MAX_DOUBTS).then_some(record))
            }
            doubts => doubts.take().into_iter().flatten().chain([record]).for_each(sink),
        }
    }
}
