//! The `cdnet` driver.

use std::{sync::Arc, time::Duration};

use wirestack_cdnet::{
    Address, Dialect, Format, Interface, Mac, Net, PacketDecoder, RegisterMap, Scope,
};
use wirestack_core::text;
use wirestack_plugin::{
    Device, Driver, Endpoint, Error, Found, Key, Options, RecordDecoder, RecordEncoder, Result,
    Spec, async_trait, files,
};
use wirestack_transport::{
    Transport, UsbPort,
    cdbus::{Adapter, Bridge},
};

use crate::{
    Client,
    options::{dialect, is_wrapped},
    points::Remote,
    records,
};

const SHARE_MASK: Key =
    ("share-mask", "the bits that decide whether a v0 reply shares its first byte (0xe0)");
const SHARE_LEFT: Key = ("share-left", "their value where it does (0x80)");
const KEYS: &[Key] = &[
    ("node", "the node to talk to (00:00:fe)"),
    ("dialect", "auto, v0, v1 or v2 (auto)"),
    ("map", "a cdbus_gui JSON5 file that names the registers"),
    ("actions", "further registers that clear themselves, separated by commas"),
    ("version", "the config version, at 0x02, that the node must have"),
    ("local", "this host's own address (80:00:00)"),
    ("router", "the MAC of the router to the node's net"),
    ("wrapped", "true for a bridge of the wrapped kind"),
    ("config", "true to talk to the bridge itself"),
    ("echo", "true for an adapter that hears itself"),
    SHARE_MASK,
    SHARE_LEFT,
];

struct CdnetDriver;

wirestack_plugin::register!(CdnetDriver);

fn format(dialect: Option<Dialect>, options: &Options) -> Result<Format> {
    let byte = |(key, _): Key| options.parse(key, text::integer);
    Format::from(dialect.unwrap_or_default())
        .with_share(byte(SHARE_MASK)?.unwrap_or(0xe0), byte(SHARE_LEFT)?.unwrap_or(0x80))
}

fn transport(endpoint: &Endpoint) -> Result<Arc<dyn Transport>> {
    let options = endpoint.options();
    let (is_wrapped, is_config) = (is_wrapped(options)?, options.flag("config")?);
    let mut line: Arc<dyn Transport> = match endpoint.transport_name() {
        "bridge" => {
            let bridge = Bridge::new(endpoint.serial(&CdnetDriver.spec())?);
            Arc::new(if is_config && !is_wrapped { bridge.configuring() } else { bridge })
        }
        _ if is_config && !is_wrapped => {
            return Err(Error::input("option `config`: it needs a cdnet+bridge:// endpoint"));
        }
        _ => endpoint.transport(&CdnetDriver)?,
    };
    if is_wrapped && !is_config {
        line = Arc::new(Adapter::wrapped(line));
    }
    Ok(if options.flag("echo")? { Arc::new(Adapter::echoing(line)) } else { line })
}

pub(crate) fn client(endpoint: &Endpoint) -> Result<Client> {
    let options = endpoint.options();
    let mut client = Client::new(transport(endpoint)?, endpoint.settings().clone());
    let at = |scope, mac| Address::new(scope, Net(0), Mac(mac));
    let (local, node, usual_dialect) = match (options.flag("config")?, is_wrapped(options)?) {
        (true, true) => (at(Scope::Local, 0xaa), at(Scope::Local, 0x55), Some(Dialect::V0)),
        (true, false) => (client.interface.address(), at(Scope::Level0, 0xff), Some(Dialect::V2)),
        (false, _) => (client.interface.address(), client.node, None),
    };
    client.dialect = dialect(options)?.or(usual_dialect);
    client.node = options.parse("node", str::parse)?.unwrap_or(node);
    client.interface = Interface::new(
        format(client.dialect, options)?,
        options.parse("local", str::parse)?.unwrap_or(local),
    );
    if let Some(router) = options.parse("router", str::parse)? {
        client.interface.add_route(client.node.net(), router);
    }
    let map: RegisterMap =
        options.parse("map", |path| files::parse(path, str::parse))?.unwrap_or_default();
    let with_actions = |names: &str| {
        names.split(',').map(str::trim).try_fold(map.clone(), RegisterMap::with_action)
    };
    client.map = Arc::new(options.parse("actions", with_actions)?.unwrap_or(map));
    client.version = options.parse("version", text::integer)?;
    let baud = options.parse("baud", text::integer)?.unwrap_or(client.baud);
    Ok(client.with_baud(baud))
}

#[async_trait]
impl Driver for CdnetDriver {
    fn spec(&self) -> Spec {
        let spec = Spec::new("cdnet", "CDNET nodes on CDBUS (RS-485)")
            .with_transport("bridge")
            .with_options(KEYS)
            .with_records(&[("dialect", "v0, v1 or v2 (v0)"), SHARE_MASK, SHARE_LEFT]);
        #[cfg(feature = "sim")]
        let spec = spec.with_simulator(crate::sim::KEYS);
        spec
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        let mut client = client(endpoint)?;
        // Many nodes can be asked what they are, though nothing else.
        if client.node.is_unicast() {
            client.peer()?;
        }
        let first =
            endpoint.shared(self, &["wrapped", "config", "echo", "local"], client.clone())?;
        (client.stack, client.peers) = (first.stack.clone(), first.peers.clone());
        Ok(Box::new(Remote { client, _line: first }))
    }

    fn decoder(&self, options: &Options) -> Result<RecordDecoder> {
        let format = format(options.parse("dialect", str::parse)?, options)?;
        Ok(RecordDecoder::new(PacketDecoder::new(format), move |packet| {
            Ok(records::describe(format.dialect(), &packet))
        }))
    }

    fn encoder(&self, options: &Options) -> Result<RecordEncoder> {
        let format = format(options.parse("dialect", str::parse)?, options)?;
        Ok(RecordEncoder::new(move |record, out| records::encode(format, record, out)))
    }

    #[cfg(feature = "sim")]
    fn simulator(&self, options: &Options) -> Result<Box<dyn wirestack_transport::sim::Simulator>> {
        Ok(Box::new(crate::sim::Bus::from_options(options)?))
    }

    fn simulator_endpoint(&self, transport: &str, target: &str, options: &Options) -> String {
        let is_wrapped = is_wrapped(options).unwrap_or(false);
        let has_bridge = is_wrapped
            || options.get("bridge").is_some_and(|kind| !kind.eq_ignore_ascii_case("none"));
        let transport = if has_bridge && !transport.is_empty() { "+bridge" } else { transport };
        let passed_on =
            |key| options.get(key).map(|value| format!("&{key}={value}")).unwrap_or_default();
        let wrapped = if is_wrapped { "&wrapped=true" } else { "" };
        format!(
            "cdnet{transport}://{target}?node=00:00:fe{wrapped}{}{}{}",
            passed_on("baud"),
            passed_on("echo"),
            passed_on("map")
        )
    }

    async fn discover(&self, _: Duration) -> Result<Vec<Found>> {
        let bridges = UsbPort::list().into_iter().filter(Bridge::is_at);
        Ok(bridges
            .map(|port| {
                Found::new(
                    format!("cdnet+bridge://{}", port.path),
                    port.product,
                    port.serial_number,
                )
            })
            .collect())
    }
}
