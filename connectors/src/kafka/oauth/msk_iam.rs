//! Tokens for Amazon MSK's IAM. One is the URL of the action `kafka-cluster:Connect`, presigned with SigV4, in Base64.

use std::fmt::Write;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use arrow_cast::base64::{BASE64_URL_SAFE_NO_PAD, Engine};
use chrono::DateTime;
use object_store::aws::{AwsCredential, AwsCredentialProvider};
use openssl::hash::MessageDigest;
use openssl::sha::sha256;
use ticklane_core::{Result, err};

use super::token::Token;
use crate::crypto::hmac;
use crate::with_causes;

const ALGORITHM: &str = "AWS4-HMAC-SHA256";
const LIFETIME: Duration = Duration::from_secs(900);
/// A token ends with the credentials of its role, which may have only five minutes left.
const RENEW_AFTER: Duration = Duration::from_secs(120);

pub(super) async fn sign_token(credentials: &AwsCredentialProvider, region: &str) -> Result<Token> {
    let credential = credentials.get_credential().await.map_err(|error| {
        let cause = with_causes(&error);
        // What follows a status is the body of the reply, which may quote the request.
        let cause = match cause.split_once("status code: ") {
            Some((_, reply)) => format!("their source answers {}", reply.split(':').next().unwrap_or_default()),
            None => cause.split(['?', '"']).next().unwrap_or_default().to_owned(),
        };
        err!(Unavailable, "there are no AWS credentials, in AWS_ACCESS_KEY_ID or of a role: {cause}")
    })?;
    let now = SystemTime::now();
    let url = presigned_url(&credential, region, now.duration_since(UNIX_EPOCH).unwrap_or_default())?;
    // MSK logs the agent, and it is not signed.
    let url = format!("{url}&User-Agent=ticklane%2F{}", env!("CARGO_PKG_VERSION"));
    Ok(Token { value: BASE64_URL_SAFE_NO_PAD.encode(url).into(), expires_at: now + LIFETIME, renew_after: RENEW_AFTER })
}

fn presigned_url(credential: &AwsCredential, region: &str, unix_time: Duration) -> Result<String> {
    let host = format!("kafka.{region}.amazonaws.com");
    let time = DateTime::from_timestamp(unix_time.as_secs() as i64, 0).unwrap_or_default();
    let scope = format!("{}/{region}/kafka-cluster/aws4_request", time.format("%Y%m%d"));
    let time = time.format("%Y%m%dT%H%M%SZ").to_string();
    // In the order of their names, as the signature needs them.
    let parameters = [
        ("Action", Some("kafka-cluster:Connect".to_owned())),
        ("X-Amz-Algorithm", Some(ALGORITHM.to_owned())),
        ("X-Amz-Credential", Some(format!("{}/{scope}", credential.key_id))),
        ("X-Amz-Date", Some(time.clone())),
        ("X-Amz-Expires", Some(LIFETIME.as_secs().to_string())),
        ("X-Amz-Security-Token", credential.token.clone()),
        ("X-Amz-SignedHeaders", Some("host".to_owned())),
    ];
    let pairs = parameters.into_iter().filter_map(|(name, value)| Some(format!("{name}={}", percent_encode(&value?))));
    let query = pairs.collect::<Vec<_>>().join("&");

    let canonical_request = format!("GET\n/\n{query}\nhost:{host}\n\nhost\n{}", hex(&sha256(b"")));
    let string_to_sign = format!("{ALGORITHM}\n{time}\n{scope}\n{}", hex(&sha256(canonical_request.as_bytes())));
    let sign = |key: Vec<u8>, text: &str| hmac(MessageDigest::sha256(), &key, text.as_bytes());
    let signing_key = scope.split('/').try_fold(format!("AWS4{}", credential.secret_key).into_bytes(), sign)?;
    Ok(format!("https://{host}/?{query}&X-Amz-Signature={}", hex(&sign(signing_key, &string_to_sign)?)))
}

fn percent_encode(text: &str) -> String {
    let mut encoded = String::new();
    for byte in text.bytes() {
        if byte.is_ascii_alphanumeric() || b"-._~".contains(&byte) {
            encoded.push(byte.into());
        } else {
            _ = write!(encoded, "%{byte:02X}");
        }
    }
    encoded
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The signatures are those that botocore 1.43 gives for 2026-01-31T12:00:00Z.
    #[test]
    fn the_signature_is_that_of_amazons_own_library() {
        for (token, signature) in [
            (None, "fa525b11cf634d90e3b3b9fa88c9e83f0dcc741ceb43c5b895bbae5082c0d0f4"),
            (Some("a/b+c= d"), "4db3c1b635c9f0a87a613cca4533ae829a0f450fd3b0dcb22b15efa868c6ba87"),
        ] {
            let credential = AwsCredential {
                key_id: "AKIDEXAMPLE".into(),
                secret_key: "sesame".into(),
                token: token.map(Into::into),
            };
            let url = presigned_url(&credential, "eu-west-1", Duration::from_secs(1_769_860_800)).unwrap();
            assert!(url.ends_with(&format!("&X-Amz-Signature={signature}")), "{url}");
        }
    }
}
