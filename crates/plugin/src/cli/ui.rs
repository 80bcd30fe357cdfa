//! Output, questions and the exit code.

use std::{
    cell::{Cell, RefCell},
    fmt::Display,
    io::{self, BufWriter, IsTerminal, Stdout, Write},
};

use unicode_width::UnicodeWidthStr;
use wirestack_core::{Irreversible, text::printable};

use crate::{Error, Json, Record, Result, Safety};

/// A command's view of its user. Data goes to standard output, and messages to standard error.
///
/// Text is escaped on the way out, so a device cannot steer the terminal. Printing never fails: a
/// closed pipe must not stop a series of writes half way. Endless commands ask [`Ui::is_closed`].
#[derive(Debug)]
pub struct Ui {
    json: bool,
    safety: Safety,
    yes: bool,
    out: RefCell<BufWriter<Stdout>>,
    batching: Cell<bool>,
    closed: Cell<bool>,
    changed: Cell<bool>,
    exit_code: Cell<u8>,
}

impl Ui {
    #[doc(hidden)]
    pub fn new(json: bool, safety: Safety, yes: bool) -> Self {
        let out = RefCell::new(BufWriter::with_capacity(64 << 10, io::stdout()));
        Self {
            json,
            safety,
            yes,
            out,
            batching: false.into(),
            closed: false.into(),
            changed: false.into(),
            exit_code: 0.into(),
        }
    }

    #[doc(hidden)]
    pub fn exit_code(&self) -> u8 {
        self.exit_code.get()
    }

    /// Whether `--json` was given.
    pub fn is_json(&self) -> bool {
        self.json
    }

    /// Whether a person reads the output as it comes: it goes to a terminal, and is not JSON.
    pub fn is_live(&self) -> bool {
        !self.json && io::stdout().is_terminal()
    }

    /// [`Safety::Force`] if `--force` was given.
    pub fn safety(&self) -> Safety {
        self.safety
    }

    /// Whether nobody reads the output any more.
    pub fn is_closed(&self) -> bool {
        self.closed.get()
    }

    /// Prints bytes as they are.
    pub fn raw(&self, bytes: &[u8]) {
        let mut out = self.out.borrow_mut();
        let written = out
            .write_all(bytes)
            .and_then(|()| if self.batching.get() { Ok(()) } else { out.flush() });
        if let Err(error) = written
            && !self.closed.replace(true)
            && error.kind() != io::ErrorKind::BrokenPipe
        {
            self.note(format_args!("error: cannot write the output: {error}"));
            self.fail();
        }
    }

    /// Holds back what `print` prints until it ends, which is faster for many lines.
    pub fn batch(&self, print: impl FnOnce()) {
        self.batching.set(true);
        print();
        self.batching.set(false);
        self.raw(b"");
    }

    /// Prints one line for people.
    pub fn line(&self, line: impl Display) {
        self.raw(format!("{}\n", printable(&line.to_string())).as_bytes());
    }

    /// Prints one line of JSON.
    pub fn record(&self, record: &Record) {
        let mut line = serde_json::to_string(record).unwrap_or_default();
        // JSON allows these raw, but a terminal may obey them.
        let steers = |c: char| ('\u{7f}'..='\u{9f}').contains(&c);
        if line.contains(steers) {
            line = line
                .chars()
                .map(|c| if steers(c) { format!("\\u{:04x}", u32::from(c)) } else { c.into() })
                .collect();
        }
        line.push('\n');
        self.raw(line.as_bytes());
    }

    /// Prints `record` under `--json`, and `line` otherwise.
    pub fn emit(&self, record: &Record, line: impl Display) {
        if self.json { self.record(record) } else { self.line(line) }
    }

    /// Prints records as JSON lines, or else the keys given as aligned columns.
    pub fn table(&self, keys: &[&str], records: &[Record]) {
        if self.json {
            return self.batch(|| records.iter().for_each(|record| self.record(record)));
        }
        let mut rows = vec![keys.iter().map(|key| key.to_uppercase()).collect::<Vec<_>>()];
        rows.extend(
            records.iter().map(|record| keys.iter().map(|key| cell(record.get(key))).collect()),
        );
        self.batch(|| Self::align(&rows).iter().for_each(|line| self.line(line)));
    }

    /// Prints one record as JSON, or else a line for each key.
    pub fn details(&self, record: &Record) {
        if self.json {
            return self.record(record);
        }
        let rows: Vec<_> =
            record.fields().map(|(key, value)| vec![key.into(), cell(Some(value))]).collect();
        Self::align(&rows).iter().for_each(|line| self.line(line));
    }

    /// Pads rows of cells into lines of printable text.
    pub fn align(rows: &[Vec<String>]) -> Vec<String> {
        let width = |column: usize| {
            rows.iter()
                .filter_map(|row| Some(printable(row.get(column)?).width()))
                .max()
                .unwrap_or(0)
        };
        let widths: Vec<_> = (0..rows.iter().map(Vec::len).max().unwrap_or(0)).map(width).collect();
        let pad = |(cell, width): (&String, &usize)| {
            let cell = printable(cell);
            format!("{cell}{}", " ".repeat(width + 2 - cell.width()))
        };
        rows.iter()
            .map(|row| row.iter().zip(&widths).map(pad).collect::<String>().trim_end().into())
            .collect()
    }

    /// Prints the keys given as a row of CSV. Text that a spreadsheet would run gets a leading `'`.
    pub fn csv(&self, keys: &[&str], record: &Record) {
        self.line(keys.iter().map(|key| csv_cell(record.get(key))).collect::<Vec<_>>().join(","));
    }

    /// Prints a message on standard error.
    pub fn note(&self, message: impl Display) {
        let _ = writeln!(io::stderr(), "{}", printable(&message.to_string()));
    }

    /// Prints a warning on standard error.
    pub fn warn(&self, message: impl Display) {
        self.note(format_args!("warning: {message}"));
    }

    /// Reports an error with what to try, sets the exit code, and lets the command go on.
    pub fn error(&self, point: Option<&str>, error: &Error) {
        if self.json {
            let record =
                point.iter().fold(Record::default(), |record, point| record.with("point", *point));
            self.record(&record.with_error(error));
        }
        let advice = match error {
            Error::Guarded(_) => "; add --force to go ahead",
            Error::Timeout(_) => {
                "; check that the device is on and has this point, or raise ?timeout="
            }
            Error::OutcomeUnknown(_) => "; check the device before you try again",
            _ => "",
        };
        let message = error.to_string();
        let place = point
            .filter(|point| !message.contains(&format!("`{point}`")))
            .map(|point| format!("{point}: "))
            .unwrap_or_default();
        format!("error: {place}{message}{advice}").lines().enumerate().for_each(|(index, line)| {
            self.note(format_args!("{}{line}", if index > 0 { "  " } else { "" }))
        });
        if !error.is_input() || self.changed.get() {
            self.fail();
        } else if self.exit_code.get() == 0 {
            self.exit_code.set(2);
        }
    }

    /// Makes the exit code 1.
    pub fn fail(&self) {
        self.exit_code.set(1);
    }

    /// Notes that something was changed, after which exit code 2 would be untrue.
    pub fn changed(&self) {
        self.changed.set(true);
    }

    /// Gets consent for `action`, such as "erase every block": from `--yes`, or else on the terminal.
    pub fn confirm(&self, action: impl Display) -> Result<Irreversible> {
        if self.yes {
            return Ok(Irreversible);
        }
        if !io::stdin().is_terminal() {
            return Err(Error::input(format!("this would {action}; add --yes to go ahead")));
        }
        let _ =
            write!(io::stderr(), "This will {}. Go ahead? [y/N] ", printable(&action.to_string()));
        let mut answer = String::new();
        match io::stdin().read_line(&mut answer) {
            Ok(_) if matches!(answer.trim().to_ascii_lowercase().as_str(), "y" | "yes") => {
                Ok(Irreversible)
            }
            _ => Err(Error::input("cancelled; nothing was changed")),
        }
    }
}

fn cell(value: Option<&Json>) -> String {
    match value {
        None | Some(Json::Null) => String::new(),
        Some(Json::String(text)) => text.clone(),
        Some(other) => other.to_string(),
    }
}

fn csv_cell(value: Option<&Json>) -> String {
    let mut text = printable(&cell(value)).into_owned();
    if value.is_some_and(Json::is_string) && text.trim_start().starts_with(['=', '+', '-', '@']) {
        text.insert(0, '\'');
    }
    if text.contains([',', ';', '"']) { format!("\"{}\"", text.replace('"', "\"\"")) } else { text }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    #[test]
    fn csv_keeps_text_as_text_and_numbers_as_numbers() {
        assert_eq!(csv_cell(Some(&json!("=cmd(\"x\")\n"))), "\"'=cmd(\"\"x\"\")\\n\"");
        assert_eq!(csv_cell(Some(&json!(-1.5))), "-1.5");
    }

    #[test]
    fn columns_line_up_by_width_and_carry_no_escape_code() {
        let rows = [vec!["温度".into(), "\x1b[31m".into()], vec!["a".into(), "b".into()]];
        assert_eq!(Ui::align(&rows), ["温度  \\u{1b}[31m", "a     b"]);
    }
}
