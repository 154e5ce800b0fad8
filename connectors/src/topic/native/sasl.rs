//! The client's side of SASL PLAIN (RFC 4616), SCRAM (RFC 5802) and OAUTHBEARER (RFC 7628). With SCRAM, the broker must
//! prove itself too.

use std::sync::Arc;

use arrow_cast::base64::{BASE64_STANDARD as BASE64, Engine};
use openssl::hash::MessageDigest;
use ticklane_core::{Error, ErrorKind, Result, bail, err};

use crate::Secret;
use crate::crypto::{hmac, openssl_error};
use crate::kafka::TokenProvider;

/// Kafka's own range is 4,096 to 16,384.
const ITERATIONS: std::ops::RangeInclusive<usize> = 4096..=1_000_000;

/// The way to a broker.
pub(super) trait SaslTransport {
    /// Sends a message, and returns the broker's reply.
    async fn exchange(&mut self, message: String) -> Result<String>;
}

pub(super) enum SaslLogin {
    Password(PasswordLogin),
    Token(Arc<TokenProvider>),
}

impl SaslLogin {
    /// Returns `None` for a mechanism other than PLAIN and SCRAM.
    pub fn with_password(mechanism: &str, user: &str, password: Secret) -> Option<Self> {
        PasswordLogin::new(mechanism, user, password).map(Self::Password)
    }

    pub fn mechanism(&self) -> &str {
        match self {
            Self::Password(login) => &login.mechanism,
            Self::Token(_) => "OAUTHBEARER",
        }
    }

    pub async fn authenticate(&self, broker: &mut impl SaslTransport) -> Result<()> {
        let tokens = match self {
            Self::Password(login) => return login.authenticate(broker).await,
            Self::Token(tokens) => tokens,
        };
        match broker.exchange(tokens.initial_response().await?).await {
            Ok(challenge) if challenge.is_empty() => Ok(()),
            Err(error) if error.kind() != ErrorKind::Invalid => Err(error),
            // A challenge is the report of an error.
            _ => Err(Error::new(tokens.kind_of_refusal(), "a broker refuses our token".to_owned())),
        }
    }
}

pub(super) struct PasswordLogin {
    mechanism: String,
    /// SCRAM's hash function, or `None` for PLAIN.
    hash: Option<MessageDigest>,
    user: String,
    password: Secret,
}

impl PasswordLogin {
    fn new(mechanism: &str, user: &str, password: Secret) -> Option<Self> {
        let hash = match mechanism {
            "PLAIN" => None,
            "SCRAM-SHA-256" => Some(MessageDigest::sha256()),
            "SCRAM-SHA-512" => Some(MessageDigest::sha512()),
            _ => return None,
        };
        Some(Self { mechanism: mechanism.to_owned(), hash, user: user.to_owned(), password })
    }

    async fn authenticate(&self, broker: &mut impl SaslTransport) -> Result<()> {
        let Some(hash) = self.hash else {
            return broker.exchange(format!("\0{}\0{}", self.user, self.password.expose())).await.map(drop);
        };
        let mut nonce = [0; 24];
        openssl::rand::rand_bytes(&mut nonce).map_err(openssl_error)?;
        self.scram(hash, &BASE64.encode(nonce), broker).await
    }

    async fn scram(&self, hash: MessageDigest, nonce: &str, broker: &mut impl SaslTransport) -> Result<()> {
        let client_first = format!("n={},r={nonce}", self.user.replace('=', "=3D").replace(',', "=2C"));
        let server_first = broker.exchange(format!("n,,{client_first}")).await?;
        let attribute = |name| server_first.split(',').find_map(|attribute| attribute.strip_prefix(name));
        let invalid = || err!(Invalid, "the broker's SCRAM challenge is not valid");
        let nonces = attribute("r=").filter(|nonces| nonces.starts_with(nonce)).ok_or_else(invalid)?;
        let salt = attribute("s=").and_then(|salt| BASE64.decode(salt).ok()).ok_or_else(invalid)?;
        let iterations = attribute("i=").and_then(|count| count.parse().ok());
        let iterations = iterations.filter(|count| ITERATIONS.contains(count)).ok_or_else(invalid)?;

        // `biws` is the header `n,,` in Base64: no channel binding.
        let client_final = format!("c=biws,r={nonces}");
        let mut salted_password = vec![0; hash.size()];
        let password = self.password.expose().as_bytes();
        openssl::pkcs5::pbkdf2_hmac(password, &salt, iterations, hash, &mut salted_password).map_err(openssl_error)?;
        let sign = |key: &[u8], text: &str| hmac(hash, key, text.as_bytes());
        let auth_message = format!("{client_first},{server_first},{client_final}");
        let client_key = sign(&salted_password, "Client Key")?;
        let stored_key = openssl::hash::hash(hash, &client_key).map_err(openssl_error)?;
        let signature = sign(&stored_key, &auth_message)?;
        let proof: Vec<_> = client_key.iter().zip(signature).map(|(key, signature)| key ^ signature).collect();

        let server_final = broker.exchange(format!("{client_final},p={}", BASE64.encode(proof))).await?;
        let server_key = sign(&salted_password, "Server Key")?;
        let expected = format!("v={}", BASE64.encode(sign(&server_key, &auth_message)?));
        if server_final.split(',').next() != Some(&expected) {
            bail!(Invalid, "the broker does not know this user's password");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    impl<F: FnMut(String) -> Result<String>> SaslTransport for F {
        async fn exchange(&mut self, message: String) -> Result<String> {
            self(message)
        }
    }

    #[tokio::test]
    async fn scram_follows_the_example_of_rfc_7677() {
        let nonces = "r=rOprNGfwEbeRWgbNEkqO%hvYDpWUa2RaTCAfuxFIlj)hNlF$k0";
        let server_first = format!("{nonces},s=W22ZaJ0SNY7soEsUEjb6gQ==,i=4096");
        let mut replies = [&server_first, "v=6rriTRBi23WpRR/wtup+mMhUZUn/dB5nLTJRsjl95G4="].into_iter();
        let mut sent = Vec::new();
        let mut exchange = |message| {
            sent.push(message);
            Ok(replies.next().unwrap().to_owned())
        };
        let login = PasswordLogin::new("SCRAM-SHA-256", "user", "pencil".into()).unwrap();
        login.scram(MessageDigest::sha256(), "rOprNGfwEbeRWgbNEkqO", &mut exchange).await.unwrap();
        assert_eq!(sent[1], format!("c=biws,{nonces},p=dHzbZapWIk4jUhN+Ute9ytag9zjfMHgsqmmiz7AndVQ="));
    }

    #[tokio::test]
    async fn a_broker_that_cannot_prove_itself_is_refused() {
        let login = PasswordLogin::new("SCRAM-SHA-256", "a,b", "secret".into()).unwrap();
        for (server_first, words) in
            [("r=ours+theirs,s=c2FsdA==,i=4096", "password"), ("r=x,s=c2FsdA==,i=4096", "valid")]
        {
            let mut replies = [server_first, "v=AAAA"].into_iter();
            let mut sent = Vec::new();
            let mut exchange = |message| {
                sent.push(message);
                Ok(replies.next().unwrap().to_owned())
            };
            assert!(
                login.scram(login.hash.unwrap(), "ours", &mut exchange).await.unwrap_err().to_string().contains(words)
            );
            assert_eq!(sent[0], "n,,n=a=2Cb,r=ours");
        }
    }
}
