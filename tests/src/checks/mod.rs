//! What must hold for any input, one function for each parser. Each panics if it does not.

mod cdnet;

use std::fmt::Debug;

use wirestack_cbox::{
    Backup, Opcode, Payload, Purpose, ReadMode, Request, Response, Schema, StreamDecoder,
    Translator,
};
use wirestack_cdnet::{Address, Image};
use wirestack_core::{Decoded, Decoder, Span, duration, hex, text};
use wirestack_plugin::{Endpoint, Options, Record, capture, driver};
use wirestack_sequence::Script;

use crate::streams::read_all;

/// A parser under test.
#[derive(Debug)]
pub struct Target {
    /// Its name for `cargo xtask fuzz`, and its folder in `tests/fuzz/findings`.
    pub name: &'static str,
    /// The check.
    pub check: fn(&[u8]),
    /// Sound inputs to start from.
    pub seeds: fn() -> Vec<Vec<u8>>,
}

/// Every fuzz target.
pub const TARGETS: [Target; 12] = [
    Target {
        name: "rct",
        check: rct,
        seeds: || vectors(include_str!("../../conformance/rct/frames.jsonl")),
    },
    Target { name: "cbox", check: cbox, seeds: cbox_seeds },
    Target { name: "cdnet", check: cdnet::packets, seeds: cdnet::packet_seeds },
    Target {
        name: "sequence",
        check: sequence,
        seeds: || texts(&[include_str!("../../../examples/mash.seq"), SCRIPT]),
    },
    Target { name: "block", check: block, seeds: block_seeds },
    Target {
        name: "backup",
        check: backup,
        seeds: || texts(&[include_str!("../../../examples/mash.json")]),
    },
    Target { name: "map", check: cdnet::map, seeds: cdnet::map_seeds },
    Target { name: "waveform", check: cdnet::waveform, seeds: cdnet::waveform_seeds },
    Target { name: "settings", check: cdnet::settings, seeds: cdnet::settings_seeds },
    Target {
        name: "tables",
        check: tables,
        seeds: || {
            texts(&[include_str!("../../../examples/motor.hex"), TABLE, "0x2b, 3C:e1", "1h 30m"])
        },
    },
    Target { name: "endpoint", check: endpoint, seeds: || texts(&ENDPOINTS) },
    Target {
        name: "capture",
        check: reassembly,
        seeds: || vec![pcap(&[0; 40]), PCAPNG.map(u32::to_le_bytes).concat()],
    },
];

const SCRIPT: &str = "# a\nWAIT_UNTIL time=2026-01-01T00:00:00+01:00\nwait_temp_between target='a, b', lower=-1°F, upper=$x\nSET_DIGITAL target=7, setting=1\nRESTART";
const TABLE: &str = "oid;name;type;unit;access;min;max;labels\n0x1;a;enum;V;setting;0;9;0=Off|1=On";
const ENDPOINTS: [&str; 4] = [
    "rct://[::1]:8899?timeout=1.5s&retries=1&window=2&pace=5ms&plant=0x2",
    "rct+sim://?faults=drop=0.1,max-delay=1s,seed=7&time=2026-06-21T12:00&copy=true",
    "cbox+sim://?units=F&id=a%20b&platform=p1&buffer=9&preset=empty",
    "cdnet+sim://?node=a8:01:fe&router=02&dialect=v0&nodes=01:v1:l1&share-mask=0xf0&baud=1&bridge=wrapped",
];
/// A section, an interface, and an empty packet.
const PCAPNG: [u32; 23] = [
    0x0a0d_0d0a,
    28,
    0x1a2b_3c4d,
    1,
    !0,
    !0,
    28,
    1,
    32,
    1,
    0,
    0x0001_0009,
    3,
    0,
    32,
    6,
    32,
    0,
    0,
    0,
    0,
    0,
    32,
];

fn texts(texts: &[&str]) -> Vec<Vec<u8>> {
    texts.iter().map(|text| text.as_bytes().into()).collect()
}

fn vectors(file: &str) -> Vec<Vec<u8>> {
    let bytes = |vector: Record| {
        vector
            .parse("text", |text| Ok(text.into()))
            .unwrap()
            .unwrap_or_else(|| vector.bytes("hex").unwrap())
    };
    serde_json::Deserializer::from_str(file).into_iter().map(Result::unwrap).map(bytes).collect()
}

fn cbox_seeds() -> Vec<Vec<u8>> {
    let schema = wirestack_cbox::Schema::builtin();
    let content = |block: &Payload| {
        let index =
            schema.blocks().iter().position(|known| known.number() == block.kind()).unwrap();
        [vec![index as u8], block.bytes().unwrap()].concat()
    };
    [
        vectors(include_str!("../../conformance/cbox/stream.jsonl")),
        read_all().payload[..15].iter().map(content).collect(),
    ]
    .concat()
}

fn block_seeds() -> Vec<Vec<u8>> {
    read_all().payload[..15]
        .iter()
        .map(|block| Translator::default().to_json(block, ReadMode::Default).to_string().into())
        .collect()
}

/// Any split gives the same items, and every byte that is not padding lies in one.
fn stream<D: Decoder>(
    new: impl Fn() -> D,
    bytes: &[u8],
    padding: &[u8],
    show: impl Fn(Decoded<D::Frame<'_>>) -> String,
) {
    let decode = |size: usize| {
        let (mut decoder, mut items) = (new(), Vec::<(Span, String)>::new());
        bytes
            .chunks(size)
            .for_each(|chunk| decoder.feed(chunk, |span, item| items.push((span, show(item)))));
        decoder.finish(|span, item| items.push((span, show(item))));
        items
    };
    let whole = decode(usize::MAX);
    assert_eq!(whole, decode(1));
    assert_eq!(whole, decode(2 + bytes.len() % 23));
    let mut unexplained = bytes.iter().map(|byte| !padding.contains(byte)).collect::<Vec<_>>();
    whole
        .iter()
        .for_each(|(span, _)| unexplained[span.start as usize..span.end as usize].fill(false));
    assert_eq!(unexplained.iter().position(|&is_lost| is_lost), None, "{whole:?}");
}

fn debug(item: impl Debug) -> String {
    format!("{item:?}")
}

/// Takes bytes to records, and the sound ones back to bytes.
fn records(name: &str, options: &[&str], bytes: &[u8]) {
    let (driver, options) = (driver(name).unwrap(), Options::from_pairs(options).unwrap());
    let (mut decoder, mut encoder) =
        (driver.decoder(&options).unwrap(), driver.encoder(&options).unwrap());
    decoder.feed(bytes, |record| drop(encoder.encode(&record)));
    decoder.finish(|record| drop(encoder.encode(&record)));
}

fn rct(bytes: &[u8]) {
    stream(wirestack_rct::FrameDecoder::default, bytes, &[0], |item| debug(item));
    // A fuzzer seldom hits a CRC, so the input is also made into a sound frame.
    let Some((index, payload)) = bytes.split_first_chunk() else { return };
    let objects = wirestack_rct::Table::builtin().objects();
    let object = &objects[usize::from(u16::from_le_bytes(*index)) % objects.len()];
    let (frame, mut line) = (
        wirestack_rct::Frame::new(wirestack_rct::Command::Response, object.oid(), payload)
            .long_if_needed(),
        Vec::new(),
    );
    if frame.encode(&mut line).is_ok() {
        let mut found = Vec::new();
        wirestack_rct::FrameDecoder::default().feed(&line, |_, item| {
            found.push(item == Decoded::Frame(wirestack_rct::Message::Frame(frame.clone())))
        });
        assert_eq!(found, [true]);
        records("rct", &[], &line);
    }
}

fn cbox(bytes: &[u8]) {
    stream(StreamDecoder::<Response>::default, bytes, b" \t\r\n\x0c", |item| debug(item));
    for proto in ["proto=a58d8532", "proto=5bab8b2d"] {
        records("cbox", &[proto], bytes);
        records("cbox", &[proto, "from=host"], bytes);
    }
    let Some((kind, content)) = bytes.split_first() else { return };
    for translator in translators() {
        let schema = translator.schema();
        let blocks = schema.blocks();
        let payload =
            Payload::from_bytes(blocks[usize::from(*kind) % blocks.len()].number(), content);
        let reply =
            schema.import_response(Response { payload: vec![payload], ..Response::default() });
        let block = &reply.payload[0];
        for mode in [ReadMode::Default, ReadMode::Logged, ReadMode::Stored] {
            assert!(translator.to_json(block, mode).is_object(), "the text is not JSON");
        }
        assert!(translator.changed_to_json(block).is_object());
        translator.links(block);
        let _ = schema.export_response(reply);
    }
}

/// One for each generation of Cbox firmware.
fn translators() -> [Translator; 2] {
    [Schema::builtin(), Schema::presence()].map(|schema| Translator::new(schema.clone()))
}

fn sequence(bytes: &[u8]) {
    let Ok(source) = text::decode(bytes) else { return };
    let script = Script::parse(&source);
    for problem in script.check(&wirestack_sequence::Context::new()) {
        assert!(!problem.render("file").contains('\x1b'));
    }
    if let Ok(printed) = script.format() {
        let again = Script::parse(&printed);
        assert_eq!(again.instructions().unwrap().len(), script.instructions().unwrap().len());
        assert_eq!(again.format().unwrap(), printed);
    }
}

fn block(bytes: &[u8]) {
    let Ok(json) = serde_json::from_slice(bytes) else { return };
    let purposes =
        [Purpose::Write, Purpose::Patch, Purpose::Reset, Purpose::Restore, Purpose::Reply];
    for translator in translators() {
        for payload in
            purposes.iter().filter_map(|purpose| translator.from_json(&json, *purpose).ok())
        {
            assert!(translator.to_json(&payload, ReadMode::Default).is_object());
            assert!(translator.request_to_json(&payload).is_object());
            translator.differences(&payload, &payload);
            let write = Request {
                opcode: Opcode::BlockWrite.into(),
                payload: Some(payload),
                ..Request::default()
            };
            let schema = translator.schema();
            let _ = schema.export_request(write).map(|sent| schema.import_request(sent));
        }
    }
}

fn backup(bytes: &[u8]) {
    let Ok(backup) = text::decode(bytes).and_then(|source| source.parse::<Backup>()) else {
        return;
    };
    assert_eq!(backup.to_string().parse::<Backup>().unwrap().blocks(), backup.blocks());
    for translator in translators() {
        if let Ok((payloads, _)) = backup.payloads(translator.schema()) {
            translator.setup(&payloads);
        }
    }
    let empty: Backup = r#"{"blocks": []}"#.parse().unwrap();
    for (from, to) in [(&empty, &backup), (&backup, &empty), (&backup, &backup)] {
        let _ = wirestack_driver_cbox::diff(from, to, &Default::default());
    }
}

/// The smaller formats: object tables, Intel HEX, hex dumps and durations.
fn tables(bytes: &[u8]) {
    let Ok(source) = text::decode(bytes) else { return };
    let _ = wirestack_rct::Table::parse(&source);
    if let Ok(image) = source.parse::<Image>() {
        assert!(image.segments().all(|(address, data)| address % 8 == 0 && data.len() % 8 == 0));
    }
    if let Ok(bytes) = hex::decode(&source) {
        assert_eq!(hex::decode(&hex::encode(&bytes)).unwrap(), bytes);
    }
    if let Ok(time) = duration::parse(&source) {
        assert!(duration::parse(&duration::display(time)).unwrap().abs_diff(time).as_millis() <= 1);
    }
}

fn endpoint(bytes: &[u8]) {
    let url = String::from_utf8_lossy(bytes);
    if let Ok(address) = url.parse::<Address>() {
        assert_eq!(address.to_string().parse(), Ok(address));
    }
    // Opening connects to nothing, but would read the files that these options name.
    let names_file = |endpoint: &Endpoint| {
        ["map", "table", "schema"].iter().any(|key| endpoint.options().get(key).is_some())
    };
    let _ =
        url.parse().ok().filter(|endpoint| !names_file(endpoint)).map(|endpoint| endpoint.open());
}

/// A capture of one connection, which sends 20 frames across the wrap of its sequence numbers. Each
/// two bytes of `cuts` are the start and the length of a segment, and a last segment has everything.
fn pcap(cuts: &[u8]) -> Vec<u8> {
    let (stream, origin) = (b"\x2b\x01\x04\x95\x99\x30\xbf\x0d\x65".repeat(20), u32::MAX - 90);
    let segments = cuts
        .as_chunks()
        .0
        .iter()
        .map(|&[start, len]| (usize::from(start) % 180, usize::from(len)))
        .chain([(0, 180)]);
    let data = segments.map(|(start, len)| {
        (origin.wrapping_add(start as u32), 0x10, &stream[start..(start + len).min(180)])
    });
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for (number, flags, payload) in [(origin - 1, 0x02, &[][..])].into_iter().chain(data) {
        let len = 40 + payload.len() as u8;
        file.extend([0, 0, len.into(), len.into()].map(u32::to_le_bytes).concat());
        file.extend([
            0x45, 0, 0, len, 0, 0, 0, 0, 64, 6, 0, 0, 127, 0, 0, 1, 127, 0, 0, 1, 0x9c, 0x40, 0x22,
            0xc3,
        ]);
        file.extend(
            [&number.to_be_bytes()[..], &[0, 0, 0, 0, 0x50, flags, 1, 0, 0, 0, 0, 0], payload]
                .concat(),
        );
    }
    file
}

fn reassembly(bytes: &[u8]) {
    let (driver, options, mut kinds) = (driver("rct").unwrap(), Options::default(), Vec::new());
    let _ = capture::decode(bytes, driver, &options, None, drop);
    capture::decode(&pcap(bytes)[..], driver, &options, None, |record| {
        kinds.push(record.kind() == "frame")
    })
    .unwrap();
    assert_eq!(kinds, [true; 20]);
}
