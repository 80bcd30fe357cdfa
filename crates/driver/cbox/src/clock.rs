//! The controller's clock. Nothing sets it unless a client or the network does.

use wirestack_cbox::{BlockId, proto::blox::sys_info, sequence::Timestamp};
use wirestack_core::{Error, Result, Safety};

use crate::Client;

/// The firmware takes any earlier time for a clock that has not been set.
const EARLIEST: Timestamp = Timestamp(1_000_000_000);

pub(crate) const UNSET: &str = "the controller's clock is unset, so profiles give no setpoint; `wirestack cbox set-clock` sets it";

impl Client {
    /// The controller's time, or `None` if its clock is unset.
    pub async fn clock(&self) -> Result<Option<Timestamp>> {
        let system: sys_info::Block = self.read(BlockId::SYSTEM_INFO).await?.decode()?;
        Ok(Some(Timestamp(system.system_time)).filter(|time| *time >= EARLIEST))
    }

    /// Sets the controller's clock. It lasts until the power is lost.
    ///
    /// # Errors
    /// [`Error::Different`] if the clock already shows another time, since the firmware takes one
    /// only while it has none.
    pub async fn set_clock(&self, time: Timestamp, safety: Safety) -> Result<()> {
        if time < EARLIEST {
            return Err(Error::input(format!("a controller takes no time before {EARLIEST}")));
        }
        match self.patch(BlockId::SYSTEM_INFO, &[("systemTime", &time.to_string())], safety).await {
            Err(Error::Different(cause)) => {
                Err(Error::Different(format!("{cause}; a clock can be set only while it is unset")))
            }
            outcome => outcome.map(drop),
        }
    }
}
