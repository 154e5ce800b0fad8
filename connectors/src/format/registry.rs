//! A client of a schema registry that speaks Confluent's REST API.
//!
//! An error is [`NotFound`](ErrorKind::NotFound) only if the registry itself says so. Any other failure, even a 404
//! from another server at its address, says nothing about a record.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use reqwest::header::{ACCEPT, CONTENT_TYPE};
use reqwest::{Client, RequestBuilder, StatusCode, redirect};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use ticklane_core::{Error, ErrorKind, Result, bail, err};
use url::Url;
use xxhash_rust::xxh3::xxh3_64;

use crate::{Secret, is_plain_url, with_causes};

const MEDIA_TYPE: &str = "application/vnd.schemaregistry.v1+json";
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const CALL_TIMEOUT: Duration = Duration::from_secs(10);
/// How long one node of a registry may lack a schema that another has just taken.
const LAG_MAX: Duration = Duration::from_secs(5);
const MISSING_IDS_MAX: usize = 1 << 16;
const REPLY_BYTES_MAX: usize = 8 << 20;
const REFERENCES_MAX: usize = 256;
const SCHEMA_BYTES_MAX: usize = 16 << 20;
const CACHE_BYTES_MAX: usize = 64 << 20;

/// A schema's text, with all that it refers to.
#[derive(Debug)]
pub(super) struct SchemaSource {
    /// `AVRO`, `PROTOBUF` or `JSON`.
    pub kind: String,
    pub text: String,
    /// The name and the text of each schema that is referred to, directly or not.
    pub references: Vec<(String, String)>,
}

impl SchemaSource {
    /// A hash of its text and of the texts that it refers to. Ticks log it, so it is frozen.
    pub fn hash(&self) -> u64 {
        let texts = self.references.iter().map(|(_, text)| text).chain([&self.text]);
        texts.fold(0, |hash, text| xxh3_64(text.as_bytes()).wrapping_add(hash))
    }

    fn bytes(&self) -> usize {
        self.text.len() + self.references.iter().map(|(name, text)| name.len() + text.len()).sum::<usize>()
    }
}

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct SchemaResponse {
    schema: String,
    schema_type: Option<String>,
    references: Option<Vec<Reference>>,
}

#[derive(Deserialize)]
struct Reference {
    name: String,
    subject: String,
    version: i32,
}

/// The `:.context:` with which a subject starts.
fn context_of(subject: &str) -> Option<&str> {
    let (name, _) = subject.strip_prefix(":.")?.split_once(':')?;
    Some(&subject[..name.len() + 3])
}

/// A reference with no context of its own is in that of the subject that has it.
fn qualified(references: Option<Vec<Reference>>, subject: &str) -> Vec<Reference> {
    let mut references = references.unwrap_or_default();
    for reference in references.iter_mut().filter(|reference| context_of(&reference.subject).is_none()) {
        reference.subject.insert_str(0, context_of(subject).unwrap_or(""));
    }
    references
}

#[derive(Default, Deserialize)]
struct ErrorResponse {
    error_code: u32,
    message: Option<String>,
}

/// A Confluent-style schema registry.
#[derive(Debug)]
pub struct SchemaRegistry {
    url: Url,
    login: Option<(String, Secret)>,
    client: Client,
    /// The source's subject, if it is in a schema context. Each context has ids of its own.
    qualified_subject: Option<String>,
    /// When each id was first found to be missing.
    missing_since: Mutex<HashMap<u32, Instant>>,
    /// An id always names the same schema.
    by_id: Mutex<HashMap<u32, Arc<SchemaSource>>>,
}

impl SchemaRegistry {
    /// Checks the address, and sends no request yet. `login` is a user and password for HTTP basic authentication.
    pub fn new(url: &str, login: Option<(String, Secret)>) -> Result<Self> {
        let Some(url) = Url::parse(url).ok().filter(|_| is_plain_url(url)) else {
            bail!(
                Invalid,
                "a schema registry's address must be like http://HOST:PORT, with no password or query in it"
            );
        };
        crate::crypto::install_tls_provider();
        let client = Client::builder().connect_timeout(CONNECT_TIMEOUT).timeout(CALL_TIMEOUT);
        let client = client.redirect(redirect::Policy::none()).build();
        let client = client.map_err(|error| err!(Io, "cannot make an HTTP client: {}", with_causes(&error)))?;
        Ok(Self {
            url,
            login,
            client,
            qualified_subject: None,
            missing_since: Mutex::default(),
            by_id: Mutex::default(),
        })
    }

    /// Makes it look ids up in the context of a subject such as `:.staging:orders-value`.
    ///
    /// Any other subject is not sent, as some registries would then deny the ids of other subjects.
    #[must_use]
    pub fn in_context_of(self, subject: &str) -> Self {
        Self { qualified_subject: context_of(subject).map(|_| subject.to_owned()), ..self }
    }

    /// Notes that an id is missing, and says whether a node that lags could still be the cause.
    pub(super) fn may_yet_have(&self, id: u32) -> bool {
        let mut missing_since = self.missing_since.lock();
        if missing_since.len() >= MISSING_IDS_MAX {
            missing_since.retain(|_, since| since.elapsed() < LAG_MAX);
        }
        i32::try_from(id).is_ok() && missing_since.entry(id).or_insert_with(Instant::now).elapsed() < LAG_MAX
    }

    pub(super) async fn by_id(&self, id: u32) -> Result<Arc<SchemaSource>> {
        if let Some(schema) = self.by_id.lock().get(&id) {
            return Ok(schema.clone());
        }
        if i32::try_from(id).is_err() {
            bail!(NotFound, "no registry has so high an id");
        }
        let mut url = self.endpoint(&["schemas", "ids", &id.to_string()]);
        if let Some(subject) = &self.qualified_subject {
            url.query_pairs_mut().append_pair("subject", subject);
        }
        let entry = self.call(self.client.get(url)).await?;
        let schema = Arc::new(self.resolve_references(entry, self.qualified_subject.as_deref().unwrap_or("")).await?);
        let mut cache = self.by_id.lock();
        if cache.values().map(|schema| schema.bytes()).sum::<usize>() > CACHE_BYTES_MAX {
            cache.clear();
        }
        cache.insert(id, schema.clone());
        Ok(schema)
    }

    pub(super) async fn latest(&self, subject: &str) -> Result<SchemaSource> {
        let entry = self.call(self.client.get(self.endpoint(&["subjects", subject, "versions", "latest"]))).await?;
        self.resolve_references(entry, subject).await
    }

    /// Returns the schema's id, which is the same each time.
    pub(super) async fn register(&self, subject: &str, kind: &str, text: &str) -> Result<u32> {
        #[derive(Deserialize)]
        struct Registered {
            id: u32,
        }
        let body = serde_json::json!({ "schema": text, "schemaType": kind }).to_string();
        let request = self.client.post(self.endpoint(&["subjects", subject, "versions"]));
        let registered: Registered = self.call(request.header(CONTENT_TYPE, MEDIA_TYPE).body(body)).await?;
        Ok(registered.id)
    }

    /// Fetches what a schema of `subject` refers to.
    async fn resolve_references(&self, entry: SchemaResponse, subject: &str) -> Result<SchemaSource> {
        let kind = entry.schema_type.unwrap_or_else(|| "AVRO".to_owned());
        let mut schema = SchemaSource { kind, text: entry.schema, references: Vec::new() };
        let mut pending = qualified(entry.references, subject);
        let mut seen = HashSet::new();
        while let Some(Reference { name, subject, version }) = pending.pop() {
            if !seen.insert(name.clone()) {
                continue;
            }
            if seen.len() > REFERENCES_MAX || schema.bytes() > SCHEMA_BYTES_MAX {
                bail!(
                    Invalid,
                    "the schema refers to over {REFERENCES_MAX} others, or to over {SCHEMA_BYTES_MAX} bytes"
                );
            }
            let mut url = self.endpoint(&["subjects", &subject, "versions", &version.to_string()]);
            // Records outlive the versions that they were written with.
            url.set_query(Some("deleted=true"));
            let entry: Result<SchemaResponse> = self.call(self.client.get(url)).await;
            let entry = entry.map_err(|error| error.at(format_args!("its reference {name}")))?;
            pending.splice(..0, qualified(entry.references, &subject));
            schema.references.push((name, entry.schema));
        }
        Ok(schema)
    }

    fn endpoint(&self, segments: &[&str]) -> Url {
        let mut url = self.url.clone();
        if let Ok(mut path) = url.path_segments_mut() {
            path.pop_if_empty().extend(segments);
        }
        url
    }

    async fn call<T: DeserializeOwned>(&self, mut request: RequestBuilder) -> Result<T> {
        if let Some((user, password)) = &self.login {
            request = request.basic_auth(user, Some(password.expose()));
        }
        let unreachable = |error: reqwest::Error| {
            self.error(ErrorKind::Unavailable, &format!("cannot be reached: {}", with_causes(&error.without_url())))
        };
        let request = request.header(ACCEPT, format!("{MEDIA_TYPE}, application/json"));
        let mut response = request.send().await.map_err(unreachable)?;
        let mut body = Vec::new();
        while let Some(chunk) = response.chunk().await.map_err(unreachable)? {
            if body.len() + chunk.len() > REPLY_BYTES_MAX {
                return Err(self.error(ErrorKind::Unavailable, &format!("sent over {REPLY_BYTES_MAX} bytes")));
            }
            body.extend_from_slice(&chunk);
        }
        let status = response.status();
        if status.is_success() {
            let not_a_registry = |_| self.error(ErrorKind::Unavailable, "does not answer like one; check its address");
            return serde_json::from_slice(&body).map_err(not_a_registry);
        }
        let ErrorResponse { error_code, message } = serde_json::from_slice(&body).unwrap_or_default();
        let message = self.scrub(message.unwrap_or_default());
        let (kind, problem) = match status {
            // The registry may quote the credentials, in any encoding, so its message is left out.
            StatusCode::UNAUTHORIZED | StatusCode::FORBIDDEN => {
                (ErrorKind::Unavailable, format!("refuses access ({status}); check the user, password and rights"))
            }
            StatusCode::NOT_FOUND if error_code / 100 == 404 => (ErrorKind::NotFound, format!("says: {message:.500}")),
            StatusCode::CONFLICT | StatusCode::UNPROCESSABLE_ENTITY => {
                (ErrorKind::Exists, format!("refuses the schema: {message:.500}"))
            }
            _ if status.is_redirection() => (ErrorKind::Unavailable, "redirects; give its final address".to_owned()),
            _ if message.is_empty() => (ErrorKind::Unavailable, format!("answers {status}")),
            _ => (ErrorKind::Unavailable, format!("answers {status}: {message:.500}")),
        };
        Err(self.error(kind, &problem))
    }

    fn error(&self, kind: ErrorKind, problem: &str) -> Error {
        Error::new(kind, format!("the schema registry at {} {problem}", self.url.as_str().trim_end_matches('/')))
    }

    fn scrub(&self, message: String) -> String {
        match &self.login {
            Some((_, password)) => password.scrub(message),
            None => message,
        }
    }
}
