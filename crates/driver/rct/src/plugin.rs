//! The `rct` driver.

use std::{borrow::Cow, sync::Arc};

use wirestack_core::text;
use wirestack_middleware::{Events, Stats};
use wirestack_plugin::{
    Device, Driver, Endpoint, Error, Key, Nameplate, Options, Point, Reading, Record,
    RecordDecoder, RecordEncoder, Result, Safety, Spec, async_trait, files,
};
use wirestack_rct::{FrameDecoder, Object, Table};

use crate::{
    Client,
    battery::{Battery, Supervisor},
    guards,
    home::{self, Computed},
    points::point,
    records, service,
};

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
            .with_options(&[
                ("plant", "the address of a follower in a plant"),
                TABLE,
                ("max-power", "the model's power limit, such as 10kW (asked of the inverter)"),
                ("journal", "where battery control saves the owner's settings (the state folder)"),
            ])
            .with_records(&[TABLE]);
        #[cfg(feature = "sim")]
        let spec = spec.with_simulator(crate::sim::KEYS);
        spec
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        let own = Client::new(endpoint.transport(self)?, endpoint.settings().clone());
        let line = endpoint.shared(self, &[], own)?;
        let client = Client::clone(&line).configured(endpoint.options())?;
        let battery = Supervisor::new(Battery::configured(client.clone(), endpoint.options()));
        Ok(Box::new(Inverter { client, battery, towers: home::Towers::new(), _line: line }))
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

pub(crate) fn device(client: Client) -> Box<dyn Device> {
    let battery = Supervisor::new(Battery::new(client.clone()));
    Box::new(Inverter {
        _line: client.clone().into(),
        client,
        battery,
        towers: home::Towers::new(),
    })
}

struct Inverter {
    client: Client,
    battery: Supervisor,
    towers: home::Towers,
    /// Keeps the connection on offer to the other devices of the plant.
    _line: Arc<Client>,
}

impl Inverter {
    /// The points that are no objects.
    fn home_points() -> impl Iterator<Item = Point> {
        home::POINTS.iter().map(Computed::point).chain(Supervisor::points())
    }

    /// The owner's table comes first, since it may have used such a name before we did.
    fn is_home(&self, name: &str) -> bool {
        name.starts_with("home.") && self.client.table().by_name(name).is_none()
    }

    fn is_battery_mode(&self, name: &str) -> bool {
        self.is_home(name) && name == Supervisor::MODE
    }

    async fn writable_object(&self, name: &str) -> Result<Object> {
        if self.is_home(name) {
            self.describe(name).await?;
            return Err(Error::input("this point is computed, and cannot be written"));
        }
        self.client.table().resolve(name)
    }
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

    async fn nameplate(&self) -> Result<Nameplate> {
        // Not every model has every object, and the gateway gives the three one timeout in all.
        let limit = self.client.stack.settings().timeout() * 3 / 10;
        let text =
            async |object| match tokio::time::timeout(limit, self.client.read_optional(object))
                .await
            {
                Ok(value) => Ok::<_, Error>(value?.map(|value| value.to_string())),
                Err(_) => Ok(None),
            };
        Ok(Nameplate::default()
            .with_maker("RCT Power")
            // No object names the model, but an inverter leaves the factory named after it.
            .with_model(text("android_description").await?.as_deref())
            .with_serial(text("inverter_sn").await?.as_deref())
            .with_firmware(text("svnversion").await?.as_deref()))
    }

    async fn list(&self) -> Result<Vec<Point>> {
        let objects = self.client.table().objects().iter();
        let objects = objects
            .map(|object| point(object.name(), &guards::limited(object, self.client.max_power)));
        Ok(Self::home_points().filter(|point| self.is_home(point.name())).chain(objects).collect())
    }

    async fn describe(&self, name: &str) -> Result<Point> {
        if self.is_home(name) {
            let points: Vec<_> = Self::home_points().collect();
            let found = points.iter().find(|point| point.name() == name).cloned();
            return found
                .ok_or_else(|| text::unknown("point", name, points.iter().map(Point::name)));
        }
        Ok(point(
            name,
            &guards::limited(&self.client.table().resolve(name)?, self.client.max_power),
        ))
    }

    async fn read(&self, name: &str) -> Result<Reading> {
        if self.is_home(name) {
            return match Computed::named(name) {
                Some(computed) => computed.read(&self.client, &self.towers).await,
                None => self.battery.read(self.describe(name).await?.name()).await,
            };
        }
        let object = self.client.table().resolve(name)?;
        Ok(records::reading(&object, &self.client.read_object(&object).await?))
    }

    async fn check_write(&self, name: &str, value: &str, safety: Safety) -> Result<()> {
        if self.is_battery_mode(name) {
            return Supervisor::parse(value).map(drop);
        }
        let object = self.writable_object(name).await?;
        self.client.prepare(&object, &object.parse(value)?, safety).await.map(drop)
    }

    async fn write(&self, name: &str, value: &str, safety: Safety) -> Result<Reading> {
        if self.is_battery_mode(name) {
            return self.battery.write(value).await;
        }
        let object = self.writable_object(name).await?;
        let value = object.parse(value)?;
        // A value that is going to be refused must not end a battery mode.
        if self.battery.is_in_control() {
            self.client.prepare(&object, &value, safety).await?;
        }
        let write = self.client.write(name, &value, safety);
        let held = self.battery.write_object(guards::builtin_name(&object), write).await?;
        Ok(records::reading(&object, &held))
    }

    fn consequence(&self, name: &str, value: &str) -> Option<String> {
        if self.is_battery_mode(name) {
            return Some(Supervisor::parse(value).ok()??.to_string());
        }
        let object = self.client.table().resolve(name).ok()?;
        service::erasure(&object, &object.parse(value).ok()?).map(String::from)
    }

    fn is_in_control(&self) -> bool {
        self.battery.is_in_control()
    }

    async fn hand_back(&self) -> Result<()> {
        self.battery.hand_back().await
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
