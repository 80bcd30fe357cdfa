//! The typed client, and reading with it.

use std::{collections::HashSet, sync::Arc};

use tokio::sync::Mutex;
use wirestack_core::{Error, Result, sync::lock, text};
use wirestack_middleware::{Events, Settings, Stats};
use wirestack_plugin::{Endpoint, Options};
use wirestack_rct::{Access, Frame, Object, Oid, PlantAddress, Table, Value, WallTime};
use wirestack_transport::Transport;

use crate::{
    Rct, Request, guards,
    plugin::{RctDriver, own_table},
    protocol::Secrets,
    wall_clock,
};

/// The objects that have been registered for periodic reads.
type Registered = HashSet<(Option<PlantAddress>, Oid)>;

/// A connection to an inverter. Clones are cheap and share it.
///
/// Wherever it takes an object, that is a name, an id such as `0x959930BF`, or an id with a type
/// such as `0x959930BF:f32`.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) stack: wirestack_middleware::Client<Rct>,
    pub(crate) plant: Option<PlantAddress>,
    table: Option<Arc<Table>>,
    /// Held from a write to its read-back, so that clones cannot confirm each other's values.
    pub(crate) writing: Arc<Mutex<()>>,
    pub(crate) registered: Arc<Mutex<Registered>>,
    secrets: Secrets,
    /// In W, if the owner has said.
    pub(crate) max_power: Option<f32>,
}

impl Client {
    /// Prepares a client for an endpoint such as `rct://inverter.local`. It connects on first use.
    pub fn open(url: &str) -> Result<Self> {
        Self::from_endpoint(&url.parse()?)
    }

    pub(crate) fn from_endpoint(endpoint: &Endpoint) -> Result<Self> {
        Self::new(endpoint.transport(&RctDriver)?, endpoint.settings().clone())
            .configured(endpoint.options())
    }

    pub(crate) fn configured(self, options: &Options) -> Result<Self> {
        let plant = options.parse("plant", text::integer)?.map(PlantAddress);
        let max_power = options.parse("max-power", guards::power_limit)?;
        let client = Self { plant, table: None, max_power, ..self };
        Ok(match own_table(options)? {
            Some(table) => client.with_table(table),
            None => client,
        })
    }

    /// Prepares a client on any transport.
    pub fn new(transport: impl Transport, settings: Settings) -> Self {
        let protocol = Rct::default();
        Self {
            secrets: protocol.secrets.clone(),
            stack: wirestack_middleware::Client::new(protocol, transport, settings),
            plant: None,
            table: None,
            writing: Arc::default(),
            registered: Arc::default(),
            max_power: None,
        }
    }

    /// Addresses a follower in the plant, over the same connection.
    #[must_use]
    pub fn with_plant(self, address: PlantAddress) -> Self {
        Self { plant: Some(address), ..self }
    }

    /// Uses `table` in place of the built-in one. [`Table::or`] combines the two.
    #[must_use]
    pub fn with_table(self, table: Table) -> Self {
        let secrets = table.objects().iter().filter(|object| object.access() == Access::Secret);
        lock(&self.secrets).extend(secrets.map(Object::oid));
        Self { table: Some(Arc::new(table)), ..self }
    }

    /// Gives the model's power limit in W, which is otherwise asked of the inverter.
    #[must_use]
    pub fn with_max_power(self, watts: f32) -> Self {
        Self { max_power: Some(watts), ..self }
    }

    /// The table in use.
    pub fn table(&self) -> &Table {
        self.table.as_deref().unwrap_or_else(|| Table::builtin())
    }

    /// A request for a write, which is sent once and gets no reply.
    pub(crate) fn write_request(&self, frame: &Frame<'static>) -> Request {
        Request::plain(frame.clone()).secret(lock(&self.secrets).contains(&frame.oid()))
    }

    /// Reads a value. A time series or the event table gives its newest page.
    ///
    /// # Errors
    /// [`Error::Input`] for an unknown name, and [`Error::Timeout`] for an object that the firmware lacks.
    pub async fn read(&self, object: &str) -> Result<Value> {
        self.read_object(&self.table().resolve(object)?).await
    }

    pub(crate) async fn read_object(&self, object: &Object) -> Result<Value> {
        let request = match object.data_type().is_logged() {
            true => Request::query(object.oid(), self.clock().await?),
            false => Request::read(object.oid()),
        };
        self.ask(object, request).await
    }

    pub(crate) async fn ask(&self, object: &Object, request: Request) -> Result<Value> {
        let empty = || Error::damaged("the answer is empty; this firmware may not have the object");
        self.ask_or_empty(object, request).await?.ok_or_else(empty)
    }

    /// An answer that is empty, cut or of another size may be meant for another client, so it
    /// counts only if every attempt gets one.
    pub(crate) async fn ask_or_empty(
        &self,
        object: &Object,
        request: Request,
    ) -> Result<Option<Value>> {
        let request = request.with_address(self.plant);
        let mut outcome = Ok(None);
        for _ in 0..=self.stack.settings().retries() {
            let reply = self.stack.request(request.clone()).await?;
            if !reply.payload().is_empty() {
                outcome = object.data_type().decode(reply.payload()).map(Some);
                if outcome.is_ok() {
                    break;
                }
            }
        }
        outcome
    }

    /// Reads an object by its built-in name, whatever the table in use calls it.
    pub(crate) async fn read_builtin(&self, name: &str) -> Result<Value> {
        let object = Table::builtin().resolve(name)?;
        self.ask(&object, Request::read(object.oid())).await
    }

    /// Reads a built-in object that holds a number, as the decimal that it stands for.
    pub(crate) async fn read_number(&self, name: &str) -> Result<f64> {
        let number = number_of(&self.read_builtin(name).await?);
        number.ok_or_else(|| Error::damaged(format!("{name} is not a number")))
    }

    /// Reads a built-in object that not every firmware has. Silence is the only sign of that, so
    /// this waits for two attempts at most.
    pub(crate) async fn read_optional(&self, name: &str) -> Result<Option<Value>> {
        let two_attempts = self.stack.settings().timeout().saturating_mul(2);
        match tokio::time::timeout(two_attempts, self.read_builtin(name)).await {
            Err(_) | Ok(Err(Error::Timeout(_) | Error::Damaged(_))) => Ok(None),
            Ok(outcome) => outcome.map(Some),
        }
    }

    /// What the inverter's clock shows. If it does not say, this warns and gives the host's.
    ///
    /// # Errors
    /// If the inverter cannot be reached.
    pub async fn clock(&self) -> Result<WallTime> {
        if let Some(Value::Integer(time @ 1..)) = self.read_optional("flash_rtc.time_stamp").await?
        {
            return Ok(WallTime(time as u32));
        }
        tracing::warn!("the inverter does not tell its time, so this computer's is used");
        Ok(wall_clock())
    }

    /// Subscribes to the frames that answer no request of ours: other clients' traffic, mostly.
    pub fn events(&self) -> Events<Frame<'static>> {
        self.stack.events()
    }

    /// The counters of the layers underneath.
    pub fn stats(&self) -> Stats {
        self.stack.stats()
    }
}

/// The value as a finite number. A float gives the decimal that it stands for: 0.07, not 0.0700000003.
pub(crate) fn number_of(value: &Value) -> Option<f64> {
    match value {
        Value::Float(number) => number.is_finite().then(|| text::widen(*number)),
        other => other.as_f64(),
    }
}
