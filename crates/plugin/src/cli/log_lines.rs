//! Pieces of logs, put together into lines.

use std::collections::BTreeMap;

/// A longer line is cut.
const MAX_LINE: usize = 4096;

/// Joins the pieces that several senders log into whole lines, without colour codes or empty lines.
#[derive(Debug)]
pub struct LogLines<K> {
    unfinished: BTreeMap<K, Vec<u8>>,
}

impl<K> Default for LogLines<K> {
    fn default() -> Self {
        Self { unfinished: BTreeMap::new() }
    }
}

impl<K: Ord + Clone> LogLines<K> {
    /// Takes a piece, and returns the lines that it completes.
    pub fn push(&mut self, sender: K, piece: &[u8]) -> Vec<(K, String)> {
        let line = self.unfinished.entry(sender.clone()).or_default();
        let mut lines = Vec::new();
        for &byte in piece {
            line.push(byte);
            if byte == b'\n' || line.len() >= MAX_LINE {
                lines.extend(plain(&std::mem::take(line)).map(|text| (sender.clone(), text)));
            }
        }
        lines
    }

    /// Returns the lines that have not ended. Call it after a silence.
    pub fn flush(&mut self) -> Vec<(K, String)> {
        let unfinished = std::mem::take(&mut self.unfinished).into_iter();
        unfinished.filter_map(|(sender, line)| Some((sender, plain(&line)?))).collect()
    }
}

/// Drops colour codes. Any other escape stays, to be shown as text.
fn plain(line: &[u8]) -> Option<String> {
    let line = String::from_utf8_lossy(line);
    let mut parts = line.split("\x1b[");
    let mut plain = parts.next().unwrap_or_default().to_owned();
    for part in parts {
        match part.trim_start_matches(|c: char| c.is_ascii_digit() || c == ';').strip_prefix('m') {
            Some(rest) => plain += rest,
            None => plain.extend(["\x1b[", part]),
        }
    }
    Some(plain.trim_end().to_owned()).filter(|text| !text.is_empty())
}

#[test]
fn each_sender_gets_its_own_lines() {
    let mut lines = LogLines::default();
    assert_eq!(lines.push(1, b"\x1b[32mI:\x1b[0m ha"), []);
    assert_eq!(lines.push(2, b"other\r\n\nrest"), [(2, "other".into())]);
    assert_eq!(lines.push(1, b"lf\n"), [(1, "I: half".into())]);
    assert_eq!(lines.flush(), [(2, "rest".into())]);
}
