//! The settings that say where tokens come from. Those that librdkafka has too mean the same here.

use std::collections::BTreeMap;

use ticklane_core::{Result, bail, err};
use url::Url;

use crate::Secret;

const METHOD: &str = "sasl.oauthbearer.method";
const ENDPOINT: &str = "sasl.oauthbearer.token.endpoint.url";
const CLIENT_ID: &str = "sasl.oauthbearer.client.id";
const CLIENT_SECRET: &str = "sasl.oauthbearer.client.secret";
const SCOPE: &str = "sasl.oauthbearer.scope";
const EXTENSIONS: &str = "sasl.oauthbearer.extensions";
const CA_LOCATION: &str = "https.ca.location";
const AWS_REGION: &str = "sasl.oauthbearer.aws.region";
const OIDC_SETTINGS: [&str; 6] = [ENDPOINT, CLIENT_ID, CLIENT_SECRET, SCOPE, EXTENSIONS, CA_LOCATION];

/// Whether a setting is handled here, and so is kept from both clients.
pub(crate) fn is_oauth_setting(name: &str) -> bool {
    name == METHOD || name == AWS_REGION || OIDC_SETTINGS.contains(&name)
}

/// An OAuth client, for the client credentials grant.
#[derive(Clone, PartialEq)]
pub(super) struct OauthClient {
    pub endpoint: Url,
    pub id: String,
    pub secret: Secret,
    pub scope: Option<String>,
    /// A PEM file with the authorities of the endpoint, in place of the system's.
    pub ca_file: Option<String>,
}

#[derive(Clone, PartialEq)]
pub(super) enum Method {
    Oidc(Box<OauthClient>),
    MskIam { region: String },
}

#[derive(Clone, PartialEq)]
pub(crate) struct OauthSettings {
    pub(super) method: Method,
    /// The names and values that go to the broker with each token.
    pub(super) extensions: Vec<(String, String)>,
}

impl OauthSettings {
    /// Returns `None` if the settings of a client ask for no tokens.
    pub fn parse(settings: &BTreeMap<String, Secret>) -> Result<Option<Self>> {
        let get = |name: &str| settings.get(name).map(Secret::expose).filter(|value| !value.is_empty());
        let method = get(METHOD).unwrap_or("default").to_lowercase();
        if !["default", "oidc", "aws_msk_iam"].contains(&method.as_str()) {
            bail!(Invalid, "the Kafka setting {METHOD} must be oidc or aws_msk_iam");
        }
        for (names, needed) in [(&OIDC_SETTINGS[..], "oidc"), (&[AWS_REGION][..], "aws_msk_iam")] {
            if let Some(name) = names.iter().find(|name| method != needed && get(name).is_some()) {
                bail!(Invalid, "the Kafka setting {name} needs {METHOD} = {needed}");
            }
        }
        if method == "default" {
            return Ok(None);
        }
        let has_sasl = get("security.protocol").is_some_and(|protocol| protocol.to_lowercase().starts_with("sasl_"));
        if !has_sasl || get("sasl.mechanism").or(get("sasl.mechanisms")) != Some("OAUTHBEARER") {
            bail!(
                Invalid,
                "the Kafka setting {METHOD} needs sasl.mechanism = OAUTHBEARER and security.protocol = SASL_SSL"
            );
        }
        if method == "aws_msk_iam" {
            return Ok(Some(Self {
                method: Method::MskIam { region: region(get(AWS_REGION))? },
                extensions: Vec::new(),
            }));
        }
        let required = |name| get(name).ok_or_else(|| err!(Invalid, "OAuth needs the Kafka setting {name}"));
        let endpoint = Url::parse(required(ENDPOINT)?).ok().filter(|url| ["https", "http"].contains(&url.scheme()));
        let client = OauthClient {
            endpoint: endpoint
                .ok_or_else(|| err!(Invalid, "the Kafka setting {ENDPOINT} must be like https://HOST/PATH"))?,
            id: required(CLIENT_ID)?.to_owned(),
            secret: required(CLIENT_SECRET)?.into(),
            scope: get(SCOPE).map(str::to_owned),
            ca_file: get(CA_LOCATION).filter(|&path| path != "probe").map(str::to_owned),
        };
        let extensions = get(EXTENSIONS).into_iter().flat_map(|list| list.split(',')).map(extension);
        Ok(Some(Self { method: Method::Oidc(Box::new(client)), extensions: extensions.collect::<Result<_>>()? }))
    }
}

fn region(given: Option<&str>) -> Result<String> {
    let of_variables = || ["AWS_REGION", "AWS_DEFAULT_REGION"].into_iter().find_map(crate::aws::variable);
    let is_name = |name: &String| name.bytes().all(|byte| byte.is_ascii_alphanumeric() || byte == b'-');
    let region = given.map(str::to_owned).or_else(of_variables).filter(is_name);
    region.ok_or_else(|| err!(Invalid, "MSK's IAM needs a region such as eu-west-1, in {AWS_REGION} or AWS_REGION"))
}

/// Parses `NAME=VALUE`, within what RFC 7628 allows.
fn extension(text: &str) -> Result<(String, String)> {
    let (name, value) = text.trim().split_once('=').unwrap_or_default();
    let is_name = !name.is_empty() && name != "auth" && name.bytes().all(|byte| byte.is_ascii_alphabetic());
    if !is_name || value.is_empty() || !value.bytes().all(|byte| byte == b' ' || byte.is_ascii_graphic()) {
        bail!(
            Invalid,
            "the Kafka setting {EXTENSIONS} must be like name=value,other=value, with only letters in a name"
        );
    }
    Ok((name.to_owned(), value.to_owned()))
}
