//! Authentication and TLS: the clients' tokens, the password between roles, and both ends of a TLS connection.
//!
//! A token is compared in constant time, and no error message shows one or a private key.

use std::fmt::Display;
use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, BASE64_STANDARD_NO_PAD, Engine};
use openssl::hash::MessageDigest;
use subtle::ConstantTimeEq;
use ticklane_connectors::crypto::{hmac, install_tls_provider, native_certificates};
use ticklane_connectors::{Secret, io_error};
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tokio_rustls::rustls::{ClientConfig, RootCertStore, ServerConfig};
use tokio_rustls::{TlsAcceptor, TlsConnector};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::error_chain::root_cause;
use crate::settings::Settings;

/// The name by which a TLS client asks for PostgreSQL's protocol.
pub const POSTGRES_ALPN: &[u8] = b"postgresql";
/// The name by which a worker asks for a connection to another.
pub const PEER_ALPN: &[u8] = b"ticklane-workers";

const READS_ONLY: &str = "is not allowed: this token can only read";

/// What a client may do. The port adds it to each request, and one that lacks it may only read.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    #[default]
    Read,
    Full,
}

impl Access {
    /// Fails unless the client may do `what`, which is not known to be a read.
    pub fn check_full(self, what: impl Display) -> Result<()> {
        match self {
            Self::Full => Ok(()),
            Self::Read => bail!(Denied, "{what} {READS_ONLY}"),
        }
    }
}

/// Whether an error is that of [`Access::check_full`]. Protocols tell it from a wrong token, for which clients log in again.
pub fn is_forbidden(error: &Error) -> bool {
    error.kind() == ErrorKind::Denied && error.to_string().ends_with(READS_ONLY)
}

fn after_scheme<'a>(header: &'a [u8], scheme: &str) -> Option<&'a [u8]> {
    let (start, rest) = header.split_at_checked(scheme.len())?;
    start.eq_ignore_ascii_case(scheme.as_bytes()).then(|| rest.trim_ascii())
}

fn after_user(login: &[u8]) -> Option<&[u8]> {
    login.splitn(2, |&byte| byte == b':').nth(1)
}

/// The password in an `authorization` header of the scheme `Basic`. Some clients leave out the padding.
pub fn basic_password(header: &[u8]) -> Option<Vec<u8>> {
    let encoded = str::from_utf8(after_scheme(header, "basic ")?).ok()?;
    after_user(&BASE64_STANDARD_NO_PAD.decode(encoded.trim_end_matches('=')).ok()?).map(<[u8]>::to_vec)
}

/// Whether an `authorization` header holds the token: after `Bearer`, as the password of `Basic`, or in base64 as Milvus clients
/// send it.
///
/// A Milvus client that has a user name sends `USER:TOKEN`. User names are ignored.
pub fn has_token(token: &Secret, header: &[u8]) -> bool {
    let token = token.expose().as_bytes();
    let is_token = |text: &[u8]| bool::from(text.ct_eq(token));
    if let Some(text) = after_scheme(header, "bearer ") {
        is_token(text)
    } else if let Some(password) = basic_password(header) {
        is_token(&password)
    } else {
        BASE64_STANDARD.decode(header).is_ok_and(|text| is_token(&text) || after_user(&text).is_some_and(is_token))
    }
}

/// The password with which the roles of a cluster authenticate to each other.
///
/// It is derived from both the cluster's secret and the token, and reveals neither.
pub fn cluster_password(secret: u128, token: Option<&Secret>) -> Result<u128> {
    let tag = hmac(MessageDigest::sha256(), &secret.to_be_bytes(), token.map_or("", Secret::expose).as_bytes())?;
    Ok(tag.iter().take(16).fold(0, |password, &byte| password << 8 | u128::from(byte)))
}

/// A PEM file's bytes, and the certificates in it.
fn read_certificates(path: &Path) -> Result<(Vec<u8>, Vec<CertificateDer<'static>>)> {
    let pem = std::fs::read(path).map_err(io_error("read", path))?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok((pem, chain)),
        _ => bail!(Invalid, "{} holds no certificate in PEM form", path.display()),
    }
}

/// The server end of TLS, if the settings have a certificate.
pub fn tls_acceptor(settings: &Settings) -> Result<Option<TlsAcceptor>> {
    let (cert_file, key_file) = match (&settings.tls_cert_file, &settings.tls_key_file) {
        (Some(cert_file), Some(key_file)) => (cert_file, key_file),
        (None, None) if !settings.uses_tls() => return Ok(None),
        _ => bail!(Invalid, "to serve TLS, give both of the settings tls.cert_file and tls.key_file"),
    };
    let key_pem = std::fs::read(key_file).map_err(io_error("read", key_file))?;
    let key = PrivateKeyDer::from_pem_slice(&key_pem)
        .map_err(|_| err!(Invalid, "{} holds no private key in PEM form", key_file.display()))?;
    let (_, chain) = read_certificates(cert_file)?;
    let mut config = ServerConfig::builder_with_provider(install_tls_provider())
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(chain, key))
        .map_err(|error| {
            err!(Invalid, "cannot serve {} with the key {}: {error}", cert_file.display(), key_file.display())
        })?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into(), POSTGRES_ALPN.into(), PEER_ALPN.into()];
    Ok(Some(Arc::new(config).into()))
}

/// The client end of TLS between workers, if the settings have TLS. It trusts what a [`Dialer`] does.
pub fn peer_connector(settings: &Settings) -> Result<Option<TlsConnector>> {
    let mut roots = RootCertStore::empty();
    roots.add_parsable_certificates(match &settings.tls_ca_file {
        Some(path) => read_certificates(path)?.1,
        None if settings.uses_tls() => native_certificates(),
        None => return Ok(None),
    });
    let config = ClientConfig::builder_with_provider(install_tls_provider())
        .with_safe_default_protocol_versions()
        .map_err(|error| err!(Invalid, "cannot use TLS between workers: {error}"))?;
    let mut config = config.with_root_certificates(roots).with_no_client_auth();
    config.alpn_protocols = vec![PEER_ALPN.into()];
    Ok(Some(Arc::new(config).into()))
}

/// The client end of a gRPC connection: plaintext, or TLS with the certificates that the settings trust.
#[derive(Clone)]
pub struct Dialer(Option<ClientTlsConfig>);

impl Dialer {
    pub fn new(settings: &Settings) -> Result<Self> {
        install_tls_provider();
        let tls = match &settings.tls_ca_file {
            Some(path) => {
                let (pem, _) = read_certificates(path)?;
                Some(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(pem)))
            }
            None if settings.uses_tls() => Some(ClientTlsConfig::new().with_native_roots()),
            None => None,
        };
        Ok(Self(tls))
    }

    pub fn endpoint(&self, address: &str) -> Result<Endpoint> {
        let scheme = if self.0.is_some() { "https" } else { "http" };
        let endpoint = Endpoint::from_shared(format!("{scheme}://{address}"))
            .map_err(|_| err!(Invalid, "{address} is not HOST:PORT"))?;
        let Some(tls) = self.0.clone() else { return Ok(endpoint) };
        endpoint.tls_config(tls).map_err(|error| err!(Invalid, "cannot use TLS with {address}: {}", root_cause(&error)))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_the_whole_token_passes() {
        let token = Secret::from("se:same");
        let encoded = |text| BASE64_STANDARD.encode(text);
        for header in ["Bearer se:same", "bearer  se:same", &encoded("se:same"), &encoded("root:se:same")] {
            assert!(has_token(&token, header.as_bytes()), "{header}");
        }
        for header in ["", "Bearer ", "Bearer se:sam", "Bearer se:same2", "se:same", &encoded("x:same")] {
            assert!(!has_token(&token, header.as_bytes()), "{header}");
        }
        let is_login = |login: &str| has_token(&token, format!("Basic {login}").as_bytes());
        assert!(is_login(&encoded("me:se:same")) && is_login(encoded("me:se:same").trim_end_matches('=')));
        assert!(!is_login(&encoded("se:same")) && !is_login(&encoded("me:")));
    }
}
