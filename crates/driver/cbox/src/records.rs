//! The stream as JSON records.

use wirestack_cbox::{
    Command, ErrorCode, Firmware, Handshake, Mask, Message, Opcode, Payload, Purpose, ReadMode,
    Request, Response, Rules, Schema, StreamDecoder, Translator,
};
use wirestack_core::{Error, Result, text};
use wirestack_plugin::{Json, Record, RecordDecoder};

use crate::Notice;

const FIRMWARE_KEYS: [&str; 6] = [
    "firmware_version",
    "proto_version",
    "firmware_date",
    "proto_date",
    "system_version",
    "platform",
];

/// What is known of one stream.
pub(crate) struct Stream {
    pub(crate) translator: Translator,
    /// Whether a handshake chooses the schema.
    pub(crate) follows_handshakes: bool,
}

impl Stream {
    fn meet(&mut self, firmware: &Firmware) {
        if self.follows_handshakes {
            let schema = Schema::for_firmware(firmware, Rules::of(firmware));
            self.translator = self.translator.clone().with_schema(schema);
        }
    }
}

/// The name of read mode 2 in firmware that has no LOGGED mode.
const CHANGED: &str = "CHANGED";

fn is_changed(translator: &Translator, mode: i32) -> bool {
    mode == ReadMode::Logged as i32 && translator.schema().rules() == Rules::Presence
}

fn mode_name(translator: &Translator, mode: i32) -> Json {
    if is_changed(translator, mode) { CHANGED.into() } else { name(mode, ReadMode::as_str_name) }
}

pub(crate) fn decoder<C: Command + 'static>(
    mut stream: Stream,
    describe: fn(&mut Translator, C) -> Record,
) -> RecordDecoder {
    RecordDecoder::new(StreamDecoder::<C>::default(), move |message| match message {
        Message::Command(command) => Ok(describe(&mut stream.translator, command)),
        Message::Annotation(text) => Ok(Record::new("annotation").with("text", text)),
        Message::Handshake(found) => {
            stream.meet(&found.firmware);
            Ok(handshake(Record::new("handshake"), &found))
        }
        Message::Updater(found) => Ok(firmware(Record::new("updater_handshake"), &found)),
        _ => Err(Error::damaged("an unknown message")),
    })
}

fn firmware(record: Record, firmware: &Firmware) -> Record {
    let values = [
        &firmware.version,
        &firmware.proto_version,
        &firmware.date,
        &firmware.proto_date,
        &firmware.system_version,
        &firmware.platform,
    ];
    FIRMWARE_KEYS
        .iter()
        .zip(values)
        .fold(record, |record, (key, value)| record.with(key, value.as_str()))
}

pub(crate) fn handshake(record: Record, handshake: &Handshake) -> Record {
    firmware(record, &handshake.firmware)
        .with("reset_reason", handshake.reset_reason.to_string())
        .with("reset_data", handshake.reset_data.to_string())
        .with("device_id", handshake.device_id.as_str())
}

pub(crate) fn notice(notice: &Notice) -> Option<Record> {
    match notice {
        Notice::Log(text) => Some(Record::new("annotation").with("text", text.as_str())),
        Notice::Handshake(found) => Some(handshake(Record::new("handshake"), found)),
        Notice::Rebooted(found) => Some(handshake(Record::new("reboot"), found)),
        Notice::Response(_) => None,
    }
}

/// The name of an enum's value, or its number if it has none.
fn name<E: TryFrom<i32>>(number: i32, name: fn(&E) -> &'static str) -> Json {
    E::try_from(number).map_or(number.into(), |known| name(&known).into())
}

fn number<E: Into<i32>>(
    record: &Record,
    key: &str,
    from_name: fn(&str) -> Option<E>,
) -> Result<i32> {
    let read = |typed: &str| match from_name(&typed.to_ascii_uppercase()) {
        Some(known) => Ok(known.into()),
        None => text::integer(typed).map_err(|_| text::unknown(key, typed, [])),
    };
    Ok(record.parse(key, read)?.unwrap_or(0))
}

pub(crate) fn response(translator: &mut Translator, response: Response) -> Record {
    let response = translator.schema().import_response(response);
    translator.names_mut().learn(&response.payload);
    let describe = |block| match is_changed(translator, response.mode) {
        true => translator.changed_to_json(block),
        false => translator.to_json(block, response.mode()),
    };
    Record::new("response")
        .with("msgId", response.msg_id)
        .with("error", name(response.error, ErrorCode::as_str_name))
        .with("mode", mode_name(translator, response.mode))
        .with("blocks", response.payload.iter().map(describe).collect::<Vec<_>>())
}

pub(crate) fn request(translator: &mut Translator, request: Request) -> Record {
    let request = translator.schema().import_request(request);
    translator.names_mut().learn(&request.payload);
    let describe = |block: &Payload| {
        let mut json = translator.request_to_json(block);
        if block.content.is_empty()
            && !matches!(request.opcode(), Opcode::BlockWrite | Opcode::BlockCreate)
        {
            json["data"] = Json::Null;
        }
        json["patch"] = (block.mask() != Mask::All).into();
        json
    };
    Record::new("request")
        .with("msgId", request.msg_id)
        .with("opcode", name(request.opcode, Opcode::as_str_name))
        .with("mode", mode_name(translator, request.mode))
        .with("blocks", request.payload.iter().map(describe).collect::<Vec<_>>())
}

fn blocks(
    translator: &mut Translator,
    record: &Record,
    purpose: impl Fn(&Json) -> Purpose,
) -> Result<Vec<Payload>> {
    let blocks = match record.get("blocks") {
        None => &[][..],
        Some(blocks) => {
            blocks.as_array().ok_or_else(|| Error::input("key `blocks`: it must be a list"))?
        }
    };
    for block in blocks {
        if let (Some(Ok(id)), Some(name)) =
            (block["nid"].as_u64().map(u32::try_from), block["id"].as_str())
        {
            translator.names_mut().insert(wirestack_cbox::BlockId(id), name);
        }
    }
    let encode = |(number, block)| {
        translator
            .from_json(block, purpose(block))
            .map_err(|error| error.at(format_args!("block {number}")))
    };
    (1..).zip(blocks).map(encode).collect()
}

pub(crate) fn encode(
    stream: &mut Stream,
    is_from_host: bool,
    record: &Record,
    out: &mut Vec<u8>,
) -> Result<()> {
    let translator = &mut stream.translator;
    let schema = translator.schema().clone();
    let string = |key: &str| record.require(key, |text| Ok(text.to_owned()));
    let build = || {
        let [a, b, c, d, e, f] = FIRMWARE_KEYS.map(string);
        Ok::<_, Error>(Firmware::new([&a?, &b?, &c?, &d?, &e?, &f?]))
    };
    let (msg_id, mode) = (
        record.parse("msgId", text::integer)?.unwrap_or(1),
        number(record, "mode", |name| {
            ReadMode::from_str_name(if name == CHANGED { "LOGGED" } else { name })
        })?,
    );
    let kind = match record.kind() {
        "" if is_from_host || record.get("opcode").is_some() => "request",
        "" => "response",
        kind => kind,
    };
    let message: Message<'_, Response> = match kind {
        "request" => {
            record.require("opcode", |_| Ok(()))?;
            let mut payloads = blocks(translator, record, |block| {
                match (block["patch"] == true, schema.rules()) {
                    (false, _) => Purpose::Write,
                    (true, Rules::Presence) => Purpose::Reset,
                    (true, _) => Purpose::Patch,
                }
            })?;
            let request = Request {
                msg_id,
                opcode: number(record, "opcode", Opcode::from_str_name)?,
                payload: payloads.pop(),
                mode,
            };
            return if payloads.is_empty() {
                // The mode is the one that was asked for, also where that is CHANGED.
                Message::Command(Request { mode, ..schema.export_request(request)? }).encode(out)
            } else {
                Err(Error::input("a request has one block at most"))
            };
        }
        "response" => {
            let payload = blocks(translator, record, |_| Purpose::Reply)?;
            let error = number(record, "error", ErrorCode::from_str_name)?;
            Message::Command(schema.export_response(Response { msg_id, error, payload, mode })?)
        }
        "annotation" => Message::Annotation(string("text")?.into()),
        "updater_handshake" => Message::Updater(build()?.into()),
        "handshake" => {
            stream.meet(&build()?);
            let handshake = Handshake::new(
                build()?,
                &string("reset_reason")?,
                &string("reset_data")?,
                &string("device_id")?,
            );
            Message::Handshake(
                handshake
                    .ok_or_else(|| Error::input("a reset code is neither a known name nor hex"))?
                    .into(),
            )
        }
        other => {
            return Err(text::unknown(
                "kind",
                other,
                ["request", "response", "annotation", "handshake", "updater_handshake"],
            ));
        }
    };
    message.encode(out)
}
