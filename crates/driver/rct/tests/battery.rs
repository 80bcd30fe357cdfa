//! Battery control against the simulator, on paused time.

use std::{sync::Arc, time::Duration};

use tempfile::TempDir;
use tokio::time::{Instant, sleep, timeout};
use wirestack_driver_rct::{
    Client, Error, Settings, Stop, Value,
    battery::{Battery, Ending, Order, Status},
    codec::{Oid, Table},
    sim::Inverter,
};
use wirestack_plugin::{Device, Endpoint, Safety};
use wirestack_transport::sim::Host;

const NIGHT: &str = "time=2026-06-21T01:00";

/// Settings that are all other than the defaults, so that putting back defaults would show.
const OWNERS: [(&str, Value); 7] = [
    ("power_mng.soc_strategy", Value::Integer(3)),
    ("power_mng.battery_power_extern", Value::Float(43.25)),
    ("power_mng.use_grid_power_enable", Value::Bool(false)),
    ("power_mng.soc_max", Value::Float(0.93)),
    ("power_mng.soc_charge", Value::Float(0.09)),
    ("power_mng.soc_min", Value::Float(0.11)),
    ("power_mng.soc_min_island", Value::Float(0.1)),
];

fn oid(name: &str) -> Oid {
    Table::builtin().resolve(name).unwrap().oid()
}

fn order(text: &str) -> Order {
    text.parse().unwrap()
}

struct Rig {
    host: Host<Inverter>,
    folder: TempDir,
}

impl Rig {
    fn new(options: &[&str]) -> Self {
        let host = Host::new(Inverter::new(options).unwrap())
            .with_faults("delay=1,max-delay=50ms".parse().ok());
        let rig = Self { host, folder: tempfile::tempdir().unwrap() };
        OWNERS.iter().for_each(|(name, value)| rig.set(name, value));
        rig
    }

    fn set(&self, name: &str, value: &Value) {
        let payload = Table::builtin().resolve(name).unwrap().data_type().encode(value).unwrap();
        self.host.with(|inverter, _| inverter.set(oid(name), payload));
    }

    fn held(&self, name: &str) -> Option<Value> {
        self.host.with(|inverter, _| inverter.stored(oid(name)))
    }

    /// As a newly started program would have it.
    fn battery(&self) -> Battery {
        let client = Client::new(self.host.clone(), Settings::default());
        Battery::new(client).with_journal(self.folder.path().join("journal.json"))
    }

    /// The same for a program that knows no protocol.
    fn device(&self) -> Box<dyn Device> {
        let url =
            format!("rct://roof?journal={}", self.folder.path().join("journal.json").display());
        let endpoint = url.parse::<Endpoint>().unwrap();
        endpoint.with_transport(Arc::new(self.host.clone())).open().unwrap()
    }

    fn has_owners_settings(&self) -> bool {
        OWNERS.iter().all(|(name, value)| self.held(name).as_ref() == Some(value))
    }

    fn is_handed_back(&self) -> bool {
        self.has_owners_settings() && !self.folder.path().join("journal.json").exists()
    }

    async fn carry_out(&self, text: &str, stop: &Stop) -> Result<Ending, Error> {
        self.battery().take(order(text), stop).await?.run(stop).await
    }
}

#[tokio::test(start_paused = true)]
async fn each_mode_moves_the_charge_as_asked_and_hands_back() {
    for (text, ending, charge) in [
        ("hold", Ending::Time, 0.51),
        ("charge to=60% power=3kW", Ending::Target, 0.6),
        ("discharge to=49%", Ending::Target, 0.49),
    ] {
        let rig = Rig::new(&[NIGHT, "lose-writes=0.8"]);
        assert_eq!(rig.carry_out(text, &Stop::default()).await, Ok(ending));
        let found = rig.battery().charge().await.unwrap();
        assert!((found - charge).abs() < 0.004 && rig.is_handed_back(), "{text}: {found}");
    }
}

#[tokio::test(start_paused = true)]
async fn a_crash_or_a_stop_at_any_moment_ends_with_the_owners_settings() {
    let mut crashes_that_left_a_change = 0;
    for text in ["charge for=20s", "hold for=10s"] {
        // No step is shorter than this, so each is cut at least once.
        for cut in (0..).map(|step| Duration::from_millis(100 * step)) {
            let rig = Rig::new(&[NIGHT, "lose-writes=0.8", "seed=1"]);
            if timeout(cut, rig.carry_out(text, &Stop::default())).await.is_ok() {
                break;
            }
            crashes_that_left_a_change += u32::from(!rig.has_owners_settings());
            rig.battery().hand_back().await.unwrap();
            assert!(rig.is_handed_back(), "{text}, cut at {cut:?}");

            let rig = Rig::new(&[NIGHT, "lose-writes=0.8", "seed=1"]);
            let stop = Stop::default();
            let _ = tokio::join!(rig.carry_out(text, &stop), async {
                sleep(cut).await;
                stop.request();
            });
            assert!(rig.is_handed_back(), "{text}, stopped at {cut:?}");
        }
    }
    assert!(crashes_that_left_a_change > 200);
}

#[tokio::test(start_paused = true)]
async fn stale_readings_end_a_charge_and_a_stalled_hand_back_goes_on() {
    let rig = Rig::new(&[NIGHT]);
    let stop = Stop::default();
    let control = rig.battery().take(order("charge"), &stop).await.unwrap();
    let start = Instant::now();
    for name in ["battery.soc", "inverter_sn"] {
        rig.host.with(|inverter, _| inverter.set(oid(name), []));
    }
    let (ending, ()) = tokio::join!(control.run(&stop), async {
        sleep(Duration::from_secs(600)).await;
        rig.set("inverter_sn", &Value::Text("SIM000000001".into()));
    });
    assert_eq!(ending, Ok(Ending::Stale));
    assert!(rig.is_handed_back() && start.elapsed() < Duration::from_secs(630));
}

#[tokio::test(start_paused = true)]
async fn one_journal_has_one_keeper_and_one_inverter() {
    let rig = Rig::new(&[NIGHT]);
    let stop = Stop::default();
    let control = rig.battery().take(order("hold"), &stop).await.unwrap();
    assert!(matches!(rig.battery().status().await, Ok(Status::Taken(_))));
    assert!(rig.carry_out("charge", &stop).await.unwrap_err().to_string().contains("in control"));
    let other = rig.battery();
    assert_eq!(
        tokio::join!(control.run(&stop), other.hand_back()),
        (Ok(Ending::Stopped), Ok(true))
    );

    drop(rig.battery().take(order("charge"), &stop).await.unwrap());
    assert!(matches!(rig.battery().status().await, Ok(Status::Abandoned(_))));
    rig.set("inverter_sn", &Value::Text("OTHER".into()));
    assert!(rig.battery().hand_back().await.unwrap_err().to_string().contains("SIM000000001"));
    rig.set("inverter_sn", &Value::Text("SIM000000001".into()));
    assert_eq!(rig.carry_out("hold for=5s", &stop).await, Ok(Ending::Time));
    assert!(rig.is_handed_back());
}

#[tokio::test(start_paused = true)]
async fn a_battery_that_is_busy_is_left_alone() {
    for (name, value, cause) in [
        ("battery.status2", 8, "calibration"),
        ("prim_sm.island_flag", 1, "grid"),
        ("power_mng.soc_strategy", 2, "another program"),
    ] {
        let rig = Rig::new(&[NIGHT]);
        rig.set(name, &Value::Integer(value));
        let error = rig.carry_out("hold", &Stop::default()).await.unwrap_err();
        assert!(error.is_input() && error.to_string().contains(cause), "{error}");
        assert_eq!(rig.held("power_mng.soc_min"), Some(Value::Float(0.11)));
    }
}

#[tokio::test(start_paused = true)]
async fn a_hold_goes_by_the_lower_tower() {
    let rig = Rig::new(&[NIGHT, "towers=2"]);
    rig.set("battery_placeholder[0].soc", &Value::Float(0.339));
    rig.set("battery.status2", &Value::Integer(1032));
    let _control = rig.battery().take(order("hold"), &Stop::default()).await.unwrap();
    assert_eq!(rig.held("power_mng.soc_min"), Some(Value::Float(0.33)));
}

#[tokio::test(start_paused = true)]
async fn a_reboot_ends_a_charge_whose_target_is_the_owners_own() {
    let rig = Rig::new(&[NIGHT]);
    let stop = Stop::default();
    let control = rig.battery().take(order("charge power=100W"), &stop).await.unwrap();
    OWNERS.iter().for_each(|(name, value)| rig.set(name, value));
    assert_eq!(control.run(&stop).await, Ok(Ending::Overruled));
}

#[tokio::test(start_paused = true)]
async fn a_setting_that_cannot_be_read_does_not_end_an_order() {
    let rig = Rig::new(&[NIGHT]);
    let stop = Stop::default();
    let control = rig.battery().take(order("charge power=100W for=5m"), &stop).await.unwrap();
    let flag = "power_mng.use_grid_power_enable";
    rig.host.with(|inverter, _| inverter.set(oid(flag), []));
    let (ending, ()) = tokio::join!(control.run(&stop), async {
        sleep(Duration::from_secs(280)).await;
        rig.set(flag, &Value::Bool(true));
    });
    assert_eq!(ending, Ok(Ending::Time));
}

#[tokio::test(start_paused = true)]
async fn a_write_of_a_saved_setting_ends_our_own_order_and_is_never_refused_for_anothers() {
    let rig = Rig::new(&[NIGHT]);
    let device = rig.device();
    let write = async |point, value| device.write(point, value, Safety::Checked).await;
    write("home.battery_mode", "hold").await.unwrap();
    assert!(write("power_mng.soc_max", "800%").await.is_err() && device.is_in_control());
    write("power_mng.soc_max", "80%").await.unwrap();
    assert_eq!(rig.battery().status().await, Ok(Status::Automatic));
    assert_eq!(rig.held("power_mng.soc_min"), Some(Value::Float(0.11)));
    assert_eq!(rig.held("power_mng.soc_max"), Some(Value::Float(0.8)));

    // This is how a watchdog stops the charge of a program that has crashed.
    drop(rig.battery().take(order("charge"), &Stop::default()).await.unwrap());
    write("power_mng.soc_strategy", "4").await.unwrap();
    assert_eq!(rig.held("power_mng.soc_strategy"), Some(Value::Integer(4)));
}

#[tokio::test(start_paused = true)]
async fn a_keeper_that_has_lost_the_inverter_lets_another_program_hand_back() {
    // The inverter moves to a new address, and something else answers at the old one.
    let old = Rig::new(&[NIGHT]);
    let stop = Stop::default();
    let control = old.battery().take(order("hold for=10s"), &stop).await.unwrap();
    let moved = Rig { host: Rig::new(&[NIGHT]).host, folder: old.folder };
    moved.set("power_mng.soc_min", &Value::Float(0.5));
    old.host.with(|inverter, _| inverter.set(oid("inverter_sn"), []));

    let recovery = async {
        sleep(Duration::from_secs(60)).await;
        moved.device().hand_back().await
    };
    let both =
        timeout(Duration::from_secs(600), async { tokio::join!(control.run(&stop), recovery) });
    let (ending, recovered) = both.await.unwrap();
    assert!(matches!(ending, Err(Error::OutcomeUnknown(_))), "{ending:?}");
    assert!(recovered.is_ok() && moved.is_handed_back());
}
