//! Records from a pcap or pcapng file, with each direction of each TCP connection put back in order.

mod file;
mod flow;

use std::{
    collections::BTreeMap,
    io::{self, Cursor, Read},
    net::SocketAddr,
};

use flate2::read::MultiGzDecoder;
use jiff::Timestamp;

use crate::{Driver, Error, Options, Record, Result};
use file::Segment;
use flow::Flow;

/// Past these, the direction that has been idle longest is ended, and the present one skips its gap.
const MAX_FLOWS: usize = 1024;
const MAX_HELD: usize = 16 << 20;

/// Whether a file that begins with these four bytes is a capture.
pub fn is_capture(start: &[u8]) -> bool {
    file::Kind::of(start).is_some()
}

/// Unpacks `input` if it is gzip'd, and otherwise passes it on as it is.
pub fn unpacked<'a>(mut input: impl Read + 'a) -> io::Result<Box<dyn Read + 'a>> {
    const GZIP: [u8; 3] = [0x1f, 0x8b, 0x08];
    let mut start = Vec::new();
    input.by_ref().take(GZIP.len() as u64).read_to_end(&mut start)?;
    let is_packed = start == GZIP;
    let input = Cursor::new(start).chain(input);
    Ok(if is_packed { Box::new(MultiGzDecoder::new(input)) } else { Box::new(input) })
}

/// Hands `sink` the records of a capture, each with `time`, `direction`, `src` and `dst`.
///
/// With a `port`, only connections to it are decoded. Without, one on another port than the driver's
/// usual one shows its damage only once it has given a sound record. It returns how many
/// directions were passed over for giving none. The file may be gzip'd. If it holds no payload,
/// that is logged as a warning.
pub fn decode(
    input: impl Read,
    driver: &dyn Driver,
    options: &Options,
    port: Option<u16>,
    sink: impl FnMut(Record),
) -> Result<u64> {
    let spec = driver.spec();
    let has_sides = spec.record_keys().iter().any(|(key, _)| *key == "from");
    let side = |name| if has_sides { options.clone().with("from", name) } else { options.clone() };
    let mut streams = Streams {
        driver,
        options: [side("device"), side("host")],
        device_port: port.or(spec.port),
        flows: BTreeMap::new(),
        unsettled: None,
        packets: 0,
        held: 0,
        passed_over: 0,
        sink,
    };
    let input = unpacked(input).map_err(Error::input)?;
    let mut has_payload = false;
    let outcome = file::read(input, |time, segment| match port {
        Some(port) if ![segment.src.port(), segment.dst.port()].contains(&port) => Ok(()),
        _ => {
            has_payload |= !segment.payload.is_empty();
            streams.take(time, &segment)
        }
    });
    if outcome.is_ok() && !has_payload {
        let on_port = port.map(|port| format!(" on port {port}")).unwrap_or_default();
        tracing::warn!(
            "the capture holds no TCP payload{on_port}; check its interface, filter and snapshot length"
        );
    }
    // What came before a cut in the file is still good.
    let mut keys: Vec<_> = streams.flows.iter().map(|(key, (seen, _))| (*seen, *key)).collect();
    keys.sort();
    keys.iter().for_each(|(_, key)| streams.end(key));
    outcome.map(|()| streams.passed_over)
}

type Key = (SocketAddr, SocketAddr);

struct Streams<'a, F> {
    driver: &'a dyn Driver,
    /// For the device's side, and for the host's.
    options: [Options; 2],
    device_port: Option<u16>,
    /// Each with the number of its last packet.
    flows: BTreeMap<Key, (u64, Flow)>,
    /// A direction whose first byte is not known yet, because the capture has no SYN for it.
    unsettled: Option<Key>,
    packets: u64,
    held: usize,
    passed_over: u64,
    sink: F,
}

impl<F: FnMut(Record)> Streams<'_, F> {
    fn take(&mut self, time: Option<Timestamp>, segment: &Segment<'_>) -> Result<()> {
        let key = (segment.src, segment.dst);
        if segment.payload.is_empty() && !segment.is_syn && !segment.is_fin {
            return Ok(());
        }
        if let Some(other) = self.unsettled.take_if(|other| *other != key) {
            self.with_flow(&other, |flow, sink| flow.settle(sink));
        }
        if self.flows.get(&key).is_some_and(|(_, flow)| flow.is_replaced_by(segment)) {
            self.end(&key);
        }
        if !self.flows.contains_key(&key) {
            self.begin(segment)?;
        }
        self.packets += 1;
        let (packets, is_full) = (self.packets, self.held > MAX_HELD);
        self.flows.entry(key).and_modify(|(seen, _)| *seen = packets);
        self.with_flow(&key, |flow, sink| flow.take(time, segment, is_full, sink));
        Ok(())
    }

    fn begin(&mut self, segment: &Segment<'_>) -> Result<()> {
        let (src, dst) = (segment.src, segment.dst);
        if self.flows.len() >= MAX_FLOWS
            && let Some(idlest) =
                self.flows.iter().min_by_key(|(_, (seen, _))| *seen).map(|(key, _)| *key)
        {
            self.end(&idlest);
        }
        let [from_port, to_port] = [src, dst].map(|end| Some(end.port()) == self.device_port);
        let is_from_host = match self.flows.get(&(dst, src)) {
            _ if from_port != to_port => to_port,
            _ if segment.is_syn => !segment.is_ack,
            Some((_, reverse)) => !reverse.is_from_host,
            // Servers listen below the ports that clients are given.
            None => dst.port() < src.port(),
        };
        let decoder = self.driver.decoder(&self.options[usize::from(is_from_host)])?;
        self.flows.insert(
            (src, dst),
            (0, Flow::new(segment, is_from_host, from_port || to_port, decoder)),
        );
        self.unsettled = (!segment.is_syn).then_some((src, dst));
        Ok(())
    }

    fn with_flow(&mut self, key: &Key, action: impl FnOnce(&mut Flow, &mut dyn FnMut(Record))) {
        if let Some((_, flow)) = self.flows.get_mut(key) {
            self.held -= flow.held;
            action(flow, &mut self.sink);
            self.held += flow.held;
        }
    }

    fn end(&mut self, key: &Key) {
        self.with_flow(key, |flow, sink| flow.finish(sink));
        self.passed_over +=
            u64::from(self.flows.remove(key).is_some_and(|(_, flow)| flow.is_passed_over()));
    }
}
