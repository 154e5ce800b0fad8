//! The token and the certificates: what a caller presents, and what a port asks for.

use std::path::Path;
use std::sync::Arc;

use base64::prelude::{BASE64_STANDARD, Engine};
use openssl::hash::MessageDigest;
use subtle::ConstantTimeEq;
use ticklane_connectors::crypto::{hmac, install_tls_provider};
use ticklane_connectors::{Secret, io_error};
use ticklane_core::{Result, bail, err};
use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::ServerConfig;
use tokio_rustls::rustls::pki_types::pem::PemObject;
use tokio_rustls::rustls::pki_types::{CertificateDer, PrivateKeyDer};
use tonic::transport::{Certificate, ClientTlsConfig, Endpoint};

use crate::cluster::root_cause;
use crate::settings::Settings;

/// Whether an `authorization` header has the token: after `Bearer`, or in base64 as Milvus clients send it.
///
/// Those put a user's name and a colon first if they are given one. The name means nothing here.
pub fn presents(token: &Secret, header: &[u8]) -> bool {
    let token = token.expose().as_bytes();
    let is_token = |text: &[u8]| bool::from(text.ct_eq(token));
    match header.split_at_checked("bearer ".len()) {
        Some((scheme, text)) if scheme.eq_ignore_ascii_case(b"bearer ") => is_token(text.trim_ascii()),
        _ => BASE64_STANDARD
            .decode(header)
            .is_ok_and(|text| is_token(&text) || text.splitn(2, |&byte| byte == b':').nth(1).is_some_and(is_token)),
    }
}

/// What roles show each other. Making it takes both the cluster's secret and the token, and it gives neither away.
pub fn password(secret: u128, token: Option<&Secret>) -> Result<u128> {
    let tag = hmac(MessageDigest::sha256(), &secret.to_be_bytes(), token.map_or("", Secret::expose).as_bytes())?;
    Ok(tag.iter().take(16).fold(0, |password, &byte| password << 8 | u128::from(byte)))
}

fn certificates(path: &Path) -> Result<(Vec<u8>, Vec<CertificateDer<'static>>)> {
    let pem = std::fs::read(path).map_err(io_error("read", path))?;
    match CertificateDer::pem_slice_iter(&pem).collect::<Result<Vec<_>, _>>() {
        Ok(chain) if !chain.is_empty() => Ok((pem, chain)),
        _ => bail!(Invalid, "{} holds no certificate in PEM form", path.display()),
    }
}

/// The serving end of TLS, if the settings have a certificate.
pub fn acceptor(settings: &Settings) -> Result<Option<TlsAcceptor>> {
    let (chain, key) = match (&settings.tls_cert_file, &settings.tls_key_file) {
        (Some(chain), Some(key)) => (chain, key),
        (None, None) if !settings.uses_tls() => return Ok(None),
        _ => bail!(Invalid, "to serve TLS, give both of the settings tls.cert_file and tls.key_file"),
    };
    let secret = PrivateKeyDer::from_pem_slice(&std::fs::read(key).map_err(io_error("read", key))?)
        .map_err(|_| err!(Invalid, "{} holds no private key in PEM form", key.display()))?;
    let (_, certificates) = certificates(chain)?;
    let mut config = ServerConfig::builder_with_provider(install_tls_provider())
        .with_safe_default_protocol_versions()
        .and_then(|config| config.with_no_client_auth().with_single_cert(certificates, secret))
        .map_err(|error| err!(Invalid, "cannot serve {} with the key {}: {error}", chain.display(), key.display()))?;
    config.alpn_protocols = vec![b"h2".into(), b"http/1.1".into()];
    Ok(Some(Arc::new(config).into()))
}

/// The calling end: plain, or TLS with the certificates that the settings trust.
#[derive(Clone)]
pub struct Dialer(Option<ClientTlsConfig>);

impl Dialer {
    pub fn new(settings: &Settings) -> Result<Self> {
        install_tls_provider();
        Ok(Self(match &settings.tls_ca_file {
            Some(path) => Some(ClientTlsConfig::new().ca_certificate(Certificate::from_pem(certificates(path)?.0))),
            None => settings.uses_tls().then(|| ClientTlsConfig::new().with_native_roots()),
        }))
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
        let (token, encoded) = (Secret::from("se:same"), |text| BASE64_STANDARD.encode(text));
        for header in ["Bearer se:same", "bearer  se:same", &encoded("se:same"), &encoded("root:se:same")] {
            assert!(presents(&token, header.as_bytes()), "{header}");
        }
        for header in ["", "Bearer ", "Bearer se:sam", "Bearer se:same2", "se:same", &encoded("x:same")] {
            assert!(!presents(&token, header.as_bytes()), "{header}");
        }
    }
}
