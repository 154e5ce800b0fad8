//! Where the credentials of AWS come from: the standard variables, a web identity, a container, or the instance.
//!
//! `object_store` asks those sources, and renews what they give five minutes before it expires.

use std::sync::Arc;
use std::time::Duration;

use object_store::RetryConfig;
use object_store::aws::{AmazonS3Builder, AmazonS3ConfigKey, AwsCredentialProvider};
use ticklane_core::{Result, bail, err};

use crate::crypto::{S3Crypto, install_tls_provider};
use crate::with_causes;

/// The standard variables that say where the credentials of a role are.
const ROLE_VARIABLES: [(&str, AmazonS3ConfigKey); 8] = [
    ("AWS_WEB_IDENTITY_TOKEN_FILE", AmazonS3ConfigKey::WebIdentityTokenFile),
    ("AWS_ROLE_ARN", AmazonS3ConfigKey::RoleArn),
    ("AWS_ROLE_SESSION_NAME", AmazonS3ConfigKey::RoleSessionName),
    ("AWS_ENDPOINT_URL_STS", AmazonS3ConfigKey::StsEndpoint),
    ("AWS_CONTAINER_CREDENTIALS_RELATIVE_URI", AmazonS3ConfigKey::ContainerCredentialsRelativeUri),
    ("AWS_CONTAINER_CREDENTIALS_FULL_URI", AmazonS3ConfigKey::ContainerCredentialsFullUri),
    ("AWS_CONTAINER_AUTHORIZATION_TOKEN_FILE", AmazonS3ConfigKey::ContainerAuthorizationTokenFile),
    ("AWS_EC2_METADATA_SERVICE_ENDPOINT", AmazonS3ConfigKey::MetadataEndpoint),
];

/// An environment variable, unless it is empty.
pub(crate) fn variable(name: &str) -> Option<String> {
    std::env::var(name).ok().filter(|value| !value.is_empty())
}

/// Has a client that is given no key take the credentials of a role.
pub(crate) fn with_role(mut builder: AmazonS3Builder, variable: impl Fn(&str) -> Option<String>) -> AmazonS3Builder {
    for (name, key) in ROLE_VARIABLES {
        if let Some(value) = variable(name) {
            builder = builder.with_config(key, value);
        }
    }
    builder
}

/// The key in the standard variables, or else the credentials of a role. It makes no request yet.
pub(crate) fn credential_chain(region: &str) -> Result<AwsCredentialProvider> {
    install_tls_provider();
    // The providers can be had only from a bucket's client, which is never used.
    let builder = AmazonS3Builder::new()
        .with_bucket_name("unused")
        .with_region(region)
        .with_crypto_provider(Arc::new(S3Crypto))
        .with_retry(RetryConfig { max_retries: 2, retry_timeout: Duration::from_secs(2), ..RetryConfig::default() });
    let builder = match (variable("AWS_ACCESS_KEY_ID"), variable("AWS_SECRET_ACCESS_KEY")) {
        (None, None) => with_role(builder, variable),
        (Some(key_id), Some(secret)) => {
            let builder = builder.with_access_key_id(key_id).with_secret_access_key(secret);
            variable("AWS_SESSION_TOKEN").into_iter().fold(builder, AmazonS3Builder::with_token)
        }
        _ => bail!(Invalid, "only one of AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY is set; set both, or neither"),
    };
    let client = builder.build().map_err(|error| err!(Invalid, "{}", with_causes(&error)))?;
    Ok(client.credentials().clone())
}
