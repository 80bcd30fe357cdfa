//! Firmware images, from Intel HEX or from raw bytes.

use std::{collections::BTreeMap, str::FromStr};

use ihex::Record;
use wirestack_core::{Error, Result};

const MAX_SIZE: usize = 16 << 20;
/// Flash is programmed this many bytes at a time.
const WORD: usize = 8;

/// What to put where in flash. `FromStr` reads and checks a whole Intel HEX file.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Image(Vec<(u32, Vec<u8>)>);

impl Image {
    /// An image of raw bytes, as in a `.bin` file, which are to lie at `address`.
    pub fn from_bytes(address: u32, bytes: &[u8]) -> Result<Self> {
        if !(1..=MAX_SIZE).contains(&bytes.len()) {
            return Err(Error::input("an image has from 1 byte to 16 MiB"));
        }
        if u64::from(address) + bytes.len() as u64 > 1 << 32 {
            return Err(Error::input("the data runs past 4 GiB"));
        }
        let padding = address as usize % WORD;
        let mut padded = [&[0xff; WORD][..padding], bytes].concat();
        padded.resize(padded.len().next_multiple_of(WORD), 0xff);
        Ok(Self(vec![(address - padding as u32, padded)]))
    }

    /// The image as an Intel HEX file.
    pub fn to_hex(&self) -> String {
        let mut records = Vec::new();
        let mut upper = None;
        for (start, bytes) in self.segments() {
            // A record of one word never crosses from one 64 KiB into the next.
            for (index, word) in bytes.chunks(WORD).enumerate() {
                let address = start + (index * WORD) as u32;
                let high = (address >> 16) as u16;
                if upper.replace(high) != Some(high) {
                    records.push(Record::ExtendedLinearAddress(high));
                }
                records.push(Record::Data { offset: address as u16, value: word.into() });
            }
        }
        records.push(Record::EndOfFile);
        // This fails only without an end record, or on a record of over 255 bytes.
        ihex::create_object_file_representation(&records).unwrap_or_default()
    }

    /// Each run of bytes with its address, rising. Runs are padded with `ff` to whole words of 8 bytes.
    pub fn segments(&self) -> impl Iterator<Item = (u32, &[u8])> {
        self.0.iter().map(|(address, bytes)| (*address, &bytes[..]))
    }

    /// How many bytes it has.
    pub fn size(&self) -> usize {
        self.0.iter().map(|segment| segment.1.len()).sum()
    }
}

impl FromStr for Image {
    type Err = Error;

    fn from_str(source: &str) -> Result<Self> {
        let (mut words, mut base, mut has_ended) =
            (BTreeMap::<u32, [Option<u8>; WORD]>::new(), 0u32, false);
        let lines = (1..).zip(source.lines().map(|line| {
            line.trim_matches(|c: char| c.is_whitespace() || "\u{feff}\u{1a}".contains(c))
        }));
        for (number, line) in lines.filter(|(_, line)| !line.is_empty()) {
            let invalid =
                |why: &dyn std::fmt::Display| Error::input(format!("line {number}: {why}"));
            if has_ended || !line.is_ascii() {
                return Err(invalid(&if has_ended {
                    "it comes after the end-of-file record"
                } else {
                    "it is not Intel HEX"
                }));
            }
            match Record::from_record_string(line)
                .map_err(|error| invalid(&format_args!("not an Intel HEX record: {error}")))?
            {
                Record::Data { offset, value } => {
                    for (index, byte) in (u32::from(offset)..).zip(value) {
                        let address = base
                            .checked_add(index)
                            .ok_or_else(|| invalid(&"the data runs past 4 GiB"))?;
                        let slot = &mut words.entry(address & !(WORD as u32 - 1)).or_default()
                            [address as usize % WORD];
                        if slot.replace(byte).is_some_and(|earlier| earlier != byte) {
                            return Err(invalid(&format_args!(
                                "an earlier line gives another value for {address:#010x}"
                            )));
                        }
                    }
                }
                Record::ExtendedLinearAddress(high) => base = u32::from(high) << 16,
                Record::ExtendedSegmentAddress(segment) => base = u32::from(segment) << 4,
                Record::EndOfFile => has_ended = true,
                Record::StartLinearAddress(_) | Record::StartSegmentAddress { .. } => {}
            }
            if words.len() * WORD > MAX_SIZE {
                return Err(invalid(&"the image is over the limit of 16 MiB"));
            }
        }
        if !has_ended || words.is_empty() {
            return Err(Error::input(if has_ended {
                "the file holds no data"
            } else {
                "the file is cut short: it has no end-of-file record"
            }));
        }
        let mut segments: Vec<(u32, Vec<u8>)> = Vec::new();
        for (address, word) in words {
            let word = word.map(|byte| byte.unwrap_or(0xff));
            match segments.last_mut() {
                Some((start, bytes)) if *start as usize + bytes.len() == address as usize => {
                    bytes.extend(word)
                }
                _ => segments.push((address, word.into())),
            }
        }
        Ok(Self(segments))
    }
}
