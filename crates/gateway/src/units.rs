//! How the drivers' units are shown to people, on the page and in Home Assistant.

/// A driver's unit, Home Assistant's, and the device class. A difference of temperature has no
/// class, which would convert it as if it were a temperature.
const UNITS: &[(&str, &str, Option<&str>)] = &[
    ("°C", "°C", Some("temperature")),
    ("degC", "°C", Some("temperature")),
    ("°F", "°F", Some("temperature")),
    ("degF", "°F", Some("temperature")),
    ("delta_degC", "°C", None),
    ("delta_degF", "°F", None),
    ("V", "V", Some("voltage")),
    ("mV", "mV", Some("voltage")),
    ("A", "A", Some("current")),
    ("mA", "mA", Some("current")),
    ("W", "W", Some("power")),
    ("kW", "kW", Some("power")),
    ("VA", "VA", Some("apparent_power")),
    ("var", "var", Some("reactive_power")),
    ("Wh", "Wh", Some("energy")),
    ("kWh", "kWh", Some("energy")),
    ("MWh", "MWh", Some("energy")),
    ("Hz", "Hz", Some("frequency")),
    ("bar", "bar", Some("pressure")),
    ("ms", "ms", Some("duration")),
    ("s", "s", Some("duration")),
    ("second", "s", Some("duration")),
    ("min", "min", Some("duration")),
    ("days", "d", Some("duration")),
    ("Ohm", "Ω", None),
    ("degrees", "°", None),
    ("ratio", "%", None),
];

/// Home Assistant's device classes for numbers, and `none` for a point that is to have no class.
pub(crate) const CLASSES: &str = "none apparent_power aqi area atmospheric_pressure battery \
    carbon_dioxide carbon_monoxide conductivity current data_rate data_size distance duration \
    energy energy_storage frequency gas humidity illuminance irradiance moisture monetary ph pm1 \
    pm10 pm25 power power_factor precipitation precipitation_intensity pressure reactive_power \
    signal_strength sound_pressure speed temperature voltage volume volume_flow_rate \
    volume_storage water weight wind_speed";

/// A known unit that differs from `unit` only in its letter case.
pub(crate) fn in_other_case(unit: &str) -> Option<&'static str> {
    UNITS
        .iter()
        .map(|known| known.0)
        .find(|known| *known != unit && known.eq_ignore_ascii_case(unit))
}

pub(crate) struct Shown<'a> {
    pub(crate) unit: Option<&'a str>,
    pub(crate) class: Option<&'static str>,
    /// What a value is multiplied by, which is 100 for a ratio.
    pub(crate) factor: f64,
}

impl<'a> Shown<'a> {
    pub(crate) fn of(unit: Option<&'a str>) -> Self {
        let factor = if unit == Some("ratio") { 100.0 } else { 1.0 };
        match UNITS.iter().find(|known| Some(known.0) == unit) {
            Some(&(_, unit, class)) => Self { unit: Some(unit), class, factor },
            None => Self { unit, class: None, factor },
        }
    }

    /// The decimals that are worth showing of values in steps of `resolution`.
    pub(crate) fn decimals(&self, resolution: Option<f64>, is_whole: bool) -> usize {
        const USUAL: usize = 2;
        match resolution.map(|step| (-(step * self.factor).log10() - 1e-9).ceil()) {
            Some(decimals @ ..=3.0) => decimals.max(0.0) as usize,
            None if is_whole => 0,
            // A finer step comes from a fixed-point format, and says nothing of the sensor.
            _ => USUAL,
        }
    }
}

#[test]
fn decimals_follow_the_resolution() {
    let decimals = |unit, step| Shown::of(Some(unit)).decimals(Some(step), false);
    assert_eq!([decimals("W", 0.1), decimals("V", 0.001), decimals("W", 10.0)], [1, 3, 0]);
    assert_eq!([decimals("ratio", 0.001), decimals("degC", 1.0 / 4096.0)], [1, 2]);
}
