//! The firmware of 2026, and firmware whose schema we do not have.

use wirestack_cbox::{
    Backup, Firmware, Handshake, Mask, Opcode, Payload, Request, Response, Rules, Schema,
    Translator,
    proto::blox::{pid, sequence},
    sequence::{Script, Status, Timestamp},
};
use wirestack_driver_cbox::{
    BlockId, Client, Error, Irreversible, ReadMode,
    Safety::{Checked, Force},
};
use wirestack_plugin::{Json, json};

use crate::{Rigged, reply, start, value};

const NEW: &str = "proto=5bab8b2d";

async fn restore(spark: &Client, file: &Backup) -> String {
    let plan = spark.plan_restore(file, Checked).await.unwrap();
    let warnings = plan.warnings().join("\n");
    plan.apply(Irreversible, |_| Ok(()), |_, _| {}).await.unwrap();
    warnings
}

#[tokio::test(start_paused = true)]
async fn the_old_rules_misread_the_new_firmware() {
    let spark = start(&[NEW]).1;
    spark.patch("Beer Sensor", &[("connected", "false")], Checked).await.unwrap();
    assert_eq!(value(&spark, "Beer Sensor", "value").await, Json::Null);
    let spark = spark.with_rules(Rules::Masked);
    assert_eq!(value(&spark, "Beer Sensor", "value").await, 0.0);
    assert_eq!(value(&spark, "Ferment Sequence", "instructions").await, json!([]));
}

#[tokio::test(start_paused = true)]
async fn zero_and_nothing_can_be_written_and_told_apart() {
    for proto in ["proto=a58d8532", NEW, "proto=53bce500"] {
        let (_, spark) = start(&[proto]);
        for (block, path, typed, held) in [
            ("Beer Sensor", "setting", "0", json!(0.0)),
            ("Heat PID", "outputId", "null", Json::Null),
            ("Fridge Profile", "points", "[]", json!([])),
            ("Cool Actuator", "constraints/minOff/enabled", "false", json!(false)),
        ] {
            spark.patch(block, &[(path, typed)], Checked).await.unwrap();
            assert_eq!(value(&spark, block, path).await, held, "{proto} {path}");
        }
        assert_eq!(value(&spark, "Beer Sensor", "value").await, 0.0);
        assert_eq!(value(&spark, "Cool Actuator", "constraints/minOff/duration").await, 300.0);
        spark.patch("Cool Actuator", &[("constraints", "null")], Checked).await.unwrap();
        let logged = spark.read_as("Beer Setting", ReadMode::Logged).await.unwrap().json();
        assert_eq!(logged["data"]["storedSetting[degC]"], 20.0);

        let left = spark
            .set_variables("Ferment Sequence", &[("rest".parse().unwrap(), None)], Checked)
            .await;
        assert_eq!(left.unwrap().iter().count(), 1);
        let script = Script::parse("# a\nWAIT").instructions().unwrap();
        spark.push_sequence("Ferment Sequence", &script, Checked).await.unwrap();
        spark.reset_sequence("Ferment Sequence", true, Checked).await.unwrap();
        assert_eq!(spark.sequence("Ferment Sequence").await.unwrap().status, Status::Wait);
        let typed: sequence::Block =
            spark.read("Ferment Sequence").await.unwrap().decode().unwrap();
        assert_eq!(typed.instructions.len(), 2);
    }
}

#[tokio::test(start_paused = true)]
async fn a_backup_crosses_the_generations_and_its_losses_are_named() {
    let first = start(&[]).1.backup().await.unwrap();
    let (_, new) = start(&[NEW, "preset=empty"]);
    assert_eq!(restore(&new, &first).await, "");
    new.patch("Heat PID", &[("kff", "2")], Checked).await.unwrap();
    let unmasked =
        Payload::from_block(&new.read("Heat PID").await.unwrap().decode::<pid::Block>().unwrap());
    new.write(unmasked.named(BlockId(111), ""), Checked).await.unwrap();

    let (_, old) = start(&["preset=empty"]);
    let warnings = restore(&old, &new.backup().await.unwrap()).await;
    assert!(warnings.contains("`kff` = 2.0") && warnings.lines().count() == 1, "{warnings}");
    assert!(old.diff(&first, &Default::default()).await.unwrap().is_empty());
    old.patch("Beer Setting", &[("filter", "SETTLE_IN_47_SAMPLES")], Checked).await.unwrap();
    assert_eq!(value(&old, "Beer Setting", "filter").await, "FILTER_45s");
}

#[tokio::test(start_paused = true)]
async fn unknown_rules_give_no_wrong_value_on_either_generation() {
    for generation in ["generation=2024", "generation=2026"] {
        let (_, spark) = start(&["proto=12345678", "proto-date=2026-05-01", generation]);
        let unplug = [("connected", "false")];
        assert!(matches!(
            spark.patch("Beer Sensor", &unplug, Checked).await,
            Err(Error::Guarded(_))
        ));
        assert_eq!(value(&spark, "Beer Sensor", "value").await, 20.25);
        spark.patch("Beer Sensor", &unplug, Force).await.unwrap();
        assert_eq!(value(&spark, "Beer Sensor", "value").await, Json::Null);
        assert_eq!(spark.sequence("Ferment Sequence").await.unwrap().instructions.len(), 6);
    }
}

#[tokio::test(start_paused = true)]
async fn an_update_changes_the_rules() {
    let mut updated = wirestack_driver_cbox::sim::Spark::new(&[NEW]).unwrap();
    let mut reads = 0;
    let spark = Rigged::start(&[], move |sim, request, peer, wire| {
        reads += u32::from(request.opcode() == Opcode::BlockRead);
        if reads == 2 && request.opcode() == Opcode::BlockRead {
            std::mem::swap(sim, &mut updated);
            wire.hang_up();
            return reply(&Response::default(), peer, wire);
        }
        false
    });
    for filter in ["FILTER_15s", "SETTLE_IN_13_SAMPLES"] {
        assert_eq!(value(&spark, "Beer Setting", "filter").await, filter);
    }
    assert_eq!(spark.sequence("Ferment Sequence").await.unwrap().instructions.len(), 6);
}

#[test]
fn a_field_without_a_name_survives_a_backup_and_an_unmasked_write() {
    let firmware = Firmware::new(["", "0ed3826e", "", "2025-11-24", "", "esp32"]);
    let schema = Schema::for_firmware(&firmware, Rules::of(&firmware));
    let translator = Translator::new(schema.clone());
    // This is `kp` = 1, and field 29 = 7.
    let held = Payload::from_bytes(
        schema.block_named("Pid").unwrap().number(),
        &[0x68, 0x80, 0x40, 0xe8, 1, 7],
    );
    let held = held.named(BlockId(100), "Heat");
    let handshake = Handshake::new(firmware, "00", "00", "a").unwrap();
    let file = Backup::new(&translator, &handshake, Timestamp(0), std::slice::from_ref(&held));
    let edited: Backup =
        file.to_string().replace("\"value\": 1.0", "\"value\": 2.0").parse().unwrap();
    assert_eq!(
        edited.payloads(&schema).unwrap().0[0].bytes().unwrap(),
        [0x68, 0x80, 0x80, 1, 0xe8, 1, 7]
    );
    assert!(edited.payloads(Schema::builtin()).unwrap().1[0].contains("raw bytes"));

    let plain = Payload::from_block(&pid::Block::default());
    let cleared = translator.clearing_unnamed(&plain, &held).unwrap();
    assert_eq!(translator.changes(&held, &cleared).last().unwrap().path, "#29");
    let write =
        Request { opcode: Opcode::BlockWrite.into(), payload: Some(plain), ..Request::default() };
    let mask: Mask = schema.export_request(write).unwrap().payload.unwrap().mask();
    assert!(mask.includes(&[13]) && mask.excludes(&[29]));
}

#[tokio::test(start_paused = true)]
async fn a_platform_whose_method_is_unknown_is_not_flashed() {
    let (host, spark) = start(&["platform=gcc"]);
    let spark = spark.with_web_server(host.clone());
    assert!(spark.flash_url("http://127.0.0.1/a.bin", Irreversible).await.unwrap_err().is_input());
    assert_eq!(host.with(|sim, _| sim.count(Opcode::FirmwareUpdate)), 0);
}
