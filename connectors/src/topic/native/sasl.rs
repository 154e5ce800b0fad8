//! The client's side of SASL PLAIN (RFC 4616) and SCRAM (RFC 5802). With SCRAM, the broker must prove itself too.

use arrow_cast::base64::{BASE64_STANDARD as BASE64, Engine};
use openssl::hash::MessageDigest;
use ticklane_core::{Result, bail};

use crate::Secret;
use crate::crypto::{hmac, openssl_error};

/// Kafka's own range is 4,096 to 16,384.
const ITERATIONS: std::ops::RangeInclusive<usize> = 4096..=1_000_000;

pub(super) struct SaslLogin {
    pub mechanism: String,
    /// There is none in PLAIN.
    hash: Option<MessageDigest>,
    user: String,
    password: Secret,
}

impl SaslLogin {
    pub fn new(mechanism: &str, user: &str, password: Secret) -> Option<Self> {
        let hash = match mechanism {
            "PLAIN" => None,
            "SCRAM-SHA-256" => Some(MessageDigest::sha256()),
            "SCRAM-SHA-512" => Some(MessageDigest::sha512()),
            _ => return None,
        };
        Some(Self { mechanism: mechanism.to_owned(), hash, user: user.to_owned(), password })
    }

    /// `exchange` sends a message to the broker, and gives its reply.
    pub fn run(&self, mut exchange: impl FnMut(String) -> Result<String>) -> Result<()> {
        let Some(hash) = self.hash else {
            return exchange(format!("\0{}\0{}", self.user, self.password.expose())).map(drop);
        };
        let mut nonce = [0; 24];
        openssl::rand::rand_bytes(&mut nonce).map_err(openssl_error)?;
        self.scram(hash, &BASE64.encode(nonce), exchange)
    }

    fn scram(
        &self,
        hash: MessageDigest,
        nonce: &str,
        mut exchange: impl FnMut(String) -> Result<String>,
    ) -> Result<()> {
        let greeting = format!("n={},r={nonce}", self.user.replace('=', "=3D").replace(',', "=2C"));
        let challenge = exchange(format!("n,,{greeting}"))?;
        let part = |name| challenge.split(',').find_map(|part| part.strip_prefix(name));
        let (Some(nonces), Some(salt), Some(iterations)) = (
            part("r=").filter(|nonces| nonces.starts_with(nonce)),
            part("s=").and_then(|salt| BASE64.decode(salt).ok()),
            part("i=").and_then(|count| count.parse().ok()).filter(|count| ITERATIONS.contains(count)),
        ) else {
            bail!(Invalid, "the broker's SCRAM challenge is not valid")
        };

        let response = format!("c=biws,r={nonces}");
        let mut salted = vec![0; hash.size()];
        let password = self.password.expose().as_bytes();
        openssl::pkcs5::pbkdf2_hmac(password, &salt, iterations, hash, &mut salted).map_err(openssl_error)?;
        let sign = |key: &[u8], text: &str| hmac(hash, key, text.as_bytes());
        let transcript = format!("{greeting},{challenge},{response}");
        let key = sign(&salted, "Client Key")?;
        let signature = sign(&openssl::hash::hash(hash, &key).map_err(openssl_error)?, &transcript)?;
        let proof = Vec::from_iter(key.iter().zip(signature).map(|(key, signature)| key ^ signature));

        let verdict = exchange(format!("{response},p={}", BASE64.encode(proof)))?;
        let expected = format!("v={}", BASE64.encode(sign(&sign(&salted, "Server Key")?, &transcript)?));
        if verdict.split(',').next() != Some(&expected) {
            bail!(Invalid, "the broker does not know this user's password");
        }
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_broker_that_cannot_prove_itself_is_refused() {
        let login = SaslLogin::new("SCRAM-SHA-256", "a,b", "secret".into()).unwrap();
        for (challenge, words) in [("r=ours+theirs,s=c2FsdA==,i=4096", "password"), ("r=x,s=c2FsdA==,i=4096", "valid")]
        {
            let (mut replies, mut sent) = ([challenge, "v=AAAA"].into_iter(), Vec::new());
            let exchange = |message| {
                sent.push(message);
                Ok(replies.next().unwrap().to_owned())
            };
            assert!(login.scram(login.hash.unwrap(), "ours", exchange).unwrap_err().to_string().contains(words));
            assert_eq!(sent[0], "n,,n=a=2Cb,r=ours");
        }
    }
}
