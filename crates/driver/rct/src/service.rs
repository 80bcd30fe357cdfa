//! `com_service`, whose codes make the inverter save or erase. The firmware polls it, and acts on a change.

use std::time::Duration;

use wirestack_core::Result;
use wirestack_rct::{Object, Oid, Value};

use crate::Client;

const NAME: &str = "com_service";
const OID: Oid = Oid(0x8FC8_9B10);
const IDLE: Value = Value::Integer(0);
const SAVE: Value = Value::Integer(5);

/// How long the idle code is left standing, so that the firmware's poll sees it.
pub(crate) const POLL: Duration = Duration::from_millis(500);

/// The idle code sets off nothing, so unlike the others it can be repeated and confirmed.
pub(crate) fn is_idle_code(object: &Object, value: &Value) -> bool {
    object.oid() == OID && *value == IDLE
}

/// What a write would erase.
pub(crate) fn erasure(object: &Object, value: &Value) -> Option<&'static str> {
    match object.data_type().encode(value).ok().filter(|_| object.oid() == OID)?[..] {
        [6] => Some("erase the inverter's settings"),
        [11] => Some("erase the inverter's log"),
        [17] => Some("probably erase the battery's statistics"),
        _ => None,
    }
}

impl Client {
    /// Asks the inverter to save its settings to flash, so that they outlast a reboot. This wears
    /// the flash. Do not call it while the [battery](crate::battery) is taken over.
    ///
    /// It succeeds once the inverter holds the request. The firmware never reports the result.
    ///
    /// # Errors
    /// [`Error::OutcomeUnknown`](crate::Error::OutcomeUnknown) if the request, which is sent once, was not seen to arrive.
    pub async fn save_settings(&self) -> Result<()> {
        self.write_builtin(NAME, &IDLE).await.map_err(|error| error.at("nothing was saved"))?;
        self.write_builtin(NAME, &SAVE).await.map(drop)
    }
}
