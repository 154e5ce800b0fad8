//! Objects in an S3 bucket, or on any server that speaks its protocol.
//!
//! Credentials come from the options or the standard variables. No metadata address is asked, unless the options say to use a
//! role.

use std::sync::Arc;
use std::time::Duration;

use object_store::aws::AmazonS3Builder;
use object_store::path::Path;
use object_store::prefix::PrefixStore;
use object_store::{BackoffConfig, ClientOptions, RetryConfig};
use ticklane_core::{Error, Result, bail, err};

use super::adapter::StoreAdapter;
use crate::crypto::{S3Crypto, install_tls_provider};
use crate::{Secret, aws, is_plain_url, with_causes};

const CONNECT_TIME_MAX: Duration = Duration::from_secs(5);
const SILENCE_MAX: Duration = Duration::from_secs(60);
/// No retry starts later than this after the first try.
const RETRY_TIME_MAX: Duration = Duration::from_secs(15);
const RETRIES_MAX: usize = 5;

/// How to reach S3. What is missing is taken from the standard `AWS_*` variables.
#[derive(Clone, Debug, Default)]
pub struct S3Options {
    /// The URL of a server other than Amazon's. Else `AWS_ENDPOINT_URL_S3` or `AWS_ENDPOINT_URL`.
    pub endpoint: Option<String>,
    /// Else `AWS_REGION`, `AWS_DEFAULT_REGION` or `us-east-1`.
    pub region: Option<String>,
    /// Else `AWS_ACCESS_KEY_ID`, together with `AWS_SESSION_TOKEN` if that is set.
    pub access_key_id: Option<String>,
    /// Else `AWS_SECRET_ACCESS_KEY`.
    pub secret_access_key: Option<Secret>,
    /// Whether, with no key, it takes the credentials of a web identity, a container or the instance.
    pub uses_role: bool,
}

/// Opens `BUCKET/PREFIX`.
pub(super) fn open(bucket_and_prefix: &str, options: &S3Options) -> Result<StoreAdapter> {
    open_with(bucket_and_prefix, options, aws::variable)
}

fn open_with(
    bucket_and_prefix: &str,
    options: &S3Options,
    variable: impl Fn(&str) -> Option<String>,
) -> Result<StoreAdapter> {
    let given_or_variable =
        |given: &Option<String>, names: &[&str]| given.clone().or_else(|| names.iter().find_map(|name| variable(name)));
    let is_word = |text: &str| !text.is_empty() && text.chars().all(|c| c.is_ascii_alphanumeric() || "-._".contains(c));

    let (bucket, prefix) = bucket_and_prefix.split_once('/').unwrap_or((bucket_and_prefix, ""));
    let Some(prefix) = Path::parse(prefix).ok().filter(|_| is_word(bucket)) else {
        bail!(Invalid, "the store's location is not of the form s3://BUCKET/PREFIX")
    };
    let location = format!("s3://{}", bucket_and_prefix.trim_end_matches('/'));
    let secret = options.secret_access_key.clone().or_else(|| variable("AWS_SECRET_ACCESS_KEY").map(Secret::from));
    let key_id = given_or_variable(&options.access_key_id, &["AWS_ACCESS_KEY_ID"]);
    if key_id.is_some() != secret.is_some() || (key_id.is_none() && !options.uses_role) {
        bail!(
            Invalid,
            "{location} needs credentials; give an access key id and its secret in the settings, or in AWS_ACCESS_KEY_ID \
             and AWS_SECRET_ACCESS_KEY, or set s3.use_role"
        )
    }
    let token = variable("AWS_SESSION_TOKEN").filter(|_| options.access_key_id.is_none());
    let region =
        given_or_variable(&options.region, &["AWS_REGION", "AWS_DEFAULT_REGION"]).unwrap_or_else(|| "us-east-1".into());
    // The client panics on whatever does not fit in a header or a URL.
    if !is_word(&region) || !token.iter().chain(&key_id).flat_map(|text| text.bytes()).all(|c| c.is_ascii_graphic()) {
        bail!(
            Invalid,
            "the region, access key id or session token for {location} has a stray character; check for spaces"
        );
    }

    install_tls_provider();
    let client = ClientOptions::new().with_connect_timeout(CONNECT_TIME_MAX).with_timeout_disabled();
    let backoff = BackoffConfig { max_backoff: Duration::from_secs(2), ..BackoffConfig::default() };
    let mut builder = AmazonS3Builder::new()
        .with_client_options(client)
        .with_crypto_provider(Arc::new(S3Crypto))
        .with_retry(RetryConfig { backoff, max_retries: RETRIES_MAX, retry_timeout: RETRY_TIME_MAX })
        .with_bucket_name(bucket)
        .with_region(region)
        // Not every server has the bulk call, and objects are deleted one at a time anyway.
        .with_disable_bulk_delete(true);
    if let (Some(key_id), Some(secret)) = (key_id, &secret) {
        builder = builder.with_access_key_id(key_id).with_secret_access_key(secret.expose());
    } else {
        builder = aws::with_role(builder, &variable);
    }
    if let Some(token) = &token {
        builder = builder.with_token(token);
    }
    if let Some(endpoint) = given_or_variable(&options.endpoint, &["AWS_ENDPOINT_URL_S3", "AWS_ENDPOINT_URL"]) {
        if !is_plain_url(&endpoint) {
            bail!(Invalid, "the endpoint for {location} is not of the form https://HOST:PORT or http://HOST:PORT");
        }
        builder = builder.with_allow_http(endpoint.starts_with("http://")).with_endpoint(endpoint);
    }

    // A server that refuses a request may quote it.
    let (token, secret) = (Secret::from(token.unwrap_or_default()), secret.unwrap_or_else(|| "".into()));
    let describe = move |error: object_store::Error| token.scrub(secret.scrub(with_causes(&error)));
    let bucket = builder.build().map_err(|error| err!(Invalid, "cannot open {location}: {}", describe(error)))?;
    let store = StoreAdapter::new(PrefixStore::new(bucket, prefix), location, move |error| classify(&describe(error)));
    Ok(store.with_silence_max(SILENCE_MAX))
}

/// Goes by the error's text, because a failed listing has no other sign of its HTTP status.
fn classify(cause: &str) -> Error {
    if cause.contains("NoSuchBucket") {
        err!(Invalid, "the bucket does not exist; create it first")
    } else if cause.contains("403 Forbidden") || cause.contains("401 Unauthorized") {
        err!(Invalid, "access is refused; check the access key, its secret and its rights: {cause}")
    } else {
        err!(Unavailable, "{cause}")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn credentials_are_required_and_bad_options_are_refused() {
        let local = S3Options { endpoint: Some("http://127.0.0.1:1".into()), ..S3Options::default() };
        let refusal = |bucket_and_prefix, options: &S3Options| {
            open_with(bucket_and_prefix, options, |_| None).err().unwrap().to_string()
        };
        assert!(refusal("bucket/x", &local).contains("needs credentials"));
        assert!(open_with("bucket/x", &local, |name| name.contains("KEY").then(|| "key".into())).is_ok());

        let full = S3Options { access_key_id: Some("id".into()), secret_access_key: Some("sesame".into()), ..local };
        assert!(!format!("{full:?}").contains("sesame"));
        assert!(refusal("/x", &full).contains("s3://BUCKET/PREFIX"));
        assert!(refusal("b", &S3Options { access_key_id: Some("id\n".into()), ..full.clone() }).contains("stray"));
        for endpoint in ["127.0.0.1:1", "http://id:sesame@127.0.0.1:1", "http://127.0.0.1:99999", "http://1.2.3.4.5"] {
            let refusal = refusal("b", &S3Options { endpoint: Some(endpoint.into()), ..full.clone() });
            assert!(refusal.contains("not of the form") && !refusal.contains("sesame"), "{refusal}");
        }
    }
}
