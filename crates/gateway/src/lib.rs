//! Polls devices of any registered driver, each on its own schedule, and serves their values to
//! Prometheus and, over MQTT, to Home Assistant. `wirestack serve` is this crate.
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
mod hand_back;
mod http;
mod metrics;
mod mqtt;
mod poll;
mod source;

use std::{net::SocketAddr, path::Path, time::Duration};

use tokio::{net::TcpListener, task::JoinSet, time::timeout};
use tokio_util::sync::CancellationToken;
use wirestack_core::sync::lock;
pub use wirestack_core::{Error, Result};
use wirestack_plugin::files;

use board::Board;
use config::Config;

/// How long a write that is under way gets to finish when the gateway stops.
const GRACE: Duration = Duration::from_secs(20);
/// The time between the first polls of two devices, so that many do not all connect at once.
const STAGGER: Duration = Duration::from_millis(5);

/// A checked configuration, ready to run.
pub struct Gateway {
    config: Config,
    listener: Option<TcpListener>,
}

impl Gateway {
    /// Reads and checks a TOML file, and connects to nothing. The files that it names are found
    /// from its own folder, and those in an endpoint from the working one.
    pub async fn load(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let config =
            files::parse(path, |source| Config::parse(source, path.parent().unwrap_or(path)))?;
        Ok(Self { config, listener: None })
    }

    /// Like [`load`](Self::load), from the text of the file.
    pub async fn parse(source: &str) -> Result<Self> {
        Ok(Self { config: Config::parse(source, Path::new(""))?, listener: None })
    }

    /// The names of the devices.
    pub fn devices(&self) -> impl Iterator<Item = &str> {
        self.config.devices.iter().map(|device| device.name.as_str())
    }

    /// Opens the HTTP port now, if there is one, and returns its address.
    pub async fn bind(&mut self) -> Result<Option<SocketAddr>> {
        if let (Some(address), None) = (&self.config.listen, &self.listener) {
            let failed = |error: std::io::Error| {
                Error::Unreachable(error.kind(), format!("cannot listen on {address}: {error}"))
            };
            self.listener = Some(TcpListener::bind(address).await.map_err(failed)?);
        }
        Ok(self.listener.as_ref().map(TcpListener::local_addr).transpose()?)
    }

    /// Runs until `stop` is ready. Then writes under way finish, devices are handed back, and the
    /// broker is told.
    pub async fn run(mut self, stop: impl Future<Output = ()>) -> Result<()> {
        self.bind().await?;
        let Config { mqtt, devices, .. } = self.config;
        let (board, inboxes) = Board::new(
            devices,
            mqtt.as_ref().is_some_and(|broker| broker.discovery_prefix.is_some()),
        );
        let (polling, publishing) = (CancellationToken::new(), CancellationToken::new());
        let (mut pollers, mut servers) = (JoinSet::new(), JoinSet::new());
        for (index, inbox) in inboxes.into_iter().enumerate() {
            pollers.spawn(poll::run(
                board.clone(),
                index,
                STAGGER * index as u32,
                inbox,
                polling.clone(),
            ));
        }
        if let Some(listener) = self.listener {
            servers.spawn(http::serve(listener, board.clone()));
        }
        let publisher = mqtt.map(|broker| {
            let (board, stop) = (board.clone(), publishing.clone());
            async move { mqtt::run(&broker, &board, &stop).await }
        });
        let wind_down = async {
            stop.await;
            polling.cancel();
            let _ = timeout(GRACE, pollers.join_all()).await;
            hand_back::at_stop(&board).await;
            publishing.cancel();
        };
        tokio::join!(wind_down, futures_util::future::OptionFuture::from(publisher));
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
