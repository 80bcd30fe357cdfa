//! `wirestack serve`

use std::path::PathBuf;

use wirestack_gateway::Gateway;
use wirestack_plugin::{Record, Result, cli::Ui};

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// The configuration, in TOML
    config: PathBuf,
    /// Check the configuration, and connect to nothing
    #[arg(long)]
    check: bool,
}

impl Serve {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let mut gateway = Gateway::load(&self.config).await?;
        if self.check {
            let count = gateway.devices().count();
            ui.emit(
                &Record::new("checked").with("devices", count),
                format_args!("{} is valid; devices: {count}", self.config.display()),
            );
            return Ok(());
        }
        super::allow_many_connections();
        let stop = stop_signal()?;
        if let Some(address) = gateway.bind().await? {
            let url = format!("http://{address}/metrics");
            ui.emit(&Record::default().with("metrics", url.as_str()), &url);
        }
        gateway.run(stop).await
    }
}

#[cfg(unix)]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let (mut terminate, mut interrupt) =
        (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
    // A lost terminal must not kill a gateway that has something to hand back.
    let hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        let _caught = hangup;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = interrupt.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn stop_signal() -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
