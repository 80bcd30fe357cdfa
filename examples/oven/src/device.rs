//! Step 3: registers as named points.

use wirestack_plugin::codec::text;
use wirestack_plugin::middleware::{Client, Stats};
use wirestack_plugin::{Device, Error, Point, PointKind, Reading, Result, Safety, async_trait};

use crate::protocol::{Ask, OvenProtocol};

const HOTTEST: u16 = 300;

/// A point's place in this list is its register.
fn points() -> [Point; 3] {
    let whole = |name, unit| Point::new(name, "u16").with_unit(unit).with_resolution(1.0);
    [
        whole("air", "°C").with_title("Temperature").with_kind(PointKind::Measurement),
        whole("target", "°C").writable(true).with_bounds(Some(0.0), Some(HOTTEST.into())),
        whole("timer", "s").writable(true),
    ]
}

fn find(name: &str) -> Result<(u8, Point)> {
    let found = (0..).zip(points()).find(|(_, point)| point.name() == name);
    found.ok_or_else(|| text::unknown("point", name, points().iter().map(Point::name)))
}

/// Makes every check that needs no device.
fn parse_value(point: &Point, typed: &str, safety: Safety) -> Result<u16> {
    if !point.is_writable() {
        return Err(Error::input("it is read-only"));
    }
    let value = text::integer(typed)?;
    if let (_, Some(max)) = point.bounds()
        && f64::from(value) > max
    {
        safety.guard(format_args!("{value} is above the limit of {max}"))?;
    }
    Ok(value)
}

pub struct Oven(pub Client<OvenProtocol>);

#[async_trait]
impl Device for Oven {
    async fn list(&self) -> Result<Vec<Point>> {
        Ok(points().into())
    }

    async fn read(&self, name: &str) -> Result<Reading> {
        let (register, point) = find(name)?;
        let reply = self.0.request(Ask::Read { register }).await?;
        Ok(point.reading(reply.value))
    }

    async fn check_write(&self, name: &str, typed: &str, safety: Safety) -> Result<()> {
        parse_value(&find(name)?.1, typed, safety).map(drop)
    }

    async fn write(&self, name: &str, typed: &str, safety: Safety) -> Result<Reading> {
        let (register, point) = find(name)?;
        let value = parse_value(&point, typed, safety)?;
        let reply = self.0.request(Ask::Write { register, value }).await?;
        point.reading(value).confirmed_by(Ok(point.reading(reply.value)))
    }

    fn stats(&self) -> Stats {
        self.0.stats()
    }
}
