//! `wirestack serve` and `wirestack init`

mod draft;
mod init;

use std::path::{Path, PathBuf};

use wirestack_gateway::{Gateway, Reloader};
use wirestack_plugin::{Error, Record, Result, cli::Ui};

use draft::{Draft, Outputs};
pub(crate) use init::Init;

#[derive(clap::Args)]
pub(crate) struct Serve {
    /// A configuration in TOML, or else the devices, each as URL or NAME=URL
    #[arg(required = true, value_name = "CONFIG | URL")]
    config: Vec<PathBuf>,
    /// Check the configuration, and connect to nothing
    #[arg(long)]
    check: bool,
    #[command(flatten)]
    outputs: Outputs,
}

fn as_url(argument: &Path) -> Option<String> {
    argument.to_str().filter(|text| text.contains("://") && !argument.exists()).map(String::from)
}

impl Serve {
    pub(super) async fn run(self, ui: &Ui) -> Result<()> {
        let (mut gateway, origin) = self.load().await?;
        if self.check {
            let count = gateway.devices().count();
            ui.emit(
                &Record::new("checked").with("devices", count),
                format_args!("{origin} is valid; devices: {count}"),
            );
            return Ok(());
        }
        super::allow_many_connections();
        let stop = stop_signal(gateway.reloader())?;
        if let Some(address) = gateway.bind().await? {
            let page = format!("http://{address}/");
            let metrics = format!("{page}metrics");
            ui.emit(&Record::default().with("metrics", &*metrics).with("page", &*page), &metrics);
            tracing::info!("the page is at {page}");
        }
        gateway.run(stop).await
    }

    /// The gateway, and what to call its configuration.
    async fn load(&self) -> Result<(Gateway, String)> {
        let urls: Option<Vec<_>> = self.config.iter().map(|argument| as_url(argument)).collect();
        match (urls, &self.config[..]) {
            (Some(urls), _) => {
                let gateway = Draft::new(&urls, &self.outputs).gateway().await?;
                Ok((gateway, "the command line".into()))
            }
            (None, [_]) if self.outputs.is_given() => {
                Err(Error::input("--listen and --mqtt go with URLs; a file has [http] and [mqtt]"))
            }
            (None, [path]) => Ok((Gateway::load(path).await?, path.display().to_string())),
            (None, _) => Err(Error::input("give one file, or else only URLs such as rct://HOST")),
        }
    }
}

/// Ends at SIGTERM or Ctrl-C. Until then, it passes on each SIGHUP as a reload.
#[cfg(unix)]
fn stop_signal(reloader: Reloader) -> Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    let mut hangup = signal(SignalKind::hangup())?;
    Ok(async move {
        loop {
            tokio::select! {
                _ = terminate.recv() => return,
                _ = interrupt.recv() => return,
                _ = hangup.recv() => reloader.reload(),
            }
        }
    })
}

#[cfg(not(unix))]
fn stop_signal(_: Reloader) -> Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}
