//! The URL that picks a driver, a transport and a device.

mod sharing;

use std::{num::NonZeroU32, panic::AssertUnwindSafe, str::FromStr, sync::Arc};

use percent_encoding::percent_decode_str;
use wirestack_core::{duration, text};
use wirestack_middleware::Settings;
use wirestack_transport::{Serial, SerialFormat, Tcp, Transport, sim::Host, split_host_and_port};

use crate::{Device, Driver, Error, Key, Options, Result, Spec};

const MAX_LENGTH: usize = 4096;

/// `DRIVER[+TRANSPORT]://TARGET[?key=value&…]`, such as `demo+serial:///dev/ttyUSB0?baud=9600`.
#[derive(Debug, Clone, PartialEq, Eq)]
pub struct Endpoint {
    driver: String,
    transport: String,
    target: String,
    options: Options,
    settings: Settings,
    given: Option<GivenTransport>,
}

/// A transport that stands in for the one in the URL. An endpoint only holds it, and so stays
/// unwind safe.
#[derive(Debug)]
struct GivenTransport(AssertUnwindSafe<Arc<dyn Transport>>);

impl Clone for GivenTransport {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(Arc::clone(&self.0)))
    }
}

impl PartialEq for GivenTransport {
    fn eq(&self, other: &Self) -> bool {
        Arc::ptr_eq(&self.0, &other.0)
    }
}

impl Eq for GivenTransport {}

impl FromStr for Endpoint {
    type Err = Error;

    fn from_str(url: &str) -> Result<Self> {
        let invalid =
            |why: &str| Error::input(format!("{} is not an endpoint: {why}", text::quoted(url)));
        if url.len() > MAX_LENGTH {
            return Err(invalid(&format!("the limit is {MAX_LENGTH} bytes")));
        }
        let (scheme, rest) = url.trim().split_once("://").ok_or_else(|| {
            invalid("write DRIVER://HOST, DRIVER+serial://PATH or DRIVER+sim://; `wirestack drivers` lists the drivers")
        })?;
        let scheme = scheme.to_ascii_lowercase();
        let (driver, transport) = scheme.split_once('+').unwrap_or((&scheme, "tcp"));
        let (target, query) = rest.split_once('?').unwrap_or((rest, ""));
        let unescape = |part: &str| {
            percent_decode_str(part)
                .decode_utf8()
                .map(String::from)
                .map_err(|_| invalid("a % escape is not UTF-8"))
        };
        let pairs: Vec<_> = query
            .split('&')
            .filter(|pair| !pair.is_empty())
            .map(unescape)
            .collect::<Result<_>>()?;
        let options = Options::from_pairs(pairs)?;
        let settings = settings(&options)?;
        Ok(Self {
            driver: driver.into(),
            transport: transport.into(),
            target: unescape(target)?,
            options,
            settings,
            given: None,
        })
    }
}

fn settings(options: &Options) -> Result<Settings> {
    let mut settings = Settings::default();
    if let Some(timeout) = options.parse("timeout", duration::parse)? {
        if timeout.is_zero() {
            return Err(Error::input("option `timeout`: it must be more than 0"));
        }
        settings = settings.with_timeout(timeout);
    }
    if let Some(retries) = options.parse("retries", text::integer::<u16>)? {
        settings = settings.with_retries(retries.into());
    }
    match options.parse("window", text::integer)? {
        Some(window @ 1..=256) => settings = settings.with_window(window),
        Some(_) => return Err(Error::input("option `window`: it runs from 1 to 256")),
        None => {}
    }
    Ok(settings.with_pace(options.parse("pace", duration::parse)?.unwrap_or_default()))
}

impl Endpoint {
    /// The options of every driver.
    pub const COMMON_KEYS: &[Key] = &[
        ("timeout", "how long each attempt waits (2s)"),
        ("retries", "further attempts after the first (3)"),
        ("window", "requests in flight at once (1)"),
        ("pace", "the least time between requests (0ms)"),
        ("baud", "the speed of a serial port"),
        ("format", "data bits, parity and stop bits of a serial port, such as 8E1 (8N1)"),
        ("faults", "faults on the line to a simulator, such as drop=0.1,seed=7"),
    ];

    /// Prepares the device through the registry. Nothing connects until the first request.
    pub fn open(&self) -> Result<Box<dyn Device>> {
        let driver = crate::driver(&self.driver)?;
        self.check(&driver.spec())?;
        driver.open(self)
    }

    /// Connects through `transport`, whatever the URL names. With it any driver runs on a line of
    /// your own, such as a simulator whose state a test can see.
    #[must_use]
    pub fn with_transport(self, transport: Arc<dyn Transport>) -> Self {
        Self { given: Some(GivenTransport(AssertUnwindSafe(transport))), ..self }
    }

    /// Replaces the tuning that the query asks for.
    #[must_use]
    pub fn with_settings(self, settings: Settings) -> Self {
        Self { settings, ..self }
    }

    /// The driver's name.
    pub fn driver(&self) -> &str {
        &self.driver
    }

    /// The transport's name; `tcp` if the URL gives none.
    pub fn transport_name(&self) -> &str {
        &self.transport
    }

    /// The host and port, or the path.
    pub fn target(&self) -> &str {
        &self.target
    }

    /// The query.
    pub fn options(&self) -> &Options {
        &self.options
    }

    /// The tuning that the query asks for.
    pub fn settings(&self) -> &Settings {
        &self.settings
    }

    /// Builds the `tcp`, `serial` or `sim` transport, with the defaults of `driver`. A transport that
    /// the driver has declared itself is an error here.
    pub fn transport(&self, driver: &dyn Driver) -> Result<Arc<dyn Transport>> {
        let spec = driver.spec();
        self.check(&spec)?;
        if let Some(GivenTransport(transport)) = &self.given {
            return Ok(Arc::clone(transport));
        }
        Ok(match self.transport.as_str() {
            "tcp" => {
                let (host, port) = self.host_and_port(&spec)?;
                Arc::new(Tcp::new(host, port).with_connect_timeout(self.settings.timeout()))
            }
            "sim" => Arc::new(
                Host::new(driver.simulator(&self.options)?)
                    .with_faults(self.options.parse("faults", str::parse)?),
            ),
            "serial" => Arc::new(self.serial(&spec)?),
            other => {
                return Err(Error::input(format!(
                    "the {} driver declares the transport {}, but does not build it",
                    self.driver,
                    text::quoted(other)
                )));
            }
        })
    }

    /// The target as a serial port, for a transport that is built on one.
    pub fn serial(&self, spec: &Spec) -> Result<Serial> {
        self.check(spec)?;
        if self.target.is_empty() {
            return Err(Error::input(format!(
                "the endpoint names no port; write {}+{}:///dev/ttyUSB0",
                self.driver, self.transport
            )));
        }
        let (baud, format) = self.line_speed(spec)?;
        Ok(Serial::new(&self.target, baud).with_format(format))
    }

    fn line_speed(&self, spec: &Spec) -> Result<(u32, SerialFormat)> {
        let positive = |baud: &str| {
            NonZeroU32::new(text::integer(baud)?)
                .ok_or_else(|| Error::input("it must be more than 0"))
        };
        let baud = self.options.parse("baud", positive)?.map_or(spec.baud, u32::from);
        // A driver may have an option of this name, with a meaning of its own.
        let is_taken = spec.endpoint_keys().iter().any(|(key, _)| *key == "format");
        let format = if is_taken { None } else { self.options.parse("format", str::parse)? };
        Ok((baud, format.unwrap_or(spec.format)))
    }

    /// The target as a host and a TCP port.
    pub fn host_and_port(&self, spec: &Spec) -> Result<(&str, u16)> {
        let invalid = |why: &str| {
            Error::input(format!("{} is not a host: {why}", text::quoted(&self.target)))
        };
        let (host, port) =
            split_host_and_port(self.target.trim_end_matches('/')).map_err(|error| {
                invalid(&format!(
                    "{error}; write {0}://HOST[:PORT], or {0}+serial://PATH for a serial port",
                    self.driver
                ))
            })?;
        let port = port
            .or(spec.port)
            .ok_or_else(|| invalid("this driver has no usual port, so write HOST:PORT"))?;
        Ok((host, port))
    }

    fn check(&self, spec: &Spec) -> Result<()> {
        if !self.driver.eq_ignore_ascii_case(spec.name()) {
            return Err(Error::input(format!(
                "this needs an endpoint that starts with `{}`, not {}",
                spec.name(),
                text::quoted(&self.driver)
            )));
        }
        if !spec.transports().contains(&self.transport.as_str()) {
            return Err(text::unknown(
                "transport",
                &self.transport,
                spec.transports().iter().copied(),
            ));
        }
        let is_sim = self.transport == "sim";
        if is_sim && !self.target.trim_matches('/').is_empty() {
            return Err(Error::input(format!(
                "a simulator has no address; write {}+sim://",
                self.driver
            )));
        }
        let mut known = [Self::COMMON_KEYS, spec.endpoint_keys()].concat();
        if is_sim {
            known.extend(spec.simulator_keys());
        } else {
            known.retain(|(key, _)| *key != "faults");
        }
        self.options.check(&known)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn address(url: &str) -> Result<(String, u16)> {
        let (endpoint, spec) = (url.parse::<Endpoint>()?, Spec::new("x", "").with_port(99));
        endpoint.check(&spec)?;
        endpoint.host_and_port(&spec).map(|(host, port)| (host.into(), port))
    }

    #[test]
    fn reads_hosts_and_ports() {
        assert_eq!(address("X://box.local/"), Ok(("box.local".into(), 99)));
        assert_eq!(address("x+tcp://[::1]:7?timeout=1s&"), Ok(("::1".into(), 7)));
        assert_eq!("x+serial:///dev/a%20b".parse::<Endpoint>().unwrap().target(), "/dev/a b");
    }

    #[test]
    fn a_transport_that_nobody_builds_is_no_serial_port() {
        struct Forgetful;

        impl Driver for Forgetful {
            fn spec(&self) -> Spec {
                Spec::new("x", "").with_transport("udp")
            }

            fn open(&self, _: &Endpoint) -> Result<Box<dyn Device>> {
                Err(Error::input("never opened"))
            }
        }

        let error = "x+udp://a:1".parse::<Endpoint>().unwrap().transport(&Forgetful).unwrap_err();
        assert!(error.to_string().contains("declares the transport `udp`"));
    }

    #[test]
    fn says_what_is_wrong() {
        for (url, cause) in [
            ("box", "DRIVER://HOST"),
            ("x://", "x://HOST"),
            ("x:///dev/tty", "x+serial"),
            ("x://::1", "brackets"),
            ("x://a:70000", "1 to 65535"),
            ("x+udp://a", "known: tcp, serial"),
            ("x://a?timout=1", "did you mean `timeout`? (known: timeout, retries"),
            ("x://a?window=0", "1 to 256"),
            ("x://a?pace=1&pace=2", "twice"),
        ] {
            let error = address(url).unwrap_err().to_string();
            assert!(error.contains(cause), "{url}: {error}");
        }
    }
}
