//! `wirestack cbox flash`

use std::{cell::Cell, pin::pin, time::Duration};

use wirestack_cbox::Handshake;
use wirestack_core::{Error, Result, text::quoted};
use wirestack_plugin::{
    Record,
    cli::{Interrupt, Progress, Ui},
    files,
};

use crate::{Client, records};

/// After Ctrl-C, an update is given up once it has made no progress for this long.
const STALL_TIMEOUT: Duration = Duration::from_secs(30);

pub(super) async fn flash(ui: &Ui, client: &Client, file: &str) -> Result<()> {
    let image = if file.contains("://") { None } else { Some(files::read(file.as_ref())?) };
    // A controller that is already waiting for firmware gives no handshake.
    if let Ok(handshake) = client.handshake().await {
        let (name, own) =
            (file.rsplit(['/', '\\']).next().unwrap_or(file), handshake.firmware.platform);
        let is_other = |word: &&str| ["photon", "p1", "esp32"].contains(word) && *word != own;
        if let Some(other) = name.split(|c: char| !c.is_ascii_alphanumeric()).find(is_other) {
            ui.safety().guard(format!(
                "{} is named for {other}, and this controller is {}",
                quoted(name),
                quoted(&own)
            ))?;
        }
    }
    let consent = ui.confirm("replace the firmware, and stop the controller meanwhile")?;
    let sent = Cell::new(0);
    let update = async {
        let Some(image) = image else { return client.flash_url(file, consent).await };
        let bar = Progress::new("flashing");
        let show = |done, total| {
            sent.set(done);
            bar.set(done, total);
        };
        client.flash(&image, consent, show).await
    };
    let after = see_through(ui, update, &sent).await?;
    let line = format!(
        "updated: the controller now runs firmware {} of {}",
        after.firmware.version, after.firmware.date
    );
    ui.emit(&records::handshake(Record::new("flashed"), &after), line);
    Ok(())
}

/// An update cannot be taken back, and one that is cut off leaves the controller waiting for
/// firmware and controlling nothing. So Ctrl-C ends only the wait for its return.
async fn see_through(
    ui: &Ui,
    update: impl Future<Output = Result<Handshake>>,
    sent: &Cell<u64>,
) -> Result<Handshake> {
    let mut interrupt = Interrupt::catch()?;
    let mut update = pin!(update);
    tokio::select! {
        outcome = &mut update => return outcome,
        () = interrupt.wait() => ui.note("the update has begun, and is finished first"),
    }
    loop {
        let before = sent.get();
        match tokio::time::timeout(STALL_TIMEOUT, &mut update).await {
            Ok(outcome) => return outcome,
            Err(_) if sent.get() > before => {}
            Err(_) => {
                return Err(Error::OutcomeUnknown(
                    "it was interrupted while the controller was updating; `wirestack info` shows its firmware once it is back".into(),
                ));
            }
        }
    }
}
