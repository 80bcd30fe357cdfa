//! TCP, as client and as listener.

use std::{
    fmt, io,
    net::{Ipv6Addr, SocketAddr},
    time::Duration,
};

use async_trait::async_trait;
use socket2::{SockRef, TcpKeepalive};
use tokio::net::{TcpListener, TcpStream, lookup_host};
use wirestack_core::{Error, Result, duration, text::quoted};

use crate::{Stream, Transport};

const KEEPALIVE: Duration = Duration::from_secs(30);

/// A TCP connection with no-delay and keepalive on.
#[derive(Debug, Clone)]
pub struct Tcp {
    host: String,
    port: u16,
    timeout: Duration,
}

impl Tcp {
    /// Connects to a host name, an IPv4 address, or an IPv6 address without brackets.
    pub fn new(host: impl Into<String>, port: u16) -> Self {
        Self { host: host.into(), port, timeout: Duration::from_secs(5) }
    }

    /// Limits the name look-up, and the try at each address found. The default is 5 s.
    #[must_use]
    pub fn with_connect_timeout(mut self, timeout: Duration) -> Self {
        self.timeout = timeout;
        self
    }

    async fn limited<T>(&self, step: impl Future<Output = io::Result<T>>) -> io::Result<T> {
        tokio::time::timeout(self.timeout, step).await.unwrap_or_else(|_| {
            Err(io::Error::new(
                io::ErrorKind::TimedOut,
                format!("timed out after {}", duration::display(self.timeout)),
            ))
        })
    }

    fn unreachable(&self, error: &io::Error, advice: &str) -> Error {
        Error::Unreachable(error.kind(), format!("cannot connect to {self}: {error}; {advice}"))
    }
}

impl fmt::Display for Tcp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { host, port, .. } = self;
        if host.contains(':') { write!(f, "[{host}]:{port}") } else { write!(f, "{host}:{port}") }
    }
}

#[async_trait]
impl Transport for Tcp {
    async fn connect(&self) -> Result<Stream> {
        let addresses = self.limited(lookup_host((self.host.as_str(), self.port))).await;
        let mut failure = io::Error::other("the name has no address");
        for address in addresses
            .map_err(|error| self.unreachable(&error, "check the name, or give the IP address"))?
        {
            match self.limited(TcpStream::connect(address)).await {
                Ok(stream) => return Ok(tuned(stream)),
                Err(error) => failure = error,
            }
        }
        Err(match failure.kind() {
            io::ErrorKind::ConnectionRefused => {
                self.unreachable(&failure, "nothing listens there, so check the port")
            }
            _ => self.unreachable(&failure, "check that the device is on and on this network"),
        })
    }
}

/// Reads `HOST`, `HOST:PORT` or `[IPV6]:PORT`. The error does not repeat the text, which might hold
/// a login.
pub fn split_host_and_port(text: &str) -> Result<(&str, Option<u16>)> {
    let (host, port) = match text.strip_prefix('[').map(|rest| rest.split_once(']')) {
        Some(Some((host, ""))) => (host, None),
        Some(Some((host, port))) if port.starts_with(':') => (host, Some(&port[1..])),
        Some(_) => return Err(Error::input("write IPv6 like [::1]:8000")),
        None if text.parse::<Ipv6Addr>().is_ok() => {
            return Err(Error::input("put an IPv6 address in [brackets]"));
        }
        None => text.split_once(':').map_or((text, None), |(host, port)| (host, Some(port))),
    };
    let is_foreign = |c: char| c.is_whitespace() || c.is_control() || "/@&?".contains(c);
    if host.is_empty() || text.contains(is_foreign) {
        return Err(Error::input("it needs a name or an address, and at most a port behind it"));
    }
    match port.map(str::parse) {
        None => Ok((host, None)),
        Some(Ok(port @ 1..)) => Ok((host, Some(port))),
        Some(_) => Err(Error::input("a port runs from 1 to 65535")),
    }
}

fn tuned(stream: TcpStream) -> Stream {
    // These fail only on a socket that is already dead, which the first read reports.
    let _ = stream.set_nodelay(true);
    let _ = SockRef::from(&stream).set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE));
    Box::new(stream)
}

/// Accepts TCP connections.
#[derive(Debug)]
pub struct Listener {
    listener: TcpListener,
    address: SocketAddr,
}

impl Listener {
    /// Listens on `HOST:PORT`. A port alone means loopback, and port 0 picks a free one.
    pub async fn bind(address: &str) -> Result<Self> {
        let bound = match address.trim_start_matches(':').parse::<u16>() {
            Ok(port) => TcpListener::bind(("127.0.0.1", port)).await,
            Err(_) => TcpListener::bind(address).await,
        };
        bound.and_then(|listener| Ok(Self { address: listener.local_addr()?, listener })).map_err(
            |error| {
                let message = format!("cannot listen on {}: {error}", quoted(address));
                match error.kind() {
                    io::ErrorKind::InvalidInput => {
                        Error::Input(message + "; write it like 127.0.0.1:8000")
                    }
                    kind => Error::Unreachable(kind, message),
                }
            },
        )
    }

    /// The address that was bound.
    pub fn address(&self) -> SocketAddr {
        self.address
    }

    /// Waits for the next connection, riding out a shortage of file descriptors.
    pub async fn accept(&self) -> Stream {
        loop {
            match self.listener.accept().await {
                Ok((stream, _)) => return tuned(stream),
                Err(error) => {
                    tracing::warn!(%error, "cannot accept a connection");
                    tokio::time::sleep(Duration::from_millis(200)).await;
                }
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn connects_by_name_and_by_address() {
        for (listen, host) in [("0", "localhost"), ("127.0.0.1:0", "127.0.0.1"), ("[::1]:0", "::1")]
        {
            let listener = match Listener::bind(listen).await {
                Err(_) if host == "::1" => continue, // This machine has IPv6 switched off.
                listener => listener.unwrap(),
            };
            let mut client = Tcp::new(host, listener.address().port()).connect().await.unwrap();
            client.write_u8(7).await.unwrap();
            assert_eq!(listener.accept().await.read_u8().await.unwrap(), 7);
        }
    }

    #[tokio::test]
    async fn a_refusal_names_the_place() {
        let port = Listener::bind("0").await.unwrap().address().port();
        let error = Tcp::new("127.0.0.1", port).connect().await.err().unwrap();
        assert!(
            matches!(&error, Error::Unreachable(io::ErrorKind::ConnectionRefused, m) if m.contains(&format!(":{port}")))
        );
    }
}
