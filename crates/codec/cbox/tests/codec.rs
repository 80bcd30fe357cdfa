//! The stream, block JSON and backups. The vectors in `tests/conformance` cover more.

use proptest::{prelude::*, test_runner::RngSeed};
use serde_json::json;
use wirestack_cbox::{
    Backup, BlockId, Decoded, Decoder, Mask, Names, Payload, Purpose, ReadMode, Response, Schema,
    StreamDecoder, TempUnit, Translator,
    proto::blox::{pid, wi_fi_settings},
    sequence::{Instruction, Value},
};

fn translator() -> Translator {
    let mut names = Names::default();
    names.insert(BlockId(4_000_000_000), "Mash Tun");
    Translator::default().with_names(names)
}

fn patch(
    translator: &Translator,
    type_name: &str,
    path: &str,
    typed: &str,
) -> wirestack_cbox::Result<Payload> {
    let (kind, mut data) = (translator.schema().block_named(type_name)?.number(), json!({}));
    translator.assign(kind, &mut data, path, typed)?;
    translator.patch(kind, &data)
}

#[test]
fn the_schema_has_every_block_type() {
    assert_eq!(Schema::builtin().blocks().len(), 30);
    assert_eq!(Schema::builtin().block_named("OneWireGpioModule").unwrap().name(), "GpioModule");
    assert!(Schema::from_descriptors(b"\x0a\x00").is_err());
}

#[test]
fn typed_values_reach_the_wire_in_its_units() {
    let (celsius, fahrenheit) = (translator(), translator().with_unit(TempUnit::Fahrenheit));
    let pid = |translator, path, typed| {
        patch(translator, "Pid", path, typed).unwrap().block::<pid::Block>().unwrap()
    };
    assert_eq!(pid(&celsius, "boilPointAdjust", "-1.8dF").boil_point_adjust, -4096);
    assert_eq!(pid(&fahrenheit, "boilPointAdjust", "1.8").boil_point_adjust, 4096);
    assert_eq!(pid(&fahrenheit, "kp", "10").kp, 18 * 4096);
    assert_eq!(pid(&celsius, "kp", "10/F").kp, 18 * 4096);
    assert_eq!(pid(&celsius, "ti", "1h30m").ti, 5400);
    assert_eq!(pid(&celsius, "", r#"{"td[minute]": 2}"#).td, 120);
    assert_eq!(pid(&celsius, "inputId", "Mash Tun").input_id, 4_000_000_000);
    assert_eq!(pid(&celsius, "derivativeFilterChoice", "filter_3m").derivative_filter_choice, 4);
    assert_eq!(
        patch(&celsius, "MotorValve", "constraints/minOn/enabled", "off").unwrap().mask(),
        Mask::Inclusive(vec![vec![11, 2, 50]])
    );
}

#[test]
fn a_bad_value_is_refused_with_its_cause() {
    for (type_name, path, typed, cause) in [
        ("Pid", "p", "1", "read-only"),
        ("Pid", "enabeld", "true", "did you mean `enabled`"),
        ("Pid", "drivenOutputId", "1", "retired"),
        ("Pid", "ti", "19h", "0 to 65535"),
        ("Pid", "ti", "-1", "0 to 65535"),
        ("Pid", "kp", "1e9", "limit"),
        ("Pid", "kp", "NaN", "finite"),
        ("Pid", "boilPointAdjust", "1C", "a delta belongs here"),
        ("Pid", "inputId", "Mash Tnu", "did you mean `Mash Tun`"),
        ("Pid", "derivativeFilterChoice", "99", "unknown value"),
        ("Pid", "", r#"{"kp": null}"#, "null is no value"),
        ("Pid", "", r#"{"p": 1}"#, "nothing to write"),
        ("Pid", "", r#"{"ti": 1, "ti[second]": 2}"#, "cannot both be given"),
        ("Pid", "", r#"{"ti[degC]": 1}"#, "does not fit"),
        ("SetpointSensorPair", "storedSetting", "18,5C", "decimal comma"),
        ("DigitalActuator", "channel", "256", "0 to 255"),
        ("DigitalActuator", "channel", "1.5", "whole number"),
        ("DisplaySettings", "name", &"é".repeat(20), "limit is 39"),
        ("DisplaySettings", "widgets/0/pos", "1", "written whole"),
        ("DisplaySettings", "widgets", r#"[{"color": "ff"}]"#, "`widgets/0/color`"),
        ("TempSensorCombi", "sensors", "[1,2,3,4,5,6,7,8,9]", "limit is 8"),
        ("Sequence", "instructions", r#"["ENABLE target=$abcdefghijklmnop"]"#, "limit is 15"),
        ("Variables", "variables/a b/analog", "1", "letters, digits"),
    ] {
        let error = patch(&translator(), type_name, path, typed).unwrap_err();
        assert!(error.is_input() && error.to_string().contains(cause), "{path}={typed}: {error}");
    }
}

#[test]
fn masks_follow_the_specification() {
    let masked = |mask| Payload::default().with_mask(mask).mask();
    let inclusive = masked(Mask::Inclusive(vec![vec![3, 1, 0, 0]]));
    assert!(
        inclusive.includes(&[3, 1])
            && inclusive.includes(&[3, 1, 7])
            && inclusive.excludes(&[3, 2])
    );
    assert!(!inclusive.includes(&[3]) && !inclusive.excludes(&[3]));
    assert!(masked(Mask::Exclusive(vec![vec![3, 0, 0, 0]])).excludes(&[3, 2]));
    assert!(masked(Mask::Exclusive(vec![vec![0; 4]])).excludes(&[9]));
    assert!(masked(Mask::Inclusive(vec![])).excludes(&[9]));
}

#[test]
fn scripts_and_variables_convert_both_ways() {
    let translator = translator();
    let instruction: Instruction =
        "WAIT_TEMP_BETWEEN target='Mash Tun', lower=-0.125C, upper=$top".parse().unwrap();
    assert_eq!(
        translator.instruction(&translator.encode_instruction(&instruction).unwrap()).unwrap(),
        instruction
    );
    for typed in ["off", "0", "0C", "0dC", "1970-01-01T00:00:00Z", "0s", "link:0", "Mash Tun"] {
        let (name, value) = ("x".parse().unwrap(), Value::infer(typed, None).unwrap());
        let block =
            translator.encode_variables(&[(Clone::clone(&name), Some(value.clone()))]).unwrap();
        assert_eq!(translator.variables(&block).unwrap().get(&name), Some(&value));
    }
}

#[test]
fn the_wifi_password_stays_out_of_logs() {
    let block = wi_fi_settings::Block { password: "hunter2".into(), ..Default::default() };
    let payload = Payload::from_block(&block);
    let logged = format!("{block:?} {payload:?}");
    assert!(!logged.contains("hunter2") && !logged.contains(&payload.content));
}

#[test]
fn a_bad_backup_names_the_block_and_the_field() {
    let good = r#"{"blocks": [{"id": "Tun", "nid": 100, "type": "Pid", "data": {"kp[1 / degC]": 20, "inputId<X>": "SparkPins"}},
                              {"id": "Old", "nid": 1, "type": "Groups", "data": {}}]}"#;
    let load = |text: &str| text.parse::<Backup>()?.payloads(Schema::builtin());
    let (blocks, warnings) = load(good).unwrap();
    assert_eq!(
        (blocks[0].block::<pid::Block>().unwrap().input_id, blocks.len(), warnings.len()),
        (19, 1, 1)
    );
    for (bad, cause) in [
        (&good[..85], "cut short after block `Tun` began, near the field `kp[1 / degC]`"),
        (&good.replace("20", "\"hot\""), "block `Tun`: field `kp`"),
        (&good.replace("SparkPins", "Gone"), "block `Tun`: field `inputId`: unknown block `Gone`"),
        (&good.replace("Pid", "Pdi"), "block `Tun`: unknown block type"),
        (&good.replace("\"nid\": 1,", "\"nid\": 100,"), "block `Old`: its `nid`"),
        (&"[".repeat(100_000), "recursion limit"),
        ("{}", "no Spark backup"),
    ] {
        let error = load(bad).unwrap_err().to_string();
        assert!(error.contains(cause), "{error}");
    }
}

fn decode(pieces: &mut dyn Iterator<Item = &[u8]>) -> Vec<(std::ops::Range<u64>, String)> {
    let (mut decoder, mut items) = (StreamDecoder::<Response>::default(), Vec::new());
    pieces.for_each(|piece| {
        decoder.feed(piece, |span, item| items.push((span, format!("{item:?}"))))
    });
    decoder.finish(|span, item| items.push((span, format!("{item:?}"))));
    items
}

#[test]
fn endless_input_is_refused_at_its_limit() {
    for (start, filler, cause) in
        [("", b'A', "4194304"), ("<", b'A', "65536"), ("", b'<', "32 deep")]
    {
        let (mut decoder, mut causes) = (StreamDecoder::<Response>::default(), Vec::new());
        let input = [start.as_bytes(), &vec![filler; 5 << 20]].concat();
        decoder.feed(&input, |_, item| causes.extend(item.into_result().err()));
        assert!(matches!(causes[..], [only] if only.to_string().contains(cause)), "{causes:?}");
        let mut recovered = false;
        decoder.feed(b"\nCAE=\n", |_, item| recovered = matches!(item, Decoded::Frame(_)));
        assert!(recovered);
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), failure_persistence: None, ..ProptestConfig::default() })]

    #[test]
    fn any_split_gives_the_same_items_and_every_byte_is_in_one(text in "(CAE=|,|\n|<|>|x| |<!FIRMWARE_UPDATER,a,b,c,d,e,f>){0,30}", size in 1..9usize) {
        let whole = decode(&mut [text.as_bytes()].into_iter());
        prop_assert_eq!(&decode(&mut text.as_bytes().chunks(size)), &whole);
        for (at, byte) in (0..).zip(text.bytes()) {
            prop_assert!(byte.is_ascii_whitespace() || whole.iter().any(|(span, _)| span.contains(&at)), "byte {}", at);
        }
    }

    #[test]
    fn any_content_gives_json_that_encodes_to_the_same_json(
        kind in proptest::sample::select(Schema::builtin().blocks()),
        fields in proptest::collection::vec((1..16u8, 0..128u8), 0..5),
    ) {
        let content: Vec<_> = fields.iter().flat_map(|(tag, value)| [tag << 3, *value]).collect();
        let json = translator().to_json(&Payload::from_bytes(kind.number(), &content), ReadMode::Default);
        let again = translator().from_json(&json, Purpose::Reply).unwrap();
        prop_assert_eq!(translator().to_json(&again, ReadMode::Default), json);
    }
}
