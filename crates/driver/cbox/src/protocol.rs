//! Cbox as the shared layers see it.

use std::{
    sync::{
        Arc, Mutex, MutexGuard,
        atomic::{AtomicBool, Ordering},
    },
    time::Duration,
};

use tokio::time::Instant;
use wirestack_cbox::{
    Command, ErrorCode, Handshake, Message, Opcode, Payload, ReadMode, Request, Response, Rules,
    Schema, StreamDecoder,
};
use wirestack_core::{Error, Result, Safety, sync::lock, text::quoted};
use wirestack_middleware::{Protocol, Route};

/// A Spark 4 closes the connection on a longer line.
const MAX_REQUEST: usize = 32_768;
/// A repeated handshake this soon after a prompt is its echo, not a reboot.
const ECHO_TIME: Duration = Duration::from_secs(1);
/// How many times the usual timeout a request gets that goes through every block.
const SLOW_FACTOR: u32 = 5;

/// What a controller says without being asked.
#[derive(Debug, Clone, PartialEq)]
#[non_exhaustive]
pub enum Notice {
    /// A line of its log.
    Log(String),
    /// It introduced itself, as it does on every connection.
    Handshake(Box<Handshake>),
    /// It introduced itself after a restart.
    Rebooted(Box<Handshake>),
    /// A reply that no request was waiting for.
    Response(Response),
}

#[derive(Clone)]
pub(crate) struct Call {
    pub(crate) request: Request,
    pub(crate) safety: Safety,
    /// Set on a write that must not happen twice.
    pub(crate) has_trigger: bool,
    pub(crate) usual_timeout: Duration,
    /// Set once any attempt has gone to the line.
    pub(crate) has_left: Arc<AtomicBool>,
}

impl Call {
    pub(crate) fn new(opcode: Opcode, payload: impl Into<Option<Payload>>, mode: ReadMode) -> Self {
        let request = Request {
            msg_id: 0,
            opcode: opcode.into(),
            payload: payload.into(),
            mode: mode.into(),
        };
        Self {
            request,
            safety: Safety::Checked,
            has_trigger: false,
            usual_timeout: Duration::ZERO,
            has_left: Arc::default(),
        }
    }

    pub(crate) fn bare(opcode: Opcode) -> Self {
        Self::new(opcode, None, ReadMode::Default)
    }

    pub(crate) fn with_safety(self, safety: Safety) -> Self {
        Self { safety, ..self }
    }

    /// The request as a line, within the controller's limit.
    pub(crate) fn line(&self, schema: &Schema, msg_id: u32, out: &mut Vec<u8>) -> Result<()> {
        schema.export_request(Request { msg_id, ..self.request.clone() })?.write_line(out);
        match out.len() {
            ..=MAX_REQUEST => Ok(()),
            len => Err(Error::input(format!(
                "the request has {len} bytes, and a controller takes {MAX_REQUEST} at most"
            ))),
        }
    }
}

impl std::fmt::Debug for Call {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.request.fmt(f)
    }
}

/// Whether the controller gives this error only before it has changed anything. The others can
/// come afterwards, from making the reply or from saving to flash.
fn precedes_change(opcode: Opcode, error: &Error) -> bool {
    use ErrorCode::*;
    match ErrorCode::of(error) {
        // A create that fails is rolled back.
        Some(InsufficientHeap) => opcode == Opcode::BlockCreate,
        Some(
            InvalidOpcode | NotAllowed | NetworkReadError | NetworkDecodingError | RequestExpired
            | BlockNotWritable | BlockNotCreatable | BlockNotDeletable | InvalidBlock
            | InvalidBlockId | InvalidBlockType | InvalidBlockContent | InvalidBlockName
            | DuplicateBlockId | DuplicateBlockName,
        ) => true,
        _ => false,
    }
}

impl wirestack_middleware::Request for Call {
    fn is_repeatable(&self) -> bool {
        !self.is_write() || (self.request.opcode() == Opcode::BlockWrite && !self.has_trigger)
    }

    fn is_write(&self) -> bool {
        use Opcode::*;
        !matches!(
            self.request.opcode(),
            None | Version
                | BlockRead
                | BlockReadAll
                | StorageRead
                | StorageReadAll
                | NameRead
                | NameReadAll
        )
    }

    fn timeout(&self) -> Option<Duration> {
        use Opcode::*;
        matches!(
            self.request.opcode(),
            BlockReadAll | StorageReadAll | BlockDiscover | ClearBlocks | FactoryReset
        )
        .then(|| self.usual_timeout * SLOW_FACTOR)
    }
}

/// What the client and the connection's task both need to know.
#[derive(Debug, Default)]
pub(crate) struct Session {
    pub(crate) handshake: Option<Handshake>,
    /// Counts connections and reboots, after which anything may have changed.
    pub(crate) epoch: u64,
    pub(crate) expected_id: Option<String>,
    pub(crate) schemas: Vec<(String, Schema)>,
    /// The rules that the user has said the firmware follows.
    pub(crate) rules: Option<Rules>,
    pub(crate) is_flashing: bool,
    warned_of: Option<String>,
}

impl Session {
    fn own_schema(&self) -> Option<&Schema> {
        let version = &self.handshake.as_ref()?.firmware.proto_version;
        self.schemas
            .iter()
            .find(|(known, _)| known.eq_ignore_ascii_case(version))
            .map(|(_, schema)| schema)
    }

    pub(crate) fn schema(&self) -> Schema {
        let nearest = |firmware| {
            Schema::for_firmware(firmware, self.rules.unwrap_or_else(|| Rules::of(firmware)))
        };
        let built_in = || self.handshake.as_ref().map(|handshake| nearest(&handshake.firmware));
        self.own_schema().cloned().or_else(built_in).unwrap_or_else(|| Schema::builtin().clone())
    }

    /// What is known of firmware whose schema we do not have.
    fn doubt(&self) -> Option<String> {
        let firmware = &self.handshake.as_ref()?.firmware;
        let schema = self.schema();
        let (hash, date) = (quoted(schema.stands_in_for()?), quoted(&firmware.proto_date));
        let near = |version| {
            format!("the firmware's proto hash is {hash}, not {version}; some fields may differ")
        };
        Some(match schema.rules() {
            Rules::Masked => near(Schema::PROTO_VERSION),
            Rules::Presence => near(Schema::PRESENCE_VERSION),
            _ => format!(
                "the firmware's proto {hash} of {date} is from while upstream changed its rules, so a measured zero cannot be told from no value, and reads as null; `?rules=masked` or `?rules=presence` says which it follows"
            ),
        })
    }

    pub(crate) fn guard_writes(&self, safety: Safety) -> Result<()> {
        match self.schema().rules() {
            Rules::Unknown => safety.guard(
                "it is not known how this firmware takes a write, unless `?rules=masked` or `?rules=presence` says so",
            ),
            _ => Ok(()),
        }
    }

    fn check_identity(&self) -> Result<()> {
        match (&self.expected_id, &self.handshake) {
            (Some(expected), Some(found)) if !expected.eq_ignore_ascii_case(&found.device_id) => {
                Err(Error::refused(
                    None,
                    format!(
                        "this is controller {}, not {}",
                        quoted(&found.device_id),
                        quoted(expected)
                    ),
                ))
            }
            _ => Ok(()),
        }
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Shared(Arc<Mutex<Session>>);

impl Shared {
    pub(crate) fn lock(&self) -> MutexGuard<'_, Session> {
        lock(&self.0)
    }
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Cbox {
    session: Shared,
    last_id: u32,
    has_handshake: bool,
    /// The id of a request that brings a handshake, until it is answered.
    prompt: Option<u32>,
    prompted_at: Option<Instant>,
    restart_asked: bool,
}

pub(crate) fn in_update_mode() -> Error {
    Error::refused(None, "the controller is waiting for firmware; flash it, or let it time out")
}

impl Cbox {
    pub(crate) fn new(session: Shared) -> Self {
        Self { session, ..Self::default() }
    }

    fn meet(&mut self, handshake: Box<Handshake>) -> Notice {
        let mut session = self.session.lock();
        let has_changed =
            session.handshake.replace((*handshake).clone()).is_some_and(|last| last != *handshake);
        let is_prompted = self.prompt.is_some()
            || self.prompted_at.is_some_and(|time| time.elapsed() < ECHO_TIME);
        let has_rebooted =
            has_changed || !is_prompted || (self.restart_asked && !self.has_handshake);
        self.has_handshake = true;
        if !has_rebooted {
            return Notice::Handshake(handshake);
        }
        (session.epoch, self.restart_asked) = (session.epoch + 1, false);
        Notice::Rebooted(handshake)
    }
}

impl Protocol for Cbox {
    type Request = Call;
    type Message = Notice;
    type Key = u32;
    type Decoder = StreamDecoder<Response>;

    fn decoder(&mut self) -> Self::Decoder {
        self.has_handshake = false;
        self.prompted_at = Some(Instant::now());
        self.session.lock().epoch += 1;
        StreamDecoder::default()
    }

    /// Id 0 would make an empty last chunk, and some firmware holds the id in an `int32`.
    fn key(&mut self, _: &Call) -> Option<u32> {
        self.last_id = self.last_id % i32::MAX.cast_unsigned() + 1;
        Some(self.last_id)
    }

    /// The checks are made here, since a reconnection may have met another controller.
    fn encode(&mut self, call: &Call, id: Option<&u32>, out: &mut Vec<u8>) -> Result<()> {
        use Opcode::*;
        let (session, opcode) = (self.session.lock(), call.request.opcode());
        if session.is_flashing {
            return Err(in_update_mode());
        }
        if self.has_handshake {
            session.check_identity()?;
        }
        match opcode {
            None | Version => (self.prompt, self.prompted_at) = (id.copied(), Some(Instant::now())),
            Reboot | FactoryReset | FirmwareUpdate => {
                (self.restart_asked, self.prompted_at) = (true, Option::None)
            }
            BlockWrite | BlockCreate | BlockDelete | NameWrite => {
                session.guard_writes(call.safety)?
            }
            _ => {}
        }
        call.line(&session.schema(), id.copied().unwrap_or(1), out)?;
        call.has_left.store(true, Ordering::Relaxed);
        Ok(())
    }

    fn route(&mut self, message: Message<'_, Response>) -> Route<u32, Notice> {
        match message {
            Message::Command(response) => {
                self.prompt.take_if(|id| *id == response.msg_id);
                let response = self.session.lock().schema().import_response(response);
                Route::Reply(response.msg_id, Notice::Response(response))
            }
            Message::Handshake(handshake) => Route::Event(self.meet(handshake)),
            Message::Updater(_) => Route::Fail(in_update_mode()),
            Message::Annotation(text) if text == "Invalid command received" => {
                Route::Fail(in_update_mode())
            }
            Message::Annotation(text) => Route::Event(Notice::Log(text.into())),
            _ => Route::Ignore,
        }
    }

    /// Cbox has no checksum, so this is the only sign of a damaged block id, or of merged lines.
    fn accepts(&self, call: &Call, reply: &Notice) -> bool {
        use Opcode::*;
        let Notice::Response(response) = reply else { return false };
        let asked = call.request.payload.as_ref().map_or(0, |payload| payload.block_id);
        response.error != 0
            || !matches!(
                call.request.opcode(),
                BlockRead | BlockWrite | BlockCreate | StorageRead | NameRead | NameWrite
            )
            || matches!(&response.payload[..], [block] if asked == 0 || block.block_id == asked)
    }

    fn failure(&self, call: &Call, reply: &Notice) -> Option<Error> {
        let Notice::Response(response) = reply else { return None };
        let error =
            Response { error: response.error, ..Response::default() }.into_result().err()?;
        let may_be_done = wirestack_middleware::Request::is_write(call)
            && !precedes_change(call.request.opcode(), &error);
        Some(if may_be_done {
            Error::OutcomeUnknown(format!("{error}, which it can do after carrying out a request"))
        } else {
            error
        })
    }

    fn greeting(&mut self) -> Option<Call> {
        Some(Call::bare(Opcode::Version))
    }

    fn greeted(&mut self, _: &Notice) -> Result<()> {
        let mut session = self.session.lock();
        let handshake = session.handshake.as_ref().filter(|_| self.has_handshake);
        let version = handshake
            .ok_or_else(|| Error::damaged("the reply to VERSION came without one"))?
            .firmware
            .proto_version
            .clone();
        session.check_identity()?;
        if session.warned_of.replace(version.clone()) != Some(version) {
            session.doubt().iter().for_each(|doubt| tracing::warn!("{doubt}"));
        }
        Ok(())
    }
}
