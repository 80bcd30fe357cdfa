//! The real Home Assistant, with an inverter and a Spark behind a gateway and Mosquitto.

use std::{
    io::{BufRead, BufReader, Write},
    path::{Path, PathBuf},
    process::{ChildStdout, Stdio},
};

use anyhow::{Context, Result, ensure};
use serde_json::{Value, json};

use super::{
    check, eventually, free_port,
    rig::{Broker, Gateway},
    value_of, wirestack,
};
use crate::shell::{Background, Run, command, root, target_dir};

const PACKAGES: &str = "homeassistant==2025.4.4 paho-mqtt==2.1.0";
const STRATEGY: &str = "select.roof_power_mng_soc_strategy_words";
const MODE: &str = "select.roof_home_battery_mode";
const CYCLES: &str = "sensor.roof_battery_cycles";
const DAILY: &str = "sensor.roof_energy_e_ac_day";

/// Installs Home Assistant into `target/`, and returns its Python.
fn install() -> Result<PathBuf> {
    let venv = target_dir().join("interop/home-assistant");
    if !venv.join("bin/pip").exists() {
        command(python_3_13()?, "-m venv").arg(&venv).run()?;
    }
    command(venv.join("bin/pip"), &format!("install --quiet {PACKAGES}")).run()?;
    Ok(venv.join("bin/python"))
}

fn python_3_13() -> Result<PathBuf> {
    let usual = || Some(std::env::home_dir()?.join(".pyenv"));
    let pyenv =
        std::env::var_os("PYENV_ROOT").map(PathBuf::from).or_else(usual).unwrap_or_default();
    let versions = std::fs::read_dir(pyenv.join("versions")).into_iter().flatten().flatten();
    let of_pyenv = versions.map(|version| version.path().join("bin/python3.13"));
    let mut candidates = ["python3.13".into()].into_iter().chain(of_pyenv);
    candidates
        .find(|python| command(python, "--version").read().is_ok())
        .context("Home Assistant needs Python 3.13, on the PATH or under pyenv")
}

struct HomeAssistant {
    process: Background,
    answers: BufReader<ChildStdout>,
}

impl HomeAssistant {
    fn start(python: &Path, folder: &Path, broker: &Broker) -> Result<Self> {
        let mut process = command(python, "-P")
            .arg(root().join("xtask/peers/home_assistant.py"))
            .arg(folder.join("home-assistant"))
            .args([broker.port, free_port()?].map(|port| port.to_string()))
            .stdin(Stdio::piped())
            .stdout(Stdio::piped())
            .start()?;
        let answers = BufReader::new(process.0.stdout.take().context("no output")?);
        let mut started = Self { process, answers };
        ensure!(started.read_line()?.trim() == "ready", "Home Assistant did not start");
        Ok(started)
    }

    fn read_line(&mut self) -> Result<String> {
        let mut line = String::new();
        self.answers.read_line(&mut line)?;
        Ok(line)
    }

    fn ask(&mut self, question: Value) -> Result<Value> {
        writeln!(self.process.0.stdin.as_ref().context("no input")?, "{question}")?;
        serde_json::from_str(&self.read_line()?).context("Home Assistant gave no answer")
    }

    fn states(&mut self) -> Result<Value> {
        self.ask(json!({"ask": "states"}))
    }

    /// Waits until the state of an entity suits. One that does not exist has the state `absent`.
    fn wait_for(&mut self, what: &str, entity: &str, suits: impl Fn(&str) -> bool) -> Result<()> {
        eventually(|| {
            let states = self.states()?;
            let state = states[entity]["state"].as_str().unwrap_or("absent");
            ensure!(suits(state), "{what}: {entity} is {state}");
            Ok(())
        })?;
        eprintln!("ok: {what}");
        Ok(())
    }

    fn select(&mut self, entity: &str, option: &str) -> Result<Value> {
        let data = json!({"entity_id": entity, "option": option});
        self.ask(
            json!({"ask": "call", "domain": "select", "service": "select_option", "data": data}),
        )
    }

    /// Stops it in good order, after checking that it has had nothing to complain of.
    fn stop(mut self) -> Result<()> {
        let complaints = self.ask(json!({"ask": "complaints"}))?;
        let complaints = complaints.as_array().into_iter().flatten().filter_map(Value::as_str);
        // These speak of the machine: a missing package, or a start that is slow.
        let is_unrelated = |line: &str| {
            let loggers = ["aiohttp_fast_zlib:", "homeassistant.setup:", "homeassistant.loader:"];
            loggers.iter().any(|logger| line.starts_with(logger))
        };
        let ours: Vec<_> = complaints.filter(|line| !is_unrelated(line)).collect();
        check("nothing that we sent drew a warning", ours, Vec::new())?;
        drop(self.process.0.stdin.take());
        self.process.0.wait()?;
        Ok(())
    }
}

fn is_number(state: &str, suits: impl Fn(f64) -> bool) -> bool {
    state.parse().is_ok_and(suits)
}

pub(super) fn run() -> Result<()> {
    let python = install()?;
    let folder = tempfile::tempdir()?;
    let folder = folder.path();
    let broker = Broker::mosquitto(folder, "")?;
    let mut home = HomeAssistant::start(&python, folder, &broker)?;
    let (_inverter, inverter) =
        Background::announced(&mut wirestack("sim rct --listen 0 -o time=2026-06-21T23:59:35"))?;
    let (_spark, spark) = Background::announced(&mut wirestack("sim cbox --listen 0"))?;
    let roof = |every: &str| {
        let writable = "['power_mng.soc_strategy', 'power_mng.soc_min', 'home.battery_mode']";
        format!(
            "{}client_id = 'attic'\n[[device]]\nname = 'roof'\nurl = '{inverter}'\nevery = '{every}'\nwritable = {writable}\n",
            broker.table()
        )
    };
    let cellar = format!(
        "[[device]]\nname = 'cellar'\nurl = '{spark}'\nevery = '500ms'\nwritable = ['Beer Setting/filter', 'Beer Setting/enabled']\n"
    );
    // A table as the first release took it.
    let listed = "[[device]]\nname = 'barn'\nurl = 'rct+sim://'\npoints = ['prim_sm.state', 'energy.e_grid_feed_*']\nwritable = ['power_mng.soc_strategy']\n";
    let gateway = Gateway::start(folder, "attic", &format!("{}{cellar}{listed}", roof("1s")))?;

    energy(&mut home)?;
    appearance(&mut home)?;
    controls(&mut home, &inverter)?;

    let sensor = "sensor.cellar_spare_value";
    wirestack(&format!("cbox create {spark} Spare TempSensorMock")).read()?;
    home.wait_for("a new block gets an entity", sensor, |state| state != "absent")?;
    wirestack(&format!("cbox delete {spark} Spare --yes")).read()?;
    home.wait_for("a deleted block loses it", sensor, |state| state == "absent")?;
    gateway.reload(&format!("{}{cellar}", roof("1s")))?;
    home.wait_for(
        "a device that a reload removes loses its entities",
        "sensor.barn_prim_sm_state",
        |state| state == "absent",
    )?;

    // From here on there is one poll, so a state can only come by being sent again.
    drop(gateway);
    home.wait_for("a killed gateway's entities are unavailable", CYCLES, |state| {
        state == "unavailable"
    })?;
    let _gateway =
        Gateway::start(folder, "attic", &roof("1h").replace(", 'power_mng.soc_min'", ""))?;
    home.wait_for("they recover when it restarts", CYCLES, |state| state == "412")?;
    for (what, entity) in [
        ("a control that is no longer writable is removed", "number.roof_power_mng_soc_min"),
        ("a device that was removed meanwhile is removed", "sensor.cellar_beer_sensor_value"),
    ] {
        home.wait_for(what, entity, |state| state == "absent")?;
    }
    home.stop()?;
    let mut home = HomeAssistant::start(&python, folder, &broker)?;
    home.wait_for("values come after Home Assistant restarts, with no poll", CYCLES, |state| {
        state == "412"
    })?;
    home.stop()
}

fn energy(home: &mut HomeAssistant) -> Result<()> {
    home.wait_for("the day's yield comes before midnight", DAILY, |state| {
        is_number(state, |wh| wh > 10_000.0)
    })?;
    home.wait_for("it restarts at midnight", DAILY, |state| is_number(state, |wh| wh < 100.0))?;
    let sums = home.ask(json!({"ask": "sums"}))?;
    ensure!(sums[DAILY].is_number(), "there are no statistics for {DAILY}: {sums}");
    // The house takes a few hundred watts, for less than a minute.
    let is_wrong = |sum: &Value| !sum.as_f64().is_some_and(|wh| (0.0..50.0).contains(&wh));
    let wrong: Vec<_> =
        sums.as_object().into_iter().flatten().filter(|(_, sum)| is_wrong(sum)).collect();
    check("the statistics across midnight are right", wrong, Vec::new())?;

    let counter = |name: &str| format!("sensor.roof_home_{name}_energy");
    let free = json!({"stat_cost": null, "entity_energy_price": null, "number_energy_price": null});
    let mut import = free.clone();
    import["stat_energy_from"] = counter("grid_import").into();
    let mut export = free;
    export["stat_energy_to"] = counter("grid_export").into();
    export["stat_compensation"] = Value::Null;
    let preferences = json!({
        "energy_sources": [
            {"type": "grid", "flow_from": [import], "flow_to": [export], "cost_adjustment_day": 0},
            {"type": "solar", "stat_energy_from": counter("solar"), "config_entry_solar_forecast": null},
            {"type": "battery", "stat_energy_from": counter("battery_discharge"), "stat_energy_to": counter("battery_charge")},
        ],
        "device_consumption": [{"stat_consumption": counter("house")}],
    });
    let issues = home.ask(json!({"ask": "energy_issues", "preferences": preferences}))?;
    check("the Energy dashboard accepts the six counters", issues, json!([]))
}

fn appearance(home: &mut HomeAssistant) -> Result<()> {
    let states = home.states()?;
    let entities = states.as_object().into_iter().flatten();
    let readable = entities.filter(|(id, entity)| {
        id.contains(".roof_")
            && !["unavailable", "unknown"].iter().any(|state| entity["state"] == *state)
    });
    check("the inverter has 40 or more readable entities", readable.count() >= 40, true)?;
    check(
        "they have titles",
        &states["sensor.roof_battery_soc"]["friendly_name"],
        &json!("roof Battery charge"),
    )?;
    let state = |entity: &str| states[entity]["state"].as_str().unwrap_or("absent");
    check(
        "a listed enum keeps its number, with its words beside it",
        [state("sensor.barn_prim_sm_state"), state("sensor.barn_prim_sm_state_words")],
        ["13", "Feed in"],
    )?;
    check(
        "export is positive",
        is_number(state("sensor.barn_energy_e_grid_feed_total"), |wh| wh > 0.0),
        true,
    )?;
    check(
        "a device has its maker, model, serial number and firmware",
        &home.ask(json!({"ask": "devices"}))?["roof"],
        &json!(["RCT Power", "PS 6.0 simulated", "SIM000000001", "2.3.5687"]),
    )
}

fn controls(home: &mut HomeAssistant, inverter: &str) -> Result<()> {
    let held = || value_of(&mut wirestack(&format!("read {inverter} power_mng.soc_strategy")));
    home.select(STRATEGY, "External")?;
    home.wait_for("a select round-trips", STRATEGY, |state| state == "External")?;
    check("the inverter holds it", held()?, json!(2))?;
    home.select(MODE, "hold")?;
    home.wait_for("a refused command is shown", "sensor.roof_last_command", |state| {
        state.starts_with("refused to write home.battery_mode: another program")
    })?;
    home.select(STRATEGY, "Internal")?;
    home.select(MODE, "hold")?;
    home.wait_for("the battery is held", MODE, |state| state == "hold")?;
    home.wait_for("its time limit is shown", "sensor.roof_home_battery_until", |state| {
        state.ends_with("+00:00")
    })?;
    home.select(MODE, "auto")?;
    home.wait_for("it is handed back", MODE, |state| state == "auto")?;
    let filter = "select.cellar_beer_setting_filter_words";
    home.select(filter, "FILTER_3m")?;
    home.wait_for("a Spark's select round-trips", filter, |state| state == "FILTER_3m")
}
