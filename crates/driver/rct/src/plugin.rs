//! The `rct` driver.

use std::{borrow::Cow, sync::Arc};

use wirestack_middleware::{Events, Stats};
use wirestack_plugin::{
    Device, Driver, Endpoint, Error, Key, Options, Point, Reading, Record, RecordDecoder,
    RecordEncoder, Result, Safety, Spec, async_trait, files,
};
use wirestack_rct::{FrameDecoder, Table};

use crate::{Client, points::point, records};

const TABLE: Key = ("table", "a file of objects that add to the built-in ones, or replace some");

pub(crate) struct RctDriver;

wirestack_plugin::register!(RctDriver);

pub(crate) fn own_table(options: &Options) -> Result<Option<Table>> {
    options.parse("table", |path| Ok(files::parse(path, Table::parse)?.or(Table::builtin())))
}

fn table(options: &Options) -> Result<Cow<'static, Table>> {
    Ok(own_table(options)?.map_or(Cow::Borrowed(Table::builtin()), Cow::Owned))
}

impl Driver for RctDriver {
    fn spec(&self) -> Spec {
        let spec = Spec::new("rct", "RCT Power solar inverters")
            .with_port(8899)
            .with_options(&[("plant", "the address of a follower in a plant"), TABLE])
            .with_records(&[TABLE]);
        #[cfg(feature = "sim")]
        let spec = spec.with_simulator(crate::sim::KEYS);
        spec
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        let own = Client::new(endpoint.transport(self)?, endpoint.settings().clone());
        let line = endpoint.shared(self, &[], own)?;
        let client = Client::clone(&line).configured(endpoint.options())?;
        Ok(Box::new(Inverter { client, _line: line }))
    }

    fn decoder(&self, options: &Options) -> Result<RecordDecoder> {
        let table = table(options)?;
        Ok(RecordDecoder::new(FrameDecoder::default(), move |message| {
            records::describe(&table, message)
        }))
    }

    fn encoder(&self, options: &Options) -> Result<RecordEncoder> {
        let table = table(options)?;
        Ok(RecordEncoder::new(move |record, out| records::encode(&table, record, out)))
    }

    #[cfg(feature = "sim")]
    fn simulator(&self, options: &Options) -> Result<Box<dyn wirestack_transport::sim::Simulator>> {
        Ok(Box::new(crate::sim::Inverter::from_options(options)?))
    }
}

struct Inverter {
    client: Client,
    /// Keeps the connection on offer to the other devices of the plant.
    _line: Arc<Client>,
}

#[async_trait]
impl Device for Inverter {
    async fn info(&self) -> Result<Record> {
        let mut info =
            Record::default().with("name", self.read("android_description").await?.value().clone());
        for (key, object) in [
            ("serial", "inverter_sn"),
            ("firmware", "svnversion"),
            ("battery_serial", "battery.bms_sn"),
            ("state", "prim_sm.state"),
        ] {
            let text = match self.read(object).await {
                Ok(reading) => Some(reading.label().map_or_else(|| reading.text(), String::from)),
                // Not every model has every object.
                Err(Error::Timeout(_) | Error::Damaged(_)) => None,
                Err(error) => return Err(error),
            };
            info = info.with(key, text);
        }
        Ok(info)
    }

    async fn list(&self) -> Result<Vec<Point>> {
        Ok(self
            .client
            .table()
            .objects()
            .iter()
            .map(|object| point(object.name(), object))
            .collect())
    }

    async fn describe(&self, name: &str) -> Result<Point> {
        Ok(point(name, &self.client.table().resolve(name)?))
    }

    async fn read(&self, name: &str) -> Result<Reading> {
        let object = self.client.table().resolve(name)?;
        Ok(records::reading(&object, &self.client.read_object(&object).await?))
    }

    async fn check_write(&self, name: &str, value: &str, safety: Safety) -> Result<()> {
        let object = self.client.table().resolve(name)?;
        self.client.prepare(&object, &object.parse(value)?, safety).await.map(drop)
    }

    async fn write(&self, name: &str, value: &str, safety: Safety) -> Result<Reading> {
        let object = self.client.table().resolve(name)?;
        Ok(records::reading(
            &object,
            &self.client.write(name, &object.parse(value)?, safety).await?,
        ))
    }

    fn events(&self) -> Option<Events<Record>> {
        let table = self.client.table().clone();
        Some(
            self.client
                .events()
                .filter_messages(move |frame| Some(records::describe_frame(&table, &frame))),
        )
    }

    fn stats(&self) -> Stats {
        self.client.stats()
    }
}
