//! Changing only what differs.

use std::collections::{BTreeMap, BTreeSet};

use wirestack_cbox::{Backup, BlockId, Opcode, Request, Schema, Translator};
use wirestack_driver_cbox::{
    ApplyOptions, ChangeKind, Client, Irreversible, Restore, Result, Safety::Checked, Stop,
};
use wirestack_plugin::{Json, json};

use crate::{Rigged, changes, start, value, wait};

const SEQUENCE: &str = "Ferment Sequence";
const DAY: u64 = 86_400;

async fn run(plan: Result<Restore>) -> Result<()> {
    plan?.apply(Irreversible, |_| Ok(()), |_, _| {}).await
}

async fn apply(spark: &Client, file: &Backup, prunes: bool) -> Result<()> {
    run(spark.plan_apply(file, &ApplyOptions::default().pruning(prunes), Checked).await).await
}

fn edited(backup: &Backup, old: &str, new: &str) -> Backup {
    assert!(backup.to_string().contains(old));
    backup.to_string().replace(old, new).parse().unwrap()
}

/// Some of a pool of names, with random ids, types, values and links. Those can go round in circles.
fn random_setup(rng: &mut fastrand::Rng) -> Backup {
    const TYPES: [&str; 7] = [
        "TempSensorMock",
        "TempSensorCombi",
        "SetpointSensorPair",
        "Pid",
        "ActuatorPwm",
        "Variables",
        "Sequence",
    ];
    let mut names = ["A", "B", "C", "D", "E", "F", "G", "H"];
    let mut ids = [100, 101, 102, 103, 104, 105, 106, 107];
    rng.shuffle(&mut names);
    rng.shuffle(&mut ids);
    let names = &names[..rng.usize(..=8)];
    let block = |(name, id): (&&str, u32)| {
        // Mostly a name has the same type in every setup.
        let kind = TYPES[if rng.bool() || rng.bool() {
            usize::from(name.as_bytes()[0])
        } else {
            rng.usize(..)
        } % 7];
        let [one, other] = [(); 2].map(|()| names[rng.usize(..names.len())]);
        let (number, flag) = (rng.u8(..3), rng.bool());
        let mut data = match kind {
            "TempSensorMock" => json!({"connected": flag, "setting": number}),
            "TempSensorCombi" => json!({"sensors": vec![one; number.into()]}),
            "SetpointSensorPair" => {
                json!({"enabled": flag, "sensorId": one, "storedSetting": number})
            }
            "Pid" => json!({"enabled": flag, "inputId": one, "outputId": other, "kp": number}),
            "ActuatorPwm" => {
                json!({"enabled": flag, "constraints": {"max": {"enabled": true, "value": number}}})
            }
            "Variables" => json!({"variables": {one: {"link": other}, "t": {"temp": number}}}),
            _ => {
                json!({"enabled": flag, "variablesId": one, "instructions": ["WAIT", format!("ENABLE target={other}")]})
            }
        };
        data.as_object_mut().unwrap().retain(|key, _| key == "instructions" || rng.u8(..5) > 0);
        json!({"id": name, "nid": id, "type": kind, "data": data})
    };
    let device = json!({"device_id": names.len().is_multiple_of(2).then_some("c0ffee00cafe")});
    json!({"device": device, "blocks": names.iter().zip(ids).map(block).collect::<Vec<_>>()})
        .to_string()
        .parse()
        .unwrap()
}

/// The type and the data of each block, by name.
async fn by_name(spark: &Client) -> BTreeMap<String, Json> {
    let backup = spark.backup().await.unwrap();
    let entry = |block: &Json| (block["id"].to_string(), json!([block["type"], block["data"]]));
    backup.blocks().iter().map(entry).collect()
}

/// A simulator that fails the test if a request ever finds a link that leads nowhere.
fn watched_for_dangling_links(options: &[&str]) -> Client {
    let is_2026 = options.contains(&"proto=5bab8b2d");
    let schema = if is_2026 { Schema::presence() } else { Schema::builtin() };
    Rigged::start(options, move |sim, _, _, wire| {
        let read_all =
            Request { opcode: Opcode::BlockReadAll.into(), mode: 1, ..Request::default() };
        let blocks = schema.import_response(sim.execute(&read_all, wire)).payload;
        let ids: BTreeSet<_> = blocks.iter().map(|block| block.id()).collect();
        for block in &blocks {
            assert!(Translator::new(schema.clone()).links(block).is_subset(&ids), "{block:?}");
        }
        false
    })
}

#[tokio::test(start_paused = true)]
async fn a_pruning_apply_gives_the_file_and_a_second_one_writes_nothing() {
    for seed in 0..150 {
        let options =
            ["preset=empty", if seed % 2 == 0 { "proto=a58d8532" } else { "proto=5bab8b2d" }];
        let mut rng = fastrand::Rng::with_seed(seed);
        let [a, b] = [(); 2].map(|()| random_setup(&mut rng));
        let (_, fresh) = start(&options);
        run(fresh.plan_restore(&b, Checked).await).await.unwrap();

        let spark = watched_for_dangling_links(&options);
        apply(&spark, &a, true).await.unwrap();
        apply(&spark, &b, true).await.unwrap_or_else(|error| panic!("seed {seed}: {error}"));
        assert_eq!(by_name(&spark).await, by_name(&fresh).await, "seed {seed}");

        let (host, spark) = start(&options);
        apply(&spark, &a, true).await.unwrap();
        apply(&spark, &b, true).await.unwrap();
        let before = host.with(|sim, _| changes(sim));
        apply(&spark, &b, true).await.unwrap();
        assert_eq!(host.with(|sim, _| changes(sim)), before, "seed {seed}");
        assert!(spark.diff(&b, &ApplyOptions::default()).await.unwrap().is_empty());

        apply(&spark, &a, true).await.unwrap();
        run(spark.plan_restore(&b, Checked).await).await.unwrap();
        assert_eq!(
            spark.backup().await.unwrap().blocks(),
            fresh.backup().await.unwrap().blocks(),
            "seed {seed}"
        );
    }
}

#[tokio::test(start_paused = true)]
async fn one_number_takes_one_write_and_the_wait_goes_on() {
    let (host, spark) = start(&["logs=false"]);
    spark.enable_sequence(SEQUENCE, true, Checked).await.unwrap();
    wait(DAY).await;
    let file = spark.backup().await.unwrap();
    for restores in [true, false] {
        spark.patch("Heat PID", &[("kp", "25")], Checked).await.unwrap();
        let before = host.with(|sim, _| changes(sim));
        match restores {
            true => run(spark.plan_restore(&file, Checked).await).await.unwrap(),
            false => apply(&spark, &file, true).await.unwrap(),
        }
        assert_eq!(host.with(|sim, _| changes(sim)), before + 1);
        assert_eq!(value(&spark, "Heat PID", "kp").await, 20.0);
        assert!(spark.sequence(SEQUENCE).await.unwrap().elapsed.as_secs() >= DAY);
    }

    wait(7 * DAY).await;
    let plan = spark.plan_restore(&file, Checked).await.unwrap();
    assert!(plan.warnings()[0].contains("`Ferment Sequence` would move from line 5 to line 3"));
    apply(&spark, &edited(&file, "setting=2.0C", "setting=3C"), false).await.unwrap();
    let state = spark.sequence(SEQUENCE).await.unwrap();
    assert!(state.index == 4 && state.elapsed.as_secs() > DAY / 2 && state.is_enabled);
}

#[tokio::test(start_paused = true)]
async fn a_new_name_is_a_rename_but_a_strangers_id_is_not() {
    let (_, spark) = start(&["logs=false"]);
    let file = edited(&spark.backup().await.unwrap(), "Beer Sensor", "Wort Sensor");
    let plan = spark.plan_apply(&file, &ApplyOptions::default(), Checked).await.unwrap();
    assert_eq!(
        plan.changes().iter().map(|change| change.kind).collect::<Vec<_>>(),
        [ChangeKind::Rename]
    );

    let mash: Backup = include_str!("../../../../../examples/mash.json")
        .replace("Pins", "Plugs")
        .replace("MockPlugs", "MockPins")
        .parse()
        .unwrap();
    apply(&spark, &mash, false).await.unwrap();
    assert_eq!(spark.read(BlockId(100)).await.unwrap().name(), "Fridge Sensor");
    assert_eq!(value(&spark, "Mash Setpoint", "sensorId").await, "Mash Sensor");
}

#[tokio::test(start_paused = true)]
async fn without_pruning_nothing_is_removed_and_a_filter_leaves_no_link_dangling() {
    let (_, spark) = start(&["logs=false"]);
    let file: Backup = r#"{"blocks": [
        {"id": "Heat PID", "nid": 500, "type": "Pid", "data": {"kp": 5, "inputId": "Beer Setting"}},
        {"id": "Ferment Variables", "nid": 501, "type": "Variables", "data": {"variables": {"new": {"temp": 0}}}}]}"#
        .parse()
        .unwrap();
    apply(&spark, &file, false).await.unwrap();
    assert_eq!(value(&spark, "Heat PID", "ti").await, 7200);
    assert_eq!(spark.variables("Ferment Variables").await.unwrap().iter().count(), 3);

    let only_mutex = ApplyOptions::default().pruning(true).only(|name| name == "Mutex");
    let refusal = spark.plan_apply(&file, &only_mutex, Checked).await.unwrap_err();
    assert!(refusal.to_string().contains("`Cool Actuator` uses it"), "{refusal}");
}

#[tokio::test(start_paused = true)]
async fn an_interrupt_at_any_step_puts_everything_back() {
    let mash: Backup = include_str!("../../../../../examples/mash.json").parse().unwrap();
    for restores in [true, false] {
        for step in 1.. {
            let (_, spark) = start(&["logs=false"]);
            spark.enable_sequence(SEQUENCE, true, Checked).await.unwrap();
            wait(90).await;
            let before = spark.backup().await.unwrap();
            let plan = match restores {
                true => spark.plan_restore(&mash, Checked).await,
                false => {
                    spark.plan_apply(&mash, &ApplyOptions::default().pruning(true), Checked).await
                }
            };
            let stop = Stop::default();
            let interrupt = |done, _| {
                if done == step {
                    stop.request()
                }
            };
            let plan = plan.unwrap().with_stop(stop.clone());
            let Err(error) = plan.apply(Irreversible, |_| Ok(()), interrupt).await else {
                assert!(step > 15);
                break;
            };
            assert!(error.to_string().contains("rolled back: it was interrupted"), "{error}");
            assert_eq!(spark.backup().await.unwrap().blocks(), before.blocks(), "step {step}");
            let has_timer = spark.sequence(SEQUENCE).await.unwrap().elapsed.as_secs() >= 90;
            assert_eq!(error.to_string().contains("has started again"), !has_timer, "{error}");
        }
    }
}
