//! The set-up that the simulator starts with: a fermenter in a fridge.

use wirestack_cbox::{BlockId, Opcode, Purpose, Request, Schema, Translator};
use wirestack_core::{Error, Result};
use wirestack_plugin::json;

use super::{commands, store::Store};

pub(super) fn fermentation(store: &mut Store) -> Result<()> {
    let has_variables = !store.handshake.firmware.is_spark_2_or_3();
    let pick = |variable, value| if has_variables { variable } else { value };
    let script = [
        "# Ferment, rest for diacetyl, then crash".to_owned(),
        format!("SET_SETPOINT target='Fridge Setting', setting={}", pick("$primary", "18C")),
        "WAIT_DURATION duration=7d".into(),
        "SET_SETPOINT target='Fridge Setting', setting=21C".into(),
        format!("WAIT_DURATION duration={}", pick("$rest", "3d")),
        "SET_SETPOINT target='Fridge Setting', setting=2C".into(),
    ];
    let switch = |channel, min_off| {
        let constraints = json!({"minOff": {"enabled": true, "duration": min_off}, "mutexed": {"enabled": true, "mutexId": "Mutex", "extraHoldTime": "20m"}});
        json!({"hwDevice": "Pins", "channel": channel, "constraints": constraints})
    };
    let pid = |output, kp| json!({"enabled": true, "inputId": "Fridge Setting", "outputId": output, "kp": kp, "ti": "2h", "td": "10m"});
    let setpoint = |sensor| json!({"enabled": true, "sensorId": sensor, "storedSetting": 20, "filter": "FILTER_15s", "filterThreshold": 5});
    let blocks = [
        (
            "Fridge Sensor",
            "TempSensorMock",
            json!({"connected": true, "setting": 19.5, "fluctuations": [{"amplitude": 0.25, "period": "2m"}]}),
        ),
        ("Beer Sensor", "TempSensorMock", json!({"connected": true, "setting": 20.25})),
        ("Fridge Setting", "SetpointSensorPair", setpoint("Fridge Sensor")),
        ("Beer Setting", "SetpointSensorPair", setpoint("Beer Sensor")),
        ("Pins", "MockPins", json!({})),
        ("Mutex", "Mutex", json!({})),
        ("Cool Actuator", "DigitalActuator", switch(1, "5m")),
        ("Heat Actuator", "DigitalActuator", switch(2, "1s")),
        (
            "Cool PWM",
            "ActuatorPwm",
            json!({"enabled": true, "actuatorId": "Cool Actuator", "period": "30m"}),
        ),
        (
            "Heat PWM",
            "ActuatorPwm",
            json!({"enabled": true, "actuatorId": "Heat Actuator", "period": "10s"}),
        ),
        ("Cool PID", "Pid", pid("Cool PWM", -20)),
        ("Heat PID", "Pid", pid("Heat PWM", 20)),
        (
            "Fridge Profile",
            "SetpointProfile",
            json!({"targetId": "Fridge Setting", "points": [{"time": 0, "temperature": 18}, {"time": "7d", "temperature": 21}]}),
        ),
        (
            "Ferment Variables",
            "Variables",
            json!({"variables": {"primary": {"temp": 18}, "rest": {"duration": "3d"}}}),
        ),
        (
            "Ferment Sequence",
            "Sequence",
            json!({"instructions": script, "variablesId": has_variables.then_some("Ferment Variables")}),
        ),
    ];
    let schema = if store.has_presence { Schema::presence() } else { Schema::builtin() };
    let mut translator = Translator::new(schema.clone());
    for (id, (name, type_name, data)) in
        (100..).zip(blocks).filter(|(_, block)| has_variables || block.1 != "Variables")
    {
        translator.names_mut().insert(BlockId(id), name);
        let payload = translator
            .from_json(&json!({"id": name, "type": type_name, "data": data}), Purpose::Write)?;
        let create = Request {
            opcode: Opcode::BlockCreate.into(),
            payload: Some(payload),
            ..Request::default()
        };
        commands::execute(store, &schema.export_request(create)?)
            .map_err(|code| Error::input(code.as_str_name()))?;
    }
    Ok(())
}
