//! Finding controllers.

use std::time::Duration;

use wirestack_core::Result;
use wirestack_plugin::Found;
use wirestack_transport::UsbPort;

/// Lists the Sparks on USB and, with the `mdns` feature, those that answer on the network within `wait`.
pub async fn discover(wait: Duration) -> Result<Vec<Found>> {
    let mut found: Vec<_> = UsbPort::list().into_iter().filter_map(on_usb).collect();
    match on_network(wait).await {
        Ok(more) => found.extend(more),
        Err(error) => tracing::warn!("cannot search the network: {error}"),
    }
    found.sort();
    found.dedup();
    Ok(found)
}

fn on_usb(port: UsbPort) -> Option<Found> {
    let (model, id) = match port.id {
        (0x2b04, 0xc006) => ("Spark 2", port.serial_number.to_ascii_lowercase()),
        (0x2b04, 0xc008) => ("Spark 3", port.serial_number.to_ascii_lowercase()),
        // Many other products have these chips. A Spark 4's serial number is not its device id.
        (0x10c4, 0xea60) => ("Spark 4, or another CP210x device", String::new()),
        (0x303a, 0x1001 | 0x1002) => (
            "Spark 5, or another ESP32 device",
            port.serial_number.replace(':', "").to_ascii_lowercase(),
        ),
        _ => return None,
    };
    Some(Found::new(format!("cbox+serial://{}", port.path), model, id))
}

#[cfg(feature = "mdns")]
async fn on_network(wait: Duration) -> Result<Vec<Found>, mdns_sd::Error> {
    /// More than any brewery has, and a bound on what a flood can cost.
    const MAX_FOUND: usize = 4096;

    let daemon = mdns_sd::ServiceDaemon::new()?;
    let events = daemon.browse("_brewblox._tcp.local.")?;
    let mut found = std::collections::BTreeMap::new();
    let listen = async {
        while let Some(event) = events.recv_async().await.ok().filter(|_| found.len() < MAX_FOUND) {
            if let mdns_sd::ServiceEvent::ServiceResolved(service) = event
                && let Some(id) = service
                    .get_property_val_str("ID")
                    .filter(|id| !id.is_empty())
                    .map(str::to_ascii_lowercase)
                && let Some(address) = service
                    .get_addresses()
                    .iter()
                    .map(|address| address.to_ip_addr())
                    .filter(|ip| !ip.is_unspecified())
                    .min()
            {
                let endpoint =
                    format!("cbox://{}", std::net::SocketAddr::new(address, service.get_port()));
                found.insert(
                    id.clone(),
                    Found::new(endpoint, service.get_property_val_str("HW").unwrap_or("Spark"), id),
                );
            }
        }
    };
    let _ = tokio::time::timeout(wait, listen).await;
    let _ = daemon.shutdown();
    Ok(found.into_values().collect())
}

#[cfg(not(feature = "mdns"))]
async fn on_network(_: Duration) -> Result<Vec<Found>> {
    Ok(Vec::new())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spark_is_known_by_its_usb_id() {
        let mut port = UsbPort::default();
        (port.path, port.serial_number) = ("/dev/ttyACM0".into(), "AB12".into());
        assert_eq!(on_usb(port.clone()), None);
        port.id = (0x2b04, 0xc008);
        assert_eq!(on_usb(port), Some(Found::new("cbox+serial:///dev/ttyACM0", "Spark 3", "ab12")));
    }
}
