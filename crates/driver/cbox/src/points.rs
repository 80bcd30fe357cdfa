//! A controller as named points: `Block name`, or `Block name/field/subfield`.

use wirestack_cbox::{BlockType, ReadMode, Translator, TypedBlock, proto::blox::wi_fi_settings};
use wirestack_middleware::{Events, Stats};
use wirestack_plugin::{Device, Json, Point, Reading, Record, Result, Safety, async_trait};

use crate::{Block, BlockRef, Client, doubts, records};

pub(crate) struct Controller(pub(crate) Client);

impl Controller {
    /// Splits a point into its block and its path. A block's name may hold a slash itself.
    async fn split<'a>(&self, point: &'a str) -> Result<(BlockRef, &'a str)> {
        let translator = self.0.translator().await?;
        let ends = || point.match_indices('/').map(|(at, _)| at).chain([point.len()]);
        let end = ends()
            .rfind(|&end| translator.names().id(&point[..end]).is_some())
            .or(ends().next())
            .unwrap_or_default();
        Ok((point[..end].into(), point.get(end + 1..).unwrap_or_default()))
    }
}

fn whole(name: &str, block: &Block) -> Point {
    Point::new(name, block.type_name())
        .writable(block.translator.schema().block(block.payload.kind()).is_some())
}

fn field(name: &str, translator: &Translator, kind: BlockType, path: &str) -> Result<Point> {
    let info = translator.field(kind, path)?;
    Ok(Point::new(name, info.type_name)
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

fn reading(block: &Block, path: &str) -> Result<Reading> {
    if path.is_empty() { Ok(Reading::new(block.json())) } else { block.field(path) }
}

#[async_trait]
impl Device for Controller {
    async fn info(&self) -> Result<Record> {
        Ok(records::handshake(Record::default(), &self.0.version().await?))
    }

    async fn list(&self) -> Result<Vec<Point>> {
        let mut blocks = self.0.read_all(ReadMode::Default).await?;
        blocks.sort_by_cached_key(Block::name);
        let mut points = Vec::new();
        for block in blocks {
            let (name, mut paths) = (block.name(), Vec::new());
            points.push(whole(&name, &block));
            leaves(&block.json()["data"], "", &mut paths);
            points.extend(paths.iter().filter_map(|path| {
                field(&format!("{name}/{path}"), &block.translator, block.payload.kind(), path).ok()
            }));
        }
        Ok(points)
    }

    async fn describe(&self, point: &str) -> Result<Point> {
        let (block, path) = self.split(point).await?;
        let block = self.0.read(block).await?;
        if path.is_empty() {
            Ok(whole(point, &block))
        } else {
            field(point, &block.translator, block.payload.kind(), path)
        }
    }

    async fn read(&self, point: &str) -> Result<Reading> {
        let (block, path) = self.split(point).await?;
        reading(&self.0.read(block).await?, path)
    }

    async fn check_write(&self, point: &str, value: &str, safety: Safety) -> Result<()> {
        let (block, path) = self.split(point).await?;
        self.0.prepare(block, &[(path, value)], safety).await.map(drop)
    }

    async fn write(&self, point: &str, value: &str, safety: Safety) -> Result<Reading> {
        let (block, path) = self.split(point).await?;
        let block = self.0.patch(block, &[(path, value)], safety).await?;
        if let Some(doubt) = doubts::about_field(&self.0, &block, path).await {
            tracing::warn!("{point}: {doubt}");
        }
        reading(&block, path)
    }

    fn events(&self) -> Option<Events<Record>> {
        Some(self.0.events().filter_messages(|notice| records::notice(&notice)))
    }

    fn stats(&self) -> Stats {
        self.0.stats()
    }
}
