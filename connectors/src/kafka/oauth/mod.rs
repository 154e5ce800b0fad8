//! Tokens for SASL OAUTHBEARER: from an OAuth token endpoint, or signed for Amazon MSK's IAM.
//!
//! librdkafka is built without its HTTP client, so both Kafka clients get their tokens here. No token, and no value of a
//! setting, shows in an error.

mod client_credentials;
mod msk_iam;
mod provider;
mod settings;
mod subscriber;
mod token;

pub(crate) use provider::TokenProvider;
pub(crate) use settings::{OauthSettings, is_oauth_setting};
pub(crate) use subscriber::RdkafkaClient;
