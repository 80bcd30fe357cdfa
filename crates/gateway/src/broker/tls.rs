//! TLS to the broker.

use std::{io, path::Path, sync::Arc};

use tokio_rustls::{
    TlsConnector,
    rustls::{
        ClientConfig, RootCertStore,
        crypto::ring,
        pki_types::{CertificateDer, ServerName, pem::PemObject},
    },
};
use wirestack_core::{Error, Result};
use wirestack_plugin::files;
use wirestack_transport::Stream;

pub(crate) struct Tls {
    connector: TlsConnector,
    name: ServerName<'static>,
}

impl Tls {
    /// Trusts the certificates in a PEM file, or else the system's.
    pub(crate) fn new(host: &str, ca_file: Option<&Path>) -> Result<Self> {
        let from_pem = |text: &str| {
            CertificateDer::pem_slice_iter(text.as_bytes())
                .map(|found| found.map_err(Error::input))
                .collect()
        };
        let certificates: Vec<_> = match ca_file {
            Some(path) => files::parse(path, from_pem)?,
            None => rustls_native_certs::load_native_certs().certs,
        };
        let mut roots = RootCertStore::empty();
        if roots.add_parsable_certificates(certificates).0 == 0 {
            return Err(Error::input(
                "no certificate to trust was found; `ca_file` takes a PEM file",
            ));
        }
        #[allow(
            deprecated,
            reason = "ring has no post-quantum key exchange, but builds anywhere and quickly"
        )]
        let builder = ClientConfig::builder_with_provider(Arc::new(ring::default_provider()))
            .with_safe_default_protocol_versions();
        let config =
            builder.map_err(Error::input)?.with_root_certificates(roots).with_no_client_auth();
        Ok(Self {
            connector: Arc::new(config).into(),
            name: host.to_owned().try_into().map_err(Error::input)?,
        })
    }

    pub(crate) async fn secure(&self, stream: Stream) -> Result<Stream> {
        let failed =
            |error: io::Error| Error::Unreachable(error.kind(), format!("TLS failed: {error}"));
        Ok(Box::new(self.connector.connect(self.name.clone(), stream).await.map_err(failed)?))
    }
}
