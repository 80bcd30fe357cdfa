//! Paging through the logger.

use std::ops::RangeInclusive;

use wirestack_core::{Error, Result, text};
use wirestack_rct::{DataType, LogEntry, Object, Sample, Value, WallTime};

use crate::{Client, Request, guards::builtin_name};

/// Over ten times what an inverter's largest series holds.
const MAX_ROWS: usize = 500_000;

/// What a job of many requests has read, and the failure that ended it early, if one did.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Partial<T> {
    /// What was read.
    pub rows: Vec<T>,
    /// Why there may be more.
    pub error: Option<Error>,
}

impl<T> Partial<T> {
    /// The rows, if they are all there.
    ///
    /// # Errors
    /// The failure that ended the job.
    pub fn whole(self) -> Result<Vec<T>> {
        self.error.map_or(Ok(self.rows), Err)
    }
}

/// The stretch of time that one point of a series of energy sums up.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Period {
    Day,
    Month,
    Year,
}

impl Period {
    pub(crate) fn of(series: &Object) -> Option<Self> {
        let prefixes = [
            ("logger.day_", Self::Day),
            ("logger.month_", Self::Month),
            ("logger.year_", Self::Year),
        ];
        let found =
            prefixes.into_iter().find(|(prefix, _)| builtin_name(series).starts_with(prefix));
        found.map(|(_, period)| period)
    }

    /// The name of the period that `time` lies in: `2026-06-21`, `2026-06` or `2026`.
    pub(crate) fn name(self, time: WallTime) -> String {
        let mut name = time.to_string();
        name.truncate(match self {
            Self::Day => 10,
            Self::Month => 7,
            Self::Year => 4,
        });
        name
    }
}

/// Of each run of samples with one key, keeps the last.
fn keep_last<K: PartialEq>(samples: &mut Vec<Sample>, key: impl Fn(WallTime) -> K) {
    samples.reverse();
    samples.dedup_by_key(|sample| key(sample.time));
    samples.reverse();
}

/// What differs between a time series and the event table.
trait Row: Copy {
    /// How many seconds a page reaches back into the one before, for rows that share a second.
    const OVERLAP: u32;

    fn page(value: Value) -> Vec<Self>;
    fn time(&self) -> WallTime;
    fn is_same(&self, other: &Self) -> bool;
}

impl Row for Sample {
    const OVERLAP: u32 = 0;

    fn page(value: Value) -> Vec<Self> {
        if let Value::Series(page) = value { page.rows } else { Vec::new() }
    }

    fn time(&self) -> WallTime {
        self.time
    }

    fn is_same(&self, other: &Self) -> bool {
        self.time == other.time && self.value.to_bits() == other.value.to_bits()
    }
}

impl Row for LogEntry {
    const OVERLAP: u32 = 1;

    fn page(value: Value) -> Vec<Self> {
        if let Value::Log(page) = value { page.rows } else { Vec::new() }
    }

    fn time(&self) -> WallTime {
        self.start
    }

    fn is_same(&self, other: &Self) -> bool {
        self == other
    }
}

impl Client {
    /// The points of a `logger.*` series within `times`, oldest first. A repeat of a point is left out.
    ///
    /// After each page, `progress` is told how far back the query has reached.
    ///
    /// # Errors
    /// If any page cannot be read. [`series`](Self::series) keeps those that could.
    pub async fn history(
        &self,
        object: &str,
        times: RangeInclusive<WallTime>,
        progress: impl FnMut(WallTime),
    ) -> Result<Vec<Sample>> {
        let object = self.resolve_series(object)?;
        let mut samples = self.page_through(&object, times, progress).await?.whole()?;
        if Period::of(&object).is_some() {
            keep_last(&mut samples, |time| time);
        }
        Ok(samples)
    }

    /// Like [`history`](Self::history), with exactly one point for each day, month or year of such
    /// a series, and with whatever was read before a failure.
    ///
    /// # Errors
    /// If the object is no time series, or the range is empty or too long.
    pub async fn series(
        &self,
        object: &str,
        times: RangeInclusive<WallTime>,
        progress: impl FnMut(WallTime),
    ) -> Result<Partial<Sample>> {
        let object = self.resolve_series(object)?;
        let mut samples = self.page_through(&object, times, progress).await?;
        if let Some(period) = Period::of(&object) {
            keep_last(&mut samples.rows, |time| period.name(time));
        }
        Ok(samples)
    }

    pub(crate) fn resolve_series(&self, object: &str) -> Result<Object> {
        let object = self.table().resolve(object)?;
        if object.data_type() != DataType::TimeSeries {
            let series = self
                .table()
                .objects()
                .iter()
                .filter(|object| object.data_type() == DataType::TimeSeries);
            let unknown = text::unknown("time series", object.name(), series.map(Object::name));
            return Err(Error::input(format!("{unknown}; they are among `logger.*`")));
        }
        Ok(object)
    }

    /// The rows of the event table that began within `times`, oldest first.
    pub async fn event_log(
        &self,
        times: RangeInclusive<WallTime>,
        progress: impl FnMut(WallTime),
    ) -> Result<Vec<LogEntry>> {
        self.events_so_far(times, progress).await?.whole()
    }

    pub(crate) async fn events_so_far(
        &self,
        times: RangeInclusive<WallTime>,
        progress: impl FnMut(WallTime),
    ) -> Result<Partial<LogEntry>> {
        self.page_through(&self.table().resolve("logger.error_log_time_stamp")?, times, progress)
            .await
    }

    async fn page_through<R: Row>(
        &self,
        object: &Object,
        times: RangeInclusive<WallTime>,
        mut progress: impl FnMut(WallTime),
    ) -> Result<Partial<R>> {
        if times.is_empty() {
            return Err(Error::input(format!(
                "the start, {}, is after the end, {}",
                times.start(),
                times.end()
            )));
        }
        // The inverter takes the time as a signed number.
        let mut query = WallTime(times.end().0.saturating_add(1).min(i32::MAX.cast_unsigned()));
        let mut rows = Vec::<R>::new();
        let mut was_empty = false;
        let mut error = None;
        loop {
            let request = Request::query(object.oid(), query);
            let answer = match rows.is_empty() {
                true => self.ask(object, request).await.map(Some),
                false => self.ask_or_empty(object, request).await,
            };
            let mut page = match answer {
                Ok(page) => page.map(R::page).unwrap_or_default(),
                Err(failure) => {
                    if !rows.is_empty() {
                        tracing::warn!("the logger answered only back to {query}");
                    }
                    error = Some(failure);
                    break;
                }
            };
            page.retain(|row| row.time().0 != 0 && row.time() <= query);
            let Some(oldest) = page.iter().map(R::time).min() else {
                // A short page does not prove the end, so even an empty one is asked for twice.
                if std::mem::replace(&mut was_empty, true) {
                    break;
                }
                continue;
            };
            was_empty = false;
            rows.extend(page.into_iter().filter(|row| times.contains(&row.time())));
            if rows.len() > MAX_ROWS {
                return Err(Error::input(format!(
                    "the range holds over {MAX_ROWS} rows; ask for a shorter one"
                )));
            }
            progress(oldest);
            if oldest < *times.start() {
                break;
            }
            query = WallTime((oldest.0 + R::OVERLAP).min(query.0 - 1));
        }
        rows.reverse();
        rows.sort_by_key(R::time);
        let mut distinct = Vec::<R>::with_capacity(rows.len());
        for row in rows {
            if !distinct
                .iter()
                .rev()
                .take_while(|kept| kept.time() == row.time())
                .any(|kept| kept.is_same(&row))
            {
                distinct.push(row);
            }
        }
        Ok(Partial { rows: distinct, error })
    }
}
