//! All cryptography comes from OpenSSL, which librdkafka needs anyway, so that a build compiles one such library.

use std::sync::Arc;

use object_store::client::{CryptoProvider, DigestAlgorithm, DigestContext, HmacContext, Signer, SigningAlgorithm};
use openssl::hash::MessageDigest;
use openssl::pkey::PKey;
use ticklane_core::{Error, Result, err};

/// Makes OpenSSL the process's provider for rustls, unless the program has chosen one, and returns the provider.
///
/// Call it before building a TLS client with tonic, reqwest or `object_store`: they panic without a provider.
pub fn install_tls_provider() -> Arc<rustls::crypto::CryptoProvider> {
    if let Some(provider) = rustls::crypto::CryptoProvider::get_default() {
        return provider.clone();
    }
    let provider = rustls_openssl::default_provider();
    // This fails only if another thread has just installed a provider.
    _ = provider.clone().install_default();
    Arc::new(provider)
}

/// The HMAC of `message` (RFC 2104).
pub fn hmac(digest: MessageDigest, key: &[u8], message: &[u8]) -> Result<Vec<u8>> {
    let key = PKey::hmac(key).map_err(openssl_error)?;
    let mut signer = openssl::sign::Signer::new(digest, &key).map_err(openssl_error)?;
    signer.sign_oneshot_to_vec(message).map_err(openssl_error)
}

pub(crate) fn openssl_error(error: openssl::error::ErrorStack) -> Error {
    err!(Internal, "OpenSSL failed: {error}")
}

/// Signs the requests of `object_store`'s S3 client.
#[derive(Debug)]
pub(crate) struct S3Crypto;

impl CryptoProvider for S3Crypto {
    fn digest(&self, algorithm: DigestAlgorithm) -> object_store::Result<Box<dyn DigestContext>> {
        require_sha256(algorithm)?;
        Ok(Box::new(Sha256 { hasher: openssl::sha::Sha256::new(), output: [0; 32] }))
    }

    fn hmac(&self, algorithm: DigestAlgorithm, secret: &[u8]) -> object_store::Result<Box<dyn HmacContext>> {
        require_sha256(algorithm)?;
        Ok(Box::new(HmacSha256 { key: secret.to_vec(), message: Vec::new(), output: Vec::new() }))
    }

    fn sign(&self, algorithm: SigningAlgorithm, _pem: &[u8]) -> object_store::Result<Box<dyn Signer>> {
        Err(store_error(err!(Internal, "S3 has no use for {algorithm:?} signatures")))
    }
}

fn require_sha256(algorithm: DigestAlgorithm) -> object_store::Result<()> {
    match algorithm {
        DigestAlgorithm::Sha256 => Ok(()),
        other => Err(store_error(err!(Internal, "S3 has no use for {other:?} digests"))),
    }
}

fn store_error(error: impl std::error::Error + Send + Sync + 'static) -> object_store::Error {
    object_store::Error::Generic { store: "S3", source: Box::new(error) }
}

struct Sha256 {
    hasher: openssl::sha::Sha256,
    output: [u8; 32],
}

impl DigestContext for Sha256 {
    fn update(&mut self, data: &[u8]) {
        self.hasher.update(data);
    }

    fn finish(&mut self) -> object_store::Result<&[u8]> {
        self.output = self.hasher.clone().finish();
        Ok(&self.output)
    }
}

/// Holds the whole message, which is a few lines of a request's signature.
struct HmacSha256 {
    key: Vec<u8>,
    message: Vec<u8>,
    output: Vec<u8>,
}

impl HmacContext for HmacSha256 {
    fn update(&mut self, data: &[u8]) {
        self.message.extend_from_slice(data);
    }

    fn finish(&mut self) -> object_store::Result<&[u8]> {
        self.output = hmac(MessageDigest::sha256(), &self.key, &self.message).map_err(store_error)?;
        Ok(&self.output)
    }
}
