//! Writes. An inverter loses many, checks none and seldom answers, so each is read back.

use std::time::Duration;

use wirestack_core::{Error, Result, Safety};
use wirestack_rct::{Access, Command, Frame, Object, Value};

use crate::{Client, service};

/// The pause after a write, since an inverter drops frames that follow each other closely.
pub(crate) const SETTLE: Duration = Duration::from_millis(100);

impl Client {
    /// Writes a value, reads it back, and repeats the write if it was lost.
    ///
    /// # Errors
    /// It ends in one of three ways: confirmed, with the value that the inverter holds;
    /// [`Error::Different`]; or [`Error::OutcomeUnknown`]. Any other error means that nothing was sent.
    ///
    /// Unless forced, the object must be a [setting](Access::Setting), the value within its bounds,
    /// and `power_mng.soc_min` not raised above the present charge. An [action](Access::Action) is
    /// sent once, and is confirmed only if its value is seen to change.
    pub async fn write(&self, object: &str, value: &Value, safety: Safety) -> Result<Value> {
        self.write_object(&self.table().resolve(object)?, value, safety).await
    }

    pub(crate) async fn write_object(
        &self,
        object: &Object,
        value: &Value,
        safety: Safety,
    ) -> Result<Value> {
        let _alone = self.writing.lock().await;
        let frame = self.prepare(object, value, safety).await?;
        if let Some(doubt) = self.doubt(object, value).await {
            tracing::warn!("{}: {doubt}", object.name());
        }
        self.deliver(object, frame).await
    }

    /// Writes an object by its built-in name, without guards or warnings.
    pub(crate) async fn write_builtin(&self, name: &str, value: &Value) -> Result<Value> {
        let object = wirestack_rct::Table::builtin().resolve(name)?;
        let _alone = self.writing.lock().await;
        self.deliver(&object, self.prepare(&object, value, Safety::Force).await?).await
    }

    async fn deliver(&self, object: &Object, frame: Frame<'static>) -> Result<Value> {
        let wanted = object.data_type().decode(frame.payload())?;
        if service::is_idle_code(object, &wanted) {
            let held = self.set_and_confirm(object, frame, wanted).await?;
            tokio::time::sleep(service::POLL).await;
            Ok(held)
        } else if object.access() == Access::Action {
            self.act(object, frame, wanted).await
        } else {
            self.set_and_confirm(object, frame, wanted).await
        }
    }

    async fn set_and_confirm(
        &self,
        object: &Object,
        frame: Frame<'static>,
        wanted: Value,
    ) -> Result<Value> {
        let mut writes = 0;
        loop {
            match self.send(&frame).await {
                Err(error) if writes > 0 => return Err(error.unconfirmed()),
                sent => sent?,
            }
            writes += 1;
            let found = self.read_back(object, &wanted).await?;
            if found == wanted {
                return Ok(found);
            }
            let difference = match object.access() {
                Access::Secret => "another value".into(),
                _ => format!("{found}, not {wanted},"),
            };
            let outcome = format!("the inverter holds {difference} after {writes} writes");
            if writes > self.stack.settings().retries() {
                return Err(Error::Different(outcome));
            }
            tracing::debug!("{outcome}");
        }
    }

    /// Makes every check, and the frame.
    pub(crate) async fn prepare(
        &self,
        object: &Object,
        value: &Value,
        safety: Safety,
    ) -> Result<Frame<'static>> {
        let payload = self.guarded_payload(object, value, safety).await?;
        let frame = Frame::new(Command::Write, object.oid(), payload)
            .with_address(self.plant)
            .long_if_needed();
        frame.encode(&mut Vec::new())?;
        Ok(frame)
    }

    async fn act(&self, object: &Object, frame: Frame<'static>, wanted: Value) -> Result<Value> {
        let before = match self.read_object(object).await {
            Err(Error::Timeout(_) | Error::Damaged(_)) => None,
            before => Some(before?),
        };
        self.send(&frame).await?;
        let found = self.read_back(object, &wanted).await?;
        let why = match before {
            // The inverter may have acted and then reset the value, so this proves no loss.
            _ if found != wanted => format!("the inverter now holds {found}"),
            Some(before) if before != wanted => return Ok(found),
            Some(_) => {
                format!("the inverter already held {found}, so reading it back proves nothing")
            }
            None => "its earlier value could not be read, so reading it back proves nothing".into(),
        };
        Err(Error::OutcomeUnknown(format!("the action was sent once, and {why}")))
    }

    /// Fails only if the frame never left. Whether it arrived is for the read-back to say.
    async fn send(&self, frame: &Frame<'static>) -> Result<()> {
        match self.stack.send(self.write_request(frame)).await {
            Ok(()) | Err(Error::OutcomeUnknown(_)) => {}
            Err(error) => return Err(error),
        }
        tokio::time::sleep(SETTLE).await;
        Ok(())
    }

    /// Answers carry no request id, so the first may be an echo of the write or meant for another
    /// client. It takes two in a row to confirm.
    async fn read_back(&self, object: &Object, wanted: &Value) -> Result<Value> {
        let read = async || self.read_object(object).await.map_err(Error::unconfirmed);
        let (first, second) = (read().await?, read().await?);
        if second == *wanted && first != *wanted { read().await } else { Ok(second) }
    }
}
