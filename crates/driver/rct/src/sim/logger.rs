//! The simulator's history.

use jiff::{Timestamp, tz::Offset};
use wirestack_rct::{DataType, Fault, Object, Table, WallTime};

use super::day::{Moment, energy};

const DAY: u32 = 86_400;
const POINTS_A_PAGE: usize = 59;
const EVENTS_A_PAGE: usize = 23;
const EVENTS: u32 = 40;

/// The payload that answers a query for what was logged before `query`.
pub(super) fn page(object: &Object, query: WallTime, started: WallTime, now: WallTime) -> Vec<u8> {
    let before = query.0.min(now.0.saturating_add(1));
    let words: Vec<u32> = match object.data_type() {
        DataType::EventTable => events(started)
            .filter(|row| (1..before).contains(&row[1]))
            .take(EVENTS_A_PAGE)
            .flatten()
            .collect(),
        _ => series(object.name(), before, now)
            .take(POINTS_A_PAGE)
            .flat_map(|(time, value)| [time, value.to_bits()])
            .collect(),
    };
    [query.0].into_iter().chain(words).flat_map(u32::to_be_bytes).collect()
}

fn series(name: &str, before: u32, now: WallTime) -> impl Iterator<Item = (u32, f32)> {
    let is_minutes = name.contains("minutes_");
    // Longer periods are logged in their last second.
    let (step, early, days_kept) = if is_minutes { (300, 0, 90) } else { (DAY, 1, 800) };
    let oldest = now.0.saturating_sub(days_kept * DAY);
    let times = (1..=(before.saturating_sub(1) + early) / step)
        .rev()
        .map(move |count| count * step - early);
    times.take_while(move |&time| time >= oldest).flat_map(move |time| {
        let date =
            Offset::UTC.to_datetime(Timestamp::from_second(time.into()).unwrap_or_default()).date();
        let copies: u8 = match name {
            _ if is_minutes => 1,
            _ if name.contains("month_") => (date == date.last_of_month()).into(),
            _ if name.contains("year_") => (date == date.last_of_year()).into(),
            // Real loggers repeat some days many times, less than 1 Wh apart.
            _ if date.day() % 5 == 0 => 9,
            _ => 1,
        };
        let time = WallTime(time);
        (0..copies).map(move |copy| {
            let value =
                if is_minutes { level(name, &Moment::at(time)) } else { energy(name, time) };
            (time.0, value - 0.05 * f32::from(copy))
        })
    })
}

fn level(name: &str, moment: &Moment) -> f32 {
    match name.trim_start_matches("logger.minutes_").trim_end_matches("_log_ts") {
        "soc" => moment.soc,
        "soc_targ" => 0.97,
        "temp" | "temp2" | "temp_bat" => moment.celsius(),
        "ubat" => moment.battery_volts(),
        "ua" | "ub" => (moment.solar * 2.0).min(480.0),
        "ul1" | "ul2" | "ul3" => 230.0 - moment.grid() / 2000.0,
        _ => moment.flow(name),
    }
}

/// Newest first. Rows come in pairs that share a second.
fn events(started: WallTime) -> impl Iterator<Item = [u32; 5]> {
    let soc_min = Table::builtin().by_name("power_mng.soc_min").map_or(0, |object| object.oid().0);
    (0..EVENTS).map(move |index| {
        let time = started.0.saturating_sub((index / 2 + 1) * 100_003);
        match index % 8 {
            0 => [Fault::PARAMETER_CHANGED.0, time, soc_min, 0.05f32.to_bits(), 0.07f32.to_bits()],
            kind => [[90, 13, 106, 107][kind as usize % 4], time, time + 30 * kind, 0, 0],
        }
    })
}
