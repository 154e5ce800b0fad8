//! Gets tokens from an OAuth token endpoint, by the client credentials grant (RFC 6749, section 4.4).

use std::time::{Duration, SystemTime, UNIX_EPOCH};

use arrow_cast::base64::{BASE64_URL_SAFE_NO_PAD, Engine};
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{Certificate, Client, StatusCode, redirect};
use serde_json::Value;
use ticklane_core::{Error, Result, bail, err};
use url::form_urlencoded;

use super::settings::OauthClient;
use super::token::Token;
use crate::with_causes;

const REPLY_BYTES_MAX: usize = 1 << 20;
/// A token that claims more is taken to have this.
const LIFETIME_MAX: Duration = Duration::from_secs(24 * 3600);

pub(super) async fn request_token(client: &OauthClient) -> Result<Token> {
    let requested_at = SystemTime::now();
    let request =
        http_client(client)?.post(client.endpoint.clone()).basic_auth(&client.id, Some(client.secret.expose()));
    let request = request.header(CONTENT_TYPE, "application/x-www-form-urlencoded").header(ACCEPT, "application/json");
    let mut response = request.body(form(client)).send().await.map_err(unreachable_endpoint)?;
    let mut body = Vec::new();
    while let Some(chunk) = response.chunk().await.map_err(unreachable_endpoint)? {
        body.extend(chunk);
        if body.len() > REPLY_BYTES_MAX {
            bail!(Invalid, "the token endpoint's reply has over {REPLY_BYTES_MAX} bytes");
        }
    }
    let reply = serde_json::from_slice(&body).unwrap_or_default();
    match response.status() {
        status if status.is_success() => parse_token(&reply, requested_at),
        status => Err(refusal(status, &reply)),
    }
}

/// Tokens are far apart, so each has a client of its own, which also reads the authorities anew.
fn http_client(client: &OauthClient) -> Result<Client> {
    crate::crypto::install_tls_provider();
    // A redirect could take the secret elsewhere.
    let mut builder = Client::builder().redirect(redirect::Policy::none());
    if let Some(path) = &client.ca_file {
        let pem = std::fs::read(path).map_err(|error| err!(Invalid, "cannot read https.ca.location: {error}"))?;
        let authorities = Certificate::from_pem_bundle(&pem).ok().filter(|found| !found.is_empty());
        builder =
            builder.tls_certs_only(authorities.ok_or_else(|| err!(Invalid, "https.ca.location has no certificate"))?);
    }
    builder.build().map_err(|error| err!(Invalid, "cannot make an HTTP client: {}", with_causes(&error)))
}

fn form(client: &OauthClient) -> String {
    let mut form = form_urlencoded::Serializer::new(String::new());
    form.append_pair("grant_type", "client_credentials");
    form.extend_pairs(client.scope.iter().map(|scope| ("scope", scope)));
    form.finish()
}

fn unreachable_endpoint(error: reqwest::Error) -> Error {
    err!(Unavailable, "cannot reach the token endpoint: {}", with_causes(&error.without_url()))
}

/// Only a standard code of the reply is shown, as its other text may quote the request.
fn refusal(status: StatusCode, reply: &Value) -> Error {
    const CODES: [&str; 7] = [
        "access_denied",
        "invalid_client",
        "invalid_grant",
        "invalid_request",
        "invalid_scope",
        "unauthorized_client",
        "unsupported_grant_type",
    ];
    let code = CODES.iter().find(|&&code| reply["error"] == code).map_or(String::new(), |code| format!(" ({code})"));
    if status.is_server_error() || [StatusCode::REQUEST_TIMEOUT, StatusCode::TOO_MANY_REQUESTS].contains(&status) {
        return err!(Unavailable, "the token endpoint answers {status}{code}");
    }
    err!(
        Invalid,
        "the token endpoint answers {status}{code}; check sasl.oauthbearer.client.id, .client.secret, .scope and \
         .token.endpoint.url"
    )
}

fn parse_token(reply: &Value, requested_at: SystemTime) -> Result<Token> {
    let is_printable = |text: &&str| !text.is_empty() && text.bytes().all(|byte| byte.is_ascii_graphic());
    let Some(value) = reply["access_token"].as_str().filter(is_printable) else {
        bail!(Invalid, "the token endpoint's reply has no access_token; check sasl.oauthbearer.token.endpoint.url");
    };
    // `expires_in` comes first, as it does not depend on our clock.
    let until_claim = || Some(expiry_claim(value)?.saturating_sub(requested_at.duration_since(UNIX_EPOCH).ok()?));
    let Some(lifetime) = seconds(&reply["expires_in"]).or_else(until_claim) else {
        bail!(Invalid, "the token endpoint's reply has no expires_in, and its token has no exp claim");
    };
    let lifetime = lifetime.min(LIFETIME_MAX);
    // The second half is there to wait out an outage of the endpoint.
    let token = Token { value: value.into(), expires_at: requested_at + lifetime, renew_after: lifetime / 2 };
    if !token.is_live() {
        bail!(Unavailable, "the token endpoint gives a token that has expired; check this machine's clock");
    }
    Ok(token)
}

/// When a JWT expires, in Unix time. Checking its signature is up to the broker.
fn expiry_claim(token: &str) -> Option<Duration> {
    let claims = BASE64_URL_SAFE_NO_PAD.decode(token.split('.').nth(1)?).ok()?;
    seconds(&serde_json::from_slice::<Value>(&claims).ok()?["exp"])
}

/// Some endpoints write a number as a string.
fn seconds(value: &Value) -> Option<Duration> {
    Duration::try_from_secs_f64(value.as_f64().or_else(|| value.as_str()?.parse().ok())?).ok()
}
