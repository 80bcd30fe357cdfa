//! The other inverters of a plant.

use wirestack_core::{Error, Result};
use wirestack_rct::{PlantDevice, Value};

use crate::{Client, Partial};

/// The leader gives one device for each read, and no sign of the last. So many reads in a row
/// without a new one count as the end.
const MAX_REPEATS: usize = 3;
/// A plant has 31 followers at most.
const MAX_READS: usize = 32 * (MAX_REPEATS + 1);

impl Client {
    /// The followers of this inverter, by address.
    ///
    /// # Errors
    /// If the inverter cannot be reached. After a later failure the list is partial.
    pub async fn followers(&self) -> Result<Partial<PlantDevice>> {
        let own = self.read_optional("net.id").await?;
        let mut found = Partial::<PlantDevice> { rows: Vec::new(), error: None };
        let mut repeats = 0;
        for _ in 0..MAX_READS {
            match self.read_builtin("net.slave_data").await {
                Ok(Value::PlantDevice(device))
                    if found.rows.iter().all(|known| known.address != device.address) =>
                {
                    found.rows.push(*device);
                    repeats = 0;
                }
                Ok(_) => repeats += 1,
                Err(Error::Timeout(_) | Error::Damaged(_))
                    if found.rows.is_empty()
                        && self.read_number("net.n_slaves").await == Ok(0.0) =>
                {
                    break;
                }
                Err(error) => found.error = Some(error),
            }
            if repeats == MAX_REPEATS || found.error.is_some() {
                break;
            }
        }
        // An inverter can give its own record, or an empty one.
        found.rows.retain(|device| {
            device.address.0 != 0 && own != Some(Value::Integer(device.address.0.into()))
        });
        found.rows.sort_by_key(|device| device.address.0);
        Ok(found)
    }
}
