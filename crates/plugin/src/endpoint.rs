//! The URL that picks a driver, a transport and a device.

use std::{net::Ipv6Addr, num::NonZeroU32, str::FromStr, sync::Arc};

use percent_encoding::percent_decode_str;
use wirestack_core::{duration, text};
use wirestack_middleware::{Client, Protocol, Settings};
use wirestack_transport::{Serial, Tcp, Transport, sim::Host};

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
}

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
        ("faults", "faults on the line to a simulator, such as drop=0.1,seed=7"),
    ];

    /// Prepares the device through the registry. Nothing connects until the first request.
    pub fn open(&self) -> Result<Box<dyn Device>> {
        let driver = crate::driver(&self.driver)?;
        self.check(&driver.spec())?;
        driver.open(self)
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

    /// A client that speaks `protocol` to this endpoint through every layer.
    pub fn client<P: Protocol>(&self, driver: &dyn Driver, protocol: P) -> Result<Client<P>> {
        Ok(Client::new(protocol, self.transport(driver)?, self.settings.clone()))
    }

    /// Builds the `tcp`, `serial` or `sim` transport, with the defaults of `driver`.
    pub fn transport(&self, driver: &dyn Driver) -> Result<Arc<dyn Transport>> {
        let spec = driver.spec();
        self.check(&spec)?;
        Ok(match self.transport.as_str() {
            "tcp" => {
                let (host, port) = self.host_and_port(&spec)?;
                Arc::new(Tcp::new(host, port).with_connect_timeout(self.settings.timeout()))
            }
            "sim" => Arc::new(
                Host::new(driver.simulator(&self.options)?)
                    .with_faults(self.options.parse("faults", str::parse)?),
            ),
            _ => Arc::new(self.serial(&spec)?),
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
        let positive = |baud: &str| {
            NonZeroU32::new(text::integer(baud)?)
                .ok_or_else(|| Error::input("it must be more than 0"))
        };
        Ok(Serial::new(
            &self.target,
            self.options.parse("baud", positive)?.map_or(spec.baud, u32::from),
        ))
    }

    /// The target as a host and a TCP port.
    pub fn host_and_port(&self, spec: &Spec) -> Result<(&str, u16)> {
        let invalid = |why: &str| {
            Error::input(format!("{} is not a host: {why}", text::quoted(&self.target)))
        };
        let target = self.target.trim_end_matches('/');
        let (host, port) = match target.strip_prefix('[').map(|rest| rest.split_once(']')) {
            Some(Some((host, ""))) => (host, None),
            Some(Some((host, port))) if port.starts_with(':') => (host, Some(&port[1..])),
            Some(_) => return Err(invalid("write IPv6 like [::1]:8000")),
            None if target.parse::<Ipv6Addr>().is_ok() => {
                return Err(invalid("put an IPv6 address in [brackets]"));
            }
            None => {
                target.split_once(':').map_or((target, None), |(host, port)| (host, Some(port)))
            }
        };
        if host.is_empty()
            || host.contains(|c: char| c.is_whitespace() || c.is_control() || "/@&".contains(c))
        {
            return Err(invalid(&format!(
                "write {0}://HOST[:PORT], or {0}+serial://PATH for a serial port",
                self.driver
            )));
        }
        let port = match port {
            Some(port) => port
                .parse()
                .ok()
                .filter(|&port| port != 0)
                .ok_or_else(|| invalid("a port runs from 1 to 65535"))?,
            None => spec
                .port
                .ok_or_else(|| invalid("this driver has no usual port, so write HOST:PORT"))?,
        };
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
