//! The `cbox` driver.

use std::time::Duration;

use wirestack_cbox::{Firmware, Rules, Schema, Translator};
use wirestack_core::text;
use wirestack_plugin::{
    Device, Driver, Endpoint, Found, Key, Options, RecordDecoder, RecordEncoder, Result, Spec,
    async_trait, files,
};

use crate::{Client, points::Controller, records};

const UNITS: Key = ("units", "C or F, for temperatures shown and for bare numbers typed (C)");

pub(crate) struct CboxDriver;

wirestack_plugin::register!(CboxDriver);

fn streams(options: &Options) -> Result<records::Stream> {
    let own =
        options.parse("schema", |path| Schema::from_descriptors(&files::read(path.as_ref())?))?;
    let by_hash = |hash: &str| {
        // No date is known, so only a known hash gets any rules.
        let firmware = Firmware::new(["", hash.trim(), "", "unknown", "", ""]);
        match Rules::of(&firmware) {
            Rules::Unknown => Err(text::unknown(
                "proto hash",
                hash,
                [Schema::PROTO_VERSION, Schema::PRESENCE_VERSION],
            )),
            rules => {
                Ok(Schema::for_firmware(&Firmware::new(["", hash.trim(), "", "", "", ""]), rules))
            }
        }
    };
    let follows_handshakes = own.is_none();
    let translator =
        own.or(options.parse("proto", by_hash)?).map_or_else(Translator::default, Translator::new);
    let translator = translator.with_unit(options.parse("units", str::parse)?.unwrap_or_default());
    Ok(records::Stream { translator, follows_handshakes })
}

fn is_from_host(options: &Options) -> Result<bool> {
    Ok(options.choice("from", &["controller", "device", "host"])? == "host")
}

#[async_trait]
impl Driver for CboxDriver {
    fn spec(&self) -> Spec {
        let spec = Spec::new("cbox", "Brewblox Spark brewery controllers")
            .with_port(8332)
            .with_options(&[
                UNITS,
                ("id", "the device id to insist on"),
                ("schema", "HASH:FILE, a descriptor set to use for firmware with that proto hash"),
                (
                    "rules",
                    "masked or presence, for firmware whose generation cannot be told (auto)",
                ),
                ("http", "the web port of a Spark 4, for updates (80)"),
            ])
            .with_records(&[
                ("from", "whose bytes these are: controller or host (controller)"),
                UNITS,
                ("proto", "the proto hash to go by until a handshake gives one (a58d8532)"),
                ("schema", "a descriptor set to use"),
            ]);
        #[cfg(feature = "sim")]
        let spec = spec.with_simulator(crate::sim::KEYS);
        spec
    }

    fn open(&self, endpoint: &Endpoint) -> Result<Box<dyn Device>> {
        let own = Client::from_endpoint(endpoint)?;
        let line = endpoint.shared(self, &["id", "schema", "rules"], own.clone())?;
        Ok(Box::new(Controller { client: own.on_connection_of(&line), _line: line }))
    }

    fn decoder(&self, options: &Options) -> Result<RecordDecoder> {
        let stream = streams(options)?;
        Ok(if is_from_host(options)? {
            records::decoder(stream, records::request)
        } else {
            records::decoder(stream, records::response)
        })
    }

    fn encoder(&self, options: &Options) -> Result<RecordEncoder> {
        let (mut stream, is_from_host) = (streams(options)?, is_from_host(options)?);
        Ok(RecordEncoder::new(move |record, out| {
            records::encode(&mut stream, is_from_host, record, out)
        }))
    }

    #[cfg(feature = "sim")]
    fn simulator(&self, options: &Options) -> Result<Box<dyn wirestack_transport::sim::Simulator>> {
        Ok(Box::new(crate::sim::Spark::from_options(options)?))
    }

    async fn discover(&self, wait: Duration) -> Result<Vec<Found>> {
        crate::discover(wait).await
    }
}
