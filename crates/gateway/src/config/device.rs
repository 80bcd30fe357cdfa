//! The `[[device]]` tables.

use std::{collections::HashMap, time::Duration};

use serde::Deserialize;
use toml::Spanned;
use wirestack_core::{
    Error, Result, duration,
    text::{self, quoted},
};
use wirestack_plugin::{Device, Endpoint, Point, select};

use super::{
    checker::{Checker, Text, name, with_environment},
    offline::IdleRuntime,
};
use crate::{
    source::{Source, is_glob, is_on_port},
    tailoring::Tailoring,
    units::CLASSES,
};

const EVERY: Duration = Duration::from_secs(5);
const MIN_EVERY: Duration = Duration::from_millis(10);

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, written [[device]]")]
pub(super) struct DeviceTable {
    pub(super) name: Text,
    url: Text,
    every: Option<Text>,
    points: Option<Spanned<Vec<Text>>>,
    #[serde(default)]
    writable: Vec<Text>,
    #[serde(default)]
    point: Vec<PointTable>,
}

#[derive(Deserialize)]
#[serde(deny_unknown_fields, expecting = "a table, written [[device.point]]")]
struct PointTable {
    name: Text,
    title: Option<Text>,
    unit: Option<Text>,
    scale: Option<Spanned<f64>>,
    class: Option<Text>,
    every: Option<Text>,
}

/// Which serial ports the devices are opened on.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Ports {
    Real,
    /// Ports with other names. A port takes only one set of options at a time, so this is how new
    /// options are checked while a running device still has the old ones.
    StandIns,
}

impl DeviceTable {
    pub(super) fn open(
        &self,
        checker: &Checker<'_>,
        offline: &IdleRuntime,
        ports: Ports,
    ) -> Result<(Source, Box<dyn Device>)> {
        let name = checker.check("name", &self.name, name)?;
        let url = checker.check("url", &self.url, with_environment)?;
        let endpoint: Endpoint = checker.check("url", &self.url, |_| url.parse())?;
        let device = checker.check("url", &self.url, |_| match ports {
            Ports::StandIns if is_on_port(&endpoint) && !endpoint.target().is_empty() => {
                stand_in(&url)?.open()
            }
            _ => endpoint.open(),
        })?;
        let every = checker.optional("every", self.every.as_ref(), interval)?.unwrap_or(EVERY);
        let known = Knowledge { offline, device: &*device };

        let mut patterns = Vec::new();
        for pattern in self.points.iter().flat_map(Spanned::get_ref) {
            checker.check("points", pattern, |pattern| known.look_up(pattern))?;
            patterns.push(pattern.get_ref().clone());
        }
        for point in &self.writable {
            let deadline = checker.check("writable", point, |name| known.check_writable(name))?;
            patterns.push(point.get_ref().clone());
            patterns.extend(deadline);
        }
        let mut tailored = HashMap::new();
        for table in &self.point {
            let name = checker.check("name", &table.name, |name| {
                if tailored.contains_key(name) {
                    return Err(Error::input(format!("{} has another table", quoted(name))));
                }
                refuse_glob(name, "give each point a table of its own")?;
                known.look_up(name).map(|_| name.to_owned())
            })?;
            patterns.push(name.clone());
            tailored.insert(name, table.check(checker)?);
        }
        if let Some(points) = self.points.as_ref().filter(|_| patterns.is_empty()) {
            let fault = "it names no point; leave the key out for the driver's default set";
            return Err(Error::input(fault).at(checker.place(&points.span(), "points")));
        }
        let source = Source {
            name,
            endpoint,
            every,
            has_default_set: self.points.is_none(),
            patterns,
            writable: self.writable.iter().map(|point| point.get_ref().clone()).collect(),
            tailored,
        };
        Ok((source, device))
    }
}

impl PointTable {
    fn check(&self, checker: &Checker<'_>) -> Result<Tailoring> {
        if let Some(scale) = self.scale.as_ref().filter(|scale| !scale.get_ref().is_normal()) {
            let fault = Error::input("it must be a number other than 0");
            return Err(fault.at(checker.place(&scale.span(), "scale")));
        }
        Ok(Tailoring {
            title: checker.optional("title", self.title.as_ref(), name)?,
            unit: checker.optional("unit", self.unit.as_ref(), name)?,
            scale: self.scale.as_ref().map(|scale| *scale.get_ref()).filter(|scale| *scale != 1.0),
            class: checker.optional("class", self.class.as_ref(), class)?,
            every: checker.optional("every", self.every.as_ref(), interval)?,
        })
    }
}

fn stand_in(url: &str) -> Result<Endpoint> {
    let (place, query) = url.split_once('?').unwrap_or((url, ""));
    format!("{place}.stand-in?{query}").parse()
}

fn interval(text: &str) -> Result<Duration> {
    Some(duration::parse(text)?)
        .filter(|every| *every >= MIN_EVERY)
        .ok_or_else(|| Error::input("it must be at least 10ms"))
}

fn class(typed: &str) -> Result<&'static str> {
    let found = CLASSES.split_whitespace().find(|class| class.eq_ignore_ascii_case(typed.trim()));
    found.ok_or_else(|| text::unknown("class", typed, CLASSES.split_whitespace()))
}

fn refuse_glob(name: &str, advice: &str) -> Result<()> {
    match is_glob(name) {
        true => Err(Error::input(format!("{} is a glob; {advice}", quoted(name)))),
        false => Ok(()),
    }
}

/// What a driver can tell without its device. The rest shows when the device is first polled.
struct Knowledge<'a> {
    offline: &'a IdleRuntime,
    device: &'a dyn Device,
}

enum Lookup {
    Point(Box<Point>),
    Glob,
    /// Only the device can tell.
    Unknown,
}

impl Knowledge<'_> {
    fn look_up(&self, pattern: &str) -> Result<Lookup> {
        let lookup = async {
            match select(self.device, pattern).await?.iter().any(|name| name == pattern) {
                true => Ok(Lookup::Point(self.device.describe(pattern).await?.into())),
                false => Ok(Lookup::Glob),
            }
        };
        match self.offline.try_now(lookup) {
            Some(outcome @ (Ok(_) | Err(Error::Input(_)))) => outcome,
            _ => Ok(Lookup::Unknown),
        }
    }

    /// Returns the name of the point that tells when a written value runs out, if there is one.
    fn check_writable(&self, name: &str) -> Result<Option<String>> {
        refuse_glob(name, "name each point that may be written")?;
        match self.look_up(name)? {
            Lookup::Point(point) if point.is_writable() => {
                Ok(point.deadline_point().map(String::from))
            }
            Lookup::Unknown => Ok(None),
            _ => {
                Err(Error::input(format!("{} is not a point that is safe to write", quoted(name))))
            }
        }
    }
}
