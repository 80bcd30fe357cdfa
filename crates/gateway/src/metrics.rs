//! The Prometheus text format. Each scrape is made from the board, so no series outlives its value.

use std::fmt::Write;

use wirestack_middleware::Stats;
use wirestack_plugin::Json;

use crate::{board::Roster, lock};

/// A name, its help, and where its number is.
type Counter = (&'static str, &'static str, fn(&Stats) -> u64);

const COUNTERS: [Counter; 11] = [
    ("requests_total", "Requests that have ended.", |stats| stats.requests),
    ("failures_total", "Requests that ended in an error.", |stats| stats.failures),
    ("retries_total", "Attempts after the first.", |stats| stats.retries),
    (
        "unknown_outcomes_total",
        "Requests that the device may or may not have carried out.",
        |stats| stats.unknown_outcomes,
    ),
    ("paced_total", "Attempts held back to keep the pace.", |stats| stats.paced),
    ("timeouts_total", "Attempts with no answer in time.", |stats| stats.timeouts),
    ("damaged_total", "Replies with a wrong checksum.", |stats| stats.damaged),
    ("connects_total", "Connections made.", |stats| stats.connects),
    ("disconnects_total", "Connections lost.", |stats| stats.disconnects),
    ("strays_total", "Replies that no request was waiting for.", |stats| stats.strays),
    ("skipped_bytes_total", "Bytes that made no sound frame.", |stats| stats.skipped_bytes),
];

struct Page(String);

impl Page {
    fn family(&mut self, name: &str, kind: &str, help: &str) {
        let _ = writeln!(self.0, "# HELP wirestack_{name} {help}\n# TYPE wirestack_{name} {kind}");
    }

    fn sample(&mut self, name: &str, labels: &[(&str, &str)], value: impl std::fmt::Display) {
        let _ = write!(self.0, "wirestack_{name}");
        for (index, (key, text)) in labels.iter().enumerate() {
            let _ = write!(self.0, "{}{key}=\"", if index == 0 { '{' } else { ',' });
            for c in text.chars() {
                match c {
                    '\\' | '"' | '\n' => self.0.extend(c.escape_default()),
                    // Shown as an escape, so that it stays text wherever the label goes.
                    c if c.is_control() => _ = write!(self.0, "\\{}", c.escape_unicode()),
                    c => self.0.push(c),
                }
            }
            self.0.push('"');
        }
        let _ = writeln!(self.0, "}} {value}");
    }
}

pub(crate) fn render(roster: &Roster) -> String {
    let mut page = Page(String::new());
    page.family(
        "value",
        "gauge",
        "A value that was read lately. One that could not be read is absent.",
    );
    // A family of its own, since the path of a part can also be the name of a point.
    let mut parts_page = Page(String::new());
    parts_page.family("part", "gauge", "A number inside a list or an object that was read lately.");
    let mut devices = Vec::with_capacity(roster.entries.len());
    for entry in &roster.entries {
        let device = ("device", entry.source.name.as_str());
        let status = lock(&entry.status);
        for (point, slot) in &status.points {
            let Some((_, reading)) = slot.fresh() else { continue };
            let point = ("point", point.as_str());
            if let Some(number) = reading.number() {
                let unit = ("unit", reading.unit().unwrap_or_default());
                page.sample("value", &[device, point, unit], number);
            }
            for (part, number) in parts(reading.value()) {
                parts_page.sample("part", &[device, point, ("part", &part)], number);
            }
        }
        let stats = entry.stats();
        devices.push((
            device,
            [status.is_up().into(), status.polls, status.missed_polls, stats.in_flight],
            stats,
        ));
    }
    page.0 += &parts_page.0;
    let own = [
        ("up", "gauge", "Whether any point of the device was read lately."),
        ("polls_total", "counter", "Rounds of polling that have ended."),
        ("missed_polls_total", "counter", "Rounds left out because the device was still busy."),
        ("in_flight", "gauge", "Requests that are under way."),
    ];
    for (index, (name, kind, help)) in own.into_iter().enumerate() {
        page.family(name, kind, help);
        devices
            .iter()
            .for_each(|(device, numbers, _)| page.sample(name, &[*device], numbers[index]));
    }
    for (name, help, number) in COUNTERS {
        page.family(name, "counter", help);
        devices.iter().for_each(|(device, _, stats)| page.sample(name, &[*device], number(stats)));
    }
    page.family(
        "request_duration_seconds",
        "histogram",
        "How long requests took, retries included.",
    );
    for (device, _, stats) in &devices {
        let buckets =
            stats.latency.buckets().map(|(bound, count)| (bound.as_secs_f64().to_string(), count));
        for (bound, count) in buckets.chain([("+Inf".into(), stats.requests)]) {
            page.sample("request_duration_seconds_bucket", &[*device, ("le", &bound)], count);
        }
        page.sample(
            "request_duration_seconds_sum",
            &[*device],
            stats.latency.total().as_secs_f64(),
        );
        page.sample("request_duration_seconds_count", &[*device], stats.requests);
    }
    page.0
}

/// Each number inside a list or an object, with its path, such as `3/millivolts`.
pub(crate) fn parts(value: &Json) -> Vec<(String, f64)> {
    let children: Vec<_> = match value {
        Json::Array(items) => {
            items.iter().enumerate().map(|(index, item)| (index.to_string(), item)).collect()
        }
        Json::Object(fields) => fields.iter().map(|(key, field)| (key.clone(), field)).collect(),
        _ => Vec::new(),
    };
    let mut found = Vec::new();
    for (step, child) in children {
        found.extend(
            parts(child).into_iter().map(|(path, number)| (format!("{step}/{path}"), number)),
        );
        found.extend(child.as_f64().map(|number| (step, number)));
    }
    found
}

#[test]
fn each_number_of_a_structure_has_its_path() {
    let cells = wirestack_plugin::json!([{"millivolts": 3300, "name": "a"}, 2.5]);
    assert_eq!(parts(&cells), [("0/millivolts".into(), 3300.0), ("1".into(), 2.5)]);
}

#[test]
fn a_label_cannot_leave_its_quotes() {
    let mut page = Page(String::new());
    page.sample("value", &[("point", "a\"} 1\n\\\x1b")], 2.5);
    assert_eq!(page.0.trim_end(), r#"wirestack_value{point="a\"} 1\n\\\\u{1b}"} 2.5"#);
}
