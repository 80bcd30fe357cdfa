//! Battery towers, and their modules.

use wirestack_core::Result;
use wirestack_rct::{Cell, Value};

use crate::{Client, Partial};

/// How the names of each tower's objects begin.
const TOWERS: [&str; 2] = ["battery", "battery_placeholder[0]"];
const SLOTS: u8 = 7;

/// One module of a battery tower.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub struct Module {
    /// The tower, from 1.
    pub tower: u8,
    /// Its place in the tower, from 1.
    pub number: u8,
    /// Its serial number.
    pub serial: String,
    /// Its cells.
    pub cells: Vec<Cell>,
}

impl Client {
    /// An empty slot is blank, holds control bytes, or never answers.
    async fn module_serial(&self, tower: &str, slot: u8) -> Result<Option<String>> {
        let serial = self.read_optional(&format!("{tower}.module_sn[{slot}]")).await?;
        Ok(serial
            .map(|serial| serial.to_string())
            .filter(|serial| serial.contains(|c: char| c.is_ascii_alphanumeric())))
    }

    /// How the names of the towers that exist begin. The numbers of one that does not all read 0.
    pub(crate) async fn towers(&self) -> Result<&'static [&'static str]> {
        let has_second = self.module_serial(TOWERS[1], 0).await?.is_some();
        Ok(if has_second { &TOWERS } else { &TOWERS[..1] })
    }

    /// Every module of every tower, with its cells.
    ///
    /// # Errors
    /// If the inverter cannot be reached. If a module cannot be read, the list is partial.
    pub async fn modules(&self) -> Result<Partial<Module>> {
        let mut found = Partial { rows: Vec::new(), error: None };
        for (name, tower) in self.towers().await?.iter().zip(1..) {
            for slot in 0..SLOTS {
                let Some(serial) = self.module_serial(name, slot).await? else { continue };
                match self.read_builtin(&format!("{name}.cells[{slot}]")).await {
                    Ok(Value::Cells(cells)) => {
                        found.rows.push(Module { tower, number: slot + 1, serial, cells })
                    }
                    other => found.error = other.err(),
                }
            }
        }
        Ok(found)
    }
}
