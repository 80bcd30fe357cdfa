//! Several devices on one line. A serial port opens only once, and most serial servers take one
//! connection, so the devices on it have to share that.

use std::{
    any::{Any, TypeId},
    collections::BTreeMap,
    path::PathBuf,
    sync::{Arc, Mutex},
};

use wirestack_core::sync::lock;
use wirestack_middleware::{Client, Protocol, Settings};
use wirestack_transport::SerialFormat;

use super::Endpoint;
use crate::{Driver, Error, Result, Spec};

/// Where a line leads, however its endpoint spells that.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Place {
    Port(PathBuf),
    Server(String, u16),
    /// The target of a transport of the driver's own, with that transport's name.
    Other(String, String),
    /// The address in memory of a transport that was given to the endpoint.
    Given(usize),
}

/// What the devices on a line must agree on.
#[derive(PartialEq)]
struct Tuning {
    transport: String,
    settings: Settings,
    speed: Option<(u32, SerialFormat)>,
    options: Vec<Option<String>>,
}

struct Line {
    tuning: Tuning,
    /// Gives what is shared, for as long as some device holds it.
    upgrade: Box<dyn Fn() -> Option<Box<dyn Any>> + Send>,
}

/// The open lines, by place, driver and the type of what is shared.
type Lines = BTreeMap<(Place, &'static str, TypeId), Vec<Line>>;

static LINES: Mutex<Lines> = Mutex::new(BTreeMap::new());

impl Endpoint {
    /// A client that speaks `protocol` to this endpoint through every layer.
    ///
    /// If the protocol [is shareable](Protocol::is_shareable), all devices on one serial port or TCP
    /// address get the same client, and so take turns on one connection.
    ///
    /// # Errors
    /// [`Error::Input`] if the endpoint is faulty, or if another device has the same serial port
    /// with another speed or tuning.
    pub fn client<P: Protocol>(&self, driver: &dyn Driver, protocol: P) -> Result<Client<P>> {
        let is_shareable = protocol.is_shareable();
        let client = Client::new(protocol, self.transport(driver)?, self.settings.clone());
        if !is_shareable {
            return Ok(client);
        }
        let weak = client.downgrade();
        self.share(&driver.spec(), &[], client, move || weak.upgrade())
    }

    /// Shares a client of the driver's own making, as [`client`](Self::client) shares one of the
    /// layers. It returns what the first device on this line passed as `own`, for as long as any
    /// device holds that. `line_options` names the driver's options that must be equal for that.
    ///
    /// # Errors
    /// As for [`client`](Self::client).
    pub fn shared<T: Send + Sync + 'static>(
        &self,
        driver: &dyn Driver,
        line_options: &[&str],
        own: T,
    ) -> Result<Arc<T>> {
        let own = Arc::new(own);
        let weak = Arc::downgrade(&own);
        self.share(&driver.spec(), line_options, own, move || weak.upgrade())
    }

    fn share<T: 'static>(
        &self,
        spec: &Spec,
        line_options: &[&str],
        own: T,
        upgrade: impl Fn() -> Option<T> + Send + 'static,
    ) -> Result<T> {
        let Some(place) = self.place(spec)? else { return Ok(own) };
        let is_port = matches!(place, Place::Port(_));
        let tuning = Tuning {
            transport: self.transport.clone(),
            settings: self.settings.clone(),
            speed: self.line_speed(spec).ok(),
            options: line_options
                .iter()
                .map(|key| self.options.get(key).map(String::from))
                .collect(),
        };
        let mut all_lines = lock(&LINES);
        // Sweeping at every open would make a large gateway slow to start.
        if all_lines.len().is_power_of_two() {
            all_lines.retain(|_, lines| lines.iter().any(|line| (line.upgrade)().is_some()));
        }
        let lines = all_lines.entry((place, spec.name(), TypeId::of::<T>())).or_default();
        lines.retain(|line| (line.upgrade)().is_some());
        let same = lines.iter().filter(|line| line.tuning == tuning);
        if let Some(first) = same.filter_map(|line| (line.upgrade)()?.downcast().ok()).next() {
            return Ok(*first);
        }
        // A TCP address can be given a second connection, but a port cannot.
        if is_port && lines.iter().any(|line| line.tuning != tuning) {
            let common = ["timeout", "retries", "window", "pace", "baud", "format"];
            return Err(Error::input(format!(
                "another device is on this port with other options; these must be the same: {}",
                [&common, line_options].concat().join(", ")
            )));
        }
        let upgrade = Box::new(move || Some(Box::new(upgrade()?) as Box<dyn Any>));
        lines.push(Line { tuning, upgrade });
        Ok(own)
    }

    /// A simulator has no place, since each endpoint has one of its own.
    fn place(&self, spec: &Spec) -> Result<Option<Place>> {
        if let Some(given) = &self.given {
            return Ok(Some(Place::Given(Arc::as_ptr(&given.0).addr())));
        }
        // This follows links such as those in /dev/serial/by-id.
        let path = || std::fs::canonicalize(&self.target).unwrap_or(self.target.clone().into());
        Ok(match self.transport.as_str() {
            "sim" => None,
            "tcp" => {
                let (host, port) = self.host_and_port(spec)?;
                Some(Place::Server(host.to_ascii_lowercase(), port))
            }
            name if name == "serial" || self.target.starts_with('/') => Some(Place::Port(path())),
            name => Some(Place::Other(self.target.clone(), name.into())),
        })
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Device;

    struct Bus;

    impl Driver for Bus {
        fn spec(&self) -> Spec {
            Spec::new("bus", "").with_port(9).with_options(&[("unit", ""), ("echo", "")])
        }

        fn open(&self, _: &Endpoint) -> Result<Box<dyn Device>> {
            Err(Error::input("never opened"))
        }
    }

    fn join(url: &str, number: u8) -> Result<Arc<u8>> {
        url.parse::<Endpoint>()?.shared(&Bus, &["echo"], number)
    }

    #[test]
    fn a_port_is_shared_while_it_is_held_and_only_with_one_tuning() {
        let first = join("bus+serial:///dev/absent?unit=1", 1).unwrap();
        assert_eq!(*join("bus+serial:///dev/absent?unit=2&baud=115200&format=8n1", 2).unwrap(), 1);
        for other in ["format=8E1", "echo=true", "timeout=1s"] {
            let error = join(&format!("bus+serial:///dev/absent?{other}"), 3).unwrap_err();
            assert!(error.to_string().starts_with("another device is on this port"));
        }
        drop(first);
        assert_eq!(*join("bus+serial:///dev/absent?format=8E1", 4).unwrap(), 4);
    }

    #[test]
    fn a_server_gets_another_connection_for_another_tuning() {
        let urls = ["bus://localhost", "bus://LOCALHOST:9/", "bus://localhost?timeout=1s"];
        let held: Vec<_> =
            (1..).zip(urls).map(|(number, url)| join(url, number).unwrap()).collect();
        assert_eq!(held, [1, 1, 3].map(Arc::new));
    }
}
