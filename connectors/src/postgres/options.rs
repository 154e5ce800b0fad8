//! The options of a PostgreSQL sink, and the URL of its server.
//!
//! Options are logged and shown, so a password can only be in a named connection.

use std::str::FromStr;

use ticklane_core::catalog::ConnectorOptions;
use ticklane_core::{Result, bail, err};
use tokio_postgres::Config;
use tokio_postgres::config::SslMode;

use crate::sink::{SinkMode, take_names};
use crate::topic::Connections;
use crate::with_causes;

/// What is checked of a server's certificate.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Verification {
    None,
    Authority,
    AuthorityAndName,
}

/// How to reach a database.
#[derive(Clone)]
pub(super) struct Server {
    pub config: Config,
    pub verification: Verification,
    /// A file of the authorities to trust in place of the system's.
    pub root_certificates: Option<String>,
}

impl FromStr for Server {
    type Err = ticklane_core::Error;

    /// Reads libpq's URL. The client library knows nothing of its parameters for certificates.
    fn from_str(url: &str) -> Result<Self> {
        if !url.starts_with("postgres://") && !url.starts_with("postgresql://") {
            bail!(Invalid, "a database's URL has the form postgresql://USER@HOST:PORT/DATABASE");
        }
        let (address, query) = url.split_once('?').unwrap_or((url, ""));
        let is_for_tls = |parameter: &&str| parameter.starts_with("sslmode=") || parameter.starts_with("sslrootcert=");
        let (for_tls, others): (Vec<_>, Vec<_>) = query.split('&').filter(|it| !it.is_empty()).partition(is_for_tls);
        let tls_parameter = |name: &str| {
            let parameters = for_tls.iter().flat_map(|parameter| url::form_urlencoded::parse(parameter.as_bytes()));
            parameters.filter(|(key, _)| key == name).map(|(_, value)| value.into_owned()).last()
        };
        let mut config = Config::from_str(&format!("{address}?{}", others.join("&")))
            .map_err(|error| err!(Invalid, "the database's URL is not valid: {}", with_causes(&error)))?;

        let root_certificates = tls_parameter("sslrootcert");
        let uses_system = root_certificates.as_deref() == Some("system");
        // As in libpq, giving authorities asks for them to be checked.
        let if_given = if root_certificates.is_some() { Verification::Authority } else { Verification::None };
        let (mode, verification) = match tls_parameter("sslmode").as_deref() {
            Some("disable") => (SslMode::Disable, Verification::None),
            None | Some("allow" | "prefer" | "require") if uses_system => {
                (SslMode::Require, Verification::AuthorityAndName)
            }
            None | Some("allow" | "prefer") => (SslMode::Prefer, if_given),
            Some("require") => (SslMode::Require, if_given),
            Some("verify-ca") => (SslMode::Require, Verification::Authority),
            Some("verify-full") => (SslMode::Require, Verification::AuthorityAndName),
            Some(other) => {
                bail!(Invalid, "sslmode is disable, prefer, require, verify-ca or verify-full, not {other:?}")
            }
        };
        config.ssl_mode(mode);
        Ok(Self { config, verification, root_certificates: root_certificates.filter(|_| !uses_system) })
    }
}

/// The options of a PostgreSQL sink.
#[derive(Clone)]
pub struct PostgresOptions {
    pub(super) server: Server,
    /// With none, the table is looked for on the user's search path.
    pub(super) schema: Option<String>,
    /// The table's name, exactly as PostgreSQL stores it.
    pub table: String,
    pub(super) mode: Option<SinkMode>,
    pub(super) key: Option<Vec<String>>,
}

impl PostgresOptions {
    /// Checks the options. It makes no request.
    pub fn new(options: &ConnectorOptions, connections: &Connections) -> Result<Self> {
        let options = &mut options.clone();
        options.remove("connector");
        if options.keys().any(|name| name.contains("password")) {
            bail!(
                Invalid,
                "a password would be logged and shown; put it in a named connection in the server's settings"
            );
        }
        let server = take_server(options, connections)?;
        let table = options.remove("table").ok_or_else(|| err!(Invalid, "name the table, with table = 'name'"))?;
        let (schema, table) = match (options.remove("schema"), table.split_once('.')) {
            (None, Some((schema, table))) => (Some(schema.to_owned()), table.to_owned()),
            (schema, _) => (schema, table),
        };
        let mode = match options.remove("mode").map(|text| text.to_lowercase()).as_deref() {
            None => None,
            Some("append") => Some(SinkMode::Append),
            Some("upsert") => Some(SinkMode::Upsert),
            Some(other) => bail!(Invalid, "a PostgreSQL sink's mode is 'append' or 'upsert', not {other:?}"),
        };
        let key = take_names(options, "key");
        if mode == Some(SinkMode::Append) && key.is_some() {
            bail!(Invalid, "mode = 'append' inserts every row, and has no use for a key");
        }
        if let Some(name) = options.keys().next() {
            bail!(
                Invalid,
                "the option {name} is not known; a PostgreSQL sink has connection, url, table, schema, mode, key and lanes"
            );
        }
        // A key serves nothing but upserts.
        let mode = mode.or(key.as_ref().map(|_| SinkMode::Upsert));
        Ok(Self { server, schema, table, mode, key })
    }
}

fn take_server(options: &mut ConnectorOptions, connections: &Connections) -> Result<Server> {
    match (options.remove("connection"), options.remove("url")) {
        (Some(name), None) => {
            let connection = connections.named.get(&name);
            let Some(url) = connection.and_then(|connection| connection.postgres_url.as_ref()) else {
                bail!(
                    Invalid,
                    "there is no such database; set connections.{name}.postgres.url on every proxy and worker"
                );
            };
            let mut server: Server = url.expose().parse()?;
            if let Some(password) = connection.and_then(|connection| connection.postgres_password.as_ref()) {
                server.config.password(password.expose());
            }
            Ok(server)
        }
        (None, Some(url)) => {
            let server: Server = url.parse()?;
            if server.config.get_password().is_some() {
                bail!(
                    Invalid,
                    "the URL's password would be logged and shown; put it in a named connection in the server's settings"
                );
            }
            Ok(server)
        }
        _ => bail!(Invalid, "give either url = 'postgresql://USER@HOST:PORT/DATABASE', or a connection that has one"),
    }
}
