//! The typed client, and reading with it.

use std::{collections::HashSet, sync::Arc};

use tokio::sync::Mutex;
use wirestack_core::{Error, Result, sync::lock, text};
use wirestack_middleware::{Events, Settings, Stats};
use wirestack_plugin::{Endpoint, Options};
use wirestack_rct::{Access, Frame, Object, Oid, PlantAddress, Table, Value};
use wirestack_transport::Transport;

use crate::{
    Rct, Request,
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
        let client = Self { plant, table: None, ..self };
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

    /// The table in use.
    pub fn table(&self) -> &Table {
        self.table.as_deref().unwrap_or_else(|| Table::builtin())
    }

    /// A request for a write, which is sent once and gets no reply.
    pub(crate) fn write_request(&self, frame: &Frame<'static>) -> Request {
        Request::plain(frame.clone()).secret(lock(&self.secrets).contains(&frame.oid()))
    }

    /// Reads a value. A time series or the event table gives its newest page.
    pub async fn read(&self, object: &str) -> Result<Value> {
        self.read_object(&self.table().resolve(object)?).await
    }

    pub(crate) async fn read_object(&self, object: &Object) -> Result<Value> {
        let request = match object.data_type().is_logged() {
            true => Request::query(object.oid(), wall_clock()),
            false => Request::read(object.oid()),
        };
        self.ask(object, request).await
    }

    pub(crate) async fn ask(&self, object: &Object, request: Request) -> Result<Value> {
        let empty = || Error::damaged("the answer is empty; this firmware may not have the object");
        self.ask_or_empty(object, request).await?.ok_or_else(empty)
    }

    /// An empty answer may be meant for another client, so it counts only if every attempt gets one.
    pub(crate) async fn ask_or_empty(
        &self,
        object: &Object,
        request: Request,
    ) -> Result<Option<Value>> {
        let request = request.with_address(self.plant);
        for _ in 0..=self.stack.settings().retries() {
            let reply = self.stack.request(request.clone()).await?;
            if !reply.payload().is_empty() {
                return object.data_type().decode(reply.payload()).map(Some);
            }
        }
        Ok(None)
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
