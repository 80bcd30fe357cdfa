//! Paging through the logger.

use std::ops::RangeInclusive;

use wirestack_core::{Error, Result, text};
use wirestack_rct::{DataType, LogEntry, Object, Sample, Value, WallTime};

use crate::{Client, Request};

/// Over ten times what an inverter's largest series holds.
const MAX_ROWS: usize = 500_000;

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
    /// The points of a `logger.*` series within `times`, oldest first. An exact repeat is given once.
    ///
    /// After each page, `progress` is told how far back the query has reached.
    pub async fn history(
        &self,
        object: &str,
        times: RangeInclusive<WallTime>,
        progress: impl FnMut(WallTime),
    ) -> Result<Vec<Sample>> {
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
        self.page_through(&object, times, progress).await
    }

    /// The rows of the event table that began within `times`, oldest first.
    pub async fn event_log(
        &self,
        times: RangeInclusive<WallTime>,
        progress: impl FnMut(WallTime),
    ) -> Result<Vec<LogEntry>> {
        self.page_through(&self.table().resolve("logger.error_log_time_stamp")?, times, progress)
            .await
    }

    async fn page_through<R: Row>(
        &self,
        object: &Object,
        times: RangeInclusive<WallTime>,
        mut progress: impl FnMut(WallTime),
    ) -> Result<Vec<R>> {
        if times.is_empty() {
            return Err(Error::input(format!(
                "the start, {}, is after the end, {}",
                times.start(),
                times.end()
            )));
        }
        // The inverter takes the time as a signed number.
        let mut query = WallTime(times.end().0.saturating_add(1).min(i32::MAX.cast_unsigned()));
        let (mut rows, mut was_empty) = (Vec::<R>::new(), false);
        loop {
            let request = Request::query(object.oid(), query);
            let mut page = match rows.is_empty() {
                true => R::page(self.ask(object, request).await?),
                false => {
                    let page = self.ask_or_empty(object, request).await;
                    page.inspect_err(|_| {
                        tracing::warn!("the logger answered only back to {query}")
                    })?
                    .map(R::page)
                    .unwrap_or_default()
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
        Ok(distinct)
    }
}
