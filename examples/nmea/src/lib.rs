//! NMEA 0183 satellite receivers, which only push: `nmea+serial:///dev/ttyUSB0?baud=4800`.
//!
//! A sentence is a line such as `$GPGGA,…*47`. This driver reads GGA and RMC, from any talker.

pub mod sim;

use std::time::Duration;

use wirestack_plugin::codec::{Delimited, duration, text};
use wirestack_plugin::*;

struct Nmea;

register!(Nmea);

impl Driver for Nmea {
    fn spec(&self) -> Spec {
        Spec::new("nmea", "NMEA 0183 satellite receivers")
            .with_port(10110)
            .with_baud(4800)
            .with_options(&[("max-age", "how long a value stays good (5s)")])
            .with_simulator(&[])
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        let max_age = endpoint.options().parse("max-age", duration::parse)?;
        let max_age = max_age.unwrap_or(Duration::from_secs(5));
        Ok(Box::new(Pushed::open(endpoint, self, points(), max_age, lines(), values)?))
    }

    fn decoder(&self, _: &Options) -> Result<RecordDecoder> {
        Ok(RecordDecoder::new(lines(), |line| {
            let record = Record::new("sentence").with("type", fields(line)?[0]);
            Ok(values(line)?.into_iter().fold(record, |all, (name, value)| all.with(name, value)))
        }))
    }

    fn simulator(&self, _: &Options) -> Result<Box<dyn transport::sim::Simulator>> {
        Ok(Box::new(sim::Receiver::default()))
    }
}

/// The standard allows 82 bytes, and receivers with more decimals go beyond that.
fn lines() -> Delimited {
    Delimited::lines().with_limit(1024)
}

fn points() -> Vec<Point> {
    let measured = |name, title, unit, resolution| {
        let point = Point::new(name, "number").with_title(title).with_unit(unit);
        point.with_resolution(resolution).with_kind(PointKind::Measurement).in_default_set(true)
    };
    let fixes = [(0, "None"), (1, "GPS"), (2, "Differential"), (4, "RTK"), (5, "RTK float")];
    vec![
        measured("latitude", "Latitude, north of the equator", Some("degrees"), 1e-7),
        measured("longitude", "Longitude, east of Greenwich", Some("degrees"), 1e-7),
        measured("altitude", "Height above sea level", Some("m"), 0.01),
        measured("speed", "Speed over ground", Some("kn"), 0.01),
        measured("course", "Course over ground", Some("degrees"), 0.01),
        measured("satellites", "Satellites in use", None, 1.0),
        Point::new("fix", "enum").with_title("Kind of fix").with_choices(fixes),
    ]
}

fn checksum(body: &str) -> u8 {
    body.bytes().fold(0, |sum, byte| sum ^ byte)
}

/// The fields of a sentence whose checksum is right. The first is its type, such as `GPGGA`.
fn fields(line: &[u8]) -> Result<Vec<&str>> {
    // Whatever stands before the last `$` is noise, or a sentence that lost its end.
    let start = line.iter().rposition(|&byte| byte == b'$');
    let sentence = start.and_then(|start| str::from_utf8(&line[start + 1..]).ok()?.split_once('*'));
    match sentence {
        Some((body, sum)) if sum.eq_ignore_ascii_case(&format!("{:02X}", checksum(body))) => {
            Ok(body.split(',').collect())
        }
        Some(_) => Err(Error::damaged("wrong checksum")),
        None => Err(Error::damaged("no sentence with a checksum")),
    }
}

fn values(line: &[u8]) -> Result<Values> {
    let fields = fields(line)?;
    let field = |index: usize| fields.get(index).copied().filter(|field| !field.is_empty());
    let integer = |index| field(index).map(text::integer::<u8>).transpose();
    // Without a fix, many receivers repeat their last position. That must not pass for a new one.
    let number = |index, has_fix| field(index).filter(|_| has_fix).map(text::number).transpose();
    let position = |index: usize, has_fix| -> Result<Values> {
        let latitude = degrees(number(index, has_fix)?, field(index + 1), ["N", "S"]);
        let longitude = degrees(number(index + 2, has_fix)?, field(index + 3), ["E", "W"]);
        Ok(vec![("latitude", latitude.into()), ("longitude", longitude.into())])
    };
    // Two letters name the talker. A `P` begins a maker's own sentence, such as PGRMC.
    let kind = fields[0].get(2..).filter(|_| !fields[0].starts_with('P'));
    Ok(match kind {
        Some("GGA") => {
            let has_fix = integer(6)?.is_some_and(|fix| fix > 0);
            let mut values = position(2, has_fix)?;
            values.push(("fix", integer(6)?.into()));
            values.push(("satellites", integer(7)?.into()));
            values.push(("altitude", number(9, has_fix)?.into()));
            values
        }
        Some("RMC") => {
            let has_fix = field(2) == Some("A");
            let mut values = position(3, has_fix)?;
            values.push(("speed", number(7, has_fix)?.into()));
            values.push(("course", number(8, has_fix)?.into()));
            values
        }
        _ => Vec::new(),
    })
}

/// An angle comes as degrees × 100 + minutes, with a letter for its sign.
fn degrees(angle: Option<f64>, side: Option<&str>, [plus, minus]: [&str; 2]) -> Option<f64> {
    let size = (angle? / 100.0).trunc() + angle? % 100.0 / 60.0;
    match side? {
        side if side == plus => Some(size),
        side if side == minus => Some(-size),
        _ => None,
    }
}
