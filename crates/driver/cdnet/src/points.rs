//! A node's registers as points.

use std::sync::Arc;

use wirestack_cdnet::Register;
use wirestack_middleware::{Events, Stats};
use wirestack_plugin::{
    Device, Error, Nameplate, Point, Reading, Record, Result, Round, Safety, async_trait,
};

use crate::{Client, records, registers::Proof};

pub(crate) struct Remote {
    pub(crate) client: Client,
    /// Keeps the connection on offer to the other nodes of the bus.
    pub(crate) _line: Arc<Client>,
}

/// A map says nothing of access, so every register counts as writable.
fn point(register: &Register) -> Point {
    let (min, max) = register.bounds().unzip();
    Point::new(register.name(), register.type_name())
        .with_description(register.description())
        .with_bounds(min, max)
        .with_resolution(min.map(|_| 1.0))
        .writable(true)
}

fn reading(register: &Register, bytes: &[u8]) -> Result<Reading> {
    let value = register.decode(bytes)?;
    // Raw bytes are hex already.
    let hex = (register.is_hex() && !value.is_string()).then(|| register.display(bytes));
    Ok(Reading::new(value).with_label(hex.transpose()?))
}

#[async_trait]
impl Device for Remote {
    /// For an address of many nodes, it is that of the first to answer, with all of them in `nodes`.
    async fn info(&self) -> Result<Record> {
        if self.client.node.is_unicast() {
            return Ok(records::identity(&self.client.identify().await?));
        }
        let settings = self.client.stack.settings();
        for _ in 0..=settings.retries() {
            let nodes: Vec<_> =
                self.client.identify_all().await?.iter().map(records::identity).collect();
            match &nodes[..] {
                [] => {}
                [only] => return Ok(only.clone()),
                [first, ..] => return Ok(first.clone().with("nodes", nodes)),
            }
        }
        Err(Error::Timeout(self.client.probe_timeout(1)))
    }

    /// A node does not name its maker.
    async fn nameplate(&self) -> Result<Nameplate> {
        let info = self.client.identify().await?.info;
        Ok(Nameplate::default()
            .with_model(info.model())
            .with_serial(info.serial())
            .with_firmware(info.get("SW")))
    }

    async fn list(&self) -> Result<Vec<Point>> {
        Ok(self.client.map().registers().iter().map(point).collect())
    }

    async fn describe(&self, name: &str) -> Result<Point> {
        self.client.peer()?;
        Ok(point(&self.client.map().resolve(name)?))
    }

    async fn read(&self, name: &str) -> Result<Reading> {
        let register = self.client.map().resolve(name)?;
        reading(&register, &self.client.read_bytes(register.offset(), register.size()).await?)
    }

    async fn read_default(&self, name: &str) -> Result<Reading> {
        let register = self.client.map().resolve(name)?;
        reading(&register, &self.client.default_bytes(&register).await?)
    }

    async fn read_round(&self, round: &mut Round<'_>) -> Result<()> {
        let map = self.client.map();
        let known = round.points().iter().filter_map(|name| Some((*name, map.resolve(name).ok()?)));
        let (names, registers): (Vec<_>, Vec<_>) = known.unzip();
        if registers.len() < 2 {
            return Ok(());
        }
        let outcome = self.client.read_together(&registers).await;
        for (index, (name, register)) in names.into_iter().zip(&registers).enumerate() {
            match outcome.as_ref().map(|found| &found[index]) {
                Ok(Some(bytes)) => round.answer(name, reading(register, bytes)),
                Ok(None) => {}
                Err(error) => round.answer(name, Err(error.clone())),
            }
        }
        Ok(())
    }

    async fn check_write(&self, name: &str, value: &str, safety: Safety) -> Result<()> {
        self.client.peer()?;
        self.client.prepare_write(name, value, safety).map(drop)
    }

    async fn write(&self, name: &str, value: &str, safety: Safety) -> Result<Reading> {
        let (register, data) = self.client.prepare_write(name, value, safety)?;
        let (held, proof) = self.client.write_register(&register, &data).await?;
        let reading = reading(&register, &held)?;
        Ok(match proof {
            Proof::ReadBack => reading,
            Proof::Acknowledged => reading.with_label(Some("acknowledged, not read back".into())),
            Proof::Restarted => reading.with_label(Some("no reply, but the node restarted".into())),
        })
    }

    fn events(&self) -> Option<Events<Record>> {
        Some(self.client.logs().filter_messages(|log| {
            Some(records::log(log.node, &String::from_utf8_lossy(&log.text)))
        }))
    }

    fn stats(&self) -> Stats {
        self.client.stats()
    }
}
