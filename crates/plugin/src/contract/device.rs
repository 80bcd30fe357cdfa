//! An open device, whatever its protocol.

use async_trait::async_trait;
use wirestack_core::text;
use wirestack_middleware::{Events, Stats};

use crate::{Error, Json, Nameplate, Point, Reading, Record, Result, Round, Safety};

/// A device as a set of named points.
#[async_trait]
pub trait Device: Send + Sync {
    /// What the device is, as names and values.
    async fn info(&self) -> Result<Record> {
        Ok(Record::default())
    }

    /// The device's maker, model, serial number and firmware, which the gateway shows. Unless it is
    /// overridden, it takes the keys `maker`, `model`, `serial` and `firmware` of [`info`](Self::info).
    async fn nameplate(&self) -> Result<Nameplate> {
        let info = self.info().await?;
        let text = |key| info.get(key).and_then(Json::as_str);
        Ok(Nameplate::default()
            .with_maker(text("maker"))
            .with_model(text("model"))
            .with_serial(text("serial"))
            .with_firmware(text("firmware")))
    }

    /// The points that are known by name.
    async fn list(&self) -> Result<Vec<Point>> {
        Ok(Vec::new())
    }

    /// One point. Override it if points can be read that [`list`](Self::list) does not give.
    async fn describe(&self, point: &str) -> Result<Point> {
        let points = self.list().await?;
        let found = points.iter().find(|known| known.name() == point).cloned();
        found.ok_or_else(|| text::unknown("point", point, points.iter().map(Point::name)))
    }

    /// Asks the device for a value.
    async fn read(&self, point: &str) -> Result<Reading>;

    /// Asks the device for the value that a point has when nobody has set it.
    async fn read_default(&self, _point: &str) -> Result<Reading> {
        Err(Error::input("this driver knows no default values"))
    }

    /// Reads several points in fewer requests than one each, where the protocol allows that.
    ///
    /// `read`, `watch` and the gateway call this first, with all their points.
    /// [Answer](Round::answer) those that you can; the others are then asked for with
    /// [`read`](Self::read). So if a joint request fails, leave its points unanswered, and one bad
    /// point loses no other.
    ///
    /// # Errors
    /// Fail only if no single read could succeed either. Every unanswered point gets the error.
    async fn read_round(&self, _round: &mut Round<'_>) -> Result<()> {
        Ok(())
    }

    /// Fails where [`write`](Self::write) would refuse its input, and changes nothing. This lets a
    /// mistake in the last of several writes stop the first.
    async fn check_write(&self, _point: &str, _value: &str, _safety: Safety) -> Result<()> {
        Ok(())
    }

    /// Sets a value, given as a person types it. It succeeds only once the device has confirmed the
    /// value, and returns what the device now holds.
    async fn write(&self, _point: &str, _value: &str, _safety: Safety) -> Result<Reading> {
        Err(Error::input("this driver cannot write"))
    }

    /// What a write would do, such as "erase the log", if a person at a terminal should be asked first.
    fn consequence(&self, _point: &str, _value: &str) -> Option<String> {
        None
    }

    /// Whether a write has put the device in a passing state that this program watches over.
    /// A program that ends while this is true must call [`hand_back`](Self::hand_back).
    fn is_in_control(&self) -> bool {
        false
    }

    /// Ends any such state, also one that a crashed program left. The gateway calls this when it
    /// starts and when it stops. With nothing to hand back, it should send nothing.
    ///
    /// # Errors
    /// If the device may still be in that state. The call can be repeated.
    async fn hand_back(&self) -> Result<()> {
        Ok(())
    }

    /// What the device says without being asked, if the driver reports that.
    fn events(&self) -> Option<Events<Record>> {
        None
    }

    /// The counters of the layers underneath.
    fn stats(&self) -> Stats {
        Stats::default()
    }
}
