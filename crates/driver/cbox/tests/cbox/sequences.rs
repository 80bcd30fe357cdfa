//! The first five tests are the functional requirements of the Sequence variables specification.

use wirestack_cbox::Opcode;
use wirestack_driver_cbox::{
    Client, Error,
    Safety::{Checked, Force},
    Settings,
    sequence::{Fault, Name, Script, Status, Value},
};
use wirestack_plugin::json;

use crate::{start, value, wait};

const VARIABLES: &str = "Ferment Variables";

fn change(name: &str, typed: &str) -> [(Name, Option<Value>); 1] {
    [(name.parse().unwrap(), Value::infer(typed, None).ok())]
}

/// An empty `typed` removes the variable.
async fn set(spark: &Client, name: &str, typed: &str) {
    spark.set_variables(VARIABLES, &change(name, typed), Force).await.unwrap();
}

async fn run(spark: &Client, name: &str, lines: &[&str]) {
    let data = json!({"enabled": true, "instructions": lines, "variablesId": spark.names().await.unwrap().id(VARIABLES).map(|id| id.0)});
    spark.create_json(name, "Sequence", &data, Checked).await.unwrap();
}

async fn state(spark: &Client, name: &str) -> (Status, Option<Fault>) {
    spark.sequence(name).await.map(|state| (state.status, state.fault)).unwrap()
}

#[tokio::test(start_paused = true)]
async fn variables_are_found_by_a_readable_key() {
    let (_, spark) = start(&[]);
    set(&spark, "vessel", "Beer Setting").await;
    set(&spark, "crash-temp_2", "-1C").await;
    run(&spark, "Crash", &["SET_SETPOINT target=$vessel, setting=$crash-temp_2"]).await;
    assert_eq!(value(&spark, "Beer Setting", "setting").await, -1.0);
}

#[tokio::test(start_paused = true)]
async fn values_are_stored_on_the_controller() {
    let (host, spark) = start(&[]);
    set(&spark, "zero", "0C").await;
    set(&spark, "rest", "").await;
    host.with(|sim, wire| sim.power_cycle(wire));
    let variables = Client::new(host, Settings::default()).variables(VARIABLES).await.unwrap();
    assert_eq!(
        variables.iter().map(|(name, value)| format!("{name}={value}")).collect::<Vec<_>>(),
        ["primary=18.0C", "zero=0.0C"]
    );
}

#[tokio::test(start_paused = true)]
async fn sequences_share_variables() {
    let (_, spark) = start(&[]);
    run(&spark, "One", &["SET_SETPOINT target='Beer Setting', setting=$primary"]).await;
    run(&spark, "Two", &["SET_SETPOINT target='Fridge Setting', setting=$primary"]).await;
    assert_eq!(
        [
            value(&spark, "Beer Setting", "setting").await,
            value(&spark, "Fridge Setting", "setting").await
        ],
        [18.0, 18.0]
    );
}

#[tokio::test(start_paused = true)]
async fn variables_change_without_a_change_to_the_sequence() {
    let (host, spark) = start(&[]);
    run(&spark, "Hold", &["SET_SETPOINT target='Beer Setting', setting=$hold", "RESTART"]).await;
    for degrees in [12.0, 4.0] {
        set(&spark, "hold", &format!("{degrees}C")).await;
        wait(3).await;
        assert_eq!(value(&spark, "Beer Setting", "setting").await, degrees);
    }
    assert_eq!(host.with(|sim, _| sim.count(Opcode::BlockWrite)), 2);
}

#[tokio::test(start_paused = true)]
async fn variables_come_change_and_go_while_a_sequence_runs() {
    let (_, spark) = start(&[]);
    run(&spark, "Rest", &["WAIT_DURATION duration=$pause"]).await;
    assert_eq!(state(&spark, "Rest").await, (Status::Error, Some(Fault::UndefinedVariable)));
    for (typed, fault) in [
        ("65C", Some(Fault::InvalidVariable)),
        ("10m", None),
        ("", Some(Fault::UndefinedVariable)),
        ("100s", None),
    ] {
        set(&spark, "pause", typed).await;
        wait(20).await;
        assert_eq!(
            state(&spark, "Rest").await,
            (if fault.is_some() { Status::Error } else { Status::Wait }, fault)
        );
    }
    wait(21).await;
    assert_eq!(state(&spark, "Rest").await, (Status::End, None), "no edit restarted the wait");
}

#[tokio::test(start_paused = true)]
async fn a_spark_3_has_no_variables() {
    let (_, spark) = start(&["platform=p1"]);
    assert!(
        spark
            .create_json("Mine", "Variables", &json!({}), Checked)
            .await
            .unwrap_err()
            .to_string()
            .contains("BLOCK_NOT_CREATABLE")
    );
    run(&spark, "Rest", &["WAIT_DURATION duration=$pause"]).await;
    assert_eq!(state(&spark, "Rest").await, (Status::Error, Some(Fault::VariablesNotSupported)));
}

#[tokio::test(start_paused = true)]
async fn a_change_of_type_has_to_be_forced() {
    assert!(matches!(
        start(&[]).1.set_variables(VARIABLES, &change("primary", "1h"), Checked).await,
        Err(Error::Guarded(_))
    ));
}

#[tokio::test(start_paused = true)]
async fn a_push_says_whether_the_position_is_kept() {
    let (_, spark) = start(&[]);
    run(&spark, "Brew", &["# one", "# two", "WAIT_DURATION duration=1h"]).await;
    wait(100).await;
    let push = async |text| {
        let (state, is_kept) = spark
            .push_sequence("Brew", &Script::parse(text).instructions().unwrap(), Checked)
            .await
            .unwrap();
        (is_kept, state.index, state.elapsed.as_secs())
    };
    assert_eq!(push("#\n#\nWAIT_DURATION duration=2h").await, (true, 2, 100));
    assert_eq!(spark.enable_sequence("Brew", false, Checked).await.unwrap().status, Status::Paused);
    assert_eq!(push("WAIT").await, (false, 0, 0));
    assert_eq!(spark.skip_sequence("Brew", None, Checked).await.unwrap().index, 1);
    assert!(spark.skip_sequence("Brew", None, Checked).await.unwrap_err().is_input());
}

#[tokio::test(start_paused = true)]
async fn progress_reaches_the_flash_after_a_minute() {
    let (host, spark) = start(&[]);
    run(&spark, "Brew", &["WAIT_DURATION duration=10", "WAIT"]).await;
    for (seconds, index) in [(30, 0), (80, 1)] {
        wait(seconds).await;
        host.with(|sim, wire| sim.power_cycle(wire));
        assert_eq!(spark.sequence("Brew").await.unwrap().index, index);
    }
}
