//! Modbus RTU holding registers: `modbus+serial:///dev/ttyUSB0?baud=9600&unit=1`.
//!
//! A point is an address from 0, with `:i16`, `:u32`, `:i32` or `:f32` unless it is a `u16`.

mod frame;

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
        frame::encode(&call.0, out);
        Ok(())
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
}

struct Unit {
    client: Client<Modbus>,
    id: u8,
}

/// The address, the type, and how many registers that takes.
fn parse(point: &str) -> Result<([u8; 2], &str, u8)> {
    let (address, kind) = point.split_once(':').unwrap_or((point, "u16"));
    let count = match kind {
        "u16" | "i16" => 1,
        "u32" | "i32" | "f32" => 2,
        _ => return Err(text::unknown("type", kind, ["u16", "i16", "u32", "i32", "f32"])),
    };
    Ok((text::integer::<u16>(address)?.to_be_bytes(), kind, count))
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
    async fn call(&self, function: u8, data: &[&[u8]]) -> Result<Vec<u8>> {
        let body = [vec![self.id, function], data.concat()].concat();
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
        Ok(to_reading(kind, &self.call(3, &[&address, &[0, count]]).await?))
    }

    async fn check_write(&self, point: &str, value: &str, _: Safety) -> Result<()> {
        to_bytes(parse(point)?.1, value).map(drop)
    }

    async fn write(&self, point: &str, value: &str, _: Safety) -> Result<Reading> {
        let (address, kind, count) = parse(point)?;
        let bytes = to_bytes(kind, value)?;
        match count {
            1 => self.call(6, &[&address, &bytes]).await?,
            _ => self.call(16, &[&address, &[0, count, 2 * count], &bytes]).await?,
        };
        to_reading(kind, &bytes).confirmed_by(self.read(point).await)
    }

    fn stats(&self) -> Stats {
        self.client.stats()
    }
}
