//! The typed client, its table of names, and reading.

use std::{
    collections::BTreeMap,
    sync::{Arc, atomic::Ordering},
    time::Duration,
};

use tokio::{sync::Mutex, time::Instant};
use wirestack_cbox::{
    BlockId, ErrorCode, Handshake, Names, Opcode, Payload, ReadMode, Rules, Schema, TempUnit,
    Translator, sequence::Link,
};
use wirestack_core::{Error, Result, text};
use wirestack_middleware::{Events, Request, Settings, Stats};
use wirestack_plugin::{Driver, Endpoint, files};
use wirestack_transport::{Tcp, Transport};

use crate::{
    Block, BlockRef, Notice,
    plugin::CboxDriver,
    protocol::{Call, Cbox, Shared, in_update_mode},
};

/// How long a link may go on showing a name that another client has changed.
const NAMES_MAX_AGE: Duration = Duration::from_secs(10);

/// A connection to a controller. Clones are cheap and share it.
#[derive(Debug, Clone)]
pub struct Client {
    pub(crate) stack: wirestack_middleware::Client<Cbox>,
    pub(crate) session: Shared,
    /// A firmware update speaks other protocols, outside the layers.
    pub(crate) transport: Arc<dyn Transport>,
    pub(crate) web: Option<Arc<dyn Transport>>,
    names: Arc<Mutex<Option<NameTable>>>,
    unit: TempUnit,
}

#[derive(Debug)]
struct NameTable {
    names: Arc<Names>,
    epoch: u64,
    read_at: Instant,
}

impl Client {
    /// Prepares a client for an endpoint such as `cbox://spark.local`. It connects on first use.
    pub fn open(url: &str) -> Result<Self> {
        Self::from_endpoint(&url.parse()?)
    }

    pub(crate) fn from_endpoint(endpoint: &Endpoint) -> Result<Self> {
        let options = endpoint.options();
        let mut client = Self::new(endpoint.transport(&CboxDriver)?, endpoint.settings().clone());
        client.unit = options.parse("units", str::parse)?.unwrap_or_default();
        client.session.lock().expected_id = options.get("id").map(String::from);
        client.session.lock().rules =
            match options.choice("rules", &["auto", "masked", "presence"])? {
                "masked" => Some(Rules::Masked),
                "presence" => Some(Rules::Presence),
                _ => None,
            };
        let schema = |pair: &str| {
            let (version, path) =
                pair.split_once(':').ok_or_else(|| Error::input("write it as HASH:FILE"))?;
            Ok((version.to_owned(), Schema::from_descriptors(&files::read(path.as_ref())?)?))
        };
        client.session.lock().schemas.extend(options.parse("schema", schema)?);
        let web_port = options.parse("http", text::integer)?.unwrap_or(80);
        client.web = match endpoint.transport_name() {
            "tcp" => {
                Some(Arc::new(Tcp::new(endpoint.host_and_port(&CboxDriver.spec())?.0, web_port)))
            }
            "sim" => Some(client.transport.clone()),
            _ => None,
        };
        Ok(client)
    }

    /// Prepares a client on any transport.
    pub fn new(transport: impl Transport, settings: Settings) -> Self {
        let (session, transport) = (Shared::default(), Arc::new(transport));
        let stack = wirestack_middleware::Client::new(
            Cbox::new(session.clone()),
            transport.clone(),
            settings,
        );
        Self {
            stack,
            session,
            transport,
            web: None,
            names: Arc::default(),
            unit: TempUnit::Celsius,
        }
    }

    /// Shows temperatures in this unit, and reads bare numbers in it.
    #[must_use]
    pub fn with_unit(self, unit: TempUnit) -> Self {
        Self { unit, ..self }
    }

    /// This client's own choices, on the connection of `other`.
    pub(crate) fn on_connection_of(self, other: &Self) -> Self {
        Self { unit: self.unit, web: self.web, ..other.clone() }
    }

    /// Refuses to talk to any controller but this one. It holds for every clone.
    #[must_use]
    pub fn with_device_id(self, id: &str) -> Self {
        self.session.lock().expected_id = Some(id.into());
        self
    }

    /// Uses `schema` whenever a handshake gives this proto hash. It holds for every clone.
    #[must_use]
    pub fn with_schema(self, proto_version: &str, schema: Schema) -> Self {
        self.session.lock().schemas.push((proto_version.into(), schema));
        self
    }

    /// Takes the firmware to follow these rules, whatever its handshake suggests. It holds for every clone.
    #[must_use]
    pub fn with_rules(self, rules: Rules) -> Self {
        self.session.lock().rules = Some(rules);
        self
    }

    /// Says how to reach the web server of a Spark 4, which [`flash_url`](Self::flash_url) needs.
    #[must_use]
    pub fn with_web_server(self, transport: impl Transport) -> Self {
        Self { web: Some(Arc::new(transport)), ..self }
    }

    /// Subscribes to logs, handshakes and reboots. They come while there is a connection.
    pub fn events(&self) -> Events<Notice> {
        self.stack.events()
    }

    /// The counters of the layers underneath.
    pub fn stats(&self) -> Stats {
        self.stack.stats()
    }

    pub(crate) async fn call(&self, mut call: Call) -> Result<Vec<Payload>> {
        call.usual_timeout = self.stack.settings().timeout();
        let mut spare = self.stack.settings().retries();
        loop {
            let error = match self.stack.request(call.clone()).await {
                Ok(Notice::Response(response)) => return response.into_result(),
                Ok(_) => return Err(Error::damaged("the reply is no response")),
                Err(error) => error,
            };
            // This code says that the request was not carried out, so any may be sent again.
            if ErrorCode::of(&error) == Some(ErrorCode::RequestExpired) && spare > 0 {
                spare -= 1;
                continue;
            }
            // The updater speaking up is no reply, and the request may have been done before it took over.
            let is_in_doubt = error == in_update_mode()
                && call.is_write()
                && call.has_left.load(Ordering::Relaxed);
            return Err(if is_in_doubt {
                error.after_change("the request was sent")
            } else {
                error
            });
        }
    }

    pub(crate) async fn call_for_one(&self, call: Call) -> Result<Payload> {
        self.call(call).await?.pop().ok_or_else(|| Error::damaged("the reply has no block"))
    }

    /// Checks that the controller answers (NONE).
    pub async fn ping(&self) -> Result<()> {
        self.call(Call::bare(Opcode::None)).await.map(drop)
    }

    /// Asks for a new handshake (VERSION).
    pub async fn version(&self) -> Result<Handshake> {
        self.call(Call::bare(Opcode::Version)).await?;
        self.handshake().await
    }

    /// The handshake of the present connection, which it makes if there is none.
    pub async fn handshake(&self) -> Result<Handshake> {
        self.stack.connect().await?;
        self.session
            .lock()
            .handshake
            .clone()
            .ok_or_else(|| Error::damaged("the controller gave no handshake"))
    }

    /// Reads the name of every block (NAME_READ_ALL). Firmware from before May 2024 has none.
    pub async fn names(&self) -> Result<Names> {
        Ok(self.fresh_translator().await?.names().clone())
    }

    /// Reads the id and name of one block (NAME_READ).
    pub async fn read_name(&self, block: impl Into<BlockRef>) -> Result<(BlockId, String)> {
        let found = self.read_one(Opcode::NameRead, block.into(), ReadMode::Default).await?;
        Ok((found.id(), found.name()))
    }

    /// The schema of this controller, with the names of its blocks as they are now.
    pub async fn fresh_translator(&self) -> Result<Translator> {
        self.translator_since(Some(Instant::now())).await
    }

    /// The same, with names that may be a few seconds old.
    pub(crate) async fn translator(&self) -> Result<Translator> {
        self.translator_since(None).await
    }

    async fn translator_since(&self, asked_at: Option<Instant>) -> Result<Translator> {
        let mut table = self.names.lock().await;
        let epoch = self.session.lock().epoch;
        let serves = |table: &&NameTable| {
            table.epoch == epoch
                && asked_at.map_or(table.read_at.elapsed() < NAMES_MAX_AGE, |asked_at| {
                    table.read_at > asked_at
                })
        };
        let names = match table.as_ref().filter(serves) {
            Some(table) => table.names.clone(),
            None => {
                let (read_at, mut names) = (Instant::now(), Names::default());
                match self.call(Call::bare(Opcode::NameReadAll)).await {
                    Err(error) if ErrorCode::of(&error) == Some(ErrorCode::InvalidOpcode) => {}
                    blocks => names.learn(&blocks?),
                }
                let epoch = self.session.lock().epoch;
                table.insert(NameTable { names: names.into(), epoch, read_at }).names.clone()
            }
        };
        let translator = Translator::new(self.session.lock().schema());
        Ok(translator.with_names(names).with_unit(self.unit).with_now(crate::now()))
    }

    /// The names as they were last read on this connection, however long ago that was.
    pub(crate) async fn last_names(&self) -> Result<Arc<Names>> {
        let epoch = self.session.lock().epoch;
        let known = self
            .names
            .lock()
            .await
            .as_ref()
            .filter(|table| table.epoch == epoch)
            .map(|table| table.names.clone());
        match known {
            Some(names) => Ok(names),
            None => Ok(self.names().await?.into()),
        }
    }

    /// A read-all that shows exactly the names that we have is as good as reading them again.
    pub(crate) async fn confirm_names(&self, all: &[Payload], asked_at: Instant) {
        let epoch = self.session.lock().epoch;
        if let Some(table) = self.names.lock().await.as_mut().filter(|table| table.epoch == epoch) {
            // A block with no name in the table has none in the reply either.
            let agrees =
                |block: &Payload| table.names.name(block.id()).unwrap_or_default() == block.name;
            let is_there = |id: &BlockId| all.iter().any(|block| block.id() == *id);
            if all.iter().all(agrees) && table.names.ids().iter().all(is_there) {
                table.read_at = table.read_at.max(asked_at);
            }
        }
    }

    pub(crate) async fn forget_names(&self) {
        *self.names.lock().await = None;
    }

    /// Reads a block (BLOCK_READ).
    ///
    /// # Errors
    /// If the controller has no such block, or cannot be reached.
    pub async fn read(&self, block: impl Into<BlockRef>) -> Result<Block> {
        self.read_as(block, ReadMode::Default).await
    }

    /// Reads the fields of a block that belong to a mode.
    pub async fn read_as(&self, block: impl Into<BlockRef>, mode: ReadMode) -> Result<Block> {
        self.read_one(Opcode::BlockRead, block.into(), mode).await
    }

    /// Reads every block (BLOCK_READ_ALL), one by one if the reply overflows the controller or lacks some.
    pub async fn read_all(&self, mode: ReadMode) -> Result<Vec<Block>> {
        self.read_every(Opcode::BlockReadAll, Opcode::BlockRead, mode).await
    }

    /// Reads a block as it is in flash (STORAGE_READ).
    pub async fn read_storage(&self, block: impl Into<BlockRef>) -> Result<Block> {
        self.read_one(Opcode::StorageRead, block.into(), ReadMode::Stored).await
    }

    /// Reads every block as it is in flash (STORAGE_READ_ALL).
    pub async fn read_all_storage(&self) -> Result<Vec<Block>> {
        self.read_every(Opcode::StorageReadAll, Opcode::StorageRead, ReadMode::Stored).await
    }

    async fn read_one(&self, opcode: Opcode, block: BlockRef, mode: ReadMode) -> Result<Block> {
        let attempt = async |translator: Translator| {
            let asked = identity(&translator, &block)?;
            let payload = self.call_for_one(Call::new(opcode, asked.clone(), mode)).await?;
            if !asked.name.is_empty() && !payload.name.is_empty() && payload.name != asked.name {
                return Err(Error::refused(
                    ErrorCode::InvalidBlockName as u32,
                    "the block has been renamed",
                ));
            }
            // The call may have met a controller that has been updated meanwhile.
            Ok(Block {
                payload,
                mode,
                translator: translator.with_schema(self.session.lock().schema()),
            })
        };
        match attempt(self.translator().await?).await {
            Err(error) if error.is_input() || is_missing(&error) => {
                attempt(self.fresh_translator().await?).await
            }
            outcome => outcome,
        }
    }

    async fn read_every(&self, all: Opcode, one: Opcode, mode: ReadMode) -> Result<Vec<Block>> {
        use ErrorCode::{InsufficientHeap, NetworkEncodingError, NetworkWriteError};
        let read_alone =
            |id| self.call_for_one(Call::new(one, Payload::default().named(id, ""), mode));
        let payloads = match self.call(Call::new(all, None, mode)).await {
            Err(error)
                if matches!(
                    ErrorCode::of(&error),
                    Some(NetworkWriteError | NetworkEncodingError | InsufficientHeap)
                ) =>
            {
                let mut payloads = Vec::new();
                for listed in self.call(Call::bare(Opcode::NameReadAll)).await? {
                    match read_alone(listed.id()).await {
                        Err(error) if is_missing(&error) => {}
                        payload => payloads.push(payload?),
                    }
                }
                payloads
            }
            // A reply that has lost chunks, or gained those of an earlier one, still decodes.
            reply => {
                let mut found = BTreeMap::new();
                found.extend(reply?.into_iter().map(|payload| (payload.id(), payload)));
                let mut lacking = self.translator().await?.names().ids();
                lacking.retain(|id| !found.contains_key(id));
                for id in lacking {
                    match read_alone(id).await {
                        Err(error) if ErrorCode::of(&error).is_some() => {}
                        payload => _ = found.insert(id, payload?),
                    }
                }
                found.into_values().collect()
            }
        };
        self.blocks(payloads, mode).await
    }

    /// Dresses the payloads of a reply, with names as they are now.
    pub(crate) async fn blocks(
        &self,
        payloads: Vec<Payload>,
        mode: ReadMode,
    ) -> Result<Vec<Block>> {
        let mut translator = self.translator().await?;
        let is_known = |payload: &Payload| {
            translator
                .names()
                .name(payload.id())
                .is_some_and(|name| payload.name.is_empty() || name == payload.name)
        };
        if !payloads.iter().all(is_known) {
            translator = self.fresh_translator().await?;
        }
        Ok(payloads
            .into_iter()
            .map(|payload| Block { payload, mode, translator: translator.clone() })
            .collect())
    }
}

/// A block picked by name is asked for by id and name, so that the controller notices a stale table.
pub(crate) fn identity(translator: &Translator, block: &BlockRef) -> Result<Payload> {
    match (translator.names().resolve(&block.0)?, &block.0) {
        (BlockId(0), _) => Err(Error::input("0 is not the id of a block")),
        (id, Link::Name(name)) => Ok(Payload::default().named(id, name)),
        (id, Link::Id(_)) => Ok(Payload::default().named(id, "")),
    }
}

pub(crate) fn is_missing(error: &Error) -> bool {
    matches!(
        ErrorCode::of(error),
        Some(
            ErrorCode::InvalidBlockId
                | ErrorCode::InvalidBlockName
                | ErrorCode::InvalidStoredBlockId
        )
    )
}
