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
    // If another thread has just installed a provider, that one is returned.
    _ = provider.clone().install_default();
    rustls::crypto::CryptoProvider::get_default().cloned().unwrap_or_else(|| Arc::new(provider))
}

/// The certificates that the operating system trusts.
pub fn native_certificates() -> Vec<rustls::pki_types::CertificateDer<'static>> {
    rustls_native_certs::load_native_certs().certs
}

/// The HMAC of `message` (RFC 2104).
pub fn hmac(digest: MessageDigest, key: &[u8], message: &[u8]) -> Result<Vec<u8>> {
    // OpenSSL refuses an empty key. HMAC pads its key with zeros, so one zero byte is the same key.
    let key = PKey::hmac(if key.is_empty() { &[0] } else { key }).map_err(openssl_error)?;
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

#[cfg(test)]
mod tests {
    use super::*;

    fn hex(bytes: &[u8]) -> String {
        bytes.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// Test cases 1, 2 and 6 of RFC 4231: a key, a message, its HMAC-SHA-256 and its HMAC-SHA-512.
    const RFC_4231: [(&[u8], &str, &str, &str); 3] = [
        (
            &[0x0b; 20],
            "Hi There",
            "b0344c61d8db38535ca8afceaf0bf12b881dc200c9833da726e9376c2e32cff7",
            "87aa7cdea5ef619d4ff0b4241a1d6cb02379f4e2ce4ec2787ad0b30545e17cde\
             daa833b7d6b8a702038b274eaea3f4e4be9d914eeb61f1702e696c203a126854",
        ),
        (
            b"Jefe",
            "what do ya want for nothing?",
            "5bdcc146bf60754e6a042426089575c75a003f089d2739839dec58b964ec3843",
            "164b7a7bfcf819e2e395fbe73b56e0a387bd64222e831fd610270cd7ea250554\
             9758bf75c05a994a6d034f65f8f0e6fdcaeab1a34d4a6b4b636e070a38bce737",
        ),
        (
            &[0xaa; 131],
            "Test Using Larger Than Block-Size Key - Hash Key First",
            "60e431591ee0b67f0d8a26aacbf5b77f8e0bc6213728c5140546040f0ee37f54",
            "80b24263c7c1a3ebb71493c1dd7be8b49b46d1f41b4aeec1121b013783f8f352\
             6b56d037e05f2598bd0fd2215d6a1e5295e64f73f63f0aec8b915a985d786598",
        ),
    ];

    #[test]
    fn hmac_matches_rfc_4231() {
        for (key, message, sha256, sha512) in RFC_4231 {
            assert_eq!(hex(&hmac(MessageDigest::sha256(), key, message.as_bytes()).unwrap()), sha256);
            assert_eq!(hex(&hmac(MessageDigest::sha512(), key, message.as_bytes()).unwrap()), sha512);
        }
    }

    #[test]
    fn hmac_takes_an_empty_key_and_an_empty_message() {
        let tag = hmac(MessageDigest::sha256(), &[], &[]).unwrap();
        assert_eq!(hex(&tag), "b613679a0814d9ec772f95d778c35fc5ff1697c493715653c6c712144292c5ad");
    }

    #[test]
    fn the_s3_hmac_matches_rfc_4231_when_fed_in_pieces() {
        for (key, message, sha256, _) in RFC_4231 {
            let mut context = S3Crypto.hmac(DigestAlgorithm::Sha256, key).unwrap();
            for piece in message.as_bytes().chunks(5) {
                context.update(piece);
            }
            assert_eq!(hex(context.finish().unwrap()), sha256);
        }
    }

    #[test]
    fn the_s3_digest_matches_the_examples_of_fips_180_when_fed_in_pieces() {
        for (message, digest) in [
            ("abc", "ba7816bf8f01cfea414140de5dae2223b00361a396177a9cb410ff61f20015ad"),
            (
                "abcdbcdecdefdefgefghfghighijhijkijkljklmklmnlmnomnopnopq",
                "248d6a61d20638b8e5c026930c3e6039a33ce45964ff2167f6ecedd419db06c1",
            ),
            (&"a".repeat(1_000_000), "cdc76e5c9914fb9281a1c7e284d73e67f1809a48a497200e046d39ccc7112cd0"),
        ] {
            let mut context = S3Crypto.digest(DigestAlgorithm::Sha256).unwrap();
            for piece in message.as_bytes().chunks(50) {
                context.update(piece);
            }
            assert_eq!(hex(context.finish().unwrap()), digest);
        }
    }

    #[test]
    fn the_tls_provider_is_installed_once_and_has_the_default_protocol_versions() {
        let provider = install_tls_provider();
        assert!(Arc::ptr_eq(&provider, &install_tls_provider()));
        assert!(rustls::ClientConfig::builder_with_provider(provider).with_safe_default_protocol_versions().is_ok());
    }
}
