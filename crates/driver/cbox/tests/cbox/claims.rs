//! Claims, timeouts and the clock.

use wirestack_driver_cbox::{Error, Safety::Checked, sequence::Timestamp};
use wirestack_plugin::{Json, json};

use crate::{start, value, wait};

#[tokio::test(start_paused = true)]
async fn a_released_block_stays_off_until_it_is_set_again() {
    for (claimer, block) in [("Fridge Profile", "Fridge Setting"), ("Heat PID", "Heat PWM")] {
        let (host, spark) = start(&[]);
        spark
            .patch("Fridge Profile", &[("start", "now"), ("enabled", "true")], Checked)
            .await
            .unwrap();
        spark.patch(block, &[("storedSetting", "7")], Checked).await.unwrap();
        assert_eq!(value(&spark, block, "claimedBy").await, claimer);
        assert_ne!(value(&spark, block, "setting").await, 7.0);

        spark.patch(claimer, &[("enabled", "false")], Checked).await.unwrap();
        host.with(|sim, wire| sim.power_cycle(wire));
        assert_eq!(value(&spark, block, "setting").await, Json::Null);
        spark.patch(block, &[("storedSetting", "7")], Checked).await.unwrap();
        assert_eq!(value(&spark, block, "setting").await, 7.0);
    }
}

#[tokio::test(start_paused = true)]
async fn an_external_sensor_times_out() {
    let (_, spark) = start(&[]);
    let data = json!({"enabled": true, "timeout": "1m", "setting": 19});
    spark.create_json("Float", "TempSensorExternal", &data, Checked).await.unwrap();
    for _ in 0..2 {
        wait(59).await;
        assert_eq!(value(&spark, "Float", "value").await, 19.0);
        wait(2).await;
        assert_eq!(value(&spark, "Float", "value").await, Json::Null);
        spark.patch("Float", &[("setting", "19")], Checked).await.unwrap();
    }
}

#[tokio::test(start_paused = true)]
async fn a_profile_needs_a_clock_which_can_be_set_once() {
    const NOON: Timestamp = Timestamp(1_782_043_200);
    let (_, spark) = start(&["clock=false"]);
    let profile = [("start", "2026-06-21T12:00:00Z"), ("enabled", "true")];
    spark.patch("Fridge Profile", &profile, Checked).await.unwrap();
    assert_eq!(spark.clock().await, Ok(None));
    assert_eq!(value(&spark, "Fridge Profile", "setting").await, Json::Null);
    spark.set_clock(NOON, Checked).await.unwrap();
    assert_eq!(value(&spark, "Fridge Setting", "setting").await, 18.0);
    assert!(matches!(
        spark.set_clock(Timestamp(NOON.0 + 60), Checked).await,
        Err(Error::Different(_))
    ));
}
