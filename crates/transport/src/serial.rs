//! Serial ports and pseudo-terminals.

use std::{
    io,
    path::Path,
    pin::Pin,
    task::{Context, Poll},
};

use async_trait::async_trait;
use tokio::io::{AsyncRead, AsyncWrite, ReadBuf};
use tokio_serial::{ClearBuffer, SerialPort, SerialPortBuilderExt, SerialPortType, SerialStream};
use wirestack_core::{Error, Result};

use crate::{SerialFormat, Stream, Transport};

/// A serial port, opened exclusively.
#[derive(Debug, Clone)]
pub struct Serial {
    path: String,
    pub(crate) baud: u32,
    format: SerialFormat,
}

impl Serial {
    /// Opens `path`, such as `/dev/ttyUSB0` or `COM3`, at `baud` bits a second.
    pub fn new(path: impl Into<String>, baud: u32) -> Self {
        Self { path: path.into(), baud, format: SerialFormat::default() }
    }

    /// Sets the data bits, parity and stop bits. The default is 8N1.
    #[must_use]
    pub fn with_format(self, format: SerialFormat) -> Self {
        Self { format, ..self }
    }

    pub(crate) fn open(&self) -> Result<SerialStream> {
        let port = self
            .format
            .apply(tokio_serial::new(&self.path, self.baud))
            .open_native_async()
            .map_err(|error| {
                let (kind, advice) = match error.kind() {
                    tokio_serial::ErrorKind::Io(kind @ io::ErrorKind::PermissionDenied) => {
                        (kind, "your user may need to join the `dialout` group")
                    }
                    // The serial library reports a port in use as missing.
                    tokio_serial::ErrorKind::NoDevice if Path::new(&self.path).exists() => {
                        (io::ErrorKind::ResourceBusy, "another program has it open")
                    }
                    _ => (io::ErrorKind::NotFound, "check the path and the cable"),
                };
                Error::Unreachable(kind, format!("cannot open {}: {error}; {advice}", self.path))
            })?;
        // Replies to an earlier program must not answer our requests.
        let _ = port.clear(ClearBuffer::Input);
        Ok(port)
    }
}

#[async_trait]
impl Transport for Serial {
    async fn connect(&self) -> Result<Stream> {
        Ok(Box::new(Port(self.open()?)))
    }
}

/// An open port whose flush does nothing. The system sends what was written by itself, and the
/// serial library's flush would block the whole thread until the last bit has left.
pub(crate) struct Port(pub(crate) SerialStream);

impl AsyncRead for Port {
    fn poll_read(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        buffer: &mut ReadBuf<'_>,
    ) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_read(cx, buffer)
    }
}

impl AsyncWrite for Port {
    fn poll_write(
        mut self: Pin<&mut Self>,
        cx: &mut Context<'_>,
        bytes: &[u8],
    ) -> Poll<io::Result<usize>> {
        Pin::new(&mut self.0).poll_write(cx, bytes)
    }

    fn poll_flush(self: Pin<&mut Self>, _: &mut Context<'_>) -> Poll<io::Result<()>> {
        Poll::Ready(Ok(()))
    }

    fn poll_shutdown(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<io::Result<()>> {
        Pin::new(&mut self.0).poll_shutdown(cx)
    }
}

/// A serial port on USB, with the identity that its device reports.
#[derive(Debug, Clone, PartialEq, Eq, Default)]
#[non_exhaustive]
pub struct UsbPort {
    /// The path to open.
    pub path: String,
    /// The vendor id and the product id.
    pub id: (u16, u16),
    /// The manufacturer string, or empty.
    pub manufacturer: String,
    /// The product string, or empty.
    pub product: String,
    /// The serial number, or empty.
    pub serial_number: String,
}

impl UsbPort {
    /// The USB serial ports of this machine. None is opened.
    pub fn list() -> Vec<Self> {
        // The serial library panics where this folder is missing, as it is in some containers.
        if cfg!(target_os = "linux") && !Path::new("/sys/class/tty").exists() {
            return Vec::new();
        }
        let ports = tokio_serial::available_ports().unwrap_or_default().into_iter();
        ports
            .filter_map(|port| match port.port_type {
                SerialPortType::UsbPort(usb) => Some(Self {
                    path: port.port_name,
                    id: (usb.vid, usb.pid),
                    manufacturer: usb.manufacturer.unwrap_or_default(),
                    product: usb.product.unwrap_or_default(),
                    serial_number: usb.serial_number.unwrap_or_default(),
                }),
                _ => None,
            })
            .collect()
    }
}

/// A pseudo-terminal, which a client opens by its path like any serial port.
#[cfg(unix)]
#[derive(Debug)]
pub struct Pty {
    path: String,
    /// Held open so that the device's end survives between clients.
    slave: SerialStream,
}

#[cfg(unix)]
impl Pty {
    /// Makes a pseudo-terminal, and returns it with the device's end of the line.
    pub fn open() -> Result<(Self, Stream)> {
        let failed = |why: String| {
            Error::Unreachable(io::ErrorKind::Other, format!("cannot make a pty: {why}"))
        };
        let (master, slave) = SerialStream::pair().map_err(|error| failed(error.to_string()))?;
        let path = slave.name().ok_or_else(|| failed("it has no path".into()))?;
        Ok((Self { path, slave }, Box::new(Port(master))))
    }

    /// The path for clients to open.
    pub fn path(&self) -> &str {
        &self.path
    }

    /// The baud rate that the client has set.
    pub fn baud(&self) -> Option<u32> {
        self.slave.baud_rate().ok()
    }
}

#[cfg(all(test, unix))]
mod tests {
    use tokio::io::{AsyncReadExt, AsyncWriteExt};

    use super::*;

    #[tokio::test]
    async fn every_byte_crosses_a_pty_untouched_for_one_client_after_another() {
        let (pty, mut device) = Pty::open().unwrap();
        let sent: Vec<u8> = (0..=255).collect();
        for baud in [9600, 115_200] {
            let mut port = Serial::new(pty.path(), baud).connect().await.unwrap();
            let mut heard = [0; 256];
            port.write_all(&sent).await.unwrap();
            device.read_exact(&mut heard).await.unwrap();
            device.write_all(&heard).await.unwrap();
            port.read_exact(&mut heard).await.unwrap();
            assert_eq!((&heard[..], pty.baud()), (&sent[..], Some(baud)));
        }
    }

    /// A pty keeps the number of stop bits, though it drops the parity.
    #[tokio::test]
    async fn the_format_reaches_the_port() {
        let (pty, _device) = Pty::open().unwrap();
        let serial = Serial::new(pty.path(), 9600).with_format("8E2".parse().unwrap());
        let _port = serial.connect().await.unwrap();
        assert_eq!(pty.slave.stop_bits().unwrap(), tokio_serial::StopBits::Two);
    }

    #[tokio::test]
    async fn a_port_in_use_is_called_so() {
        let (pty, _device) = Pty::open().unwrap();
        let serial = Serial::new(pty.path(), 9600);
        let _first = serial.connect().await.unwrap();
        assert!(serial.connect().await.err().unwrap().to_string().contains("another program"));
    }
}
