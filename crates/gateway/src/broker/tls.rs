//! TLS to the broker.

use std::{path::Path, sync::Arc};

use tokio_rustls::{
    TlsConnector,
    rustls::{
        self, CertificateError, ClientConfig, DigitallySignedStruct, RootCertStore,
        SignatureScheme,
        client::{
            WebPkiServerVerifier,
            danger::{HandshakeSignatureValid, ServerCertVerified, ServerCertVerifier},
            verify_server_name,
        },
        crypto::{CryptoProvider, ring},
        pki_types::{CertificateDer, PrivateKeyDer, ServerName, UnixTime, pem::PemObject},
        server::ParsedCertificate,
        sign::{CertifiedKey, SingleCertAndKey},
    },
};
use wirestack_core::{Error, Result};
use wirestack_plugin::files;
use wirestack_transport::Stream;

use super::in_words;

type Certificates = Vec<CertificateDer<'static>>;

pub(crate) struct Tls {
    connector: TlsConnector,
    name: ServerName<'static>,
    /// Those of `ca_file` and `cert_file`, so that a reload can tell when they have been renewed.
    certificates: [Option<Certificates>; 2],
}

impl PartialEq for Tls {
    fn eq(&self, other: &Self) -> bool {
        self.certificates == other.certificates
    }
}

#[allow(
    deprecated,
    reason = "ring has no post-quantum key exchange, but builds anywhere and quickly"
)]
fn provider() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

pub(crate) fn read_certificates(path: &Path) -> Result<Certificates> {
    files::parse(path, |text| {
        let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(text.as_bytes()).collect();
        let found = found.ok().filter(|found| !found.is_empty());
        found.ok_or_else(|| Error::input("no certificate was found; it must be a PEM file"))
    })
}

pub(crate) fn read_key(path: &Path) -> Result<PrivateKeyDer<'static>> {
    // The parser's own error could quote the key.
    let fault = "no private key was found; `key_file` takes a PEM file with no passphrase";
    files::parse(path, |text| {
        PrivateKeyDer::from_pem_slice(text.as_bytes()).map_err(|_| Error::input(fault))
    })
}

/// The gateway's own certificate, with its key.
pub(crate) struct Identity(CertifiedKey);

impl Identity {
    pub(crate) fn new(chain: Certificates, key: PrivateKeyDer<'static>) -> Result<Self> {
        let key = provider().key_provider.load_private_key(key).map_err(Error::input)?;
        let identity = CertifiedKey::new(chain, key);
        // Other errors only mean that we cannot read the certificate, which the broker may.
        match identity.keys_match() {
            Err(rustls::Error::InconsistentKeys(rustls::InconsistentKeys::KeyMismatch)) => {
                Err(Error::input("this key does not belong to the certificate in `cert_file`"))
            }
            _ => Ok(Self(identity)),
        }
    }
}

impl Tls {
    /// Trusts the certificates that are given, or else the system's.
    pub(crate) fn new(
        host: &str,
        trusted: Option<Certificates>,
        identity: Option<Identity>,
    ) -> Result<Self> {
        let mut roots = RootCertStore::empty();
        let system = || rustls_native_certs::load_native_certs().certs;
        roots.add_parsable_certificates(trusted.clone().unwrap_or_else(system));
        let usual =
            WebPkiServerVerifier::builder_with_provider(roots.into(), provider()).build().map_err(
                |_| Error::input("no certificate to trust was found; `ca_file` takes a PEM file"),
            )?;
        let verifier = Verifier { usual, pinned: trusted.clone().unwrap_or_default() };
        let builder = ClientConfig::builder_with_provider(provider())
            .with_safe_default_protocol_versions()
            .map_err(Error::input)?
            .dangerous()
            .with_custom_certificate_verifier(Arc::new(verifier));
        let own = identity.as_ref().map(|identity| identity.0.cert.clone());
        let config = match identity {
            Some(Identity(key)) => {
                builder.with_client_cert_resolver(Arc::new(SingleCertAndKey::from(key)))
            }
            None => builder.with_no_client_auth(),
        };
        Ok(Self {
            connector: Arc::new(config).into(),
            name: host.to_owned().try_into().map_err(Error::input)?,
            certificates: [trusted, own],
        })
    }

    pub(crate) async fn secure(&self, stream: Stream) -> Result<Stream> {
        match self.connector.connect(self.name.clone(), stream).await {
            Ok(stream) => Ok(Box::new(stream)),
            Err(error) => {
                Err(Error::Unreachable(error.kind(), format!("TLS failed: {}", in_words(&error))))
            }
        }
    }
}

/// The usual checks, which also pass a certificate that is itself in `ca_file`. OpenSSL marks a
/// self-signed certificate as an authority, and the usual checks refuse any authority as a server.
#[derive(Debug)]
struct Verifier {
    usual: Arc<WebPkiServerVerifier>,
    pinned: Certificates,
}

impl ServerCertVerifier for Verifier {
    fn verify_server_cert(
        &self,
        certificate: &CertificateDer<'_>,
        intermediates: &[CertificateDer<'_>],
        name: &ServerName<'_>,
        ocsp: &[u8],
        now: UnixTime,
    ) -> Result<ServerCertVerified, rustls::Error> {
        use CertificateError::*;
        use rustls::Error::InvalidCertificate;

        let verdict = self.usual.verify_server_cert(certificate, intermediates, name, ocsp, now);
        // The dates are checked before anything else, so these errors mean that they were right.
        let is_excused = matches!(
            verdict,
            Err(InvalidCertificate(Other(_) | UnknownIssuer | NotValidForNameContext { .. }))
        );
        if !is_excused || !self.pinned.contains(certificate) {
            return verdict;
        }
        match verify_server_name(&ParsedCertificate::try_from(certificate)?, name) {
            // Many home-made certificates list no host at all, and then none can be the wrong one.
            Err(InvalidCertificate(NotValidForNameContext { presented, .. }))
                if presented.is_empty() => {}
            outcome => outcome?,
        }
        Ok(ServerCertVerified::assertion())
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.usual.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.usual.supported_verify_schemes()
    }
}
