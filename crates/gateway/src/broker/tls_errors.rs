//! Why TLS failed, and what to do about it.

use std::io;

use tokio_rustls::rustls::{AlertDescription, CertificateError, Error};

/// Any error of a connection in words. A broker that refuses our certificate may say so only after
/// the handshake, so errors of reading come here too.
pub(crate) fn in_words(error: &io::Error) -> String {
    use AlertDescription::*;

    match error.get_ref().and_then(|inner| inner.downcast_ref()) {
        Some(Error::InvalidCertificate(fault)) => {
            format!("the broker's certificate {}", certificate_fault(fault))
        }
        Some(Error::AlertReceived(CertificateRequired)) => {
            "the broker wants a client certificate; set `cert_file` and `key_file`".into()
        }
        Some(Error::AlertReceived(CertificateExpired)) => {
            "the broker says that the certificate in `cert_file` has expired".into()
        }
        Some(Error::AlertReceived(
            UnknownCA
            | BadCertificate
            | CertificateUnknown
            | CertificateRevoked
            | UnsupportedCertificate
            | DecryptError,
        )) => "the broker does not trust the certificate in `cert_file`".into(),
        Some(Error::AlertReceived(HandshakeFailure)) => {
            "the broker ended the handshake; it may want a client certificate in `cert_file`".into()
        }
        Some(Error::InvalidMessage(_)) => "this port does not speak TLS; try mqtt://".into(),
        _ => error.to_string(),
    }
}

fn certificate_fault(fault: &CertificateError) -> String {
    use CertificateError::*;

    const UNTRUSTED: &str = "is not signed by an authority that is trusted here; set `ca_file` to \
        that authority's certificate, or to the broker's own if it is self-signed";
    // The checks of the `webpki` crate that rustls has no variant for are known only by name.
    let name = format!("{fault:?}");
    match fault {
        UnknownIssuer | BadSignature => UNTRUSTED.into(),
        Other(_) if name.contains("CaUsedAsEndEntity") => UNTRUSTED.into(),
        Other(_) if name.contains("UnsupportedCertVersion") => {
            "has the old X.509 version 1; make a new one with a subjectAltName".into()
        }
        Expired | ExpiredContext { .. } => "has expired, or this computer's clock is wrong".into(),
        NotValidYet | NotValidYetContext { .. } => {
            "is not valid yet, or this computer's clock is wrong".into()
        }
        NotValidForNameContext { expected, presented } if presented.is_empty() => {
            format!("has no subjectAltName; make a new one with {} as that name", expected.to_str())
        }
        NotValidForNameContext { expected, presented } => format!(
            "is for {}, and not for {}; put one of its names in `url`",
            presented.join(", "),
            expected.to_str()
        ),
        other => format!("was refused: {other}"),
    }
}
