//! Values with several fields. Each reader gives `None` for a payload of the wrong size.

use crate::{Fault, PlantAddress, WallTime};

const CELLS: usize = 24;

/// One battery cell.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Cell {
    /// The temperature in °C.
    pub celsius: u8,
    /// The voltage in mV.
    pub millivolts: u16,
    /// Status bits, whose meaning is not public.
    pub status: u8,
}

/// One record of a battery module.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct CellExtreme {
    /// The cell that holds it.
    pub cell: u32,
    /// When it was set, if ever.
    pub time: Option<WallTime>,
    /// Volts or °C.
    pub value: f32,
}

/// The records of a battery module.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct CellStatistics {
    /// The lowest cell voltage.
    pub min_voltage: CellExtreme,
    /// The highest cell voltage.
    pub max_voltage: CellExtreme,
    /// The lowest cell temperature.
    pub min_temperature: CellExtreme,
    /// The highest cell temperature.
    pub max_temperature: CellExtreme,
}

/// The logger's answer to one query.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Page<T> {
    /// The time that was asked for.
    pub query: WallTime,
    /// What was logged before it, newest first.
    pub rows: Vec<T>,
}

/// One point of a time series.
#[derive(Debug, Clone, Copy, PartialEq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct Sample {
    /// When it was logged.
    pub time: WallTime,
    /// The value.
    pub value: f32,
}

/// One row of the event table.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct LogEntry {
    /// What happened.
    pub fault: Fault,
    /// When it began.
    pub start: WallTime,
    /// Usually the end time comes first, but see [`Fault::PARAMETER_CHANGED`].
    pub words: [u32; 3],
}

impl LogEntry {
    /// When it ended, if the first word can be that.
    pub fn end(&self) -> Option<WallTime> {
        Some(WallTime(self.words[0]))
            .filter(|&end| self.fault != Fault::PARAMETER_CHANGED && end >= self.start)
    }
}

/// A follower in a plant, as its leader describes it.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
#[cfg_attr(feature = "serde", derive(serde::Serialize, serde::Deserialize))]
pub struct PlantDevice {
    /// The address for plant frames.
    pub address: PlantAddress,
    /// Its name.
    pub name: String,
    /// Its AC power in W.
    pub ac_watts: f32,
    /// Its battery's power in W.
    pub battery_watts: f32,
    /// Its battery's charge, from 0 to 1.
    pub soc: f32,
    /// Its firmware version.
    pub version: String,
    /// Its serial number.
    pub serial: String,
    /// The index of its present fault, or 0.
    pub fault: u16,
    /// Bit 0: it can take a battery. 1: it has one. 2: it has solar inputs. 3: it has external power.
    pub equipment: u8,
    /// Its `prim_sm.state`.
    pub state: u8,
    /// The power of its external generator in W.
    pub external_watts: f32,
    /// A word that the vendor calls completeness. Sound records can have 0.
    pub completeness: u32,
    /// The firmware version of its battery.
    pub bms_version: u32,
}

/// Cuts at the NUL, after which there can be garbage. The encoding is not known: what is not UTF-8
/// is taken as Latin-1, which loses no byte.
pub(crate) fn string(bytes: &[u8]) -> String {
    let bytes = bytes.split(|&byte| byte == 0).next().unwrap_or_default();
    str::from_utf8(bytes)
        .map_or_else(|_| bytes.iter().copied().map(char::from).collect(), str::to_owned)
}

fn words(payload: &[u8]) -> Option<&[[u8; 4]]> {
    let (words, rest) = payload.as_chunks();
    rest.is_empty().then_some(words)
}

pub(crate) fn cells(payload: &[u8]) -> Option<Vec<Cell>> {
    let cell = |&[celsius, low, high, status]: &[u8; 4]| Cell {
        celsius,
        millivolts: u16::from_le_bytes([low, high]),
        status,
    };
    Some(words(payload).filter(|words| words.len() == CELLS)?.iter().map(cell).collect())
}

pub(crate) fn milliohms(payload: &[u8]) -> Option<Vec<f32>> {
    let cell = |&[high, low, ..]: &[u8; 4]| f32::from(u16::from_be_bytes([high, low])) / 256.0;
    Some(words(payload).filter(|words| words.len() == CELLS)?.iter().map(cell).collect())
}

pub(crate) fn statistics(payload: &[u8]) -> Option<CellStatistics> {
    let (&[first, second, third, fourth], []) = words(payload)?.as_chunks() else { return None };
    let [min_voltage, max_voltage, min_temperature, max_temperature] =
        [first, second, third, fourth].map(|[cell, time, value]| CellExtreme {
            cell: u32::from_le_bytes(cell),
            time: Some(WallTime(u32::from_le_bytes(time))).filter(|time| time.0 != 0),
            value: f32::from_le_bytes(value),
        });
    Some(CellStatistics { min_voltage, max_voltage, min_temperature, max_temperature })
}

pub(crate) fn series(payload: &[u8]) -> Option<Page<Sample>> {
    let (query, rest) = words(payload)?.split_first()?;
    let (pairs, []) = rest.as_chunks() else { return None };
    let sample = |&[time, value]: &[[u8; 4]; 2]| Sample {
        time: WallTime(u32::from_be_bytes(time)),
        value: f32::from_be_bytes(value),
    };
    Some(Page {
        query: WallTime(u32::from_be_bytes(*query)),
        rows: pairs.iter().map(sample).collect(),
    })
}

pub(crate) fn log(payload: &[u8]) -> Option<Page<LogEntry>> {
    let (query, rest) = words(payload)?.split_first()?;
    let (table, partial) = rest.as_chunks::<5>();
    let rows: Vec<_> = table
        .iter()
        .map(|row| row.map(u32::from_be_bytes))
        .map(|[code, start, words @ ..]| LogEntry {
            fault: Fault(code),
            start: WallTime(start),
            words,
        })
        .take_while(|entry| entry.start.0 != 0)
        .collect();
    let has_ended = rows.len() < table.len() || partial.iter().all(|word| *word == [0; 4]);
    has_ended.then_some(Page { query: WallTime(u32::from_be_bytes(*query)), rows })
}

pub(crate) fn plant_device(payload: &[u8]) -> Option<PlantDevice> {
    // The vendor documents 104 bytes, and devices send 108.
    let words = words(payload).filter(|_| matches!(payload.len(), 104 | 108))?;
    let [fault_low, fault_high, equipment, state] = words[10];
    Some(PlantDevice {
        address: PlantAddress(u32::from_le_bytes(words[0])),
        name: string(&payload[4..28]),
        ac_watts: f32::from_le_bytes(words[7]),
        battery_watts: f32::from_le_bytes(words[8]),
        soc: f32::from_le_bytes(words[9]),
        version: string(&payload[48..64]),
        serial: string(&payload[64..80]),
        fault: u16::from_le_bytes([fault_low, fault_high]),
        equipment,
        state,
        external_watts: f32::from_le_bytes(words[11]),
        completeness: u32::from_le_bytes(words[20]),
        bms_version: u32::from_le_bytes(words[21]),
    })
}
