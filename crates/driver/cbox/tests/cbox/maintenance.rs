use std::sync::{
    Arc,
    atomic::{AtomicU32, Ordering::Relaxed},
};

use wirestack_cbox::{Backup, Opcode, Response};
use wirestack_driver_cbox::{Client, Error, Irreversible, Result, Safety::Checked, Settings};

use crate::{Rigged, reply, start, value};

const MASH: &str = r#"{"blocks": [
    {"id": "Run", "nid": 100, "type": "Sequence", "data": {"enabled": true, "instructions": ["SET_DIGITAL target=Pump, setting=on", "WAIT"]}},
    {"id": "Pump", "nid": 101, "type": "DigitalActuator", "data": {"hwDevice<>": "SparkPins", "storedState": 0,
        "constrainedBy": {"constraints": [{"minOff[minute]": 5}]}}},
    {"id": "SparkPins", "nid": 19, "type": "Spark3Pins", "data": {"enableIoSupply5V": true}},
    {"id": "DisplaySettings", "nid": 7, "type": "DisplaySettings", "data": {"name": "Mash"}}
]}"#;

/// The outcome, and the state that was saved first.
async fn restore(spark: &Client, backup: &Backup) -> (Result<()>, Option<Backup>) {
    let mut saved = None;
    let save = |present: &Backup| {
        saved = Some(present.clone());
        Ok(())
    };
    let outcome = async {
        spark.plan_restore(backup, Checked).await?.apply(Irreversible, save, |_, _| {}).await
    }
    .await;
    (outcome, saved)
}

#[tokio::test(start_paused = true)]
async fn backup_restore_backup_gives_the_same_blocks() {
    let first = start(&[]).1.backup().await.unwrap();
    let (_, spark) = start(&["preset=empty"]);
    restore(&spark, &first.to_string().parse().unwrap()).await.0.unwrap();
    assert_eq!(spark.backup().await.unwrap().blocks(), first.blocks());

    let (outcome, saved) = restore(&start(&["platform=p1"]).1, &first).await;
    assert!(outcome.unwrap_err().to_string().contains("no Variables block") && saved.is_none());
}

#[tokio::test(start_paused = true)]
async fn an_old_backup_keeps_its_links_and_constraints() {
    let (_, spark) = start(&[]);
    let plan = spark.plan_restore(&MASH.parse().unwrap(), Checked).await.unwrap();
    assert_eq!(plan.steps().last().unwrap().name(), "Run");
    assert!(
        plan.warnings()[0].contains("SparkPins")
            && plan.warnings()[1].contains("`Run` would start")
    );
    plan.apply(Irreversible, |_| Ok(()), |_, _| {}).await.unwrap();
    assert_eq!(value(&spark, "Pump", "hwDevice").await, "19");
    assert_eq!(value(&spark, "Pump", "constraints/minOff/duration").await, 300.0);
    assert_eq!(value(&spark, "Pump", "state").await, "STATE_ACTIVE");
}

#[tokio::test(start_paused = true)]
async fn nothing_is_touched_unless_the_present_state_was_saved() {
    let (host, spark) = start(&[]);
    let plan = spark.plan_restore(&MASH.parse().unwrap(), Checked).await.unwrap();
    assert!(plan.apply(Irreversible, |_| Err(Error::input("disk full")), |_, _| {}).await.is_err());
    assert_eq!(host.with(|sim, _| crate::changes(sim)), 0);
}

#[tokio::test(start_paused = true)]
async fn a_refused_or_altered_block_is_rolled_back() {
    for is_refused in [true, false] {
        let spark = Rigged::start(&[], move |sim, request, peer, wire| {
            let Some(pump) = request.payload.clone().filter(|block| block.name == "Pump") else {
                return false;
            };
            let emptied = wirestack_cbox::Request {
                payload: Some(wirestack_cbox::Payload { content: String::new(), ..pump }),
                ..request.clone()
            };
            let response = if is_refused {
                Response { msg_id: request.msg_id, error: 4, ..Default::default() }
            } else {
                sim.execute(&emptied, wire)
            };
            reply(&response, peer, wire)
        });
        let (outcome, saved) = restore(&spark, &MASH.parse().unwrap()).await;
        assert!(outcome.unwrap_err().to_string().contains("rolled back: block `Pump`"));
        assert_eq!(spark.backup().await.unwrap().blocks(), saved.unwrap().blocks());
    }
}

#[tokio::test(start_paused = true)]
async fn a_cut_at_any_step_never_loses_the_saved_state() {
    let (original, mash) = (start(&[]).1.backup().await.unwrap(), MASH.parse().unwrap());
    for (outage, is_carried_out) in [(1, true), (1, false), (1000, true)] {
        for step in 0.. {
            let count = Arc::new(AtomicU32::new(0));
            let counter = count.clone();
            let spark = Rigged::start(&[], move |sim, request, _, wire| {
                let is_cut = (step..step + outage).contains(&counter.fetch_add(1, Relaxed));
                if is_cut {
                    is_carried_out.then(|| sim.execute(request, wire));
                    wire.hang_up();
                }
                is_cut
            });
            let (outcome, saved) = restore(&spark, &mash).await;
            if count.swap(u32::MAX / 2, Relaxed) <= step {
                assert!(step > 8);
                break;
            }
            assert!(
                outcome.is_ok() || outage > 1,
                "a short cut at step {step} is ridden out: {outcome:?}"
            );
            if let Some(saved) = saved {
                restore(&spark, &saved).await.0.unwrap();
            }
            assert_eq!(spark.backup().await.unwrap().blocks(), original.blocks(), "step {step}");
        }
    }
}

#[tokio::test(start_paused = true)]
async fn an_image_crosses_a_bad_line_whole() {
    let image: Vec<u8> = (0..300_000u32).map(|index| (index % 251) as u8).collect();
    let (host, _) = start(&["platform=p1"]);
    let spark = Client::new(
        host.clone().with_faults("flip=0.03,drop=0.02,split=0.2,seed=2".parse().ok()),
        Settings::default().with_seed(1),
    );
    let after = spark.flash(&image, Irreversible, |_, _| {}).await.unwrap();
    assert_eq!(after.reset_data.name(), Some("FIRMWARE_UPDATE_SUCCESS"));
    assert!(host.with(|sim, _| sim.image() == image));
}

#[tokio::test(start_paused = true)]
async fn a_controller_left_in_update_mode_can_still_be_flashed() {
    let (host, spark) = start(&["platform=photon"]);
    spark.begin_update(Irreversible).await.unwrap();
    crate::wait(1).await;
    assert!(spark.read("Mutex").await.unwrap_err().to_string().contains("waiting for firmware"));
    spark.flash(b"image", Irreversible, |_, _| {}).await.unwrap();
    assert!(host.with(|sim, _| sim.image() == b"image"));
}

#[tokio::test(start_paused = true)]
async fn a_spark_4_is_handed_a_url() {
    let (host, spark) = start(&[]);
    let spark = spark.with_web_server(host.clone());
    assert!(spark.flash(b"image", Irreversible, |_, _| {}).await.unwrap_err().is_input());
    spark.flash_url("http://127.0.0.1/esp32.bin", Irreversible).await.unwrap();
    assert!(host.with(|sim, _| sim.image() == b"http://127.0.0.1/esp32.bin"));
}

#[tokio::test(start_paused = true)]
async fn a_backup_is_whole_though_its_reply_lost_or_repeated_chunks() {
    let whole = start(&[]).1.backup().await.unwrap();
    let spark = Rigged::start(&[], |sim, request, peer, wire| {
        if request.opcode() != Opcode::BlockReadAll {
            return false;
        }
        let mut response = sim.execute(request, wire);
        response.payload.truncate(4);
        response.payload.extend_from_within(..2);
        reply(&response, peer, wire)
    });
    assert_eq!(spark.backup().await.unwrap().blocks(), whole.blocks());
}

#[tokio::test(start_paused = true)]
async fn a_block_that_cannot_be_read_fails_the_backup_and_the_restore() {
    let spark = Rigged::start(&[], |sim, request, peer, wire| {
        let mut response = match request.opcode() {
            Opcode::BlockReadAll | Opcode::BlockRead => sim.execute(request, wire),
            _ => return false,
        };
        response.payload.retain(|block| block.name != "Mutex");
        response.error = if response.payload.is_empty() { 23 } else { 0 };
        reply(&response, peer, wire)
    });
    assert!(spark.backup().await.unwrap_err().to_string().contains("`Mutex` is listed"));
    let (outcome, saved) = restore(&spark, &MASH.parse().unwrap()).await;
    assert!(outcome.is_err() && saved.is_none());
}

#[tokio::test(start_paused = true)]
async fn an_old_file_is_repaired_and_its_losses_are_named() {
    let file = |date: &str| {
        let text = format!(
            r#"{{"firmware": {{"proto_date": "{date}"}}, "blocks": [
            {{"id": "Tank", "nid": 100, "type": "SetpointSensorPair", "data": {{"settingEnabled": true}}}},
            {{"id": "Lock", "nid": 101, "type": "Mutex", "data": {{"differentActuatorWait[second]": 60}}}},
            {{"id": "Heat", "nid": 102, "type": "ActuatorPwm", "data": {{"desiredSetting": 40, "value": 3}}}},
            {{"id": "Job", "nid": 103, "type": "Sequence", "data": {{"instructions":
                ["SET_SETPOINT target=Tank", "WAIT_UNTIL time=None", "WAIT_UNTIL time=0", "WAIT_DURATION"]}}}}]}}"#
        );
        text.parse::<Backup>().unwrap()
    };
    let (_, spark) = start(&["preset=empty"]);
    let plan = spark.plan_restore(&file("2024-07-07"), Checked).await.unwrap();
    let warnings = plan.warnings().join("\n");
    for named in [
        "`differentActuatorWait` = 60",
        "`desiredSetting` = 40\n",
        "line 1 was",
        "line 2 was",
        "line 4 was",
    ] {
        assert!(warnings.contains(named), "{warnings}");
    }
    plan.apply(Irreversible, |_| Ok(()), |_, _| {}).await.unwrap();
    assert_eq!(value(&spark, "Tank", "enabled").await, true);
    assert_eq!(
        value(&spark, "Job", "instructions/0").await,
        "SET_SETPOINT target=Tank, setting=0.0C"
    );
    for other in ["2024-02-29", "2026-10-12"] {
        assert!(spark.plan_restore(&file(other), Checked).await.unwrap_err().is_input());
    }
}
