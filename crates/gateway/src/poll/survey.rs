//! Which points a device has now. Globs and the default set follow the device as it changes.

use std::{
    collections::{HashMap, HashSet},
    time::Duration,
};

use tokio::time::Instant;
use wirestack_core::{Error, Result};
use wirestack_plugin::{Device, Point, Reading, Selector, async_trait};

use crate::source::{Source, is_glob};

/// A survey is made once in this many polls, but within the two times below.
const POLLS_APART: u32 = 5;
const MIN_APART: Duration = Duration::from_secs(2);
const MAX_APART: Duration = Duration::from_secs(30);

pub(super) struct Survey {
    /// It is `None` if the names cannot change.
    due: Option<Instant>,
    /// The names that the last survey found, or `None` before the first.
    found: Option<Vec<String>>,
}

pub(super) struct Findings {
    /// The points to poll, each once.
    pub(super) names: Vec<String>,
    /// Every point that the device lists.
    pub(super) listed: Vec<Point>,
    /// Whether a point that is not among `names` is surely gone.
    pub(super) is_complete: bool,
    /// Why a pattern gave no point.
    pub(super) faults: Vec<Error>,
}

/// The points that can be polled without a list from the device.
pub(super) fn plain_names(source: &Source) -> Vec<String> {
    unique(source.patterns.iter().filter(|pattern| !is_glob(pattern)).cloned())
}

fn unique(names: impl IntoIterator<Item = String>) -> Vec<String> {
    let mut seen = HashSet::new();
    names.into_iter().filter(|name| seen.insert(name.clone())).collect()
}

fn can_change(source: &Source) -> bool {
    source.has_default_set || source.patterns.iter().any(|pattern| is_glob(pattern))
}

impl Survey {
    pub(super) fn new(source: &Source) -> Self {
        // Only the list can tell whether brackets are part of a name, or a class of characters.
        let has_brackets = source.patterns.iter().any(|pattern| pattern.contains('['));
        Self { due: (can_change(source) || has_brackets).then(Instant::now), found: None }
    }

    pub(super) fn is_due(&self) -> bool {
        self.due.is_some_and(|due| due <= Instant::now())
    }

    pub(super) async fn make(&mut self, source: &Source, device: &dyn Device) -> Result<Findings> {
        let apart = source.every.saturating_mul(POLLS_APART).clamp(MIN_APART, MAX_APART);
        let next = can_change(source).then(|| Instant::now() + apart);
        // Until one has succeeded, every poll tries again.
        if self.found.is_some() {
            self.due = next;
        }
        let list = List(device.list().await?);
        let mut names = Vec::new();
        let mut faults = Vec::new();
        if source.has_default_set {
            names = list.default_set().await;
        }
        let mut selector = Selector::new(&list);
        for pattern in &source.patterns {
            match selector.select(pattern).await {
                Ok(selected) => names.extend(selected),
                Err(error) => faults.push(error),
            }
        }
        if names.is_empty() && faults.is_empty() {
            faults.push(Error::input("it lists no points, so name some in `points`"));
        }
        let is_complete = self.found.is_some() || next.is_none();
        self.due = if is_complete { next } else { Some(Instant::now() + MIN_APART) };
        // A point goes only when two surveys in a row have missed it. Otherwise a device that is
        // just being restored would lose its entities, and their settings in Home Assistant.
        let earlier = self.found.replace(names.clone()).unwrap_or_default();
        Ok(Findings {
            names: unique(names.into_iter().chain(earlier)),
            listed: list.0,
            is_complete,
            faults,
        })
    }
}

pub(super) fn by_name(points: &[Point]) -> HashMap<&str, &Point> {
    points.iter().map(|point| (point.name(), point)).collect()
}

/// A list that stands in for its device, so that patterns are matched without asking again.
struct List(Vec<Point>);

impl List {
    /// If the driver marks no point as belonging to it, it is every point.
    async fn default_set(&self) -> Vec<String> {
        let marked = self.0.iter().filter(|point| point.is_default());
        let marked: Vec<_> = marked.map(|point| point.name().to_owned()).collect();
        match marked.is_empty() {
            true => Selector::new(self).select("*").await.unwrap_or_default(),
            false => marked,
        }
    }
}

#[async_trait]
impl Device for List {
    async fn list(&self) -> Result<Vec<Point>> {
        Ok(self.0.clone())
    }

    async fn describe(&self, name: &str) -> Result<Point> {
        let found = self.0.iter().find(|point| point.name() == name);
        found.cloned().ok_or_else(|| Error::input("it is not listed"))
    }

    async fn read(&self, _: &str) -> Result<Reading> {
        Err(Error::input("a list holds no values"))
    }
}
