//! Polls devices of any registered driver, each on its own schedule, and serves their values to
//! Prometheus, on a page and, over MQTT, to Home Assistant. `wirestack serve` is this crate.
//!
//! ```
//! use wirestack_gateway::Gateway;
//! // Name each driver, so that the linker keeps it: `use my_driver as _;`
//!
//! # #[tokio::main(flavor = "current_thread")]
//! # async fn main() {
//! let config = "[[device]]\nname = 'roof'\nurl = 'demo://roof.local'\npoints = ['power']";
//! match Gateway::parse(config).await {
//!     Ok(gateway) => gateway.run(std::future::pending()).await.unwrap(),
//!     // This program links no driver.
//!     Err(error) => assert_eq!(error.to_string(), "line 3, key `url`: unknown driver `demo`"),
//! }
//! # }
//! ```

mod board;
mod broker;
mod config;
mod http;
mod metrics;
mod mqtt;
mod poll;
mod running;
mod source;
mod status;
mod tailoring;
mod units;

use std::{
    net::SocketAddr,
    path::{Path, PathBuf},
    sync::Arc,
};

use tokio::{net::TcpListener, sync::Notify};
use tokio_util::sync::CancellationToken;
use wirestack_core::sync::lock;
pub use wirestack_core::{Error, Result};

use config::{Config, Ports};
use running::Running;

/// A checked configuration, ready to run.
pub struct Gateway {
    config: Config,
    /// The file that a reload reads.
    path: Option<PathBuf>,
    listener: Option<TcpListener>,
    reloader: Reloader,
}

/// Asks a running [`Gateway`] to read its file again.
#[derive(Debug, Clone)]
pub struct Reloader(Arc<Notify>);

impl Reloader {
    /// Returns at once, and the gateway logs the outcome. Devices whose tables have not changed keep
    /// running. If the file is faulty, the old configuration stays.
    pub fn reload(&self) {
        self.0.notify_one();
    }
}

impl Gateway {
    /// Reads and checks a TOML file, and connects to nothing. The files that it names are found
    /// from its own folder, and those in an endpoint from the working one.
    ///
    /// # Errors
    /// [`Error::Input`], which names the file, the line and the key.
    pub async fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        // Standard input cannot be read a second time.
        let file = Some(path.to_owned()).filter(|path| path != Path::new("-"));
        Ok(Self::new(Config::load(path, Ports::Real)?, file))
    }

    /// Like [`load`](Self::load), from the text of the file. Such a gateway cannot reload.
    ///
    /// # Errors
    /// [`Error::Input`], which names the line and the key.
    pub async fn parse(source: &str) -> Result<Self> {
        Ok(Self::new(Config::parse(source, Path::new(""), Ports::Real)?, None))
    }

    fn new(config: Config, path: Option<PathBuf>) -> Self {
        Self { config, path, listener: None, reloader: Reloader(Arc::default()) }
    }

    /// The names of the devices.
    pub fn devices(&self) -> impl Iterator<Item = &str> {
        self.config.devices.iter().map(|(source, _)| source.name.as_str())
    }

    /// A handle that makes the gateway reload while it runs.
    pub fn reloader(&self) -> Reloader {
        self.reloader.clone()
    }

    /// Opens the HTTP port now, if there is one, and returns its address.
    ///
    /// # Errors
    /// [`Error::Unreachable`] if the port is taken or the address is not this machine's.
    pub async fn bind(&mut self) -> Result<Option<SocketAddr>> {
        if let (Some(address), None) = (&self.config.listen, &self.listener) {
            self.listener = Some(http::bind(address).await?);
        }
        Ok(self.listener.as_ref().map(TcpListener::local_addr).transpose()?)
    }

    /// Runs until `stop` is ready. Then writes under way finish, devices are handed back, and the
    /// broker is told.
    ///
    /// # Errors
    /// As for [`bind`](Self::bind). Faults of devices and of the broker are logged, and ridden out.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        self.bind().await?;
        let stopping = CancellationToken::new();
        let mut running = Running::start(self.config, self.listener, stopping.clone())?;
        let wait_for_stop = async {
            stop.await;
            stopping.cancel();
        };
        let reload_on_request = async {
            while stopping.run_until_cancelled(self.reloader.0.notified()).await.is_some() {
                let Some(path) = &self.path else {
                    tracing::warn!("there is no file to reload");
                    continue;
                };
                if let Err(error) = running.reload(path).await {
                    tracing::error!("the old configuration stays: {error}");
                }
            }
        };
        tokio::join!(wait_for_stop, reload_on_request);
        running.end().await;
        Ok(())
    }
}

impl std::fmt::Debug for Gateway {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.debug_struct("Gateway")
            .field("devices", &self.devices().collect::<Vec<_>>())
            .finish_non_exhaustive()
    }
}
