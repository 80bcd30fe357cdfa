//! The fields that most brewers want to see, by the type of their block.

/// The path of each such field, with the words that follow the block's name in its title.
pub(crate) fn fields(block_type: &str) -> &'static [(&'static str, &'static str)] {
    match block_type {
        sensor if sensor.starts_with("TempSensor") => &[("value", "")],
        "SetpointSensorPair" => &[
            ("value", "temperature"),
            ("setting", "setpoint"),
            ("storedSetting", "stored setpoint"),
            ("enabled", "enabled"),
        ],
        "SetpointProfile" => &[("setting", "setpoint"), ("enabled", "enabled")],
        "DigitalActuator" | "DigitalInput" | "MotorValve" => &[("state", "")],
        "ActuatorPwm" | "FastPwm" | "ActuatorAnalogMock" | "ActuatorOffset" => {
            &[("setting", "setting"), ("value", "achieved")]
        }
        "ActuatorLogic" => &[("result", "")],
        // Every Spark has this block, so the set is never empty, and it shows a reboot.
        "SysInfo" => &[("uptime", "uptime")],
        "Pid" => &[("active", "active")],
        "Sequence" => &[
            ("status", "status"),
            ("activeInstruction", "instruction"),
            ("error", "error"),
            ("enabled", "enabled"),
        ],
        _ => &[],
    }
}

/// The title of a field of the default set, such as `Beer Setting setpoint`.
pub(crate) fn title(block: &str, block_type: &str, path: &str) -> Option<String> {
    let (_, words) = fields(block_type).iter().find(|(known, _)| *known == path)?;
    Some(format!("{block} {words}").trim_end().into())
}
