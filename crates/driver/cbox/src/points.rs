//! A controller as named points: `Block name`, or `Block name/field/subfield`.

use std::{collections::HashMap, sync::Arc};

use tokio::time::Instant;
use wirestack_cbox::{Names, Opcode, ReadMode, TypedBlock, proto::blox::wi_fi_settings};
use wirestack_middleware::{Events, Stats};
use wirestack_plugin::{
    Device, Error, Json, Nameplate, Point, PointKind, Reading, Record, Result, Round, Safety,
    async_trait,
};

use crate::{Block, BlockRef, Client, clock, default_set, doubts, protocol::Call, records};

/// Up to so many blocks are read one by one. A read-all is one request, but a long reply.
const FEW_BLOCKS: usize = 3;

pub(crate) struct Controller {
    pub(crate) client: Client,
    /// Keeps the connection on offer to other devices with the same endpoint.
    pub(crate) _line: Arc<Client>,
}

/// Splits a point into its block and its path. A block's name may hold a slash itself.
fn split<'a>(names: &Names, point: &'a str) -> (&'a str, &'a str) {
    let ends = || point.match_indices('/').map(|(at, _)| at).chain([point.len()]);
    let end = ends()
        .rfind(|&end| names.id(&point[..end]).is_some())
        .or(ends().next())
        .unwrap_or_default();
    (&point[..end], point.get(end + 1..).unwrap_or_default())
}

impl Controller {
    async fn split<'a>(&self, point: &'a str) -> Result<(BlockRef, &'a str)> {
        let (block, path) = split(self.client.translator().await?.names(), point);
        Ok((block.into(), path))
    }

    /// The blocks of one read-all, by name and by id. Unlike [`Client::read_all`] it does not
    /// fetch what the reply lacks, since a round may not want that.
    async fn read_all(&self) -> Result<HashMap<String, Block>> {
        let asked_at = Instant::now();
        let payloads =
            self.client.call(Call::new(Opcode::BlockReadAll, None, ReadMode::Default)).await?;
        self.client.confirm_names(&payloads, asked_at).await;
        let mut blocks = HashMap::new();
        for block in self.client.blocks(payloads, ReadMode::Default).await? {
            // Text that is all digits always means an id, even if a block is named so.
            blocks.entry(block.name()).or_insert_with(|| block.clone());
            blocks.insert(block.id().to_string(), block);
        }
        Ok(blocks)
    }
}

fn whole(name: &str, block: &Block) -> Point {
    Point::new(name, block.type_name())
        .writable(block.translator.schema().block(block.payload.kind()).is_some())
}

fn field(name: &str, block: &Block, path: &str) -> Result<Point> {
    let kind = block.payload.kind();
    let info = block.translator.field(kind, path)?;
    let is_quantity = info.type_name == "number" || info.unit.is_some();
    let is_measurement =
        (info.is_logged && !info.is_writable && is_quantity) || path == "activeInstruction";
    let title = default_set::title(&block.name(), &block.type_name(), path);
    Ok(Point::new(name, info.type_name)
        .with_title(title.as_deref())
        .in_default_set(title.is_some())
        .with_choices(info.variants.into_iter().map(|(label, number)| (number.into(), label)))
        .with_resolution(info.resolution)
        .with_kind(is_measurement.then_some(PointKind::Measurement))
        .with_unit(info.unit)
        .with_bounds(info.bounds.map(|bounds| bounds.0), info.bounds.map(|bounds| bounds.1))
        .writable(info.is_writable)
        .explicit(kind == wi_fi_settings::Block::TYPE && path == "password"))
}

/// The path of each quantity, link, list and plain value in `data`.
fn leaves(data: &Json, prefix: &str, paths: &mut Vec<String>) {
    for (key, value) in data.as_object().into_iter().flatten() {
        match value.as_object() {
            Some(inner) if !inner.is_empty() && !inner.contains_key("__bloxtype") => {
                leaves(value, &format!("{prefix}{key}/"), paths)
            }
            _ => paths.push(format!("{prefix}{key}")),
        }
    }
}

/// `json` is that of `block`.
fn reading(block: &Block, json: &Json, path: &str) -> Result<Reading> {
    let reading =
        if path.is_empty() { Reading::new(json.clone()) } else { block.field_of(json, path)? };
    let may_hold_password =
        block.payload.kind() == wi_fi_settings::Block::TYPE && matches!(path, "" | "password");
    Ok(reading.secret(may_hold_password))
}

#[async_trait]
impl Device for Controller {
    async fn info(&self) -> Result<Record> {
        let record = records::handshake(Record::default(), &self.client.version().await?);
        // What the controller is can be told without its clock.
        Ok(match self.client.clock().await {
            Ok(Some(time)) => record.with("clock", time.to_string()),
            Ok(None) => {
                tracing::warn!("{}", clock::UNSET);
                record.with("clock", "unset")
            }
            Err(_) => record,
        })
    }

    async fn nameplate(&self) -> Result<Nameplate> {
        let handshake = self.client.version().await?;
        let firmware = &handshake.firmware;
        // The platform is all that a controller says of its model, and an ESP32 is in several.
        let model = match firmware.platform.as_str() {
            "photon" => "Spark 2".into(),
            "p1" => "Spark 3".into(),
            platform => format!("Spark ({platform})"),
        };
        Ok(Nameplate::default()
            .with_maker("BrewPi")
            .with_model(model.as_str())
            .with_serial(handshake.device_id.as_str())
            .with_firmware(format!("{} ({})", firmware.date, firmware.version).as_str()))
    }

    async fn list(&self) -> Result<Vec<Point>> {
        let mut blocks = self.client.read_all(ReadMode::Default).await?;
        blocks.sort_by_cached_key(Block::name);
        let mut points = Vec::new();
        for block in blocks {
            let name = block.name();
            points.push(whole(&name, &block));
            let mut paths = Vec::new();
            leaves(&block.json()["data"], "", &mut paths);
            // A field without a value may be left out of the JSON, but must stay in the default set.
            for (path, _) in default_set::fields(&block.type_name()) {
                if !paths.iter().any(|known| known == path) {
                    paths.push((*path).into());
                }
            }
            points.extend(
                paths.iter().filter_map(|path| field(&format!("{name}/{path}"), &block, path).ok()),
            );
        }
        Ok(points)
    }

    async fn describe(&self, point: &str) -> Result<Point> {
        let (block, path) = self.split(point).await?;
        let block = self.client.read(block).await?;
        if path.is_empty() { Ok(whole(point, &block)) } else { field(point, &block, path) }
    }

    async fn read(&self, point: &str) -> Result<Reading> {
        let (block, path) = self.split(point).await?;
        let block = self.client.read(block).await?;
        reading(&block, &block.json(), path)
    }

    async fn read_round(&self, round: &mut Round<'_>) -> Result<()> {
        // They only tell where a block's name ends. What is read is checked against newer ones.
        let names = self.client.last_names().await?;
        // Each block with its points and their paths, in the order in which they are wanted.
        let mut wanted: Vec<(&str, Vec<(&str, &str)>)> = Vec::new();
        for &point in round.points() {
            let (block, path) = split(&names, point);
            match wanted.iter_mut().rfind(|(known, _)| *known == block) {
                Some((_, points)) => points.push((point, path)),
                None => wanted.push((block, vec![(point, path)])),
            }
        }
        let mut known = HashMap::new();
        if wanted.len() > FEW_BLOCKS {
            match self.read_all().await {
                Ok(blocks) => known = blocks,
                Err(error @ Error::Unreachable(..)) => return Err(error),
                // One bad block, or too long a reply, fails the whole of a read-all.
                Err(error) => tracing::debug!(%error, "reading the blocks one by one"),
            }
        }
        for (name, points) in wanted {
            let block = match known.remove(name) {
                Some(block) => Ok(block),
                None => self.client.read(name).await,
            };
            let content = match block {
                Err(error @ Error::Unreachable(..)) => return Err(error),
                // Single reads can tell one silent block from a silent controller.
                Err(Error::Timeout(_)) => return Ok(()),
                block => block.map(|block| (block.json(), block)),
            };
            for (point, path) in points {
                let outcome = content.as_ref().map_err(Error::clone);
                round.answer(point, outcome.and_then(|(json, block)| reading(block, json, path)));
            }
        }
        Ok(())
    }

    async fn check_write(&self, point: &str, value: &str, safety: Safety) -> Result<()> {
        let (block, path) = self.split(point).await?;
        self.client.prepare(block, &[(path, value)], safety).await.map(drop)
    }

    async fn write(&self, point: &str, value: &str, safety: Safety) -> Result<Reading> {
        let (block, path) = self.split(point).await?;
        let block = self.client.patch(block, &[(path, value)], safety).await?;
        let mut data = Json::Null;
        if block.translator.assign(block.payload.kind(), &mut data, path, value).is_ok() {
            for doubt in doubts::about_write(&self.client, &block, &data).await {
                tracing::warn!("{}: {doubt}", block.name());
            }
        }
        reading(&block, &block.json(), path).map_err(Error::unconfirmed)
    }

    fn events(&self) -> Option<Events<Record>> {
        Some(self.client.events().filter_messages(|notice| records::notice(&notice)))
    }

    fn stats(&self) -> Stats {
        self.client.stats()
    }
}
