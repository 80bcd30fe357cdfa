//! Modbus RTU holding registers: `modbus+serial:///dev/ttyUSB0?baud=9600&format=8E1&unit=1`.
//! A point is an address from 0, with `:i16`, `:u32`, `:i32` or `:f32` unless it is a `u16`.

mod frame;
pub mod sim;
use frame::Side;
use wirestack_plugin::codec::{Sliding, text};
use wirestack_plugin::middleware::{Client, Protocol, Request, Route, Stats};
use wirestack_plugin::*;

#[derive(Clone)]
struct Modbus;
register!(Modbus);

impl Driver for Modbus {
    fn spec(&self) -> Spec {
        Spec::new("modbus", "Modbus RTU holding registers")
            .with_baud(9600)
            .with_options(&[("unit", "the address of the device, from 1 to 247 (1)")])
            .with_records(&[("from", "whose bytes these are: device or host (device)")])
            .with_simulator(&[])
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        match endpoint.options().parse("unit", text::integer)?.unwrap_or(1) {
            id @ 1..=247 => Ok(Box::new(Unit { client: endpoint.client(self, Modbus)?, id })),
            _ => Err(Error::input("option `unit`: it runs from 1 to 247")),
        }
    }

    fn decoder(&self, options: &Options) -> Result<RecordDecoder> {
        let is_host = options.choice("from", &["device", "host"])? == "host";
        let side = if is_host { Side::Host } else { Side::Device };
        Ok(RecordDecoder::new(Sliding::new(side), move |body| frame::to_record(side, body)))
    }

    fn encoder(&self, _: &Options) -> Result<RecordEncoder> {
        Ok(RecordEncoder::new(frame::from_record))
    }

    fn simulator(&self, _: &Options) -> Result<Box<dyn transport::sim::Simulator>> {
        Ok(Box::new(sim::Bus::default()))
    }
}

/// The body of a request.
#[derive(Debug, Clone)]
struct Call(Vec<u8>);

impl Request for Call {
    /// Any register may set off an action, so a write is sent once.
    fn is_repeatable(&self) -> bool {
        self.0[1] == 3
    }

    fn is_anonymous(&self) -> bool {
        true
    }
}

impl Protocol for Modbus {
    type Request = Call;
    type Message = Vec<u8>;
    /// The unit and the function.
    type Key = (u8, u8);
    type Decoder = Sliding<Side>;

    fn decoder(&mut self) -> Self::Decoder {
        Sliding::new(Side::Device)
    }

    fn key(&mut self, Call(body): &Call) -> Option<Self::Key> {
        Some((body[0], body[1]))
    }

    fn encode(&mut self, call: &Call, _: Option<&Self::Key>, out: &mut Vec<u8>) -> Result<()> {
        frame::encode(&call.0, out)
    }

    fn route(&mut self, body: &[u8]) -> Route<Self::Key, Vec<u8>> {
        Route::Reply((body[0], body[1] & 0x7f), body.into())
    }

    fn accepts(&self, Call(request): &Call, reply: &Vec<u8>) -> bool {
        match reply[1] {
            3 => reply[2] == 2 * request[5],
            function => function >= 0x80 || request.starts_with(reply),
        }
    }

    /// On a bus, silence means only that a unit is absent.
    fn stalled_after(&self) -> Option<u32> {
        None
    }
}

struct Unit {
    client: Client<Modbus>,
    id: u8,
}

/// The address, the type, and how many registers that takes.
fn parse(point: &str) -> Result<(u16, &str, u8)> {
    match point.split_once(':').unwrap_or((point, "u16")) {
        (address, kind @ ("u16" | "i16")) => Ok((text::integer(address)?, kind, 1)),
        (address, kind @ ("u32" | "i32" | "f32")) => Ok((text::integer(address)?, kind, 2)),
        (_, kind) => Err(text::unknown("type", kind, ["u16", "i16", "u32", "i32", "f32"])),
    }
}

fn to_bytes(kind: &str, value: &str) -> Result<Vec<u8>> {
    Ok(match kind {
        "u16" => text::integer::<u16>(value)?.to_be_bytes().into(),
        "i16" => text::integer::<i16>(value)?.to_be_bytes().into(),
        "u32" => text::integer::<u32>(value)?.to_be_bytes().into(),
        "i32" => text::integer::<i32>(value)?.to_be_bytes().into(),
        _ => text::float(value)?.to_be_bytes().into(),
    })
}

fn to_reading(kind: &str, bytes: &[u8]) -> Reading {
    let bits = bytes.iter().fold(0, |bits, &byte| bits << 8 | u32::from(byte));
    match kind {
        "i16" => Reading::new(bits as i16),
        "i32" => Reading::new(bits as i32),
        "f32" => Reading::new(text::widen(f32::from_bits(bits))),
        _ => Reading::new(bits),
    }
}

impl Unit {
    async fn call(&self, function: u8, address: u16, data: &[u8]) -> Result<Vec<u8>> {
        let body = [&[self.id, function], &address.to_be_bytes(), data].concat();
        match self.client.request(Call(body)).await?[1..] {
            [0x80..=0xff, code] => {
                Err(Error::refused(u32::from(code), format!("exception {code}")))
            }
            ref reply => Ok(reply[2..].into()),
        }
    }
}

#[async_trait]
impl Device for Unit {
    async fn describe(&self, point: &str) -> Result<Point> {
        Ok(Point::new(point, parse(point)?.1).writable(true))
    }

    async fn read(&self, point: &str) -> Result<Reading> {
        let (address, kind, count) = parse(point)?;
        Ok(to_reading(kind, &self.call(3, address, &[0, count]).await?))
    }

    /// Reads each run of neighbours at once. It skips no register, since reading one can clear it.
    async fn read_round(&self, round: &mut Round<'_>) -> Result<()> {
        let parsed = round.points().iter().filter_map(|point| Some((parse(point).ok()?, *point)));
        let mut points: Vec<_> = parsed.collect();
        points.sort();
        let runs = points.chunk_by(|((at, _, n), _), ((next, ..), _)| next - at <= u16::from(*n));
        // A reply holds up to 125 registers, and a point takes up to two.
        for run in runs.flat_map(|run| run.chunks(62)).filter(|run| run.len() > 1) {
            let ((start, ..), _) = run[0];
            let ends = run.iter().map(|((address, _, count), _)| (address - start) as u8 + count);
            // What is left unanswered is read singly, which finds the point that is at fault.
            let bytes = match self.call(3, start, &[0, ends.max().unwrap_or(0)]).await {
                Ok(bytes) => bytes,
                Err(Error::Refused { .. }) => continue,
                Err(_) => break,
            };
            for &((address, kind, count), point) in run {
                let own = &bytes[2 * usize::from(address - start)..][..2 * usize::from(count)];
                round.answer(point, Ok(to_reading(kind, own)));
            }
        }
        Ok(())
    }

    async fn check_write(&self, point: &str, value: &str, _: Safety) -> Result<()> {
        to_bytes(parse(point)?.1, value).map(drop)
    }

    async fn write(&self, point: &str, value: &str, _: Safety) -> Result<Reading> {
        let (address, kind, count) = parse(point)?;
        let bytes = to_bytes(kind, value)?;
        let (function, sizes) = if count == 1 { (6, vec![]) } else { (16, vec![0, 2, 4]) };
        self.call(function, address, &[&sizes, &bytes[..]].concat()).await?;
        to_reading(kind, &bytes).confirmed_by(self.read(point).await)
    }

    fn stats(&self) -> Stats {
        self.client.stats()
    }
}
