use futures_util::future::join_all;
use wirestack_cbox::{ErrorCode, Opcode, Payload, Response, Schema, proto::blox::pid};
use wirestack_driver_cbox::{
    BlockId, Client, Error, Event, Irreversible, Notice, ReadMode,
    Safety::{Checked, Force},
    Settings,
};
use wirestack_plugin::json;

use crate::{Rigged, reply, start, value, wait};

#[tokio::test(start_paused = true)]
async fn every_opcode_has_a_method() {
    let (_, spark) = start(&["preset=empty", "platform=p1"]);
    spark.ping().await.unwrap();
    assert_eq!(spark.version().await.unwrap().firmware.platform, "p1");
    let probe = spark.discover_blocks().await.unwrap().remove(0);
    assert!(spark.discover_blocks().await.unwrap().is_empty());
    spark.rename(probe.id(), "Probe", Checked).await.unwrap();
    assert_eq!(spark.read_name("Probe").await.unwrap(), (probe.id(), "Probe".into()));
    spark
        .create_json("Tun", "SetpointSensorPair", &json!({"sensorId": "Probe"}), Checked)
        .await
        .unwrap();
    assert_eq!(value(&spark, "Tun", "value").await, 19.5);
    assert_eq!(
        spark.read_as("Tun", ReadMode::Logged).await.unwrap().json()["data"]["setting[degC]"],
        json!(null)
    );
    assert_eq!(spark.read_storage("Tun").await.unwrap().json()["data"]["sensorId"]["id"], "Probe");
    assert_eq!(spark.read_all_storage().await.unwrap().len(), 6);
    spark.delete("Probe", Irreversible, Checked).await.unwrap();
    assert_eq!(value(&spark, "Tun", "sensorId").await, probe.id().to_string());
    let refusal = spark.delete("SystemInfo", Irreversible, Checked).await.unwrap_err();
    assert_eq!(ErrorCode::of(&refusal), Some(ErrorCode::BlockNotDeletable));
    spark.clear_wifi(Irreversible).await.unwrap();
    assert_eq!(spark.clear_blocks(Irreversible).await.unwrap()[0].name(), "Tun");
    spark.factory_reset(Irreversible).await.unwrap();
    wait(1).await;
    assert_eq!(spark.version().await.unwrap().reset_data.name(), Some("CBOX_FACTORY_RESET"));
}

#[tokio::test(start_paused = true)]
async fn a_patch_touches_nothing_else_and_survives_a_reboot() {
    let (_, spark) = start(&[]);
    let mut events = spark.events();
    let mut expected = spark.read_as("Cool Actuator", ReadMode::Stored).await.unwrap().json();
    spark.patch("Cool Actuator", &[("constraints/minOff/duration", "10m")], Checked).await.unwrap();
    spark.reboot().await.unwrap();
    wait(1).await;
    expected["data"]["constraints"]["minOff"]["duration"]["value"] = json!(600.0);
    assert_eq!(spark.read_as("Cool Actuator", ReadMode::Stored).await.unwrap().json(), expected);
    let mut has_logged = false;
    loop {
        match events.recv().await.unwrap() {
            Event::Message(Notice::Log(text)) => has_logged |= text.contains("BLOCK_WRITE"),
            Event::Message(Notice::Rebooted(_)) => break assert!(has_logged),
            _ => {}
        }
    }
}

#[tokio::test(start_paused = true)]
async fn a_write_that_the_reply_does_not_show_is_not_called_written() {
    let spark = Rigged::start(&[], |sim, request, peer, wire| {
        let as_read =
            wirestack_cbox::Request { opcode: Opcode::BlockRead.into(), ..request.clone() };
        request.opcode() == Opcode::BlockWrite && reply(&sim.execute(&as_read, wire), peer, wire)
    });
    for (block, path, typed) in [
        ("Heat PID", "enabled", "false"),
        ("Ferment Sequence", "enabled", "true"),
        ("Ferment Variables", "variables/rest/empty", "true"),
    ] {
        assert!(
            matches!(spark.patch(block, &[(path, typed)], Checked).await, Err(Error::Different(_))),
            "{path}"
        );
    }
    assert!(matches!(
        spark.skip_sequence("Ferment Sequence", Some(3), Checked).await,
        Err(Error::Different(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn only_plain_writes_are_sent_again() {
    let seen = std::sync::Arc::new(std::sync::Mutex::new(Vec::new()));
    let log = seen.clone();
    let spark = Rigged::start(&[], move |_, request, _, _| {
        let is_change = matches!(
            request.opcode(),
            Opcode::BlockWrite | Opcode::BlockCreate | Opcode::BlockDelete | Opcode::Reboot
        );
        log.lock().unwrap().extend(is_change.then_some(request.opcode));
        is_change
    });
    let outcomes = [
        spark.create_json("New", "Mutex", &json!({}), Checked).await.map(drop),
        spark.delete("Mutex", Irreversible, Checked).await,
        spark.reboot().await,
        spark.skip_sequence("Ferment Sequence", None, Checked).await.map(drop),
        spark.patch("Heat PID", &[("enabled", "false")], Checked).await.map(drop),
    ];
    assert!(
        outcomes.iter().all(|outcome| matches!(outcome, Err(Error::OutcomeUnknown(_)))),
        "{outcomes:?}"
    );
    assert_eq!(*seen.lock().unwrap(), [13, 14, 30, 12, 12, 12, 12, 12]);
}

#[tokio::test(start_paused = true)]
async fn late_and_reordered_replies_find_their_requests() {
    let (host, _) = start(&[]);
    let host =
        host.with_faults("reorder=0.3,duplicate=0.2,drop=0.05,max-delay=3s,seed=1".parse().ok());
    let spark = Client::new(host, Settings::default().with_window(8).with_retries(12).with_seed(1));
    let ids = (100..115).cycle().take(300).map(BlockId);
    let blocks = join_all(ids.clone().map(|id| spark.read(id))).await;
    assert!(blocks.into_iter().map(|block| block.unwrap().id()).eq(ids));
    assert!(spark.stats().strays > 0);
}

#[tokio::test(start_paused = true)]
async fn names_that_another_client_swapped_are_noticed() {
    let (host, spark) = start(&[]);
    let other = Client::new(host, Settings::default());
    assert_eq!(value(&spark, "Heat PID", "kp").await, 20.0);
    other.rename("Heat PID", "Old PID", Checked).await.unwrap();
    other.rename("Cool PID", "Heat PID", Checked).await.unwrap();
    assert_eq!(value(&spark, "Heat PID", "kp").await, -20.0);
}

#[tokio::test(start_paused = true)]
async fn a_read_all_that_overflows_is_read_one_by_one() {
    let (host, spark) = start(&["buffer=900"]);
    assert_eq!(spark.read_all(ReadMode::Default).await.unwrap().len(), 17);
    assert_eq!(host.with(|sim, _| sim.count(Opcode::BlockRead)), 17);
}

#[tokio::test(start_paused = true)]
async fn blocks_that_come_with_an_error_are_no_answer() {
    let spark = Rigged::start(&[], |sim, request, peer, wire| {
        request.opcode() == Opcode::BlockReadAll
            && reply(&Response { error: 23, ..sim.execute(request, wire) }, peer, wire)
    });
    assert!(spark.backup().await.unwrap_err().to_string().contains("STORAGE_CRC_ERROR"));
}

#[tokio::test(start_paused = true)]
async fn another_controller_or_a_newer_schema_is_not_written_to() {
    let disable = || Payload::from_block(&pid::Block::default()).named(BlockId(111), "");
    let (host, spark) = start(&[]);
    assert!(
        spark
            .with_device_id("abc")
            .write(disable(), Force)
            .await
            .unwrap_err()
            .to_string()
            .contains("not `abc`")
    );
    assert_eq!(host.with(|sim, _| sim.count(Opcode::BlockWrite)), 0);

    let (_, spark) = start(&["proto=12345678", "proto-date=2026-02-25"]);
    assert!(matches!(spark.write(disable(), Checked).await, Err(Error::Guarded(_))));
    spark.write(disable(), Force).await.unwrap();
    spark
        .with_schema("12345678", Schema::builtin().clone())
        .write(disable(), Checked)
        .await
        .unwrap();
}
