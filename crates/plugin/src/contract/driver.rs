//! The factory that a protocol registers.

use std::time::Duration;

use async_trait::async_trait;
use wirestack_transport::{SerialFormat, sim::Simulator};

use crate::{Device, Endpoint, Error, Key, Options, RecordDecoder, RecordEncoder, Result};

/// A protocol. Hand it to [`register!`](crate::register).
///
/// The options that its methods receive have been checked against the keys in its [`Spec`].
#[async_trait]
pub trait Driver: Sync {
    /// Its name, transports and options.
    fn spec(&self) -> Spec;

    /// Prepares a device. This must not connect; the first request does.
    ///
    /// [`Endpoint::client`] and [`Endpoint::shared`] let the devices on one line share it.
    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>>;

    /// A decoder for `wirestack decode` and the conformance suites.
    ///
    /// If the two directions differ, declare the option `from`. For the host's side of a capture, it is `host`.
    fn decoder(&self, _options: &Options) -> Result<RecordDecoder> {
        Err(self.spec().lacks("decoder"))
    }

    /// An encoder for `wirestack encode` and the conformance suites.
    fn encoder(&self, _options: &Options) -> Result<RecordEncoder> {
        Err(self.spec().lacks("encoder"))
    }

    /// A device for `wirestack sim` and `+sim://` endpoints. Declare it with [`Spec::with_simulator`].
    fn simulator(&self, _options: &Options) -> Result<Box<dyn Simulator>> {
        Err(self.spec().lacks("simulator"))
    }

    /// The endpoint that reaches a simulator with these options. `transport` is empty for TCP, or `+serial`.
    fn simulator_endpoint(&self, transport: &str, target: &str, _options: &Options) -> String {
        format!("{}{transport}://{target}", self.spec().name())
    }

    /// Looks for devices, for no longer than `wait`.
    async fn discover(&self, _wait: Duration) -> Result<Vec<Found>> {
        Ok(Vec::new())
    }
}

/// A device that [`Driver::discover`] found.
#[derive(Debug, Clone, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub struct Found {
    /// The endpoint that reaches it.
    pub endpoint: String,
    /// What it is.
    pub model: String,
    /// Its serial number, or empty.
    pub id: String,
}

impl Found {
    /// A device of this model and id, at this endpoint.
    pub fn new(
        endpoint: impl Into<String>,
        model: impl Into<String>,
        id: impl Into<String>,
    ) -> Self {
        Self { endpoint: endpoint.into(), model: model.into(), id: id.into() }
    }
}

/// What a driver says about itself. Every driver can use TCP and serial ports.
#[derive(Debug, Clone)]
pub struct Spec {
    name: &'static str,
    summary: &'static str,
    pub(crate) port: Option<u16>,
    pub(crate) baud: u32,
    pub(crate) format: SerialFormat,
    transports: Vec<&'static str>,
    options: &'static [Key],
    record_options: &'static [Key],
    simulator_options: &'static [Key],
}

impl Spec {
    /// `name` starts the driver's endpoints, and `summary` is its line in `wirestack drivers`.
    pub fn new(name: &'static str, summary: &'static str) -> Self {
        Self {
            name,
            summary,
            port: None,
            baud: 115_200,
            format: SerialFormat::default(),
            transports: vec!["tcp", "serial"],
            options: &[],
            record_options: &[],
            simulator_options: &[],
        }
    }

    /// The TCP port of endpoints that give none.
    #[must_use]
    pub fn with_port(self, port: u16) -> Self {
        Self { port: Some(port), ..self }
    }

    /// The baud rate of endpoints that give none. The default is 115,200.
    #[must_use]
    pub fn with_baud(self, baud: u32) -> Self {
        Self { baud, ..self }
    }

    /// The serial format of endpoints that give none. The default is 8N1.
    #[must_use]
    pub fn with_format(self, format: SerialFormat) -> Self {
        Self { format, ..self }
    }

    /// Declares a further transport, which [`Driver::open`] builds itself.
    #[must_use]
    pub fn with_transport(mut self, name: &'static str) -> Self {
        self.transports.push(name);
        self
    }

    /// The driver's own endpoint options.
    #[must_use]
    pub fn with_options(self, options: &'static [Key]) -> Self {
        Self { options, ..self }
    }

    /// Declares the options of its decoder and encoder.
    #[must_use]
    pub fn with_records(self, record_options: &'static [Key]) -> Self {
        Self { record_options, ..self }
    }

    /// Declares that it has a simulator, with these options.
    #[must_use]
    pub fn with_simulator(self, simulator_options: &'static [Key]) -> Self {
        Self { simulator_options, ..self.with_transport("sim") }
    }

    /// The name.
    pub fn name(&self) -> &'static str {
        self.name
    }

    /// The one-line description.
    pub fn summary(&self) -> &'static str {
        self.summary
    }

    /// The transports, the default first.
    pub fn transports(&self) -> &[&'static str] {
        &self.transports
    }

    /// The driver's own endpoint options; [`Endpoint::COMMON_KEYS`] come on top.
    pub fn endpoint_keys(&self) -> &'static [Key] {
        self.options
    }

    /// The options of its decoder and encoder.
    pub fn record_keys(&self) -> &'static [Key] {
        self.record_options
    }

    /// The options of its simulator.
    pub fn simulator_keys(&self) -> &'static [Key] {
        self.simulator_options
    }

    fn lacks(&self, part: &str) -> Error {
        Error::input(format!("the {} driver has no {part} in this build", self.name))
    }
}
